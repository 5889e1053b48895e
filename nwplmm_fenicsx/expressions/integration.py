"""Integrates an expression in u numerically from 0, with a bound on the error.

The panels are halved until a Chebyshev interpolant fits. Samples alone would miss a narrow feature,
so the parts of the expression are watched too: a feature lies where one of them passes through 0.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from nwplmm_fenicsx.expressions.calculus import switch_of
from nwplmm_fenicsx.expressions.to_numpy import compute
from nwplmm_fenicsx.expressions.tree import Node, fold

type Array = NDArray[np.float64]

# The points include a panel's ends, so that no jump can hide between an end and the next point.
POINTS = -np.cos(np.linspace(0, np.pi, 17))
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(POINTS, len(POINTS) - 1))
_TO_PRIMITIVE = chebyshev.chebint(_TO_SERIES, lbnd=-1)
EPSILON = float(np.finfo(float).eps)
# A panel's error, relative to the integral of the absolute value over the whole range.
TOLERANCE = 1e-14
# An argument that changes by more than this within a panel may hide a feature between two points.
WIDE = 4.0
MOST_HALVINGS, MOST_PANELS, RANGES_AT_ONCE = 200, 50_000, 1000
_FUNCTIONS = ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "atan")


class Integrals(NamedTuple):
    values: Array
    errors: Array
    sizes: Array
    """The integrals of the absolute value, or more."""


class _Panels(NamedTuple):
    ranges: NDArray[np.intp]
    """The range of integration that each belongs to."""
    starts: Array
    widths: Array
    """Negative on the way to a negative u."""
    primitives: Array
    """A column for each: the Chebyshev series of the integral from its start."""
    errors: Array
    sizes: Array


def integrals(node: Node, ends: Array, data: Mapping[str, Array]) -> Integrals:
    """From u = 0 to each of the ends. `data` has the other names: one number, or one for each end.

    An integral over values at which the expression is undefined is NaN.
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
    results = np.zeros((3, len(ends)))
    for panels in _panels(node, ends, data):
        parts = panels.primitives.sum(axis=0), panels.errors, panels.sizes
        results += [np.bincount(panels.ranges, each, len(ends)) for each in parts]
    return results


def _from_one_table(node: Node, ends: Array, data: Mapping[str, Array]) -> Array:
    """For ends of one sign, which share the panels up to the farthest."""
    found = _panels(node, ends[[np.abs(ends).argmax()]], data)
    panels = _Panels(*(np.concatenate(each, axis=-1) for each in zip(*found, strict=True)))
    order = np.abs(panels.starts).argsort()
    _, starts, widths, primitives, errors, sizes = (each[..., order] for each in panels)
    places = np.searchsorted(np.abs(starts), np.abs(ends), "right") - 1
    # Clenshaw's recurrence, which needs only one row of coefficients at a time.
    t, last, before = 2 * (ends - starts[places]) / widths[places] - 1, 0.0, 0.0
    for row in primitives[:0:-1]:
        last, before = row[places] + 2 * t * last - before, last
    wholes = np.append(0.0, primitives.sum(axis=0).cumsum())
    values = wholes[places] + (primitives[0][places] + t * last - before)
    return np.array([values, errors.cumsum()[places], sizes.cumsum()[places]])


def _panels(node: Node, ends: Array, data: Mapping[str, Array]) -> Iterator[_Panels]:
    """Those that cover each range from 0 to an end, in the order in which they are settled."""
    ranges = np.flatnonzero(ends)
    starts, widths, settled_size = np.zeros(len(ranges)), ends[ranges], np.zeros(len(ends))
    for halvings in range(MOST_HALVINGS + 1):
        own = {key: each[ranges] if np.ndim(each) else each for key, each in data.items()}
        values, may_hide = _sampled(node, starts + np.outer((POINTS + 1) / 2, widths), own)
        # At single points, such as u = 0 in u log u, the expression need not be defined.
        defined = np.isfinite(values)
        values, lengths = np.where(defined, values, 0.0), np.abs(widths)
        sizes = lengths * np.abs(values).mean(axis=0)
        errors = 2 * lengths * np.abs(_TO_SERIES[-4:] @ values).sum(axis=0)
        whole = settled_size + np.bincount(ranges, sizes, len(ends))
        # Rounding u itself leaves this much noise in the values.
        noise = 8 * EPSILON * np.abs(starts) * np.ptp(values, axis=0)
        fits = (errors <= TOLERANCE * whole[ranges] + noise) & ~may_hide
        is_last = halvings == MOST_HALVINGS or len(ranges) > MOST_PANELS
        tiny = lengths <= EPSILON * np.maximum(32 * np.abs(starts), EPSILON * np.abs(ends[ranges]))
        undefined = ((~defined).sum(axis=0) > 2) & ~tiny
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
        ranges, starts, widths = (
            np.tile(ranges, 2),
            np.append(starts, starts + widths),
            np.tile(widths, 2),
        )


def _sampled(node: Node, u: Array, data: Mapping[str, Array]) -> tuple[Array, NDArray[np.bool_]]:
    """The values on panels, which are columns, and in which of those a feature may be missed."""
    known: dict[Node, Array] = {}

    def rule(part: Node, arguments: list[Array]) -> Array:
        if part.arguments:
            return compute(part.operation, arguments)
        return np.asarray(u if part.text == "u" else data[part.text] if part.text else part.value)

    values = np.broadcast_to(fold(node, rule, known), u.shape)
    parts = [part for part in known if "u" in part.names and part.arguments]
    switches, wide, turning = np.zeros((3, u.shape[1]), bool)
    for part in parts:
        if switch := switch_of(part):
            argument = np.broadcast_to(fold(switch[0], rule, known), u.shape)
            switches |= _changes_sign(argument) | _nears_zero(argument)
        elif part.operation in _FUNCTIONS:
            argument = known[part.arguments[0]]
            wide |= (own := np.ptp(argument, axis=0) > WIDE)
            turning |= own & _changes_sign(np.diff(argument, axis=0))
        elif part.operation in ("/", "^"):
            below = np.broadcast_to(np.abs(known[part.arguments[part.operation == "/"]]), u.shape)
            if part.operation == "/" or not (part.arguments[1].value or 0) > 0:
                wide |= below.max(axis=0) > WIDE * below.min(axis=0)
    if wide.any():
        for part in parts:
            turning |= wide & _changes_sign(known[part])
    return values, switches | turning


def _changes_sign(values: NDArray[np.floating]) -> NDArray[np.bool_]:
    return (values < 0).any(axis=0) & (values > 0).any(axis=0)


def _nears_zero(values: Array) -> NDArray[np.bool_]:
    """Whether smooth values bend enough to reach 0 between two points, as in a narrow window."""
    bend = np.abs(_TO_SERIES[2:] @ values).sum(axis=0)
    turns = _changes_sign(chebyshev.chebval(POINTS, chebyshev.chebder(_TO_SERIES @ values)).T)
    return turns & (np.abs(values).min(axis=0) < bend) & (values != 0).all(axis=0)
