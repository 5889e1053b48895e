"""Records what a step has passed in the continuation state: points, target points and events."""

from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import NamedTuple

from petsc4py import PETSc

from nwplmm_fenicsx.branches import endings
from nwplmm_fenicsx.branches.continuation_state import ActiveEnd, TracedBranch
from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.diagram import Check, End, FailedCheck
from nwplmm_fenicsx.branches.event_errors import EventEstimate
from nwplmm_fenicsx.branches.event_location import SplitPoint
from nwplmm_fenicsx.branches.parametrized_problem import Point
from nwplmm_fenicsx.branches.recorded_points import THRESHOLDS, computed_point, uncertainty_of
from nwplmm_fenicsx.branches.segments import Segment
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.branches.trace_context import TraceContext
from nwplmm_fenicsx.notices import Kind, has_notice


class TargetPoint(NamedTuple):
    """A solution at which λ, a measure or max |u| has a prescribed value."""

    state: State
    listed: bool = False
    """Whether the user has asked for the solution."""
    end: End | None = None
    """The reason, if the branch ends at this point."""


class PassedEvent(NamedTuple):
    """An event that a step has passed."""

    split: SplitPoint
    estimate: EventEstimate | None
    """The error estimate of the event's parameter; None if the event is already recorded."""


type PassedPoint = State | TargetPoint | PassedEvent


class Recorder:
    """Records one end of a branch, and tells where it meets what is known. It is collective."""

    def __init__(self, context: TraceContext, branch: TracedBranch, active: ActiveEnd) -> None:
        self._context, self._branch, self._active = context, branch, active
        self._problem, self._progress = context.problem, context.progress
        self._recorded = context.recorded

    @property
    def origin(self) -> int:
        """The last recorded point that the active end has passed."""
        return self._progress.half_branches[self._active.half_branch].origin

    def passed_points(
        self, corrector: Corrector, last: State, splits: Sequence[SplitPoint], new: State
    ) -> list[PassedPoint]:
        """All that is to be recorded of a step from `last` to `new`, in order.

        The list stops early where the branch ends. Nothing changes, so the work may be interrupted.
        """
        context, behind = self._context, self._progress.point_of(self.origin).parameter
        splits = [*map(self._on_nearest_target, splits), SplitPoint.regular(new)]
        passed: list[PassedPoint] = []
        for number, split in enumerate(splits):
            # Between two events λ only rises or only falls, and takes neither's value again.
            ahead = [each.arriving.point.parameter for each in splits[number:] if each.event][:1]
            targets = self._targets_on(Segment(corrector, last, split.arriving), (behind, *ahead))
            passed += targets
            if any(each.end for each in targets):
                break
            if event := split.event:
                is_new = self._recorded.find_event(event) is None
                passed.append(PassedEvent(split, context.estimate_error(event) if is_new else None))
                behind = event.state.point.parameter
                if context.plan.leaves_the_range(behind, split.leaving.heading):
                    break
            elif not (targets and targets[-1].state is split.arriving):
                # Of the points that closed in on two events, one between them shows the index.
                after_event = bool(passed) and isinstance(passed[-1], PassedEvent)
                if split is splits[-1] or (after_event and splits[number + 1].event):
                    passed.append(split.arriving)
            last = split.leaving
        return passed

    def record(self, passed: Sequence[PassedPoint]) -> End | None:
        """Record these points in order. If the branch ends at one of them, return the reason."""
        for each in passed:
            if isinstance(each, State):
                self._append(each)
            elif end := self._target(each) if isinstance(each, TargetPoint) else self._event(*each):
                return end
        return None

    def _on_nearest_target(self, split: SplitPoint) -> SplitPoint:
        """Put an event at exactly a target value, if one lies within the event's uncertainty."""
        if split.event is None:
            return split
        own, uncertainty = split.event.state.point.parameter, split.event.uncertainty.parameter
        nearest = min(self._context.target_values, key=lambda value: abs(value - own))
        return split.moved_to(nearest) if abs(nearest - own) <= uncertainty else split

    def _targets_on(self, segment: Segment, skipped: Container[float]) -> list[TargetPoint]:
        """The target points after the start of a segment, in order, but for the `skipped` λ."""
        plan, problem, a, b, found = self._context.plan, self._problem, segment.a, segment.b, []
        first, last = a.point.parameter, b.point.parameter
        for value in self._context.target_values if a.heading or b.heading else ():
            is_passed = value == last or min(first, last) < value < max(first, last)
            if is_passed and value not in skipped:
                t, state = (1.0, b) if value == last else segment.at_parameter(value)
                end = End.RANGE if plan.leaves_the_range(value, 1 if last > first else -1) else None
                found.append((t, TargetPoint(state, value in plan.at, end)))

        def measure(name: str, value: float, point: Point) -> float:
            return problem.at(point.parameter).measures(point.u)[name] - value

        test_functions: list[tuple[Callable[[Point], float], End | None]] = [
            (partial(measure, name, x), None) for name in plan.where for x in plan.where[name]
        ]
        if limit := plan.max_height:
            test_functions.append((lambda point: problem.max_abs(point) - limit, End.MAX_HEIGHT))
        for test_function, end in test_functions:
            before, after = test_function(a.point), test_function(b.point)
            if min(before, after) < 0 < max(before, after):
                t, point = segment.zero_of(test_function)
                found.append((t, TargetPoint(segment.state(t, point), end is None, end)))
            elif (after == 0 != before) or (end and before >= 0 < after):
                found.append((1.0, TargetPoint(b, end is None, end)))
        return [target for _, target in sorted(found, key=lambda each: each[0])]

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

    def _event(self, split: SplitPoint, estimate: EventEstimate | None) -> End | None:
        (arriving, leaving, event), branch, plan = split, self._branch, self._context.plan
        assert event is not None
        estimate = estimate or EventEstimate(event, None)
        if has_notice(estimate.notices, Kind.NO_ERROR_BAR, "event-lost") and (
            endings.relative_jump(self._problem, event.state) > endings.THRESHOLDS.suspect_jump
        ):
            return End.TOO_COARSE
        if (number := self._recorded.find_event(event)) is None:
            number = self._recorded.add_event(event, estimate, branch, plan.at)
        value, index = self._progress.point_of(number).parameter, min(arriving.index, leaving.index)
        point = Point(event.state.point.u, value)
        branch.points.append(computed_point(self._problem, point, index))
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
