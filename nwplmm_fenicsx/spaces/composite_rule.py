"""Composite quadrature on cells in which the data jump, or vary on a shorter scale than the cell.

A cell is split into simplices, which are bisected until their interfaces and layers are nearly
flat, and then cut along the interfaces. Each piece is swept by lines that cross its layer or its
interface, and the lines are split until the data are smooth on them. `expressions/features.py`
finds the interfaces and layers in a formula. No function here communicates.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.expressions.features import Features
from nwplmm_fenicsx.expressions.intervals import Enclosures, Interval
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import Node
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.root_finding import Bracket
from nwplmm_fenicsx.spaces.pieces import Pieces, edges_of_simplex, joined

ROUNDING = 8 * np.finfo(float).eps
TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class CompositeRuleThresholds:
    """The numbers that decide how far the pieces of a cell are bisected, and where they are cut."""

    nonlinearity: float = 0.25
    """An interface is nearly flat on a piece if samples of its level-set function deviate from a
    linear function by at most this fraction of their range. Straight cuts then follow it."""
    nonlinearity_bound: float = 2.0
    """On a nearly flat piece, the pessimistic bound that interval arithmetic gives on the deviation
    from a linear function is at most this multiple of the range."""
    touching: float = 1e-11
    """A cut that is nearer to a vertex than this fraction of the piece passes through the vertex,
    so that rounding makes no slivers."""
    max_unresolved: tuple[int, ...] = (0, 64, 48, 96)
    """By dimension, the most pieces of one simplex that are bisected at once. A point singularity
    stays below this. A thin layer would need ever more pieces, and is left to the lines."""
    smallest: float = 1e-12
    """Bisection ends at pieces of this diameter in the reference cell, which is near rounding."""


THRESHOLDS = CompositeRuleThresholds()

type Values = Callable[[NDArray[np.intp], Array, Collection[str]], Mapping[str, Array]]
"""Evaluates names in n cells, at reference coordinates of the shape (n, points, axes)."""


class Rule(NamedTuple):
    """A quadrature rule as groups of points, each on one line in one cell.

    The points and the weights refer to the reference cell.
    """

    cells: NDArray[np.intp]
    points: Array
    weights: Array


class Inspection:
    """Finds out, by samples and interval arithmetic, which features each of some pieces holds."""

    def __init__(self, features: Features, values: Values, pieces: Pieces) -> None:
        self._features, self._count = features, len(pieces.cells)
        self._first, self._second = edges_of_simplex(pieces.dimension)
        middles = (pieces.corners[:, self._first] + pieces.corners[:, self._second]) / 2
        points = np.concatenate([pieces.corners, middles], axis=1)
        self._samples = values(pieces.cells, points, features.names)
        self._vertices, self._boxes = pieces.dimension + 1, dict[str, Interval]()
        for name, each in self._samples.items():
            if not each.ndim:
                self._boxes[name] = Interval(each, each)
                continue
            ends, deviation = self._ends_and_deviation(each)
            self._boxes[name] = Interval(ends.min(axis=1) - deviation, ends.max(axis=1) + deviation)
        self._bounds = Enclosures(self._boxes)

    def has_varying_data(self) -> NDArray[np.bool_]:
        """For each piece, whether the data vary in it. A factor of 0 may hide their features."""
        varying = np.zeros(self._count, bool)
        for node in self._features.coefficients:
            varying |= self._bounds(node).width > 0
        return varying

    def is_short(self, inner: Node | None = None) -> NDArray[np.bool_]:
        """For each piece, whether it holds a thin layer. `inner` selects one of the `profiles`."""
        return np.broadcast_to(self._features.has_short_scale(self._bounds, inner), self._count)

    def crossing(self, function: Node) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """For each piece, whether a function may change sign, and whether it is far from linear."""
        ends, deviation = self._ends_and_deviation(evaluate(function, self._samples))
        rest, noise, plain = np.zeros(self._count), np.zeros(self._count), self._bounds(function)
        with np.errstate(all="ignore"):
            for name, slope in self._features.gradients[function].items():
                box, slopes = self._boxes[name], self._bounds(slope)
                rest += np.where(box.width > 0, slopes.width * box.width / 2, 0.0)
                noise += ROUNDING * box.max_abs * slopes.min_abs
            least, largest = ends.min(axis=1), ends.max(axis=1)
            noise += THRESHOLDS.touching * np.nan_to_num(spread := largest - least, posinf=0)
            low = np.fmax(plain.low, least - rest - deviation)
            high = np.fmin(plain.high, largest + rest + deviation)
            is_flat = deviation <= THRESHOLDS.nonlinearity * spread
            is_flat &= rest <= THRESHOLDS.nonlinearity_bound * spread
            return (low < -noise) & (high > noise), ~is_flat

    def _ends_and_deviation(self, samples: Array) -> tuple[Array, Array]:
        """Return the vertex values, and a bound on how far a parabola leaves their plane."""
        ends, middles = np.split(samples, [self._vertices], axis=1)
        with np.errstate(all="ignore"):
            gaps = middles - (ends[:, self._first] + ends[:, self._second]) / 2
            noise = ROUNDING * abs(ends).max(axis=1)
        return ends, 2 * np.maximum(abs(gaps).max(axis=1, initial=0) - noise, 0)


def composite_rule(features: Features, values: Values, pieces: Pieces, degree: int) -> Rule:
    """Make a rule that is exact for polynomials of this degree on each side of the interfaces."""
    if not pieces.dimension:
        return Rule(pieces.cells, pieces.corners, np.ones((len(pieces.cells), 1)))
    groups = _oriented(features, values, _resolved(features, values, pieces))
    rules = (_swept(features, values, each, first, degree) for first, each in groups.items())
    return Rule(*(np.concatenate(each) for each in zip(*rules, strict=True)))


def _swept(features: Features, values: Values, pieces: Pieces, first: int, degree: int) -> Rule:
    """Make a rule on lines from the face of the `first` so many vertices to the opposite face."""
    last, axes = pieces.dimension + 1 - first, pieces.corners.shape[2]
    start_points, start_weights = _base_rule(first - 1, degree)
    end_points, end_weights = _base_rule(last - 1, degree)
    starts = np.repeat(start_points @ pieces.corners[:, :first], len(end_points), axis=1)
    ends = np.tile(end_points @ pieces.corners[:, first:], (len(start_points), 1))
    starts, ends = starts.reshape(-1, axes), ends.reshape(-1, axes)
    weights = np.outer(pieces.sizes, np.outer(start_weights, end_weights)).ravel()
    cells = np.repeat(pieces.cells, len(start_points) * len(end_points))
    lines = Pieces(cells, np.stack([starts, ends], axis=1), np.arange(len(cells)))
    parts = _resolved(features, values, lines) if pieces.dimension > 1 and len(cells) else lines
    nodes, gauss = basix.make_quadrature(basix.CellType.interval, degree + pieces.dimension - 1)
    lengths = np.linalg.norm(ends - starts, axis=1).clip(TINY)[parts.origins, None]
    steps = parts.corners[:, 1:] - parts.corners[:, :1]
    points = parts.corners[:, :1] + nodes * steps
    t = np.linalg.norm(points - starts[parts.origins, None], axis=2) / lengths
    factors = weights[parts.origins, None] * np.linalg.norm(steps, axis=2) / lengths
    # This is the Jacobian of Duffy's map, with t from 0 to 1 along a line.
    return Rule(parts.cells, points, factors * gauss * t ** (last - 1) * (1 - t) ** (first - 1))


def _resolved(features: Features, values: Values, pieces: Pieces) -> Pieces:
    """Bisect the pieces until lines can follow the data, and cut them along the interfaces."""
    smooth, crossed = list[Pieces](), list[Pieces]()
    first, second = edges_of_simplex(pieces.dimension)
    for _ in range(pieces.dimension * math.ceil(-math.log2(THRESHOLDS.smallest))):
        inspection = Inspection(features, values, pieces)
        unresolved, crosses, has_layer = np.zeros((3, len(pieces.cells)), bool)
        for inner in features.profiles:
            short = inspection.is_short(inner)
            # Lines resolve one flat layer. A curved or a second layer needs bisection.
            needs_bisection = pieces.dimension == 1 or has_layer | inspection.crossing(inner)[1]
            unresolved |= short & needs_bisection
            has_layer |= short
        for function in features.level_sets:
            changes_sign, is_curved = inspection.crossing(function)
            crosses |= changes_sign
            unresolved |= changes_sign & is_curved
        counts = np.bincount(pieces.origins, unresolved)[pieces.origins]
        unresolved &= counts <= THRESHOLDS.max_unresolved[pieces.dimension]
        smooth.append(pieces.chosen(~unresolved & ~crosses))
        crossed.append(pieces.chosen(~unresolved & crosses))
        if not len((pieces := pieces.chosen(unresolved)).cells):
            break
        lengths = ((pieces.corners[:, first] - pieces.corners[:, second]) ** 2).sum(axis=2)
        longest = lengths.argmax(axis=1)
        pieces = pieces.split(first[longest], second[longest], np.full(len(longest), 0.5))
    pieces, rest = joined(crossed), pieces
    for function in features.level_sets:
        pieces = _cut(function, values, pieces, np.zeros(pieces.origins.max(initial=0) + 1))
    return joined([*smooth, pieces, rest])


def _oriented(features: Features, values: Values, pieces: Pieces) -> dict[int, Pieces]:
    """Order each piece's vertices for `_swept`, and group the pieces by its argument `first`.

    A piece that holds a layer is cut so that its vertices lie on two of the layer's level sets.
    """
    groups: dict[int, list[Pieces]] = {}
    for inner in features.profiles if pieces.dimension > 1 else ():
        short = Inspection(features, values, pieces).is_short(inner)
        own, pieces = pieces.chosen(short), pieces.chosen(~short)
        own = own._replace(origins=np.arange(len(own.cells)))
        for levels in np.sort(_at(inner, values, own.cells, own.corners)).T[1:-1]:
            own = _cut(inner, values, own, levels)
        nodal = _at(inner, values, own.cells, own.corners)
        middles = (nodal.min(axis=1) + nodal.max(axis=1))[:, None] / 2
        counts = (nodal < middles).sum(axis=1).clip(1, own.dimension)
        for count in range(1, own.dimension + 1):
            groups.setdefault(count, []).append(own.sorted(nodal).chosen(counts == count))
    # In the other pieces, the lines start at the vertex farthest from the nearest interface.
    nearest, keys = np.full(len(pieces.cells), np.inf), np.zeros(pieces.corners.shape[:2])
    for function in features.level_sets:
        nodal = np.nan_to_num(abs(_at(function, values, pieces.cells, pieces.corners)), posinf=0)
        distances = nodal.sum(axis=1) / nodal.max(axis=1).clip(TINY)
        keys = np.where((distances < nearest)[:, None], -nodal, keys)
        nearest = np.minimum(distances, nearest)
    groups.setdefault(1, []).append(pieces.sorted(keys))
    return {count: joined(parts) for count, parts in groups.items()}


def _at(function: Node, values: Values, cells: NDArray[np.intp], points: Array) -> Array:
    return evaluate(function, values(cells, points, function.names))


def _cut(function: Node, values: Values, pieces: Pieces, levels: Array) -> Pieces:
    """Cut the pieces until the function crosses the level of their origin on no edge."""
    done, (first, second) = list[Pieces](), edges_of_simplex(pieces.dimension)
    nodal = _at(function, values, pieces.cells, pieces.corners) - levels[pieces.origins, None]
    nodal[abs(nodal) <= THRESHOLDS.touching * np.ptp(nodal, axis=1, keepdims=True)] = 0
    for _ in first:  # a cut removes one such edge from both halves, and adds none
        changes = np.sign(nodal[:, first]) * np.sign(nodal[:, second]) < 0
        done.append(pieces.chosen(~(cut := changes.any(axis=1))))
        pieces, nodal, edge = pieces.chosen(cut), nodal[cut], changes[cut].argmax(axis=1)
        if not len(edge):
            break
        rows, i, j = np.arange(len(edge)), first[edge], second[edge]
        edges = pieces._replace(corners=np.stack([pieces.corners[rows, k] for k in (i, j)], axis=1))
        fractions = _roots(function, values, edges, levels, nodal[rows, i], nodal[rows, j])
        pieces, nodal = pieces.split(i, j, fractions), np.concatenate([nodal, nodal])
        nodal[rows, j] = nodal[rows + len(rows), i] = 0
    return joined([*done, pieces])


def _roots(
    function: Node, values: Values, edges: Pieces, levels: Array, at_start: Array, at_end: Array
) -> Array:
    """Return the fraction of each edge at which a function takes the level of the edge's origin.

    `at_start` and `at_end` are the function minus that level at the two ends.
    """
    bracket = Bracket(np.zeros_like(at_start), at_start, np.ones_like(at_end), at_end)
    accuracy = THRESHOLDS.touching / 100  # so that a cut through a vertex is recognized
    tolerance = accuracy * abs(at_end - at_start)
    roots, rows = np.ones_like(at_end), np.arange(len(at_end))
    for _ in range(40):  # in so many steps even bisection would be precise
        roots[rows] = fraction = bracket.next_point()
        cells, ends, origins = edges.chosen(rows)
        points = ends[:, :1] + fraction[:, None, None] * (ends[:, 1:] - ends[:, :1])
        value = _at(function, values, cells, points)[:, 0] - levels[origins]
        pending = (abs(fraction - bracket.newest) > accuracy) & (abs(value) > tolerance[rows])
        if not len(rows := rows[pending]):
            break
        bracket = Bracket(*(each[pending] for each in bracket.narrowed(fraction, value)))
    return roots


@cache
def _base_rule(dimension: int, degree: int) -> tuple[Array, Array]:
    """Return barycentric coordinates and weights of a rule on a point, interval or triangle."""
    if not dimension:
        return np.ones((1, 1)), np.ones(1)
    cell_type = basix.CellType.interval if dimension == 1 else basix.CellType.triangle
    points, weights = (np.asarray(each) for each in basix.make_quadrature(cell_type, degree))
    return np.column_stack([1 - points.sum(axis=1), points]), weights
