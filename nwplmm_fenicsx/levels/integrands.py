"""Finds the cells in which an integrand is under-resolved, and builds quadrature rules for them.

An integrand is under-resolved in a cell if it jumps there, has a kink, or varies on a shorter
scale than the cell. The integrands are inspected as expression trees, by interval arithmetic.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.local_mesh import own_cell_count
from nwplmm_fenicsx.energies.forms.sampling import Points, Sampler
from nwplmm_fenicsx.expressions.algebra import replace
from nwplmm_fenicsx.expressions.features import STEEP, Features, branches_of
from nwplmm_fenicsx.expressions.intervals import Enclosures
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import Node
from nwplmm_fenicsx.expressions.ufl_queries import contains
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import cell_facets, sides_of
from nwplmm_fenicsx.spaces.composite_rule import Inspection, Rule, composite_rule
from nwplmm_fenicsx.spaces.pieces import Pieces
from nwplmm_fenicsx.spaces.quadrature import Quadrature

# A direction in the reference cell that is parallel to no simple interface.
_OBLIQUE = np.array([1, 0.618, 0.236])
_BATCH = 1 << 15  # so many cells are inspected at once, which limits the memory


@dataclass(frozen=True)
class OscillationThresholds:
    """How under-resolved data are found and integrated, and how their errors are computed."""

    min_jump: float = 1e-6
    """A function is continuous across a level set if it changes by less of its largest value."""
    on_level_set: float = 1e-9
    """A point is on a level set once its function has fallen to this fraction of what it was."""
    max_rule: tuple[int, int, int] = (20, 10, 4)
    """In one to three dimensions, a composite rule of higher degree costs more than it gains."""
    displacement: float = 1e-10
    """A quadrature point on a jump may fall on either side. Both are tried, this far from it."""
    near_jump: float = 1e-8
    """A point may be on a jump if the level-set function has this fraction of its maximum."""
    normal_step: float = 1e-7
    """The step in the reference cell of the difference quotient for an interface's normal."""
    contrast: float = 2.0
    """Beyond this ratio of the diffusion within a cell, only the mean flux is meaningful."""
    degenerate: float = 0.01
    """A diffusion that vanishes at u counts as this fraction of the cell's, since u changes."""
    tolerance: float = 1e-3
    """The relative tolerance of a linear solve whose result goes into the error bar directly."""
    difference_tolerance: float = 1e-4
    """The relative tolerance of two linear solves whose results are subtracted."""


THRESHOLDS = OscillationThresholds()


class Entities(NamedTuple):
    """Some cells that this rank owns, or one facet of each of them."""

    cells: NDArray[np.intp]
    side: int | None
    """The facet's number in the reference cell, or None for the cells themselves."""


class WeightedPoints(NamedTuple):
    """A quadrature rule on some entities, with weights for an integral in physical space."""

    points: Points
    reference: Array
    """The points' coordinates in the reference cell."""
    weights: Array


def facet_entities(mesh: Mesh, facets: NDArray[np.int32]) -> list[Entities]:
    """Group facets by their number in the reference cell. Collective."""
    cells, sides = sides_of(mesh, facets)
    own = cells < own_cell_count(mesh)
    return [Entities(cells[own & (sides == k)], k) for k in range(cell_facets(mesh).shape[1])]


def needs_inspection(integrand: ufl.core.expr.Expr) -> bool:
    """Whether an integrand holds the coordinates, a conditional, min, max or a steep function."""
    switches = ufl.classes.Conditional, ufl.classes.MinValue, ufl.classes.MaxValue
    steep = (getattr(ufl.classes, each.title()) for each in STEEP)
    return contains(integrand, ufl.SpatialCoordinate, *switches, *steep)


class Integrand:
    """Some functions that are integrated over the same entities. No method communicates."""

    def __init__(
        self, sampler: Sampler, entities: Sequence[Entities], functions: Sequence[Node]
    ) -> None:
        self.sampler, self.entities, self.functions = sampler, entities, functions
        self._cell = sampler.mesh.basix_cell()
        self._names = frozenset[str]().union(*(each.names for each in functions))
        self.features = Features(functions, sampler.coordinates, self._names & set(sampler.fields))

    def underresolved(self, *, through_fields: bool = True) -> Iterator[Entities]:
        """Find the entities on which one of the functions is under-resolved.

        With `through_fields`, jumps and steep functions of the finite element functions count too,
        where these have their present values.
        """
        features, sampler = self.features, self.sampler
        bounds = Enclosures(sampler.boxes())
        # A level set is fixed in space, or moves with u. A profile is a layer in x, or steep in u.
        fixed = [x for x in features.level_sets if x.names.isdisjoint(sampler.fields)]
        steep = [x for x in features.profiles if x.names.isdisjoint(sampler.coordinates)]
        layers = [x for x in features.profiles if x not in steep]
        moving = [x for x in features.level_sets if x not in fixed and bounds(x).min_abs == 0]
        if not through_fields:
            moving, steep = [], []
        moving = [x for x in moving if any(self.jumps(x, each) for each in self.entities)]
        is_suspect = fixed or moving or any(features.has_short_scale(bounds, x) for x in layers)
        for cells, side in self.entities if is_suspect or steep else ():
            found = np.zeros(len(cells), bool)
            for first in range(0, len(cells), _BATCH):
                rows = slice(first, first + _BATCH)
                if is_suspect:
                    found[rows] = self._inspect(Entities(cells[rows], side), layers, fixed, moving)
                for each in steep:
                    names = frozenset[str]().union(*(x.names for x in features.profiles[each]))
                    nodal = Enclosures(sampler.nodal_ranges(cells[rows], names))
                    found[rows] |= features.has_short_scale(nodal, each)
            if found.any() and (side is None or sampler.mesh.topology.dim > 1):
                yield Entities(cells[found], side)

    def jumps(self, level_set: Node, entities: Entities) -> bool:
        """Whether a function differs on the two sides of a level set, near these entities."""
        if not len(entities.cells):
            return False
        values = self.sampler.at(self.gauss_rule(entities, 1).points, self._names)
        sizes = [abs(evaluate(function, values)) for function in self.functions]
        slopes, switch = self.features.gradients[level_set], self.features.level_sets[level_set]
        moved = [x for x in slopes if x in self.sampler.fields] or list(slopes)
        with np.errstate(all="ignore"):
            tolerance = THRESHOLDS.on_level_set * abs(evaluate(level_set, values)).max()
            for _ in range(6):  # Newton's method takes each point to the level set
                gradient = {x: evaluate(slopes[x], values) for x in moved}
                step = evaluate(level_set, values) / sum(x * x for x in gradient.values())
                values |= {x: values[x] - step * gradient[x] for x in moved}
                if (arrived := abs(evaluate(level_set, values)) <= tolerance).all():
                    break
            for function, size in zip(self.functions, sizes, strict=True):
                one, other = (
                    evaluate(replace(function, switch, x), values) for x in branches_of(switch)
                )
                differs = abs(one - other) > THRESHOLDS.min_jump * np.nan_to_num(size).max()
                if (arrived & differs).any():
                    return True
        return False

    def gauss_rule(self, entities: Entities, degree: int, offset: float = 0.0) -> WeightedPoints:
        """The rule that a UFL measure of this degree uses, with its points moved by an `offset`."""
        mesh, (cells, side) = self.sampler.mesh, entities
        rule = Quadrature(mesh, degree, cells=cells, side=side)
        whole = Pieces.covering(np.zeros(1, np.intp), self._cell, side)
        volume = whole.sizes.sum() / math.factorial(whole.dimension)
        points = rule.reference_points + offset * _OBLIQUE[: mesh.topology.dim]
        points = np.broadcast_to(points, (len(cells), *points.shape))
        return self._in_space(Rule(cells, points, rule.weights / rule.weights.sum() * volume), side)

    def composite_rule(self, entities: Entities, degree: int) -> WeightedPoints:
        """A rule on pieces of the entities, which follow the interfaces and layers of the data."""
        pieces = Pieces.covering(entities.cells, self._cell, entities.side)
        rule = composite_rule(self.features, self.sampler.values, pieces, degree)
        return self._in_space(rule, entities.side)

    def _inspect(
        self, entities: Entities, layers: list[Node], fixed: list[Node], moving: list[Node]
    ) -> NDArray[np.bool_]:
        """For each entity, whether it holds a thin layer, or a fixed or moving level set."""
        pieces = Pieces.covering(entities.cells, self._cell, entities.side)
        found = np.zeros(len(entities.cells), bool)
        per_entity = len(pieces.cells) // len(entities.cells)
        for number in range(per_entity if pieces.dimension else 0):
            chosen = pieces.chosen(slice(number, None, per_entity))
            inspection = Inspection(self.features, self.sampler.values, chosen)
            varying = inspection.has_varying_data()
            for each in layers:
                found |= inspection.is_short(each) & varying
            for each in (*fixed, *moving):
                found |= inspection.crossing(each)[0] & (varying | (each in moving))
        return found

    def _in_space(self, rule: Rule, side: int | None) -> WeightedPoints:
        """Map a rule from the reference cell, or from one of its facets, to physical space."""
        corners = Pieces.covering(np.zeros(1, np.intp), self._cell, side).corners[0]
        directions = np.linalg.qr((corners[1:] - corners[0]).T)[0].T
        points = Points(self.sampler.mesh, rule.cells, rule.points)
        return WeightedPoints(points, rule.points, rule.weights * points.stretch(directions))
