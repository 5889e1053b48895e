"""Replaces an inner product whose shift is far too large for the solution at hand.

The shift is the multiple of the L² inner product that is added to the stiffness. It is chosen to
suit E″(0), which says nothing about a solution that stays away from 0. With too large a shift, a
small gradient norm does not mean a small error, and all low eigenvalues crowd near zero.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.energies.ranges import global_range
from nwplmm_fenicsx.errors import Error
from nwplmm_fenicsx.spaces.components import Component

type Centre = tuple[float, ...]
"""The constant function at which an inner product resembles the Hessian.

It has one value for each component. The empty tuple stands for 0.
"""


@dataclass(frozen=True)
class ShiftThresholds:
    """When an inner product is replaced. The ratio meant is E″(u) over it, on smooth functions."""

    poor_ratio: float = 0.05
    """Below this ratio, the gradient norm understates the error by more than a factor of 20."""
    least_gain: float = 4.0
    """A new inner product must raise the ratio by this factor to be worth its factorization."""
    smooth_functions: int = 3
    """The ratio is the largest over so many functions, since E″ may vanish on one by chance."""


THRESHOLDS = ShiftThresholds()


class ShiftFitter:
    """Builds the same energy with a better inner product, and keeps the last one that it built."""

    def __init__(self, centred_at: Callable[[Centre], FiniteElementFunctional]) -> None:
        self._centred_at = centred_at
        self._last: tuple[Centre, FiniteElementFunctional | None] = (), None

    def __call__(
        self, functional: FiniteElementFunctional, u: PETSc.Vec
    ) -> FiniteElementFunctional:
        """Return a functional whose inner product suits u. It may be the given one. Collective."""
        parts = _components_of_one_sign(functional, u)
        if not parts or not (ratio := _hessian_ratio(functional, u, parts)) < THRESHOLDS.poor_ratio:
            return functional
        if (centre := functional.constants_in(functional.values(u))) != self._last[0]:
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


def _components_of_one_sign(functional: FiniteElementFunctional, u: PETSc.Vec) -> list[Component]:
    values, components = functional.values(u), functional.dofs.components
    ranges = [global_range(functional.comm, values[each.positions]) for each in components]
    return [each for each, (a, b) in zip(components, ranges, strict=True) if a > 0 or b < 0]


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
        ratios.append(
            max(abs(x.dot(hessian @ x)) / (x.dot(functional.dual(x)) or 1) for x in smooth)
        )
    return float(min(ratios))
