"""The errors that arise in cells whose data the quadrature rule does not follow.

The discrete problem sees polynomials in place of the flux and the source there. What is left of
them is a residual that no richer space shows. Nothing here communicates.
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
from nwplmm_fenicsx.levels.integrands import Integrand, Patch, WeightedPoints
from nwplmm_fenicsx.minimax.protocol import Array

JUMPS = "the Dirichlet values jump, so the energy grows without end as the mesh is refined"
# By dimension, the degree beyond which a composite rule costs more than it gains.
HIGHEST_DEGREE = (0, 20, 10, 4)
# A point of a rule that lies on a jump may fall on either side. Both are tried, this far from it.
NUDGE = 1e-10
NORMAL_STEP = 1e-7
CONTRAST = 2.0  # beyond this ratio of the diffusion in a cell, only the mean flux is meaningful
# Where an equation degenerates, a finite move meets this share of the cell's largest diffusion.
DEGENERATE = 0.01


@dataclass(frozen=True, eq=False)
class CellErrors:
    """The first four arrays run over this rank's own cells, and the others are local arrays."""

    rough: NDArray[np.bool_]
    change: Array
    """What exact integration adds to the energy, less what a kink in u would then gain."""
    uncertainty: Array
    """That of the change."""
    short_waves: Array
    """What functions within the cell would gain from the rest of the unseen residual."""
    source_load: Array
    """The unseen part of the source, as a functional on the problem's space."""
    flux_load: Array
    """The same for the flux."""

    @classmethod
    def none(cls, cells: int, unknowns: int) -> Self:
        return cls(np.zeros(cells, bool), *np.zeros((3, cells)), *np.zeros((2, unknowns)))


class RoughCells:
    """Some sorted cells or facets, with a rule that follows an integrand's features."""

    def __init__(
        self,
        integrand: Integrand,
        patch: Patch,
        terms: Sequence[EnergyTerm],
        degree: int,
        rule: int,
    ) -> None:
        """`terms` are the energy's. `degree` is the element's, and `rule` is to be matched."""
        self._integrand, self._sampler, self._patch = integrand, integrand.sampler, patch
        self._terms, self._degree, self._cells = terms, degree, patch.cells
        mesh = self._sampler.mesh
        self._dimension = mesh.topology.dim
        rule = min(rule, 2 * degree + 4) * (1 if mesh.ufl_cell().is_simplex else self._dimension)
        rule = min(rule, max(HIGHEST_DEGREE[self._dimension], 2 * degree + 2))
        self._exact = integrand.composite_rule(patch, rule)
        self._rows = np.searchsorted(patch.cells, self._exact.points.cells)
        self.points = self._exact.weights.size

    def add_term(self, errors: CellErrors, term: EnergyTerm, rule: int) -> None:
        """The change is that from a rule of this degree."""
        sampler, exact, cells = self._sampler, self._exact, self._cells
        values = sampler.at(exact.points, term.names)

        def plain(degree: int, nudge: float) -> Array:
            points, _, weights = self._integrand.plain_rule(self._patch, degree, nudge)
            density = evaluate(term.density, sampler.at(points, term.density.names))
            return np.asarray((weights * density).sum(axis=1))

        errors.rough[cells] = True
        errors.change[cells] += self._integral(evaluate(term.density, values)) - plain(rule, 0.0)
        for degree in filter(self._may_hit_a_jump, {term.degree, rule}):
            errors.uncertainty[cells] += abs(plain(degree, NUDGE) - plain(degree, -NUDGE))
        seen = _Projection(term, self._patch, self._degree - 1, exact)
        for number, weak in enumerate(term.weak_forms):
            if weak.source is not ZERO:
                source = evaluate(weak.source, values) - seen(weak.source)
                errors.short_waves[cells] += self._gain_of(source) / self._diffusion(number)[0]
                load = source * exact.weights
                sampler.add_load(errors.source_load, exact.points, number, load, None)
            if self._patch.side is None and any(each is not ZERO for each in weak.flux):
                load = self._add_flux(errors, weak, values, seen) * exact.weights[..., None]
                sampler.add_load(errors.flux_load, exact.points, number, 0 * exact.weights, load)

    def add_dirichlet_values(self, errors: CellErrors, u: Field) -> None:
        """A gap g - u on the boundary costs at most its norm times that of the two gradients."""
        sampler, (formula,) = self._sampler, self._integrand.roots
        axes = range(len(sampler.coordinates))
        own, *slopes = (sampler.name_of(u._replace(axis=axis)) for axis in (None, *axes))
        values = sampler.at(self._exact.points, {*formula.names, own, *slopes})
        for function in self._integrand.features.level_sets:
            above, below = (self._integral(way * evaluate(function, values) > 0) for way in (1, -1))
            crossed = self._patch._replace(cells=self._cells[(above > 0) & (below > 0)])
            if self._integrand.jumps(function, crossed):
                raise SolverError(JUMPS)
        steepness = sum(
            evaluate(derivative(formula, x), values) ** 2 + values[slope] ** 2
            for x, slope in zip(sampler.coordinates, slopes, strict=True)
        )
        gap = self._integral((evaluate(formula, values) - values[own]) ** 2)
        errors.rough[self._cells] = True
        errors.uncertainty[self._cells] += self._diffusion(0)[1] * np.sqrt(
            gap * self._integral(np.asarray(steepness))
        )

    def _may_hit_a_jump(self, degree: int) -> bool:
        """Whether a point of the rule of this degree lies on an interface, or very near one."""
        points = self._integrand.plain_rule(self._patch, degree).points
        for function in self._integrand.features.level_sets:
            levels = abs(evaluate(function, self._sampler.at(points, function.names)))
            if (
                levels.shape[1] == 1
                or (levels.min(axis=1) <= 100 * NUDGE * levels.max(axis=1)).any()
            ):
                return True
        return False

    def _integral(self, values: NDArray) -> Array:
        """That over each cell."""
        sums = (self._exact.weights * values).sum(axis=1)
        return np.asarray(np.bincount(self._rows, sums, len(self._cells)), float)

    def _add_flux(
        self, errors: CellErrors, weak: WeakForm, values: dict[str, Array], seen: "_Projection"
    ) -> Array:
        """Add the gain of a kink across the interface, as in a laminate; or a bound on any gain.

        Gives the flux that the problem's own space would feel.
        """
        cells, normals = self._cells, self._normals()
        own = reduce(np.minimum, map(seen.samples, weak.diagonal))
        mean_only = own.max(axis=1) > CONTRAST * own.min(axis=1)
        flux = np.stack([evaluate(x, values) - seen(x, mean_only) for x in weak.flux], axis=2)
        if normals is None:
            diffusion, across = (
                reduce(np.minimum, (evaluate(x, values) for x in weak.diagonal)),
                flux,
            )
        else:
            parts = [
                normals[..., i] * normals[..., j] * evaluate(entry, values)
                for i, row in enumerate(weak.diffusion)
                for j, entry in enumerate(row)
                if entry is not ZERO or i == j
            ]
            diffusion = np.sum(parts, axis=0)
            across = normals * (flux * normals).sum(axis=2, keepdims=True)
        mean = seen.mean(own)[self._rows, None]
        diffusion = np.where(
            diffusion > 0, diffusion, np.where(mean > 0, DEGENERATE * mean, np.inf)
        )
        gain, ratio = (across**2).sum(axis=2) / (2 * diffusion), mean / diffusion
        errors.change[cells] -= self._integral(gain)
        # In a stiff sliver the gain nearly undoes the change, and only what is left is in doubt.
        doubtful = gain if normals is None else gain * np.minimum(ratio, 1)
        errors.uncertainty[cells] += self._integral(doubtful)
        along = sum(self._integral(each) ** 2 for each in np.moveaxis(flux - across, 2, 0))
        errors.short_waves[cells] += along / self._integral(diffusion + mean)
        return np.asarray(flux + across * (ratio[..., None] - 1))

    def _normals(self) -> Array | None:
        """Those of the nearest interface or layer, for each line of the rule, if there is one."""
        features, axes = self._integrand.features, len(self._sampler.coordinates)
        if axes == 1:
            return np.ones((1, 1, 1))
        if features.profiles and len(features.profiles) + len(features.level_sets) > 1:
            return None
        stencil = NORMAL_STEP * np.eye(self._dimension + 1, self._dimension, -1)
        reference = self._exact.reference.mean(axis=1, keepdims=True) + stencil
        points = Points(self._sampler.mesh, self._exact.points.cells, reference)
        values = self._sampler.at(points, features.names)
        nearest, normals = np.full(len(reference), np.inf), np.zeros((len(reference), axes))
        for function in (*features.level_sets, *features.profiles):
            levels = evaluate(function, values)
            gradient = np.einsum("cj,cji->ci", levels[:, 1:] - levels[:, :1], points.inverse[:, 0])
            size = np.linalg.norm(gradient, axis=1)
            nearer = (distance := abs(levels[:, 0]) / size) < nearest
            nearest[nearer], normals[nearer] = distance[nearer], (gradient / size[:, None])[nearer]
        return normals[:, None]

    def _gain_of(self, source: Array) -> Array:
        """Half the square of a source's H⁻¹ norm in each cell, were it gathered into a ball."""
        mass, square = self._integral(abs(source)), self._integral(source**2)
        sizes = self._sampler.mesh.h(self._dimension, self._cells.astype(np.int32))
        volume = np.where(square > 0, mass**2 / square, np.inf)
        volume *= 1 if self._patch.side is None else sizes
        narrowness = (sizes / volume ** (1 / self._dimension)).clip(1, 1e16)
        green = sizes / 4, (1 + np.log(narrowness)) / (2 * np.pi), narrowness / sizes / (2 * np.pi)
        return np.asarray(mass**2 * green[self._dimension - 1] / 2)

    def _diffusion(self, component: int) -> tuple[Array, Array]:
        """Its least and its largest value in each cell. The least is infinite if none is known."""
        least, largest = np.zeros((2, len(self._cells)))
        for term in self._terms:
            diagonal, (patch, *_) = term.weak_forms[component].diagonal, term.integrand.patches
            inside = np.isin(self._cells, patch.cells) & (patch.side is None)
            if inside.any() and any(each is not ZERO for each in diagonal):
                points = term.integrand.plain_rule(Patch(self._cells[inside], None), 4).points
                values = np.nan_to_num(
                    [evaluate(x, self._sampler.at(points, x.names)) for x in diagonal]
                )
                quasilinear = not all(x.names.isdisjoint(self._sampler.fields) for x in diagonal)
                largest[inside] += (top := values.max(axis=(0, 2)))
                least[inside] += np.maximum(values.min(axis=(0, 2)), quasilinear * DEGENERATE * top)
        return np.where(least > 0, least, np.inf), largest


class _Projection:
    """The polynomials that the problem's own rule takes for functions on some cells or facets."""

    def __init__(self, term: EnergyTerm, patch: Patch, degree: int, exact: WeightedPoints) -> None:
        sampler = term.integrand.sampler
        points, reference, weights = term.integrand.plain_rule(patch, term.degree)
        self._values = sampler.at(points, term.names)
        self._weights = weights / weights.sum(axis=1, keepdims=True)
        degree = min(degree, term.degree // 2) if patch.side is None else 0

        def table(at: Array) -> Array:
            flat, kind = np.ascontiguousarray(at.reshape(-1, at.shape[-1])), basix.PolynomialType
            values = basix.tabulate_polynomials(
                kind.legendre, sampler.mesh.basix_cell(), degree, flat
            )
            return np.asarray(values).T.reshape(*at.shape[:-1], -1)

        weighted = (own := table(reference[0])).T * self._weights[:, None]
        self._fit, self._table = np.linalg.solve(weighted @ own, weighted), table(exact.reference)
        self._rows = np.searchsorted(patch.cells, exact.points.cells)

    def samples(self, node: Node) -> Array:
        """A function's values at the points of the problem's own rule."""
        return evaluate(node, self._values)

    def mean(self, samples: Array) -> Array:
        return np.asarray((samples * self._weights).sum(axis=1))

    def __call__(self, node: Node, mean_only: NDArray[np.bool_] | None = None) -> Array:
        """A function's polynomial at the points of the composite rule."""
        samples = self.samples(node)
        if mean_only is not None:
            samples[mean_only] = self.mean(samples)[mean_only, None]
        return np.asarray(self._table @ (self._fit @ samples[:, :, None])[self._rows])[:, :, 0]
