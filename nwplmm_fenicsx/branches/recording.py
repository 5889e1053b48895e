"""Records the points and events that one end of a branch passes, in the continuation state."""

from collections.abc import Sequence

from petsc4py import PETSc

from nwplmm_fenicsx.branches import endings
from nwplmm_fenicsx.branches.continuation_state import ActiveEnd, TracedBranch
from nwplmm_fenicsx.branches.diagram import Check, End, FailedCheck
from nwplmm_fenicsx.branches.event_errors import EventEstimate
from nwplmm_fenicsx.branches.parametrized_problem import Point
from nwplmm_fenicsx.branches.recorded_points import THRESHOLDS, computed_point, uncertainty_of
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.branches.targets import PassedEvent, PassedPoint, TargetPoint
from nwplmm_fenicsx.branches.trace_context import TraceContext
from nwplmm_fenicsx.notices import Kind, has_notice


class Recorder:
    """Records one end of a branch, and tells where it meets what is known. All is collective."""

    def __init__(self, context: TraceContext, branch: TracedBranch, active: ActiveEnd) -> None:
        self._context, self._branch, self._active = context, branch, active
        self._problem, self._progress = context.problem, context.progress
        self._recorded = context.recorded

    def record(self, passed: Sequence[PassedPoint]) -> End | None:
        """Record these points in order. If the branch ends at one of them, return the reason."""
        for each in passed:
            if isinstance(each, State):
                self._append(each)
            elif end := self._target(each) if isinstance(each, TargetPoint) else self._event(each):
                return end
        return None

    def _target(self, target: TargetPoint) -> End | None:
        state = target.state
        state = state.at(self._problem.without_noise(state.point, uncertainty_of(state).u))
        self._append(state)
        if target.end is End.MAX_HEIGHT:
            return target.end
        if target.end and state.singular and state.heading:  # no step got past the singular point
            self._report(Check.DEGENERATE, state)
        if (number := self._recorded.find(state)) is None:
            number = self._recorded.add(state, self._branch, listed=target.listed)
        return self._arrive(number, state) or target.end or self._leave(number, state)

    def _event(self, passed: PassedEvent) -> End | None:
        (arriving, leaving, event), branch, plan = passed.split, self._branch, self._context.plan
        assert event is not None
        estimate = passed.estimate or EventEstimate(event, None)
        if has_notice(estimate.notices, Kind.NO_ERROR_BAR, "event-lost") and (
            endings.relative_jump(self._problem, event.state) > endings.THRESHOLDS.suspect_jump
        ):
            return End.TOO_COARSE
        if (number := self._recorded.find_event(event)) is None:
            number = self._recorded.add_event(event, estimate, branch, plan.at)
        value, index = self._progress.point_of(number).parameter, min(arriving.index, leaving.index)
        branch.points.append(
            computed_point(self._problem, Point(event.state.point.u, value), index)
        )
        for pending in self._progress.pending_branch_points:
            if pending.origin == number:
                pending.depth = min(pending.depth, branch.depth + 1)
        kernel = event.switching_modes
        end = self._arrive(number, arriving, kernel) or self._leave(number, leaving, kernel)
        return end or (End.RANGE if plan.leaves_the_range(value, leaving.heading) else None)

    def _arrive(self, number: int, state: State, kernel: Sequence[PETSc.Vec] = ()) -> End | None:
        """Join the last recorded point to this one, unless the way back from here is known."""
        progress, active = self._progress, self._active
        back, is_new = self._recorded.half_branch(number, state.reversed(), kernel)
        left_by, came_by = progress.half_branches[active.half_branch], progress.half_branches[back]
        closes = any(back == other.half_branch for other in progress.active_ends[1:])
        if is_new or closes:
            left_by.destination, came_by.destination = number, left_by.origin
            active.half_branch, active.points_at_origin = back, len(self._branch.points)
            return End.CLOSED if closes else None
        if came_by.destination == left_by.origin:  # the whole stretch was known, and is dropped
            left_by.merged = True
            del self._branch.points[active.points_at_origin :]
        else:
            self._report(Check.REPEATED, state)
        return End.JOINED

    def _leave(self, number: int, state: State, kernel: Sequence[PETSc.Vec] = ()) -> End | None:
        """Go on from a recorded point, unless the way is known, or mirrors the way back."""
        onwards, is_new = self._recorded.half_branch(number, state, kernel)
        if is_new:
            self._active.half_branch = onwards
            return None
        return End.BRANCH_POINT if onwards == self._active.half_branch else End.JOINED

    def _report(self, check: Check, state: State) -> None:
        self._progress.report(FailedCheck.of(check, self._branch.name, state.point.parameter))

    def _append(self, state: State) -> None:
        """Add a regular point to the branch, and make it the branch's sample if it is typical."""
        problem, branch, uncertainty = self._problem, self._branch, uncertainty_of(state).u
        branch.points.append(computed_point(problem, state.point, state.index))
        if problem.is_zero(problem.without_noise(state.point, uncertainty)):
            return
        if branch.symmetry is None:
            branch.symmetry = self._context.equivalence.group_name(state.point, uncertainty)
        value, slope = abs(state.eigenvalues[state.softest]), abs(state.slopes[state.softest])
        beside_an_event = value < THRESHOLDS.sample_distance * min(slope, 1)
        if not beside_an_event or state.point.parameter in self._context.plan.range:
            branch.sample_keys[1] = self._progress.store(state.point)
