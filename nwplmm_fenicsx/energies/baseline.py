"""Finds a large constant in u, as temperatures have, so that a problem can be posed without it.

Norms, tolerances, seeds and the inner product all refer to u = 0. If everything happens close to
u = c instead, a functional works with u - c, and c is its baseline.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cache
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from nwplmm_fenicsx.energies.coefficients import Parameters
from nwplmm_fenicsx.energies.lifting import NO_BASELINE, Baseline
from nwplmm_fenicsx.expressions.algebra import add
from nwplmm_fenicsx.expressions.calculus import substitute, switch_of
from nwplmm_fenicsx.expressions.terms import linear_coefficients
from nwplmm_fenicsx.expressions.tree import Node, name, number, walk
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.components import Component
from nwplmm_fenicsx.spaces.dofs import Dofs

# A constant is large if what matters lies within this share of it.
NEAR = 1 / 16
# This share is enough if the equation is so many times steeper on the way to u = 0.
WITHIN, STEEPER = 1 / 4, 16.0
# The least change of u that is probed, and that is taken for typical, as shares of the constant.
SMALLEST, LEAST_HEIGHT = 1e-8, 1e-7
# The equation is nonlinear over a range in which its slope changes by this share.
BENT = 0.5

type Range = tuple[float, float]


class Balance(NamedTuple):
    """An equation at constant values of u. Both functions are collective."""

    force: Callable[[float], float]
    """-⟨E′(u), 1⟩ over the volume: the mean of f - potential u, with the fluxes."""
    stiffness: Callable[[float], float]
    """About the lowest positive eigenvalue of the term in the gradient."""


def baseline_of(landmarks: Collection[Range], held: Range | None, balance: Balance) -> Baseline:
    """The constant to take out of u, if any. Collective.

    `landmarks` are the values of u at which linear parts of the formulas vanish, and `held` are
    the Dirichlet values; each as its least and largest over the domain.
    """
    if held is not None and not is_narrow(held):
        return NO_BASELINE
    balance = balance._replace(force=cache(balance.force))
    for value in _candidates(landmarks, held):
        if held is None and not _is_the_only_place(value, landmarks, balance.force):
            continue
        if height := _height(value, balance, is_held=held is not None):
            return Baseline((value,), height)
    return NO_BASELINE


def _candidates(landmarks: Collection[Range], held: Range | None) -> list[float]:
    """Which of several near ones is taken changes no solution. People add round numbers."""
    values = {roundest(each) for each in landmarks if is_narrow(each)}
    if held is not None:
        if (own := roundest(held)) in values:
            return [own]
        values = {each for each in values if is_narrow((*held, each))} or {own}
    return sorted(values, key=lambda value: (len(f"{value:.14e}".split("e")[0].rstrip("0")), value))


def is_narrow(values: Sequence[float]) -> bool:
    """Whether some numbers differ by little beside their size."""
    return max(values) - min(values) < NEAR * abs(max(values) + min(values))


def roundest(span: Range) -> float:
    """The number with the fewest digits in a range."""
    middle, slack = (span[0] + span[1]) / 2, 1e-15 * abs(span[0])
    rounded = (float(f"{middle:.{digits}e}") for digits in range(17))
    return next(each for each in rounded if span[0] - slack <= each <= span[1] + slack)


def _is_the_only_place(
    value: float, landmarks: Collection[Range], force: Callable[[float], float]
) -> bool:
    """Whether, with no Dirichlet values to hold u, the equation itself keeps it near a value."""
    if force(0.0) == 0:
        return False
    signs = []
    for shares in (np.linspace(0, 1 - WITHIN, 6), np.linspace(1 + WITHIN, 2, 3)):
        signs.append({np.sign(np.nan_to_num(force(value * each))) for each in shares.tolist()})
        if signs[-1] >= {-1, 1}:
            return False
    if is_narrow([value, *(end for each in landmarks for end in each)]):
        return True
    return bool(force(value) == 0 or signs[0] | signs[1] | {np.sign(force(value))} >= {-1, 1})


def _height(value: float, balance: Balance, *, is_held: bool) -> float | None:
    """A typical change of u about a value; None if the value is not large beside that."""
    size, here = abs(value), balance.force(value)

    def slopes(distance: float) -> Array:
        return np.array([(balance.force(value + t) - here) / t for t in (distance, -distance)])

    if not math.isfinite(here):
        return None
    local = np.nan_to_num(slopes(SMALLEST * size))
    slope, stiffness = float(np.abs(local).min()), balance.stiffness(value)

    def is_bent(distance: float) -> bool:
        return not np.ptp([*local, *slopes(distance)]) <= BENT * (stiffness + slope)

    is_steep = abs(balance.force(0.0) - here) > STEEPER * (stiffness + slope) * size
    if is_bent(distance := (WITHIN if is_steep else NEAR) * size):
        while distance > LEAST_HEIGHT * size and is_bent(distance):
            distance /= 4
        return distance
    # A nearly linear equation has one solution, which the force moves away from the value.
    response = abs(here) / (is_held * stiffness + slope or math.nan)
    if response <= NEAR * size and not (is_bent(2 * size) or is_bent(size / SMALLEST)):
        return max(response, LEAST_HEIGHT * size)
    return None


def held_range(dofs: Dofs, given: Array | None, component: Component) -> Range | None:
    """A component's least and largest Dirichlet value; None if it has none. Collective."""
    (inside := dofs.zeros())[component.positions] = 1.0
    held = dofs.held[inside[dofs.held] > 0]
    values = np.zeros(len(held)) if given is None else given[held]
    ends = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
    dofs.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    return (float(-ends[0]), float(ends[1])) if np.isfinite(ends).all() else None


def lines_in(node: Node) -> Iterator[tuple[Node, Node]]:
    """The slope and the intercept of each k u + c in an expression, and of its sums' parts."""
    seen = []
    for part in (each for each in walk(node) if "u" in each.names):
        if switch := switch_of(part):
            seen.append(switch[0])
        elif part.operation == "+":
            seen.append(add(*(x for x in part.arguments if linear_coefficients(x, "u"))))
        elif part.operation != "*" or sum("u" in each.names for each in part.arguments) > 1:
            seen += part.arguments
    lines = (linear_coefficients(each, "u") for each in dict.fromkeys(seen) if "u" in each.names)
    return filter(None, lines)


def translated(node: Node, baseline: float, parameters: Parameters) -> Node:
    """An expression in u as one in u - baseline, in which u - 1000 becomes u exactly."""
    if not baseline:
        return node
    for key in sorted(node.names & parameters.keys()):
        if isinstance(value := parameters[key], int | float) and abs(value) == abs(baseline):
            node = substitute(node, key, number(value))
    return substitute(node, "u", add(name("u"), number(baseline)))
