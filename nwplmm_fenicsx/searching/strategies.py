"""Chooses a search's moves by the landscape. docs/method.md has the table of these choices."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.minimax import start
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.minimax.subspace import Subspace, combination, norm
from nwplmm_fenicsx.searching import diagnosis
from nwplmm_fenicsx.searching.diagnosis import NoStartingPoint
from nwplmm_fenicsx.searching.initial_data import InitialData, SeedKind
from nwplmm_fenicsx.searching.landscape import SHAPE_ACCURACY, Landscape, unit
from nwplmm_fenicsx.searching.solver_state import IN_THE_SUPPORT, Ending, SolverState

# The share of a lopsided shape that is added to a seed whose symmetry must not decide the outcome:
# to the user's own, and to the default one.
NUDGE, SKEW = 0.02, 0.3
# The first step away from a base along which nothing stands out, as a share of its size.
AWAY = 0.3
# A coarse level knows a solution to about this share, so a nearer one in the support is the base.
SAME = 0.05
# A search has reached u = 0 if ‖w‖² is below this share of the energies that it passed through.
AT_ZERO = 1e-5
# The share of the iterations for a climb from a base, if there is another way to try.
FIRST_SHARE = 0.25
DOWNHILL = "the energy has no peak along the seed, so the search began downhill from u = 0"
NEVER_LISTED = "That solution is never listed. Another seed or index may lead to another one."
LOST = (*diagnosis.LOST, Status.STALLED)


def lowest(walk: SolverState, land: Landscape) -> Ending:
    """Where u = 0 is no solution: the minimum below it, or else the saddle nearest to it."""
    ending = _downhill(walk, land)
    if ending.status is Status.UNBOUNDED and (modes := land.modes_at(land.zero)):
        saddle = walk.dynamics(land.zero, [*modes, *land.shapes(1)])
        return saddle if saddle.status is Status.CONVERGED else ending
    return ending


def _downhill(walk: SolverState, land: Landscape) -> Ending:
    step = walk.valley(None, walk.functional.riesz(land.source, SHAPE_ACCURACY))
    starts = [land.zero if step is None else step]
    if walk.functional.lift is not None and land.bounded:
        # Between two wells, the lift may leave u on the ridge, where it would break into domains.
        starts.append(walk.functional.harmonic_extension())
    return walk.dynamics(min(starts, key=walk.functional.energy), land.shapes(1))


class Route:
    """For an outset whose seed is a shape or a solution. Collective throughout."""

    def __init__(
        self,
        walk: SolverState,
        landscape: Landscape,
        outset: InitialData,
        ground: Callable[[], Ending],
    ) -> None:
        """`ground` is the end of `lowest` on a walk of its own."""
        self._walk, self._land, self._outset, self._ground = walk, landscape, outset, ground
        self._functional, self._seed = walk.functional, unit(outset.seed)

    def follow(self, space: Subspace) -> Ending:
        """`space` is the span of the support."""
        if not self._land.lists_zero:
            return self._by_the_table(space)
        # The routes keep away from 0, but here it stands for a solution like any other.
        try:
            ending = self._by_the_table(space)
        except NoStartingPoint:
            if not self._zero_will_do():
                raise
            return self._walk.newton(self._land.zero)
        failed = ending.status not in (Status.CONVERGED, Status.MAX_ITERATIONS)
        return self._walk.newton(self._land.zero) if failed and self._zero_will_do() else ending

    def _zero_will_do(self) -> bool:
        """Whether a solution u = 0 is what the search asks for."""
        outset, land = self._outset, self._land
        if outset.index is not None:
            return land.index_of_zero == outset.index
        if outset.base is not None:
            return land.index_of_zero == self._wanted_index(outset.base)
        return outset.kind is not SeedKind.SOLUTION and not outset.support

    def _by_the_table(self, space: Subspace) -> Ending:
        outset = self._outset
        if outset.kind is SeedKind.SOLUTION:
            return self._from_a_solution(space)
        if outset.base is not None:
            return self._from_a_base(outset.base)
        if outset.index is not None:
            return self._noting_zero(self._to_index(None, outset.index), outset.index)
        return self._unaided(space)

    def _from_a_base(self, base: PETSc.Vec) -> Ending:
        """Up from the base, and where that way leads to no pass, as if only its index were given.

        Beside a deep minimum the lowest modes need not point to any pass, so a climb may stall.
        """
        outset, land = self._outset, self._land
        may_start_over = not outset.support and outset.index != 0
        may_start_over &= outset.is_default or (outset.index is None and land.bounded)
        # A wall between two wells may slide almost freely, and take all the iterations.
        share = FIRST_SHARE if may_start_over and land.bounded and self._walk.method.newton else 1.0
        with self._walk.within_iterations(share):
            ending = (
                self._from(base) if outset.index is None else self._to_index(base, outset.index)
            )
        if ending.status is Status.CONVERGED:
            return ending
        index = self._wanted_index(base)
        if may_start_over and not self._has_reached_zero(ending, index):
            ending = self._started_over(ending, index)
        return self._noting_zero(ending, index)

    def _started_over(self, failure: Ending, index: int) -> Ending:
        walk = self._walk
        if walk.has_iterations_left:
            walk.evaluator.symmetrize = None
            with suppress(InputError):
                ending = self._to_index(None, index)
                if ending.status is Status.CONVERGED or self._has_reached_zero(ending, index):
                    return ending
        if failure.status is Status.MAX_ITERATIONS and failure.point and walk.has_iterations_left:
            return self._dynamics(failure.point.u, index)
        return failure

    def _wanted_index(self, base: PETSc.Vec) -> int:
        if self._outset.index is not None:
            return self._outset.index
        return len(self._land.modes_at(base)) + len(self._support_from(base)) + 1

    def _has_reached_zero(self, ending: Ending, index: int) -> bool:
        """Whether a search has failed only because the solution of this index is u = 0."""
        if ending.status is Status.CONVERGED or ending.point is None or not self._land.zero_solves:
            return False
        energies = [record.energy for record in self._walk.monitor.history]
        is_near = norm(self._functional, ending.point.u) ** 2 <= AT_ZERO * float(np.ptp(energies))
        return is_near and self._land.index_of_zero == index

    def _noting_zero(self, ending: Ending, index: int) -> Ending:
        if self._land.lists_zero or not self._has_reached_zero(ending, index):
            return ending
        what = f"the {'pass' if index else 'minimum'} is u = 0, whose Morse index is {index}"
        notice = f"{what} and whose energy is {self._functional.energy(self._land.zero):.6g}"
        return ending._replace(status=Status.COLLAPSED, notices=(f"{notice}. {NEVER_LISTED}",))

    def _from_a_solution(self, space: Subspace) -> Ending:
        outset, walk = self._outset, self._walk
        if outset.index is not None:
            return self._dynamics(outset.seed, outset.index)
        base = outset.base
        if base is None and len(space) and space.new_direction(outset.seed) is None:
            raise InputError(IN_THE_SUPPORT)
        if walk.method.newton:
            ending = walk.newton(walk.keep_symmetric(outset.seed, space, solution=True))
            if ending.status not in (Status.COLLAPSED, Status.STALLED):
                return ending._replace(dimension=len(space))
        if base is not None:
            return self._minimax(base, outset.seed - base)
        return walk.minimax(self._with_modes(space), outset.seed, [])

    def _unaided(self, space: Subspace) -> Ending:
        """The paper's minimax from 0, and where the landscape has none, what suits it."""
        land, failure = self._land, None
        # The default seed's symmetry would skip the lowest solution beyond the modes.
        direct = self._functional.boundary_values is None or land.zero_solves
        direct = direct and not (self._outset.is_default and land.modes)
        if direct and (found := self._first_peak()):
            branches = self._branches(self._outset.support)
            failure = self._walk.minimax(self._with_modes(space), found[0], branches)
            failure = failure._replace(notices=found[1])
            if failure.status not in LOST or (land.zero_solves and not land.bounded):
                return failure
            self._walk.evaluator.symmetrize = None
            with suppress(InputError):
                ending = self._without_a_pass(space, found[0])
                return ending if ending.status is Status.CONVERGED else failure
            return failure
        return self._without_a_pass(space, None)

    def _first_peak(self) -> tuple[PETSc.Vec, tuple[str, ...]] | None:
        if (peak := self._walk.peak(None, self._seed)) is not None:
            return peak, ()
        other = start.downhill_peak(self._walk.evaluator, self._land.zero)
        return None if other is None else (other, (DOWNHILL,))

    def _without_a_pass(self, space: Subspace, peak: PETSc.Vec | None) -> Ending:
        land, plain = self._land, self._outset.is_default and not self._outset.support
        if not land.zero_solves and plain:
            return self._lowest_or_a_pass()
        if land.bounded and peak is not None:
            return self._dynamics(peak, len(space) + 1)
        if (
            land.bounded
            or land.steep
            or (land.modes and self._walk.valley(None, self._seed) is not None)
        ):
            return self._to_index(None, 0) if plain else self._within_the_class(space)
        if not land.zero_solves:
            ground = self._ground()
            if ground.status is not Status.CONVERGED or ground.point is None:
                raise NoStartingPoint(f"it has no solution to set out from. {diagnosis.SOURCE}")
            return self._from(ground.point.u)
        space = self._with_modes(space)
        if land.modes and (peak := self._peak_across(None, space)) is not None:
            ending = self._unskewed(space, peak) if plain else None
            return ending or self._walk.minimax(space, peak, self._branches(self._outset.support))
        raise self._refusal("peak")

    def _unskewed(self, modes: Subspace, peak: PETSc.Vec) -> Ending | None:
        """A lopsided problem chooses its own way, and so its mirror image chooses alike."""
        functional, walk, land = self._functional, self._walk, self._land
        u = self._seed * peak.norm(PETSc.NormType.INFINITY)
        force = functional.hessian(land.zero) @ u - functional.derivative(u)
        across = modes.new_direction(functional.riesz(force, SHAPE_ACCURACY))
        if across is None or (seed := walk.peak(None, unit(across))) is None:
            return None
        walk.keep_symmetric(seed, modes)
        if walk.evaluator.symmetrize is None:
            ending = walk.minimax(modes, seed, [])
            found = ending.point if ending.status is Status.CONVERGED else None
            if found and len(land.modes_at(found.u)) <= len(modes) + 1:
                return ending
        walk.evaluator.symmetrize = None
        return None

    def _lowest_or_a_pass(self) -> Ending:
        """Where the source has taken the valley away, a pass may be left on its other side."""
        ending = lowest(self._walk, self._land)
        if ending.status is Status.UNBOUNDED:
            with suppress(InputError):
                saddle = self._to_index(None, 1)
                return saddle if saddle.status is Status.CONVERGED else ending
        return ending

    def _from(self, base: PETSc.Vec) -> Ending:
        """To a pass that leads away from a solution."""
        support, modes = self._support_from(base), self._land.modes_at(base)
        space, _ = start.support_space(self._functional, [*modes, *support])
        peak = self._peak_across(base, space.first(len(modes)))
        if not self._land.bounded:
            if peak is None:
                raise NoStartingPoint("the energy has no peak along the seed, seen from the base")
            return self._minimax(base, peak)
        # Out there a ray's peak may end, and the minimax with it.
        if peak is not None and not self._walk.method.newton:
            if (ending := self._minimax(base, peak)).status not in LOST:
                return ending
            self._walk.evaluator.symmetrize = None
        if support or peak is None:
            branches = self._branches([each - base for each in self._outset.support])
            return self._to_index(base + branches[0] if branches else base, len(space) + 1)
        return self._dynamics(base + peak + self._nudge(peak), len(space) + 1)

    def _minimax(self, base: PETSc.Vec, seed: PETSc.Vec) -> Ending:
        support = [*self._land.modes_at(base), *self._support_from(base)]
        branches = self._branches([each - base for each in self._outset.support])
        return self._walk.minimax_from(base, support, seed, branches)

    def _to_index(self, base: PETSc.Vec | None, index: int) -> Ending:
        land, seed, unguided = self._land, self._skewed(), base is None and self._outset.is_default
        if unguided and not index and not land.zero_solves:
            return _downhill(self._walk, land)
        if unguided and index and land.zero_solves and (modes := land.modes_at(land.zero)[index:]):
            # The branch that leaves 0 along a mode has as many unstable ones as lie below that.
            seed = unit(modes[0]) + NUDGE * seed
        step = self._first_step(base, seed, climbing=index > 0)
        return self._dynamics(step if base is None else base + step, index)

    def _within_the_class(self, space: Subspace) -> Ending:
        """To the solution with the seed's symmetries that lies above those of the support."""
        walk = self._walk
        u = walk.keep_symmetric(self._first_step(None, self._seed, climbing=False), space)
        project = walk.evaluator.symmetrize or (lambda vector: vector)
        # The trace of the projection on L counts the directions of L within the class.
        shares = (
            dual.dot(project(each)) for each, dual in zip(space.vectors, space.duals, strict=True)
        )
        return self._dynamics(u, round(sum(shares)))

    def _first_step(self, base: PETSc.Vec | None, seed: PETSc.Vec, *, climbing: bool) -> PETSc.Vec:
        """A multiple of the seed that has the size of the landscape's features."""
        walk, land, size = (
            self._walk,
            self._land,
            0.0 if base is None else self._functional.size(base),
        )
        if (step := (walk.peak if climbing else walk.valley)(base, seed)) is not None:
            return step
        if base is not None and not base.norm() > 0 and land.lists_zero:
            return self._first_step(None, seed, climbing=climbing)
        if base is not None and size:
            over = seed - 2 * unit(base)  # towards 0, and so up the wall of a well
            if climbing and not land.modes_at(base) and (step := walk.peak(base, over)) is not None:
                return step
            return seed * (AWAY * size / norm(self._functional, seed))
        if climbing and (step := walk.valley(None, seed)) is not None:
            return step
        if not land.zero_solves:
            down = self._functional.riesz(land.source, SHAPE_ACCURACY)
            return seed * (self._functional.size(down) / norm(self._functional, seed))
        modes, _ = start.support_space(self._functional, land.modes_at(land.zero))
        falling = seed - modes.project_off(seed) if len(modes) else 0 * seed
        usable = norm(self._functional, falling) > NUDGE**2 * norm(self._functional, seed)
        if usable and (step := walk.valley(None, unit(falling))) is not None:
            return step
        if self._outset.index == 0 and (step := walk.shoulder(seed)) is not None:
            return step
        raise self._refusal("valley" if self._outset.index == 0 else "peak")

    def _peak_across(self, base: PETSc.Vec | None, modes: Subspace) -> PETSc.Vec | None:
        """Along the part of the seed that is orthogonal to the modes."""
        seed = self._skewed() if self._outset.is_default else self._seed
        if (across := modes.new_direction(seed) if len(modes) else seed) is None:
            raise InputError(
                "the seed is an unstable mode of the linear part. Choose another seed."
            )
        peaks = (
            self._walk.peak(base, way * unit(across))
            for way in (1, -1)[: 1 + self._outset.is_default]
        )
        return next((peak for peak in peaks if peak is not None), None)

    def _dynamics(self, u: PETSc.Vec, index: int) -> Ending:
        if index > self._functional.dofs.free:
            raise InputError(f"the index {index} exceeds the number of unknowns")
        return self._walk.dynamics(u, self._land.shapes(index + 1))

    def _skewed(self) -> PETSc.Vec:
        share = SKEW if self._outset.is_default and self._outset.index != 0 else NUDGE
        return self._seed + share * self._land.shapes(1)[0]

    def _nudge(self, step: PETSc.Vec) -> PETSc.Vec:
        return NUDGE * step.norm(PETSc.NormType.INFINITY) * self._land.shapes(1)[0]

    def _with_modes(self, space: Subspace) -> Subspace:
        if not (modes := self._land.modes):
            return space
        return start.support_space(self._functional, [*modes, *space.vectors])[0]

    def _support_from(self, base: PETSc.Vec) -> list[PETSc.Vec]:
        least = SAME * self._functional.size(base)
        steps = (each - base for each in self._outset.support)
        return [step for step in steps if norm(self._functional, step) > least]

    def _branches(self, support: Sequence[PETSc.Vec]) -> list[PETSc.Vec]:
        return [combination(each, support) for each in self._outset.branches]

    def _refusal(self, feature: str) -> InputError:
        ray = Subspace(self._functional).extended(self._seed)
        reason = diagnosis.why_no_peak(ray) if feature == "peak" else diagnosis.why_no_valley(ray)
        return NoStartingPoint(f"the energy has no {feature} along the seed: {reason}")
