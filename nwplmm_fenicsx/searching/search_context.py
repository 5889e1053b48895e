"""What the strategies of one search share: the facts that they test, and their first steps."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.minimax import start
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.minimax.subspace import Subspace, combination, norm
from nwplmm_fenicsx.notices import Kind, Notice
from nwplmm_fenicsx.searching.diagnosis import no_peak, no_valley
from nwplmm_fenicsx.searching.initial_data import InitialData, SeedKind
from nwplmm_fenicsx.searching.landscape import Landscape, unit
from nwplmm_fenicsx.searching.solver_state import Outcome, SolverState
from nwplmm_fenicsx.searching.thresholds import THRESHOLDS
from nwplmm_fenicsx.symmetry.distance import THRESHOLDS as SAME_SOLUTION
from nwplmm_fenicsx.symmetry.distance import is_same_solution

LOST = (Status.COLLAPSED, Status.LINE_SEARCH_FAILED, Status.STALLED)
"""The failures after which another method may do better from the same initial data."""


class SearchContext:
    """One search on one level, as its strategies see it. All methods are collective."""

    def __init__(
        self,
        state: SolverState,
        landscape: Landscape,
        data: InitialData,
        support_space: Subspace,
        lowest_solution: Callable[[], Outcome],
    ) -> None:
        """`lowest_solution` gives the solution downhill from u = 0, which all searches share."""
        self.state, self.landscape, self.data = state, landscape, data
        self.support_space, self.lowest_solution = support_space, lowest_solution
        self.functional, self.unit_seed = state.functional, unit(data.seed)
        # A search is of one of four kinds, by the first of `start`, `base` and `index` that it has.
        self.has_start = data.kind is SeedKind.SOLUTION
        self.has_base = not self.has_start and data.base is not None
        self.has_index_only = not (self.has_start or self.has_base) and data.index is not None
        self.has_seed_only = not (self.has_start or self.has_base or self.has_index_only)
        self.is_plain = self.has_seed_only and data.has_default_seed and not data.support
        """Whether the user has given nothing at all, so that any solution will do."""
        self.statuses: list[Status] = []
        """The status of each strategy that has failed so far."""
        self.failure: Outcome | None = None
        """The outcome of the first strategy that has failed, unless a later failure replaced it."""
        self._reached_zero = False

    # The failures so far

    @property
    def status(self) -> Status | None:
        """The status of `failure`; None if no strategy has failed yet."""
        return self.failure.status if self.failure else None

    @property
    def may_try_more(self) -> bool:
        """Whether a strategy has failed, iterations are left, and the answer is not u = 0."""
        monitor = self.state.monitor
        has_iterations = len(monitor.history) <= monitor.tolerances.max_iterations
        return bool(self.failure) and has_iterations and not self._reached_zero

    def record_failure(self, outcome: Outcome, *, supersedes: bool) -> None:
        """Note that a strategy has failed. The first failure usually says most, so it is kept."""
        self.statuses.append(outcome.status)
        reached_zero = self._is_the_wanted_zero(outcome)
        if self.failure is None or supersedes or reached_zero:
            self.failure, self._reached_zero = outcome, reached_zero

    def explained_failure(self) -> Outcome | None:
        """The `failure`, with a notice if the solution that the search asks for is u = 0."""
        if self.failure is None or not self._reached_zero or self.landscape.has_constant_solution:
            return self.failure
        index, energy = self.wanted_index, self.functional.energy(self.landscape.zero)
        reason = "pass" if index else "minimum"
        notice = Notice(Kind.REACHED_ZERO, reason=reason, index=index, energy=energy)
        return replace(self.failure, status=Status.COLLAPSED, notices=(notice,))

    def _is_the_wanted_zero(self, outcome: Outcome) -> bool:
        """Whether a strategy has failed only because the solution of the wanted index is u = 0."""
        if not ((self.has_base or self.has_index_only) and outcome.point) or self.has_source:
            return False
        spread = np.ptp([record.energy for record in self.state.monitor.history])
        is_near = norm(self.functional, outcome.point.u) ** 2 <= THRESHOLDS.at_zero * float(spread)
        return is_near and self.landscape.index_of_zero == self.wanted_index

    # Facts for the strategies' conditions

    @cached_property
    def wanted_index(self) -> int:
        """The Morse index that the search asks for: its `index`, or else dim L + 1 at its base."""
        if self.data.index is not None:
            return self.data.index
        base = self.data.base
        return len(self._span([*self.landscape.modes_at(base), *self.support_from(base)])) + 1

    @property
    def may_restart(self) -> bool:
        """Whether a search from a base may start again, as a search for its index alone.

        Beside a deep minimum, the lowest modes need not point to any mountain pass.
        """
        data = self.data
        if not self.has_base or data.support or data.index == 0:
            return False
        return data.has_default_seed or (data.index is None and self.landscape.bounded_below)

    @property
    def lacks_mountain_pass(self) -> bool:
        """Whether the local minimax method cannot begin, or is lost on a problem with a source.

        This is false again once one of the alternatives to that method has failed.
        """
        if self.first_peak is None:
            return self.has_seed_only and not self.statuses
        return len(self.statuses) == 1 and self.status in LOST and self.has_source

    @property
    def has_source(self) -> bool:
        """Whether u = 0 is no solution, because of f(x, 0) or the boundary conditions."""
        return not self.landscape.zero_solves

    @cached_property
    def has_minimum(self) -> bool:
        """Whether the energy is bounded below, or falls from a solution u = 0 into a valley."""
        landscape = self.landscape
        if landscape.bounded_below or landscape.sublinear_at_zero:
            return True
        return bool(landscape.modes) and self.state.step_to_valley(None, self.unit_seed) is not None

    @property
    def is_indefinite(self) -> bool:
        """Whether the solution u = 0 has unstable modes, and there is no valley along the seed."""
        return bool(self.landscape.modes) and not self.has_minimum

    @property
    def accepts_constant(self) -> bool:
        """Whether the vector 0 stands for a constant solution that the search asks for."""
        if not self.landscape.has_constant_solution:
            return False
        if self.data.index is not None or self.data.base is not None:
            return self.landscape.index_of_zero == self.wanted_index
        return not self.has_start and not self.data.support

    # Support spaces and first steps

    @cached_property
    def support_and_modes(self) -> Subspace:
        """The support space L, together with the unstable modes of u = 0."""
        modes, space = self.landscape.modes, self.support_space
        return self._span([*modes, *space.vectors]) if modes else space

    def support_from(self, base: PETSc.Vec) -> list[PETSc.Vec]:
        """The entries of the support, measured from a base. The base itself is left out."""
        return [
            each - base
            for each in self.data.support
            if not is_same_solution(self.functional, each, base, SAME_SOLUTION.coarse)
        ]

    def peak_guesses(self, base: PETSc.Vec | None = None) -> list[PETSc.Vec]:
        """The points of L from which the first peak is sought, measured from a base or from 0."""
        support = [each if base is None else each - base for each in self.data.support]
        return [combination(weights, support) for weights in self.data.guess_weights]

    @cached_property
    def asymmetric_seed(self) -> PETSc.Vec:
        """The seed with an asymmetric part, so that its symmetry does not decide the outcome."""
        is_free = self.data.has_default_seed and self.data.index != 0
        part = THRESHOLDS.skew if is_free else THRESHOLDS.nudge
        return self.unit_seed + part * self.landscape.asymmetric_shapes(1)[0]

    @cached_property
    def first_peak(self) -> tuple[PETSc.Vec, tuple[Notice, ...]] | None:
        """The peak at which the local minimax method from 0 can begin, with its notices."""
        has_boundary_values = self.functional.boundary_values is not None
        if not self.has_seed_only or (has_boundary_values and self.has_source):
            return None
        # The default seed's symmetry would skip the lowest solution beyond the unstable modes.
        if self.data.has_default_seed and self.landscape.modes:
            return None
        if (peak := self.state.step_to_peak(None, self.unit_seed)) is not None:
            return peak, ()
        peak = start.downhill_peak(self.state.evaluator, self.landscape.zero)
        return None if peak is None else (peak, (Notice(Kind.BEGAN_DOWNHILL),))

    def step_to_peak_off_modes(self, base: PETSc.Vec | None = None) -> PETSc.Vec | None:
        """The step to the peak along the seed's part that is orthogonal to a base's unstable modes.

        Without a base, that part is orthogonal to the unstable modes of u = 0 and to the support.
        """
        modes_at, is_free = self.landscape.modes_at, self.data.has_default_seed
        modes = self.support_and_modes if base is None else self._span(modes_at(base))
        seed, signs = (self.asymmetric_seed, (1, -1)) if is_free else (self.unit_seed, (1,))
        if (across := modes.new_direction(seed) if len(modes) else seed) is None:
            raise InputError(
                "the seed is an unstable mode of the linear part. Choose another seed."
            )
        peaks = (self.state.step_to_peak(base, sign * unit(across)) for sign in signs)
        return next((peak for peak in peaks if peak is not None), None)

    def first_step(self, base: PETSc.Vec | None, seed: PETSc.Vec, *, climbing: bool) -> PETSc.Vec:
        """A first step for saddle dynamics that has the size of the energy's peaks and valleys."""
        state, functional = self.state, self.functional
        step_to = state.step_to_peak if climbing else state.step_to_valley
        if (step := step_to(base, seed)) is not None:
            return step
        if base is not None and not base.norm() > 0 and self.landscape.has_constant_solution:
            return self.first_step(None, seed, climbing=climbing)
        if base is None or not (size := functional.size(base)):
            return self._step_from_zero(seed, climbing=climbing)
        # From a minimum, the energy rises in the direction of u = 0.
        at_minimum = climbing and not self.landscape.modes_at(base)
        if at_minimum and (step := state.step_to_peak(base, seed - 2 * unit(base))) is not None:
            return step
        return seed * (THRESHOLDS.step_from_base * size / norm(functional, seed))

    def _step_from_zero(self, seed: PETSc.Vec, *, climbing: bool) -> PETSc.Vec:
        """The first step if the seed's ray lacks the peak or the valley that was sought."""
        state, functional, landscape = self.state, self.functional, self.landscape
        if climbing and (step := state.step_to_valley(None, seed)) is not None:
            return step
        if self.has_source:
            downhill = functional.riesz(landscape.source, THRESHOLDS.shape_accuracy)
            return seed * (functional.size(downhill) / norm(functional, seed))
        modes = self._span(landscape.modes_at(landscape.zero))
        falling = seed - modes.project_off(seed) if len(modes) else 0 * seed
        is_usable = norm(functional, falling) > THRESHOLDS.nudge**2 * norm(functional, seed)
        if is_usable and (step := state.step_to_valley(None, unit(falling))) is not None:
            return step
        if self.data.index == 0 and (step := state.step_to_shoulder(seed)) is not None:
            return step
        raise (no_valley if self.data.index == 0 else no_peak)(functional, self.unit_seed)

    def dynamics(self, u: PETSc.Vec, index: int | None = None) -> Outcome:
        """Run saddle dynamics from u to a Morse index, by default the wanted one."""
        index = self.wanted_index if index is None else index
        if index > self.functional.dofs.free:
            raise InputError(f"the index {index} exceeds the number of unknowns")
        return self.state.dynamics(u, self.landscape.asymmetric_shapes(index + 1))

    def _span(self, vectors: list[PETSc.Vec]) -> Subspace:
        return start.support_space(self.functional, vectors)[0]
