"""The hierarchical error estimate, which gives an energy its error bar.

The error of a critical value is of second order in the residual r. It is about ⟨r, A⁻¹ r⟩ / 2,
where A is the inner product, and is computed in an enriched space (Bank and Smith, 1993). This
is the approximation error. The consistency error comes from the quadrature rule and from a curved
boundary. The errors of the solver and of rounding are added. docs/accuracy.md explains all terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from nwplmm_fenicsx.domains.curved_boundaries import mean_offsets
from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.expressions.ufl_queries import may_have_poles
from nwplmm_fenicsx.levels.data_oscillation import DataOscillation
from nwplmm_fenicsx.levels.enriched_space import EnrichedSpace
from nwplmm_fenicsx.levels.form_rewriting import (
    applied,
    by_cells,
    on_space,
    quadrature_degree,
    with_quadrature,
)
from nwplmm_fenicsx.levels.underresolved_cells import DataErrors
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import moved
from nwplmm_fenicsx.spaces.compilation import compile_form
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.timing import phase


@dataclass(frozen=True)
class EstimateThresholds:
    """The safety factors of the error bar, and the limits beyond which it is not trusted."""

    smooth_safety: float = 1.5
    """The factor on a cell's error where u is smooth: the enriched space shows only a part."""
    singular_safety: float = 2.0
    """The factor, times degree + 1, where u is singular: errors fall only like 1 / degree."""
    smooth_decay: float = 0.01
    """u counts as smooth in a cell if each degree leaves under this part of the squared error."""
    singular_decay: float = 0.15
    """u counts as singular in a cell if each degree leaves over this part of the squared error."""
    consistency_uncertainty: float = 0.25
    """The relative uncertainty of the consistency error."""
    cancellation_safety: float = 3.0
    """The factor on the 2-norm of the cells' consistency errors, whose sum may cancel by chance."""
    composite_weight: float = 0.1
    """The weight of a consistency error in the 2-norm if a precise composite rule gave it."""
    oscillation_safety: float = 2.0
    """The factor on the error that comes from data oscillation."""
    max_error: float = 0.06
    """The bar is not trusted if the error without safety factors exceeds this fraction of ‖u‖²."""
    max_bar: float = 0.18
    """The bar is not trusted if it exceeds this fraction of ‖u‖², as a Taylor expansion fails."""
    max_bar_of_spike: float = 0.03
    """The bar is not trusted beyond this smaller fraction if u has an unresolved spike."""
    spike: float = 0.85
    """u has an unresolved spike if two neighbouring nodes differ by this part of its amplitude."""
    min_eigenvalue: float = 1e-3
    """The Hessian's eigenvalue nearest zero counts as at least this, where it is a divisor."""
    difference_step: float = 1e-6
    """The step of a difference quotient of E′, as a fraction of ‖u‖."""
    max_quadrature_degree: int = 30
    """The highest degree of the finer rule for data with poles, which limits its cost."""


THRESHOLDS = EstimateThresholds()


@dataclass(frozen=True, eq=False)
class Estimate:
    """The error bar of an energy, with what adaptive refinement needs to know."""

    bar: float
    trusted: bool
    """If false, the mesh is too coarse, and the estimate only tells where to refine."""
    indicators: Array
    """The error indicator of each cell that this rank owns."""
    singular_fraction: float
    """The fraction of the indicators' sum that a higher degree would hardly lower."""
    rounding: float
    """The part of the bar that no refinement lowers."""
    norm_squared: float
    """‖u‖² with the `offset` from the Dirichlet values and the baseline: the energy's scale."""


class _Terms[T: (Array, float)](NamedTuple):
    """The terms of the estimate, either for each own cell or summed over all cells."""

    error: T
    """The approximation error that the enriched space shows, in cells whose data are resolved."""
    bound: T
    """The approximation error times its safety factors, plus the `oscillation`."""
    consistency: T
    """What a finer quadrature rule and the true boundary add to the energy."""
    uncertainty: T
    """The uncertainty of the `consistency` error in cells with under-resolved data."""
    oscillation: T
    """The error from data oscillation, with its safety factor."""
    norm_squared: T
    indicator: T
    singular_indicator: T
    """The part of the `indicator` that a higher degree would hardly lower."""


class Estimator:
    """Estimates the errors of solutions on one level. All methods are collective.

    The level must have continuous Lagrange elements, and Dirichlet conditions on whole facets.
    """

    def __init__(
        self,
        functional: FiniteElementFunctional,
        domain: Domain,
        data: DataOscillation,
        enriched: EnrichedSpace,
    ) -> None:
        self._functional, self._domain, self._data = functional, domain, data
        self._boundary_offsets = mean_offsets(domain.mesh, domain.surfaces)
        self._enriched = enriched
        self._u = data.forms.u
        self.correction = fem.Function(enriched.space)
        """A⁻¹ r of the last estimate: u minus this function is nearer to the true solution."""
        energy, self._derivative = data.forms.energy, data.forms.derivative
        self._lifting = None
        """What is added to u to give it the Dirichlet values of the enriched space."""
        if functional.dirichlet_values(enriched.dofs) is not None:
            self._lifting = fem.Function(enriched.space)
            lifted = {self._u: self._u + self._lifting}
            energy, self._derivative = (ufl.replace(x, lifted) for x in (energy, self._derivative))
        self._fine_rule = _finer_rule(data.forms.energy, functional.dofs.degree, enriched.added)
        forms = (
            applied(enriched.inner_product, self.correction, self.correction),
            applied(enriched.inner_product, self._u, self._u),
            with_quadrature(energy, lambda _: self._fine_rule),
            data.forms.energy,
        )
        tests = ufl.TestFunction(fem.functionspace(domain.mesh, ("DG", 0, (len(forms),))))
        with phase("compilation"):
            self._cell_form = compile_form(
                sum(by_cells(form, tests[k]) for k, form in enumerate(forms)), functional.comm
            )
        self._residual_forms: dict[bool, fem.Form] = {}

    def estimate(self, u: PETSc.Vec, gradient_norm: float, eigenvalue: float | None) -> Estimate:
        """Estimate the error of E(u). `eigenvalue` is the Hessian's nearest to zero, if known."""
        functional, comm = self._functional, self._functional.comm
        if (fitted := functional.with_fitted_shift(u)) is not functional:
            other = Estimator(fitted, self._domain, self._data, EnrichedSpace(fitted, self._domain))
            estimate = other.estimate(u, gradient_norm, eigenvalue)
            self.correction.x.array[:] = other.correction.x.array
            return estimate
        eigenvalue = max(abs(eigenvalue or 0), THRESHOLDS.min_eigenvalue)
        self._set_solution(u)
        # A quasilinear energy is measured by its principal part at u, `ratio` times the usual norm.
        ratio = functional.principal.set_u(self._u.x.array) if functional.principal else 1.0
        data_errors = self._data.errors(self._fine_rule)
        residual = self._residual(masked=data_errors is not None)
        correction = self._enriched.solve(residual, ratio * functional.size(u) ** 2)
        self.correction.x.array[:] = self._enriched.dofs.local(correction)

        cells, weighted = self._cell_terms(u, data_errors, eigenvalue)
        sums = np.array([each.sum() for each in cells])
        comm.Allreduce(MPI.IN_PLACE, sums)
        if not np.isfinite(sums).all():
            raise SolverError("the energy is undefined between the points of its quadrature rule")
        total = _Terms[float](*sums.tolist())
        scale = total.norm_squared + ratio * functional.offset**2
        two_norm = scale * np.sqrt(comm.allreduce(((weighted / scale) ** 2).sum()))
        # The discrete energy minus the true one is the approximation error minus `consistency`.
        # The approximation error is taken to lie between half of its estimate and its bound.
        bar = (
            max(abs(total.error / 2 - total.consistency), abs(total.bound - total.consistency))
            + THRESHOLDS.consistency_uncertainty * abs(total.consistency)
            + THRESHOLDS.cancellation_safety * two_norm
            + total.uncertainty
        )
        nodal = functional.dofs.vector(self._u.x.array)
        diagonal_energy = nodal.dot(functional.gram.getDiagonal() * nodal)
        rounding = 4 * np.finfo(float).eps * ratio * diagonal_energy + functional.primitive_error(u)
        return Estimate(
            bar=float(bar + gradient_norm**2 / eigenvalue + rounding),
            trusted=self._is_trusted(u, total, bar, scale),
            indicators=cells.indicator,
            singular_fraction=total.singular_indicator / (total.indicator or 1),
            rounding=rounding,
            norm_squared=scale,
        )

    def errors_of_eigenvalues(self, u: PETSc.Vec, pairs: Sequence[Eigenpair]) -> list[float]:
        """Bound the discretization errors of the Hessian's eigenvalues, by the modes' residuals.

        The modes have norm 1. The bounds hold for smooth data, and for an inner product that does
        not depend on u.
        """
        functional, enriched, errors = self._functional, self._enriched, []

        def residual_at(vector: PETSc.Vec) -> PETSc.Vec:
            self._set_solution(vector)
            return self._residual(masked=False)

        here, step = residual_at(u), THRESHOLDS.difference_step * (functional.size(u) or 1.0)
        for value, mode in pairs:
            residual = (residual_at(u + mode * step) - here) / step
            residual.axpy(-value, enriched.apply(functional.dofs.function(mode)))
            square = residual.dot(enriched.solve(residual.copy(), 1.0))
            errors.append(float(THRESHOLDS.singular_safety * (functional.dofs.degree + 1) * square))
        return errors

    def _cell_terms(
        self, u: PETSc.Vec, data_errors: DataErrors | None, eigenvalue: float
    ) -> tuple[_Terms[Array], Array]:
        """The terms for each own cell, and the cells' consistency errors for the 2-norm."""
        degree, mesh = self._functional.dofs.degree, self._domain.mesh
        correction_squared, u_squared, fine_energy, energy = self._cell_integrals()
        data = data_errors or DataErrors.zeros(len(energy), 0)
        consistency, oscillation = fine_energy - energy + data.consistency, data.local_error
        if data_errors is not None:
            count = mesh.comm.allreduce(int(data.underresolved.sum()))
            pollution = self._data.pollution_error(data, u, eigenvalue)
            oscillation = oscillation + data.underresolved * pollution / count
        oscillation = THRESHOLDS.oscillation_safety * oscillation
        weighted = np.where(data.underresolved, THRESHOLDS.composite_weight, 1) * consistency
        if self._boundary_offsets is not None:
            with moved(mesh, mesh.geometry.x + self._boundary_offsets):
                self._update_lifting()
                by_boundary = self._cell_integrals()[2] - fine_energy
            consistency, weighted = consistency + by_boundary, weighted + by_boundary

        error = np.abs(correction_squared) / 2
        decay = (2 * error / (np.abs(u_squared) + 2 * error).clip(1e-300)) ** (1 / degree)
        singularity = np.interp(decay, (THRESHOLDS.smooth_decay, THRESHOLDS.singular_decay), (0, 1))
        singularity[data.underresolved] = 1.0
        least, largest = THRESHOLDS.smooth_safety, THRESHOLDS.singular_safety * (degree + 1)
        bound = error * (least + singularity * (largest - least)) + oscillation
        indicator = bound + np.abs(consistency) + data.uncertainty
        error[data.underresolved] = 0.0
        terms = error, bound, consistency, data.uncertainty, oscillation, u_squared, indicator
        return _Terms(*terms, indicator * singularity), weighted

    def _is_trusted(self, u: PETSc.Vec, total: _Terms[float], bar: float, scale: float) -> bool:
        """Whether the error is so small against the `scale` ‖u‖² that the bar is meaningful."""
        error = abs(total.error - total.consistency)
        # A constant baseline that is added to u has a consistency error, which says nothing of u.
        if self._functional.baseline.value:
            error, bar = total.error, total.bound + total.uncertainty
        error += total.oscillation / THRESHOLDS.oscillation_safety
        is_large = bar > THRESHOLDS.max_bar_of_spike * scale
        if is_large and roughness(self._functional, u) > THRESHOLDS.spike:
            return False
        return bool(error <= THRESHOLDS.max_error * scale and bar <= THRESHOLDS.max_bar * scale)

    def _residual(self, *, masked: bool) -> PETSc.Vec:
        """E′(u) on the enriched space. `masked` is explained in `DataOscillation.masked`."""
        if masked not in self._residual_forms:
            if masked:
                form = self._data.masked(self._derivative, self._fine_rule)
            else:
                form = with_quadrature(self._derivative, lambda _: self._fine_rule)
            with phase("compilation"):
                self._residual_forms[masked] = compile_form(
                    on_space(form, self._enriched.space), self._functional.comm
                )
        return self._enriched.assembled(self._residual_forms[masked])

    def _set_solution(self, u: PETSc.Vec) -> None:
        self._u.x.array[:] = self._functional.values(u)
        self._update_lifting()

    def _update_lifting(self) -> None:
        if self._lifting is not None:
            dofs, values = self._enriched.dofs, self._lifting.x.array
            self._lifting.interpolate(self._u)
            gaps, nodes = dofs.zeros(), dofs.dirichlet
            gaps[nodes] = (self._functional.dirichlet_values(dofs) - values)[nodes]
            values[:] = dofs.spread(gaps)

    def _cell_integrals(self) -> Array:
        """Four rows over the own cells: ‖correction‖², ‖u‖², E by the finer rule, and E."""
        integrals = fem.assemble_vector(self._cell_form)
        integrals.scatter_reverse(la.InsertMode.add)
        rows = self._cell_form.function_spaces[0].dofmap.map()[: integrals.index_map.size_local, 0]
        return integrals.array.reshape(-1, 4)[rows].T


def _finer_rule(energy: ufl.Form, degree: int, added: int) -> int:
    """The quadrature degree that checks the original rule, for elements of degree + added."""
    # FFCx's own choice can lie far beyond need, and is followed only up to a quartic's degree + 6.
    original = min(max(map(quadrature_degree, energy.integrals())), 4 * degree + 6)
    finer = max(original + 2, 2 * (degree + added))
    # Near a pole, the error of a rule falls only like a power of its degree.
    if any(may_have_poles(each.integrand()) for each in energy.integrals()):
        return min(2 * finer, THRESHOLDS.max_quadrature_degree)
    return finer
