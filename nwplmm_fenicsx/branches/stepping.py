"""Pseudo-arclength steps, whose length follows the bend of the branch and its eigenvalues."""

import math

import numpy as np

from nwplmm_fenicsx.branches.arcs import Arc
from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.detection import defect
from nwplmm_fenicsx.branches.diagram import is_logarithmic
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point, spread_of
from nwplmm_fenicsx.branches.scales import rescaled
from nwplmm_fenicsx.branches.state import State

# The first step, and the largest change of u and of λ in any, as shares of their scales.
FIRST, LONGEST = 0.1, 0.25
GROWTH = 2.4  # the largest ratio of a step to the one before
# A step spans at most this share of the picture's axis, so that there are enough points to draw.
WIDEST = 0.09
# The angle between two tangents that a step aims at, and the widest that it accepts.
BEND, SHARPEST = 0.17, 0.4
# The corrector may move the prediction by this share of the step. A longer move may be a jump.
REACH = 0.25
SOLVED = 1e-3  # the largest uncertainty of a new point, as a share of the step
# The most that a step changes an eigenvalue, or one above 1 relatively.
LARGEST_CHANGE = 0.5
# The `defect` of the eigenvalues, and the Newton steps, from which the steps grow no further.
DEFECT, MANY_ITERATIONS = 0.06, 6
# A step that would end on a singular point is lengthened by up to this factor.
OVERSHOOT = 1.6


def step(corrector: Corrector, before: State | None, state: State, length: float) -> State | None:
    """The next solution, which lies on the end of the range if that is nearer. Collective.

    An event is located from both sides, so a step does not end on one, even at the range's end.
    """
    family = corrector.family
    guess, _ = _predicted(corrector, before, state, length)
    new = _advanced(corrector, before, state, length, clipped=bool(state.heading))
    outside = not family.low <= guess.parameter <= family.high
    if new is None and outside:
        share = (_nearest_value(family, guess) - state.place.parameter) / (
            guess.parameter - state.place.parameter
        )
        length *= 2 * max(share, 0.1)
    elif new is not None and new.may_be_an_event and not state.may_be_an_event:
        taken = family.length(new.place - state.place, state.scale)
        length = min(2 * max(taken, length / 10), OVERSHOOT * length)
    else:
        return new
    beyond = _advanced(corrector, before, state, length, clipped=False)
    return new if beyond and beyond.may_be_an_event else beyond


def after_step(
    corrector: Corrector, before: State, state: State, length: float
) -> tuple[State, float]:
    """The state that a step has reached, with its own scale, and the length of the next step."""
    family, arc = corrector.family, Arc(corrector, before, state)
    angle = family.angle(before.tangent, state.tangent, state.scale)
    factor = min(
        max(BEND / max(angle, 1e-9), 0.5),
        max((DEFECT / max(defect(arc), 1e-9)) ** (1 / 3), 1),
        1 if corrector.iterations >= MANY_ITERATIONS else GROWTH,
    )
    chord, bend = state.place - before.place, (state.tangent - before.tangent) * arc.length
    scale = rescaled(family, state.scale, state.place, chord, bend, arc.uncertainty)
    length *= factor * family.length(state.tangent, scale)
    return state.with_scale(family, scale), length


def longest(family: ParametrizedProblem, state: State) -> float:
    """The longest step that may be made from a state."""
    value, pace = state.place.parameter, abs(state.tangent.parameter)
    widest = WIDEST * family.span
    if is_logarithmic(family.low, family.high):
        ratio = min((family.high / family.low) ** math.copysign(WIDEST, family.low), 2)
        widest = abs(value) * (ratio - 1 if value * state.heading > 0 else 1 - 1 / ratio)
    values = np.concatenate([state.values, state.probes])
    rates = abs(np.concatenate([state.slopes, state.probe_slopes])) / np.maximum(abs(values), 1)
    crowding = abs(state.probe_slopes[0]) / max(spread_of(state.probes), 0.05)
    return 1 / max(
        family.rms(state.tangent.u) / state.scale.u / LONGEST,
        pace / min(state.scale.parameter * LONGEST, widest),
        float(max(rates.max(), crowding)) / LARGEST_CHANGE,
    )


def _predicted(
    corrector: Corrector, before: State | None, state: State, length: float
) -> tuple[Point, Point]:
    """A guess at the next solution, and at its tangent."""
    if before is not None and (arc := Arc(corrector, before, state)).length > length / 3:
        share = 1 + length / arc.length
        return arc.guess(share), arc.direction(share)
    return state.place + state.tangent * length, state.tangent


def _advanced(
    corrector: Corrector, before: State | None, state: State, length: float, *, clipped: bool
) -> State | None:
    family, scale, near = corrector.family, state.scale, state.conditioning
    place, direction = _predicted(corrector, before, state, length)
    if not clipped or _nearest_value(family, place) == place.parameter:
        # A point of a vertical branch cannot be improved later, at its own value of λ.
        found = corrector.correct(
            place, state.tangent, REACH * length, scale, near, tight=not state.heading
        )
        if found is None:
            return None
        place = found
    if clipped and (end := _nearest_value(family, place)) != place.parameter:
        chord = place - state.place
        inside = state.place + chord * ((end - state.place.parameter) / chord.parameter)
        found = corrector.correct(Point(inside.u, end), None, REACH * length, scale, tight=True)
        if found is None:
            return None
        place = found
    if (tangent := corrector.tangent(place, direction, scale, near)) is None:
        return None
    chord = place - state.place
    if max(family.angle(state.tangent, each, scale) for each in (tangent, chord)) > SHARPEST:
        return None
    new = corrector.state(place, tangent, scale, length, state)
    if new.uncertainty > SOLVED * length + 10 * new.conditioning.floor:
        return None  # the last point's conditioning was no guide to this one's
    if new.conditioning.softness < near.softness / 10 and not new.singular:
        # It lies far nearer to a branch point than the tolerances allowed for.
        near = new.conditioning
        found = corrector.correct(place, tangent, REACH * length, scale, near, tight=True)
        better = found and corrector.tangent(found, tangent, scale, near, tight=True)
        return corrector.state(found, better, scale, length, state) if found and better else None
    return new


def _nearest_value(family: ParametrizedProblem, place: Point) -> float:
    return min(max(place.parameter, family.low), family.high)
