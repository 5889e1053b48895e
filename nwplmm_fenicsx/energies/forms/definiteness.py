"""Makes an inner product of a UFL energy's E″(0) where that is not positive definite."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import Error
from nwplmm_fenicsx.linear_algebra.linear_solvers import RieszSolver, SolverChoice

MOST_DOUBLINGS = 40


def needed_shift(functional: FiniteElementFunctional) -> float:
    """The multiple of L²'s inner product to add; 0 if none is needed, or none helps. Collective."""
    dofs, diagonal = functional.dofs, functional.matrix.getDiagonal()
    mass = dofs.weighted(dofs.vector(dofs.zeros() + 1))

    def is_definite(solver: Callable[[], RieszSolver]) -> bool:
        try:
            # A factorization has counted its negative pivots, and conjugate gradients meet one.
            return (made := solver()).direct or made.solve(mass, 1e-2).dot(mass) > 0
        except Error:
            return False

    if is_definite(lambda: functional.solver):
        return 0.0
    # Without a gradient in it, the sum would not be the norm that the energy needs.
    stiffness = diagonal.array_r / dofs.lumped_mass
    if not dofs.comm.allreduce(stiffness.max(initial=0), MPI.MAX) > 0:
        return 0.0
    # About the lowest eigenvalue that the gradient alone would have.
    shift = dofs.comm.allreduce(np.abs(stiffness).sum()) / dofs.free
    shift /= dofs.size ** (2 / dofs.space.mesh.topology.dim)
    matrix = functional.matrix.copy()
    for _ in range(MOST_DOUBLINGS):
        matrix.setDiagonal(diagonal + mass * float(shift))
        if is_definite(lambda: RieszSolver(matrix, dofs, SolverChoice({}), lambda: None)):
            return float(2 * shift)
        shift *= 2
    return 0.0
