"""Nastran's bulk data are read as Nastran reads them, or refused by name."""

import numpy as np
import pytest

import nwplmm_fenicsx as lmm

from domains import square
from domains.plate import large_field, lines
from domains.square import CQUADS, GRIDS, POINTS, QUADS, nastran

# Three unit cubes, one above the other.
TOWER = np.array([(x, y, z) for z in range(4) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]], float)
TOWER_GRIDS = "".join(f"GRID,{k},,{x},{y},{z}\n" for k, (x, y, z) in enumerate(TOWER, 1))
ANALYSIS = """PARAM,POST,-1
PARAM AUTOSPC YES
MDLPRM,HDF5,0
CORD2C         1       0      0.      0.      0.      0.      0.      1.+FEMAPC1
+FEMAPC1      1.      0.      1.
MAT1*                  1           2.1+5                              .3
*                  7.8-9
MATS1,1,,PLASTIC
CREEP,1
PSHELL,1,1,.1
PCOMP,2,,,,,,,,
+,1,.05,0.,YES
SET,1,GRID,LIST,
+,74,
SPC1,1,123,1,THRU,9
FORCE,2,81,,1.,0.,0.,1.
=,=,*(-1),==
=(3)
PLOAD4,2,1,10.
CLOAD,3,1.,1.,2
RBE2,99,1,123,2
CONM2,100,1,,1.
EIGRL,1,,,10
TABLED1,1
,0.,0.,1.,1.,ENDT
DEQATN  1       F(A,B)=A+B;
        G(A,B)=A*B
"""


@pytest.fixture
def read(tmp_path):
    return lambda bulk: square.read(tmp_path / "a.bdf", nastran(bulk))


def corners(mesh):
    return [set(map(tuple, cell)) for cell in mesh.points[mesh.cells].tolist()]


def is_the_square(mesh):
    return corners(mesh) == [set(map(tuple, cell)) for cell in POINTS[QUADS].tolist()]


@pytest.mark.parametrize(
    "rest_of_a_row",
    [
        "=,*(1),=,*(1),*(1),*(1),*(1)\n=(6)\n",
        "=,*1,=,*1,*1,*1,*1\n=6\n",
        "=(7),*(1),=,*(1),*(1),*(1),*(1)\n",
        "=,*1,=,*1,*1,*1,*1 $ a remark\n$ another\n=(2)\n=(4)\n",
        "cquad4,*1,1,*1,*1,*1,*1\n" * 7,
        "=       *(1)    =       *(1)    *(1)    *(1)    *(1)\n=(6)\n",
        "=(7) *1 = *1 *1 *1 *1\n",
        "=(7), *(1) =, *(1) *(1) *(1) *(1) ==\n",
    ],
)
def test_replicated_elements_are_generated(read, rest_of_a_row):
    mesh = read(GRIDS + "".join(card + rest_of_a_row for card in CQUADS.splitlines(True)[::8]))
    assert is_the_square(mesh)
    assert (len(mesh.regions["1"]), mesh.notices) == (64, ())


@pytest.mark.parametrize(
    "rest_of_a_row", ["=,*(1),=,*(.125),==\n=(7)\n", "=8,*1,,*1.25-1,=\n", "=(8),*1,,*(+.125),==\n"]
)
def test_replicated_points_are_generated(read, rest_of_a_row):
    firsts = [large_field(1, 0, 0), *GRIDS.splitlines(True)[9::9]]
    assert is_the_square(read("".join(card + rest_of_a_row for card in firsts) + CQUADS))


def test_a_blank_field_of_a_replication_stays_blank(read):
    mesh = read("GRID,1,,1.,1.\n=,*1,,=\n=,*1,,,1.\nCTRIA3,1,1,1,3,2\n")
    assert corners(mesh) == [{(1, 1), (1, 0), (0, 1)}]


@pytest.mark.parametrize(
    "elements",
    [
        "CHEXA,1,1,1,2,3,4,5,6\n,7,8\n=,*1,=,*4,*4,*4,*4,*4,*4\n,*4,*4\n=(1)\n",
        "+C,15,16\nCHEXA,1,1,1,2,3,4,5,6,+A\nCHEXA,2,1,5,6,7,8,9,10,+B\n"
        "CHEXA,3,1,9,10,11,12,13,14,+C\n+B,11,12\n+A,7,8\n",
    ],
    ids=["replicated", "unsorted"],
)
def test_continuation_lines_find_their_cards(read, elements):
    expected = [set(map(tuple, TOWER[k : k + 8].tolist())) for k in (0, 4, 8)]
    assert corners(read(TOWER_GRIDS + elements)) == expected


def test_the_cards_of_an_analysis_bring_no_notice(read):
    mesh = read(ANALYSIS + GRIDS + ANALYSIS + CQUADS)
    assert is_the_square(mesh)
    assert mesh.notices == ()


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("FOOBAR,1,2\n=,*1\nXYZ     1\n", "does not know FOOBAR, XYZ"),
        ("ENDDATA\nCQUAD4,65,1,1,2,3,4\n", "CQUAD4 cards after ENDDATA"),
    ],
)
def test_notices(read, more, words):
    assert [words in notice for notice in read(GRIDS + CQUADS + more).notices] == [True]


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("EGRID,90,,0.,0.\n", "its EGRID cards make"),
        ("GRIDG,1,,4,-1,-2\n", "its GRIDG cards make"),
        ("SELOC,1,1,2,3\n", "its SELOC cards make"),
        ("DEACTEL,1,1\n", "its DEACTEL cards make"),
        ("/,4,9\n", "its / cards make"),
        ("CQUADX4,65,1,1,2,3,4\n", "type CQUADX4"),
        ("QUAD4,65,1,1,2,3,4\n", "QUAD4 is not known, and looks like CQUAD4"),
        ("GRID 90 0 1. 2. 0.\n", "neither to fields"),
        ("        CQUAD4,65,1,1,2,3,4\n", "does not begin in the first field"),
        ("GRID,90,,0.,0.\n        GRID    91\n", "more fields than a GRID"),
        ("CQUAD,65,1,1,3,21,19,2,12\n,,10,11\n", "CQUAD 65 leaves out"),
        ("=(3)\n", r"replication '=\(3\)' cannot be followed"),
        ("=(A),*1\n", "cannot be followed"),
        ("=(3),*1,=,%(9),==\n", r"field '%\(9\)'"),
        ("=(3),*1,=,*1,///\n", "field '///'"),
        ("=,*1,=,*(.5),==\n", "'CQUAD4,65,1,71.5.* cannot be read"),
        ("=(999999999999),*1,==\n", "limit is"),
        ("CHEXA,70,1,1,2,3,4,5,6\n,7,8\n=,*1,==\n", "leaves out the continuation"),
        ("PSHELL,1,,,,,,,,+A\n+A,1\nPARAM,A,1\n+A,2\n", "continues no card"),
    ],
)
def test_refusals_name_the_card(read, more, cause):
    with pytest.raises(lmm.InputError, match=cause):
        read(GRIDS + CQUADS + more)


def test_a_mesh_before_the_only_begin_is_not_dropped(tmp_path):
    other = lines(QUADS[:1] + 1, 1, ",", "CQUAD4,99,")
    with pytest.raises(lmm.InputError, match="CQUAD4 cards before BEGIN SUPER"):
        square.read(tmp_path / "a.bdf", f"{CQUADS}BEGIN SUPER=1\n{GRIDS}{other}ENDDATA\n")
