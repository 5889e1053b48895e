"""The piece of a branch between two computed points."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.parametrized_problem import Point
from nwplmm_fenicsx.branches.state import Conditioning, State
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair

# A solution may lie this share of the arc's length from the cubic that stands for it.
ASTRAY = 0.1
# On an arc this short, the ends' eigenvectors are good guesses.
SHORT = 0.02
MOST_SECANTS, ON_THE_CUBIC, LOCATED = 60, 4, 1e-10


class Gap(Exception):
    """No single branch joins an arc's ends, so the step that made it has to be shorter."""


class Arc:
    """Hermite's cubic through two states, with shares from 0 to 1 along it.

    Lengths are relative to the scale of the second state. All methods are collective.
    """

    def __init__(self, corrector: Corrector, a: State, b: State) -> None:
        self.corrector, self.a, self.b, self.scale = corrector, a, b, b.scale
        self._family = family = corrector.family
        self._chord = chord = b.place - a.place
        self.length = family.length(chord, self.scale)
        self.speeds = [self.length / family.length(end.tangent, self.scale) for end in (a, b)]
        """The multiples of the ends' tangents that are as long as the arc."""
        first, last = a.tangent * self.speeds[0], b.tangent * self.speeds[1]
        self._powers = first, chord * 3 - first * 2 - last, first + last - chord * 2

    def guess(self, share: float) -> Point:
        one, two, three = self._powers
        return self.a.place + (one + (two + three * share) * share) * share

    def direction(self, share: float) -> Point:
        one, two, three = self._powers
        return one + (two * 2 + three * (3 * share)) * share

    @property
    def uncertainty(self) -> float:
        """The larger uncertainty of its ends."""
        return max(self.a.uncertainty, self.b.uncertainty)

    @property
    def is_short(self) -> bool:
        """Whether the spectra on it start from those of its ends, and are precise."""
        return self.length < SHORT

    @property
    def floor(self) -> float:
        """The larger part of their uncertainties that is due to rounding."""
        return max(self.a.conditioning.floor, self.b.conditioning.floor)

    @property
    def sag(self) -> float:
        """A bound on the cubic's distance from the branch that does not trust the tangents."""
        tangents = self.a.tangent, self.b.tangent
        return (
            self.length * max(self._family.angle(x, self._chord, self.scale) for x in tangents) / 2
        )

    @cached_property
    def error(self) -> float:
        """A generous estimate of the cubic's distance from the branch: that from a parabola."""
        family, scale, cubic = self._family, self.scale, self._powers[2]
        along = family.dot(cubic, self._chord, scale) / (self.length**2 or 1.0)
        turn = family.angle(self.a.tangent, self.b.tangent, scale)
        return 0.15 * family.length(cubic - self._chord * along, scale) + self.length * turn**3 / 32

    def place(self, share: float, clearance: float = 1.0, offset: Point | None = None) -> Point:
        """The solution at a share. `clearance` is the share up to the nearest other branch.

        `offset` is that of a solution nearby from the cubic.
        """
        guess = self.guess(share) + offset if offset else self.guess(share)
        reach = min(ASTRAY, clearance / 2) * self.length + 10 * self.uncertainty
        found = self.corrector.correct(
            guess, self.direction(share), reach, self.scale, self._near, tight=True
        )
        if found is None:
            raise Gap
        return found

    def state(self, share: float, place: Point | None = None) -> State:
        """The state at a share, or at a solution that lies there."""
        place, guess = place or self.place(share), self.direction(share)
        tangent = self.corrector.tangent(place, guess, self.scale, self._near, tight=True)
        if tangent is None or self._family.angle(tangent, guess, self.scale) > 1:
            raise Gap
        return self.corrector.state(
            place, tangent, self.scale, self.length, self.a, self._pairs, self.a.flat
        )

    def interpolated(self, share: float, neighbour: State | None = None) -> State:
        """The state on the cubic itself. At a branch point, a correction would only add noise."""
        pairs = neighbour.pairs if neighbour else self._pairs
        place, tangent = self.guess(share), self.direction(share)
        return self.corrector.state(
            place, tangent, self.scale, self.length, self.a, pairs, self.a.flat
        )

    def eigenvalue(self, position: int) -> list[float] | None:
        """Its values at both ends, and then its rates there; None if an end lacks them."""
        ends = self.a, self.b
        if position >= min(len(end.values) for end in ends):
            return None
        rates = (end.slopes[position] * speed for end, speed in zip(ends, self.speeds, strict=True))
        return [float(each) for each in (*(end.values[position] for end in ends), *rates)]

    def turning_share(self) -> float:
        """Where λ turns, if it heads both ways at the ends."""
        one, two, three = (each.parameter for each in self._powers)
        return middle_root([3 * three, 2 * two, one])

    def at_value(self, value: float) -> tuple[float, State]:
        """The solution at exactly a value of λ that lies between those of the ends."""
        one, two, three = (each.parameter for each in self._powers)
        share = middle_root([three, two, one, self.a.place.parameter - value])

        def corrected(near: Point) -> Point | None:
            # An end may be a fold or a branch point, with other solutions just beyond it.
            reach = ASTRAY * self.length * min(share, 1 - share) + 10 * self.uncertainty
            at_the_value = Point(near.u, value)
            return self.corrector.correct(at_the_value, None, reach, self.scale, tight=True)

        if (place := corrected(self.guess(share))) is None:
            share, near = self._zero_of(lambda at: at.parameter - value)
            place = corrected(near) or Point(near.u, value)
        return share, self.state(share, place)

    def where(self, gauge: Callable[[Point], float]) -> tuple[float, State]:
        """The solution at which a number changes its sign."""
        share, place = self._zero_of(gauge)
        return share, self.state(share, place)

    @property
    def _near(self) -> Conditioning:
        return min(self.a.conditioning, self.b.conditioning)._replace(
            softness=min(self.a.conditioning.softness, self.b.conditioning.softness)
        )

    @property
    def _pairs(self) -> Sequence[Eigenpair] | None:
        return max(self.a.pairs, self.b.pairs, key=len) if self.is_short else None

    def _zero_of(self, gauge: Callable[[Point], float]) -> tuple[float, Point]:
        """By the Illinois rule of false position, to a small share of the nearer end's gauge.

        The first shares are the zeros on the cubic, moved to pass through the last solution.
        """
        (low, below), (high, above) = (0.0, gauge(self.a.place)), (1.0, gauge(self.b.place))
        goal, offset = LOCATED * min(abs(below), abs(above)), self._chord * 0

        def on_the_cubic(share: float) -> float:
            return gauge(self.guess(share) + offset)

        for number in range(MOST_SECANTS):
            share = (low * above - high * below) / (above - below)
            if number < ON_THE_CUBIC:
                better = _by_secants(on_the_cubic, high, share, goal / 10)
                share = better if min(low, high) < better < max(low, high) else share
            value = gauge(place := self.place(share, offset=offset))
            if abs(value) <= goal or abs(share - high) * self.length <= self.uncertainty:
                return share, place
            low, below = (high, above) if value * above < 0 else (low, below / 2)
            high, above, offset = share, value, place - self.guess(share)
        raise Gap


def _by_secants(function: Callable[[float], float], last: float, x: float, goal: float) -> float:
    """A share nearer to a zero of the function, by the secant method from two shares."""
    before = function(last)
    for _ in range(MOST_SECANTS // 10):
        if not 0 < x < 1 or not abs(value := function(x)) > goal or value == before:
            break
        last, before, x = x, value, x - value * (x - last) / (value - before)
    return x


def hermite(first: float, last: float, first_rate: float, last_rate: float) -> list[float]:
    """The coefficients, highest first, of the cubic with these values and rates at 0 and 1."""
    rise = last - first
    return [
        first_rate + last_rate - 2 * rise,
        3 * rise - 2 * first_rate - last_rate,
        first_rate,
        first,
    ]


def middle_root(coefficients: list[float]) -> float:
    """The real root of a polynomial that is nearest to 1/2, but not beyond 0 or 1."""
    roots = np.roots(np.divide(coefficients, np.abs(coefficients).max() or 1.0))
    nearest = min(roots, key=lambda root: abs(root - 0.5) + 1e3 * abs(root.imag), default=0.5)
    return float(np.clip(np.real(nearest), 0, 1))
