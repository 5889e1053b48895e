"""Finds a maximum or a minimum of the energy along a ray t ↦ t v, whatever the units are.

It uses the Nehari quotient q(t) = 1 - ⟨E′(t v), t v⟩ / ‖t v‖², which is the fraction of the
quadratic term's slope that the rest of the energy cancels. It rises through 1 at a maximum, often
as a power of t, and falls through 1 at a minimum. All functions are collective.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.minimax.iterate import Evaluator
from nwplmm_fenicsx.minimax.subspace import Subspace

type Quotient = Callable[[float], float]


@dataclass(frozen=True)
class RayThresholds:
    """How a ray is scanned by doubling and halving t."""

    max_doublings: int = 250
    """So many doublings reach 1e75, whose fourth power is about the largest number."""
    leap: int = 12
    """Where the quotient does not change, so many doublings are tried in one."""
    unchanged: float = 1e-9
    """A quotient or a change of it below this is rounding."""
    huge: float = 1e20
    """A quotient beyond this is far from any maximum."""
    tiny_t: float = 2.0**-16
    """The scan for a minimum starts at this t, so that it meets the nearest one first."""


THRESHOLDS = RayThresholds()


def nehari_quotient(evaluator: Evaluator, seed: PETSc.Vec, least: float = 0.0) -> Quotient:
    """Return the function q(t) on the ray of a seed. It is NaN unless ‖t seed‖ > `least`."""
    ray = Subspace(evaluator.functional).extended(seed)
    square = float(ray.gram[0, 0])

    def quotient(t: float) -> float:
        if not t * math.sqrt(square) > least:
            return math.nan
        return 1 - float(evaluator.expand(ray, np.array([t])).gradient[0]) / square / t

    return quotient


def ray_maximum(evaluator: Evaluator, seed: PETSc.Vec, least: float = 0.0) -> float | None:
    """Return a t near a maximum of E(t seed); None if none has a norm above `least`."""
    return upward_crossing(nehari_quotient(evaluator, seed, least), 1.0)


def ray_minimum(evaluator: Evaluator, seed: PETSc.Vec, least: float = 0.0) -> float | None:
    """Return a t near the first minimum of E(t seed); None if none has a norm above `least`."""
    quotient = nehari_quotient(evaluator, seed, least)
    return upward_crossing(lambda t: 2 - quotient(t), THRESHOLDS.tiny_t)


def upward_crossing(quotient: Quotient, guess: float) -> float | None:
    """Return a t near which a quotient rises through 1, however far off the guess is; or None."""
    first = quotient(guess)
    least = (math.inf if math.isnan(first) else first, guess)
    for factor in (2.0, 0.5) if first < 1 else (0.5, 2.0):
        for t, before, after in _doublings(quotient, guess, first, factor):
            inner, outer = (before, after) if factor > 1 else (after, before)
            if inner < 1 <= outer:
                is_power = THRESHOLDS.unchanged * outer < inner
                exponent = math.log(inner) / math.log(inner / outer) if is_power else 0.5
                return min(t, t * factor) * 2**exponent
            least = min(least, (after, t * factor))
    return _narrow_crossing(quotient, least[1]) if least[0] >= 1 else None


def _doublings(
    quotient: Quotient, t: float, before: float, factor: float
) -> Iterator[tuple[float, float, float]]:
    """Yield each t with the quotients at t and at factor × t, leaping where they do not change."""
    done, wait, leap = 0, 0, THRESHOLDS.leap
    while done < THRESHOLDS.max_doublings:
        yield t, before, (after := quotient(t * factor))
        t, done, wait = t * factor, done + 1, wait - 1
        while wait <= 0 and done < THRESHOLDS.max_doublings and _are_alike(before, after):
            if _are_alike(after, far := quotient(t * factor**leap)):
                t, done, before, after = t * factor**leap, done + leap, after, far
            else:
                wait = leap
        before = after


def _are_alike(a: float, b: float) -> bool:
    """Whether two quotients are equal, or are both far beyond any maximum on the same side."""
    huge = THRESHOLDS.huge
    return abs(a - b) < THRESHOLDS.unchanged or not (abs(a) < huge or abs(b) < huge or a * b < 0)


def _narrow_crossing(quotient: Quotient, t: float) -> float | None:
    """Look between t / 2 and 2 t for a dip below 1, which near a fold is too narrow to double."""
    low, high = t / 2, 2 * t
    for _ in range(30):  # so many trisections locate the least quotient to five digits of t
        inner, outer = (2 * low + high) / 3, (low + 2 * high) / 3
        if (at_outer := quotient(outer)) < 1:
            return outer if quotient(2 * t) >= 1 else None
        low, high = (low, outer) if quotient(inner) < at_outer else (inner, high)
    return None
