"""Linear solves with the Hessian plus a few operators of rank one, as borders make them."""

import math
from collections.abc import Sequence

from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.petsc_support import Operator


def solve_updated(
    functional: FiniteElementFunctional,
    hessian: PETSc.Mat,
    additions: Sequence[tuple[PETSc.Vec, PETSc.Vec]],
    right: PETSc.Vec,
    accuracy: float,
) -> PETSc.Vec | None:
    """Solve (H + Σ a bᵀ) x = right for the pairs (a, b) by GMRES, or return None. Collective."""
    if not 0 < (size := right.norm()) < math.inf:
        return right if size == 0 else None

    def action(x: PETSc.Vec, result: PETSc.Vec) -> None:
        hessian.mult(x, result)
        for column, row in additions:
            result.axpy(x.dot(row), column)

    matrix = PETSc.Mat().createPython(hessian.getSizes(), Operator(action), functional.comm)
    matrix.setUp()
    x = functional.solver.solve_indefinite(matrix, right / size, accuracy, symmetric=False)
    matrix.destroy()
    return None if x is None else x * size
