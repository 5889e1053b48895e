"""Finds the lowest eigenpairs of E″(u) x = λ A x without a guess, by SLEPc's Krylov-Schur method.

A is the inner product's matrix. SLEPc finds the largest μ = 1 - λ. For a semilinear equation the μ
fall off to 0 as those of a compact operator do, so the number of steps does not grow with the mesh.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from petsc4py import PETSc
from slepc4py import SLEPc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.petsc_support import Operator, petsc_errors, petsc_options, precondition_with
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair


@dataclass(frozen=True)
class KrylovThresholds:
    """The sizes of the Krylov spaces, and the limits on the work."""

    shift: float = 1.001
    """SLEPc sees shift - λ. With exactly 1, its operator would vanish where f′ does."""
    extra_vectors: int = 6
    """A Krylov space has two vectors for each wanted eigenpair, and so many more."""
    max_wanted: int = 16
    """While only negative eigenvalues turn up, the number asked for doubles up to this."""
    max_restarts: int = 300
    """A Krylov run has failed after so many restarts."""
    max_eigenvalues: int = 1000
    """More eigenvectors than this would take too much time and memory."""


THRESHOLDS = KrylovThresholds()


class KrylovEigensolver:
    """Computes a Hessian's eigenpairs up to a `bound`, and one more. All methods are collective."""

    def __init__(
        self,
        functional: FiniteElementFunctional,
        hessian: PETSc.Mat,
        bound: float,
        check_interrupt: Callable[[], None],
    ) -> None:
        self._functional, self._hessian, self._bound = functional, hessian, bound
        self._check_interrupt, self._noise = check_interrupt, functional.dofs.noise()

    def lowest(
        self, known: Sequence[Eigenpair], expected: int, max_residual: float, riesz_accuracy: float
    ) -> list[Eigenpair]:
        """Return the known eigenpairs, and then all others up to the bound and one beyond.

        One Krylov space holds one copy of a multiple eigenvalue, and symmetry makes many of those.
        So the method starts again from a new vector, with deflation, until it finds no more.
        `expected` is a guess at the number of eigenvalues up to the bound.
        """
        pairs, wanted = list(known), max(expected + 1 - len(known), 1)
        while len(pairs) <= THRESHOLDS.max_eigenvalues:
            self._check_interrupt()
            new = self._run([vector for _, vector in pairs], wanted, max_residual, riesz_accuracy)
            pairs += new
            if new[0][0] > self._bound or len(pairs) >= self._functional.dofs.free:
                return pairs
            all_negative = new[-1][0] < 0
            wanted = min(2 * wanted, THRESHOLDS.max_wanted) if all_negative else max(wanted // 3, 1)
        raise SolverError(
            f"more than {THRESHOLDS.max_eigenvalues} eigenvalues are negative or small"
        )

    def _run(
        self, known: list[PETSc.Vec], wanted: int, max_residual: float, riesz_accuracy: float
    ) -> list[Eigenpair]:
        """Return the lowest few eigenpairs that are orthogonal to the known vectors."""
        functional, matrix, comm = self._functional, self._functional.gram, self._functional.comm
        start = next(self._noise)
        work = start.duplicate()

        def multiply(x: PETSc.Vec, result: PETSc.Vec) -> None:
            matrix.mult(x, result)
            self._hessian.mult(x, work)
            result.axpby(-1.0, THRESHOLDS.shift, work)

        eps = SLEPc.EPS().create(comm)
        compact = PETSc.Mat().createPython(matrix.getSizes(), Operator(multiply), comm)
        eps.setOperators(compact, matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setPurify(False)
        size = min(THRESHOLDS.extra_vectors + 2 * wanted, functional.dofs.free - len(known))
        eps.setDimensions(max(min(wanted, size - 2), 1), max(size, 2))
        eps.setTolerances(max_residual, THRESHOLDS.max_restarts)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        ksp = eps.getST().getKSP()
        precondition_with(ksp, partial(functional.solver.solve_into, riesz_accuracy))
        ksp.setType("preonly")
        eps.setDeflationSpace(known)
        eps.setInitialSpace([start])
        with petsc_errors("the eigensolver"), petsc_options(functional.solver.options, {}):
            eps.setFromOptions()
            eps.solve()
        if eps.getConverged() == 0:
            raise SolverError(f"the eigensolver failed after {eps.getIterationNumber()} restarts")
        vectors = [work.duplicate() for _ in range(eps.getConverged())]
        pairs = [(THRESHOLDS.shift - eps.getEigenpair(k, x).real, x) for k, x in enumerate(vectors)]
        eps.destroy()
        compact.destroy()
        PETSc.garbage_cleanup(comm)
        return sorted(pairs, key=lambda pair: pair[0])
