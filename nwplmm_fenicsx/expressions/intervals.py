"""Bounds expression trees over many boxes at once, by interval arithmetic.

Rounding is not directed, so a bound may be off by rounding errors.
"""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.expressions.functions import ELEMENTARY
from nwplmm_fenicsx.expressions.tree import Node, bottom_up

type Numbers = NDArray[np.floating]


class Interval(NamedTuple):
    """Many closed intervals, as the arrays of their lower and their upper ends."""

    low: Numbers
    high: Numbers

    @property
    def width(self) -> Numbers:
        """The length of each interval, which is infinite if it is undefined."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.high - self.low, nan=np.inf, posinf=np.inf)

    @property
    def min_abs(self) -> Numbers:
        return np.maximum(np.maximum(self.low, -self.high), 0.0)

    @property
    def max_abs(self) -> Numbers:
        return np.maximum(self.high, -self.low)


class Enclosures:
    """Bounds trees, given an interval for each name. A shared subtree is bounded only once."""

    def __init__(self, boxes: Mapping[str, Interval]) -> None:
        self._boxes, self._known = boxes, dict[Node, Interval]()

    def __call__(self, node: Node) -> Interval:
        with np.errstate(all="ignore"):
            return bottom_up(node, self._rule, self._known)

    def _rule(self, node: Node, parts: list[Interval]) -> Interval:
        if node.value is not None:
            return Interval(value := np.asarray(node.value), value)
        if node.text:
            return self._boxes[node.text]
        low, high = _bounds(node.operation, parts)
        return Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf))  # NaN is no bound


def _bounds(operation: str, parts: list[Interval]) -> tuple[Numbers, Numbers]:
    """Return the lower and upper bounds of one operation, given its arguments' intervals."""
    a, b = parts[0], parts[-1]
    match operation:
        case "+":
            return reduce(np.add, (x.low for x in parts)), reduce(np.add, (x.high for x in parts))
        case "*" | "guarded":
            return reduce(_product, parts)
        case "/":
            return _product(a, _reciprocal(b))
        case "^":
            return _power(a, b)
        case "min":
            return np.minimum(a.low, b.low), np.minimum(a.high, b.high)
        case "max":
            return np.maximum(a.low, b.low), np.maximum(a.high, b.high)
        case "<":
            return 1.0 * (a.high < b.low), 1.0 * (a.low < b.high)
        case "<=":
            return 1.0 * (a.high <= b.low), 1.0 * (a.low <= b.high)
        case "==" | "!=":
            surely = (a.low == b.high) & (a.high == b.low)
            maybe = (a.low <= b.high) & (b.low <= a.high)
            return (1.0 * surely, 1.0 * maybe) if operation == "==" else (1.0 - maybe, 1.0 - surely)
        case "abs":
            return a.min_abs, a.max_abs
        case "cosh":
            return np.cosh(a.min_abs), np.cosh(a.max_abs)
        case "sin":
            return _cosine(Interval(a.low - np.pi / 2, a.high - np.pi / 2))
        case "cos":
            return _cosine(a)
        case "tan":
            pole = _contains(a, np.pi / 2, np.pi)
            return np.where(pole, -np.inf, np.tan(a.low)), np.where(pole, np.inf, np.tan(a.high))
    if operation == "sign" or ELEMENTARY[operation].is_increasing:
        function = getattr(np, operation)
        return function(a.low), function(a.high)
    return np.full_like(a.low, -np.inf), np.full_like(a.high, np.inf)


def _product(a: Interval, b: Interval) -> Interval:
    if a.low.ndim == 0 and a.low == a.high != 0:
        return Interval(*(a.low * end for end in b[:: 1 if a.low > 0 else -1]))
    # An end that is 0 wins over one that is infinite.
    ends = [np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b]
    return Interval(reduce(np.minimum, ends), reduce(np.maximum, ends))


def _reciprocal(a: Interval) -> Interval:
    return Interval(
        np.where((a.low < 0) & (a.high >= 0), -np.inf, 1 / a.high),
        np.where((a.low <= 0) & (a.high > 0), np.inf, 1 / a.low),
    )


def _power(base: Interval, exponent: Interval) -> Interval:
    """Bound a power. If the exponent is not whole, only the part of the base from 0 up counts."""
    whole = (exponent.low == exponent.high) & (exponent.low % 1 == 0)
    even = whole & (exponent.low % 2 == 0)
    low = np.where(even, base.min_abs, np.where(whole, base.low, np.maximum(base.low, 0)))
    high = np.where(even, base.max_abs, np.where(whole, base.high, np.maximum(base.high, 0)))
    ends = [x**y for x in (low, high) for y in exponent]
    pole = whole & ~even & (exponent.low < 0) & (low <= 0) & (high >= 0)
    pole = pole | (
        (base.low < 0) & (exponent.low < exponent.high)
    )  # defined at whole exponents only
    least, largest = reduce(np.minimum, ends), reduce(np.maximum, ends)
    return Interval(np.where(pole, -np.inf, least), np.where(pole, np.inf, largest))


def _cosine(a: Interval) -> Interval:
    ends = np.cos(a.low), np.cos(a.high)
    return Interval(
        np.where(_contains(a, np.pi, 2 * np.pi), -1.0, np.minimum(*ends)),
        np.where(_contains(a, 0.0, 2 * np.pi), 1.0, np.maximum(*ends)),
    )


def _contains(a: Interval, point: float, period: float) -> NDArray[np.bool_]:
    """Whether each interval holds the point, or a point that differs from it by whole periods."""
    return np.ceil((a.low - point) / period) <= np.floor((a.high - point) / period)
