"""The PETSc solvers: the Riesz map, set up once, and MINRES for the Hessian."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

from petsc4py import PETSc

from nwplmm_fenicsx.errors import InputError, SolverError
from nwplmm_fenicsx.linear_algebra.assembly import mend_pattern
from nwplmm_fenicsx.petsc_support import petsc_errors, petsc_options, precondition_with
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.timing import phase

# The most unknowns that are factorized, by dimension. Beyond them multigrid is faster for a
# typical run. It is weaker at higher degrees, which moves the limit up.
DIRECT_LIMIT = {1: float("inf"), 2: 60_000, 3: 10_000}
HIGH_DEGREE_FACTOR = 4
# The same for rough solves, where there are coarser levels.
ROUGH_DIRECT_LIMIT = {1: float("inf"), 2: 12_000, 3: 4_500}
# Below this, PETSc's own Cholesky beats MUMPS, even if every rank has to do all of it.
NATIVE_LIMIT = {1: float("inf"), 2: 60_000, 3: 4_500}

# A sweep forwards on the way down and one backwards on the way up make a symmetric cycle.
GEOMETRIC = {
    "mg_coarse_pc_type": "none",
    **{f"mg_levels_{way}ksp_type": "richardson" for way in ("", "up_")},
    **{f"mg_levels_{way}ksp_max_it": 1 for way in ("", "up_")},
    **{f"mg_levels_{way}pc_type": "sor" for way in ("", "up_")},
    "mg_levels_pc_sor_local_forward": True,
    "mg_levels_up_pc_sor_local_backward": True,
}
# It needs about one iteration for each digit. With many more, the coarser levels miss something:
# stretched cells, or a coefficient's fine structure. Then the solver does without them.
GEOMETRIC_ITERATIONS = 60
# One smoothing step, not two: the rough solves that most searches need are then cheapest.
GAMG = {"mg_levels_ksp_max_it": 1}
# PETSc's thresholds for a zero pivot and for a small residual are absolute, and would depend on
# the units.
NO_PIVOT, NO_RESIDUAL = 1e-200, 0.0
GMRES_VECTORS = 120
FACTORIZATIONS = ("cholesky", "lu")
# PETSc takes only some of these errors for a lack of memory.
MUMPS_OUT_OF_MEMORY = (-5, -7, -8, -9, -11, -12, -13, -14, -15, -17, -19, -20)
_PC = PETSc.PC.FailedReason
REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class SolverChoice(NamedTuple):
    options: Mapping[str, Any]
    """The user's, for PETSc."""
    rough: bool = False
    """Whether most solves are, and there are coarser levels."""


class Below(NamedTuple):
    """A coarser level, as multigrid needs it."""

    solver: "RieszSolver"
    prolongation: PETSc.Mat


class RieszSolver:
    """Solves with the inner product's matrix. Collective throughout."""

    def __init__(
        self, matrix: PETSc.Mat, dofs: Dofs, choice: SolverChoice, below: Callable[[], Below | None]
    ) -> None:
        self.matrix, self._dofs, self.choice = matrix, dofs, choice
        self.options, rough = choice
        self.last_iterations = 0
        """Those of `solve_indefinite`."""
        with petsc_options(self.options, {}):
            database = PETSc.Options()
            self._fixed_accuracy = "ksp_rtol" in database
            self._chosen = database.getString("pc_type", "")
        large = dofs.size > (_limit(dofs, ROUGH_DIRECT_LIMIT) if rough else _direct_limit(dofs))
        wanted = self._chosen == "mg" or (large and not self._chosen)
        self._set_up(below() if wanted else None)

    def _set_up(self, below: Below | None) -> None:
        dofs, self._below = self._dofs, below
        preconditioner = "mg" if below else self._chosen or _preconditioner(dofs)
        if not below and dofs.degree == 1:
            mend_pattern(self.matrix, dofs.comm)
        self.ksp = PETSc.KSP().create(dofs.comm)
        self.ksp.setOperators(self.matrix)
        defaults = _defaults(preconditioner, dofs)
        if below:
            defaults |= GEOMETRIC | ({} if self._chosen else {"ksp_max_it": GEOMETRIC_ITERATIONS})
        with phase("solver set-up"), petsc_errors("setting up the linear solver"):
            with petsc_options(self.options, defaults):
                bottom = self._stack_levels() if below else None
                self.ksp.setFromOptions()
                self.ksp.setUp()
            if bottom:
                # Shared only now, so that the options of the cycle do not reach it.
                self.ksp.getPC().getMGCoarseSolve().setPC(bottom.ksp.getPC())
        self.direct = self.ksp.getType() == "preonly"
        if self.direct:
            self._check_factorization(self.matrix, dofs)

    def levels(self) -> list["RieszSolver"]:
        """The solvers of the levels in its multigrid cycle, the coarsest first."""
        return [*self._below.solver.levels(), self] if self._below else [self]

    @property
    def prolongation(self) -> PETSc.Mat:
        assert self._below is not None
        return self._below.prolongation

    def _stack_levels(self) -> "RieszSolver":
        cycle, levels = self.ksp.getPC(), self.levels()
        cycle.setType("mg")
        cycle.setMGLevels(len(levels))
        for number, level in enumerate(levels):
            if number:
                cycle.setMGInterpolation(number, level.prolongation)
                up = cycle.getMGSmootherUp(number)
                up.setOptionsPrefix("mg_levels_up_")
                up.setOperators(level.matrix)
            cycle.getMGSmootherDown(number).setOperators(level.matrix)
        return levels[0]

    def solve(self, right: PETSc.Vec, accuracy: float) -> PETSc.Vec:
        self.solve_into(accuracy, right, solution := right.duplicate())
        return solution

    def solve_into(self, accuracy: float, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        if not self._fixed_accuracy:
            self.ksp.setTolerances(rtol=accuracy)
        with phase("linear solves"), petsc_errors("the linear solver"):
            self.ksp.solve(right, solution)
        if self.ksp.getConvergedReason() > 0:
            return
        if not self._below or self._chosen or not math.isfinite(right.norm()):
            raise SolverError(_failure("the gradient", self.ksp))
        self._set_up(None)
        self.solve_into(accuracy, right, solution)

    def precondition(self, right: PETSc.Vec) -> PETSc.Vec:
        """One cycle of multigrid, or the exact solution where the matrix is factorized."""
        with phase("linear solves"), petsc_errors("the preconditioner"):
            return self.ksp.getPC()(right)

    def solve_indefinite(
        self, matrix: PETSc.Mat, right: PETSc.Vec, accuracy: float, *, symmetric: bool = True
    ) -> PETSc.Vec | None:
        """Solve with a Hessian by MINRES, or with a bordered one by GMRES; None if that fails.

        A Hessian is the inner product plus a compact operator, so with the Riesz map's
        preconditioner the number of iterations does not grow with the mesh. MINRES has absolute
        bounds on its vectors, so the norm of `right` has to be about 1.
        """
        ksp, solution = PETSc.KSP().create(matrix.getComm()), right.duplicate()
        ksp.setOptionsPrefix("newton_")
        ksp.setOperators(matrix)
        ksp.setType("minres" if symmetric else "gmres")
        ksp.setTolerances(rtol=accuracy, max_it=500)
        if not symmetric:
            ksp.setGMRESRestart(GMRES_VECTORS)
            ksp.setTolerances(atol=NO_RESIDUAL, max_it=2 * GMRES_VECTORS)
        # Shared as it is, PETSc would set it up again for the Hessian.
        precondition_with(ksp, self.ksp.getPC().apply)
        with phase("linear solves"), petsc_errors("Newton's linear solver"):
            with petsc_options(self.options, {}):
                ksp.setFromOptions()
            ksp.solve(right, solution)
        reason, self.last_iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
        ksp.destroy()
        # A solution that has outgrown its bound counts as converged to PETSc.
        solved = reason > 0 and reason != PETSc.KSP.ConvergedReason.CONVERGED_STEP_LENGTH
        return solution if solved else None

    def _check_factorization(self, matrix: PETSc.Mat, dofs: Dofs) -> None:
        """A factorization accepts an indefinite or singular matrix without a word."""
        factorization = self.ksp.getPC()
        if factorization.getType() not in (*FACTORIZATIONS, "redundant"):
            raise InputError(f"ksp_type preonly needs a factorization, not {_name(self.ksp)}")
        package, failed = factorization.getFactorSolverType(), factorization.getFailedReason()
        failed = dofs.comm.allreduce(int(failed), MPI.MAX)
        if failed not in (_PC.NOERROR, _PC.FACTOR_NUMERIC_ZEROPIVOT, _PC.FACTOR_STRUCT_ZEROPIVOT):
            raise SolverError(_failed_factorization(factorization, failed))
        right, negative = dofs.vector(dofs.zeros() + 1), failed
        if not failed and factorization.getType() == "cholesky" and package in ("petsc", "mumps"):
            factor = factorization.getFactorMatrix()
            negative = factor.getInertia()[0] if package == "petsc" else factor.getMumpsInfog(12)
        if negative or not (matrix @ self.solve(right, 0.1) - right).norm() <= 1e-3 * right.norm():
            raise InputError(
                "the inner product is not positive definite, or so nearly singular that rounding "
                "swamps a solve. Each connected part of the mesh needs a Dirichlet boundary or a "
                "positive potential. For a UFL energy whose second derivative at 0 is not "
                "positive, pass an inner_product."
            )


def _limit(dofs: Dofs, limits: Mapping[int, float]) -> float:
    return limits[dofs.space.mesh.topology.dim]


def _direct_limit(dofs: Dofs) -> float:
    return _limit(dofs, DIRECT_LIMIT) * (HIGH_DEGREE_FACTOR if dofs.degree > 1 else 1)


def _preconditioner(dofs: Dofs) -> str:
    if dofs.comm.size > 1 and dofs.size <= _limit(dofs, NATIVE_LIMIT):
        return "redundant"
    if dofs.size <= _direct_limit(dofs) and (dofs.comm.size == 1 or _has("mumps")):
        return "cholesky"
    return "hypre" if _has("hypre") else "gamg"


def _defaults(preconditioner: str, dofs: Dofs) -> dict[str, Any]:
    dimension = dofs.space.mesh.topology.dim
    defaults: dict[str, Any] = {"pc_type": preconditioner}
    if preconditioner == "redundant":
        # The factor is out of reach in there. A shift spoils the solution of an indefinite
        # matrix, so that this shows.
        return defaults | {
            "ksp_type": "preonly",
            "redundant_pc_type": "cholesky",
            "redundant_pc_factor_mat_ordering_type": "nd",
            "redundant_pc_factor_zeropivot": NO_PIVOT,
            "redundant_pc_factor_shift_type": "positive_definite",
        }
    if preconditioner in FACTORIZATIONS:
        defaults["ksp_type"] = "preonly"
        if _has("mumps") and (dofs.comm.size > 1 or dofs.size > NATIVE_LIMIT[dimension]):
            # ICNTL(13) keeps the last block from ScaLAPACK, which does not count its inertia.
            return defaults | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_13": 1}
        return defaults | {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": NO_PIVOT}
    # The natural norm of the residual estimates the error in the norm of H.
    defaults |= {"ksp_type": "cg", "ksp_max_it": 2000, "ksp_atol": NO_RESIDUAL}
    if PETSc.Options().getString("ksp_type", "cg") == "cg":
        defaults["ksp_norm_type"] = "natural"
    if preconditioner == "hypre":
        defaults["pc_hypre_boomeramg_strong_threshold"] = 0.25 if dimension < 3 else 0.5
    if preconditioner == "gamg":
        return defaults | GAMG | {"mg_coarse_sub_pc_factor_zeropivot": NO_PIVOT}
    return defaults | {"pc_factor_zeropivot": NO_PIVOT, "sub_pc_factor_zeropivot": NO_PIVOT}


def _has(package: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(package))


def _name(ksp: PETSc.KSP) -> str:
    return f"ksp_type {ksp.getType()}, pc_type {ksp.getPC().getType()}"


def _failure(purpose: str, ksp: PETSc.KSP) -> str:
    reason = REASONS.get(ksp.getConvergedReason(), ksp.getConvergedReason())
    return (
        f"the linear solver for {purpose} ({_name(ksp)}) failed: {reason} after "
        f"{ksp.getIterationNumber()} iterations. Check the PETSc options, or try -pc_type cholesky."
    )


def _failed_factorization(factorization: PETSc.PC, reason: int) -> str:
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
