"""The points of an arc at which the parameter, a measure or the height has a set value."""

from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import partial

from nwplmm_fenicsx.branches.arcs import Arc
from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.diagram import End
from nwplmm_fenicsx.branches.events import Stop, moved_to
from nwplmm_fenicsx.branches.parametrized_problem import Point
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.branches.trace_context import TraceContext


@dataclass(frozen=True)
class Mark:
    state: State
    listed: bool = False
    end: End | None = None


def marks_between(
    survey: TraceContext, corrector: Corrector, a: State, b: State, skipped: Container[float]
) -> list[Mark]:
    """The marks after one point and up to the next, in order, but for some values. Collective."""
    plan, family, found = survey.plan, survey.family, []
    arc, first, last = Arc(corrector, a, b), a.place.parameter, b.place.parameter
    for value in survey.marks if a.heading or b.heading else ():
        if value not in skipped and (value == last or min(first, last) < value < max(first, last)):
            share, state = (1.0, b) if value == last else arc.at_value(value)
            end = End.RANGE if survey.leaves_the_range(value, 1 if last > first else -1) else None
            found.append((share, Mark(state, value in plan.at, end)))

    def measure(name: str, value: float, place: Point) -> float:
        return family.at(place.parameter).measures(place.u)[name] - value

    def excess(place: Point) -> float:
        least, largest = family.at(place.parameter).bounds(place.u)
        return max(largest, -least) - (plan.max_height or 0.0)

    gauges: list[tuple[Callable[[Point], float], bool, End | None]] = [
        (partial(measure, name, value), True, None)
        for name in plan.where
        for value in plan.where[name]
    ]
    gauges += [(excess, False, End.MAX_HEIGHT)] if plan.max_height else []
    for gauge, listed, end in gauges:
        before, after = gauge(a.place), gauge(b.place)
        if min(before, after) < 0 < max(before, after):
            share, state = arc.where(gauge)
            found.append((share, Mark(state, listed, end)))
        elif (after == 0 != before) or (end and before >= 0 < after):
            found.append((1.0, Mark(b, listed, end)))
    return [mark for _, mark in sorted(found, key=lambda each: each[0])]


def on_its_mark(survey: TraceContext, stop: Stop) -> Stop:
    """An event at exactly the set value, if there is one within its uncertainty."""
    if stop.event is None:
        return stop
    own = stop.event.state.place.parameter
    nearest = min(survey.marks, key=lambda value: abs(value - own))
    return (
        moved_to(stop, nearest) if abs(nearest - own) <= stop.event.uncertainty.parameter else stop
    )
