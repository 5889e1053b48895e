"""Integrands as trees, and the cells in which a quadrature rule cannot follow them."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray
from ufl.corealg.traversal import unique_pre_traversal

from nwplmm_fenicsx.energies.forms.sampling import Points, Sampler
from nwplmm_fenicsx.expressions.algebra import replace
from nwplmm_fenicsx.expressions.features import STEEP, Features, branches_of
from nwplmm_fenicsx.expressions.from_ufl import Untranslatable
from nwplmm_fenicsx.expressions.intervals import Enclosures
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import Node
from nwplmm_fenicsx.levels.parent_cells import own_cells
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import cell_facets, exterior_facets, sides_of
from nwplmm_fenicsx.spaces.composite_rule import Inspection, Pieces, Rule, composite_rule
from nwplmm_fenicsx.spaces.quadrature import Quadrature

INSPECTED_AT_ONCE = 1 << 15
# A function is continuous across a switch if it changes there by less than this share of its size.
CONTINUOUS, NEWTON_STEPS = 1e-6, 6
_SWITCHES = (ufl.classes.Conditional, ufl.classes.MinValue, ufl.classes.MaxValue)
_STEEP = tuple(getattr(ufl.classes, each.title()) for each in STEEP)


class Patch(NamedTuple):
    """Some own cells, or their facets of one number."""

    cells: NDArray[np.intp]
    side: int | None


class WeightedPoints(NamedTuple):
    points: Points
    reference: Array
    weights: Array
    """For an integral in space."""


def patches_of(mesh: Mesh, facets: NDArray[np.int32]) -> list[Patch]:
    """Collective."""
    cells, sides = sides_of(mesh, facets)
    own = cells < own_cells(mesh)
    return [Patch(cells[own & (sides == k)], k) for k in range(cell_facets(mesh).shape[1])]


def patches_under(integral: ufl.Integral, mesh: Mesh) -> list[Patch]:
    """Where it is taken. Raises `Untranslatable` for inner facets. Collective."""
    kind, tags = integral.integral_type(), integral.subdomain_data()
    if kind not in ("cell", "exterior_facet"):
        raise Untranslatable
    entities: NDArray = np.arange(own_cells(mesh)) if kind == "cell" else exterior_facets(mesh)
    if integral.subdomain_id() != "everywhere":
        if not isinstance(tags, MeshTags):
            raise Untranslatable
        marked = tags.indices[np.isin(tags.values, integral.subdomain_id())]
        entities = entities[np.isin(entities, marked)]
    return [Patch(entities, None)] if kind == "cell" else patches_of(mesh, entities)


def may_be_rough(expression: ufl.core.expr.Expr) -> bool:
    """Whether it has the coordinates, a switch or a function that can be steep."""
    kinds = (ufl.SpatialCoordinate, *_SWITCHES, *_STEEP)
    return any(isinstance(node, kinds) for node in unique_pre_traversal(expression))


def switches_with_the_place(expression: ufl.core.expr.Expr) -> bool:
    switches = (x for x in unique_pre_traversal(expression) if isinstance(x, ufl.classes.Condition))
    return any(
        isinstance(x, ufl.SpatialCoordinate) for s in switches for x in unique_pre_traversal(s)
    )


class Integrand:
    """Some functions on patches of a mesh, with their features. Nothing here communicates."""

    def __init__(self, sampler: Sampler, patches: Sequence[Patch], roots: Sequence[Node]) -> None:
        self.sampler, self.patches, self.roots = sampler, patches, roots
        self._names = frozenset[str]().union(*(root.names for root in roots))
        self.features = Features(roots, sampler.coordinates, self._names & sampler.fields.keys())

    def rough_patches(self, *, in_the_fields: bool = True) -> Iterator[Patch]:
        """The parts of its patches in which it jumps or has a kink, or varies on a short scale.

        Jumps and steep functions `in_the_fields` are found where those have their present values.
        """
        features, sampler = self.features, self.sampler
        bounds = Enclosures(sampler.boxes())
        placed = [x for x in features.level_sets if x.names.isdisjoint(sampler.fields)]
        moving = [x for x in features.level_sets if x not in placed and bounds(x).nearest == 0]
        moving = [
            x for x in moving if in_the_fields and any(self.jumps(x, each) for each in self.patches)
        ]
        steep = [x for x in features.profiles if x.names.isdisjoint(sampler.coordinates)]
        everywhere = (
            placed
            or moving
            or any(
                features.are_short(bounds, each) for each in features.profiles if each not in steep
            )
        )
        for patch in self.patches if everywhere or (steep and in_the_fields) else ():
            rough = np.zeros(len(patch.cells), bool)
            for first in range(0, len(rough), INSPECTED_AT_ONCE):
                rows = slice(first, first + INSPECTED_AT_ONCE)
                if everywhere:
                    rough[rows] = self._inspect(
                        Patch(patch.cells[rows], patch.side), placed, moving
                    )
                for each in steep if in_the_fields else ():
                    names = frozenset[str]().union(*(x.names for x in features.profiles[each]))
                    nodal = Enclosures(sampler.nodal_ranges(patch.cells[rows], names))
                    rough[rows] |= features.are_short(nodal, each)
            if rough.any() and (patch.side is None or sampler.mesh.topology.dim > 1):
                yield Patch(patch.cells[rough], patch.side)

    def _inspect(self, patch: Patch, placed: list[Node], moving: list[Node]) -> NDArray[np.bool_]:
        """Whether each cell holds a short profile in the coordinates, or one of the level sets."""
        features, sampler = self.features, self.sampler
        pieces = Pieces.covering(patch.cells, sampler.mesh.basix_cell(), patch.side)
        rough, count = np.zeros(len(patch.cells), bool), len(pieces.cells) // len(patch.cells)
        layers = [
            each for each in features.profiles if each.names.intersection(sampler.coordinates)
        ]
        for number in range(count if pieces.dimension else 0):
            seen = Inspection(features, sampler.values, pieces.chosen(slice(number, None, count)))
            varying = seen.has_varying_data()
            for each in layers:
                rough |= seen.is_short(each) & varying
            for each in (*placed, *moving):
                rough |= seen.crossing(each)[0] & (varying | (each in moving))
        return rough

    def jumps(self, level_set: Node, patch: Patch) -> bool:
        """Whether a root differs on the two sides of a level set, where that is near the cells."""
        if not len(patch.cells):
            return False
        values = self.sampler.at(self.plain_rule(patch, 1).points, self._names)
        sizes = [abs(evaluate(root, values)) for root in self.roots]
        slopes, switch = self.features.gradients[level_set], self.features.level_sets[level_set]
        moved = [x for x in slopes if x in self.sampler.fields] or list(slopes)
        with np.errstate(all="ignore"):
            first = abs(evaluate(level_set, values))
            for _ in range(NEWTON_STEPS):
                gradient = {x: evaluate(slopes[x], values) for x in moved}
                step = evaluate(level_set, values) / sum(x * x for x in gradient.values())
                values |= {x: values[x] - step * gradient[x] for x in moved}
                if (found := abs(evaluate(level_set, values)) <= 1e-9 * first.max()).all():
                    break
            for root, size in zip(self.roots, sizes, strict=True):
                one, other = (
                    evaluate(replace(root, switch, x), values) for x in branches_of(switch)
                )
                if (found & (abs(one - other) > CONTINUOUS * np.nan_to_num(size).max())).any():
                    return True
        return False

    def plain_rule(self, patch: Patch, degree: int, nudge: float = 0.0) -> WeightedPoints:
        """The rule that a UFL measure of this degree uses, with its points moved by a `nudge`."""
        mesh, count = self.sampler.mesh, len(patch.cells)
        rule = Quadrature(mesh, degree, cells=patch.cells, side=patch.side)
        whole = Pieces.covering(np.zeros(1, np.intp), mesh.basix_cell(), patch.side)
        weights = (
            rule.weights / rule.weights.sum() * whole.sizes.sum() / math.factorial(whole.dimension)
        )
        points = rule.reference_points + nudge * np.array([1, 0.618, 0.236])[: mesh.topology.dim]
        return self._in_space(
            Rule(patch.cells, np.broadcast_to(points, (count, *points.shape)), weights), patch
        )

    def composite_rule(self, patch: Patch, degree: int) -> WeightedPoints:
        """A rule that follows the features."""
        pieces = Pieces.covering(patch.cells, self.sampler.mesh.basix_cell(), patch.side)
        return self._in_space(
            composite_rule(self.features, self.sampler.values, pieces, degree), patch
        )

    def _in_space(self, rule: Rule, patch: Patch) -> WeightedPoints:
        mesh = self.sampler.mesh
        corners = Pieces.covering(np.zeros(1, np.intp), mesh.basix_cell(), patch.side).corners[0]
        directions = np.linalg.qr((corners[1:] - corners[0]).T)[0].T
        points = Points(mesh, rule.cells, rule.points)
        return WeightedPoints(points, rule.points, rule.weights * points.stretch(directions))
