"""Data oscillation: the errors from data that jump, or vary on a shorter scale than the cells.

A quadrature rule misses what lies between its points, so an enriched space does not show these
errors. This file finds the cells with such under-resolved data, and adds up their errors.
"""

from collections.abc import Iterator, Sequence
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
from nwplmm_fenicsx.levels.integrands import (
    THRESHOLDS,
    Entities,
    Integrand,
    facet_entities,
    needs_inspection,
)
from nwplmm_fenicsx.levels.interface_fitting import Interface
from nwplmm_fenicsx.levels.underresolved_cells import DataErrors, UnderresolvedCells
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.parallel import shared_errors

CANNOT_BE_INSPECTED = (
    "an integral has a condition on the coordinates, and cannot be inspected, since it is over "
    "inner facets or holds a special function or a geometric quantity. Mesh the regions instead."
)
BATCH_POINTS = 60_000  # the number of quadrature points that a batch of cells should have


class DataOscillation:
    """Inspects the data of a problem on one level. All methods are collective."""

    def __init__(self, model: Model, functional: FiniteElementFunctional) -> None:
        self._functional, self._dofs = functional, functional.dofs
        self._mesh = mesh = functional.dofs.space.mesh
        self.forms = forms = functional.forms()
        self._sampler = sampler = Sampler(forms.u, self._dofs.components)
        self._masks: dict[str, tuple[fem.Function, int]] = {}
        """For each measure, the indicator of its under-resolved cells, and its original rule."""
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

        The consistency errors are those of a quadrature rule of the degree `rule`.
        """
        return self._errors([self.forms.u.x.array], rule)[0]

    def quadrature_error_bounds(self, u: PETSc.Vec, moves: Sequence[PETSc.Vec]) -> Array:
        """For each move, bound what the original rules miss of E(u + move) - E(u)."""
        states = [self._functional.values(x).copy() for x in (u, *(u + move for move in moves))]
        if all(each.features.names.isdisjoint(self._sampler.fields) for each in self._integrands):
            at_u, *moved = self._errors(states, None)
        else:  # the composite rules depend on u
            at_u, *moved = (self._errors([state], None)[0] for state in states)
        base = at_u.consistency if at_u else 0.0
        sums = [
            (abs(x.consistency - base) + x.uncertainty + x.local_error).sum() if x else 0.0
            for x in moved
        ]
        return np.asarray(self._dofs.comm.allreduce(np.array(sums)))

    def masked(self, derivative: ufl.Form, rule: int) -> ufl.Form:
        """Give E′ this rule, but the original one in the cells that `errors` last marked.

        E′(u) then still vanishes on the original space.
        """
        integrals = []
        for each in derivative.integrals():
            mask, original = self._masks.get(measure_key(each), (None, rule))
            parts = [(1, rule)] if mask is None else [(1 - mask, rule), (mask, original)]
            integrals += [
                each.reconstruct(each.integrand() * factor, metadata={"quadrature_degree": degree})
                for factor, degree in parts
            ]
        return ufl.Form(integrals)

    def pollution_error(self, errors: DataErrors, u: PETSc.Vec, min_eigenvalue: float) -> float:
        """The energy of u's response, in the whole domain, to the loads that the rule misses."""
        functional, gain = self._functional, 0.0
        source, flux = (self._dofs.summed(each) for each in (errors.source_load, errors.flux_load))
        if not np.isfinite(size := (load := source + flux).norm()):
            return np.nan
        if source.norm():
            gain = source.dot(functional.riesz(source, THRESHOLDS.tolerance))
        if size:
            # The flux's gain in the inner product is in `consistency`; the Hessian may add to it.
            tolerance = THRESHOLDS.difference_tolerance
            plain = load.dot(functional.riesz(load, tolerance))
            step = functional.solver.solve_symmetric(functional.hessian(u), load / size, tolerance)
            more = np.inf if step is None else abs(size * load.dot(step) - plain)
            gain += min(more, plain / min_eigenvalue)
        return float(gain / 2)

    def _errors(self, states: Sequence[Array], rule: int | None) -> Sequence[DataErrors | None]:
        """The errors for several nodal values of u, which all share the same composite rules.

        Without a `rule`, the consistency errors are those of the original rules.
        """
        if self._cannot_inspect:
            raise SolverError(CANNOT_BE_INSPECTED)
        u = self.forms.u
        u.x.array[:] = states[0]
        found = {each: [*each.underresolved()] for each in self._integrands}
        if not found or not self._dofs.comm.allreduce(sum(map(len, found.values()))):
            return [None] * len(states)
        results = [DataErrors.zeros(own_cell_count(self._mesh), len(each)) for each in states]
        for integrand, term in self._integrands.items():
            if term:
                self._update_mask(term, found[integrand])
        with shared_errors(self._dofs.comm), np.errstate(all="ignore"):
            for integrand, term in self._integrands.items():
                degree = (rule or term.degree) if term else 4 * self._dofs.degree
                for batch in self._batches(integrand, found[integrand], degree):
                    for state, errors in zip(states, results, strict=True):
                        u.x.array[:] = state
                        if term:
                            batch.add_term(errors, term, degree)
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
        """Limit the memory. The first batch is small, and shows how many points a cell takes."""
        for cells, side in underresolved:
            cells, size = np.sort(cells), 32
            while len(cells):
                chosen, cells = Entities(cells[:size], side), cells[size:]
                batch = UnderresolvedCells(integrand, chosen, self._terms, self._dofs.degree, rule)
                yield batch
                size = min(4 * size, size * BATCH_POINTS // batch.point_count + 1)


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
