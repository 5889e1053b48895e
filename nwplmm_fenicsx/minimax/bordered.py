"""Solves a linear system whose Hessian H has k ≥ 0 borders: k more unknowns and k more equations.

    [ H   B ] [ x ]   [ f ]
    [ Cᵀ  D ] [ y ] = [ g ]

Block elimination would solve with H alone, which is singular at a fold. Here a Householder
reflection maps the vectors (x, 0) onto the null space of [Cᵀ D], as in Walker's adaptation of
Krylov methods to path following. That leaves one solve with H plus an operator of rank k, which is
regular whenever the whole system is, and which the preconditioner of H serves. The last k
equations hold exactly, however inexact that solve is.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.minimax.protocol import Array, RankOne
from nwplmm_fenicsx.minimax.subspace import combination, dot_table, dots


class Border(NamedTuple):
    """One more scalar unknown, and one more scalar equation."""

    column: PETSc.Vec
    """The column of B: the derivative of the main equation by this unknown."""
    row: PETSc.Vec
    """The row of Cᵀ: the derivative of this equation by the main unknown."""
    corner: Sequence[float]
    """The row of D: the derivatives of this equation by all k scalar unknowns."""
    right: float = 0.0
    """The entry of g."""
    unit: float = 1.0
    """A change of this unknown that counts as much as an x of length 1."""


class BorderedSystem(NamedTuple):
    """The matrix and the right-hand side of a bordered system, with a solver for its main block."""

    hessian: PETSc.Mat
    right: PETSc.Vec
    """f."""
    solve: Callable[[Sequence[RankOne], PETSc.Vec], PETSc.Vec | None]
    """Solves with H plus the given operators of rank one, or returns None if it cannot."""
    borders: Sequence[Border] = ()
    """The rows of [Cᵀ D] have to be linearly independent."""
    weights: PETSc.Vec | None = None
    """The squared length of x is Σ weights x². By default all weights are 1.

    The weights and the borders' units affect only the speed and the rounding of the solve.
    """


class BorderedVector(NamedTuple):
    """The solution of a bordered system."""

    main: PETSc.Vec
    """x."""
    scalars: Array
    """y, with one entry for each border."""


def solve_bordered(system: BorderedSystem) -> BorderedVector | None:
    """Solve a bordered system; None if its solver fails. Collective."""
    if not system.borders:
        x = system.solve([], system.right)
        return None if x is None else BorderedVector(x, np.zeros(0))
    # From here on, each scalar unknown is measured in its unit.
    units = np.array([border.unit for border in system.borders])
    columns = [border.column * border.unit for border in system.borders]
    normals, rows, corner, heights = _orthonormal_equations(system, units)
    # The reflection is I - Y (I + corner)⁻¹ Yᵀ, where Y has the columns (normal, row of `mirror`).
    mirror = np.eye(len(units)) + corner
    images = [
        system.hessian @ normal + combination(part, columns)
        for normal, part in zip(normals, mirror, strict=True)
    ]
    factors = [combination(mix, rows) for mix in np.linalg.inv(mirror)]
    # The combination of the unit normals with the `heights` satisfies the last k equations.
    right = combination([1.0, *-heights, *heights], [system.right, *images, *columns])
    x = system.solve([(-image, row) for image, row in zip(images, factors, strict=True)], right)
    if x is None:
        return None
    along = heights - dots(x, factors)
    return BorderedVector(x + combination(along, normals), (along @ mirror - heights) * units)


def _orthonormal_equations(
    system: BorderedSystem, units: Array
) -> tuple[list[PETSc.Vec], list[PETSc.Vec], Array, Array]:
    """Combine the k scalar equations so that their normals are orthonormal.

    Returns the main parts of the normals, and the new Cᵀ, D and g. The new D is symmetric and
    positive semidefinite, so that no cancellation occurs in I + D.
    """
    normals = rows = [border.row for border in system.borders]
    if system.weights is not None:
        inverse = system.weights.copy()
        inverse.reciprocal()  # PETSc keeps the zeros, which belong to fixed unknowns
        normals = [row * inverse for row in rows]
    corner = np.array([border.corner for border in system.borders]) * units
    frame = np.linalg.inv(np.linalg.cholesky(dot_table(rows, normals) + corner @ corner.T))
    left, _, right = np.linalg.svd(frame @ corner)
    frame = (left @ right).T @ frame
    return (
        [combination(mix, normals) for mix in frame],
        [combination(mix, rows) for mix in frame],
        frame @ corner,
        frame @ [border.right for border in system.borders],
    )
