"""The part of an energy's error that comes from data which the quadrature rule does not follow.

The discrete problem sees a polynomial in place of the flux and the source on such a cell. What is
left of them is a residual that no richer space shows. docs/accuracy.md explains the terms.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.expressions.calculus import derivative
from nwplmm_fenicsx.expressions.features import Features
from nwplmm_fenicsx.expressions.from_ufl import Untranslatable
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.to_ufl import to_ufl
from nwplmm_fenicsx.expressions.tree import ZERO, Node
from nwplmm_fenicsx.fem.boundary_parts import BoundaryParts
from nwplmm_fenicsx.fem.coefficients import COORDINATES, Coefficients
from nwplmm_fenicsx.fem.functional import FiniteElementFunctional, Forms
from nwplmm_fenicsx.fem.models import EquationModel, Model
from nwplmm_fenicsx.fem.sampling import Field, Points, Sampler
from nwplmm_fenicsx.fem.splitting import split
from nwplmm_fenicsx.levels.integrands import (
    Integrand,
    Patch,
    WeakForm,
    WeightedPoints,
    may_be_rough,
    patches_of,
    patches_under,
    switches_with_the_place,
)
from nwplmm_fenicsx.levels.interface_fitting import Interface
from nwplmm_fenicsx.levels.links import own_cells
from nwplmm_fenicsx.levels.rewriting import rule_of
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.parallel import shared_errors

CELLS_AT_ONCE = (0, 1024, 1024, 96)  # by dimension
HIGHEST_DEGREE = (0, 20, 10, 4)  # of a composite rule
# A point of a rule that lies on a jump may fall on either side. Both are tried, this far from it.
NUDGE = 1e-10
NORMAL_STEP = 1e-7
CONTRAST = 2.0  # beyond this ratio of the diffusion in a cell, only the mean flux is meaningful
JUMPS = "the Dirichlet values jump, so the energy grows without end as the mesh is refined"
UNREADABLE = (
    "an integral has a condition on the coordinates, and cannot be inspected, since it is over "
    "inner facets or holds a special function or geometric quantity. Mesh the regions instead."
)


@dataclass(frozen=True, eq=False)
class Findings:
    """Arrays over this rank's own cells, and local arrays of loads."""

    rough: NDArray[np.bool_]
    change: Array
    """What exact integration adds to the fine rule, less what a kink in u would then gain."""
    doubt: Array
    """The uncertainty of that."""
    local: Array
    """What short waves would gain from the unseen part of the source."""
    source_load: Array
    """The unseen part of the source, on the space itself."""
    flux_load: Array


class _Term:
    """The integrals of an energy under one measure."""

    def __init__(self, sampler: Sampler, forms: Forms, like: ufl.Integral, count: int) -> None:
        self.measure, self._like, self._forms = _measure(like), like, forms
        density, residual = (
            sampler.tree(
                sum(
                    (x.integrand() for x in form.integrals() if _measure(x) == self.measure),
                    ufl.zero(),
                )
            )
            for form in (forms.energy, forms.derivative)
        )
        self.density, self.weak = (
            density,
            [WeakForm.of(residual, sampler, forms.u, k) for k in range(count)],
        )
        # The density's own switches in u are those of its derivative, or come from a primitive's rule.
        data = Features([density], sampler.coordinates, sampler.fields).data
        roots = [*data, *(x for each in self.weak for x in (each.source, *each.flux))]
        self.integrand = Integrand(sampler, patches_under(like, sampler.mesh), roots)
        self.names = density.names.union(*(root.names for root in roots))

    @property
    def degree(self) -> int:
        """That of the rule under which the problem was solved."""
        if "quadrature_degree" in self._like.metadata():
            return rule_of(self._like)
        alone = ufl.Form([x for x in self._forms.energy.integrals() if _measure(x) == self.measure])
        parts = split(alone, self._forms.u)
        return max(map(rule_of, parts.polynomial + parts.rest))


class RoughData:
    """Inspects a functional's data, cell by cell. All methods are collective."""

    def __init__(self, model: Model, functional: FiniteElementFunctional) -> None:
        self._functional, self._dofs = functional, functional.dofs
        self.forms = forms = functional.forms()
        self._mesh, self._sampler = self._dofs.space.mesh, Sampler(self._dofs, forms.u)
        self._terms: list[_Term] = []
        self._unreadable = False
        integrals = (*forms.energy.integrals(), *forms.derivative.integrals())
        self._values = [
            Integrand(self._sampler, patches_of(self._mesh, facets), [self._sampler.tree(formula)])
            for formula, facets in _dirichlet_formulas(model, functional)
        ]
        if any(each.features for each in self._values) or any(
            may_be_rough(x.integrand()) for x in integrals
        ):
            for like in {_measure(x): x for x in forms.energy.integrals()}.values():
                try:
                    self._terms.append(
                        _Term(self._sampler, forms, like, len(self._dofs.components))
                    )
                except Untranslatable:
                    alike = (x for x in integrals if _measure(x) == _measure(like))
                    self._unreadable |= any(switches_with_the_place(x.integrand()) for x in alike)
        self._masks: dict[str, tuple[fem.Function, int]] = {}

    @property
    def integrands(self) -> list[Integrand]:
        """Those that have features."""
        return [x for x in (*(term.integrand for term in self._terms), *self._values) if x.features]

    @property
    def may_be_rough(self) -> bool:
        return self._unreadable or bool(self.integrands)

    def rough_cells(self) -> NDArray[np.bool_]:
        """For each own cell, whether a rule cannot follow its data, whatever u is."""
        rough = np.zeros(own_cells(self._mesh), bool)
        for each in self.integrands:
            for patch in each.rough_patches(in_the_fields=False):
                rough[patch.cells] = True
        return rough

    def interfaces(self) -> list[Interface]:
        """The fixed surfaces on which the data may jump or have a kink."""
        sampler = self._sampler

        def at(nodes: Sequence[Node], x: Array) -> Array:
            values = sampler.constants() | dict(zip(sampler.coordinates, x.T, strict=True))
            return np.stack([evaluate(each, values) for each in nodes], axis=1)

        functions = {x: None for each in self.integrands for x in each.features.level_sets}
        return [
            Interface(
                lambda x, function=function: at([function], x)[:, 0],  # type: ignore[misc]
                partial(at, [derivative(function, axis) for axis in sampler.coordinates]),
            )
            for function in functions
            if function.names.isdisjoint(sampler.fields)
        ]

    def masked(self, form: ufl.Form, fine: int) -> ufl.Form:
        """E′ under the fine rule, but on the rough cells of the last `findings` under its own.

        So it still vanishes on the space itself.
        """
        integrals = []
        for each in form.integrals():
            mask, degree = self._masks.get(_measure(each), (None, fine))
            parts = [(1, fine)] if mask is None else [(1 - mask, fine), (mask, degree)]
            integrals += [
                each.reconstruct(each.integrand() * share, metadata={"quadrature_degree": rule})
                for share, rule in parts
            ]
        return ufl.Form(integrals)

    def hidden_change(self, u: PETSc.Vec, move: PETSc.Vec) -> float:
        """A bound on what the problem's own rules miss of the energy's change from u to u ± move."""
        found = []
        for each in (u, u + move, u - move):
            self.forms.u.x.array[:] = self._functional.values(each)
            found.append(self.findings(None))
        here = found[0].change if found[0] else 0.0
        total = sum((abs(x.change - here) + x.doubt + x.local).sum() for x in found[1:] if x)
        return float(self._dofs.comm.allreduce(total))

    def findings(self, fine: int | None) -> Findings | None:
        """At the function that the forms hold; None if no cell is rough.

        The changes are those from a `fine` rule of this degree, or else from the problem's own.
        """
        if self._unreadable:
            raise SolverError(UNREADABLE)
        terms = [term for term in self._terms if term.integrand.features]
        patches = [[*term.integrand.rough_patches()] for term in terms]
        values = [
            (each, patch)
            for each in self._values
            if each.features
            for patch in each.rough_patches()
        ]
        if not self.integrands or not self._dofs.comm.allreduce(
            sum(map(len, patches)) + len(values)
        ):
            return None
        count = own_cells(self._mesh)
        found = Findings(
            np.zeros(count, bool), *np.zeros((3, count)), self._dofs.zeros(), self._dofs.zeros()
        )
        for term, own in zip(terms, patches, strict=True):
            degree = self._mask(term, own)
            with np.errstate(all="ignore"):
                for patch in (part for each in own for part in self._in_batches(each)):
                    self._add_integral(found, term, patch, degree, fine or degree)
        with shared_errors(self._dofs.comm), np.errstate(all="ignore"):
            for integrand, patch in values:
                for part in self._in_batches(patch):
                    self._add_dirichlet_values(
                        found, integrand, part, fine or 4 * self._dofs.degree
                    )
        return found

    def long_waves(self, found: Findings, u: PETSc.Vec, least_eigenvalue: float) -> float:
        """What functions of the space itself would gain from the unseen loads."""
        functional, gain = self._functional, 0.0
        source, flux = (self._dofs.summed(each) for each in (found.source_load, found.flux_load))
        if not np.isfinite((load := source + flux).norm()):
            return np.nan
        if source.norm():
            gain = source.dot(functional.riesz(source, 1e-3))
        if size := load.norm():
            plain = load.dot(functional.riesz(load, 1e-4))
            step = functional.solve_hessian(u, load / size, 1e-4)
            # The flux's gain in the inner product is part of the change already.
            more = np.inf if step is None else abs(size * load.dot(step) - plain)
            gain += min(more, plain / least_eigenvalue)
        return float(gain / 2)

    def _mask(self, term: _Term, patches: Sequence[Patch]) -> int:
        if term.measure not in self._masks:
            self._masks[term.measure] = (
                fem.Function(fem.functionspace(self._mesh, ("DG", 0))),
                term.degree,
            )
        mask, degree = self._masks[term.measure]
        mask.x.array[:] = 0
        for patch in patches:
            mask.x.array[mask.function_space.dofmap.list[patch.cells, 0]] = 1
        return degree

    def _in_batches(self, patch: Patch) -> Iterator[Patch]:
        cells, size = (
            np.sort(patch.cells),
            CELLS_AT_ONCE[self._mesh.topology.dim - (patch.side is not None)],
        )
        size = size if self._is_simplex else size // self._mesh.topology.dim
        return (
            Patch(cells[first : first + size], patch.side) for first in range(0, len(cells), size)
        )

    @property
    def _is_simplex(self) -> bool:
        return bool(self._mesh.ufl_cell().is_simplex)

    def _composite_rule(self, integrand: Integrand, patch: Patch, fine: int) -> WeightedPoints:
        dimension, degree = self._mesh.topology.dim, self._dofs.degree
        wanted = min(fine, 2 * degree + 4) * (1 if self._is_simplex else dimension)
        return integrand.composite_rule(
            patch, min(wanted, max(HIGHEST_DEGREE[dimension], 2 * degree + 2))
        )

    def _add_integral(
        self, found: Findings, term: _Term, patch: Patch, degree: int, fine: int
    ) -> None:
        sampler, integrand, cells = self._sampler, term.integrand, patch.cells
        exact = self._composite_rule(integrand, patch, fine)
        values, summed = sampler.at(exact.points, term.names), _sums_by_cell(exact, cells)

        def plain(rule: int, nudge: float) -> Array:
            points, _, weights = integrand.plain_rule(patch, rule, nudge)
            return (weights * evaluate(term.density, sampler.at(points, term.density.names))).sum(
                axis=1
            )

        found.rough[cells] = True
        found.change[cells] += summed(evaluate(term.density, values)) - plain(fine, 0.0)
        found.doubt[cells] += sum(abs(plain(x, NUDGE) - plain(x, -NUDGE)) for x in (degree, fine))
        seen = _Projection(integrand, patch, degree, self._dofs.degree, exact, term.names)
        for number, weak in enumerate(term.weak):
            source = np.zeros(exact.points.shape)
            if weak.source is not ZERO:
                source = evaluate(weak.source, values) - seen(weak.source)
                least = self._diffusion_in(cells, number)[0]
                found.local[cells] += (
                    self._short_waves(summed(abs(source)), summed(source**2), patch) / least
                )
                sampler.add_load(
                    found.source_load, exact.points, number, source * exact.weights, None
                )
            if patch.side is None and any(each is not ZERO for each in weak.flux):
                self._add_flux(
                    found, number, weak, exact, values, seen, self._normals(integrand, exact)
                )

    def _add_flux(
        self,
        found: Findings,
        number: int,
        weak: WeakForm,
        exact: WeightedPoints,
        values: dict[str, Array],
        seen: "_Projection",
        normals: Array | None,
    ) -> None:
        """The gain of a kink across an interface, as in a laminate; or else a bound on any gain."""
        cells, diagonal = seen.cells, [row[k] for k, row in enumerate(weak.diffusion)]
        summed, rows = _sums_by_cell(exact, cells), np.searchsorted(cells, exact.points.cells)
        own = np.min([seen.samples(each) for each in diagonal], axis=0)
        mean_only = own.max(axis=1) > CONTRAST * own.min(axis=1)
        flux = np.stack([evaluate(x, values) - seen(x, mean_only) for x in weak.flux], axis=2)
        if normals is None:
            diffusion, across = np.min([evaluate(x, values) for x in diagonal], axis=0), flux
        else:
            pairs = ((i, j, x) for i, row in enumerate(weak.diffusion) for j, x in enumerate(row))
            diffusion = sum(
                normals[..., i] * normals[..., j] * evaluate(x, values)
                for i, j, x in pairs
                if x is not ZERO
            )
            across = normals * (flux * normals).sum(axis=2, keepdims=True)
        mean = seen.mean(own)[rows, None]
        diffusion = np.maximum(
            diffusion, 1e-3 * np.minimum(mean, own.min(axis=1)[rows, None]) * (diffusion <= 0)
        )
        gain = np.where(diffusion > 0, (across**2).sum(axis=2) / (2 * diffusion), 0.0)
        ratio = np.where(diffusion > 0, mean / diffusion, 1.0)
        found.change[cells] -= summed(gain)
        # In a stiff sliver the gain nearly undoes the change, and only what is left is in doubt.
        found.doubt[cells] += summed(gain if normals is None else gain * np.minimum(ratio, 1))
        along = np.stack([summed(each) for each in np.moveaxis(flux - across, 2, 0)], axis=1)
        found.local[cells] += np.nan_to_num(
            (along**2).sum(axis=1) / (2 * summed(diffusion + mean) / 2)
        )
        load = (flux + across * (ratio[..., None] - 1)) * exact.weights[..., None]
        self._sampler.add_load(found.flux_load, exact.points, number, 0 * exact.weights, load)

    def _normals(self, integrand: Integrand, exact: WeightedPoints) -> Array | None:
        """Those of the nearest interface, one for each line of the rule; None if there is none."""
        dimension, functions = self._mesh.topology.dim, integrand.features.level_sets
        if dimension == len(self._sampler.coordinates) == 1:
            return np.ones((1, 1, 1))
        if not functions or integrand.features.profiles:
            return None
        stencil = NORMAL_STEP * np.eye(dimension + 1, dimension, -1)
        points = Points(
            self._mesh, exact.points.cells, exact.reference.mean(axis=1, keepdims=True) + stencil
        )
        values = self._sampler.at(points, integrand.features.names)
        nearest, normals = (
            np.full(points.shape[0], np.inf),
            np.zeros((points.shape[0], len(self._sampler.coordinates))),
        )
        for function in functions:
            levels = evaluate(function, values)
            gradient = ((levels[:, 1:] - levels[:, :1])[:, :, None] * points.inverse[:, 0]).sum(
                axis=1
            )
            size = np.linalg.norm(gradient, axis=1)
            nearer = (distance := abs(levels[:, 0]) / size) < nearest
            nearest[nearer], normals[nearer] = distance[nearer], (gradient / size[:, None])[nearer]
        return normals[:, None]

    def _short_waves(self, mass: Array, square: Array, patch: Patch) -> Array:
        """Half the square of a source's H⁻¹ norm in a cell, were all of it gathered into a ball."""
        dimension, sizes = self._mesh.topology.dim, self._sizes(patch.cells)
        volume = np.where(square > 0, mass**2 / square, np.inf) * (
            1 if patch.side is None else sizes
        )
        narrowness = (sizes / volume ** (1 / dimension)).clip(1, 1e16)
        green = (
            sizes / 4,
            (1 + np.log(narrowness)) / (2 * np.pi),
            narrowness / sizes / (2 * np.pi),
        )
        return mass**2 * green[dimension - 1] / 2

    def _sizes(self, cells: NDArray[np.intp]) -> Array:
        return self._mesh.h(self._mesh.topology.dim, cells.astype(np.int32))

    def _diffusion_in(self, cells: NDArray[np.intp], number: int) -> tuple[Array, Array]:
        """Its least and its largest value in each cell. Where none is known, the least is infinite."""
        least, largest = np.zeros((2, len(cells)))
        for term in (x for x in self._terms if x.integrand.patches[0].side is None):
            diagonal = [row[k] for k, row in enumerate(term.weak[number].diffusion)]
            inside = np.isin(cells, term.integrand.patches[0].cells)
            if inside.any() and any(each is not ZERO for each in diagonal):
                points = term.integrand.plain_rule(Patch(cells[inside], None), 4).points
                values = np.array(
                    [evaluate(x, self._sampler.at(points, x.names)) for x in diagonal]
                )
                least[inside] += np.nan_to_num(values).min(axis=(0, 2)).clip(0)
                largest[inside] += np.nan_to_num(values).max(axis=(0, 2))
        # A degenerate equation is stiffer for a finite move than its Hessian is.
        least = np.where(
            self._functional.principal is None, least, np.maximum(least, largest / 100)
        )
        return np.where(least > 0, least, np.inf), largest

    def _add_dirichlet_values(
        self, found: Findings, integrand: Integrand, patch: Patch, fine: int
    ) -> None:
        """A gap g - u on the boundary costs at most its norm times that of the two gradients."""
        sampler, (formula,) = self._sampler, integrand.roots
        exact = self._composite_rule(integrand, patch, fine)
        u, *slopes = (
            sampler.name_of(Field(self.forms.u, 0, axis))
            for axis in (None, *range(len(sampler.coordinates)))
        )
        values, summed = (
            sampler.at(exact.points, {*formula.names, u, *slopes}),
            _sums_by_cell(exact, patch.cells),
        )
        for function in integrand.features.level_sets:
            levels = evaluate(function, values)
            crossed = patch.cells[(summed(levels > 0) > 0) & (summed(levels < 0) > 0)]
            if integrand.jumps(function, patch._replace(cells=crossed)):
                raise SolverError(JUMPS)
        steepness = sum(
            evaluate(derivative(formula, x), values) ** 2 + values[slope] ** 2
            for x, slope in zip(sampler.coordinates, slopes, strict=True)
        )
        product = summed((evaluate(formula, values) - values[u]) ** 2) * summed(steepness)
        found.rough[patch.cells] = True
        found.doubt[patch.cells] += self._diffusion_in(patch.cells, 0)[1] * np.sqrt(product)


class _Projection:
    """The polynomials that the problem's own rule takes for functions on some cells or facets."""

    def __init__(
        self,
        integrand: Integrand,
        patch: Patch,
        rule: int,
        degree: int,
        exact: WeightedPoints,
        names: frozenset[str],
    ) -> None:
        mesh, self.cells = integrand.sampler.mesh, patch.cells
        points, reference, weights = integrand.plain_rule(patch, rule)
        self._values, self._weights = (
            integrand.sampler.at(points, names),
            weights / weights.sum(axis=1, keepdims=True),
        )
        degree = min(degree - 1, rule // 2) if patch.side is None else 0

        def table(at: Array) -> Array:
            flat = np.ascontiguousarray(at.reshape(-1, at.shape[-1]))
            values = basix.tabulate_polynomials(
                basix.PolynomialType.legendre, mesh.basix_cell(), degree, flat
            )
            return np.asarray(values).T.reshape(*at.shape[:-1], -1)

        own = table(reference[0])
        weighted = own.T * self._weights[:, None]
        self._fit = np.linalg.solve(weighted @ own, weighted)
        self._table, self._rows = (
            table(exact.reference),
            np.searchsorted(patch.cells, exact.points.cells),
        )

    def samples(self, node: Node) -> Array:
        """The values at the points of the problem's own rule."""
        return evaluate(node, self._values)

    def mean(self, samples: Array) -> Array:
        return (samples * self._weights).sum(axis=1)

    def __call__(self, node: Node, mean_only: NDArray[np.bool_] | None = None) -> Array:
        """The polynomial at the points of the composite rule."""
        samples = self.samples(node)
        samples = (
            samples
            if mean_only is None
            else np.where(mean_only[:, None], self.mean(samples)[:, None], samples)
        )
        return (self._table @ (self._fit @ samples[:, :, None])[self._rows])[:, :, 0]


def _dirichlet_formulas(
    model: Model, functional: FiniteElementFunctional
) -> list[tuple[Expr, NDArray[np.int32]]]:
    """An equation's Dirichlet values that vary along the boundary, each with its facets."""
    mesh = functional.dofs.space.mesh
    if not isinstance(model, EquationModel) or mesh.topology.dim == 1:
        return []
    coefficients = Coefficients(mesh, functional.parameters)
    boundary = BoundaryParts(model.domain(), model.equation.boundary, coefficients)
    return [
        (to_ufl(part.formula, coefficients.ufl_symbols()), part.facets)
        for part in (boundary.parts if boundary.has_formula(flux=False) else ())
        if not part.is_flux and part.formula.names & COORDINATES
    ]


def _sums_by_cell(rule: WeightedPoints, cells: NDArray[np.intp]) -> Callable[[Array], Array]:
    """Integration over each of the sorted cells."""
    rows = np.searchsorted(cells, rule.points.cells)
    return lambda values: np.bincount(rows, (rule.weights * values).sum(axis=1), len(cells))


def _measure(integral: ufl.Integral) -> str:
    return repr(
        (integral.integral_type(), integral.subdomain_id(), sorted(integral.metadata().items()))
    )
