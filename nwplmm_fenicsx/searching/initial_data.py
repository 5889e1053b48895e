"""The initial data of a search, and their projections onto coarser levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import CoarseLevel, FiniteElementFunctional
from nwplmm_fenicsx.searching.thresholds import THRESHOLDS


class SeedKind(Enum):
    """What the seed vector of a search stands for."""

    SHAPE = auto()
    """A direction, whose size does not matter."""
    SOURCE = auto()
    """The right-hand side of a linear problem, whose solution is the direction."""
    SOLUTION = auto()
    """The user's `start`: a solution of a similar problem, so that its size is right too."""


@dataclass(frozen=True)
class InitialData:
    """What a search begins with, as vectors of one level."""

    support: Sequence[PETSc.Vec]
    seed: PETSc.Vec
    kind: SeedKind
    guess_weights: Sequence[Sequence[float]]
    """The points of L from which the first peak is sought, as coefficients of the support."""
    base: PETSc.Vec | None = None
    """The point from which the seed is a direction. The support's entries are points too."""
    index: int | None = None
    """The Morse index that the search asks for."""
    has_default_seed: bool = False


class CoarseProjections:
    """Orthogonal projections of initial data onto coarser levels. All methods are collective."""

    def __init__(
        self, data: InitialData, functional: FiniteElementFunctional, steps: Sequence[CoarseLevel]
    ) -> None:
        """`steps` lead from the level of `functional` to each coarser level in turn."""
        self._data, self._functional = data, functional
        points = [*data.support, *([] if data.base is None else [data.base])]
        duals = [functional.dual(each) for each in points]
        self._squares = [point.dot(dual) for point, dual in zip(points, duals, strict=True)]
        self._seed_dual = data.seed if data.kind is SeedKind.SOURCE else functional.dual(data.seed)
        self._restricted, duals = {}, [*duals, self._seed_dual]
        for step in steps:
            duals = self._restricted[step.functional] = [step.restrict(each) for each in duals]

    def on(
        self, level: FiniteElementFunctional, loss: float, *, seed: bool = True
    ) -> InitialData | None:
        """Project onto a level; None if a function would lose more than `loss` of its norm.

        With `seed=False`, the seed may lose any part of its norm.
        """
        data, duals = self._data, self._restricted[level]
        projected = [level.riesz(each, THRESHOLDS.projection_accuracy) for each in duals]
        squares = [*self._squares, self._seed_square] if seed else self._squares
        for function, dual, square in zip(projected, duals, squares, strict=False):
            if abs(square - function.dot(dual)) > loss**2 * square:
                return None
        support, base = projected[: len(data.support)], None if data.base is None else projected[-2]
        return replace(data, support=support, base=base, seed=projected[-1], kind=SeedKind.SHAPE)

    @cached_property
    def _seed_square(self) -> float:
        """The squared norm of the seed on the fine level."""
        seed = self._data.seed
        if self._data.kind is SeedKind.SOURCE:
            seed = self._functional.riesz(seed, THRESHOLDS.norm_accuracy)
        return self._seed_dual.dot(seed)
