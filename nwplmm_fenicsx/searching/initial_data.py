"""What a search begins with, on the problem's level and on coarser ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import CoarseLevel, FiniteElementFunctional

PROJECTION_ACCURACY, NORM_ACCURACY = 1e-6, 0.2


class SeedKind(Enum):
    SHAPE = auto()
    SOURCE = auto()
    """A functional, whose Riesz representative is the shape."""
    SOLUTION = auto()
    """Of a similar problem, so that its size is right too."""


@dataclass(frozen=True)
class InitialData:
    support: Sequence[PETSc.Vec]
    seed: PETSc.Vec
    kind: SeedKind
    branches: Sequence[Sequence[float]]
    """The points of L to seek the first peak from, as combinations of the support."""
    base: PETSc.Vec | None = None
    """What the seed is a direction from. The support's entries are points, like the base."""
    index: int | None = None
    """The Morse index that is asked for."""
    is_default: bool = False
    """Whether the user gave no seed."""


class CoarseProjections:
    """An outset's orthogonal projections onto coarser levels. Collective throughout."""

    def __init__(
        self, outset: InitialData, functional: FiniteElementFunctional, steps: Sequence[CoarseLevel]
    ) -> None:
        self._outset, self._functional = outset, functional
        self._points = [*outset.support, *([] if outset.base is None else [outset.base])]
        self._duals = [functional.dual(each) for each in self._points]
        is_source = outset.kind is SeedKind.SOURCE
        self._duals.append(outset.seed if is_source else functional.dual(outset.seed))
        self._below, duals = {}, self._duals
        for step in steps:
            duals = self._below[step.functional] = [step.down(each) for each in duals]
        self._seed_square: float | None = None if is_source else outset.seed.dot(self._duals[-1])

    def on(
        self, level: FiniteElementFunctional, loss: float, *, seed: bool = True
    ) -> InitialData | None:
        """None if the level loses more than this share of a function's norm.

        Without `seed`, it need only hold the support.
        """
        duals = self._below[level]
        held = [level.riesz(each, PROJECTION_ACCURACY) for each in duals]
        squares = [a.dot(b) for a, b in zip(self._points, self._duals, strict=False)]
        squares += [self._square_of_the_seed()] if seed else []
        for function, dual, square in zip(held, duals, squares, strict=False):
            if abs(square - function.dot(dual)) > loss**2 * square:
                return None
        return replace(
            self._outset,
            support=held[: len(self._outset.support)],
            base=None if self._outset.base is None else held[-2],
            seed=held[-1],
            kind=SeedKind.SHAPE,
        )

    def _square_of_the_seed(self) -> float:
        if self._seed_square is None:
            source = self._outset.seed
            self._seed_square = source.dot(self._functional.riesz(source, NORM_ACCURACY))
        return self._seed_square
