"""The paper's lemmas and rules on real iterates, judged by assembled UFL forms."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import ufl
from dolfinx import fem

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.facade import implementation_of

SEARCHES = [
    lmm.Search("u1", positive="x > 0 and y > 0"),
    lmm.Search("u2", support=["u1"], positive="x < 0 and y > 0.2"),
]
BARE = {"morse": False, "error": False}


@pytest.fixture(scope="module")
def problem():
    return lmm.Problem(lmm.Shape("square", cells=12), f="r^6 * u^3", potential="1 + x")


@pytest.fixture(scope="module")
def assembled(problem):
    """E(u) and ⟨E′(u), d⟩, for PETSc vectors."""
    u, d = fem.Function(problem.space), fem.Function(problem.space)
    energy, slope = fem.form(problem.energy(u)), fem.form(ufl.derivative(problem.energy(u), u, d))

    def evaluate(at, along=None):
        u.x.array[:] = at.array
        if along is not None:
            d.x.array[:] = along.array
        return fem.assemble_scalar(energy if along is None else slope)

    return evaluate


@cache
def first_solution(problem):
    return lmm.solve(problem, SEARCHES[0], **BARE)[0]


@cache
def iterates(problem, direction, rule, tolerance=1e-4):
    """The points of the second search, and the first solution."""
    points = []

    def watched(point, memory):
        points.append(point)
        return direction(point, memory)

    first = first_solution(problem)
    second = lmm.Search("u2", support=[first], positive=SEARCHES[1].positive)
    method = lmm.Method(watched, rule)
    assert lmm.solve(problem, second, method=method, tolerance=tolerance, **BARE).converged
    assert len(points) > 8
    return points, first.u.x.petsc_vec.copy()


def test_lemma_2_2_the_derivative_vanishes_on_the_half_space(problem, assembled):
    points, support = iterates(problem, lmm.ConjugateGradient(), lmm.StrongWolfe())
    for point in points:
        assert point.t > 0
        assert point.inner_product(point.v, point.v) == pytest.approx(1, abs=1e-12)
        assert assembled(point.u) == pytest.approx(point.energy, rel=1e-12)
        for vector in (point.v, support / point.inner_product(support, support) ** 0.5):
            assert abs(assembled(point.u, vector)) < 1e-8 * point.norm
        # It is a maximum there.
        for move in (point.v, -point.v, support / 10, -support / 10):
            assert assembled(point.u + 0.05 * move) < point.energy


def test_directions_are_orthogonal_to_the_half_space(problem):
    points, support = iterates(problem, lmm.LBFGS(), lmm.StrongWolfe())
    for before, point in pairwise(points):
        d = point.step.direction
        length = point.inner_product(d, d) ** 0.5
        assert abs(point.inner_product(d, before.v)) < 1e-10 * length
        assert abs(point.inner_product(d, support)) < 1e-9 * length


def test_the_slope_of_phi_matches_finite_differences(problem):
    checked = []

    def rule(line, memory):
        if abs(line.slope(0.0)) > 1:
            for step in line.natural_step * np.array([0.1, 0.6, 1.3]):
                h = 1e-4 * step
                quotient = (line.change(step + h) - line.change(step - h)) / (2 * h)
                checked.append(abs(quotient - line.slope(step)) / abs(line.slope(0.0)))
        return lmm.StrongWolfe()(line, memory)

    lmm.solve(problem, SEARCHES, method=lmm.Method(lmm.SteepestDescent(), rule), **BARE)
    assert len(checked) > 20
    assert max(checked) < 1e-5


def steps(points, assembled):
    """α, φ(α) - φ(0), φ′(0) and φ′(α) of each step."""
    for before, point in pairwise(points):
        step = point.step
        t_hat = point.t / (1 + step.size**2 * point.inner_product(*[step.direction] * 2)) ** 0.5
        assert t_hat == pytest.approx(step.t_hat)
        initial = before.t * assembled(before.u, step.direction)
        final = t_hat * assembled(point.u, step.direction)
        yield step.size, assembled(point.u) - assembled(before.u), initial, final


@pytest.mark.parametrize("direction", [lmm.SteepestDescent(), lmm.ConjugateGradient(), lmm.LBFGS()])
@pytest.mark.parametrize("rule", [lmm.StrongWolfe(), lmm.StrongWolfe(sigma1=0.05, sigma2=0.1)])
def test_accepted_steps_meet_the_strong_wolfe_conditions(problem, assembled, direction, rule):
    for size, change, initial, final in steps(iterates(problem, direction, rule)[0], assembled):
        assert change <= rule.sigma1 * size * initial < 0
        assert abs(final) <= -rule.sigma2 * initial * (1 + 1e-6)


def test_accepted_steps_meet_the_other_rules(problem, assembled):
    def taken(rule):
        return steps(iterates(problem, lmm.SteepestDescent(), rule, 1e-3)[0], assembled)

    for size, change, initial, final in taken(lmm.Wolfe()):
        assert change <= 1e-4 * size * initial
        assert final >= 0.4 * initial
    for size, change, initial, _ in taken(lmm.Goldstein()):
        assert 0.8 * size * initial <= change <= 0.2 * size * initial
    for size, change, initial, _ in taken(lmm.Armijo()):
        assert change <= 1e-4 * size * initial
        assert np.log2(0.1 / size).round(9).is_integer()
    for _, change, initial, final in taken(lmm.Exact()):
        assert change < 0
        assert abs(final) <= 1e-5 * abs(initial)


@pytest.mark.parametrize("sigma", [0.1, 0.4, 0.49])
def test_the_descent_bounds_of_the_fr_like_direction(problem, assembled, sigma):
    points, _ = iterates(problem, lmm.ConjugateGradient(), lmm.StrongWolfe(sigma2=sigma))
    ratios = []
    for k, (point, after) in enumerate(pairwise(points)):
        ratios.append(assembled(point.u, after.step.direction) / point.gradient_norm**2)
        lowest, highest = -(1 - sigma ** (k + 1)), -(1 - 2 * sigma + sigma ** (k + 1))
        assert lowest / (1 - sigma) - 1e-6 <= ratios[-1] <= highest / (1 - sigma) + 1e-6
    assert np.ptp(ratios) > 1e-3, "these were steepest descent directions"


def test_the_fr_like_direction_is_the_papers(problem):
    points, _ = iterates(problem, lmm.ConjugateGradient(), lmm.StrongWolfe())
    for before, point, after in zip(points, points[1:], points[2:], strict=False):
        beta = point.step.t_hat / before.t * (point.gradient_norm / before.gradient_norm) ** 2
        expected = beta * point.project(point.step.direction) - point.gradient
        assert (after.step.direction - expected).norm() < 1e-4 * expected.norm()


def test_a_line_search_needs_no_assembly_and_no_linear_solve(problem, monkeypatch):
    functional = implementation_of(problem).functional()

    def rule(line, memory):
        with monkeypatch.context() as patch:
            for name in ("riesz", "derivative", "dual", "hessian", "sample"):
                patch.setattr(functional, name, None)
            return lmm.StrongWolfe()(line, memory)

    results = lmm.solve(problem, SEARCHES, method=lmm.Method(lmm.LBFGS(), rule), **BARE)
    assert results.converged
    assert all(each.linear_solves == each.iterations + 1 for each in results)
