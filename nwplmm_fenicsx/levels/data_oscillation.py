"""Data oscillation: the errors from data that jump, or vary on a shorter scale than the cells.

A quadrature rule misses what lies between its points, so an enriched space does not show these
errors. This file finds the cells with such under-resolved data, and adds up their errors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

from nwplmm_fenicsx.domains.local_mesh import own_cell_count
from nwplmm_fenicsx.energies.coefficients import COORDINATES, Coefficients
from nwplmm_fenicsx.energies.equations.boundary_parts import BoundaryParts
from nwplmm_fenicsx.energies.forms.sampling import Field, Sampler
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.energies.models import EquationModel, Model
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.expressions.calculus import derivative
from nwplmm_fenicsx.expressions.from_ufl import Untranslatable
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.to_ufl import to_ufl
from nwplmm_fenicsx.expressions.tree import Node
from nwplmm_fenicsx.expressions.ufl_queries import has_condition_on_coordinates
from nwplmm_fenicsx.levels.energy_terms import EnergyTerm, measure_key
from nwplmm_fenicsx.levels.integrands import Entities, Integrand, facet_entities, needs_inspection
from nwplmm_fenicsx.levels.interface_fitting import Interface
from nwplmm_fenicsx.levels.underresolved_cells import DataErrors, UnderresolvedCells
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.parallel import shared_errors

CANNOT_BE_INSPECTED = (
    "an integral has a condition on the coordinates, and cannot be inspected, since it is over "
    "inner facets or holds a special function or a geometric quantity. Mesh the regions instead."
)


@dataclass(frozen=True)
class OscillationThresholds:
    """The sizes of the batches of under-resolved cells, and the tolerances of the solves."""

    first_batch: int = 32
    """The first batch has few cells, since a composite rule's number of points is not yet known."""
    batch_growth: int = 4
    """A batch has at most so many times the cells of the one before."""
    batch_points: int = 60_000
    """A batch should have about so many quadrature points, which limits the memory."""
    tolerance: float = 1e-3
    """The relative tolerance of a linear solve whose result goes into the error bar directly."""
    difference_tolerance: float = 1e-4
    """The relative tolerance of two linear solves whose results are subtracted."""


THRESHOLDS = OscillationThresholds()


class DataOscillation:
    """Inspects the data of a problem on one level. All methods are collective."""

    def __init__(self, model: Model, functional: FiniteElementFunctional) -> None:
        self._functional, self._dofs = functional, functional.dofs
        self._mesh = mesh = functional.dofs.space.mesh
        self.forms = forms = functional.forms()
        self._sampler = sampler = Sampler(forms.u, self._dofs.components)
        self._masks: dict[str, tuple[fem.Function, int]] = {}
        """For each measure, the indicator of its under-resolved cells, and its own rule."""
        dirichlet_values = (
            Integrand(sampler, facet_entities(mesh, facets), [sampler.tree(formula)])
            for formula, facets in _dirichlet_formulas(model, functional)
        )
        self._integrands: dict[Integrand, EnergyTerm | None] = {
            each: None for each in dirichlet_values if each.features
        }
        """The integrands that may be under-resolved, with their terms if in the energy."""
        self._terms, self._cannot_inspect = list[EnergyTerm](), False
        integrals = (*forms.energy.integrals(), *forms.derivative.integrals())
        if not (self._integrands or any(needs_inspection(x.integrand()) for x in integrals)):
            return
        for measure in dict.fromkeys(map(measure_key, forms.energy.integrals())):
            try:
                self._terms.append(EnergyTerm(sampler, forms, measure, len(self._dofs.components)))
            except Untranslatable:
                alike = (each.integrand() for each in integrals if measure_key(each) == measure)
                self._cannot_inspect |= any(map(has_condition_on_coordinates, alike))
        of_terms = {term.integrand: term for term in self._terms if term.integrand.features}
        self._integrands = {**of_terms, **self._integrands}

    @property
    def may_be_underresolved(self) -> bool:
        """Whether the data have a jump, a kink or a short scale that some mesh might miss."""
        return self._cannot_inspect or bool(self._integrands)

    def is_underresolved_at(self, u: PETSc.Vec) -> bool:
        """Whether the data are under-resolved in any cell, also through a jump in u."""
        self.forms.u.x.array[:] = self._functional.values(u)
        count = sum(1 for each in self._integrands for _ in each.underresolved())
        return self._cannot_inspect or bool(self._dofs.comm.allreduce(count))

    def underresolved_cells(self) -> NDArray[np.bool_]:
        """For each own cell, whether the data are under-resolved there, whatever u is."""
        found = np.zeros(own_cell_count(self._mesh), bool)
        for each in self._integrands:
            for entities in each.underresolved(through_fields=False):
                found[entities.cells] = True
        return found

    def interfaces(self) -> list[Interface]:
        """The surfaces, independent of u, on which the data may jump or have a kink."""
        sampler = self._sampler

        def at(nodes: Sequence[Node], x: Array) -> Array:
            values = sampler.constants() | dict(zip(sampler.coordinates, x.T, strict=True))
            return np.stack([evaluate(each, values) for each in nodes], axis=1)

        def interface(function: Node) -> Interface:
            gradient = [derivative(function, axis) for axis in sampler.coordinates]
            return Interface(lambda x: at([function], x)[:, 0], partial(at, gradient))

        functions = {x: None for each in self._integrands for x in each.features.level_sets}
        return [interface(each) for each in functions if each.names.isdisjoint(sampler.fields)]

    def errors(self, rule: int) -> DataErrors | None:
        """The errors for the function in `forms.u`, or None if all data are resolved.

        The changes of the energy are measured from a quadrature rule of the degree `rule`.
        """
        return self._errors([self.forms.u.x.array], rule)[0]

    def quadrature_error_bounds(self, u: PETSc.Vec, moves: Sequence[PETSc.Vec]) -> Array:
        """For each move, bound what the problem's own rules miss of E(u + move) - E(u)."""
        states = [self._functional.values(x).copy() for x in (u, *(u + move for move in moves))]
        if all(each.features.names.isdisjoint(self._sampler.fields) for each in self._integrands):
            at_u, *moved = self._errors(states, None)
        else:  # the composite rules depend on u
            at_u, *moved = (self._errors([state], None)[0] for state in states)
        change = at_u.change if at_u else 0.0
        sums = [
            (abs(x.change - change) + x.uncertainty + x.fine_scale_gain).sum() if x else 0.0
            for x in moved
        ]
        return np.asarray(self._dofs.comm.allreduce(np.array(sums)))

    def masked(self, derivative: ufl.Form, rule: int) -> ufl.Form:
        """Give E′ this rule, but its own rule in the under-resolved cells of the last `errors`.

        E′(u) then still vanishes on the problem's own space.
        """
        integrals = []
        for each in derivative.integrals():
            mask, own_rule = self._masks.get(measure_key(each), (None, rule))
            parts = [(1, rule)] if mask is None else [(1 - mask, rule), (mask, own_rule)]
            integrals += [
                each.reconstruct(each.integrand() * factor, metadata={"quadrature_degree": degree})
                for factor, degree in parts
            ]
        return ufl.Form(integrals)

    def coarse_scale_gain(self, errors: DataErrors, u: PETSc.Vec, min_eigenvalue: float) -> float:
        """The energy that the problem's own space would gain from the residual that it misses."""
        functional, gain = self._functional, 0.0
        source, flux = (self._dofs.summed(each) for each in (errors.source_load, errors.flux_load))
        if not np.isfinite(size := (load := source + flux).norm()):
            return np.nan
        if source.norm():
            gain = source.dot(functional.riesz(source, THRESHOLDS.tolerance))
        if size:
            # The flux's gain in the inner product is part of the change; the Hessian may add to it.
            tolerance = THRESHOLDS.difference_tolerance
            plain = load.dot(functional.riesz(load, tolerance))
            step = functional.solver.solve_symmetric(functional.hessian(u), load / size, tolerance)
            more = np.inf if step is None else abs(size * load.dot(step) - plain)
            gain += min(more, plain / min_eigenvalue)
        return float(gain / 2)

    def _errors(self, states: Sequence[Array], rule: int | None) -> Sequence[DataErrors | None]:
        """The errors for several nodal values of u, which all share the same composite rules.

        Without a `rule`, the changes are measured from the problem's own rules.
        """
        if self._cannot_inspect:
            raise SolverError(CANNOT_BE_INSPECTED)
        u = self.forms.u
        u.x.array[:] = states[0]
        found = {each: [*each.underresolved()] for each in self._integrands}
        if not found or not self._dofs.comm.allreduce(sum(map(len, found.values()))):
            return [None] * len(states)
        results = [DataErrors.zeros(own_cell_count(self._mesh), len(each)) for each in states]
        for term in filter(None, self._integrands.values()):
            self._update_mask(term, found[term.integrand])
        with shared_errors(self._dofs.comm), np.errstate(all="ignore"):
            for integrand, owner in self._integrands.items():
                degree = (rule or owner.degree) if owner else 4 * self._dofs.degree
                for batch in self._batches(integrand, found[integrand], degree):
                    for state, errors in zip(states, results, strict=True):
                        u.x.array[:] = state
                        if owner:
                            batch.add_term(errors, owner, degree)
                        else:
                            batch.add_dirichlet_values(errors, Field(u, 0, None))
        return results

    def _update_mask(self, term: EnergyTerm, underresolved: Sequence[Entities]) -> None:
        if term.measure not in self._masks:
            mask = fem.Function(fem.functionspace(self._mesh, ("DG", 0)))
            self._masks[term.measure] = mask, term.degree
        mask, _ = self._masks[term.measure]
        mask.x.array[:] = 0
        for each in underresolved:
            mask.x.array[mask.function_space.dofmap.list[each.cells, 0]] = 1

    def _batches(
        self, integrand: Integrand, underresolved: Sequence[Entities], rule: int
    ) -> Iterator[UnderresolvedCells]:
        for cells, side in underresolved:
            cells, size = np.sort(cells), THRESHOLDS.first_batch
            while len(cells):
                chosen, cells = Entities(cells[:size], side), cells[size:]
                batch = UnderresolvedCells(integrand, chosen, self._terms, self._dofs.degree, rule)
                yield batch
                affordable = size * THRESHOLDS.batch_points // batch.point_count + 1
                size = min(THRESHOLDS.batch_growth * size, affordable)


def _dirichlet_formulas(
    model: Model, functional: FiniteElementFunctional
) -> list[tuple[Expr, NDArray[np.int32]]]:
    """The Dirichlet values of an equation that vary along the boundary, each with its facets."""
    mesh = functional.dofs.space.mesh
    if not isinstance(model, EquationModel) or mesh.topology.dim == 1:
        return []
    coefficients = Coefficients(mesh, functional.parameters)
    boundary = BoundaryParts(model.domain(), model.equation.boundary, coefficients)
    return [
        (to_ufl(part.formula, coefficients.ufl_symbols()) - functional.baseline.value, part.facets)
        for part in (boundary.parts if boundary.has_formula(flux=False) else ())
        if not part.is_flux and part.formula.names & COORDINATES
    ]
