"""The space of a higher degree on the same mesh, in which a residual is measured."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.levels.form_rewriting import applied, on_space, raised, rule_of, with_rules
from nwplmm_fenicsx.spaces.boundary_conditions import dirichlet_conditions
from nwplmm_fenicsx.spaces.compilation import compile_form
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.periodic import periodic_constraints_for
from nwplmm_fenicsx.timing import phase

# The iteration ends when its last third has added less than this share to the error.
STALLED, MOST_ITERATIONS = 0.03, 500
# Below this share of ‖u‖², the residual is rounding noise, which has waves of all lengths.
NOTHING = 1e-19
FEW_CELLS = {"interval": np.inf, "quadrilateral": 2000, "hexahedron": 130}


def _steps(mesh: Mesh) -> int:
    """By how many degrees the richer space is higher.

    In a cell with a centre of symmetry, the next degree alone may see nothing, for its parity.
    That matters where one cell can hold much of the error.
    """
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    return 2 if cells <= FEW_CELLS.get(mesh.topology.cell_name(), 0) else 1


class RicherSpace:
    """Solves with the inner product A there, without a matrix. All methods are collective."""

    def __init__(self, functional: FiniteElementFunctional, domain: Domain) -> None:
        self._functional, self.steps = functional, _steps(domain.mesh)
        element = raised(functional.dofs.space.ufl_element(), self.steps)
        self.space = space = fem.functionspace(domain.mesh, element)
        conditions = dirichlet_conditions(space, functional.dirichlet_facets() or [])
        self.dofs = Dofs(space, conditions, periodic_constraints_for(space, domain))
        # Stiffness on straight simplices needs two degrees less than the rest.
        self.product = with_rules(
            functional.principal.form if functional.principal else functional.forms().inner_product,
            lambda part: min(rule_of(part), 2 * functional.dofs.degree) + 2 * self.steps,
        )
        """The form of A, with arguments of the functional's own space."""
        self._direction, product = fem.Function(space), on_space(self.product, space)
        with phase("compilation"):
            self._action = compile_form(applied(product, self._direction), functional.comm)
            self._diagonal_form = compile_form(product, functional.comm, diagonal=True)
        self._diagonal: PETSc.Vec | None = None

    def assembled(self, form: fem.Form) -> PETSc.Vec:
        """The vector of a linear form on this space."""
        shares = self.dofs.zeros()
        fem.assemble_vector(shares, form)
        return self.dofs.summed(shares)

    def times_product(self, function: fem.Function) -> PETSc.Vec:
        """A times a function of the functional's own space."""
        self._direction.interpolate(function)
        return self.assembled(self._action)

    def correction(self, residual: PETSc.Vec, scale: float) -> PETSc.Vec:
        """A⁻¹ r, by conjugate gradients that stop on the norm of the solution, as PETSc's cannot.

        The residual vanishes on the functional's own space, so the solution is made of short waves,
        for which Jacobi's preconditioner is enough. `scale` is ‖u‖². The residual is destroyed.
        """
        if self._diagonal is None or self._functional.principal:
            self._diagonal = self.assembled(self._diagonal_form)
            self._diagonal.array_w[self.dofs.fixed] = 1.0
        solution, direction = 0 * residual, residual / self._diagonal
        square, totals = residual.dot(direction), [0.0]
        while square > 0 and not (
            len(totals) > 4 and totals[2 * len(totals) // 3 - 1] >= (1 - STALLED) * totals[-1]
        ):
            if len(totals) > 4 and totals[-1] < NOTHING * scale:
                break
            if len(totals) > MOST_ITERATIONS:
                raise SolverError(f"its correction did not settle in {MOST_ITERATIONS} iterations")
            self._direction.x.array[:] = self.dofs.local(direction)
            work = self.assembled(self._action)
            if not (curvature := direction.dot(work)) > 0:
                raise SolverError("the equation is not elliptic at this solution")
            step = square / curvature
            solution.axpy(step, direction)
            residual.axpy(-step, work)
            totals.append(totals[-1] + step * square)
            work.pointwiseDivide(residual, self._diagonal)
            before, square = square, residual.dot(work)
            direction.aypx(square / before, work)
            work.destroy()  # on several ranks, dropping it would not free it
        if not np.isfinite(square):
            raise SolverError("the equation is undefined between the points of its quadrature rule")
        residual.destroy()
        direction.destroy()
        return solution
