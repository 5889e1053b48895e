"""The Morse index: the number of negative λ with E″(u) x = λ A x, A being the inner product.

SLEPc finds the largest μ = 1 - λ. For a semilinear equation the μ fall off to 0 as those of a
compact operator do, so the number of Krylov steps does not grow with the mesh.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.fem.functional import FiniteElementFunctional
from nwplmm_fenicsx.fem.linear_solvers import petsc_errors, petsc_options
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import combination, dots

# An eigenvalue this small has no sign that can be trusted, and is not counted.
ZERO = 1e-8
# Rough Riesz solves leave an error of their accuracy squared in λ. Small λ need fine ones.
ROUGH, FINE, SMALL = 1e-2, 1e-7, 0.05
SHIFT = 1.001  # not quite 1, or the operator would vanish where f′ does
KRYLOV_VECTORS = 8
MAX_RESTARTS = 300
MAX_TIGHTENINGS = 8
LARGEST_INDEX = 500
DENSE = 40  # unknowns up to which the whole space is the basis


class Spectrum(NamedTuple):
    morse_index: int
    nearest: float
    """The eigenvalue nearest zero, good to about 1 %."""


def spectrum(functional: FiniteElementFunctional, u: PETSc.Vec, expected: int) -> Spectrum:
    """`expected` is a guess at the index, which affects only the speed. Collective."""
    hessian = functional.hessian(u)
    if functional.dofs.free <= DENSE:
        generator = np.random.default_rng(functional.comm.rank)
        basis = [_noise(functional, generator) for _ in range(functional.dofs.free)]
        values = _ritz_values(functional, hessian, basis)
    else:
        values = _lowest(functional, hessian, expected, ROUGH)
        if not functional.solver.direct and np.abs(values).min() < SMALL:
            values = _lowest(functional, hessian, int((values < 0).sum()), FINE)
    return Spectrum(int((values < -ZERO).sum()), float(values[np.abs(values).argmin()]))


def _lowest(
    functional: FiniteElementFunctional, hessian: PETSc.Mat, expected: int, accuracy: float
) -> Array:
    """All negative eigenvalues, and the next one.

    One Krylov space holds one copy of a multiple eigenvalue, and symmetry makes many of those.
    So the search is repeated from a new vector, without what it found, until it finds no more.
    """
    generator = np.random.default_rng(functional.comm.rank)
    negative: list[PETSc.Vec] = []
    while len(negative) <= LARGEST_INDEX:
        start, room = _noise(functional, generator), max(expected - len(negative), 0)
        tolerance = ROUGH
        for _ in range(MAX_TIGHTENINGS):
            pairs = _krylov(functional, hessian, negative, start, room, tolerance, accuracy)
            # The nearer λ is to zero, the nearer a negative eigenvalue can hide beside it.
            needed = max(min(value**2 for value, _ in pairs) / 10, ZERO)
            if tolerance <= needed:
                break
            tolerance = needed / 2
            start = combination(np.ones(len(pairs)), [vector for _, vector in pairs])
        new = [vector for value, vector in pairs if value < -ZERO]
        negative += new
        if not new or len(negative) >= functional.dofs.free:
            return _ritz_values(functional, hessian, negative if new else [*negative, pairs[0][1]])
    raise SolverError(f"the Morse index exceeds {LARGEST_INDEX}")


def _krylov(
    functional: FiniteElementFunctional,
    hessian: PETSc.Mat,
    known: list[PETSc.Vec],
    start: PETSc.Vec,
    expected: int,
    tolerance: float,
    accuracy: float,
) -> list[tuple[float, PETSc.Vec]]:
    """The lowest few eigenpairs that are orthogonal to the known vectors."""
    matrix, comm = functional.matrix, functional.comm
    compact = _Operator(lambda x: SHIFT * functional.dual(x) - hessian @ x)
    eps = SLEPc.EPS().create(comm)
    eps.setOperators(PETSc.Mat().createPython(matrix.getSizes(), compact, comm), matrix)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    eps.setPurify(False)
    size = min(KRYLOV_VECTORS + 2 * expected, functional.dofs.free - len(known))
    eps.setDimensions(max(min(expected, size - 2), 1), max(size, 2))
    eps.setTolerances(tolerance, MAX_RESTARTS)
    eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
    ksp = eps.getST().getKSP()
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(_Operator(lambda right: functional.riesz(right, accuracy)))
    eps.setDeflationSpace(known)
    eps.setInitialSpace([start])
    with petsc_errors("the eigensolver"):
        with petsc_options(functional.solver.options, {}):
            eps.setFromOptions()
        eps.solve()
    if eps.getConverged() == 0:
        raise SolverError(f"the eigensolver failed after {eps.getIterationNumber()} restarts")
    pairs = []
    for index in range(eps.getConverged()):
        vector = start.duplicate()
        pairs.append((SHIFT - eps.getEigenpair(index, vector).real, vector))
    eps.destroy()
    return pairs


def _ritz_values(
    functional: FiniteElementFunctional, hessian: PETSc.Mat, basis: list[PETSc.Vec]
) -> Array:
    """The eigenvalues on a subspace, from the matrices themselves and no linear solve."""
    gram, curvature = (
        np.array([dots(matrix @ vector, basis) for vector in basis])
        for matrix in (functional.matrix, hessian)
    )
    if not np.isfinite(curvature).all():
        raise SolverError("the second derivative of the energy is undefined at this solution")
    inverse = np.linalg.inv(np.linalg.cholesky(gram))
    return np.linalg.eigvalsh(inverse @ curvature @ inverse.T)


def _noise(functional: FiniteElementFunctional, generator: np.random.Generator) -> PETSc.Vec:
    return functional.dofs.vector(generator.uniform(-1, 1, functional.dofs.owned))


class _Operator:
    """A function of a vector, as a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[PETSc.Vec], PETSc.Vec]) -> None:
        self._function = function

    def mult(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._function(x).copy(y)

    apply = mult
