"""Chooses the shift of a UFL energy's inner product, and refits any shift that is far too large.

The shift is the multiple of the L² inner product that is added to the stiffness. It is chosen to
suit E″(0), which says nothing about a solution that stays away from 0. With too large a shift, a
small gradient norm does not mean a small error, and all low eigenvalues crowd near zero.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import Error
from nwplmm_fenicsx.linear_algebra.linear_solvers import RieszSolver, SolverChoice
from nwplmm_fenicsx.spaces.components import Component

type Centre = tuple[float, ...]
"""The constant u, by component, at which an inner product resembles the Hessian. () means 0."""


@dataclass(frozen=True)
class ShiftThresholds:
    """When a shift is accepted. The ratio is ⟨E″(u) v, v⟩ / (v, v) for smooth functions v."""

    definite_accuracy: float = 1e-2
    """Conjugate gradients meet a negative direction before they reach this accuracy."""
    poor_ratio: float = 0.05
    """Below this ratio, the gradient norm understates the error by more than a factor of 20."""
    least_gain: float = 4.0
    """A new inner product must raise the ratio by this factor to be worth its factorization."""
    smooth_functions: int = 3
    """The ratio is the largest over so many functions, since E″ may vanish on one by chance."""


THRESHOLDS = ShiftThresholds()


def needed_shift(functional: FiniteElementFunctional) -> float:
    """Return a shift that makes E″(0) definite; 0 if none is needed or none helps. Collective."""
    dofs, diagonal = functional.dofs, functional.gram.getDiagonal()
    mass = dofs.weighted(dofs.ones())

    def is_definite(solver: Callable[[], RieszSolver]) -> bool:
        try:
            # A factorization has counted its negative pivots, and conjugate gradients meet one.
            made = solver()
            return made.direct or made.solve(mass, THRESHOLDS.definite_accuracy).dot(mass) > 0
        except Error:
            return False

    if is_definite(lambda: functional.solver):
        return 0.0
    # If E″(0) has no term in the gradient, no shift makes it the norm that the energy needs.
    stiffness = diagonal.array_r / dofs.lumped_mass
    if not dofs.range(stiffness)[1] > 0:
        return 0.0
    # The first trial is roughly the lowest eigenvalue of the stiffness alone.
    shift = dofs.comm.allreduce(np.abs(stiffness).sum()) / dofs.free
    shift /= dofs.size ** (2 / dofs.space.mesh.topology.dim)
    matrix = functional.gram.copy()
    for _ in range(40):  # twelve decades; a larger shift would drown the stiffness
        matrix.setDiagonal(diagonal + mass * float(shift))
        if is_definite(lambda: RieszSolver(matrix, dofs, SolverChoice({}), lambda: None)):
            return float(2 * shift)
        shift *= 2
    return 0.0


class ShiftFitter:
    """Builds the same energy with a better inner product, and keeps the last one that it built."""

    def __init__(self, centred_at: Callable[[Centre], FiniteElementFunctional]) -> None:
        self._centred_at = centred_at
        self._last: tuple[Centre, FiniteElementFunctional | None] = (), None

    def __call__(
        self, functional: FiniteElementFunctional, u: PETSc.Vec
    ) -> FiniteElementFunctional:
        """Return a functional whose inner product suits u. It may be the given one. Collective."""
        dofs, values = functional.dofs, functional.values(u)
        ranges = [(each, dofs.range(values[each.positions])) for each in dofs.components]
        parts = [each for each, (low, high) in ranges if low > 0 or high < 0]  # of one sign
        if not parts or not (ratio := _hessian_ratio(functional, u, parts)) < THRESHOLDS.poor_ratio:
            return functional
        if (centre := dofs.constants_in(functional.values(u))) != self._last[0]:
            try:
                other = self._centred_at(centre)
                other.shift_fitter = None
                other.adopt_lifting(functional)
                other.use_options(functional.inner_product.choice.options)
                fits = _hessian_ratio(other, u, parts) > THRESHOLDS.least_gain * ratio
            except Error:  # E″ is undefined at that constant
                fits = False
            self._last = centre, other if fits else None
        return self._last[1] or functional


def _hessian_ratio(
    functional: FiniteElementFunctional, u: PETSc.Vec, components: Sequence[Component]
) -> float:
    """Return the ratio of E″(u) to the inner product, in the component where it is least."""
    dofs, hessian, ratios = functional.dofs, functional.hessian(u), []
    for component in components:
        (inside := dofs.zeros())[component.positions] = 1.0
        mask = dofs.vector(inside)
        sources = itertools.islice(dofs.waves(), THRESHOLDS.smooth_functions)
        smooth = (mask * functional.solver.precondition(mask * each) for each in sources)
        quotients = (abs(x.dot(hessian @ x)) / (x.dot(functional.dual(x)) or 1) for x in smooth)
        ratios.append(max(quotients))
    return float(min(ratios))
