"""No reader passes over a part of a file in silence, and what it says reaches the user."""

import json

import numpy as np
import pytest

import nwplmm_fenicsx as lmm

from domains import plate
from domains.plate import DOLFIN, FORMS, SU2, TRIANGLES, lines, write
from domains.square import CQUADS, GRIDS, abaqus, nastran, read, side
from mesh_forms import write_disk
from support import run_python

CORNERS = np.array([(x, y, z) for x in range(2) for y in range(2) for z in range(2)])
TEXTS = {
    "a.xml": DOLFIN,
    "a.su2": SU2,
    "a.f3grid": lines(CORNERS, 1, before="G ") + "Z B8 1 1 5 3 2 7 4 6 8\n* end\n",
    "a.xdmf": plate.by_meshio(data_format="XML"),
    "a.msh": plate.by_meshio("gmsh22", binary=False),
    "four.msh": plate.by_meshio("gmsh", binary=False),
    "a.unv": lambda path: write_disk(path, groups=[(1, "wall"), (2, "body")], size=0.5),
}
DATASET = "    -1\n  {}\n 1\n    -1\n"


def changed(folder, name, old, new):
    """The mesh of a sample file in which the last `old` is replaced, or to which `new` is added."""
    path = write(folder / name, TEXTS[name] if name in TEXTS else FORMS[name][0])
    before, found, after = path.read_text().rpartition(old) if old else (path.read_text(), "", "")
    assert found == old
    return read(path, before + new + after)


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("medit.mesh", "End", "Corners 1\n1\nRequiredEdges\n1\n1\nNormals 1 0 0 1e0\nEnd", None),
        ("medit.mesh", "Vertices", 'Identifier\n"G=Th, today"\nGeometry\nTh.gmsh\nVertices', None),
        ("medit.mesh", "End", "Weights\n1\n1\nEnd", "does not know Weights"),
        ("medit.mesh", "End", "PeriodicVertices\n1\n1 7\nEnd", "periodic"),
        ("backwards.obj", "\nf ", "\nvn 0 0 1\nusemtl steel\ng a\ns off\nf ", None),
        ("backwards.obj", "# end", "shine 1", "does not know shine"),
        ("a.su2", "NELEM", "AOA_OFFSET= 0\nNELEM", None),
        ("a.su2", "NDIME", "SCALE= 2\nNDIME", "does not know SCALE"),
        ("a.msh", "$Elements", "$Comments\nhello\n$EndComments\n$Elements", None),
        ("a.msh", "$Elements", "$Layers\n1\n$EndLayers\n$Elements", "does not know $Layers"),
        ("a.unv", "", DATASET.format(164), None),
        ("a.unv", "", DATASET.format(9999), "does not know dataset 9999"),
        ("a.unv", "  2477", "  2430", "groups of its dataset 2430"),
        ("plain.mdpa", "Begin Nodes", "Begin Table 1\nEnd Table\nBegin Nodes", None),
        ("plain.mdpa", "", "Begin Patches\nEnd Patches\n", "does not know Patches"),
        ("plain.post", "$EXIT", "$LOADING\n$CONLOAD\n$END LOADING\n$EXIT", None),
        ("plain.post", "$END STR", "$MIRROR\n$END STR", "does not know $MIRROR"),
        ("a.f3grid", "* end", "ZEXTRA 1", "does not know ZEXTRA"),
        ("plain.dat", "", 'TEXT X=1, Y=1, T="a plate"\n', None),
    ],
)
def test_only_an_unknown_card_brings_a_notice(tmp_path, name, old, new, words):
    notices = changed(tmp_path, name, old, new).notices
    assert [words in each for each in notices] == [True] if words else notices == ()


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("medit.mesh", "Edges", "Shift\n1\n1\nEdges", "Shift is not known, and stands where"),
        ("medit.mesh", "End", "Corners 0\ntriangles\n1\n1 2 9 0\nEnd", "looks like Triangles"),
        ("medit.mesh", "End", "Corners 0 Tetrahedron 1 1 2 3 9 0\nEnd", "looks like Tetrahedra"),
        ("medit.mesh", "End", "BezierBasis\n1\nEnd", "BezierBasis curves"),
        ("backwards.obj", "\nf ", "\nF ", "looks like f"),
        ("backwards.obj", "\nf ", "\ntri 1 2 3\nf ", "tri is not known"),
        ("backwards.obj", "# end", "fo 1 2 3", "'fo' adds faces"),
        ("backwards.obj", "# end", "f 0 1 2", "counts from 1"),
        ("a.su2", "NPOIN", "SCALE= 2\nNPOIN", "SCALE is not known"),
        ("a.su2", "", "NFACE= 1\n3 0 1\n", "NFACE is not known"),
        ("a.xml", "<domains>", "<higher_order_cells/><domains>", "<higher_order_cells> is not"),
        ("a.xml", "<domains>", "<cells/><domains>", "several lists of <cells>"),
        ("a.xml", "<triangle ", '<quadrilateral v3="0" ', "<quadrilateral> where a <triangle>"),
        ("a.xml", "<vertex ", '<vertex w="2" ', "parameter w of its <vertex>"),
        ("a.xdmf", "<Topology ", '<Topology Offset="1" ', "parameter Offset of its <Topology>"),
        ("a.xdmf", "<Geometry ", '<Geometry Origin="1 0 0" ', "shifted by an Origin"),
        ("a.xdmf", "<DataItem ", '<DataItem Major="Column" ', "parameter Major"),
        ("a.xdmf", "<Topology ", "<Transform/><Topology ", "<Transform> is not known"),
        ("a.msh", "$Elements\n36", "$Elements\n35", "more than their counts"),
        ("four.msh", "2 36\n", "2 35\n", "more than their counts"),
        ("a.msh", "", "$Elements\n1\n37 2 2 0 0 1 2 9\n$EndElements\n", r"several sections \$El"),
        ("a.msh", "", "$Element\n0\n$EndElement\n", r"looks like \$Elements"),
        ("a.unv", "", DATASET.format(780), "dataset 780"),
        ("plain.mdpa", "Begin Elements", "Begin\tElements", "write 'Begin Elements'"),
        ("plain.mdpa", "", "Begin Element A\nEnd Element\n", "looks like Elements"),
        ("plain.post", "$COOR", "$COOR SCALE = 2", r"parameter SCALE of its \$COOR"),
        ("plain.post", "$ELEMENT", "$MIRROR\n$ELEMENT", r"\$MIRROR is not known"),
        ("a.f3grid", "* end", "ZONE B8 2 1 2 3 4 5 6 7 8", "its ZONE lines"),
        ("a.f3grid", "* end", 'ZGROUP "a" SLOT 1\n\n1', "no blank line"),
        ("a.f3grid", "* end", 'ZGROUP "a" SLOT 1\n1\n' * 2, "twice"),
        ("plain.dat", "ELEMENTS = 36", "ELEMENTS = 35", "more cells than its counts"),
        ("text.ply", "face 36", "face 35", "more cells than its counts"),
        ("ucd.avs", "28 42 ", "28 41 ", "more cells than its counts"),
    ],
)
def test_refusals_name_what_would_be_lost(tmp_path, name, old, new, cause):
    with pytest.raises(lmm.InputError, match=cause):
        changed(tmp_path, name, old, new)


def test_a_msh_file_may_repeat_its_mesh_for_each_step_of_a_view(tmp_path):
    once = write(tmp_path / "a.msh", TEXTS["a.msh"]).read_text()
    assert len(read(tmp_path / "a.msh", once * 2).cells) == len(TRIANGLES)


def test_salomes_groups_in_a_universal_file_are_read(tmp_path):
    mesh = changed(tmp_path, "a.unv", "  2477", "  2467")
    assert (list(mesh.sides), list(mesh.regions), mesh.notices) == (["wall"], ["body"], ())


def test_boundaries_of_a_netgen_file_may_share_a_name(tmp_path):
    mesh = changed(tmp_path, "netgen.vol", "1 cd2_1\n2 cd2_2", "1 ends\n2 ends")
    assert sorted(x for x, _ in side(mesh, "ends")) == [0, 0, 0, 2, 2, 2]
    assert len(mesh.cells) == len(TRIANGLES)


ROWS = "".join(f"{card}=(7),*1,=,*1,*1,*1,*1\n" for card in CQUADS.splitlines(True)[::8])
HELD = {"boundary": {"default": "neumann", "wall": "dirichlet"}}
EVERY = "*Elset, elset=all, generate\n1, 64\n"


@pytest.mark.parametrize(
    ("name", "content", "options", "energy"),
    [
        # Two layers of diffusion 2 and 1, held at the bottom, carry the flux 1 - y.
        (
            "a.inp",
            abaqus("*ELSET, ELSET=core, GEN\n1, 32, 1\n*Surface, name=wall\nlow, S1\n"),
            HELD | {"diffusion": "k", "parameters": {"k": {"core": 2, "default": 1}}},
            -(7 / 48 + 1 / 24) / 2,
        ),
        # Half of the torsion constant of the square, by its Fourier series.
        ("a.inp", abaqus(EVERY + "*Surface, name=wall\nlow, S1\nall\n"), HELD, -0.0175721),
        ("a.inp", abaqus("*Surface, name=wall\nlow, S3\n", "S4"), HELD, -1 / 6),
        ("a.bdf", nastran(GRIDS + ROWS), {}, -0.0175721),
    ],
    ids=["abbreviated", "free faces", "shell", "replicated"],
)
def test_energies_of_the_square(tmp_path, name, content, options, energy):
    problem = lmm.Problem(write(tmp_path / name, content), f="1", degree=2, **options)
    (solution,) = lmm.solve(problem, lmm.Search(index=0), morse=False)
    assert solution.energy == pytest.approx(energy, abs=2e-6)


ON_TWO_RANKS = """
    import sys
    import nwplmm_fenicsx as lmm
    import pytest

    folder = sys.argv[1]
    problem = lmm.Problem(f"{folder}/a.inp", f="u^3")
    (solution,) = lmm.solve(problem, out=f"{folder}/out", plots=False, morse=False, verbose=True)
    assert ["*FROBNICATE" in each for each in solution.notices].count(True) == 1
    with pytest.raises(lmm.InputError, match="parameter RANGE"):
        lmm.MeshFile(f"{folder}/b.inp").mesh()
"""


@pytest.mark.slow
def test_a_notice_and_a_refusal_reach_every_rank(tmp_path):
    write(tmp_path / "a.inp", abaqus("*Frobnicate\n"))
    write(tmp_path / "b.inp", abaqus("*Elset, elset=a, range\n1, 32\n"))
    assert run_python(2, ON_TWO_RANKS, tmp_path, timeout=200).count("*FROBNICATE") == 1
    assert "*FROBNICATE" in json.dumps(json.loads((tmp_path / "out/results.json").read_text()))
