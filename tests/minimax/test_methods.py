"""All directions and step rules, and the ways in which a search can end."""

from functools import partial

import numpy as np
import pytest

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.minimax.directions import BETAS
from nwplmm_fenicsx.minimax.methods import METHODS
from nwplmm_fenicsx.minimax.peak import select_peak
from nwplmm_fenicsx.minimax.protocol import Expansion
from nwplmm_fenicsx.problem.settings import METHOD_NAMES

from reference import INTERVAL, ROWS, demo

solve = partial(lmm.solve, error=False)

HUMPS = [
    lmm.Search("u1", positive="x > 0.3"),
    lmm.Search("u2", support=["u1"], positive="x > 0.5"),
    lmm.Search("u3", support=["u1", "u2"], positive="abs(x - 0.1) < 0.2"),
]


@pytest.fixture(scope="module")
def interval():
    return lmm.Problem(lmm.Shape("interval"), f="u^3")


def test_the_problem_file_knows_every_method():
    assert set(METHOD_NAMES) == set(METHODS)


def doubled(point, gradient):
    """T = 2 I + (·, w) w / ‖w‖², which doubles a gradient, since that is orthogonal to w."""
    return 2 * gradient + point.u * (point.inner_product(gradient, point.u) / point.norm**2)


@pytest.mark.parametrize(
    "method",
    [
        *METHOD_NAMES,
        *(lmm.Method(lmm.ConjugateGradient(beta), lmm.StrongWolfe()) for beta in BETAS),
        lmm.Method(lmm.SteepestDescent(doubled), lmm.StrongWolfe()),
        lmm.Method(lmm.LBFGS(pairs=2), lmm.Exact()),
        lmm.Method(lambda point, memory: -point.gradient, lambda line, memory: line.natural_step),
    ],
)
def test_every_method_finds_the_first_three_solutions(interval, method):
    results = solve(interval, HUMPS, method=method)
    assert results.converged
    for humps, solution in enumerate(results, start=1):
        assert solution.energy == pytest.approx(humps**4 * INTERVAL[0], rel=1e-6)
        assert solution.morse_index == humps


def test_a_preconditioner_scales_the_direction(interval):
    def steps(direction):
        method = lmm.Method(direction, lmm.Exact())
        return [each.step for each in solve(interval, HUMPS[0], method=method)[0].history[1:5]]

    halved = np.array(steps(lmm.SteepestDescent())) / 2
    assert steps(lmm.SteepestDescent(doubled)) == pytest.approx(halved, rel=1e-4)


def test_an_ascent_direction_is_reported(interval):
    method = lmm.Method(lambda point, memory: point.gradient.copy(), lmm.Armijo())
    assert solve(interval, method=method)[0].status == "line-search-failed"


def test_a_failed_search_fails_those_that_rest_on_it(interval):
    first, second, _ = solve(interval, HUMPS, method="sd-armijo", max_iterations=3)
    assert (first.status, first.iterations, first.morse_index) == ("max-iterations", 3, None)
    assert (second.status, second.energy) == ("support-failed", None)


@pytest.mark.parametrize("method", ["auto", "sd-armijo", "cg-strong-wolfe"])
def test_a_tolerance_below_rounding_ends_soon(interval, method):
    (solution,) = solve(interval, method=method, tolerance=1e-30)
    assert solution.status in ("stalled", "line-search-failed")
    assert solution.iterations < 300
    assert solution.energy == pytest.approx(INTERVAL[0], rel=1e-8)


def test_a_loose_absolute_tolerance_does_not_accept_any_small_function():
    problem = lmm.Problem(lmm.Shape("interval"), f="1e16 * u^3")
    (solution,) = solve(problem, HUMPS[0], tolerance=1e-5, morse=False)
    assert solution.energy == pytest.approx(1e-16 * INTERVAL[0], rel=1e-5)


def test_the_callback_sees_every_iterate(interval):
    seen = []
    (solution,) = solve(interval, callback=lambda *arguments: seen.append(arguments))
    assert [record for _, record, _ in seen] == list(solution.history)
    assert {name for name, _, _ in seen} == {"u1"}
    assert np.array_equal(seen[-1][2].x.array, solution.u.x.array)
    assert not np.allclose(seen[0][2].x.array, solution.u.x.array)


def test_the_branch_chooses_among_the_peaks():
    problem = lmm.Problem(lmm.Shape("square", cells=16), f="r^6 * u^3", degree=3)
    searches = [
        lmm.Search("u1", positive="x > 0 and y > 0"),
        lmm.Search("u3", support=["u1"], positive="x < 0 and y < 0", branch=[1]),
        lmm.Search("u5", support=["u1"], positive="x < 0 and y < 0", branch=[-1]),
    ]
    for solution in solve(problem, searches, morse=False):
        assert solution.energy == pytest.approx(ROWS["henon"][solution.name][1], rel=1e-3)


def test_only_symmetry_holds_a_search_on_an_unstable_solution():
    problem = lmm.Problem(lmm.Shape("square", cells=16), potential="8 * r^2", f="u^3")
    u1, u2 = demo("nlse")["searches"][:2]
    tilted = lmm.Search("tilted", support=["u1"], positive="x > y / 3", negative="x < y / 3")
    results = solve(problem, [u1, u2, tilted], method="lbfgs", tolerance=1e-11, morse=False)
    assert results["u2"].energy == pytest.approx(ROWS["nlse"]["u2"][1], rel=2e-3)
    assert results["tilted"].energy == pytest.approx(ROWS["nlse"]["u4"][1], rel=2e-3)


def test_a_symmetry_that_the_equation_lacks_is_let_go():
    for key in ("potential", "diffusion"):
        equation = {"f": "u^3", key: "1 + x / 1e5"}
        problem = lmm.Problem(lmm.Shape("interval"), **equation)
        kept, free = (solve(problem, symmetry=choice, morse=False)[0] for choice in (True, False))
        assert kept.converged
        assert kept.u.x.array == pytest.approx(free.u.x.array, abs=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_the_peak_selection_ends_on_a_local_maximum(seed):
    """On E(c) = c·Gc/2 - Σ (Bc)⁴/4, from random guesses."""
    generator = np.random.default_rng(seed)
    size = generator.integers(1, 7)
    table, root = generator.normal(size=(30, size)), generator.normal(size=(20, size))
    gram = root.T @ root

    def expand(c):
        u = table @ c
        hessian = gram - 3 * table.T @ (u[:, None] ** 2 * table)
        return Expansion(c @ gram @ c / 2 - np.sum(u**4) / 4, gram @ c - table.T @ u**3, hessian)

    guess = np.append(generator.normal(size=size - 1) / 30, 1.0) * 10.0 ** generator.uniform(-2, 1)
    peak = select_peak(expand, gram, np.eye(size), guess)
    if peak is not None:
        found = expand(peak.coefficients)
        assert peak.coefficients[-1] > 0
        assert found.energy >= expand(guess).energy
        assert np.abs(found.gradient).max() < 1e-7
        assert np.linalg.eigvalsh(found.hessian).max() < 0
    else:
        assert size > 1, "a ray always has a peak"
