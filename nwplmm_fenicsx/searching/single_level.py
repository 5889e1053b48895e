"""The ways to a critical point on one space: a search, and Newton's method alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.minimax.iterate import Iterate, is_rough, iterate_at
from nwplmm_fenicsx.minimax.methods import Method
from nwplmm_fenicsx.minimax.monitor import Tolerances
from nwplmm_fenicsx.minimax.newton_search import BOLD
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.minimax.subspace import Subspace, norm
from nwplmm_fenicsx.searching import diagnosis
from nwplmm_fenicsx.searching.initial_data import InitialData, SeedKind
from nwplmm_fenicsx.searching.landscape import Landscape
from nwplmm_fenicsx.searching.solver_state import Ending, Observer, SolverState
from nwplmm_fenicsx.searching.strategies import Route, lowest
from nwplmm_fenicsx.symmetry.projection import Symmetries

SEED_ACCURACY = 1e-4
# A solution below this share of a typical change of u is the constant solution beside it.
AT_THE_BASELINE = 1e-5


@dataclass(frozen=True)
class Outcome:
    status: Status
    point: Iterate | None = None
    history: Sequence[Iteration] = ()
    linear_solves: int = 0
    notices: tuple[str, ...] = ()
    dimension: int | None = None
    """That of L; None if no minimax led here."""


class SingleLevelSolver:
    """Collective throughout."""

    def __init__(
        self,
        functional: FiniteElementFunctional,
        method: Method,
        tolerances: Tolerances,
        symmetry: bool,
    ) -> None:
        self.functional, self.method, self.tolerances = functional, method, tolerances
        self.symmetry, self.rough = symmetry, is_rough(method.accuracy)
        self.landscape = Landscape(functional)
        self._lowest: Ending | None = None

    @cached_property
    def symmetries(self) -> Symmetries | None:
        wanted = self.symmetry and self.functional.dofs.components
        return Symmetries(self.functional.dofs) if wanted else None

    def search(self, outset: InitialData, space: Subspace, observe: Observer) -> Outcome:
        """`space` is the span of the outset's support."""
        outset, walk = self._checked(outset), self._walk(self.tolerances, observe)

        with np.errstate(over="ignore", invalid="ignore"):  # far out, trials may overflow
            return self._outcome(
                walk, Route(walk, self.landscape, outset, self._ground).follow(space)
            )

    def follow(self, near: PETSc.Vec, tolerances: Tolerances, observe: Observer) -> Outcome:
        """Newton's method, in short steps and within the symmetry class of its start."""
        walk = self._walk(tolerances, observe)
        return self._outcome(walk, walk.newton(walk.keep_symmetric(near, solution=True)))

    def correct(self, near: PETSc.Vec, tolerances: Tolerances, observe: Observer) -> Outcome:
        """Newton's method for a near solution that is not degenerate, and so needs no symmetry."""
        walk = self._walk(tolerances, observe)
        return self._outcome(walk, walk.newton(near, BOLD))

    def _outcome(self, walk: SolverState, ending: Ending) -> Outcome:
        functional, (point, status, dimension, notices) = self.functional, ending
        # What is left beside a constant solution is noise, with no symmetry and no smoothness.
        if (
            point
            and status is Status.CONVERGED
            and self.landscape.lists_zero
            and norm(functional, point.u) < AT_THE_BASELINE * functional.offset
        ):
            point = iterate_at(walk.evaluator, self.landscape.zero) or point
        history, solves = walk.monitor.history, walk.evaluator.linear_solves
        return Outcome(status, point, history, solves, notices, dimension)

    def _ground(self) -> Ending:
        if self._lowest is None:
            self._lowest = lowest(self._walk(Tolerances(), lambda *_: None), self.landscape)
        return self._lowest

    def _walk(self, tolerances: Tolerances, observe: Observer) -> SolverState:
        return SolverState(
            self.functional, self.method, tolerances, lambda: self.symmetries, observe
        )

    def _checked(self, outset: InitialData) -> InitialData:
        functional, seed = self.functional, outset.seed
        if outset.kind is SeedKind.SOURCE:
            seed = functional.riesz(seed, SEED_ACCURACY)
            outset = replace(outset, seed=seed, kind=SeedKind.SHAPE)
        if not math.isfinite(size := seed.norm(PETSc.NormType.NORM_1)):
            raise InputError("the seed is infinite or undefined at a node of the mesh")
        from_zero = outset.base is None and functional.lift is None
        is_trivial = from_zero and not functional.baseline.value
        if size == 0 and (is_trivial or outset.kind is SeedKind.SHAPE):
            raise InputError("the seed is zero at every node off the Dirichlet boundary")
        if from_zero and functional.positive_only and diagnosis.changes_sign(functional, seed):
            raise InputError(
                f"the seed is negative in places, but {diagnosis.UNDEFINED_BELOW_ZERO}"
            )
        return outset


def later(record: Iteration, last: Iteration, linear_solves: int) -> Iteration:
    """The record, counted from the beginning of a search that had come as far as `last`."""
    return replace(
        record,
        index=record.index + last.index + 1,
        evaluations=record.evaluations + last.evaluations,
        linear_solves=record.linear_solves + linear_solves,
        seconds=record.seconds + last.seconds,
    )
