"""Finds the cells in which a problem's data jump or vary unseen, and adds up the errors there."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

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
from nwplmm_fenicsx.levels.energy_terms import EnergyTerm, measure_of
from nwplmm_fenicsx.levels.integrands import (
    Integrand,
    Patch,
    may_be_rough,
    patches_of,
    switches_with_the_place,
)
from nwplmm_fenicsx.levels.interface_fitting import Interface
from nwplmm_fenicsx.levels.parent_cells import own_cells
from nwplmm_fenicsx.levels.underresolved_cells import CellErrors, RoughCells
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.parallel import shared_errors

FIRST_BATCH, POINTS_AT_ONCE = 32, 60_000
UNREADABLE = (
    "an integral has a condition on the coordinates, and cannot be inspected, since it is over "
    "inner facets or holds a special function or a geometric quantity. Mesh the regions instead."
)


class RoughData:
    """Inspects the data of a problem on one space. All methods are collective."""

    def __init__(self, model: Model, functional: FiniteElementFunctional) -> None:
        self._functional, self._dofs, self._mesh = (
            functional,
            functional.dofs,
            functional.dofs.space.mesh,
        )
        self.forms = forms = functional.forms()
        self._sampler = sampler = Sampler(forms.u, self._dofs.components)
        self._values = [
            Integrand(sampler, patches_of(self._mesh, facets), [sampler.tree(formula)])
            for formula, facets in _dirichlet_formulas(model, functional)
        ]
        self._terms, self._unreadable = list[EnergyTerm](), False
        self._masks: dict[str, tuple[fem.Function, int]] = {}
        integrals = (*forms.energy.integrals(), *forms.derivative.integrals())
        if not (self._integrands or any(may_be_rough(each.integrand()) for each in integrals)):
            return
        for measure in dict.fromkeys(map(measure_of, forms.energy.integrals())):
            try:
                self._terms.append(EnergyTerm(sampler, forms, measure, len(self._dofs.components)))
            except Untranslatable:
                alike = (each.integrand() for each in integrals if measure_of(each) == measure)
                self._unreadable |= any(map(switches_with_the_place, alike))

    @property
    def _integrands(self) -> list[Integrand]:
        """Those that have features."""
        every = (*(term.integrand for term in self._terms), *self._values)
        return [each for each in every if each.features]

    @property
    def may_be_underresolved(self) -> bool:
        return self._unreadable or bool(self._integrands)

    def is_underresolved_at(self, u: PETSc.Vec) -> bool:
        """Whether any cell is rough, also through a jump in u."""
        self.forms.u.x.array[:] = self._functional.values(u)
        count = sum(1 for each in self._integrands for _ in each.rough_patches())
        return self._unreadable or bool(self._dofs.comm.allreduce(count))

    def underresolved_cells(self) -> NDArray[np.bool_]:
        """For each own cell, whether a rule cannot follow its data, whatever u is."""
        rough = np.zeros(own_cells(self._mesh), bool)
        for each in self._integrands:
            for patch in each.rough_patches(in_the_fields=False):
                rough[patch.cells] = True
        return rough

    def interfaces(self) -> list[Interface]:
        """The fixed surfaces on which the data may jump or have a kink."""
        sampler = self._sampler

        def at(nodes: Sequence[Node], x: Array) -> Array:
            values = sampler.constants() | dict(zip(sampler.coordinates, x.T, strict=True))
            return np.stack([evaluate(each, values) for each in nodes], axis=1)

        def interface(function: Node) -> Interface:
            gradient = [derivative(function, axis) for axis in sampler.coordinates]
            return Interface(lambda x: at([function], x)[:, 0], partial(at, gradient))

        functions = {x: None for each in self._integrands for x in each.features.level_sets}
        return [interface(each) for each in functions if each.names.isdisjoint(sampler.fields)]

    def errors(self, rule: int | None) -> CellErrors | None:
        """Those of the function that the `forms` hold; None if no cell is rough.

        The changes are those from a rule of this degree, or else from the problem's own.
        """
        if self._unreadable:
            raise SolverError(UNREADABLE)
        patches = {each: [*each.rough_patches()] for each in self._integrands}
        if not patches or not self._dofs.comm.allreduce(sum(map(len, patches.values()))):
            return None
        errors = CellErrors.none(own_cells(self._mesh), len(self._dofs.zeros()))
        terms = [term for term in self._terms if term.integrand in patches]
        for term in terms:
            self._mask(term, patches[term.integrand])
        with shared_errors(self._dofs.comm), np.errstate(all="ignore"):
            for term in terms:
                degree = rule or term.degree
                for cells in self._in_batches(term.integrand, patches[term.integrand], degree):
                    cells.add_term(errors, term, degree)
            for each in self._values:
                for cells in self._in_batches(each, patches.get(each, ()), 4 * self._dofs.degree):
                    cells.add_dirichlet_values(errors, Field(self.forms.u, 0, None))
        return errors

    def masked(self, form: ufl.Form, rule: int) -> ufl.Form:
        """E′ under this rule, but under the problem's own on the rough cells of the last `errors`.

        So it still vanishes on the problem's space.
        """
        integrals = []
        for each in form.integrals():
            mask, own = self._masks.get(measure_of(each), (None, rule))
            integrals += [
                each.reconstruct(each.integrand() * share, metadata={"quadrature_degree": degree})
                for share, degree in (
                    [(1, rule)] if mask is None else [(1 - mask, rule), (mask, own)]
                )
            ]
        return ufl.Form(integrals)

    def long_waves(self, errors: CellErrors, u: PETSc.Vec, least_eigenvalue: float) -> float:
        """What functions of the problem's own space would gain from the unseen residual."""
        functional, gain = self._functional, 0.0
        source, flux = (self._dofs.summed(each) for each in (errors.source_load, errors.flux_load))
        if not np.isfinite(size := (load := source + flux).norm()):
            return np.nan
        if source.norm():
            gain = source.dot(functional.riesz(source, 1e-3))
        if size:
            # The flux's gain in the inner product is part of the change; the Hessian may add to it.
            plain = load.dot(functional.riesz(load, 1e-4))
            step = functional.solver.solve_symmetric(functional.hessian(u), load / size, 1e-4)
            more = np.inf if step is None else abs(size * load.dot(step) - plain)
            gain += min(more, plain / least_eigenvalue)
        return float(gain / 2)

    def quadrature_error_bounds(self, u: PETSc.Vec, moves: Sequence[PETSc.Vec]) -> Array:
        """Bounds on what the problem's rules miss of the energy's change from u, for each move."""
        found = []
        for each in (u, *(u + move for move in moves)):
            self.forms.u.x.array[:] = self._functional.values(each)
            found.append(self.errors(None))
        here = found[0].change if found[0] else 0.0
        sums = [
            (abs(x.change - here) + x.uncertainty + x.short_waves).sum() if x else 0.0
            for x in found[1:]
        ]
        return np.asarray(self._dofs.comm.allreduce(np.array(sums)))

    def _mask(self, term: EnergyTerm, patches: Sequence[Patch]) -> None:
        if term.measure not in self._masks:
            mask = fem.Function(fem.functionspace(self._mesh, ("DG", 0)))
            self._masks[term.measure] = mask, term.degree
        mask, _ = self._masks[term.measure]
        mask.x.array[:] = 0
        for patch in patches:
            mask.x.array[mask.function_space.dofmap.list[patch.cells, 0]] = 1

    def _in_batches(
        self, integrand: Integrand, patches: Sequence[Patch], rule: int
    ) -> Iterator[RoughCells]:
        for cells, side in patches:
            cells, size = np.sort(cells), FIRST_BATCH
            while len(cells):
                patch, cells = Patch(cells[:size], side), cells[size:]
                yield (batch := RoughCells(integrand, patch, self._terms, self._dofs.degree, rule))
                size = min(4 * size, size * POINTS_AT_ONCE // batch.points + 1)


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
        (to_ufl(part.formula, coefficients.ufl_symbols()) - functional.baseline.value, part.facets)
        for part in (boundary.parts if boundary.has_formula(flux=False) else ())
        if not part.is_flux and part.formula.names & COORDINATES
    ]
