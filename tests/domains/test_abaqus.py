"""Abaqus's and CalculiX's cards are read as those programs read them, or refused by name."""

import numpy as np
import pytest

import nwplmm_fenicsx as lmm

from domains import square
from domains.plate import assembly, lines, nodes_and_cells, part, write
from domains.square import BOTTOM, LEFT, POINTS, QUADS, RIGHT, TOP, abaqus, side

SOLID = np.array([(x, y, z) for z in (0, 1) for y in (0, 1) for x in (0, 1, 2)], float)
BRICKS = np.add.outer([0, 1], [0, 1, 4, 3, 6, 7, 10, 9])
ANALYSIS = """*Solid Section, elset=low, material=steel
1.,
*Surface, type=SEGMENTS, name=punch, fillet radius=0.1
START, 0., 2.
LINE, 1., 2.
*Rigid Body, ref node=1, analytical surface=punch
*System
*Material, name=steel
*Elastic
210e3, 0.3
*Plas
200., 0.
*Spec Heat
1.,
*Amplitude, name=ramp,
0., 0., 1., 1.
*Parameter
load = 2.
*Step, name=one, nlgeom=YES
*Static
*Model Change, type=CONTACT PAIR, remove
a, b
*Boundary
1, ENCASTRE
*Dload
low, P1, <load>
*Restart, write, frequency=0
*Output, field, variable=PRESELECT
*Node Output
U
*Elem Output
S
*EL FILE
S
*NODE PRINT, NSET=all
U
*End Step
"""


@pytest.fixture
def read(tmp_path):
    return lambda content: square.read(tmp_path / "a.inp", content)


@pytest.mark.parametrize(
    "cards",
    [
        "*ELSET, ELSET=core, GEN\n1, 32, 1\n",
        "*els,el=core,g\n1,32\n",
        " * El Set , EL SET = core , Gene rate ,\n 1 , 32 , 1 ,\n",
        "*ELSET, ELSET=core,\nGENERATE\n1, 32, 1\n",
        "*ELSET,\n** a remark\n  GENERATE,\n  ELSET=core, INT, UNS\n1, 31, 2\n2, 32, 2\n",
        "*ELSET, ELSET=My Rest, GEN\n9, 32\n*ELSET, ELSET=core,\nLOW, myrest\n",
    ],
)
def test_keywords_and_parameters_may_be_abbreviated(read, cards):
    mesh = read(abaqus(cards))
    assert (mesh.regions["core"].tolist(), mesh.notices) == (list(range(32)), ())


def test_all_cards_of_the_mesh_may_be_abbreviated(read, tmp_path):
    write(tmp_path / "sets.txt", "*Ns, ns=left, gen\n1, 73, 9\n")
    text = part("a", POINTS, QUADS, "CPS4", more="*Incl, inp=sets.txt\n") + assembly(
        "*Els, els=e, inst=a-1, gen\n8, 64, 8\n*Surf, n a m=right, ty=elem\ne, s 2\n", a=""
    )
    for full, short in [("Node", "Nod, sys=r"), ("Element, type", "Elem, t"), ("Instance", "Inst")]:
        text = text.replace(full, short)
    mesh = read(text)
    assert (side(mesh, "left"), side(mesh, "right"), mesh.notices) == (LEFT, RIGHT, ())


def test_a_range_may_reach_far_beyond_the_mesh(read):
    mesh = read(abaqus("*Elset, elset=odd, generate\n1, 99999999999, 2\n"))
    assert (mesh.regions["odd"].tolist(), mesh.notices) == (list(range(0, 64, 2)), ())


ENDS_OF_LOW = {(0, 1 / 16), (1, 1 / 16)}


@pytest.mark.parametrize(
    ("kind", "data", "expected"),
    [
        ("CPS4", "low", BOTTOM | ENDS_OF_LOW),
        ("CPS4", "low,\neast, S2", BOTTOM | ENDS_OF_LOW | RIGHT),
        ("DC2D4", "1, \n10", {(0, 1 / 16), (1 / 16, 0)}),
        ("CPE4", " ,", BOTTOM | TOP | LEFT | RIGHT),
        ("CPS4", "1, INTERIOR", {(1 / 8, 1 / 16), (1 / 16, 1 / 8)}),
        ("CPS4", "low, S1", BOTTOM),
        ("S4", "low, S3", BOTTOM),
        ("S4R", "east, S4\n1, S6\n64, S5", RIGHT | {(0, 1 / 16), (15 / 16, 1)}),
        ("M3D4", "low, S3", BOTTOM),
        ("S4", "low, E1\neast, e2", BOTTOM | RIGHT),
        ("S4", "low, EDGE", BOTTOM | ENDS_OF_LOW),
    ],
)
def test_the_edges_that_a_surface_names(read, kind, data, expected):
    mesh = read(abaqus(f"*Surface, name=wall\n{data}\n", kind))
    assert (side(mesh, "wall"), mesh.notices) == (expected, ())
    assert "wall" not in mesh.regions


@pytest.mark.parametrize(
    ("kind", "face"), [*(("S4", face) for face in ("S1", "S2", "SPOS", "SNEG", "")), ("CPS4", "SP")]
)
def test_a_side_of_a_shell_is_a_region_and_no_boundary(read, kind, face):
    mesh = read(abaqus(f"*Surface, name=skin\nlow, {face}\n", kind))
    assert (mesh.regions["skin"].tolist(), list(mesh.sides)) == (list(range(8)), [])


def test_the_edges_of_a_triangular_shell(read):
    cell = nodes_and_cells(np.eye(3, 2, -1), np.array([[0, 1, 2]]), "S3")
    mesh = read(cell + "".join(f"*Surface, name=S{k}\n1, S{k}\n" for k in (3, 4, 5)))
    assert [side(mesh, f"S{k}") for k in (3, 4, 5)] == [{(0.5, 0)}, {(0.5, 0.5)}, {(0, 0.5)}]


def test_a_face_that_an_element_of_another_card_covers_is_not_free(read):
    second = f"*Element, type=C3D8R\n{lines(BRICKS[1:] + 1, 2, ', ')}"
    mesh = read(nodes_and_cells(SOLID, BRICKS[:1], "C3D8") + second + "*Surface, name=s\n1\n")
    around = {(0.5, 0, 0.5), (0.5, 1, 0.5), (0.5, 0.5, 0), (0.5, 0.5, 1)}
    assert side(mesh, "s") == around | {(0, 0.5, 0.5)}


def test_the_ends_of_a_truss(read):
    rod = nodes_and_cells(np.array([[0.0], [1], [2]]), np.array([[0, 1], [1, 2]]), "T2D2")
    mesh = read(rod + "*Surface, name=a\n1, END1\n*Surface, name=b\n2, END2\n")
    assert (side(mesh, "a"), side(mesh, "b")) == ({(0,)}, {(2,)})


@pytest.mark.parametrize(
    ("how", "expected"),
    [
        ("UNION", BOTTOM | ENDS_OF_LOW | RIGHT),
        ("inter", {(1, 1 / 16)}),
        ("Difference", BOTTOM | {(0, 1 / 16)}),
    ],
)
def test_surfaces_are_combined(read, how, expected):
    both = "*Surface, name=a\nlow\n*Surface, name=b\neast, S2\n"
    assert side(read(abaqus(f"{both}*Surface, name=c, combine={how}\na, b\n")), "c") == expected


def test_a_surface_may_come_before_its_set(read):
    assert side(read("*Surface, name=right\neast, S2\n" + abaqus()), "right") == RIGHT


def test_a_set_of_nodes_may_be_given_by_elements(read):
    mesh = read(abaqus("*Nset, nset=n, elset=low\n*Surface, name=s, type=NOD\nn, 1.\n"))
    assert side(mesh, "n") == side(mesh, "s") == BOTTOM | ENDS_OF_LOW


def test_the_cards_of_an_analysis_bring_no_notice(read):
    mesh = read("*Heading\nA plate, loaded\n*Preprint, echo=NO\n" + abaqus(ANALYSIS))
    assert (len(mesh.cells), mesh.notices) == (64, ())


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (abaqus("*Frobnicate, x=1\n1, 2\n"), "does not know *FROBNICATE"),
        (abaqus(ANALYSIS.replace("*Plas", "*Foam Law") + "*Nset, nset=a\n1\n"), "*FOAM LAW"),
        ("Node\n99, 0, 0\n" + abaqus(), "before the first keyword"),
        (abaqus("*Elset, elset=a\n1, 65\n"), "elements that it does not hold, such as 65"),
        (abaqus("*Elset, elset=a\nlow, high\n"), "set 'high'"),
        (abaqus("*Surface, name=a, trim=YES\nlow\n"), "despite TRIM"),
    ],
    ids=lambda value: value[-20:],
)
def test_notices(read, content, words):
    assert [words in notice for notice in read(content).notices] == [True]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (abaqus("*Elset, elset=a, range\n1, 32\n"), r"parameter RANGE of its \*ELSET"),
        (abaqus().replace("*Node", "*Node, scale=2"), r"parameter SCALE of its \*NODE"),
        (abaqus().replace("*Node", "*Node, sys=C"), "not in Cartesian"),
        (abaqus(kind="CPS4, offset=100"), r"parameter OFFSET of its \*ELEMENT"),
        (abaqus("*Surface, name=a, crop\nb\n"), "parameter CROP"),
        (abaqus("*Include, input=b.inp, password=x\n"), "parameter PASSWORD"),
        (part("a") + assembly(a="").replace("part=a", "library=b"), "parameter LIBRARY"),
        (abaqus("*Elset, elset=a, generate=NO\n1, 32\n"), "GENERATE .* takes no value"),
        (abaqus("*Elset, elset=a, elset=b\n1\n"), "two values of ELSET"),
        (abaqus("*Elset\n1\n"), "lacks the parameter ELSET"),
        (abaqus("*Elset, elset=a, in\n1\n"), "INSTANCE or INTERNAL"),
        (abaqus("*El, elset=a\n1\n"), "may stand for .*ELEMENT or ELGEN"),
        (abaqus("*Elemnt, type=CPS4\n65, 1, 2, 3, 4\n"), r"\*ELEMNT .* looks like \*ELEMENT"),
        (abaqus().replace("*Element", "*Shift\n1, 0\n*Element"), r"\*SHIFT is not known"),
        (part("a", more="*Shift\n1, 0\n"), r"\*SHIFT is not known"),
        (part("a") + assembly("*Shift\n", a=""), r"\*SHIFT is not known"),
        (part("a") + "37, 1, 2, 3\n", "keyword line missing"),
        (part("a") + assembly(a="1, 0, 0\n0, 0, 1, 90\n"), "rotation of seven"),
        (abaqus("*Nfil\na, b, 4, 1\n"), r"through \*NFILL"),
        (abaqus("*Imperfection, file=modes, step=1\n"), r"through \*IMPERFECTION"),
        (abaqus("*Adjust, surface=a\n1\n"), r"through \*ADJUST"),
        (abaqus("*Symmetric Model Generation, reflect=line\n0, 0\n"), "SYMMETRIC MODEL"),
        (abaqus("*Import, update=no\nlow\n"), r"through \*IMPORT"),
        (abaqus("*Restart, read\n"), r"through \*RESTART"),
        (abaqus("*Step\n*Model Change, remove\nlow\n*End Step\n"), r"\*MODEL CHANGE changes"),
        (abaqus("*Surface, name=a, type=CUTTING SURFACE\n0, 0\n"), "TYPE=CUTTING SURFACE"),
        (abaqus("*Surface, name=a, combine=XOR\nb\n"), "COMBINE=XOR"),
        (abaqus("*Surface, name=a, combine=UNION\nb\n"), "combines 'b'"),
        (abaqus("*Surface, name=a\nlow, S5\n"), "face S5 of CPS4"),
        (abaqus("*Surface, name=a\nlow, S0\n"), "face S0 of CPS4"),
        (abaqus("*Surface, name=a\nlow, S3\n", "R3D4"), "face S3 of R3D4"),
        (abaqus("*Surface, name=a\nlow, S1, east, S2\n"), "more than two entries"),
        (nodes_and_cells(SOLID, BRICKS, "C3D8") + "*Surface, name=a\n1, E1\n", "face E1 of C3D8"),
        (abaqus("*Elset, elset=a, generate\n1, 8, 1, 9, 16, 1\n"), "GENERATE has the line"),
        (abaqus("*Elset, elset=a, generate\n8, 1\n"), "GENERATE has the line"),
        (abaqus("*Elset, elset=a\n1 2 3\n"), "by commas"),
        (abaqus("*Elset, elset=a\n1, <n>\n"), r"<n> from \*PARAMETER"),
        (abaqus("*Elset, elset=a\nb\n*Elset, elset=b\n1\n"), "'b' before defining it"),
        (abaqus('*Elset, elset="l ow"\n9\n'), "differ only in blanks"),
        (abaqus("*Element, type=T2D2\n1, 1, 2\n"), "element 1 twice"),
        (abaqus(kind="CPS3"), "does not have 3 nodes"),
        (abaqus("*Node\n90, 0, 0, 0, 91, 1, 1, 1\n"), "node 90 has more numbers"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_refusals_name_the_card(read, content, cause):
    with pytest.raises(lmm.InputError, match=cause):
        read(content)
