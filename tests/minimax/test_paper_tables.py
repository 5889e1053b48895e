"""The paper's 29 solutions and its iteration counts."""

import json
import sys

import pytest

from nwplmm_fenicsx import Problem, Shape, solve

from reference import ROWS, demo
from support import ROOT, run

PAPER = {"tolerance": 1e-5, "residual_tolerance": 5e-5}
BARE = {"morse": False, "error": False}


def run_demo(name, ranks, folder, *flags):
    done = run(ranks, sys.executable, ROOT / "demos" / f"{name}.py", "--out", folder, *flags)
    assert "Traceback" not in done.stderr, done.stderr
    results = json.loads((folder / "results.json").read_text())
    assert results["ranks"] == ranks
    assert [row["name"] for row in results["solutions"]] == list(ROWS[name])
    return done, results


@pytest.mark.parametrize("name", ["nlse", "henon"])
def test_the_energies_and_morse_indices_on_the_square(name):
    results = solve(demo(name)["problem"], demo(name)["searches"], error=False, **PAPER)
    assert results.converged
    for solution, (paper, _, index) in zip(results, ROWS[name].values(), strict=True):
        assert (solution.energy, solution.morse_index) == (pytest.approx(paper, abs=1e-4), index)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("method", ["auto", "sd-armijo", "sd-strong-wolfe", "cg-strong-wolfe"])
@pytest.mark.parametrize("name", ["nlse", "henon"])
def test_the_demos_on_the_square(name, method, ranks, tmp_path):
    done, results = run_demo(name, ranks, tmp_path, "--method", method, "--no-plots")
    assert done.returncode == 0
    assert results["cells"] == 32768
    for row, (paper, _, index) in zip(results["solutions"], ROWS[name].values(), strict=True):
        assert row["status"] == "converged"
        assert row["energy"] == pytest.approx(paper, abs=1e-4)
        assert row["morse_index"] == index
        assert row["gradient_norm"] <= 1e-5
        assert row["residual"] <= 5e-5
        above = index > len(row["search"].get("support", [])) + 1
        assert any("exceeds dim L + 1" in notice for notice in row["notices"]) == above
        assert f"{paper:.4f}" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_dumbbell(ranks, tmp_path):
    flags = ["--no-plots"] if ranks == 1 else []
    done, results = run_demo("chandrasekhar", ranks, tmp_path, *flags)
    assert done.returncode == 0
    assert results["cells"] == pytest.approx(15552, rel=0.02)
    for row in results["solutions"]:
        paper, _, index = ROWS["chandrasekhar"][row["name"]]
        assert row["status"] == "converged"
        assert row["energy"] == pytest.approx(paper, rel=3e-3)
        assert row["morse_index"] == index
        assert row["min"] >= 0
        assert row["morse_index_range"] == [index, index]
        assert not any("degenerate" in notice for notice in row["notices"])
    assert (tmp_path / "solutions.png").exists() == (ranks == 2)


@pytest.mark.parametrize(
    "method", [pytest.param("sd-strong-wolfe", marks=pytest.mark.slow), "lbfgs"]
)
def test_a_named_method_admits_that_it_cannot_reach_the_corridor(method):
    problem, searches = demo("chandrasekhar")["problem"], demo("chandrasekhar")["searches"]
    results = solve(problem, searches, method=method, max_iterations=100, **BARE, **PAPER)
    assert not results.converged
    for solution in results:
        paper = ROWS["chandrasekhar"][solution.name][0]
        assert all(record.phase == "minimax" for record in solution.history)
        if solution.converged or paper < 100:
            assert solution.converged
            assert solution.energy == pytest.approx(paper, rel=3e-3)


@pytest.mark.parametrize("size", [0.0539, 0.02625, pytest.param(0.01395, marks=pytest.mark.slow)])
def test_iterations_do_not_grow_with_the_mesh(size):
    f = "(max(u, 0)^2 + 2 * max(u, 0))^1.5"
    problem = Problem(Shape("dumbbell", size=size), f=f, degree=1, quadrature_degree=1)
    u1 = demo("chandrasekhar")["searches"][0]

    def iterations(method):
        (solution,) = solve(problem, u1, method=method, **BARE, **PAPER)
        assert solution.converged
        return solution.iterations

    assert iterations("sd-armijo") == pytest.approx(51, abs=2)
    assert iterations("sd-strong-wolfe") <= 13
    assert iterations("cg-strong-wolfe") <= 10
