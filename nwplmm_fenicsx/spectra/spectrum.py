"""The Morse index: the number of negative λ with E″(u) x = λ A x, A being the inner product.

SLEPc finds the largest μ = 1 - λ. For a semilinear equation the μ fall off to 0 as those of a
compact operator do, so the number of Krylov steps does not grow with the mesh. Where there are
coarser levels, it works on one of those, and the eigenvectors are then improved.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from nwplmm_fenicsx.energies.functional import CoarseLevel, FiniteElementFunctional
from nwplmm_fenicsx.errors import Error, SolverError
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import combination, dots
from nwplmm_fenicsx.petsc_support import Operator, petsc_errors, petsc_options, precondition_with
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair, lobpcg
from nwplmm_fenicsx.spectra.resolution import pull

# An eigenvalue this small has no sign that can be trusted, and is not counted.
ZERO = 1e-8
# The first accuracy of the Riesz solves and of the eigenpairs. A small λ calls for finer ones.
ROUGH, TOLERANCE = 1e-2, 3e-3
# Every eigenvalue below this is computed. Beside a nearer one, a negative one could hide.
MARGIN = 0.12
# The relative error of the eigenvalue nearest zero, and of another's distance from that.
PRECISION, SLACK = 0.01, 0.1
# The residual of a start from a level that is too coarse, whose basis is likely to lack a mode.
FIRST_TOLERANCE = 0.03
SHIFT = 1.001  # not quite 1, or the operator would vanish where f′ does
KRYLOV_VECTORS = 6
MAX_RESTARTS = 300
MOST_EIGENVALUES = 1000
FITTED = 0.5  # the share of a neutral mode's square that shows it to lie in a subspace
# Up to this share of the matrix's diagonal, a level has the eigenvalues to half the margin.
PULL = 0.15
DENSE = 40  # unknowns up to which the whole space is the basis


class Spectrum(NamedTuple):
    morse_index: int
    nearest: float
    """The eigenvalue nearest zero, good to about the share `precision`."""
    pairs: Sequence[Eigenpair]
    """Rough eigenpairs, as a start for the same solution on a finer level."""
    modes: Sequence[Eigenpair] = ()
    """If asked for: orthonormal ones in rising order, without the neutral modes."""


def spectrum(
    functional: FiniteElementFunctional,
    u: PETSc.Vec,
    expected: int,
    between_runs: Callable[[], None] = lambda: None,
    neutral: Sequence[PETSc.Vec] = (),
    guess: Sequence[Eigenpair] = (),
    precision: float = PRECISION,
    with_modes: bool = False,
    zero: float | None = None,
) -> Spectrum:
    """The spectrum without the `neutral` modes, which a symmetry puts at zero. Collective.

    `expected` is a guess at the index, which affects only the speed. `guess` holds the `pairs`
    of a coarser level that resolves u. A caller that has fitted the inner product to u itself
    passes `zero`, the size below which the sign of an eigenvalue is of no interest to it.
    """
    if zero is None:
        functional, zero = functional.normed_at(u), ZERO
    problem = _Eigenproblem(functional, u, between_runs, neutral, precision, zero)
    if functional.dofs.free <= DENSE:
        pairs: list[Eigenpair] = []
        basis = [next(problem.noise) for _ in range(functional.dofs.free)]
        values = problem.ritz_pairs(basis)[0]
    else:
        pairs, values = problem.solve(expected + len(neutral), guess)
        basis = [vector for _, vector in pairs]
    modes = pairs if with_modes else []
    if with_modes and not (problem.settled and pairs):
        values, mixes = problem.ritz_pairs(basis)
        modes = [
            (value, combination(mix, basis))
            for value, mix in zip(values.tolist(), mixes, strict=True)
        ]
    nearest = float(values[np.abs(values).argmin()])
    return Spectrum(int((values < -zero).sum()), nearest, pairs, modes)


def _needed(pairs: Sequence[Eigenpair]) -> list[Eigenpair]:
    """In rising order. Beyond the margin, only those matter that might be the nearest to zero."""
    last = min((value for value, _ in pairs if value > MARGIN), default=np.inf) + MARGIN / 10
    return sorted((pair for pair in pairs if pair[0] <= last), key=lambda pair: pair[0])


class _Eigenproblem:
    def __init__(
        self,
        functional: FiniteElementFunctional,
        u: PETSc.Vec,
        between_runs: Callable[[], None],
        neutral: Sequence[PETSc.Vec],
        precision: float,
        zero: float,
    ) -> None:
        self._functional, self._between_runs, self._zero = functional, between_runs, zero
        self._u, self._neutral, self._precision = u, neutral, precision
        self._hessian, self._work = functional.hessian(u), u.duplicate()
        self.noise = functional.dofs.noise()
        self.settled = False
        """Whether the pairs of `solve` are already the Ritz pairs on their span."""

    def solve(self, expected: int, guess: Sequence[Eigenpair]) -> tuple[list[Eigenpair], Array]:
        """The pairs up to the margin, and the eigenvalues without the neutral modes."""
        guess, resolved = (_needed(guess), True) if guess else self._coarse_pairs(expected)
        pairs = self._improved(guess, 0.0 if resolved else FIRST_TOLERANCE)
        before, after = (np.array([value for value, _ in each]) for each in (guess, pairs))
        # Had the eigenvalues moved much, one from beyond the margin might have crossed zero.
        if resolved and pairs and (abs(after - before) <= MARGIN / 2 * (1 - after).clip(1)).all():
            self.settled = not self._neutral
            return pairs, self._values(pairs) if self._neutral else after
        started, tolerance = bool(pairs), TOLERANCE
        pairs = self.lowest(pairs, expected, FIRST_TOLERANCE / 2 if started else tolerance, ROUGH)
        rough = started or self._residual_for(self._values(pairs)) < tolerance
        if rough and (better := self._improved(_needed(pairs))):
            return better, self._values(better)
        tolerance = np.inf if started else tolerance
        while (needed := self._residual_for(values := self._values(pairs))) < tolerance:
            tolerance, far = needed / 3, [pair for pair in pairs if pair[0] < -2 * MARGIN]
            pairs = self.lowest(far, len(pairs) - 1, tolerance, tolerance)
        return pairs, values

    def _residual_for(self, values: Array) -> float:
        """An eigenvalue's error is the square of the residual over the gap to those left out."""
        return float(np.sqrt(MARGIN * max(np.abs(values).min(), self._zero) * self._precision))

    def _values(self, pairs: Sequence[Eigenpair]) -> Array:
        return self.ritz_pairs([vector for _, vector in pairs])[0]

    def _improved(self, guess: Sequence[Eigenpair], least: float = 0.0) -> list[Eigenpair]:
        def tolerances(values: Array) -> Array:
            return self._tolerances(values).clip(least)

        vectors = [vector for _, vector in guess]
        return lobpcg(self._functional, self._hessian, vectors, tolerances, self._between_runs)

    def _coarse_pairs(self, expected: int) -> tuple[list[Eigenpair], bool]:
        """Those of a coarser level, if there is one, and whether that level resolves u."""
        functional, resolving = self._functional, self._resolving_steps()
        steps = resolving or functional.coarse_levels()[:1]
        if not steps or steps[-1].functional.dofs.free <= DENSE:
            return [], False
        coarse, dual = steps[-1].functional, functional.dual(self._u)
        for step in steps:
            dual = step.down(dual)
        try:
            pairs = spectrum(coarse, coarse.riesz(dual, 1e-6), expected, self._between_runs).pairs
        except Error:
            return [], False
        # A level that is too coarse has its eigenvalues too high.
        pairs = _needed(pairs) if resolving else [pair for pair in pairs if pair[0] < 4 * MARGIN]
        for step in reversed(steps):
            pairs = [(value, step.up(vector)) for value, vector in pairs]
        return pairs, bool(resolving)

    def _tolerances(self, values: Array) -> Array:
        """Only the nearest eigenvalue has to be precise. The others must not be nearer still."""
        sizes = np.abs(values)
        nearest = np.sort(sizes)[min(len(self._neutral), len(values) - 1)]
        slack = np.maximum(self._precision * max(nearest, self._zero), SLACK * (sizes - nearest))
        # A rough index can do with the upper bounds that the vectors give as they are.
        settled = (sizes > MARGIN / 2) & (self._precision > PRECISION)
        return np.where(settled, np.inf, np.sqrt(MARGIN * slack.clip(max=MARGIN / 10)))

    def _resolving_steps(self) -> list[CoarseLevel]:
        """To the coarsest level on which no mode fits between two nodes."""
        functional, steps = self._functional, list[CoarseLevel]()
        if not functional.coarser:
            return steps
        pulled = pull(functional, self._hessian)
        for step in functional.coarse_levels():
            pulled = step.down(pulled)
            if (
                not (pulled / step.functional.matrix.getDiagonal()).norm(PETSc.NormType.INFINITY)
                <= PULL
            ):
                break
            steps.append(step)
        return steps

    def lowest(
        self, known: list[Eigenpair], expected: int, tolerance: float, accuracy: float
    ) -> list[Eigenpair]:
        """All eigenpairs up to the margin, and at least one more.

        One Krylov space holds one copy of a multiple eigenvalue, and symmetry makes many of those.
        So it starts again from a new vector, without what it has found, until it finds no more.
        """
        pairs, wanted = list(known), max(expected + 1 - len(known), 1)
        while len(pairs) <= MOST_EIGENVALUES:
            self._between_runs()
            new = self._krylov([vector for _, vector in pairs], wanted, tolerance, accuracy)
            pairs += new
            if new[0][0] > MARGIN or len(pairs) >= self._functional.dofs.free:
                return pairs
            wanted = min(2 * wanted, 16) if new[-1][0] < 0 else max(wanted // 3, 1)
        raise SolverError(f"more than {MOST_EIGENVALUES} eigenvalues are negative or small")

    def ritz_pairs(self, basis: list[PETSc.Vec]) -> tuple[Array, Array]:
        """The eigenvalues on a subspace, and rows of coefficients. It takes no linear solve."""
        gram, curvature = (
            np.array([dots(matrix @ vector, basis) for vector in basis])
            for matrix in (self._functional.matrix, self._hessian)
        )
        if not np.isfinite(curvature).all():
            raise SolverError("the second derivative of the energy is undefined at this solution")
        inverse = np.linalg.inv(np.linalg.cholesky(gram))
        if self._neutral:
            inverse = self._without_neutral_modes(basis, inverse)
        values, mixes = np.linalg.eigh(inverse @ curvature @ inverse.T)
        return values, mixes.T @ inverse

    def _without_neutral_modes(self, basis: list[PETSc.Vec], frame: Array) -> Array:
        """The part of an orthonormal frame, whose rows combine the basis, that is across them.

        A mesh mixes a neutral mode with any other whose eigenvalue is small, so this leaves out a
        direction and not an eigenvalue. The modes are good in L² only, and are fitted there.
        """
        dofs = self._functional.dofs
        gram = frame @ np.array([dots(dofs.weighted(each), basis) for each in basis]) @ frame.T
        overlaps = np.array([dots(dofs.weighted(mode), basis) for mode in self._neutral]) @ frame.T
        fits = np.linalg.solve(gram, overlaps.T)
        # A mode that a coarse mesh has lifted beyond the margin is not in the basis at all.
        shares, combinations = np.linalg.eigh(overlaps @ fits)
        inside = (fits @ combinations)[:, shares > FITTED][:, : len(basis) - 1]
        return np.linalg.svd(inside)[0][:, inside.shape[1] :].T @ frame

    def _krylov(
        self, known: list[PETSc.Vec], wanted: int, tolerance: float, accuracy: float
    ) -> list[Eigenpair]:
        """The lowest few eigenpairs that are orthogonal to the known vectors."""
        functional, matrix, comm = self._functional, self._functional.matrix, self._functional.comm
        eps = SLEPc.EPS().create(comm)
        compact = PETSc.Mat().createPython(matrix.getSizes(), Operator(self._compact), comm)
        eps.setOperators(compact, matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setPurify(False)
        size = min(KRYLOV_VECTORS + 2 * wanted, functional.dofs.free - len(known))
        eps.setDimensions(max(min(wanted, size - 2), 1), max(size, 2))
        eps.setTolerances(tolerance, MAX_RESTARTS)
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        precondition_with(eps.getST().getKSP(), partial(functional.solver.solve_into, accuracy))
        eps.getST().getKSP().setType("preonly")
        eps.setDeflationSpace(known)
        eps.setInitialSpace([next(self.noise)])
        with petsc_errors("the eigensolver"), petsc_options(functional.solver.options, {}):
            eps.setFromOptions()
            eps.solve()
        if eps.getConverged() == 0:
            raise SolverError(f"the eigensolver failed after {eps.getIterationNumber()} restarts")
        vectors = [self._work.duplicate() for _ in range(eps.getConverged())]
        pairs = [(SHIFT - eps.getEigenpair(k, x).real, x) for k, x in enumerate(vectors)]
        eps.destroy()
        compact.destroy()
        PETSc.garbage_cleanup(comm)
        return sorted(pairs, key=lambda pair: pair[0])

    def _compact(self, x: PETSc.Vec, result: PETSc.Vec) -> None:
        self._functional.matrix.mult(x, result)
        self._hessian.mult(x, self._work)
        result.axpby(-1.0, SHIFT, self._work)
