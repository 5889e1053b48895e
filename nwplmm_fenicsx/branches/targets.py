"""Target points: the solutions at which λ, a measure or max |u| has a prescribed value.

`passed_points` puts them in order with the events of a step, ready to be recorded.
"""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from functools import partial

from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.diagram import End
from nwplmm_fenicsx.branches.event_errors import EventEstimate
from nwplmm_fenicsx.branches.event_location import SplitPoint
from nwplmm_fenicsx.branches.parametrized_problem import Point
from nwplmm_fenicsx.branches.scales import max_abs
from nwplmm_fenicsx.branches.segments import Segment
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.branches.trace_context import TraceContext


@dataclass(frozen=True)
class TargetPoint:
    """A solution at a prescribed value."""

    state: State
    listed: bool = False
    """Whether the user has asked for the solution."""
    end: End | None = None
    """The reason, if the branch ends at this point."""


@dataclass(frozen=True)
class PassedEvent:
    """An event that a step has passed."""

    split: SplitPoint
    estimate: EventEstimate | None
    """The error estimate of the event's parameter; None if the event is already recorded."""


type PassedPoint = State | TargetPoint | PassedEvent


def passed_points(
    context: TraceContext,
    corrector: Corrector,
    last: State,
    splits: Sequence[SplitPoint],
    behind: float,
) -> list[PassedPoint]:
    """All that is to be recorded after `last` and up to the final split point, in order.

    The list stops early where the branch ends. `behind` is the λ of the last recorded point.
    Nothing is changed, so the work may be interrupted. Collective.
    """
    splits, passed = [_on_nearest_target(context, each) for each in splits], list[PassedPoint]()
    for number, split in enumerate(splits):
        # From one event to the next, λ only rises or only falls, and takes neither's value again.
        ahead = [each.arriving.point.parameter for each in splits[number:] if each.event][:1]
        targets = _targets_on(context, Segment(corrector, last, split.arriving), (behind, *ahead))
        passed += targets
        if any(each.end for each in targets):
            break
        if event := split.event:
            is_new = context.recorded.find_event(event) is None
            passed.append(PassedEvent(split, context.estimate_error(event) if is_new else None))
            behind = event.state.point.parameter
            if context.plan.leaves_the_range(behind, split.leaving.heading):
                break
        elif not (targets and targets[-1].state is split.arriving):
            # Of the points that closed in on two events, one between them shows the Morse index.
            after_event = bool(passed) and isinstance(passed[-1], PassedEvent)
            if split is splits[-1] or (after_event and splits[number + 1].event):
                passed.append(split.arriving)
        last = split.leaving
    return passed


def _on_nearest_target(context: TraceContext, split: SplitPoint) -> SplitPoint:
    """Put an event at exactly a target value, if one lies within the event's uncertainty."""
    if split.event is None:
        return split
    own, uncertainty = split.event.state.point.parameter, split.event.uncertainty.parameter
    nearest = min(context.target_values, key=lambda value: abs(value - own))
    return split.moved_to(nearest) if abs(nearest - own) <= uncertainty else split


def _targets_on(
    context: TraceContext, segment: Segment, skipped: Container[float]
) -> list[TargetPoint]:
    """The target points after the start of a segment, in order, but for the `skipped` λ."""
    plan, problem, a, b, found = context.plan, context.problem, segment.a, segment.b, []
    first, last = a.point.parameter, b.point.parameter
    for value in context.target_values if a.heading or b.heading else ():
        if value not in skipped and (value == last or min(first, last) < value < max(first, last)):
            t, state = (1.0, b) if value == last else segment.at_parameter(value)
            end = End.RANGE if plan.leaves_the_range(value, 1 if last > first else -1) else None
            found.append((t, TargetPoint(state, value in plan.at, end)))

    def measure(name: str, value: float, point: Point) -> float:
        return problem.at(point.parameter).measures(point.u)[name] - value

    test_functions: list[tuple[Callable[[Point], float], End | None]] = [
        (partial(measure, name, value), None) for name in plan.where for value in plan.where[name]
    ]
    if limit := plan.max_height:
        test_functions.append((lambda point: max_abs(problem, point) - limit, End.MAX_HEIGHT))
    for test_function, end in test_functions:
        before, after = test_function(a.point), test_function(b.point)
        if min(before, after) < 0 < max(before, after):
            t, point = segment.zero_of(test_function)
            found.append((t, TargetPoint(segment.state(t, point), end is None, end)))
        elif (after == 0 != before) or (end and before >= 0 < after):
            found.append((1.0, TargetPoint(b, end is None, end)))
    return [target for _, target in sorted(found, key=lambda each: each[0])]
