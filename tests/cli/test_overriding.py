"""--set for the demos, and for other problems that are stated in Python."""

import json
import sys

import pytest

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.api.overriding import overridden

from reference import DISK, INTERVAL, ROWS, demo
from support import ROOT, run


def run_demo(name, ranks, folder, *flags):
    script = ROOT / "demos" / f"{name}.py"
    done = run(ranks, sys.executable, script, *flags, "--out", folder, "--no-plots")
    assert done.returncode == 0, done.stderr
    return done.stdout, json.loads((folder / "results.json").read_text())


@pytest.mark.slow
def test_a_changed_demo_leaves_out_the_papers_column(tmp_path):
    changes = ["cells=24", "degree=3", "quadrature_degree=none"]
    printed, results = run_demo("nlse", 2, tmp_path, *(f"--set={each}" for each in changes))
    assert results["cells"] == 2 * 24**2
    exact = [row[1] for row in ROWS["nlse"].values()]
    assert [row["energy"] for row in results["solutions"]] == pytest.approx(exact, rel=1e-4)
    assert "reference energies are left out" in printed
    assert "difference" not in printed and "14.7889" not in printed


@pytest.mark.slow
def test_a_ufl_demo_takes_the_arguments_of_its_problem(tmp_path):
    printed, results = run_demo("coupled_schroedinger", 1, tmp_path, "--set", "beta=4")
    assert results["solutions"][0]["energy"] == pytest.approx(2 * DISK[0] / 5, rel=1e-4)
    assert "difference" not in printed


@pytest.mark.slow
def test_the_exploring_demo_takes_a_count_and_flags(tmp_path):
    printed, results = run_demo("explore", 1, tmp_path, "3", "--set", "cells=16")
    assert (results["cells"], len(results["solutions"])) == (512, 3)
    assert f"3 classes hold {sum(row['copies'] for row in results['solutions'])} " in printed


@pytest.mark.parametrize(
    ("override", "altered"),
    [
        *((same, False) for same in ("cells=128", "ell=6", "side=2", "method=bb", "tolerance=1")),
        *((new, True) for new in ("cells=64", "ell=5", "side=3", "f=u^3", "search.u1.seed=x")),
    ],
)
def test_only_another_problem_counts_as_a_change(override, altered):
    henon = demo("henon")
    assert overridden(henon["problem"], henon["searches"], {}, [override]).altered == altered


def test_overrides_reach_every_table():
    problem = lmm.Problem(lmm.Shape("interval"), f="c * u^3", parameters={"c": 1})
    changes = ["length=4", "c=2", "search.seed=sin(pi * x / 2)", "solver.method=lbfgs"]
    task = overridden(problem, [], {"morse": False, "method": "bb"}, changes)
    (solution,) = lmm.solve(task.problem, task.searches, **task.settings)
    assert solution.energy == pytest.approx(16 * INTERVAL[0] / 8 / 2, rel=1e-6)
    assert (solution.method, solution.morse_index) == ("lbfgs", None)


def test_a_default_size_follows_the_shape():
    task = overridden(lmm.Problem(lmm.Shape("disk"), f="u^3"), [], {}, ["radius=100"])
    assert task.problem.space.dofmap.index_map.size_global < 2000


def test_what_cannot_be_set_is_refused():
    recipe = demo("nonlinear_boundary")["problem"]
    on_a_mesh = lmm.Problem(lmm.Shape("interval").mesh(), f="u^3")
    for problem, override, message in [
        (demo("henon")["problem"], "el=3", "nearest is 'ell'"),
        (demo("henon")["problem"], "stored.old=out", "load"),
        (recipe, "sise=0.2", "nearest is 'size'"),
        (recipe, "degree=2.5", "whole number"),
        (recipe(size=0.5), "size=0.2", "finished UFL energy"),
        (on_a_mesh, "cells=3", "needs either a shape or a file"),
    ]:
        with pytest.raises(lmm.InputError, match=message):
            overridden(problem, [], {}, [override])
