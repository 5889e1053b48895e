"""The error bar of an energy. docs/accuracy.md explains its terms.

The error of a critical value is of second order in the residual r: about ⟨r, A⁻¹ r⟩ / 2, with A the
inner product. That is computed in the space of the next degree, and without a matrix there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.fitting import mean_offsets
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.levels.data_oscillation import RoughData
from nwplmm_fenicsx.levels.enriched_space import RicherSpace
from nwplmm_fenicsx.levels.form_rewriting import (
    applied,
    by_cells,
    may_have_poles,
    on_space,
    rule_of,
    with_rules,
)
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import moved
from nwplmm_fenicsx.spaces.compilation import compile_form
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.timing import phase

# The next degree shows only a part of a cell's error. Its share is multiplied by SMOOTH where the
# solution is smooth, and by up to ROUGH (p + 1) where it is not: at a singularity the error falls
# only like a power of 1/p, and for a jump of the coefficients like 1/p itself.
SMOOTH, ROUGH = 1.5, 2.0
# Smoothness shows in the ratio of a cell's error to its energy, per degree. These are its limits.
SURELY_SMOOTH, SURELY_ROUGH = 0.01, 0.15
# A better rule and a better boundary are believed to this share of what they change, and to this
# many times the scatter of the cells' changes.
DOUBT, SCATTER = 0.25, 3.0
# With an error above this share of ‖u‖², no expansion about u can be trusted.
HOPELESS = 0.06
# Nor with a huge bar, or with a large one where u falls by so much from one node to the next.
HUGE, LARGE, ONE_NODE = 0.18, 0.03, 0.85
LEAST_EIGENVALUE = 1e-3
DIFFERENCE = 1e-6  # the step of a difference quotient of E′, as a share of ‖u‖
# A composite rule is believed ten times as well. What rough data hide counts twice.
COMPOSITE, HIDDEN = 0.1, 2.0


@dataclass(frozen=True, eq=False)
class Estimate:
    bar: float
    trusted: bool
    """If not, the mesh is too coarse, and the bar only tells where to refine."""
    cells: Array
    """This rank's own cells' shares of the bar."""
    rough: float
    """The share of the bar that a higher degree would hardly lower."""
    rounding: float
    """The part of the bar that no refinement lowers."""
    norm_squared: float
    """‖u‖², the scale of the energy."""


def obstacle(functional: FiniteElementFunctional) -> str | None:
    """Why there can be no estimate, if so. Collective."""
    if not functional.dofs.continuous:
        return "it needs continuous Lagrange elements"
    if functional.dirichlet_facets() is None:
        return "it needs Dirichlet conditions on whole facets, and not at single nodes"
    return None


class Estimator:
    """For a functional without an `obstacle`. Collective throughout."""

    def __init__(
        self, functional: FiniteElementFunctional, domain: Domain, data: RoughData
    ) -> None:
        self._functional, self._mesh, comm = functional, domain.mesh, functional.comm
        self._domain, self._offsets = domain, mean_offsets(domain.mesh, domain.surfaces)
        self.richer = richer = RicherSpace(functional, domain)
        space, steps, product, self._dofs = richer.space, richer.steps, richer.product, richer.dofs
        self._data, forms, degree = data, data.forms, functional.dofs.degree
        self._u, self._e = forms.u, fem.Function(space)
        energy, derivative, self._mend = forms.energy, forms.derivative, None
        if functional.dirichlet_values(self._dofs) is not None:
            self._mend = fem.Function(space)
            """What takes u to the richer space's Dirichlet values."""
            mended = {self._u: self._u + self._mend}
            energy, derivative = (ufl.replace(form, mended) for form in (energy, derivative))
        used = max(map(rule_of, forms.energy.integrals()))
        fine = max(min(used, 4 * degree + 6) + 2, 2 * (degree + steps))
        if may_have_poles(forms.energy):  # there a rule gains only like a power of its degree
            fine = min(2 * fine, 30)
        self._derivative, self._fine = derivative, fine
        tests = ufl.TestFunction(fem.functionspace(domain.mesh, ("DG", 0, (4,))))
        shares = (
            applied(product, self._e, self._e),
            applied(product, self._u, self._u),
            with_rules(energy, lambda _: fine),
            forms.energy,
        )
        with phase("compilation"):
            self._shares = compile_form(
                sum(by_cells(form, tests[k]) for k, form in enumerate(shares)), comm
            )
        self._residuals: dict[bool, fem.Form] = {}

    def estimate(self, u: PETSc.Vec, gradient_norm: float, eigenvalue: float | None) -> Estimate:
        """`eigenvalue` is the Hessian's nearest to zero, if that is known."""
        functional, degree = self._functional, self._functional.dofs.degree
        if (fitted := functional.fitted_to(u)) is not functional:
            other = Estimator(fitted, self._domain, self._data)
            estimate = other.estimate(u, gradient_norm, eigenvalue)
            self._e.x.array[:] = other.correction.x.array
            return estimate
        self._u.x.array[:] = functional.values(u)
        ratio = functional.principal.move_to(self._u.x.array) if functional.principal else 1.0
        self._mend_the_boundary()
        found = self._data.errors(self._fine)
        residual = self.richer.assembled(self._residual(masked=found is not None))
        scale = ratio * functional.size(u) ** 2
        self._e.x.array[:] = self._dofs.local(self.richer.correction(residual, scale))
        of_error, of_u, fine, used = self._by_cells()
        changes = fine - used
        is_rough, doubts, hidden = np.zeros(len(changes), bool), 0 * changes, 0 * changes
        if found is not None:
            changes, is_rough, doubts = changes + found.change, found.rough, found.uncertainty
            count = functional.comm.allreduce(int(is_rough.sum()))
            long = self._data.long_waves(found, u, max(abs(eigenvalue or 0), LEAST_EIGENVALUE))
            hidden = HIDDEN * (found.short_waves + is_rough * long / count)
        unsure = np.where(is_rough, COMPOSITE, 1) * changes
        if self._offsets is not None:
            with moved(self._mesh, self._mesh.geometry.x + self._offsets):
                self._mend_the_boundary()
                moves = self._by_cells()[2] - fine
            changes, unsure = changes + moves, unsure + moves
        errors = np.abs(of_error) / 2
        ratios = (2 * errors / (np.abs(of_u) + 2 * errors).clip(1e-300)) ** (1 / degree)
        weights = ((ratios - SURELY_SMOOTH) / (SURELY_ROUGH - SURELY_SMOOTH)).clip(0, 1)
        weights[is_rough] = 1.0
        bounds = errors * (SMOOTH + weights * (ROUGH * (degree + 1) - SMOOTH)) + hidden
        cells, errors = bounds + np.abs(changes) + doubts, np.where(is_rough, 0.0, errors)
        parts = errors, bounds, changes, doubts, hidden, of_u, cells, cells * weights
        sums = np.array([each.sum() for each in parts])
        functional.comm.Allreduce(MPI.IN_PLACE, sums)
        if not np.isfinite(sums).all():
            raise SolverError("the energy is undefined between the points of its quadrature rule")
        seen, most, change, doubt, unseen, square, total, rough = sums.tolist()
        square += ratio * functional.offset**2
        scatter = square * np.sqrt(functional.comm.allreduce(((unsure / square) ** 2).sum()))
        # The discrete energy exceeds the true one by the error of the space, less the change.
        bar = (
            max(abs(seen / 2 - change), abs(most - change))
            + DOUBT * abs(change)
            + SCATTER * scatter
            + doubt
        )
        stopping = gradient_norm**2 / max(abs(eigenvalue or 0), LEAST_EIGENVALUE)
        whole = functional.dofs.vector(self._u.x.array)
        rounding = (
            4 * np.finfo(float).eps * ratio * whole.dot(functional.matrix.getDiagonal() * whole)
        )
        likely, largest = abs(seen - change) + unseen / HIDDEN, bar
        if functional.baseline.value:  # the change of its energy says nothing about u
            likely, largest = seen + unseen / HIDDEN, most + doubt
        needle = largest > LARGE * square and roughness(functional, u) > ONE_NODE
        trusted = likely <= HOPELESS * square and largest <= HUGE * square and not needle
        rounding += functional.primitive_error(u)
        bar = float(bar + stopping + rounding)
        return Estimate(bar, trusted, cells, rough / (total or 1), rounding, square)

    def errors_of_eigenvalues(self, u: PETSc.Vec, pairs: Sequence[Eigenpair]) -> list[float]:
        """Bounds on those from the space alone, by the residuals of the modes, which have norm 1.

        They are for smooth data and an inner product that does not vary with u.
        """
        functional, richer, errors = self._functional, self.richer, []

        def residual_at(vector: PETSc.Vec) -> PETSc.Vec:
            self._u.x.array[:] = functional.values(vector)
            self._mend_the_boundary()
            return richer.assembled(self._residual(masked=False))

        here, step = residual_at(u), DIFFERENCE * (functional.size(u) or 1.0)
        for value, mode in pairs:
            residual = (residual_at(u + mode * step) - here) / step
            residual.axpy(-value, richer.times_product(functional.dofs.function(mode)))
            square = residual.dot(richer.correction(residual.copy(), 1.0))
            errors.append(float(ROUGH * (functional.dofs.degree + 1) * square))
        return errors

    @property
    def correction(self) -> fem.Function:
        """A⁻¹ r of the last estimate: u less this function is nearer to the true solution."""
        return self._e

    def _residual(self, *, masked: bool) -> fem.Form:
        if masked not in self._residuals:
            form, fine = self._derivative, self._fine
            form = self._data.masked(form, fine) if masked else with_rules(form, lambda _: fine)
            with phase("compilation"):
                self._residuals[masked] = compile_form(
                    on_space(form, self.richer.space), self._functional.comm
                )
        return self._residuals[masked]

    def _mend_the_boundary(self) -> None:
        if self._mend is not None:
            self._mend.interpolate(self._u)
            gaps, held = self._dofs.zeros(), self._dofs.held
            gaps[held] = (self._functional.dirichlet_values(self._dofs) - self._mend.x.array)[held]
            self._mend.x.array[:] = self._dofs.spread(gaps)

    def _by_cells(self) -> Array:
        shares = fem.assemble_vector(self._shares)
        shares.scatter_reverse(la.InsertMode.add)
        return shares.array.reshape(-1, 4)[
            self._shares.function_spaces[0].dofmap.map()[: shares.index_map.size_local, 0]
        ].T
