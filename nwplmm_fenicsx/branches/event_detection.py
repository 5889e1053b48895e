"""Event detection: subdivides the segment of a step until each fold or branch point stands alone.

The test functions are the lowest eigenvalues of the Hessian and the λ component of the tangent.
event_location.py takes over once a segment holds one event and is short enough.
"""

import math
from dataclasses import dataclass

import numpy as np

from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.event_location import (
    SplitPoint,
    locate_crossing,
    locate_on_vertical_branch,
    locate_tangency,
)
from nwplmm_fenicsx.branches.segments import Segment, StepRejected, hermite, middle_root
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.spectra.spectrum import MARGIN


@dataclass(frozen=True)
class DetectionThresholds:
    """The thresholds of event detection. Positions and distances are fractions of a segment."""

    max_splits: int = 150
    """A step that needs more subdivisions than this is rejected."""
    middle: float = 0.47
    """Where a segment is bisected. At 1/2, rounding would decide a symmetric segment's case."""
    nearest: float = 0.02
    """An expected event is bracketed by two regular points at least this far from it."""
    farthest: float = 0.3
    """Bracketing points that were farther from the event would hardly shrink the segment."""
    widening: float = 2.7
    """The factor by which a bracket widens if one of its points turns out to be singular."""
    end_margin: float = 0.01
    """A bracketing point that is nearer to an end than this is left out, since the end serves."""
    uncertainties: float = 30.0
    """The bracketing points lie at least this many times their uncertainty from the event."""
    cubic_errors: float = 5.0
    """The bracketing points lie at least this many times the cubic's error from the event."""
    root_error: float = 0.25
    """The error of an eigenvalue's zero on its cubic, relative to the distance of the secant's."""
    linear_slopes: tuple[float, float] = (0.4, 2.2)
    """An eigenvalue is nearly linear if its end slopes lie within these multiples of the mean."""
    resolved: float = 0.25
    """A segment with a larger `eigenvalue_defect` may hide two events, and is bisected."""


THRESHOLDS = DetectionThresholds()


def detect_events(corrector: Corrector, a: State, b: State) -> list[SplitPoint]:
    """The events strictly between two states, in order, and the regular points that isolate them.

    Raises `StepRejected` if no single branch joins the states. Collective.
    """
    splits = 0

    def between(a: State, b: State) -> list[SplitPoint]:
        nonlocal splits
        segment = Segment(corrector, a, b)
        if not segment.length:
            return []
        if not (a.heading and b.heading):
            return locate_on_vertical_branch(segment) if a.heading == b.heading else []
        if not (points := _split(segment)):
            return []
        if (splits := splits + 1) > THRESHOLDS.max_splits:
            raise StepRejected
        found, last = [], a
        for point in points:
            found += [*between(last, point.arriving), point]
            last = point.leaving
        return found + between(last, b)

    return between(a, b)


def eigenvalue_defect(segment: Segment) -> float:
    """How far the small eigenvalues are from parabolas along a segment, relative to their size."""
    a, b, worst = segment.a, segment.b, 0.0
    if a.renewals != b.renewals or a.flat_count != b.flat_count:
        return worst  # the ends' eigenvalues are not comparable
    for first, last, *rates in _certain_eigenvalues(segment):
        if min(abs(first), abs(last)) < MARGIN / 2:  # larger eigenvalues are less precise
            size = abs(first) + abs(last) + (abs(rates[0]) + abs(rates[1])) / 2
            worst = max(worst, abs(last - first - sum(rates) / 2) / size)
    return worst


def _split(segment: Segment) -> list[SplitPoint]:
    """The points that subdivide a segment once; none if the test functions show no event."""
    a, b = segment.a, segment.b
    if a.flat_count != b.flat_count:  # the eigenvalues cannot be paired, so the audit has to check
        if abs(a.index - b.index) > abs(a.flat_count - b.flat_count) or segment.turns:
            raise StepRejected
        return []
    if a.index != b.index:
        return _split_at_crossing(segment)
    t = segment.turning_point() if segment.turns else _dip(segment)
    if t is not None:  # an eigenvalue may touch zero: close in until it does, misses or crosses
        return _bracket(segment, t, 2 * THRESHOLDS.nearest) or locate_tangency(segment, t)
    above_rounding = segment.length > THRESHOLDS.uncertainties**3 * segment.rounding
    unresolved = eigenvalue_defect(segment) > THRESHOLDS.resolved and above_rounding
    return _bisect(segment) if unresolved else []


def _bisect(segment: Segment) -> list[SplitPoint]:
    return [SplitPoint.regular(segment.state(THRESHOLDS.middle))]


def _split_at_crossing(segment: Segment) -> list[SplitPoint]:
    """The event at which an eigenvalue changes its sign, or else regular points on its sides."""
    position = min(segment.a.index, segment.b.index)
    if (ends := segment.eigenvalue(position)) is None:
        return _bisect(segment)
    first, last, *rates = ends
    t, secant = middle_root(hermite(*ends)), np.clip(first / (first - last or 1), 0, 1)
    least, most = THRESHOLDS.linear_slopes
    linear = all(least < rate / (last - first or math.inf) < most for rate in rates)
    if linear and (event := locate_crossing(segment, position, last_resort=False)):
        return [event]
    distance = THRESHOLDS.root_error * abs(t - secant) if linear else THRESHOLDS.farthest / 2
    if points := _bracket(segment, t, distance):
        return points
    if (event := locate_crossing(segment, position, last_resort=True)) is None:
        raise StepRejected
    return [event]


def _bracket(segment: Segment, t: float, distance: float) -> list[SplitPoint]:
    """Regular points on both sides of t; none if rounding allows no shorter segment.

    The corrector is singular at a branch point itself, so an event is approached from outside.
    """
    a, b, margin = segment.a.conditioning, segment.b.conditioning, THRESHOLDS.end_margin
    distance = max(distance, THRESHOLDS.cubic_errors * segment.error_estimate / segment.length)
    distance = max(THRESHOLDS.nearest, min(distance, THRESHOLDS.farthest))
    # A point's uncertainty is in inverse proportion to its distance from a branch point.
    noise = max(a.rounding * t, b.rounding * (1 - t)) / segment.length
    distance = max(distance, math.sqrt(THRESHOLDS.uncertainties * noise))
    while distance <= THRESHOLDS.farthest:
        sides = [each for each in (t - distance, t + distance) if margin < each < 1 - margin]
        states = [segment.state(each, segment.solution(each, distance)) for each in sides]
        if not any(each.singular for each in states):
            return [*map(SplitPoint.regular, states)]
        distance *= THRESHOLDS.widening
    return []


def _dip(segment: Segment) -> float | None:
    """The t at which an eigenvalue may have reached zero and turned back, if there is one."""
    for ends in _certain_eigenvalues(segment):
        first, last, first_rate, last_rate = np.sign(ends[0]) * np.array(ends)
        if first_rate < 0 < last_rate and (first + first_rate < 0 or last - last_rate < 0):
            return middle_root(np.polyder(hermite(first, last, first_rate, last_rate)).tolist())
    return None


def _certain_eigenvalues(segment: Segment) -> list[list[float]]:
    """`Segment.eigenvalue` for each eigenvalue whose sign is known at both ends."""
    at_a, at_b = segment.a.eigenvalue_errors, segment.b.eigenvalue_errors
    every = enumerate(map(segment.eigenvalue, range(len(segment.a.eigenvalues))))
    return [x for k, x in every if x and abs(x[0]) > at_a[k] and abs(x[1]) > at_b[k]]
