"""The segment of a branch between two computed points, as a cubic Hermite interpolant.

The cubic is the predictor for the next step, and for all solutions between the two points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.parametrized_problem import Point
from nwplmm_fenicsx.branches.state import State, compute_state
from nwplmm_fenicsx.root_finding import Bracket


@dataclass(frozen=True)
class SegmentThresholds:
    """The thresholds for computing solutions on a segment."""

    reach: float = 0.1
    """The corrector may move this fraction of the length from the cubic. More may be a jump."""
    safety: float = 10.0
    """The corrector may move this many times the uncertainty of the ends beyond its `reach`."""
    widest_angle: float = 1.0
    """A tangent at a wider angle to the cubic, in radians, is that of another branch."""
    short: float = 0.02
    """On a shorter segment, the eigenvectors of the ends are good initial guesses."""
    zero_tolerance: float = 1e-10
    """A test function is zero at this fraction of the smaller of its values at the ends."""
    guided_iterations: int = 4
    """So many steps of regula falsi first seek the zero on the cubic, which needs no solve."""
    imaginary_weight: float = 1e3
    """The penalty on a root's imaginary part. Rounding makes a double root complex."""


THRESHOLDS = SegmentThresholds()


class StepRejected(Exception):
    """No single branch joins the ends of a segment, so the step that made it has to be shorter."""


class Segment:
    """The cubic through two states with their tangents, from `a` at t = 0 to `b` at t = 1.

    Lengths are relative to the scale of `b`. All methods are collective.
    """

    def __init__(self, corrector: Corrector, a: State, b: State) -> None:
        self.corrector, self.a, self.b, self.scale = corrector, a, b, b.scale
        self.problem = problem = corrector.problem
        self._chord = chord = b.point - a.point
        self.length = problem.length(chord, self.scale)
        self.uncertainty = max(a.uncertainty, b.uncertainty)
        self.rounding = max(a.conditioning.rounding, b.conditioning.rounding)
        """The part of the uncertainty that is due to rounding."""
        self.turns = a.heading != b.heading
        """Whether λ rises at one end and falls at the other."""
        self.is_short = self.length < THRESHOLDS.short
        """Whether the spectra on the segment start from those of its ends, and are precise."""
        # The conditioning of the more certain end, with the least singular value of both.
        ends = a.conditioning, b.conditioning
        self._conditioning = min(ends)._replace(softness=min(each.softness for each in ends))
        # These multiples of the ends' tangents are the derivatives with respect to t.
        self._speeds = [self.length / problem.length(end.tangent, self.scale) for end in (a, b)]
        first, last = a.tangent * self._speeds[0], b.tangent * self._speeds[1]
        self._coefficients = first, chord * 3 - first * 2 - last, first + last - chord * 2

    def predict(self, t: float) -> Point:
        """The point of the cubic at t, which may lie beyond the ends."""
        linear, square, cubic = self._coefficients
        return self.a.point + (linear + (square + cubic * t) * t) * t

    def direction(self, t: float) -> Point:
        """The derivative of the cubic at t."""
        linear, square, cubic = self._coefficients
        return linear + (square * 2 + cubic * (3 * t)) * t

    @property
    def error_bound(self) -> float:
        """A bound on the cubic's distance from the branch that does not trust the tangents."""
        angles = (self.problem.angle(x.tangent, self._chord, self.scale) for x in (self.a, self.b))
        return self.length * max(angles) / 2

    @cached_property
    def error_estimate(self) -> float:
        """A generous estimate of the cubic's distance from the branch: that from a parabola."""
        problem, scale, cubic = self.problem, self.scale, self._coefficients[2]
        along = problem.dot(cubic, self._chord, scale) / (self.length**2 or 1.0)
        across = problem.length(cubic - self._chord * along, scale)
        turn = problem.angle(self.a.tangent, self.b.tangent, scale)
        # 0.15 bounds t² (1 - t). The second term stands in where the cubic term happens to vanish.
        return 0.15 * across + self.length * turn**3 / 32

    def solution(self, t: float, clearance: float = 1.0, offset: Point | None = None) -> Point:
        """The solution that the corrector finds from the cubic at t. Raises `StepRejected`.

        `clearance` is the distance in t to the nearest other branch. `offset` is that of a nearby
        solution from the cubic, and improves the prediction.
        """
        guess = self.predict(t) + offset if offset else self.predict(t)
        reach = self._reach(min(THRESHOLDS.reach, clearance / 2))
        normal, near = self.direction(t), self._conditioning
        found = self.corrector.correct(guess, normal, reach, self.scale, near, tight=True)
        if found is None:
            raise StepRejected
        return found

    def state(self, t: float, solution: Point | None = None) -> State:
        """The state of the solution at t, which may be given. Raises `StepRejected`."""
        point, guess, scale = solution or self.solution(t), self.direction(t), self.scale
        tangent = self.corrector.tangent(point, guess, scale, self._conditioning, tight=True)
        if tangent is None or self.problem.angle(tangent, guess, scale) > THRESHOLDS.widest_angle:
            raise StepRejected
        return self._with_spectrum(point, tangent)

    def interpolated(self, t: float, neighbour: State | None = None) -> State:
        """The state on the cubic itself. At a branch point, the corrector would only add noise."""
        return self._with_spectrum(self.predict(t), self.direction(t), neighbour)

    def eigenvalue(self, position: int) -> list[float] | None:
        """An eigenvalue at both ends, then its derivatives in t there; None if an end lacks it."""
        ends = self.a, self.b
        if position >= min(len(end.eigenvalues) for end in ends):
            return None
        rates = (end.slopes[position] * x for end, x in zip(ends, self._speeds, strict=True))
        return [float(each) for each in (*(end.eigenvalues[position] for end in ends), *rates)]

    def turning_point(self) -> float:
        """The t at which λ is extreme, on a segment that `turns`."""
        linear, square, cubic = (each.parameter for each in self._coefficients)
        return middle_root([3 * cubic, 2 * square, linear])

    def at_parameter(self, value: float) -> tuple[float, State]:
        """The t and the state of the solution at exactly a value of λ between those of the ends."""
        linear, square, cubic = (each.parameter for each in self._coefficients)
        t = middle_root([cubic, square, linear, self.a.point.parameter - value])

        def corrected(near: Point) -> Point | None:
            # An end may be a fold or a branch point, with other solutions just beyond it.
            guess, reach = Point(near.u, value), self._reach(THRESHOLDS.reach * min(t, 1 - t))
            return self.corrector.correct(guess, None, reach, self.scale, tight=True)

        if (point := corrected(self.predict(t))) is None:
            t, near = self.zero_of(lambda each: each.parameter - value)
            point = corrected(near) or Point(near.u, value)
        return t, self.state(t, point)

    def zero_of(self, test_function: Callable[[Point], float]) -> tuple[float, Point]:
        """The t and the solution at which a test function changes its sign. Raises `StepRejected`.

        The method is regula falsi with the Illinois rule. Its first trials are the zeros on the
        cubic, which is shifted to pass through the last solution.
        """
        first, last = test_function(self.a.point), test_function(self.b.point)
        bracket, offset = Bracket(0.0, first, 1.0, last), self._chord * 0
        tolerance = THRESHOLDS.zero_tolerance * min(abs(first), abs(last))

        def on_the_cubic(t: float) -> float:
            return test_function(self.predict(t) + offset)

        for iteration in range(60):
            t, (low, high) = bracket.next_point(), sorted((bracket.older, bracket.newest))
            if iteration < THRESHOLDS.guided_iterations:
                better = _secant(on_the_cubic, bracket.newest, t, tolerance / THRESHOLDS.safety)
                t = better if low < better < high else t
            value = test_function(point := self.solution(t, offset=offset))
            if abs(value) <= tolerance or abs(t - bracket.newest) * self.length <= self.uncertainty:
                return t, point
            bracket, offset = bracket.narrowed(t, value), point - self.predict(t)
        raise StepRejected

    def _reach(self, fraction: float) -> float:
        return fraction * self.length + THRESHOLDS.safety * self.uncertainty

    def _with_spectrum(self, point: Point, tangent: Point, neighbour: State | None = None) -> State:
        a, pairs = self.a, neighbour.pairs if neighbour else None
        if neighbour is None and self.is_short:
            pairs = max(a.pairs, self.b.pairs, key=len)
        scale, length = self.scale, self.length
        return compute_state(self.corrector, point, tangent, scale, length, a, pairs, a.flat_count)


def _secant(function: Callable[[float], float], last: float, t: float, tolerance: float) -> float:
    """A better approximation to a zero in (0, 1), by the secant method from `last` and `t`."""
    before = function(last)
    for _ in range(6):
        if not 0 < t < 1 or not abs(value := function(t)) > tolerance or value == before:
            break
        last, before, t = t, value, t - value * (t - last) / (value - before)
    return t


def hermite(first: float, last: float, first_rate: float, last_rate: float) -> list[float]:
    """The coefficients, highest first, of the cubic with these values and rates at 0 and 1."""
    rise, rates = last - first, first_rate + last_rate
    return [rates - 2 * rise, 3 * rise - 2 * first_rate - last_rate, first_rate, first]


def middle_root(coefficients: list[float]) -> float:
    """The real root of a polynomial that is nearest to 1/2, but not beyond 0 or 1."""
    roots = np.roots(np.divide(coefficients, np.abs(coefficients).max() or 1.0))
    weight = THRESHOLDS.imaginary_weight
    nearest = min(roots, key=lambda root: abs(root - 0.5) + weight * abs(root.imag), default=0.5)
    return float(np.clip(np.real(nearest), 0, 1))
