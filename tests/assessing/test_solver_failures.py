"""A solver that fails during an assessment costs one number, and never the solution."""

from dataclasses import replace

import numpy as np
import pytest

from nwplmm_fenicsx import InputError, Problem, Search, Shape, Solution, SolverError, Status, solve
from nwplmm_fenicsx.assessing import adaptive_refinement, index_range, level_spectra, morse_index
from nwplmm_fenicsx.levels.estimate import Estimator
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.searching.searcher import Searcher

from reference import INTERVAL


def break_down(*_, **__):
    raise SolverError("the solver broke down")


def line(**options):
    return Problem(Shape("interval", cells=16), f="u^3", **options)


def reasons(solution):
    return [(each.kind, each.fields.get("reason")) for each in solution.notices]


def test_the_eigensolver(monkeypatch):
    monkeypatch.setattr(morse_index, "bounded_spectrum", break_down)
    (solution,) = solve(line())
    assert solution.notices == ("no Morse index: the solver broke down",)
    assert solution.morse_index is None
    assert abs(solution.energy - INTERVAL[0]) <= solution.energy_error


def test_the_eigensolver_while_the_range_of_the_index_is_sought(monkeypatch):
    monkeypatch.setattr(Estimator, "errors_of_eigenvalues", break_down)
    monkeypatch.setattr(level_spectra, "bounded_spectrum", break_down)
    monkeypatch.setattr(index_range, "_error_from_u", lambda *_, **__: 1.0)
    (solution,) = solve(line())
    assert solution.converged and solution.notice_kinds == ("no-morse-index",)


def test_the_error_estimate(monkeypatch):
    monkeypatch.setattr(Estimator, "estimate", break_down)
    (solution,) = solve(line())
    assert solution.converged and reasons(solution) == [("no-error-bar", "unavailable")]
    (solution,) = solve(line(accuracy=1e-9))
    assert ("unresolved", "no-error-bar") in reasons(solution)
    # Without an estimate, a steep solution is judged by its slope.
    coarse = Problem(Shape("interval", cells=4), f="u^3")
    assert reasons(solve(coarse, error=False)[0]) == [("mesh-too-coarse", "steep")]


def test_the_refinement(monkeypatch):
    monkeypatch.setattr(adaptive_refinement, "next_refinement_step", break_down)
    (solution,) = solve(line(accuracy=1e-9))
    assert (solution.status, reasons(solution)) == ("unresolved", [("unresolved", "solver-failed")])
    assert abs(solution.energy - INTERVAL[0]) <= solution.energy_error


def test_the_search_is_repeated_where_newtons_method_loses_the_solution(monkeypatch):
    monkeypatch.setattr(Searcher, "follow", lambda *_: Solution(name="u1", status=Status.STALLED))
    (solution,) = solve(line(accuracy=1e-9))
    assert solution.converged and solution.energy == pytest.approx(INTERVAL[0], rel=1e-9)
    # A search for an index has no support with which it could be repeated.
    (solution,) = solve(line(accuracy=1e-9), Search(index=1))
    assert reasons(solution) == [("unresolved", "lost")] and solution.energy_error is None


def test_a_solution_is_lost_if_it_jumps_in_energy_and_the_search_cannot_begin(monkeypatch):
    follow, run = Searcher.follow, Searcher.run

    def only_from_the_users_seed(searcher, search, *more):
        if search.seed is not None:
            raise InputError("the energy has no peak along the seed")
        return run(searcher, search, *more)

    monkeypatch.setattr(Searcher, "follow", lambda *given: replace(follow(*given), energy=99.0))
    monkeypatch.setattr(Searcher, "run", only_from_the_users_seed)
    (solution,) = solve(line(accuracy=1e-9))
    assert reasons(solution) == [("unresolved", "lost")]
    assert solution.energy == pytest.approx(INTERVAL[0], rel=1e-4)


@pytest.mark.parametrize(
    ("limits", "reason"), [({"max_levels": 0}, "max-levels"), ({"rise": 0.5}, "peak-shrinks")]
)
def test_a_refinement_that_reaches_a_bound_says_why(monkeypatch, limits, reason):
    """With `rise` below 1, every level counts as a rise of max abs(u), up to `max_dofs`."""
    limits = replace(adaptive_refinement.THRESHOLDS, rises=1, **limits)
    monkeypatch.setattr(adaptive_refinement, "THRESHOLDS", limits)
    (solution,) = solve(line(accuracy=1e-9, max_dofs=100), morse=False)
    assert reasons(solution) == [("unresolved", reason)]


def test_the_residuals_of_the_modes(monkeypatch):
    """An a priori bound that leaves the index open is narrowed on an enriched level instead."""
    bounded_spectrum, calls = morse_index.bounded_spectrum, []

    def with_large_bounds(*given):
        found = bounded_spectrum(*given)
        return replace(found, discretization_errors=np.abs(found.values))

    monkeypatch.setattr(morse_index, "bounded_spectrum", with_large_bounds)
    monkeypatch.setattr(
        Estimator, "errors_of_eigenvalues", lambda *_: calls.append(1) or break_down()
    )
    (solution,) = solve(line())
    assert calls and (solution.morse_index_range, solution.notices) == ((1, 1), ())


@pytest.mark.parametrize(
    ("owner", "name", "stand_in", "reason"),
    [
        (level_spectra.LevelSpectra, "on_next_level", break_down, "lost"),
        (Level, "why_no_refinement", "the mesh is fixed", "small-eigenvalue"),
    ],
)
def test_an_index_stays_open_without_an_enriched_level(monkeypatch, owner, name, stand_in, reason):
    monkeypatch.setattr(owner, name, stand_in)
    # At u = 1 the index is 3, since the third eigenvalue is π². On this mesh it is 2.
    shape, f = Shape("interval", cells=8), "q * (u - 1) + (u - 1)^2"
    problem = Problem(shape, f=f, parameters={"q": 1.01 * np.pi**2}, boundary="neumann", degree=1)
    (solution,) = solve(problem, Search(start=lambda x: np.ones(x.shape[1])))
    assert solution.morse_index_range == (2, 3)
    assert ("nearly-degenerate", reason) in reasons(solution)
