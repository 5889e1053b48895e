"""How branches end, and what a diagram says when one of its parts fails."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.branches import follower, starting_points, stepping, switching, tracer
from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem
from nwplmm_fenicsx.branches.recorded_points import RecordedPoints
from nwplmm_fenicsx.branches.recording import Recorder

from diagrams import ends_of, override, traced

INTERVAL = lmm.Shape("interval", cells=8)
CONSTANTS = {"diffusion": 100, "boundary": "neumann"}


def pitchfork(start=2, bounds=(2, 3), **options):
    return traced(INTERVAL, "p * u - u^3", start, bounds, error=False, **options)


def parabola(start, bounds, u, **options):
    """The constant solutions p = (u - 2)², from a guess at u."""
    search, interval = lmm.Search(start=lambda x: u + 0 * x[0]), lmm.Shape("interval", cells=4)
    return traced(interval, "p - (u - 2)^2", start, bounds, CONSTANTS, search, **options)


def kinds(diagram):
    return {each.kind for each in diagram.failed_checks}


def fail(*_, **__):
    raise lmm.SolverError("the linear solver failed")


@pytest.mark.parametrize("has_inner_product", [True, False])
def test_a_branch_ends_where_the_mesh_no_longer_resolves_it(has_inner_product, monkeypatch):
    if not has_inner_product:
        monkeypatch.setattr(ParametrizedProblem, "update_inner_product", lambda *_, **__: False)
        monkeypatch.setattr(ParametrizedProblem, "renew_inner_product", fail)
    diagram = traced(
        lmm.Shape("interval", cells=2), "p * u - u^3", 2, (2, 1e3), depth=0, error=False
    )
    assert ends_of(diagram) == [("range", "too-coarse")]


@pytest.mark.parametrize(
    ("limit", "end"), [({"max_points": 3}, "steps"), ({"shortest": 9}, "stalled")]
)
def test_a_branch_has_a_most_points_and_a_shortest_step(limit, end, monkeypatch):
    override(monkeypatch, stepping, **limit)
    monkeypatch.setattr(follower, "THRESHOLDS", stepping.THRESHOLDS)
    assert ends_of(diagram := pitchfork(depth=0)) == [("range", end)]
    assert kinds(diagram) == {"end"}


def test_a_start_above_max_height_is_left_out(capsys):
    assert parabola(1, (0.5, 2), 3, max_height=2.5, verbose=True).branches == ()
    assert "above max_height" in "".join(capsys.readouterr())


def test_a_start_exactly_at_max_height_ends_there():
    top = parabola(1, (1, 2), 3, error=False).branches[0].points[0].max
    (branch,) = parabola(1, (1, 2), 3, max_height=top, error=False).branches
    assert (branch.end, len(branch.points)) == ("max-height", 2)


def test_a_start_outside_the_range_moves_into_it(capsys):
    assert pitchfork(9, (1, 2), verbose=True).converged
    assert "p = 9 is outside the range; starting at 2" in "".join(capsys.readouterr())


def test_a_fold_that_two_searches_find_is_recorded_once():
    searches = [lmm.Search(name, start=lambda x: 2 + 0 * x[0]) for name in "ab"]
    diagram = traced(
        lmm.Shape("interval", cells=4),
        "p - (u - 2)^2",
        0,
        (-1, 0),
        CONSTANTS,
        searches,
        error=False,
    )
    assert (len(diagram.branches), len(diagram.events)) == (1, 1)


@pytest.mark.parametrize("failing", ["tangent", "correct"])
@pytest.mark.parametrize(("start", "u"), [(1, 3), (0, 2)])
def test_a_start_through_which_no_branch_is_found(failing, start, u, monkeypatch):
    # With its shift the start is no solution, unless the corrector mends it.
    found = tracer.from_searches
    monkeypatch.setattr(
        tracer,
        "from_searches",
        lambda *given: [replace(each, u=each.u + start) for each in found(*given)],
    )
    monkeypatch.setattr(Corrector, failing, lambda *_, **__: None)
    assert kinds(parabola(start, (0, 2), u)) == {"start"}


def test_a_range_that_ends_on_an_event_beyond_which_no_step_gets(monkeypatch):
    event = pitchfork(depth=0).events[0].parameter
    monkeypatch.setattr(stepping, "step", partial(stepping._predict_and_correct, clipped=True))  # noqa: SLF001
    assert kinds(pitchfork(bounds=(2, event), depth=0)) == {"degenerate"}


def test_a_listed_solution_that_misses_the_tolerance_is_not_converged():
    diagram = pitchfork(at=3, residual_tolerance=1e-300, max_iterations=2)
    assert [each.converged for each in diagram] == [False] and not diagram.converged


def test_a_search_that_finds_only_the_trivial_solution_adds_no_start(capsys):
    diagram = pitchfork(1, (1, 2), searches=lmm.Search(goal="minimum", seed="1"), verbose=True)
    assert (len(diagram.branches), kinds(diagram)) == (1, set())
    assert "adds no start" in "".join(capsys.readouterr())


def test_a_start_on_a_fold_in_a_range_narrower_than_the_first_step():
    diagram = parabola(0, (0, 1e-6), 2, at=1e-6, error=False)
    assert sorted(each.max - 2 for each in diagram) == pytest.approx([-1e-3, 1e-3], rel=1e-4)
    assert kinds(diagram) == set()


def test_a_start_on_a_vertical_branch():
    interval = lmm.Shape("interval", cells=4)
    search = lmm.Search(start=lambda x: 3 + 0 * x[0])
    diagram = traced(interval, "p * (1 + u^2)", 0, (-1, 1), CONSTANTS, search, error=False)
    values = [point.parameter for each in diagram.branches for point in each.points]
    assert len(values) > 5 and np.abs(values).max() < 1e-9


def test_an_exploration_finds_a_branch_that_touches_no_known_one(monkeypatch):
    override(monkeypatch, starting_points, fractions=(), new_classes=1)
    diagram = traced(
        INTERVAL,
        "p * u^3",
        1,
        (1, 1.2),
        searches=lmm.Search(goal="minimum"),
        explore=True,
        error=False,
    )
    assert [each.points[0].morse_index for each in diagram.branches] == [0, 1]
    diagram = traced(INTERVAL, "p * u^3", 1, (1, 1.2), explore=True, error=False)
    assert [each.points[0].morse_index for each in diagram.branches] == [0, 1, 2]


def test_an_exploration_of_a_linear_problem_finds_nothing(monkeypatch):
    override(monkeypatch, starting_points, fractions=())
    assert len(traced(INTERVAL, "p * u", 1, (1, 1.2), explore=True).branches) == 1


def test_a_search_with_a_bad_seed_is_refused():
    with pytest.raises(lmm.InputError, match="seed"):
        pitchfork(searches=lmm.Search(seed="0"))


def test_a_linear_problem_takes_the_scale_of_its_solutions():
    diagram = traced(INTERVAL, "p * u", 2, (2, 3), error=False)
    assert ends_of(diagram) == [("range", "range"), ("branch-point", "unbounded")]


@pytest.mark.parametrize(
    ("owner", "name", "kind"),
    [
        (starting_points, "neutral_modes", "start"),
        (tracer, "BranchSwitching", "branch-point"),
        (Recorder, "passed_points", "end"),
    ],
)
def test_a_solver_error_becomes_a_failed_check(owner, name, kind, monkeypatch):
    monkeypatch.setattr(owner, name, fail)
    assert kind in kinds(diagram := pitchfork()) and not diagram.converged


def test_a_branch_point_whose_kernel_is_not_found_again_fails_the_audit(monkeypatch):
    compute = tracer.compute_state
    monkeypatch.setattr(
        tracer, "compute_state", lambda *a, **k: replace(compute(*a, **k), modes=[])
    )
    assert kinds(diagram := pitchfork()) == {"branch-point"} and len(diagram.branches) == 1


def test_a_start_that_stays_uncertain_is_no_solution(monkeypatch):
    compute = starting_points.compute_state

    def uncertain(*given, **options):
        state = compute(*given, **options)
        return replace(state, conditioning=state.conditioning._replace(uncertainty=1.0))

    monkeypatch.setattr(starting_points, "compute_state", uncertain)
    assert kinds(diagram := parabola(1, (0, 2), 3)) == {"start"} and not diagram.branches


def test_a_singular_start_without_du_dlambda_is_missing(monkeypatch):
    du_dlambda = switching._du_dlambda  # noqa: SLF001

    def with_failing_solver(problem, state, modes):
        with monkeypatch.context() as patch:
            solver = problem.at(state.point.parameter).solver
            patch.setattr(type(solver), "solve_updated", lambda *_: None)
            return du_dlambda(problem, state, modes)

    monkeypatch.setattr(switching, "_du_dlambda", with_failing_solver)
    assert kinds(diagram := parabola(0, (0, 2), 2)) == {"start"} and not diagram.branches


def test_a_stalled_branch_that_cannot_be_restarted_is_cut_short(monkeypatch):
    step, calls = stepping.step, itertools.count()
    monkeypatch.setattr(stepping, "step", lambda *given: None if next(calls) else step(*given))
    monkeypatch.setattr(ParametrizedProblem, "renew_inner_product", fail)
    assert "stalled" in ends_of(diagram := pitchfork())[0] and kinds(diagram) == {"end"}


def test_a_branch_point_whose_first_step_cannot_be_recorded(monkeypatch):
    monkeypatch.setattr(follower, "state_at_origin", lambda *given: given[2])
    passed = Recorder.passed_points
    monkeypatch.setattr(
        Recorder, "passed_points", lambda *given: fail() if given[2] is given[4] else passed(*given)
    )
    assert ends_of(pitchfork())[1] == ("branch-point", "stalled")


def test_a_stretch_that_is_traced_again_is_reported(monkeypatch):
    # The second start is taken for a new one, and its branch then meets the first one's points.
    find, searches = RecordedPoints.find, [lmm.Search(each, goal="minimum") for each in "ab"]
    monkeypatch.setattr(
        RecordedPoints, "find", lambda self, x: None if x.point.parameter == 4 else find(self, x)
    )
    diagram = pitchfork(4, (3, 5), searches=searches)
    assert ends_of(diagram)[2] == ("joined", "joined") and "repeated" in kinds(diagram)
