"""The error bar of an event's parameter, from locating the event again on enriched levels."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from petsc4py import PETSc

from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.event_detection import detect_events
from nwplmm_fenicsx.branches.event_location import LocatedEvent
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point
from nwplmm_fenicsx.branches.scales import TINY
from nwplmm_fenicsx.branches.segments import StepRejected
from nwplmm_fenicsx.branches.state import State, compute_state
from nwplmm_fenicsx.energies.models import FormModel
from nwplmm_fenicsx.errors import Error
from nwplmm_fenicsx.levels.hierarchy import Level, RefinementStep
from nwplmm_fenicsx.notices import Kind, Notice


@dataclass(frozen=True)
class EventErrorThresholds:
    """The thresholds for locating an event on an enriched level. Lengths are relative to scale."""

    largest_factor: int = 4
    """The bar is 1 + degree times the change of λ between two levels, but at most this many."""
    first_width: float = 1e-3
    """The event is first sought within this length of where it was."""
    uncertainties: float = 3.0
    """A branch point is sought within at least this many times its uncertainty."""
    widening: float = 5.0
    """The factor by which the searched width grows, each time that the event is not found."""
    overshoot: float = 1.5
    """The searched width grows at least to this multiple of the distance to the expected zero."""
    reach: float = 0.3
    """The largest searched width. An event farther off is another one."""


THRESHOLDS = EventErrorThresholds()


class EventEstimate(NamedTuple):
    """An event with the error bar of its parameter."""

    event: LocatedEvent
    """The event on the last enriched level if there is an `accuracy`, and else as it was."""
    error: float | None
    notices: tuple[Notice, ...] = ()


class EventErrorEstimator:
    """Estimates the errors of events, and keeps its levels for the next. Methods are collective."""

    def __init__(self, problem: ParametrizedProblem) -> None:
        self._problems, self._refinements = [problem], list[RefinementStep]()
        level = problem.level_at(problem.generic)
        self._discretization = level.model.discretization
        self._why_not = level.why_no_refinement or level.why_no_estimate
        if isinstance(level.model, FormModel) and level.model.has_parameter_in_bcs:
            self._why_not = "a Dirichlet condition in UFL cannot take the parameter to other spaces"

    def estimate(self, event: LocatedEvent) -> EventEstimate:
        """Locate an event on the next level, or on further ones until it meets the `accuracy`."""
        if self._why_not:
            return _without_bar(event, "unavailable", detail=self._why_not)
        accuracy, best = self._discretization.accuracy, _without_bar(event, "event-lost")
        for number in range(1, 9):
            before, scale, enriched = event.state.point.parameter, event.state.scale.parameter, None
            with suppress(Error):
                if not self._has_level(number, before):
                    best = _without_bar(event, "max-dofs") if number == 1 else best
                elif found := self._locate_on(number, event):
                    enriched, unresolved = found, _error_of_the_data(found)
            if enriched is None:
                if number == 1:
                    return best
                break
            value = enriched.state.point.parameter
            degree = event.corrector.problem.generic_functional.dofs.degree
            # At a singularity of u the error falls only like a power of 1 / degree.
            error = min(1 + degree, THRESHOLDS.largest_factor) * abs(value - before) + unresolved
            bar = float(error + (event.uncertainty.parameter + enriched.uncertainty.parameter))
            best = EventEstimate(enriched if accuracy else event, bar)
            if not unresolved <= THRESHOLDS.reach * scale:
                best = _without_bar(best.event, "rough-data")
            # A parameter that may be 0 has no size of its own.
            if accuracy is None or error <= accuracy * (abs(value) if abs(value) > bar else scale):
                return best
            event = enriched
        return best._replace(notices=(Notice(Kind.UNRESOLVED, reason="event"),))

    def _has_level(self, number: int, value: float) -> bool:
        """Build the enriched level of this number if need be, unless it exceeds `max_dofs`."""
        if number == len(self._problems):
            last = self._problems[-1]
            level = last.level_at(value)
            step = level.after_resolving_data(Level.enriched)
            if step.estimated_dofs(level) > self._discretization.max_dofs:
                return False
            bounds = last.low, last.high
            self._problems.append(ParametrizedProblem(step.level(), bounds, last.settings))
            self._refinements.append(step)
        return True

    def _locate_on(self, number: int, event: LocatedEvent) -> LocatedEvent | None:
        """An event of the level below on this level, between two points beside where it was."""
        below, problem = self._problems[number - 1], self._problems[number]
        state, scale, nudge = event.state, event.state.scale, THRESHOLDS.first_width

        def prolong(point: Point) -> Point:
            step, space = self._refinements[number - 1], problem.generic_functional.dofs.space
            return problem.point_of(step.prolong(below.function(point), space), point.parameter)

        def prolong_mode(mode: PETSc.Vec) -> PETSc.Vec:
            return (prolong(Point(mode, guess.parameter)) - boundary_values).u

        guess = prolong(state.point)
        tangent = (prolong(state.point + state.tangent * nudge) - guess) * (1 / nudge)
        boundary_values = prolong(Point(0 * state.point.u, guess.parameter))
        pairs, flat_count = [(value, prolong_mode(x)) for value, x in state.pairs], state.flat_count
        problem.update_inner_product(guess)
        # Where the tangent is vertical, the branch may have less symmetry than the branch point.
        tolerance = nudge * scale.u + 2 * event.uncertainty.u * event.vertical_tangent
        typical = guess + tangent * event.vertical_tangent
        corrector = Corrector(problem, event.corrector.context, typical, tolerance, event.nullity)
        corrector.flat_modes = [*map(prolong_mode, state.flat_modes)]
        uncertain = THRESHOLDS.uncertainties * event.uncertainty.u / scale.u
        reach = max(THRESHOLDS.reach * max(1, problem.variation(guess) / scale.u), uncertain)

        def beside(length: float) -> State:
            point = corrector.correct(guess + tangent * length, tangent, reach, scale, tight=True)
            if not (point and (own := corrector.tangent(point, tangent, scale, tight=True))):
                raise StepRejected
            return compute_state(corrector, point, own, scale, abs(length), None, pairs, flat_count)

        width = min(event.segment_length, nudge / max(*abs(state.slopes), 1))
        width, position = min(max(width, uncertain * (not event.turn)), reach), event.kernel.start
        while width <= reach:
            wider = THRESHOLDS.widening * width
            with suppress(StepRejected):
                a, b = beside(-width), beside(width)
                usable = not (a.singular or b.singular) or not (a.heading or b.heading)
                events = [each.event for each in detect_events(corrector, a, b)] if usable else []
                if found := [each for each in events if each and _is_like(each, event)]:
                    return min(found, key=lambda x: problem.length(x.state.point - guess, scale))
                if position < len(a.eigenvalues) and (slope := a.slopes[position]):
                    wider = max(wider, THRESHOLDS.overshoot * abs(a.eigenvalues[position] / slope))
            width = min(wider, reach) if width < reach else math.inf
        return None


def _without_bar(event: LocatedEvent, reason: str, **fields: str) -> EventEstimate:
    return EventEstimate(event, None, (Notice(Kind.NO_ERROR_BAR, reason=reason, **fields),))


def _is_like(one: LocatedEvent, other: LocatedEvent) -> bool:
    """Whether two events are of one kind, and have a vanishing eigenvalue in common."""
    return one.turn == other.turn and bool(set(one.kernel) & set(other.kernel))


def _error_of_the_data(event: LocatedEvent) -> float:
    """How far data that the event's level does not resolve may move the event's parameter."""
    problem, state = event.corrector.problem, event.state
    data, worst = problem.level_at(state.point.parameter).data_oscillation, 0.0
    for k in event.kernel if data.is_underresolved_at(state.point.u) else ():
        amplitude = state.scale.u / problem.rms(state.modes[k])
        move = state.modes[k] * amplitude
        if error := data.quadrature_error_bounds(state.point.u, [move, -move]).sum():
            # Over its scale, the parameter changes the energy of that move by this much.
            worst = max(worst, error / max(abs(state.slopes[k]) * amplitude**2 / 2, TINY))
    return worst * state.scale.parameter
