"""Improves approximate eigenvectors of E″(u) x = λ A x, by Knyazev's LOBPCG.

SLEPc's stops on the Euclidean norm of the residual, which depends on the mesh and on the units.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import combination, dots

type Eigenpair = tuple[float, PETSc.Vec]

MOST_STEPS = 40
# A direction that adds less than this to the basis is rounding noise.
DEPENDENT = 1e-10


class _Mode(NamedTuple):
    x: PETSc.Vec
    image: PETSc.Vec
    """E″(u) x."""


def lobpcg(
    functional: FiniteElementFunctional,
    hessian: PETSc.Mat,
    vectors: Sequence[PETSc.Vec],
    tolerances: Callable[[Array], Array],
    between_steps: Callable[[], None],
) -> list[Eigenpair]:
    """`tolerances` gives each eigenvalue's bound on its residual. No pairs if that is out of reach.

    Collective.
    """
    count, basis = len(vectors), [_Mode(x, hessian @ x) for x in vectors]
    for _ in range(MOST_STEPS if count else 0):
        between_steps()
        values, mixes = _ritz_pairs(functional, basis, count)
        if len(values) < count:
            break
        modes, corrections = [_mixed(mix, basis) for mix in mixes], []
        news, basis = basis[count:], list(modes)
        for value, mix, mode, tolerance in zip(
            values, mixes, modes, tolerances(values), strict=True
        ):
            if np.isinf(tolerance):
                continue
            residual = functional.dual(mode.x)
            residual.aypx(-value, mode.image)
            correction = functional.solver.precondition(residual)
            if not abs(residual.dot(correction)) <= tolerance**2:
                corrections.append(correction)
                basis += [_mixed(mix[count:], news)] if news else []
        if not corrections:
            return [(value, mode.x) for value, mode in zip(values.tolist(), modes, strict=True)]
        basis += [_Mode(x, hessian @ x) for x in corrections]
        PETSc.garbage_cleanup(functional.comm)
    return []


def _ritz_pairs(
    functional: FiniteElementFunctional, basis: Sequence[_Mode], count: int
) -> tuple[Array, Array]:
    """The lowest eigenvalues on the span of the basis, and a row of coefficients for each."""
    vectors = [mode.x for mode in basis]
    gram = np.array([dots(functional.dual(x), vectors) for x in vectors])
    curvature = np.array([dots(mode.image, vectors) for mode in basis])
    if not np.isfinite(gram + curvature).all():
        return np.zeros(0), np.zeros(0)
    scales = 1 / np.sqrt(gram.diagonal().clip(1e-300))
    squares, axes = np.linalg.eigh(gram * np.outer(scales, scales))
    frame = scales[:, None] * axes[:, squares > DEPENDENT] / np.sqrt(squares[squares > DEPENDENT])
    values, mixes = np.linalg.eigh(frame.T @ curvature @ frame)
    return values[:count], (frame @ mixes[:, :count]).T.copy()


def _mixed(mix: Array, modes: Sequence[_Mode]) -> _Mode:
    return _Mode(*(combination(mix, parts) for parts in zip(*modes, strict=True)))
