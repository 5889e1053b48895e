"""Finds the shift that makes a UFL energy's E″(0) positive definite, and so an inner product."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import Error
from nwplmm_fenicsx.linear_algebra.linear_solvers import RieszSolver, SolverChoice


@dataclass(frozen=True)
class DefinitenessThresholds:
    """How the shift is searched for."""

    most_doublings: int = 40
    """So many doublings span twelve decades. A larger shift would drown the stiffness."""
    solve_accuracy: float = 1e-2
    """Conjugate gradients meet a negative direction before they reach this accuracy."""


THRESHOLDS = DefinitenessThresholds()


def needed_shift(functional: FiniteElementFunctional) -> float:
    """Return the multiple of the mass to add, or 0 if none is needed or none helps. Collective."""
    dofs, diagonal = functional.dofs, functional.matrix.getDiagonal()
    mass = dofs.weighted(dofs.vector(dofs.zeros() + 1))

    def is_definite(solver: Callable[[], RieszSolver]) -> bool:
        try:
            # A factorization has counted its negative pivots, and conjugate gradients meet one.
            made = solver()
            return made.direct or made.solve(mass, THRESHOLDS.solve_accuracy).dot(mass) > 0
        except Error:
            return False

    if is_definite(lambda: functional.solver):
        return 0.0
    # If E″(0) has no term in the gradient, no shift makes it the norm that the energy needs.
    stiffness = diagonal.array_r / dofs.lumped_mass
    if not dofs.comm.allreduce(stiffness.max(initial=0), MPI.MAX) > 0:
        return 0.0
    # The first trial is roughly the lowest eigenvalue of the stiffness alone.
    shift = dofs.comm.allreduce(np.abs(stiffness).sum()) / dofs.free
    shift /= dofs.size ** (2 / dofs.space.mesh.topology.dim)
    matrix = functional.matrix.copy()
    for _ in range(THRESHOLDS.most_doublings):
        matrix.setDiagonal(diagonal + mass * float(shift))
        if is_definite(lambda: RieszSolver(matrix, dofs, SolverChoice({}), lambda: None)):
            return float(2 * shift)
        shift *= 2
    return 0.0
