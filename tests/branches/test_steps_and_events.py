"""The parts of one continuation step, on the parabola p = (u - 2)² of constant solutions."""

import math
from dataclasses import replace

import numpy as np
import pytest

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.api.problems import model_of
from nwplmm_fenicsx.branches import event_detection, event_location, segments, stepping
from nwplmm_fenicsx.branches.corrector import Corrector, CorrectorContext
from nwplmm_fenicsx.branches.endings import AsymptoteTest
from nwplmm_fenicsx.branches.event_detection import detect_events
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.branches.scales import leading_term
from nwplmm_fenicsx.branches.segments import Segment, StepRejected
from nwplmm_fenicsx.branches.state import compute_state
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.problem.settings import SolverSettings

from diagrams import override

SCALE = Scale(1.0, 1.0)


@pytest.fixture(scope="module")
def corrector():
    equation = {"f": "p - (u - 2)^2", "diffusion": 100, "boundary": "neumann"}
    given = lmm.Problem(lmm.Shape("interval", cells=4), parameters={"p": 1}, **equation)
    level = Level(model_of(given).at(1.0, varying="p"))
    problem = ParametrizedProblem(level, (-1.0, 4.0), SolverSettings())
    problem.update_inner_product(start := constant(problem, 3.0, 1.0))
    return Corrector(problem, CorrectorContext(lambda: None, True), start, 0.0, 0)


def constant(problem, u, parameter):
    dofs = problem.generic_functional.dofs
    return Point(dofs.vector(dofs.zeros() + u), parameter)


def state_at(corrector, w):
    """The exact state at u = 2 + w, heading for larger u."""
    point, tangent = constant(corrector.problem, 2 + w, w**2), constant(corrector.problem, 1, 2 * w)
    return compute_state(corrector, point, tangent, SCALE, 0.1, pairs=())


def segment_of(corrector, first, last):
    return Segment(corrector, state_at(corrector, first), state_at(corrector, last))


def offset(point):
    return point.u.max()[1] - 2


def test_a_step_lands_on_the_branch_at_its_length(corrector):
    new = stepping.step(corrector, None, state_at(corrector, 1.0), 0.1)
    w = offset(new.point)
    assert new.point.parameter == pytest.approx(w**2, abs=1e-7)
    assert ((w - 1) + 2 * (w**2 - 1)) / math.sqrt(5) == pytest.approx(0.1)


def test_a_step_that_turns_too_far_is_rejected(corrector):
    assert stepping.step(corrector, None, state_at(corrector, -0.15), 0.3) is None


def test_a_step_to_an_uncertain_point_is_rejected(corrector, monkeypatch):
    override(monkeypatch, stepping, largest_uncertainty=0.0, safety=0.5)
    assert stepping.step(corrector, None, state_at(corrector, 1.0), 0.1) is None


@pytest.mark.parametrize("failing", ["correct", "tangent"])
def test_a_segment_on_which_the_corrector_fails_rejects_its_step(failing, corrector, monkeypatch):
    monkeypatch.setattr(corrector, failing, lambda *_, **__: None)
    with pytest.raises(StepRejected):
        segment_of(corrector, 0.5, 0.6).state(0.5)


@pytest.mark.parametrize("failures", [0, 1])
def test_the_solution_at_a_value_of_the_parameter(failures, corrector, monkeypatch):
    segment, correct, results = (
        segment_of(corrector, 0.5, 0.6),
        corrector.correct,
        [None] * failures,
    )
    monkeypatch.setattr(
        corrector, "correct", lambda *a, **k: results.pop() if results else correct(*a, **k)
    )
    _, state = segment.at_parameter(0.3)
    assert (state.point.parameter, offset(state.point)) == (0.3, pytest.approx(0.3**0.5, 1e-9))


def test_the_zero_of_a_test_function(corrector, monkeypatch):
    segment = segment_of(corrector, 0.5, 0.6)
    _, point = segment.zero_of(lambda each: offset(each) - 0.57)
    assert point.parameter == pytest.approx(0.57**2, 1e-9)
    monkeypatch.setattr(segments.Bracket, "narrowed", lambda self, *_: self)  # it never closes
    with pytest.raises(StepRejected):
        segment.zero_of(lambda each: np.sign(offset(each) - 0.57))


def test_a_fold_is_located_within_its_uncertainty(corrector, monkeypatch):
    a, b = state_at(corrector, -0.05), state_at(corrector, 0.08)
    (event,) = (each.event for each in detect_events(corrector, a, b) if each.event)
    assert (event.turn, event.kernel) == (-1, range(1))
    assert abs(event.state.point.parameter) <= event.uncertainty.parameter < 1e-8
    assert abs(offset(event.state.point)) <= event.uncertainty.u
    override(monkeypatch, event_detection, max_splits=0)
    with pytest.raises(StepRejected):
        detect_events(corrector, a, b)


def test_a_fold_is_found_although_an_end_lacks_the_eigenvalue(corrector):
    a, b = state_at(corrector, -0.05), state_at(corrector, 0.08)
    splits = detect_events(corrector, a, replace(b, eigenvalues=b.eigenvalues[:0]))
    assert [each.event.turn for each in splits if each.event] == [-1]


def test_an_eigenvalue_that_vanishes_from_the_spectrum_rejects_the_step(corrector, monkeypatch):
    a, b = state_at(corrector, -0.05), state_at(corrector, 0.08)
    override(monkeypatch, event_detection, farthest=0.0)
    monkeypatch.setattr(
        Segment, "interpolated", lambda *_: replace(a, eigenvalues=a.eigenvalues[:0])
    )
    with pytest.raises(StepRejected):
        detect_events(corrector, a, b)


def test_no_event_lies_between_regular_points(corrector):
    a, b = state_at(corrector, 0.5), state_at(corrector, 0.6)
    assert detect_events(corrector, a, b) == detect_events(corrector, a, a) == []


def test_ends_that_contradict_each_other_reject_the_step(corrector):
    a, b = state_at(corrector, 0.5), state_at(corrector, 0.6)
    with pytest.raises(StepRejected):  # a new flat mode explains a change of the index by 1 only
        detect_events(corrector, a, replace(b, flat_modes=b.modes[:1], index=a.index + 2))
    with pytest.raises(StepRejected):  # no eigenvalue is near zero
        event_location.locate_tangency(segment_of(corrector, 0.5, 0.501), 0.5)


@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"overshoot": -0.5}, {"least_slope": 9}])
def test_event_location_that_fails_gives_a_rough_event_only_as_a_last_resort(
    limit, corrector, monkeypatch
):
    segment = segment_of(corrector, -0.02, 0.03)
    override(monkeypatch, event_location, overestimate=math.inf, **limit)
    monkeypatch.setattr(corrector.problem, "eigenvalue_rounding", 0.0)
    assert event_location.locate_crossing(segment, 0, last_resort=False) is None
    event = event_location.locate_crossing(segment, 0, last_resort=True).event
    assert abs(event.state.point.parameter) <= event.uncertainty.parameter < 1e-3


@pytest.mark.parametrize(("change", "unbounded"), [(0.0, True), (1e-3, False)])
def test_u_that_grows_while_the_parameter_stands_still_is_unbounded(change, unbounded, corrector):
    problem, first = corrector.problem, state_at(corrector, 1.0)
    asymptote = AsymptoteTest(problem, first)
    for k in range(1, 9):
        asymptote.add(first.at(constant(problem, 3 + 2**k, 1 + change * k)))
    assert asymptote.is_unbounded([]) is unbounded


@pytest.mark.parametrize("exponent", [1, 2, 4])
def test_the_leading_term_of_a_power(exponent):
    law = leading_term(lambda t: 3 * min(t, 1e9) ** exponent, lambda _: 1e-12, 0.5)
    assert law == pytest.approx(((0.5 / 3) ** (1 / exponent), 0.5, exponent))


def test_the_leading_term_of_a_jump_reaches_up_to_the_jump():
    reach, change, _ = leading_term(lambda t: 0.3 * (t > 5), lambda _: 1e-12, 0.5)
    assert 5 < reach <= 10 and change == 0.3


def test_a_function_that_is_zero_until_it_overflows_has_no_leading_term():
    assert leading_term(lambda t: math.nan if t > 700 else 0.0, lambda _: 1e-12, 0.5) is None
