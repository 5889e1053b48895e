"""The corrector and the state of a point, on constant solutions that are known exactly.

Under a Neumann condition, the constants with u = p exp(u) solve -u″ + u = p exp(u). They have a
fold at u = 1, and the lowest eigenvalue is (1 - u) / SHIFT.
"""

import math

import pytest

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.api.problems import model_of
from nwplmm_fenicsx.branches.corrector import Corrector, CorrectorContext
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.branches.state import compute_state, transversality
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.problem.settings import SolverSettings

SCALE = Scale(1.0, 0.3)
SHIFT = 1 + math.pi**2 / 4
"""The potential of the inner product, which is raised by the first wave of the interval."""


def parametrized(f, potential=1, **equation):
    domain = lmm.Shape("interval", cells=12)
    problem = lmm.Problem(domain, f=f, potential=potential, parameters={"p": 0.2}, **equation)
    level = Level(model_of(problem).at(0.2, varying="p"))
    return ParametrizedProblem(level, (0, 1), SolverSettings())


@pytest.fixture(scope="module")
def problem():
    return parametrized("p * exp(u)", boundary="neumann")


def constant(problem, u, parameter):
    dofs = problem.generic_functional.dofs
    return Point(dofs.vector(dofs.zeros() + u), parameter)


def corrector_of(problem, like=None):
    context, point = CorrectorContext(lambda: None, True), like or constant(problem, 0, 0.2)
    return Corrector(problem, context, point, 1e-6 if like else 0.0, 0)


def test_the_fold_is_found_on_a_plane_but_nothing_beyond_it_at_a_fixed_parameter(problem):
    corrector, guess = corrector_of(problem), constant(problem, 1, 0.38)
    assert corrector.correct(guess, None, 0.2, SCALE) is None
    fold = corrector.correct(guess, constant(problem, 1, 0), 0.2, SCALE, tight=True)
    assert fold.parameter == pytest.approx(1 / math.e, abs=1e-11)
    assert fold.u.array == pytest.approx(1, abs=1e-10)
    assert corrector.iterations <= 3


@pytest.mark.parametrize(("u", "index", "heading"), [(0.5, 0, 1), (1.5, 1, -1)])
def test_the_tangent_and_the_state_on_both_sides_of_the_fold(problem, u, index, heading):
    corrector = corrector_of(problem)
    point = corrector.correct(
        constant(problem, u + 0.05, u / math.e**u), None, 1, SCALE, tight=True
    )
    assert point.u.array == pytest.approx(u, abs=1e-9)
    tangent = corrector.tangent(point, constant(problem, 1, 0), SCALE, tight=True)
    assert tangent.parameter / tangent.u.array == pytest.approx((1 - u) / math.e**u, rel=1e-5)
    state = compute_state(corrector, point, tangent, SCALE, 0.01, pairs=())
    assert (state.index, state.heading, state.singular) == (index, heading, False)
    assert state.eigenvalues[0] == pytest.approx((1 - u) / SHIFT, abs=1e-6)
    assert state.slopes[0] == pytest.approx(-tangent.u.array[0] / SHIFT, rel=1e-3)
    # The interval has the length 2.
    ones = constant(problem, 1, 0).u
    assert transversality(corrector, state, [ones]) == pytest.approx([-2 * math.e**u])


@pytest.mark.parametrize(("u", "max_distance"), [(0.6, 0.05), (1e3, 1.0)])
def test_a_guess_that_is_too_far_or_overflows_gives_no_solution(problem, u, max_distance):
    guess = constant(problem, u, 0.5 / math.e**0.5)
    assert corrector_of(problem).correct(guess, None, max_distance, SCALE) is None


def test_a_flat_mode_is_left_out_of_the_spectrum():
    """Along u = 0, the eigenvalue of the constants is 0 for all p."""
    problem = parametrized("u + p * u^3", boundary="neumann")
    corrector, zero = corrector_of(problem), constant(problem, 0, 0.2)
    state = compute_state(corrector, zero, constant(problem, 0, 1), SCALE, 0.01, pairs=())
    assert (state.flat_count, state.index, state.singular) == (1, 0, False)
    assert state.eigenvalues[0] == pytest.approx((SHIFT - 1) / (2 * SHIFT - 1), rel=1e-3)


def test_a_failed_linear_solve_gives_no_point_and_no_tangent(problem, monkeypatch):
    monkeypatch.setattr(type(problem.at(0.2).solver), "solve_updated", lambda *_: None)
    corrector, guess = corrector_of(problem), constant(problem, 0.3, 0.2)
    assert corrector.correct(guess, None, 1.0, SCALE) is None
    assert corrector.tangent(guess, constant(problem, 0, 1), SCALE) is None


def odd(problem):
    dofs = problem.generic_functional.dofs
    return dofs.vector(dofs.coordinates[0])


def test_a_map_that_keeps_the_solution_but_not_its_hessian_is_no_symmetry(problem):
    assert corrector_of(problem, constant(problem, 0.5, 0.3)).breaks_symmetry(odd(problem))
    tilted = parametrized("p * exp(u) + 1e3 * x * (u - 0.5) * u^2", boundary="neumann")
    assert not corrector_of(tilted, constant(tilted, 0.5, 0.3)).breaks_symmetry(odd(tilted))


def test_a_symmetry_that_holds_only_at_the_generic_value_is_given_up(problem):
    tilted = parametrized(f"p * exp(u) + x * (p - {problem.generic})", boundary="neumann")
    guess = constant(tilted, 0.5, 0.5 / math.e**0.5)
    corrector = corrector_of(tilted, guess)
    assert corrector.breaks_symmetry(odd(tilted))
    point = corrector.correct(guess, None, 1.0, SCALE, tight=True)
    assert tilted.derivative(point).norm() < 1e-9
    assert not corrector.breaks_symmetry(odd(tilted))
