"""The space of a higher degree on the same mesh, in which the error estimate measures residuals."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.levels.form_rewriting import (
    applied,
    on_space,
    quadrature_degree,
    with_degrees,
    with_quadrature,
)
from nwplmm_fenicsx.spaces.boundary_conditions import dirichlet_conditions
from nwplmm_fenicsx.spaces.compilation import compile_form
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.periodic import periodic_constraints_for
from nwplmm_fenicsx.timing import phase


@dataclass(frozen=True)
class EnrichmentThresholds:
    """The degree of the enriched space, and when conjugate gradients stop there."""

    few_quadrilaterals: int = 2000
    """On a mesh of at most so many quadrilaterals, one cell can hold much of the error."""
    few_hexahedra: int = 130
    """On a mesh of at most so many hexahedra, one cell can hold much of the error."""
    stagnation: float = 0.03
    """The iteration ends when its last third has added less than this fraction to ⟨r, A⁻¹ r⟩."""
    noise: float = 1e-19
    """Below this fraction of ‖u‖², ⟨r, A⁻¹ r⟩ is rounding noise, on which the iteration is slow."""
    min_iterations: int = 4
    """So many iterations are needed to judge stagnation."""


THRESHOLDS = EnrichmentThresholds()
MAX_ITERATIONS = 500


class EnrichedSpace:
    """Solves with the inner product A in the enriched space, without a matrix.

    All methods are collective.
    """

    def __init__(self, functional: FiniteElementFunctional, domain: Domain) -> None:
        self._functional, self.added = functional, _added_degrees(domain.mesh)
        element = with_degrees(functional.dofs.space.ufl_element(), lambda low: low + self.added)
        self.space = space = fem.functionspace(domain.mesh, element)
        conditions = dirichlet_conditions(space, functional.dirichlet_facets() or [])
        self.dofs = Dofs(space, conditions, periodic_constraints_for(space, domain))
        # The stiffness term on straight simplices needs two degrees less than the other terms.
        self.inner_product = with_quadrature(
            functional.principal.form if functional.principal else functional.forms().inner_product,
            lambda part: min(quadrature_degree(part), 2 * functional.dofs.degree) + 2 * self.added,
        )
        """The form of A, with arguments in the original space."""
        self._direction, product = fem.Function(space), on_space(self.inner_product, space)
        with phase("compilation"):
            self._action = compile_form(applied(product, self._direction), functional.comm)
            self._diagonal_form = compile_form(product, functional.comm, diagonal=True)
        self._diagonal: PETSc.Vec | None = None

    def assembled(self, form: fem.Form) -> PETSc.Vec:
        """Assemble a linear form on the enriched space."""
        local = self.dofs.zeros()
        fem.assemble_vector(local, form)
        return self.dofs.summed(local)

    def apply(self, function: fem.Function) -> PETSc.Vec:
        """Multiply A with a function of the original space."""
        self._direction.interpolate(function)
        return self.assembled(self._action)

    def solve(self, residual: PETSc.Vec, scale: float) -> PETSc.Vec:
        """Compute A⁻¹ r by conjugate gradients, and destroy the residual r. `scale` is ‖u‖².

        The iteration stops on the norm of the solution, which PETSc's cannot. The residual vanishes
        on the original space, so the solution consists of short waves, for which Jacobi's
        preconditioner is enough.
        """
        if self._diagonal is None or self._functional.principal:
            self._diagonal = self.assembled(self._diagonal_form)
            self._diagonal.array_w[self.dofs.fixed] = 1.0
        solution, direction = 0 * residual, residual / self._diagonal
        square, norms = residual.dot(direction), [0.0]
        while square > 0 and not _has_converged(norms, scale):
            if len(norms) > MAX_ITERATIONS:
                raise SolverError(f"its correction did not settle in {MAX_ITERATIONS} iterations")
            self._direction.x.array[:] = self.dofs.local(direction)
            work = self.assembled(self._action)
            if not (curvature := direction.dot(work)) > 0:
                raise SolverError("the equation is not elliptic at this solution")
            step = square / curvature
            solution.axpy(step, direction)
            residual.axpy(-step, work)
            norms.append(norms[-1] + step * square)
            work.pointwiseDivide(residual, self._diagonal)
            before, square = square, residual.dot(work)
            direction.aypx(square / before, work)
            work.destroy()  # on several ranks, dropping the vector would not free it
        if not np.isfinite(square):
            raise SolverError("the equation is undefined between the points of its quadrature rule")
        residual.destroy()
        direction.destroy()
        return solution


def _has_converged(norms: list[float], scale: float) -> bool:
    """Judge conjugate gradients by the squared A-norms of their iterates, which only grow."""
    if len(norms) <= THRESHOLDS.min_iterations:
        return False
    stagnates = norms[2 * len(norms) // 3 - 1] >= (1 - THRESHOLDS.stagnation) * norms[-1]
    return stagnates or norms[-1] < THRESHOLDS.noise * scale


def _added_degrees(mesh: Mesh) -> int:
    """By how many degrees the enriched space is higher than the original one.

    In a cell with a centre of symmetry, the next degree alone may see no error, because of its
    parity. That matters where one cell can hold much of the error.
    """
    few = {
        "interval": np.inf,
        "quadrilateral": THRESHOLDS.few_quadrilaterals,
        "hexahedron": THRESHOLDS.few_hexahedra,
    }
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    return 2 if cells <= few.get(mesh.topology.cell_name(), 0) else 1
