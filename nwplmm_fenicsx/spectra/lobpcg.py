"""Improves approximate eigenvectors of E″(u) x = λ A x, by the LOBPCG method of Knyazev.

A is the inner product's matrix. SLEPc's LOBPCG is not used, because it stops on the Euclidean norm
of the residual, which depends on the mesh and on the units.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.rayleigh_ritz import rayleigh_ritz
from nwplmm_fenicsx.minimax.subspace import combination, dot_table

type Eigenpair = tuple[float, PETSc.Vec]

# A good start needs a few steps. After so many, the caller's Krylov method is cheaper.
MAX_STEPS = 40


class _Mode(NamedTuple):
    """A vector x with its image E″(u) x, so that combinations need no further product."""

    x: PETSc.Vec
    image: PETSc.Vec


def lobpcg(
    functional: FiniteElementFunctional,
    hessian: PETSc.Mat,
    vectors: Sequence[PETSc.Vec],
    tolerances: Callable[[Array], Array],
    check_interrupt: Callable[[], None],
) -> list[Eigenpair]:
    """Return the lowest eigenpairs in rising order, or none if they do not converge. Collective.

    There is one start vector for each eigenpair. `tolerances` maps the current eigenvalues to a
    bound on the dual norm of each residual; a pair with an infinite bound gets no correction.
    """
    count, basis = len(vectors), [_Mode(x, hessian @ x) for x in vectors]
    for _ in range(MAX_STEPS if count else 0):
        check_interrupt()
        vectors = [mode.x for mode in basis]
        gram = dot_table(map(functional.dual, vectors), vectors)
        curvatures = dot_table((mode.image for mode in basis), vectors)
        if not np.isfinite(gram + curvatures).all():
            break
        values, columns = rayleigh_ritz(curvatures, gram)
        if len(values) < count:
            break
        values, mixes = values[:count], columns.T[:count].copy()
        modes, corrections = [_combined(mix, basis) for mix in mixes], []
        directions, basis = basis[count:], list(modes)
        for value, mix, mode, bound in zip(values, mixes, modes, tolerances(values), strict=True):
            if np.isinf(bound):
                continue
            residual = functional.dual(mode.x)
            residual.aypx(-value, mode.image)
            correction = functional.solver.precondition(residual)
            if not abs(residual.dot(correction)) <= bound**2:
                corrections.append(correction)
                # The last step's direction makes the method one of conjugate gradients.
                basis += [_combined(mix[count:], directions)] if directions else []
        if not corrections:
            return [(value, mode.x) for value, mode in zip(values.tolist(), modes, strict=True)]
        basis += [_Mode(x, hessian @ x) for x in corrections]
        PETSc.garbage_cleanup(functional.comm)
    return []


def _combined(mix: Array, modes: Sequence[_Mode]) -> _Mode:
    return _Mode(*(combination(mix, parts) for parts in zip(*modes, strict=True)))
