"""The folders format-N hold runs as a release wrote them. Never write them again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.storage import migration

from reference import DISK, DISK_TWO_SECTORS, INTERVAL
from storage.samples import snapshot

STORED = Path(__file__).parent / "format-1"
SEARCHES = [
    lmm.Search("ground"),
    lmm.Search("dipole", support=["ground"], positive="x > 0", negative="x < 0"),
]


def disk(**goal):
    shape = lmm.Shape("disk", size=0.4)
    return lmm.Problem(shape, f="c * u^3", parameters={"c": 1}, degree=3, **goal)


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


@pytest.mark.slow
def test_a_solved_run_is_refined(tmp_path):
    folder = shutil.copytree(STORED / "solved", tmp_path / "run")
    found = lmm.solve(disk(accuracy=1e-6), SEARCHES, out=folder, resume=True, plots=False)
    for solution, true in zip(found, (DISK[0], DISK_TWO_SECTORS), strict=True):
        assert abs(solution.energy - true) <= solution.energy_error <= 1e-6 * true


def test_a_refined_run_opens_whole_and_resumes(tmp_path):
    folder = shutil.copytree(STORED.with_name("format-2") / "refined", tmp_path / "run")
    ground, dipole = stored = lmm.load(folder)
    assert (ground.status, dipole.status) == ("converged", "unresolved")
    for solution, true in zip(stored, (DISK[0], DISK_TWO_SECTORS), strict=True):
        u = solution.u
        energy = (ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - u**4 / 4) * ufl.dx(degree=14)
        assert fem.assemble_scalar(fem.form(energy)) == pytest.approx(solution.energy, rel=1e-10)
        assert abs(solution.energy - true) <= solution.energy_error
        assert u.x.array.size == solution.dofs
    resumed = lmm.solve(disk(), SEARCHES, out=folder, resume=True, plots=False)
    assert (resumed.converged, resumed[0].energy) == (True, ground.energy)


def test_an_unfinished_trace_opens_whole_and_resumes(tmp_path):
    folder = shutil.copytree(STORED.with_name("format-2") / "traced", tmp_path / "run")
    stored = lmm.load(folder)
    assert [each.end for each in stored.branches] == ["range", "range", "unfinished"]
    for k, event in enumerate(stored.events, 1):
        assert abs(event.parameter - (k * np.pi / 2) ** 2) <= event.parameter_error
    (well,) = stored
    mass = fem.assemble_scalar(fem.form(well.u**2 * ufl.dx))
    assert (stored.parameter, well.parameter, well.measures) == (
        "p",
        12,
        {"mass": pytest.approx(mass)},
    )
    problem = lmm.Problem(
        lmm.Shape("interval", cells=16),
        f="p * (u - u^3)",
        parameters={"p": 1},
        measures={"mass": "u^2"},
    )
    options = {"parameter": "p", "range": (0, 12), "at": 12, "resume": True, "plots": False}

    damaged = shutil.copytree(folder, tmp_path / "damaged")
    (damaged / "stored/point-000058.h5").write_bytes(b"")
    before = snapshot(damaged)
    with pytest.raises(lmm.StorageError, match=r"point-000058\.h5 is damaged"):
        lmm.trace(problem, out=damaged, **options)
    assert snapshot(damaged) == before | {".lock": b""}

    resumed = lmm.trace(problem, out=folder, **options)
    assert (resumed.branches[:2], resumed.events) == (stored.branches[:2], stored.events)
    assert (resumed.branches[2].end, [each.morse_index for each in resumed]) == ("range", [0, 1])


def test_a_stretch_of_format_2_becomes_a_half_branch_at_each_recorded_end():
    table = {
        "places": {"1": 0.5, "2": 2.0},
        "stations": [{"place": 1}, {"place": 2}],
        "stretches": [[0, 1, 3, "b1"], [1, -1, 4, "b1"]],
        **{key: [] for key in ("tracks", "junctions", "fronts")},
    }
    assert migration.trace_table(table)["half_branches"] == [
        {"station": 0, "side": 1, "index": 3, "other": 1},
        {"station": 1, "side": -1, "index": 3, "other": 0},
        {"station": 1, "side": None, "index": 4},
    ]
