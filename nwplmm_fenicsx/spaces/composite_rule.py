"""Quadrature on cells in which the data jump, or vary on a shorter scale than the cell.

A cell is split into simplices, which are bisected until their interfaces and layers are nearly
flat, and then cut along the interfaces. Each piece is swept by lines that cross its layer or its
interface, and the lines are split until the data are smooth on them. Nothing here communicates.
"""

import itertools
import math
from collections.abc import Callable, Collection, Mapping
from functools import cache
from typing import NamedTuple, Self

import basix
import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.expressions.features import Features
from nwplmm_fenicsx.expressions.intervals import Enclosures, Interval
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import Node
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.root_finding import Bracket

# An interface is nearly flat on a piece if its function is linear there to the first share, as far
# as samples show, and to the second by interval arithmetic, which overestimates.
FLAT, SURELY_FLAT = 0.25, 2.0
# A cut nearer to a vertex than this share of the piece is taken to pass through that vertex.
TOUCHING = 1e-11
ROUNDING = 8 * np.finfo(float).eps
# A point singularity keeps few pieces of a cell busy, and a thin layer ever more. The lines resolve
# a layer, so bisection ends at these counts, for pieces of one, two and three dimensions.
MOST_BUSY = (0, 64, 48, 96)
SMALLEST, MOST_ROOT_STEPS = 1e-12, 40

type Values = Callable[[NDArray[np.intp], Array, Collection[str]], Mapping[str, Array]]
"""Some names' values in cells (n), at points of the reference cell (n, points, axes)."""


class Pieces(NamedTuple):
    """Simplices within cells."""

    cells: NDArray[np.intp]
    corners: Array
    """In the reference cell, as (pieces, vertices, axes)."""
    origins: NDArray[np.intp]
    """The number of the simplex from which each was split."""

    @classmethod
    def covering(cls, cells: NDArray[np.intp], cell_type: basix.CellType, side: int | None) -> Self:
        """Those that make up these cells, or their facets of one number."""
        corners = _simplices(cell_type, side)
        cells = np.repeat(cells, len(corners))
        return cls(cells, np.resize(corners, (len(cells), *corners.shape[1:])), cells)

    def chosen(self, mask: NDArray | slice) -> "Pieces":
        return Pieces(self.cells[mask], self.corners[mask], self.origins[mask])

    def sorted(self, keys: Array) -> "Pieces":
        """With each one's vertices in the order of a key."""
        order = keys.argsort(axis=1)[:, :, None]
        return self._replace(corners=np.take_along_axis(self.corners, order, axis=1))

    def split(self, first: NDArray, second: NDArray, shares: Array) -> "Pieces":
        """Each in two, at a share of the way along the edge between two of its vertices."""
        rows, one, other = np.arange(len(self.cells)), self.corners.copy(), self.corners.copy()
        a, b = self.corners[rows, first], self.corners[rows, second]
        one[rows, second] = other[rows, first] = a + shares[:, None] * (b - a)
        return _joined([self._replace(corners=one), self._replace(corners=other)])

    @property
    def dimension(self) -> int:
        return self.corners.shape[1] - 1

    @property
    def sizes(self) -> Array:
        """Their volumes, times the factorial of their dimension."""
        edges = self.corners[:, 1:] - self.corners[:, :1]
        if self.dimension == edges.shape[2]:
            return np.abs(np.linalg.det(edges))
        return np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))


class Rule(NamedTuple):
    """Groups of points, each on one line in one cell. The weights are the reference cell's."""

    cells: NDArray[np.intp]
    points: Array
    weights: Array


class Inspection:
    """What the features do on each of some pieces."""

    def __init__(self, features: Features, values: Values, pieces: Pieces) -> None:
        self._features, self._count = features, len(pieces.cells)
        self._first, self._second = _edges(pieces.dimension)
        middles = (pieces.corners[:, self._first] + pieces.corners[:, self._second]) / 2
        points = np.concatenate([pieces.corners, middles], axis=1)
        self._samples = values(pieces.cells, points, features.names)
        self._vertices, self._boxes = pieces.dimension + 1, dict[str, Interval]()
        for name, each in self._samples.items():
            if not each.ndim:
                self._boxes[name] = Interval(each, each)
                continue
            ends, bulge = self._ends_and_bulge(each)
            self._boxes[name] = Interval(ends.min(axis=1) - bulge, ends.max(axis=1) + bulge)
        self._bounds = Enclosures(self._boxes)

    def has_varying_data(self) -> NDArray[np.bool_]:
        """Not so where a factor of 0, say, hides all features in the coordinates."""
        varying = np.zeros(self._count, bool)
        for node in self._features.data:
            varying |= self._bounds(node).width > 0
        return varying

    def is_short(self, inner: Node | None = None) -> NDArray[np.bool_]:
        return np.broadcast_to(self._features.are_short(self._bounds, inner), self._count)

    def crossing(self, function: Node) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Whether a function may change its sign, and whether it is far from linear."""
        ends, bulge = self._ends_and_bulge(evaluate(function, self._samples))
        rest, noise, plain = np.zeros(self._count), np.zeros(self._count), self._bounds(function)
        with np.errstate(all="ignore"):
            for name, slope in self._features.gradients[function].items():
                box, slopes = self._boxes[name], self._bounds(slope)
                rest += np.where(box.width > 0, slopes.width * box.width / 2, 0.0)
                noise += ROUNDING * box.farthest * slopes.nearest
            least, largest = ends.min(axis=1), ends.max(axis=1)
            noise += TOUCHING * np.nan_to_num(spread := largest - least, posinf=0)
            low = np.fmax(plain.low, least - rest - bulge)
            high = np.fmin(plain.high, largest + rest + bulge)
            is_flat = (bulge <= FLAT * spread) & (rest <= SURELY_FLAT * spread)
            return (low < -noise) & (high > noise), ~is_flat

    def _ends_and_bulge(self, samples: Array) -> tuple[Array, Array]:
        """The values at the vertices, and a bound on how far a parabola strays from their plane."""
        ends, middles = np.split(samples, [self._vertices], axis=1)
        with np.errstate(all="ignore"):
            gaps = middles - (ends[:, self._first] + ends[:, self._second]) / 2
            noise = ROUNDING * abs(ends).max(axis=1)
        return ends, 2 * np.maximum(abs(gaps).max(axis=1, initial=0) - noise, 0)


def composite_rule(features: Features, values: Values, pieces: Pieces, degree: int) -> Rule:
    """A rule that is exact for polynomials of this degree on each side of the interfaces."""
    if not pieces.dimension:
        return Rule(pieces.cells, pieces.corners, np.ones((len(pieces.cells), 1)))
    groups = _oriented(features, values, _resolved(features, values, pieces))
    rules = (_swept(features, values, each, first, degree) for first, each in groups.items())
    return Rule(*(np.concatenate(each) for each in zip(*rules, strict=True)))


def _swept(features: Features, values: Values, pieces: Pieces, first: int, degree: int) -> Rule:
    """The rule on lines from the face of the `first` so many vertices to that of the others."""
    last, axes = pieces.dimension + 1 - first, pieces.corners.shape[2]
    (heads, of_heads), (feet, of_feet) = (_base_rule(each - 1, degree) for each in (first, last))
    starts = np.repeat(heads @ pieces.corners[:, :first], len(feet), axis=1).reshape(-1, axes)
    ends = np.tile(feet @ pieces.corners[:, first:], (len(heads), 1)).reshape(-1, axes)
    weights = np.outer(pieces.sizes, np.outer(of_heads, of_feet)).ravel()
    cells = np.repeat(pieces.cells, len(heads) * len(feet))
    lines = Pieces(cells, np.stack([starts, ends], axis=1), np.arange(len(cells)))
    parts = _resolved(features, values, lines) if pieces.dimension > 1 and len(cells) else lines
    nodes, gauss = basix.make_quadrature(basix.CellType.interval, degree + pieces.dimension - 1)
    lengths = np.linalg.norm(ends - starts, axis=1).clip(1e-300)[parts.origins, None]
    steps = parts.corners[:, 1:] - parts.corners[:, :1]
    points = parts.corners[:, :1] + nodes * steps
    t = np.linalg.norm(points - starts[parts.origins, None], axis=2) / lengths
    factors = weights[parts.origins, None] * np.linalg.norm(steps, axis=2) / lengths
    # This is the Jacobian of Duffy's map, with t from 0 to 1 along a line.
    return Rule(parts.cells, points, factors * gauss * t ** (last - 1) * (1 - t) ** (first - 1))


def _resolved(features: Features, values: Values, pieces: Pieces) -> Pieces:
    """The pieces, bisected until lines can follow the data, and cut along the interfaces."""
    smooth, crossed, (first, second) = list[Pieces](), list[Pieces](), _edges(pieces.dimension)
    for _ in range(pieces.dimension * math.ceil(-math.log2(SMALLEST))):
        inspection = Inspection(features, values, pieces)
        busy, crosses, has_layer = np.zeros((3, len(pieces.cells)), bool)
        for inner in features.profiles:
            short = inspection.is_short(inner)
            busy |= short & (pieces.dimension == 1 or has_layer | inspection.crossing(inner)[1])
            has_layer |= short
        for function in features.level_sets:
            one, curved = inspection.crossing(function)
            crosses, busy = crosses | one, busy | (one & curved)
        busy &= np.bincount(pieces.origins, busy)[pieces.origins] <= MOST_BUSY[pieces.dimension]
        smooth.append(pieces.chosen(~busy & ~crosses))
        crossed.append(pieces.chosen(~busy & crosses))
        if not len((pieces := pieces.chosen(busy)).cells):
            break
        lengths = ((pieces.corners[:, first] - pieces.corners[:, second]) ** 2).sum(axis=2)
        longest = lengths.argmax(axis=1)
        pieces = pieces.split(first[longest], second[longest], np.full(len(longest), 0.5))
    pieces, rest = _joined(crossed), pieces
    for function in features.level_sets:
        pieces = _cut(function, values, pieces, np.zeros(pieces.origins.max(initial=0) + 1))
    return _joined([*smooth, pieces, rest])


def _oriented(features: Features, values: Values, pieces: Pieces) -> dict[int, Pieces]:
    """The pieces, by the number of their first vertices from which the lines are to start.

    One that holds a layer is cut so that its vertices lie on two of the layer's level sets.
    """
    groups: dict[int, list[Pieces]] = {}
    for inner in features.profiles if pieces.dimension > 1 else ():
        short = Inspection(features, values, pieces).is_short(inner)
        own, pieces = pieces.chosen(short), pieces.chosen(~short)
        own = own._replace(origins=np.arange(len(own.cells)))
        for heights in np.sort(_at(inner, values, own.cells, own.corners)).T[1:-1]:
            own = _cut(inner, values, own, heights)
        levels = _at(inner, values, own.cells, own.corners)
        middles = (levels.min(axis=1) + levels.max(axis=1))[:, None] / 2
        counts = (levels < middles).sum(axis=1).clip(1, own.dimension)
        for count in range(1, own.dimension + 1):
            groups.setdefault(count, []).append(own.sorted(levels).chosen(counts == count))
    # The others' lines start at the vertex that is farthest from the nearest interface.
    nearest, keys = np.full(len(pieces.cells), np.inf), np.zeros(pieces.corners.shape[:2])
    for function in features.level_sets:
        levels = np.nan_to_num(abs(_at(function, values, pieces.cells, pieces.corners)), posinf=0)
        distances = levels.sum(axis=1) / levels.max(axis=1).clip(1e-300)
        keys = np.where((distances < nearest)[:, None], -levels, keys)
        nearest = np.minimum(distances, nearest)
    groups.setdefault(1, []).append(pieces.sorted(keys))
    return {count: _joined(parts) for count, parts in groups.items()}


def _at(function: Node, values: Values, cells: NDArray[np.intp], points: Array) -> Array:
    return evaluate(function, values(cells, points, function.names))


def _cut(function: Node, values: Values, pieces: Pieces, heights: Array) -> Pieces:
    """Pieces on none of whose edges the function passes the height given for their origin."""
    done, (first, second) = list[Pieces](), _edges(pieces.dimension)
    levels = _at(function, values, pieces.cells, pieces.corners) - heights[pieces.origins, None]
    levels[abs(levels) <= TOUCHING * np.ptp(levels, axis=1, keepdims=True)] = 0
    for _ in first:  # a cut takes one such edge from both halves, and adds none
        changes = np.sign(levels[:, first]) * np.sign(levels[:, second]) < 0
        done.append(pieces.chosen(~(cut := changes.any(axis=1))))
        pieces, levels, edge = pieces.chosen(cut), levels[cut], changes[cut].argmax(axis=1)
        if not len(edge):
            break
        rows, i, j = np.arange(len(edge)), first[edge], second[edge]
        edges = pieces._replace(corners=np.stack([pieces.corners[rows, k] for k in (i, j)], axis=1))
        shares = _roots(function, values, edges, heights, levels[rows, i], levels[rows, j])
        pieces, levels = pieces.split(i, j, shares), np.concatenate([levels, levels])
        levels[rows, j] = levels[rows + len(rows), i] = 0
    return _joined([*done, pieces])


def _roots(
    function: Node, values: Values, edges: Pieces, heights: Array, below: Array, above: Array
) -> Array:
    """How far along each edge a function has its height, by the Illinois rule."""
    bracket = Bracket(np.zeros_like(below), below, np.ones_like(below), above)
    roots, goal, rows = (
        np.ones_like(below),
        TOUCHING / 100 * abs(above - below),
        np.arange(len(below)),
    )
    for _ in range(MOST_ROOT_STEPS):
        roots[rows] = share = bracket.next_point()
        cells, ends, origins = edges.chosen(rows)
        points = ends[:, :1] + share[:, None, None] * (ends[:, 1:] - ends[:, :1])
        value = _at(function, values, cells, points)[:, 0] - heights[origins]
        going = (abs(share - bracket.newest) > TOUCHING / 100) & (abs(value) > goal[rows])
        if not len(rows := rows[going]):
            break
        bracket = Bracket(*(each[going] for each in bracket.narrowed(share, value)))
    return roots


def _joined(parts: list[Pieces]) -> Pieces:
    return Pieces(*(np.concatenate(each) for each in zip(*parts, strict=True)))


@cache
def _edges(dimension: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    first, second = np.triu_indices(dimension + 1, 1)
    return first, second


@cache
def _base_rule(dimension: int, degree: int) -> tuple[Array, Array]:
    """Barycentric coordinates and weights on a point, an interval or a triangle."""
    if not dimension:
        return np.ones((1, 1)), np.ones(1)
    cell_type = basix.CellType.interval if dimension == 1 else basix.CellType.triangle
    points, weights = (np.asarray(each) for each in basix.make_quadrature(cell_type, degree))
    return np.column_stack([1 - points.sum(axis=1), points]), weights


@cache
def _simplices(cell_type: basix.CellType, side: int | None) -> Array:
    """The reference cell or one of its facets as simplices: a cube by Kuhn's triangulation."""
    corners = np.asarray(basix.geometry(cell_type))
    dimension = corners.shape[1] - (side is not None)
    corners = corners if side is None else corners[basix.topology(cell_type)[-2][side]]
    if len(corners) == dimension + 1:
        return corners[None]
    paths = itertools.permutations(2 ** np.arange(dimension))
    return np.array([corners[np.cumsum([0, *path])] for path in paths])
