"""The linear solvers: the Riesz map of the inner product, and MINRES and GMRES for the Hessian."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

from petsc4py import PETSc

from nwplmm_fenicsx.errors import InputError, SolverError
from nwplmm_fenicsx.linear_algebra.assembly import symmetrize_pattern
from nwplmm_fenicsx.linear_algebra.preconditioners import (
    FACTORIZATIONS,
    GEOMETRIC_MULTIGRID,
    NO_RESIDUAL,
    THRESHOLDS,
    default_options,
    default_preconditioner,
    max_direct_size,
)
from nwplmm_fenicsx.minimax.protocol import RankOne
from nwplmm_fenicsx.petsc_support import Operator, petsc_errors, petsc_options, precondition_with
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.timing import phase

# These errors of MUMPS mean a lack of memory. PETSc takes only some of them for that.
MUMPS_OUT_OF_MEMORY = (-5, -7, -8, -9, -11, -12, -13, -14, -15, -17, -19, -20)
_PC = PETSc.PC.FailedReason
REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class SolverChoice(NamedTuple):
    """What decides on the linear solver, besides the size of the problem."""

    options: Mapping[str, Any]
    """The user's options for PETSc."""
    inexact: bool = False
    """Whether most solves need only a low accuracy, and there are coarser levels."""


class CoarseSolver(NamedTuple):
    """The next coarser level, as geometric multigrid needs it."""

    solver: "RieszSolver"
    prolongation: PETSc.Mat


class RieszSolver:
    """Solves with the inner product's matrix, and with Hessians. All methods are collective.

    The matrix is factorized, or else solved by conjugate gradients with geometric or algebraic
    multigrid. A Hessian is that matrix plus a compact operator. So the same preconditioner serves
    for it, and the number of iterations does not grow with the mesh.

    `coarser` gives the next coarser level, if there is one. It is called only for multigrid.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        dofs: Dofs,
        choice: SolverChoice,
        coarser: Callable[[], CoarseSolver | None],
    ) -> None:
        self.matrix, self._dofs, self.choice = matrix, dofs, choice
        self.options, inexact = choice
        self.last_iterations = 0
        """The number of iterations of the last solve with a Hessian."""
        with petsc_options(self.options, {}):
            database = PETSc.Options()
            self._user_sets_accuracy = "ksp_rtol" in database
            self._users_preconditioner = chosen = database.getString("pc_type", "")
        is_large = dofs.size > max_direct_size(dofs, inexact=inexact)
        self._set_up(coarser() if chosen == "mg" or (is_large and not chosen) else None)

    def _set_up(self, coarser: CoarseSolver | None) -> None:
        """Set up geometric multigrid on the coarser level, or without one, another solver."""
        dofs, chosen, self.coarser = self._dofs, self._users_preconditioner, coarser
        if not coarser and dofs.degree == 1:
            symmetrize_pattern(self.matrix, dofs.comm)
        self.ksp = PETSc.KSP().create(dofs.comm)
        self.ksp.setOperators(self.matrix)
        options = default_options("mg" if coarser else chosen or default_preconditioner(dofs), dofs)
        if coarser:
            options |= GEOMETRIC_MULTIGRID
            options |= {} if chosen else {"ksp_max_it": THRESHOLDS.max_geometric_iterations}
        with phase("solver set-up"), petsc_errors("setting up the linear solver"):
            with petsc_options(self.options, options):
                coarsest = self._build_cycle() if coarser else None
                self.ksp.setFromOptions()
                self.ksp.setUp()
            if coarsest:
                # The coarsest solver is shared only now, so that the cycle's options miss it.
                self.ksp.getPC().getMGCoarseSolve().setPC(coarsest.ksp.getPC())
        self.direct = self.ksp.getType() == "preonly"
        """Whether the matrix is factorized, so that every solve is exact."""
        if self.direct:
            self._check_factorization()

    def levels(self) -> list["RieszSolver"]:
        """Return the solvers of the levels in the multigrid cycle, the coarsest first."""
        return [*self.coarser.solver.levels(), self] if self.coarser else [self]

    def _build_cycle(self) -> "RieszSolver":
        """Give PETSc the matrices and prolongations of all levels; return the coarsest solver."""
        cycle, levels = self.ksp.getPC(), self.levels()
        cycle.setType("mg")
        cycle.setMGLevels(len(levels))
        for number, level in enumerate(levels):
            if level.coarser:
                cycle.setMGInterpolation(number, level.coarser.prolongation)
                up = cycle.getMGSmootherUp(number)
                up.setOptionsPrefix("mg_levels_up_")
                up.setOperators(level.matrix)
            cycle.getMGSmootherDown(number).setOperators(level.matrix)
        return levels[0]

    def solve(self, right: PETSc.Vec, accuracy: float) -> PETSc.Vec:
        """Solve with the inner product's matrix to a relative accuracy, or raise `SolverError`."""
        self.solve_into(accuracy, right, solution := right.duplicate())
        return solution

    def solve_into(self, accuracy: float, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve as `solve` does, and write the result into an existing vector."""
        if not self._user_sets_accuracy:
            self.ksp.setTolerances(rtol=accuracy)
        with phase("linear solves"), petsc_errors("the linear solver"):
            self.ksp.solve(right, solution)
        if (reason := self.ksp.getConvergedReason()) > 0:
            return
        if not self.coarser or self._users_preconditioner or not math.isfinite(right.norm()):
            raise SolverError(
                f"the linear solver for the gradient ({_name(self.ksp)}) failed: "
                f"{REASONS.get(reason, reason)} after {self.ksp.getIterationNumber()} iterations. "
                "Check the PETSc options, or try -pc_type cholesky."
            )
        self._set_up(None)  # geometric multigrid has failed, so do without the coarser levels
        self.solve_into(accuracy, right, solution)

    def precondition(self, right: PETSc.Vec) -> PETSc.Vec:
        """Apply one cycle of multigrid, or solve exactly if the matrix is factorized."""
        with phase("linear solves"), petsc_errors("the preconditioner"):
            return self.ksp.getPC()(right)

    def solve_symmetric(
        self, hessian: PETSc.Mat, right: PETSc.Vec, accuracy: float
    ) -> PETSc.Vec | None:
        """Solve with a Hessian by the MINRES of Paige and Saunders; None if that fails.

        PETSc's MINRES has absolute bounds on its vectors, so `right` needs a dual norm of about 1.
        """
        ksp = PETSc.KSP().create(self._dofs.comm)
        ksp.setType("minres")
        ksp.setTolerances(rtol=accuracy, max_it=THRESHOLDS.max_minres_iterations)
        return self._solve_with(ksp, hessian, right)

    def solve_updated(
        self, hessian: PETSc.Mat, updates: Sequence[RankOne], right: PETSc.Vec, accuracy: float
    ) -> PETSc.Vec | None:
        """Solve (H + Σ a bᵀ) x = right by the GMRES of Saad and Schultz; None if that fails.

        H is the Hessian, and the pairs (a, b) are the `updates`.
        """
        if not 0 < (size := right.norm()) < math.inf:
            return right if size == 0 else None

        def multiply(x: PETSc.Vec, result: PETSc.Vec) -> None:
            hessian.mult(x, result)
            for column, row in updates:
                result.axpy(x.dot(row), column)

        matrix = PETSc.Mat().createPython(hessian.getSizes(), Operator(multiply), self._dofs.comm)
        matrix.setUp()
        ksp = PETSc.KSP().create(self._dofs.comm)
        ksp.setType("gmres")
        ksp.setGMRESRestart(THRESHOLDS.gmres_vectors)
        ksp.setTolerances(rtol=accuracy, atol=NO_RESIDUAL, max_it=2 * THRESHOLDS.gmres_vectors)
        x = self._solve_with(ksp, matrix, right / size)
        matrix.destroy()
        return None if x is None else x * size

    def _solve_with(self, ksp: PETSc.KSP, matrix: PETSc.Mat, right: PETSc.Vec) -> PETSc.Vec | None:
        """Run a Krylov method with the inner product's preconditioner, and then destroy it."""
        ksp.setOptionsPrefix("newton_")
        ksp.setOperators(matrix)
        # If the preconditioner itself were shared, PETSc would set it up again for the Hessian.
        precondition_with(ksp, self.ksp.getPC().apply)
        with phase("linear solves"), petsc_errors("Newton's linear solver"):
            with petsc_options(self.options, {}):
                ksp.setFromOptions()
            ksp.solve(right, solution := right.duplicate())
        reason, self.last_iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
        ksp.destroy()
        # PETSc reports convergence also for a solution that has outgrown its bound.
        solved = reason > 0 and reason != PETSc.KSP.ConvergedReason.CONVERGED_STEP_LENGTH
        return solution if solved else None

    def _check_factorization(self) -> None:
        """Raise an error if the matrix is indefinite or singular, which PETSc does not report."""
        factorization, dofs = self.ksp.getPC(), self._dofs
        if factorization.getType() not in (*FACTORIZATIONS, "redundant"):
            raise InputError(f"ksp_type preonly needs a factorization, not {_name(self.ksp)}")
        package, failed = factorization.getFactorSolverType(), factorization.getFailedReason()
        failed = dofs.comm.allreduce(int(failed), MPI.MAX)
        if failed not in (_PC.NOERROR, _PC.FACTOR_NUMERIC_ZEROPIVOT, _PC.FACTOR_STRUCT_ZEROPIVOT):
            raise SolverError(_why_factorization_failed(factorization, failed))
        right, negative = dofs.ones(), failed
        if not failed and factorization.getType() == "cholesky" and package in ("petsc", "mumps"):
            factor = factorization.getFactorMatrix()
            negative = factor.getInertia()[0] if package == "petsc" else factor.getMumpsInfog(12)
        bound = THRESHOLDS.max_direct_residual * right.norm()
        if negative or not (self.matrix @ self.solve(right, 0.0) - right).norm() <= bound:
            raise InputError(
                "the inner product is not positive definite, or so nearly singular that rounding "
                "swamps a solve. Each connected part of the mesh needs a Dirichlet boundary or a "
                "positive potential. For a UFL energy whose second derivative at 0 is not "
                "positive, pass an inner_product."
            )


def _name(ksp: PETSc.KSP) -> str:
    return f"ksp_type {ksp.getType()}, pc_type {ksp.getPC().getType()}"


def _why_factorization_failed(factorization: PETSc.PC, reason: int) -> str:
    package = factorization.getFactorSolverType()
    code = factorization.getFactorMatrix().getMumpsInfog(1) if package == "mumps" else 0
    detail = f"{package}, error {code}" if code else package
    if reason != _PC.FACTOR_OUTMEMORY and code not in MUMPS_OUT_OF_MEMORY:
        return (
            f"the factorization failed ({detail}). Check the PETSc options, or try -pc_type gamg."
        )
    return (
        f"the factorization ran out of memory ({detail}). Use -pc_type gamg, which needs far less, "
        "or allow MUMPS more with -mat_mumps_icntl_14 or -mat_mumps_icntl_23."
    )
