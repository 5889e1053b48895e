"""A solver that fails during an assessment costs one number, and never the solution."""

import pytest

from nwplmm_fenicsx import Problem, Search, Shape, Solution, SolverError, Status, solve
from nwplmm_fenicsx.assessing import adaptive_refinement, index_range, level_spectra, morse_index
from nwplmm_fenicsx.levels.estimate import Estimator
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
