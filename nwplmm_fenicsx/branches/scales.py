"""The scales against which changes of u and of the parameter are measured.

Where a branch begins, they are the distances over which the Hessian keeps to the leading term of
its expansion, whichever that is. Along the branch, they follow how much it changes. A constant in u
or in the parameter, their units and the user's range play no part in either.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from petsc4py import PETSc

from nwplmm_fenicsx.branches.parametrized_problem import EPSILON, ParametrizedProblem, Point, Scale

# The largest change of an eigenvalue that a scale stands for.
LARGEST_CHANGE = 0.5
# A change counts once it is this many times its rounding error. The forces at a scale are the
# second factor above theirs, so that a small share of it can still be resolved.
SIGNIFICANT, RESOLVABLE = 1e4, 1e5
# The leading term holds until the exponent has changed by this much.
EXPONENT_DRIFT = 0.3
WIDEST_EXPONENT, MOST_DOUBLINGS, LEAP = 300.0, 60, 4.0**4
# Along a branch, a scale lies between the changes of so few steps and of so many.
FEWEST_STEPS, MOST_STEPS = Scale(5.6, 8.0), 80.0
MOVING = 100.0  # a change within this many times its uncertainty may be none at all


class PowerLaw(NamedTuple):
    """The leading term of a change: `change` (t / `reach`)^`exponent`, for t up to `reach`."""

    reach: float
    change: float
    exponent: float

    def at(self, distance: float) -> float:
        return self.change * (distance / self.reach) ** self.exponent

    def distance(self, change: float) -> float:
        """The distance that brings about a change, or the `reach` if that is less."""
        return self.reach * min(change / self.change, 1.0) ** (1 / self.exponent)


def leading_term(
    change: Callable[[float], float],
    noise: Callable[[float], float],
    largest: float,
    farthest: float = math.inf,
) -> PowerLaw | None:
    """The power law with which a function leaves 0; None if it stays there up to `farthest`.

    It is followed from where it exceeds the `noise` until it fails, or has reached `largest`.
    """

    def shows(exponent: float) -> bool:
        return not abs(change(2**exponent)) <= min(noise(2**exponent), largest / 4)

    low, high = -WIDEST_EXPONENT, min(WIDEST_EXPONENT, math.log2(farthest / 2))
    # A bounded nonlinearity may be back at its value far out, so look in between as well.
    trials = (high - (high - low) * share / 8 for share in range(8))
    if (top := next((t for t in trials if shows(t)), None)) is None:
        return None
    high = top
    while high - low > 1:
        middle = (low + high) / 2
        low, high = (low, middle) if shows(middle) else (middle, high)
    near, distance = change(2**high), 2 ** (high + 1)
    far = change(distance)
    if math.isnan(near) and not change(2**low):  # 0 times a number that overflows
        return None
    if not 1 < far / near < math.inf:  # a jump, or the edge of where it is defined
        return PowerLaw(2**high, abs(near) if abs(near) < largest else largest, 1.0)
    law = PowerLaw(distance, abs(far), math.log2(far / near))
    for _ in range(MOST_DOUBLINGS):  # in leaps, for as long as the law holds closely
        if LEAP * law.reach > farthest or math.log(largest / law.change, LEAP) < law.exponent:
            break
        ratio = change(LEAP * law.reach) / far
        if not (ratio > 1 and abs(math.log(ratio, LEAP) - law.exponent) <= EXPONENT_DRIFT / 10):
            break
        law = PowerLaw(LEAP * law.reach, abs(far := far * ratio), law.exponent)
    for _ in range(MOST_DOUBLINGS):
        if law.change >= largest:
            return PowerLaw(law.distance(largest), largest, law.exponent)
        if 4 * law.reach > farthest:  # nothing speaks against it
            factor = min((largest / law.change) ** (1 / law.exponent), 2.0**MOST_DOUBLINGS)
            return PowerLaw(law.reach * factor, law.at(law.reach * factor), law.exponent)
        near, far = far, change(4 * law.reach)
        if not (far / near > 1 and abs(math.log(far / near, 4) - law.exponent) <= EXPONENT_DRIFT):
            break
        law = PowerLaw(4 * law.reach, abs(far), law.exponent)
    return law


def natural_scale(
    family: ParametrizedProblem,
    place: Point,
    mode: PETSc.Vec,
    drift: PETSc.Vec | None = None,
    largest: float = LARGEST_CHANGE,
) -> tuple[Scale, float]:
    """The moves along a mode and in λ that change its curvature alike, and that change. Collective.

    The mode has norm 1 in the inner product. `drift` is du/dλ along the move in λ.
    """
    way = family.inwards(place.parameter)
    room = (family.high if way > 0 else family.low) - place.parameter
    along = Point(0 * mode if drift is None else drift * way, way)
    (curvature,) = family.curvatures(place, [mode])
    residual = family.derivative(place)
    least, weakest = (
        SIGNIFICANT * (family.zero + EPSILON * abs(curvature)),
        RESOLVABLE * family.rounding(place),
    )

    def noise(distance: float) -> float:
        """Below this, a change of the curvature over a distance exerts no force to speak of."""
        return max(least, weakest / distance)

    def along_the_mode(start: Point) -> PowerLaw | None:
        before = family.hessian(start) @ mode

        def bend(side: int, t: float) -> float:
            """To second order in the Hessian's change, as its first order may well vanish."""
            change = family.hessian(start + Point(mode * (side * t), 0.0)) @ mode - before
            first = abs(change.dot(mode))
            return first + family.dual_norm(change) ** 2 if first < 1e100 else first

        laws = [leading_term(partial(bend, side), noise, largest) for side in (1, -1)]
        return min(filter(None, laws), default=None)

    of_u = along_the_mode(place)
    of_parameter = leading_term(
        lambda t: family.curvatures(place + along * t, [mode])[0] - curvature,
        lambda _: min(of_u.change / 4, noise(of_u.reach)) if of_u else least,
        largest,
        abs(room),
    )
    if of_u is None and of_parameter:  # the parameter may be a factor of the nonlinearity
        of_u = along_the_mode(place + along * min(of_parameter.reach, abs(room)))
    change = min((law.change for law in (of_u, of_parameter) if law), default=largest)
    size = family.rms(mode)
    if of_u and of_parameter and (steeper := 1 / of_parameter.exponent - 1 / of_u.exponent) > 0.1:
        # Close enough to the point, the drift is no longer than the move along the mode.
        ratio = (
            of_u.distance(change)
            * size
            / (of_parameter.distance(change) * family.rms(along.u) or 1e-300)
        )
        lower = change * min(ratio, 1.0) ** (1 / steeper)
        resolvable = (weakest * of_u.change ** (1 / of_u.exponent) / of_u.reach) ** (
            1 / (1 + 1 / of_u.exponent)
        )
        change = min(change, max(lower, least, 30 * resolvable))
    amplitude = of_u.distance(change) if of_u else math.inf
    step = of_parameter.distance(change) if of_parameter else math.inf

    # The parameter also acts as a force, which must not move u by more than its scale.
    stiffness = change + abs(curvature)

    def force(t: float) -> float:
        change = family.derivative(place + along * t) - residual
        # A drift has taken up the force across the mode.
        if drift is not None or not change.norm() < 1e150:
            return float(change.dot(mode))
        return family.dual_norm(change)

    if of_u:
        floor = weakest + SIGNIFICANT * EPSILON * amplitude + family.dual_norm(residual)
        if law := leading_term(force, lambda _: floor, stiffness * amplitude, min(step, abs(room))):
            step = min(step, law.reach)
    step = step if math.isfinite(step) else abs(room)
    if not of_u:  # a linear problem has no scale but that of its solutions
        pushed = abs(force(min(step, abs(room))))
        moved = max(pushed / stiffness, family.variation(place) / size)
        least, largest = family.at(place.parameter).bounds(place.u)
        is_real = moved > (weakest + SIGNIFICANT * family.dual_norm(residual)) / change
        amplitude = moved if is_real else (max(largest, -least) or 1.0) / size
    return Scale(amplitude * size, step), change


def rescaled(
    family: ParametrizedProblem,
    scale: Scale,
    place: Point,
    step: Point,
    bend: Point,
    uncertainty: float,
) -> Scale:
    """The scale after a step to a place. `bend` is the change of the tangent, times the step.

    A scale shrinks only if the branch's osculating parabola would not span it in many steps, so
    that the steps pass a fold and do not close in on it. Collective.
    """

    def fitted(wanted: float, old: float, fewest: float, change: float, curve: float) -> float:
        most = MOST_STEPS * change + MOST_STEPS**2 * curve / 2
        if change <= MOVING * uncertainty * old:  # too little to tell that it is too large
            wanted = most = old
        return max(min(wanted, most), fewest * change)

    wanted = max(scale.u, min(family.variation(place), 2 * scale.u))
    return Scale(
        fitted(wanted, scale.u, FEWEST_STEPS.u, family.rms(step.u), family.rms(bend.u)),
        fitted(
            scale.parameter,
            scale.parameter,
            FEWEST_STEPS.parameter,
            abs(step.parameter),
            abs(bend.parameter),
        ),
    )
