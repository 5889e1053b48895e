"""Finds the baseline: a large constant in u, such as the 300 K in a temperature.

Norms, tolerances, seeds and the inner product all refer to u = 0. If all solutions lie close to a
constant c instead, a functional works with u - c, and c is its baseline. This file decides on the
baseline of any energy, from the energy's behaviour at constant functions. The candidates come from
`equations/lower_order.py` and `forms/form_baseline.py`.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.components import Component
from nwplmm_fenicsx.spaces.dofs import Dofs, Range


@dataclass(frozen=True)
class BaselineThresholds:
    """When a constant counts as large. Distances are fractions of the constant."""

    near: float = 1 / 16
    """A constant is large if the equation is nonlinear this close to it. u then loses a digit."""
    within: float = 1 / 4
    """Without Dirichlet values, the force may change its sign only this close to a baseline. An
    equation that is steep on the way to u = 0 need only be nonlinear this close to it."""
    steeper: float = 16.0
    """An equation is steep if its secant to u = 0 is so many times steeper than its tangent at the
    constant. That makes E″(0) useless as an inner product."""
    nonlinear: float = 0.5
    """An equation is nonlinear over a distance within which its slope changes by this fraction."""
    tangent_step: float = 1e-8
    """The step of the difference quotient for the tangent, near the square root of epsilon."""
    least_amplitude: float = 1e-7
    """No amplitude is taken to be smaller than this, which is ten times `tangent_step`."""
    wave_amplitude: float = 1e-5
    """The amplitude of the cosine that measures a UFL energy's stiffness. It is nearly linear."""
    rounding: float = 1e-15
    """A round number may lie this far outside a range of computed values."""
    samples: tuple[int, int] = 6, 3
    """The sign of the force is sampled at so many constants below and above a candidate."""


THRESHOLDS = BaselineThresholds()


class Baseline(NamedTuple):
    """A constant that has been subtracted from u."""

    values: tuple[float, ...]
    """The constant in each component."""
    amplitude: float
    """A typical size of u minus the constant."""

    @property
    def value(self) -> float:
        """The constant that is farthest from 0, or 0 if there is no baseline."""
        return max(self.values, key=abs, default=0.0)


NO_BASELINE = Baseline((), 0.0)

type OfConstant = Callable[[float], float]
"""A collective function of a constant u."""


def find_baseline(
    zeros: Collection[Range], dirichlet: Range | None, force: OfConstant, stiffness: OfConstant
) -> Baseline:
    """Return the baseline of one component, or `NO_BASELINE`. Collective.

    `zeros` has the values of u at which linear subexpressions of the equation vanish, such as 300
    for u - 300. `dirichlet` has the Dirichlet values. Each is given by its range over the domain.
    `force` gives -⟨E′(u), 1⟩ / volume, which is the mean of f - potential u, with the fluxes.
    `stiffness` gives roughly the lowest positive eigenvalue of the diffusion term.
    """
    if dirichlet is not None and not is_narrow(dirichlet):
        return NO_BASELINE
    force = cache(force)
    for value in _candidates(zeros, dirichlet):
        if dirichlet is None and not _confines_solutions(value, zeros, force):
            continue
        if amplitude := _amplitude(value, force, stiffness, has_dirichlet=dirichlet is not None):
            return Baseline((value,), amplitude)
    return NO_BASELINE


def _candidates(zeros: Collection[Range], dirichlet: Range | None) -> list[float]:
    """Return the possible baselines, with the fewest digits first, since people add round numbers.

    The choice among several close ones changes no solution.
    """
    values = {roundest(each) for each in zeros if is_narrow(each)}
    if dirichlet is not None:
        if (own := roundest(dirichlet)) in values:
            return [own]
        values = {each for each in values if is_narrow((*dirichlet, each))} or {own}
    return sorted(values, key=lambda value: (len(f"{value:.14e}".split("e")[0].rstrip("0")), value))


def is_narrow(values: Sequence[float]) -> bool:
    """Tell whether some numbers differ by little, compared with their size."""
    return max(values) - min(values) < THRESHOLDS.near * abs(max(values) + min(values))


def roundest(span: Range) -> float:
    """Return the number with the fewest digits in a range."""
    middle, slack = (span[0] + span[1]) / 2, THRESHOLDS.rounding * abs(span[0])
    rounded = (float(f"{middle:.{digits}e}") for digits in range(17))
    return next(each for each in rounded if span[0] - slack <= each <= span[1] + slack)


def _confines_solutions(value: float, zeros: Collection[Range], force: OfConstant) -> bool:
    """Tell whether an equation without Dirichlet values has its solutions only near this value."""
    if force(0.0) == 0:
        return False
    (below, above), within, signs = THRESHOLDS.samples, THRESHOLDS.within, []
    for factors in (np.linspace(0, 1 - within, below), np.linspace(1 + within, 2, above)):
        signs.append({np.sign(np.nan_to_num(force(value * each))) for each in factors.tolist()})
        if signs[-1] >= {-1, 1}:
            return False
    if is_narrow([value, *(end for each in zeros for end in each)]):
        return True
    return bool(force(value) == 0 or signs[0] | signs[1] | {np.sign(force(value))} >= {-1, 1})


def _amplitude(
    value: float, force: OfConstant, stiffness_at: OfConstant, *, has_dirichlet: bool
) -> float | None:
    """Return a typical size of u - value, or None if that is not small beside the value."""
    size, here, limits = abs(value), force(value), THRESHOLDS

    def secants(distance: float) -> Array:
        return np.array([(force(value + t) - here) / t for t in (distance, -distance)])

    if not math.isfinite(here):
        return None
    tangents = np.nan_to_num(secants(limits.tangent_step * size))
    slope, stiffness = float(np.abs(tangents).min()), stiffness_at(value)

    def is_nonlinear(distance: float) -> bool:
        return not np.ptp([*tangents, *secants(distance)]) <= limits.nonlinear * (stiffness + slope)

    is_steep = abs(force(0.0) - here) > limits.steeper * (stiffness + slope) * size
    if is_nonlinear(distance := (limits.within if is_steep else limits.near) * size):
        while distance > limits.least_amplitude * size and is_nonlinear(distance):
            distance *= limits.within
        return distance
    # A nearly linear equation has one solution, which the force moves away from the value.
    response = abs(here) / (has_dirichlet * stiffness + slope or math.nan)
    far = 2 * size, size / limits.tangent_step
    if response <= limits.near * size and not any(map(is_nonlinear, far)):
        return max(response, limits.least_amplitude * size)
    return None


def dirichlet_range(dofs: Dofs, values: Array | None, component: Component) -> Range | None:
    """Return the range of a component's Dirichlet values, or None if it has none. Collective."""
    nodes = np.intersect1d(dofs.owned_by(component), dofs.dirichlet)
    span = dofs.range(np.zeros(len(nodes)) if values is None else values[nodes])
    return span if np.isfinite(span).all() else None
