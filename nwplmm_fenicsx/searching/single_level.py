"""The single-level solver: a search, or Newton's method alone, on one mesh and degree."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.minimax.iterate import iterate_at
from nwplmm_fenicsx.minimax.methods import Method
from nwplmm_fenicsx.minimax.monitor import Tolerances
from nwplmm_fenicsx.minimax.newton_search import BOLD
from nwplmm_fenicsx.minimax.record import Iteration
from nwplmm_fenicsx.minimax.subspace import Subspace, norm
from nwplmm_fenicsx.searching.diagnosis import UNDEFINED_BELOW_ZERO, changes_sign
from nwplmm_fenicsx.searching.initial_data import InitialData, SeedKind
from nwplmm_fenicsx.searching.landscape import Landscape
from nwplmm_fenicsx.searching.search_context import SearchContext
from nwplmm_fenicsx.searching.solver_state import Observer, Outcome, SolverState
from nwplmm_fenicsx.searching.strategies import STRATEGIES, lowest_solution, try_in_turn
from nwplmm_fenicsx.searching.thresholds import THRESHOLDS
from nwplmm_fenicsx.symmetry.projection import MeshSymmetries


class SingleLevelSolver:
    """Finds critical points of one functional with one method. All methods are collective."""

    def __init__(
        self,
        functional: FiniteElementFunctional,
        method: Method,
        tolerances: Tolerances,
        symmetry: bool,
    ) -> None:
        self.functional, self.method, self.tolerances = functional, method, tolerances
        self.symmetry, self.landscape = symmetry, Landscape(functional)

    @cached_property
    def symmetries(self) -> MeshSymmetries | None:
        """The symmetries of the mesh; None if they are switched off or the elements allow none."""
        wanted = self.symmetry and self.functional.dofs.components
        return MeshSymmetries(self.functional.dofs) if wanted else None

    def search(self, data: InitialData, space: Subspace, observe: Observer) -> Outcome:
        """Try the strategies in turn. `space` is the span of the support in `data`."""
        data, state = self._checked(data), self._state(self.tolerances, observe)
        context = SearchContext(state, self.landscape, data, space, lambda: self._lowest_solution)
        with np.errstate(over="ignore", invalid="ignore"):  # trial points far out may overflow
            return self._completed(state, try_in_turn(context, STRATEGIES))

    def follow(self, near: PETSc.Vec, tolerances: Tolerances, observe: Observer) -> Outcome:
        """Run Newton's method in short steps, keeping the symmetries of its starting point."""
        state = self._state(tolerances, observe)
        return self._completed(state, state.newton(state.keep_symmetric(near, near_solution=True)))

    def correct(self, near: PETSc.Vec, tolerances: Tolerances, observe: Observer) -> Outcome:
        """Run Newton's method in long steps. A solution must be near, and far from degenerate."""
        state = self._state(tolerances, observe)
        return self._completed(state, state.newton(near, BOLD))

    def _completed(self, state: SolverState, outcome: Outcome) -> Outcome:
        """The outcome with its history. A point beside the constant solution is moved onto it."""
        functional, point = self.functional, outcome.point
        # What is left beside a constant solution is noise, with no symmetry and no smoothness.
        if (
            point
            and outcome.converged
            and self.landscape.has_constant_solution
            and norm(functional, point.u) < THRESHOLDS.at_baseline * functional.offset
        ):
            point = iterate_at(state.evaluator, self.landscape.zero) or point
        history, solves = state.monitor.history, state.evaluator.linear_solves
        return replace(outcome, point=point, history=history, linear_solves=solves)

    @cached_property
    def _lowest_solution(self) -> Outcome:
        return lowest_solution(self._state(Tolerances(), lambda *_: None), self.landscape)

    def _state(self, tolerances: Tolerances, observe: Observer) -> SolverState:
        return SolverState(
            self.functional, self.method, tolerances, lambda: self.symmetries, observe
        )

    def _checked(self, data: InitialData) -> InitialData:
        """The initial data with a function as the seed. Raises an error for a useless seed."""
        functional, seed = self.functional, data.seed
        if data.kind is SeedKind.SOURCE:
            seed = functional.riesz(seed, THRESHOLDS.shape_accuracy)
            data = replace(data, seed=seed, kind=SeedKind.SHAPE)
        if not math.isfinite(size := seed.norm(PETSc.NormType.NORM_1)):
            raise InputError("the seed is infinite or undefined at a node of the mesh")
        from_zero = data.base is None and functional.lift is None
        is_trivial = from_zero and not functional.baseline.value
        if size == 0 and (is_trivial or data.kind is SeedKind.SHAPE):
            raise InputError("the seed is zero at every node off the Dirichlet boundary")
        if from_zero and functional.positive_only and changes_sign(functional, seed):
            raise InputError(f"the seed is negative in places, but {UNDEFINED_BELOW_ZERO}")
        return data


def renumbered(record: Iteration, last: Iteration, linear_solves: int) -> Iteration:
    """Renumber a record, so that it continues a history that ends with `last`."""
    return replace(
        record,
        index=record.index + last.index + 1,
        evaluations=record.evaluations + last.evaluations,
        linear_solves=record.linear_solves + linear_solves,
        seconds=record.seconds + last.seconds,
    )


def joined(first: Outcome, second: Outcome) -> Outcome:
    """The outcome of a search that has ended as `first`, and has then gone on to `second`."""
    last, solves = first.history[-1], first.linear_solves
    return replace(
        first,
        point=second.point or first.point,
        status=second.status,
        history=[*first.history, *(renumbered(record, last, solves) for record in second.history)],
        linear_solves=solves + second.linear_solves,
    )
