"""The scales against which changes of u and of the parameter λ are measured.

Where a branch begins, the scales are the distances over which the Hessian keeps to the leading term
of its expansion, whichever that is. Along the branch, they follow how much the solution changes. A
constant in u or in λ, their units and the user's range play no part in either.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from petsc4py import PETSc

from nwplmm_fenicsx.branches.parametrized_problem import EPSILON, ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.branches.segments import Segment

# Limits of double precision: a divisor in place of 0, and a number whose square does not overflow.
TINY, HUGE = 1e-300, 1e100
_MAX_GROWTHS = 60


@dataclass(frozen=True)
class ScaleThresholds:
    """The thresholds for choosing scales."""

    largest_change: float = 0.5
    """The largest change of an eigenvalue that a scale stands for."""
    significant: float = 1e4
    """A change counts once it is this many times its rounding error."""
    resolvable: float = 1e5
    """The force at a scale is this many times its rounding error, so that short steps show."""
    resolvable_margin: float = 30.0
    """A scale that is shortened for a steep du/dλ keeps this factor above `resolvable`."""
    exponent_change: float = 0.3
    """The leading term holds until its exponent has changed by this much."""
    distinct_exponents: float = 0.1
    """Two leading terms are of different orders if their 1 / exponent differ by more than this."""
    widest_exponent: float = 300.0
    """Distances are tried from 2 to the minus this up to 2 to this, which covers any units."""
    trials: int = 8
    """So many distances are tried before bisection, since a bounded f may be back at its value."""
    leap: float = 256.0
    """A distance grows by this factor while the exponent holds closely, and later by 4."""
    leap_change: float = 0.03
    """The exponent holds closely while it changes by no more than this."""
    fewest_steps: tuple[float, float] = (5.6, 8.0)
    """Along a branch, the scales of u and of λ are at least the changes of so many steps."""
    most_steps: float = 80.0
    """A scale is at most the change of so many steps, so that no change goes unseen."""
    moving: float = 100.0
    """A change within this many times its uncertainty may be none at all."""


THRESHOLDS = ScaleThresholds()


class PowerLaw(NamedTuple):
    """The leading term of a change: `change` (t / `reach`)^`exponent`, for t up to `reach`."""

    reach: float
    change: float
    exponent: float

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

    The law is followed from where `change` exceeds the `noise` until it fails or reaches `largest`.
    """

    def shows(exponent: float) -> bool:
        return not abs(change(2**exponent)) <= min(noise(2**exponent), largest / 4)

    # Bisection of the logarithm finds the least distance at which the change shows.
    low, top = -THRESHOLDS.widest_exponent, min(THRESHOLDS.widest_exponent, math.log2(farthest / 2))
    trials = (top - (top - low) * k / THRESHOLDS.trials for k in range(THRESHOLDS.trials))
    if (high := next(filter(shows, trials), None)) is None:
        return None
    while high - low > 1:
        middle = (low + high) / 2
        low, high = (low, middle) if shows(middle) else (middle, high)
    near, far = change(2**high), change(2 ** (high + 1))
    if math.isnan(near) and not change(2**low):  # 0 times a number that overflows
        return None
    if not 1 < far / near < math.inf:  # the function jumps, or is not defined beyond
        return PowerLaw(2**high, abs(near) if abs(near) < largest else largest, 1.0)
    reach, exponent, leap = 2 ** (high + 1), math.log2(far / near), THRESHOLDS.leap

    def holds(ratio: float, factor: float, tolerance: float) -> bool:
        return ratio > 1 and abs(math.log(ratio, factor) - exponent) <= tolerance

    for _ in range(_MAX_GROWTHS):
        if leap * reach > farthest or math.log(largest / abs(far), leap) < exponent:
            break
        if not holds(ratio := change(leap * reach) / far, leap, THRESHOLDS.leap_change):
            break
        reach, far = leap * reach, far * ratio
    for _ in range(_MAX_GROWTHS):
        if abs(far) >= largest:
            return PowerLaw(reach * (largest / abs(far)) ** (1 / exponent), largest, exponent)
        if 4 * reach > farthest:  # nothing speaks against the law, so it is extrapolated
            factor = min((largest / abs(far)) ** (1 / exponent), 2.0**_MAX_GROWTHS)
            return PowerLaw(reach * factor, abs(far) * factor**exponent, exponent)
        if not holds((farther := change(4 * reach)) / far, 4, THRESHOLDS.exponent_change):
            break
        reach, far = 4 * reach, farther
    return PowerLaw(reach, abs(far), exponent)


def initial_scale(problem: ParametrizedProblem, point: Point) -> Scale:
    """The scale at a point of which nothing else is known. Collective."""
    return natural_scale(problem, point, problem.probes[0])[0]


def natural_scale(
    problem: ParametrizedProblem,
    point: Point,
    mode: PETSc.Vec,
    du_dlambda: PETSc.Vec | None = None,
    largest: float = math.inf,
) -> tuple[Scale, float]:
    """The moves along a mode and in λ that change the mode's curvature alike, and that change.

    The mode has norm 1 in the inner product, and its curvature is E″(mode, mode). The move in λ
    takes u along with the slope `du_dlambda`. The change is at most `largest`. Collective.
    """
    largest, way = min(THRESHOLDS.largest_change, largest), problem.inwards(point.parameter)
    room = abs((problem.high if way > 0 else problem.low) - point.parameter)
    along = Point(0 * mode if du_dlambda is None else du_dlambda * way, way)
    (curvature,) = problem.curvatures(point, [mode])
    residual, size = problem.derivative(point), problem.rms(mode)
    least_change = THRESHOLDS.significant * (problem.eigenvalue_rounding + EPSILON * abs(curvature))
    least_force = THRESHOLDS.resolvable * problem.residual_rounding(point)

    def noise(distance: float) -> float:
        """Below this, a change of the curvature over a distance exerts no force to speak of."""
        return max(least_change, least_force / distance)

    def along_the_mode(start: Point) -> PowerLaw | None:
        """The law of the curvature's change along the mode, on the side where it ends first."""
        before = problem.hessian(start) @ mode

        def curvature_change(side: int, t: float) -> float:
            # The second order in the Hessian's change is included, since the first may vanish.
            change = problem.hessian(start + Point(mode * (side * t), 0.0)) @ mode - before
            first = abs(change.dot(mode))
            return first + problem.dual_norm(change) ** 2 if first < HUGE else first

        laws = [leading_term(partial(curvature_change, side), noise, largest) for side in (1, -1)]
        return min(filter(None, laws), default=None)

    of_u = along_the_mode(point)
    of_parameter = leading_term(
        lambda t: problem.curvatures(point + along * t, [mode])[0] - curvature,
        lambda _: min(of_u.change / 4, noise(of_u.reach)) if of_u else least_change,
        largest,
        room,
    )
    if of_u is None and of_parameter:  # the parameter may be a factor of the nonlinearity
        of_u = along_the_mode(point + along * min(of_parameter.reach, room))
    change = min((law.change for law in (of_u, of_parameter) if law), default=largest)
    steeper = 1 / of_parameter.exponent - 1 / of_u.exponent if of_u and of_parameter else 0.0
    if of_u and of_parameter and steeper > THRESHOLDS.distinct_exponents:
        # Close enough to the point, λ takes u no farther than the move along the mode does.
        carried = of_parameter.distance(change) * problem.rms(along.u)
        lower = change * min(of_u.distance(change) * size / (carried or TINY), 1.0) ** (1 / steeper)
        power = 1 / of_u.exponent
        resolvable = (least_force * of_u.change**power / of_u.reach) ** (1 / (1 + power))
        change = min(change, max(lower, least_change, THRESHOLDS.resolvable_margin * resolvable))
    step = of_parameter.distance(change) if of_parameter else math.inf

    # The parameter also acts as a force, which must not move u by more than its scale.
    stiffness = change + abs(curvature)

    def force(t: float) -> float:
        difference = problem.derivative(point + along * t) - residual
        # The slope du/dλ has taken up the force across the mode.
        if du_dlambda is not None or not difference.norm() < HUGE:
            return float(difference.dot(mode))
        return problem.dual_norm(difference)

    if of_u:
        amplitude = of_u.distance(change)
        floor = least_force + THRESHOLDS.significant * EPSILON * amplitude
        floor += problem.dual_norm(residual)
        if law := leading_term(force, lambda _: floor, stiffness * amplitude, min(step, room)):
            step = min(step, law.reach)
    else:  # a linear problem has no scale but that of its solutions
        amplitude = max(abs(force(min(step, room))) / stiffness, problem.variation(point) / size)
        floor = least_force + THRESHOLDS.significant * problem.dual_norm(residual)
        if not amplitude > floor / change:
            amplitude = (problem.max_abs(point) or 1.0) / size
    return Scale(amplitude * size, step if math.isfinite(step) else room), change


def scale_after_step(segment: Segment) -> Scale:
    """The scale at the end of the segment that a step has made.

    A scale shrinks only if the branch's osculating parabola would not span it in many steps, so
    that the steps pass a fold and do not close in on it. Collective.
    """

    def bounded(wanted: float, old: float, fewest: float, change: float, curve: float) -> float:
        most = THRESHOLDS.most_steps * change + THRESHOLDS.most_steps**2 * curve / 2
        if change <= THRESHOLDS.moving * segment.uncertainty * old:
            wanted = most = old  # the change is too small to judge the scale by
        return max(min(wanted, most), fewest * change)

    problem, a, b = segment.problem, segment.a, segment.b
    step, bend = b.point - a.point, (b.tangent - a.tangent) * segment.length
    (of_u, of_parameter), (for_u, for_parameter) = b.scale, THRESHOLDS.fewest_steps
    wanted = max(of_u, min(problem.variation(b.point), 2 * of_u))
    change, curve = abs(step.parameter), abs(bend.parameter)
    return Scale(
        bounded(wanted, of_u, for_u, problem.rms(step.u), problem.rms(bend.u)),
        bounded(of_parameter, of_parameter, for_parameter, change, curve),
    )
