"""Computes the errors in cells whose data the quadrature rule does not resolve.

In such a cell, the discrete problem sees polynomials in place of the flux and the source. The
difference is a residual that no enriched space shows. Nothing in this file communicates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import basix
import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.energies.forms.sampling import Field, Points
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.expressions.calculus import derivative
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import ZERO, Node
from nwplmm_fenicsx.levels.energy_terms import EnergyTerm, WeakForm
from nwplmm_fenicsx.levels.integrands import THRESHOLDS, Entities, Integrand, WeightedPoints
from nwplmm_fenicsx.minimax.protocol import Array

DIRICHLET_VALUES_JUMP = (
    "the Dirichlet values jump, so the energy grows without end as the mesh is refined"
)


@dataclass(frozen=True, eq=False)
class DataErrors:
    """The errors from under-resolved data: four arrays over the own cells, and two loads."""

    underresolved: NDArray[np.bool_]
    consistency: Array
    """What exact integration adds to the energy, minus what u would then save by a kink."""
    uncertainty: Array
    """The uncertainty of the `consistency` error."""
    local_error: Array
    """The energy by which u would respond within the cell to the rest of the missed residual."""
    source_load: Array
    """The part of the source that the rule misses, as a load on this rank's unknowns."""
    flux_load: Array
    """The part of the flux that the rule misses, as a load on this rank's unknowns."""

    @classmethod
    def zeros(cls, cells: int, unknowns: int) -> Self:
        return cls(np.zeros(cells, bool), *np.zeros((3, cells)), *np.zeros((2, unknowns)))


class UnderresolvedCells:
    """A batch of sorted cells or facets, with a composite rule that resolves an integrand."""

    def __init__(
        self,
        integrand: Integrand,
        entities: Entities,
        terms: Sequence[EnergyTerm],
        degree: int,
        rule: int,
    ) -> None:
        """Build a composite rule as accurate as a `rule` of that degree is for smooth data.

        `terms` are all terms of the energy, and `degree` is the degree of the element.
        """
        self._integrand, self._sampler, self._entities = integrand, integrand.sampler, entities
        self._terms, self._degree, self._cells = terms, degree, entities.cells
        mesh = self._sampler.mesh
        self._dimension = mesh.topology.dim
        # A simplex within a quadrilateral or hexahedron sees the degrees of all axes together.
        rule = min(rule, 2 * degree + 4) * (1 if mesh.ufl_cell().is_simplex else self._dimension)
        rule = min(rule, max(THRESHOLDS.max_rule[self._dimension - 1], 2 * degree + 2))
        self._exact = integrand.composite_rule(entities, rule)
        self._rows = np.searchsorted(entities.cells, self._exact.points.cells)
        self.point_count = self._exact.weights.size

    def add_term(self, errors: DataErrors, term: EnergyTerm, rule: int) -> None:
        """Add the errors of one term of the energy, measured from a rule of the degree `rule`."""
        sampler, exact, cells = self._sampler, self._exact, self._cells
        values = sampler.at(exact.points, term.names)

        def by_gauss(degree: int, offset: float) -> Array:
            points, _, weights = self._integrand.gauss_rule(self._entities, degree, offset)
            density = evaluate(term.density, sampler.at(points, term.density.names))
            return np.asarray((weights * density).sum(axis=1))

        errors.underresolved[cells] = True
        integral = self._integral(evaluate(term.density, values))
        errors.consistency[cells] += integral - by_gauss(rule, 0.0)
        for degree in filter(self._may_hit_a_jump, {term.degree, rule}):
            ahead, behind = (by_gauss(degree, sign * THRESHOLDS.displacement) for sign in (1, -1))
            errors.uncertainty[cells] += abs(ahead - behind)
        projected = _Projection(term, self._entities, self._degree - 1, exact)
        for number, weak in enumerate(term.weak_forms):
            if weak.source is not ZERO:
                source = evaluate(weak.source, values) - projected(weak.source)
                least_diffusion, _ = self._diffusion_range(number)
                errors.local_error[cells] += self._source_gain(source) / least_diffusion
                load = source * exact.weights
                sampler.add_load(errors.source_load, exact.points, number, load, None)
            if self._entities.side is None and any(each is not ZERO for each in weak.flux):
                load = self._add_flux(errors, weak, values, projected) * exact.weights[..., None]
                sampler.add_load(errors.flux_load, exact.points, number, 0 * exact.weights, load)

    def add_dirichlet_values(self, errors: DataErrors, u: Field) -> None:
        """Add the error of interpolating the Dirichlet values g.

        The gap g - u on the boundary costs at most its norm times the norm of the two gradients.
        """
        sampler, (formula,) = self._sampler, self._integrand.functions
        axes = range(len(sampler.coordinates))
        value, *slopes = (sampler.name_of(u._replace(axis=axis)) for axis in (None, *axes))
        values = sampler.at(self._exact.points, {*formula.names, value, *slopes})
        for function in self._integrand.features.level_sets:
            above, below = (self._integral(way * evaluate(function, values) > 0) for way in (1, -1))
            crossed = self._entities._replace(cells=self._cells[(above > 0) & (below > 0)])
            if self._integrand.jumps(function, crossed):
                raise SolverError(DIRICHLET_VALUES_JUMP)
        steepness = sum(
            evaluate(derivative(formula, x), values) ** 2 + values[slope] ** 2
            for x, slope in zip(sampler.coordinates, slopes, strict=True)
        )
        gap = self._integral((evaluate(formula, values) - values[value]) ** 2)
        errors.underresolved[self._cells] = True
        norms = np.sqrt(gap * self._integral(np.asarray(steepness)))
        errors.uncertainty[self._cells] += self._diffusion_range(0)[1] * norms

    def _may_hit_a_jump(self, degree: int) -> bool:
        """Whether a point of the rule of this degree lies on an interface, or very near one."""
        points = self._integrand.gauss_rule(self._entities, degree).points
        for function in self._integrand.features.level_sets:
            samples = abs(evaluate(function, self._sampler.at(points, function.names)))
            is_near = samples.min(axis=1) <= THRESHOLDS.near_jump * samples.max(axis=1)
            if samples.shape[1] == 1 or is_near.any():
                return True
        return False

    def _integral(self, values: NDArray) -> Array:
        """Integrate values at the points of the composite rule over each cell."""
        sums = (self._exact.weights * values).sum(axis=1)
        return np.asarray(np.bincount(self._rows, sums, len(self._cells)), float)

    def _add_flux(
        self, errors: DataErrors, weak: WeakForm, values: dict[str, Array], projected: "_Projection"
    ) -> Array:
        """Add the energy that u would save (its gain) by a kink at an interface, as in a laminate.

        If there is no single interface, a bound on any gain is added. The result is the missed
        flux, as it acts on the finite element space.
        """
        cells, normals = self._cells, self._normals()
        sampled = reduce(np.minimum, map(projected.samples, weak.diagonal))
        mean_only = sampled.max(axis=1) > THRESHOLDS.contrast * sampled.min(axis=1)
        flux = np.stack([evaluate(x, values) - projected(x, mean_only) for x in weak.flux], axis=2)
        if normals is None:
            diffusion = reduce(np.minimum, (evaluate(x, values) for x in weak.diagonal))
            across = flux
        else:
            parts = [
                normals[..., i] * normals[..., j] * evaluate(entry, values)
                for i, row in enumerate(weak.diffusion)
                for j, entry in enumerate(row)
                if entry is not ZERO or i == j
            ]
            diffusion = np.sum(parts, axis=0)
            across = normals * (flux * normals).sum(axis=2, keepdims=True)
        mean = projected.mean(sampled)[self._rows, None]
        if_degenerate = np.where(mean > 0, THRESHOLDS.degenerate * mean, np.inf)
        diffusion = np.where(diffusion > 0, diffusion, if_degenerate)
        gain, ratio = (across**2).sum(axis=2) / (2 * diffusion), mean / diffusion
        errors.consistency[cells] -= self._integral(gain)
        # In a stiff sliver the gain nearly undoes the rule's error, and only the rest is uncertain.
        uncertain = gain if normals is None else gain * np.minimum(ratio, 1)
        errors.uncertainty[cells] += self._integral(uncertain)
        along = sum(self._integral(each) ** 2 for each in np.moveaxis(flux - across, 2, 0))
        errors.local_error[cells] += along / self._integral(diffusion + mean)
        return np.asarray(flux + across * (ratio[..., None] - 1))

    def _normals(self) -> Array | None:
        """The normal of the nearest interface or layer, for each line of the composite rule.

        The result is None if a layer meets another layer or an interface.
        """
        features, axes = self._integrand.features, len(self._sampler.coordinates)
        if axes == 1:
            return np.ones((1, 1, 1))
        if features.profiles and len(features.profiles) + len(features.level_sets) > 1:
            return None
        stencil = THRESHOLDS.normal_step * np.eye(self._dimension + 1, self._dimension, -1)
        reference = self._exact.reference.mean(axis=1, keepdims=True) + stencil
        points = Points(self._sampler.mesh, self._exact.points.cells, reference)
        values = self._sampler.at(points, features.names)
        nearest, normals = np.full(len(reference), np.inf), np.zeros((len(reference), axes))
        for function in (*features.level_sets, *features.profiles):
            samples = evaluate(function, values)
            differences = samples[:, 1:] - samples[:, :1]
            gradient = np.einsum("cj,cji->ci", differences, points.inverse[:, 0])
            size = np.linalg.norm(gradient, axis=1)
            nearer = (distance := abs(samples[:, 0]) / size) < nearest
            nearest[nearer], normals[nearer] = distance[nearer], (gradient / size[:, None])[nearer]
        return normals[:, None]

    def _source_gain(self, source: Array) -> Array:
        """Half the squared H⁻¹ norm of a source in each cell, if it were gathered into a ball."""
        mass, square = self._integral(abs(source)), self._integral(source**2)
        sizes = self._sampler.mesh.h(self._dimension, self._cells.astype(np.int32))
        volume = np.where(square > 0, mass**2 / square, np.inf)
        volume *= 1 if self._entities.side is None else sizes
        narrowness = (sizes / volume ** (1 / self._dimension)).clip(1, 1e16)
        # Green's function of the Laplacian on the ball, in one, two and three dimensions.
        green = sizes / 4, (1 + np.log(narrowness)) / (2 * np.pi), narrowness / sizes / (2 * np.pi)
        return np.asarray(mass**2 * green[self._dimension - 1] / 2)

    def _diffusion_range(self, component: int) -> tuple[Array, Array]:
        """The least and the largest diffusion in each cell. An unknown least value is infinite."""
        least, largest = np.zeros((2, len(self._cells)))
        for term in self._terms:
            diagonal, (entities, *_) = term.weak_forms[component].diagonal, term.integrand.entities
            inside = np.isin(self._cells, entities.cells) & (entities.side is None)
            if inside.any() and any(each is not ZERO for each in diagonal):
                cells = Entities(self._cells[inside], None)
                points = term.integrand.gauss_rule(cells, 4).points  # a sample of each cell
                values = np.nan_to_num(
                    [evaluate(x, self._sampler.at(points, x.names)) for x in diagonal]
                )
                quasilinear = not all(x.names.isdisjoint(self._sampler.fields) for x in diagonal)
                largest[inside] += (top := values.max(axis=(0, 2)))
                floor = quasilinear * THRESHOLDS.degenerate * top
                least[inside] += np.maximum(values.min(axis=(0, 2)), floor)
        return np.where(least > 0, least, np.inf), largest


class _Projection:
    """The projection onto polynomials that the original quadrature rule amounts to."""

    def __init__(
        self, term: EnergyTerm, entities: Entities, degree: int, exact: WeightedPoints
    ) -> None:
        sampler, cell = term.integrand.sampler, term.integrand.sampler.mesh.basix_cell()
        points, reference, weights = term.integrand.gauss_rule(entities, term.degree)
        self._values = sampler.at(points, term.names)
        self._weights = weights / weights.sum(axis=1, keepdims=True)
        degree = min(degree, term.degree // 2) if entities.side is None else 0

        def table(at: Array) -> Array:
            flat = np.ascontiguousarray(at.reshape(-1, at.shape[-1]))
            values = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, flat)
            return np.asarray(values).T.reshape(*at.shape[:-1], -1)

        weighted = (gauss := table(reference[0])).T * self._weights[:, None]
        self._fit, self._table = np.linalg.solve(weighted @ gauss, weighted), table(exact.reference)
        self._rows = np.searchsorted(entities.cells, exact.points.cells)

    def samples(self, node: Node) -> Array:
        """Evaluate a function at the points of the original rule."""
        return evaluate(node, self._values)

    def mean(self, samples: Array) -> Array:
        """Average such samples over each cell."""
        return np.asarray((samples * self._weights).sum(axis=1))

    def __call__(self, node: Node, mean_only: NDArray[np.bool_] | None = None) -> Array:
        """Evaluate a function's projection at the points of the composite rule.

        In the cells that `mean_only` marks, the projection is the function's mean.
        """
        samples = self.samples(node)
        if mean_only is not None:
            samples[mean_only] = self.mean(samples)[mean_only, None]
        return np.asarray(self._table @ (self._fit @ samples[:, :, None])[self._rows])[:, :, 0]
