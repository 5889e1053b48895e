"""Integrates an expression in u from 0 by adaptive Clenshaw-Curtis quadrature, with error bounds.

The panels are halved until a Chebyshev interpolant fits. Samples alone would miss a narrow feature,
so the parts of the expression are watched too: a feature lies where one of them passes through 0.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from nwplmm_fenicsx.expressions.calculus import switch_of
from nwplmm_fenicsx.expressions.functions import ELEMENTARY
from nwplmm_fenicsx.expressions.to_numpy import Evaluator
from nwplmm_fenicsx.expressions.tree import Node

type Array = NDArray[np.float64]

# The points include a panel's ends, so that no jump can hide between an end and the next point.
POINTS = -np.cos(np.linspace(0, np.pi, 17))
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(POINTS, len(POINTS) - 1))
_TO_PRIMITIVE = chebyshev.chebint(_TO_SERIES, lbnd=-1)
EPSILON = float(np.finfo(float).eps)
# Ranges with data of their own are integrated in batches of this size, which bounds the memory.
RANGES_AT_ONCE = 1000
_MAX_HALVINGS = 200  # far more than reaching the shortest panel takes


@dataclass(frozen=True)
class IntegrationThresholds:
    """The numbers that decide when a panel is accepted, and when it is halved."""

    tolerance: float = 1e-14
    """A panel's error may be this fraction of the integral of |f| over the whole range, which is
    just above rounding."""
    tail: int = 4
    """The error is estimated from so many last Chebyshev coefficients: two even and two odd."""
    wide: float = 4.0
    """An argument that changes by more than this in a panel, or a divisor that changes by this
    factor, may hide a feature between two points."""
    undefined_points: int = 2
    """The integrand may be undefined at so many points of a panel, such as its two ends."""
    shortest: float = 32 * EPSILON
    """A panel is not halved below this fraction of |u|, where its points would coincide."""
    max_panels: int = 50_000
    """Halving ends at so many unfinished panels, which bounds the time and the memory."""


THRESHOLDS = IntegrationThresholds()


class Integrals(NamedTuple):
    """The values of some integrals, and bounds on their errors."""

    values: Array
    errors: Array
    sizes: Array
    """Estimates from above of the integrals of |f|, where f is the integrand."""


class _Panels(NamedTuple):
    """Accepted subintervals of the ranges of integration."""

    ranges: NDArray[np.intp]
    """For each panel, the index of the range from 0 to one of the `ends` that it belongs to."""
    starts: Array
    widths: Array
    """The signed widths, which are negative in a range that ends at a negative u."""
    primitives: Array
    """A column for each panel, with the Chebyshev series of the integral from its start."""
    errors: Array
    sizes: Array


def integrals(node: Node, ends: Array, data: Mapping[str, Array]) -> Integrals:
    """Integrate a tree from u = 0 to each of the `ends`.

    `data` has the values of the other names: one number, or one for each end. An integral over
    values at which the expression is undefined is NaN.
    """
    results = np.zeros((3, len(ends)))
    with np.errstate(all="ignore"):
        if any(np.ndim(each) for each in data.values()):
            for first in range(0, len(ends), RANGES_AT_ONCE):
                chosen = slice(first, first + RANGES_AT_ONCE)
                own = {key: each[chosen] if np.ndim(each) else each for key, each in data.items()}
                results[:, chosen] = _one_by_one(node, ends[chosen], own)
        else:
            for side in (ends < 0, ends > 0):
                if side.any():
                    results[:, side] = _from_one_table(node, ends[side], data)
    results[:, ~np.isfinite(ends)] = np.nan
    return Integrals(*results)


def _one_by_one(node: Node, ends: Array, data: Mapping[str, Array]) -> Array:
    """Return the rows of `Integrals`, with separate panels for each end."""
    results = np.zeros((3, len(ends)))
    for panels in _panels(node, ends, data):
        parts = panels.primitives.sum(axis=0), panels.errors, panels.sizes
        results += [np.bincount(panels.ranges, each, len(ends)) for each in parts]
    return results


def _from_one_table(node: Node, ends: Array, data: Mapping[str, Array]) -> Array:
    """Return the rows of `Integrals` for ends of one sign, which share one set of panels."""
    found = _panels(node, ends[[np.abs(ends).argmax()]], data)
    panels = _Panels(*(np.concatenate(each, axis=-1) for each in zip(*found, strict=True)))
    order = np.abs(panels.starts).argsort()
    _, starts, widths, primitives, errors, sizes = (each[..., order] for each in panels)
    panel = np.searchsorted(np.abs(starts), np.abs(ends), "right") - 1
    # Clenshaw's recurrence, which needs only one row of coefficients at a time.
    t, last, before = 2 * (ends - starts[panel]) / widths[panel] - 1, 0.0, 0.0
    for row in primitives[:0:-1]:
        last, before = row[panel] + 2 * t * last - before, last
    wholes = np.append(0.0, primitives.sum(axis=0).cumsum())
    values = wholes[panel] + (primitives[0][panel] + t * last - before)
    return np.array([values, errors.cumsum()[panel], sizes.cumsum()[panel]])


def _panels(node: Node, ends: Array, data: Mapping[str, Array]) -> Iterator[_Panels]:
    """Yield the panels that cover the ranges from 0 to the ends, as they are accepted."""
    ranges = np.flatnonzero(ends)
    starts, widths, settled_size = np.zeros(len(ranges)), ends[ranges], np.zeros(len(ends))
    for halvings in range(_MAX_HALVINGS + 1):
        own = {key: each[ranges] if np.ndim(each) else each for key, each in data.items()}
        values, may_hide = _sampled(node, starts + np.outer((POINTS + 1) / 2, widths), own)
        # At single points, such as u = 0 in u log u, the expression need not be defined.
        defined = np.isfinite(values)
        values, lengths = np.where(defined, values, 0.0), np.abs(widths)
        sizes = lengths * np.abs(values).mean(axis=0)
        errors = 2 * lengths * np.abs(_TO_SERIES[-THRESHOLDS.tail :] @ values).sum(axis=0)
        whole = settled_size + np.bincount(ranges, sizes, len(ends))
        # Rounding u itself leaves this much noise in the values.
        noise = 8 * EPSILON * np.abs(starts) * np.ptp(values, axis=0)
        fits = (errors <= THRESHOLDS.tolerance * whole[ranges] + noise) & ~may_hide
        is_last = halvings == _MAX_HALVINGS or len(ranges) > THRESHOLDS.max_panels
        near_zero = EPSILON**2 * np.abs(ends[ranges])
        tiny = lengths <= np.maximum(THRESHOLDS.shortest * np.abs(starts), near_zero)
        undefined = ((~defined).sum(axis=0) > THRESHOLDS.undefined_points) & ~tiny
        done = fits | tiny | undefined | is_last
        errors = np.where(fits, errors, 2 * lengths * np.abs(values).max(axis=0))
        primitives = _TO_PRIMITIVE @ values[:, done] * np.where(undefined, np.nan, widths / 2)[done]
        errors += 4 * EPSILON * sizes
        yield _Panels(
            ranges[done], starts[done], widths[done], primitives, errors[done], sizes[done]
        )
        if done.all():
            return
        settled_size += np.bincount(ranges[done], sizes[done], len(ends))
        ranges, starts, widths = (each[~done] for each in (ranges, starts, widths / 2))
        starts = np.append(starts, starts + widths)
        ranges, widths = np.tile(ranges, 2), np.tile(widths, 2)


def _sampled(node: Node, u: Array, data: Mapping[str, Array]) -> tuple[Array, NDArray[np.bool_]]:
    """Return the values on panels, which are columns, and whether each panel may hide a feature.

    It may if a switch occurs in it, or if one part changes widely and some part passes through 0.
    """
    evaluator = Evaluator({**data, "u": u})
    values, known = np.broadcast_to(evaluator(node), u.shape), evaluator.known
    parts = [part for part in known if "u" in part.names and part.arguments]
    switches, wide, turning = np.zeros((3, u.shape[1]), bool)
    for part in parts:
        if switch := switch_of(part):
            argument = np.broadcast_to(evaluator(switch[0]), u.shape)
            switches |= _changes_sign(argument) | _nears_zero(argument)
        elif part.operation in ELEMENTARY and part.operation != "log":
            argument = known[part.arguments[0]]
            wide |= (own := np.ptp(argument, axis=0) > THRESHOLDS.wide)
            turning |= own & _changes_sign(np.diff(argument, axis=0))
        elif part.operation in ("/", "^"):
            below = np.broadcast_to(np.abs(known[part.arguments[part.operation == "/"]]), u.shape)
            if part.operation == "/" or not (part.arguments[1].value or 0) > 0:
                wide |= below.max(axis=0) > THRESHOLDS.wide * below.min(axis=0)
    if wide.any():
        for part in parts:
            turning |= wide & _changes_sign(known[part])
    return values, switches | turning


def _changes_sign(values: NDArray[np.floating]) -> NDArray[np.bool_]:
    """Whether each column has both negative and positive entries."""
    return (values < 0).any(axis=0) & (values > 0).any(axis=0)


def _nears_zero(values: Array) -> NDArray[np.bool_]:
    """Whether smooth values bend enough to reach 0 between two points, as in a narrow window."""
    bend = np.abs(_TO_SERIES[2:] @ values).sum(axis=0)
    turns = _changes_sign(chebyshev.chebval(POINTS, chebyshev.chebder(_TO_SERIES @ values)).T)
    return turns & (np.abs(values).min(axis=0) < bend) & (values != 0).all(axis=0)
