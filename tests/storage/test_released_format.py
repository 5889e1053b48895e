"""format-1 holds two runs as the first release wrote them. Never write that folder again."""

import shutil
from pathlib import Path

import pytest
import ufl
from dolfinx import fem

import nwplmm_fenicsx as lmm

from reference import DISK, INTERVAL

STORED = Path(__file__).parent / "format-1"
SEARCHES = [
    lmm.Search("ground"),
    lmm.Search("dipole", support=["ground"], positive="x > 0", negative="x < 0"),
]


def disk():
    return lmm.Problem(lmm.Shape("disk", size=0.4), f="c * u^3", parameters={"c": 1}, degree=3)


def test_a_solved_run_opens_whole():
    ground, dipole = found = lmm.load(STORED / "solved")
    assert ground.energy == pytest.approx(DISK[0], rel=1e-3)
    assert (ground.name, ground.morse_index, ground.method) == ("ground", 1, "auto")
    assert dipole.search["support"] == ["ground"]
    assert found.seconds["solve"] > 0
    for solution in found:
        u = solution.u
        energy = (ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - u**4 / 4) * ufl.dx(degree=12)
        assert fem.assemble_scalar(fem.form(energy)) == pytest.approx(solution.energy, rel=1e-12)
        assert u.x.array.max() == solution.max
        assert len(solution.history) == solution.iterations + 1


def test_a_solved_run_resumes(tmp_path):
    folder = shutil.copytree(STORED / "solved", tmp_path / "run")
    searches = [*SEARCHES, lmm.Search("new")]
    resumed = lmm.solve(disk(), searches, out=folder, resume=True, plots=False)
    assert [each.seconds for each in resumed[:2]] == [
        e.seconds for e in lmm.load(STORED / "solved")
    ]
    assert resumed["new"].same_as == "ground"


def test_an_exploration_opens_and_resumes(tmp_path):
    stored = lmm.load(STORED / "explored")
    assert [(each.symmetry, each.copies) for each in stored] == [("even", 2), ("odd", 2)]
    folder = shutil.copytree(STORED / "explored", tmp_path / "run")
    problem = lmm.Problem(lmm.Shape("interval", cells=32), f="u^3")
    more = lmm.explore(problem, count=3, out=folder, resume=True, plots=False)
    exact = [humps**4 * INTERVAL[0] for humps in (1, 2, 3)]
    assert [each.energy for each in more] == pytest.approx(exact, rel=1e-3)
