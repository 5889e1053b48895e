"""Builds a whole diagram: from each start, and from each branch point, one branch of each class."""

import math
from collections.abc import Callable, Iterator, Sequence

from petsc4py import PETSc

from nwplmm_fenicsx.branches import audit, stepping
from nwplmm_fenicsx.branches.continuation_state import ActiveEnd, PendingBranchPoint, TracedBranch
from nwplmm_fenicsx.branches.diagram import Check, End, FailedCheck
from nwplmm_fenicsx.branches.event_location import SplitPoint
from nwplmm_fenicsx.branches.follower import Follower
from nwplmm_fenicsx.branches.parametrized_problem import Point
from nwplmm_fenicsx.branches.recorded_points import computed_point, uncertainty_of
from nwplmm_fenicsx.branches.scales import initial_scale
from nwplmm_fenicsx.branches.segments import StepRejected
from nwplmm_fenicsx.branches.starting_points import Start, from_searches, regular_start
from nwplmm_fenicsx.branches.state import State, compute_state
from nwplmm_fenicsx.branches.switching import BranchSwitching, Departure
from nwplmm_fenicsx.branches.trace_context import TraceContext
from nwplmm_fenicsx.errors import InputError, SolverError
from nwplmm_fenicsx.notices import Kind, Notice
from nwplmm_fenicsx.problem.search import Search

type Updates = Iterator[TracedBranch | None]
"""Yields whenever the continuation state has grown: a branch if one is finished, and else None."""


class Tracer:
    """Traces all branches of a diagram in turn. All methods are collective."""

    def __init__(self, context: TraceContext) -> None:
        self._context, self._recorded = context, context.recorded
        self._problem, self._progress, self._plan = context.problem, context.progress, context.plan
        self._first_states: dict[int, State] = {}
        """The states of the active ends that have yet to make a step, by their half-branches."""

    def run(self, searches: Sequence[Search], explore: Callable[[float], list[Point]]) -> Updates:
        """At each start value, find starts, follow them, and switch at all branch points.

        The `searches` give the starts at the first value, and `explore` at the others. A resumed
        trace does its last piece of work again, and drops what it knows already.
        """
        progress, depth = self._progress, self._plan.depth
        yield from self._follow_active_ends()
        for number, value in enumerate(self._context.start_values):
            if number >= len(progress.searched_values):
                found = explore(value) if number else from_searches(self._context, searches, value)
                # A start may move to a new target value, so all starts are prepared first.
                for start in [*filter(None, map(self._prepare, found))]:
                    if start.fold:
                        yield from self._record_lone_fold(start.fold, start.nullity)
                    elif self._recorded.find(start.state) is None:
                        yield from self._start_at(start.state, start.nullity)
                progress.searched_values.append(value)
            # The loop ends, since each switching adds finitely many branch points, all deeper.
            while waiting := [x for x in progress.pending_branch_points if x.depth <= depth]:
                yield from self._switch_at(pending := min(waiting, key=lambda each: each.depth))
                progress.pending_branch_points.remove(pending)
                yield None

    def _prepare(self, point: Point) -> Start | None:
        """The start for a found solution; None if it exceeds `max_height`, or has no branch."""
        progress, value = self._progress, point.parameter
        if self._problem.max_abs(point) > (self._plan.max_height or math.inf):
            if not progress.searched_values:  # only the user's own starts are worth a message
                message = f"a solution at {value:g} has max |u| above max_height, and is left out"
                self._context.notify(message)
            return None
        try:
            start = regular_start(self._context, point)
        except (StepRejected, InputError, SolverError):
            start = None
        if start is None:
            why = "no branch was found through it"
            progress.report(FailedCheck.of(Check.START, None, value, why))
        elif not start.fold and start.state.point.parameter not in self._context.target_values:
            progress.moved_start_values.append(start.state.point.parameter)
        return start

    def _start_at(self, state: State, nullity: int) -> Updates:
        """Follow the branch through a regular point in both directions, first with λ falling."""
        point, length = state.point, stepping.THRESHOLDS.first_length
        symmetry = self._context.equivalence.group_name(point, uncertainty_of(state).u)
        branch = self._new_branch(point, state.index, nullity, symmetry, point)
        origin = self._recorded.add(state, branch, listed=point.parameter in self._plan.at)
        for way in (state, state.reversed())[:: -1 if state.heading > 0 else 1]:
            behind_key = self._progress.store(point - way.tangent * length)
            half, _ = self._recorded.half_branch(origin, way)
            self._add_end(way, branch.sample_keys[0], behind_key, length, half)
        yield from self._follow_active_ends()

    def _record_lone_fold(self, fold: SplitPoint, nullity: int) -> Updates:
        """Record a branch that has nothing but a fold within the range, at one of its ends."""
        value = min(self._plan.range, key=lambda end: abs(end - fold.arriving.point.parameter))
        arriving, leaving, event = fold.moved_to(value)
        assert event is not None
        if self._recorded.find_event(event) is not None:
            return
        estimate, point = self._context.estimate_error(event), event.state.point
        symmetry = self._context.equivalence.group_name(point, event.uncertainty.u)
        branch = self._new_branch(point, event.kernel.start, nullity, symmetry, point)
        branch.begin = branch.end = End.RANGE
        origin = self._recorded.add_event(event, estimate, branch, self._plan.at)
        for way in (arriving.reversed(), leaving):
            self._recorded.half_branch(origin, way, event.switching_modes)
        yield branch

    def _switch_at(self, pending: PendingBranchPoint) -> Updates:
        """Follow the branches that leave a branch point, and look harder if some are missing."""
        context, problem, progress = self._context, self._problem, self._progress
        point, kernel = progress.point_of(pending.origin), range(*pending.kernel)
        uncertainty = self._recorded.uncertainty(pending.origin).u
        try:
            problem.update_inner_product(point)
            corrector = context.corrector(point, nullity=pending.nullity)
            tangent = progress.stored_points[pending.ahead_key] - point
            scale, length = initial_scale(problem, point), stepping.THRESHOLDS.first_length
            state = compute_state(
                corrector, point, tangent, scale, length, pairs=(), flat_count=pending.flat_count
            )
            if len(state.modes) < kernel.stop:
                return
            switching = BranchSwitching(
                context, state, kernel, uncertainty, vertical_tangent=pending.vertical_tangent
            )
            # All are found before any is followed, since following may renew the inner product.
            for halves in list(switching.crossing_branches()):
                yield from self._follow_halves(pending, halves, switching.kernel)
            if pending.degenerate or audit.check_branch_point(progress, pending.origin):
                problem.update_inner_product(point)
                for halves in list(switching.branches_in_all_directions()):
                    yield from self._follow_halves(pending, halves, switching.kernel)
        except (InputError, SolverError):
            return  # the audit tells what is missing

    def _follow_halves(
        self, pending: PendingBranchPoint, halves: list[Departure], kernel: Sequence[PETSc.Vec]
    ) -> Updates:
        """Follow the halves of one branch through a branch point, as far as they are new."""
        progress, origin = self._progress, self._progress.recorded_points[pending.origin]
        point, begin, new = progress.point_of(pending.origin), End.BRANCH_POINT, {}
        for each in halves:
            half, is_new = self._recorded.half_branch(pending.origin, each.leaving, kernel)
            if self._plan.leaves_the_range(point.parameter, each.first.heading):
                begin = End.RANGE
            elif is_new:
                new[half] = each
        if not new:
            return
        lead = next(iter(new.values()))
        symmetry, _ = self._context.equivalence.symmetry(lead.fingerprint)
        branch = self._new_branch(point, origin.index, lead.nullity, symmetry, lead.first.point)
        branch.parent, branch.depth = origin.branch_name, pending.depth
        branch.begin = begin if len(new) == 1 else End.UNFINISHED
        for half, (first, *_) in new.items():
            length = self._problem.length(first.point - point, first.scale)
            length *= stepping.THRESHOLDS.growth
            self._add_end(first, progress.store(first.point), origin.point_key, length, half)
        yield from self._follow_active_ends()

    def _new_branch(
        self, point: Point, morse_index: int, nullity: int, symmetry: str | None, sample: Point
    ) -> TracedBranch:
        """Add a branch that has one point so far and no parent. The `sample` stands for it."""
        branches, key = self._progress.branches, self._progress.store(sample)
        branch = TracedBranch(f"b{len(branches) + 1}", None, 0, nullity, symmetry, [key, key])
        branch.points.append(computed_point(self._problem, point, morse_index))
        branches.append(branch)
        return branch

    def _add_end(self, state: State, key: int, behind_key: int, length: float, half: int) -> None:
        self._first_states[half] = state
        end = ActiveEnd(key, behind_key, 0, length, half, None, [*state.scale], state.flat_count)
        self._progress.active_ends.append(end)

    def _follow_active_ends(self) -> Updates:
        """Follow the one or two active ends of the newest branch, one after the other."""
        branches, ends = self._progress.branches, self._progress.active_ends
        while ends:
            branch, first = branches[-1], self._first_states.pop(ends[0].half_branch, None)
            branch.end = yield from Follower(self._context, branch, ends[0]).steps(first)
            del ends[0]
            self._check_symmetry(branch)
            if branch.end == End.CLOSED:
                branch.begin = End.CLOSED
                ends.clear()
            # A finished branch begins at an end of the range or at a branch point, if it can.
            begins_well = branch.begin in (End.RANGE, End.BRANCH_POINT)
            if ends or (branch.end == End.RANGE and not begins_well):
                branch.reverse()
            if ends:
                continue
            has_joined = End.JOINED in (branch.begin, branch.end)
            if branch.parent and len(branch.points) == 1 and has_joined:
                branches.pop()  # all of it was known
            else:
                yield branch

    def _check_symmetry(self, branch: TracedBranch) -> None:
        """Give a branch a notice if its symmetry has changed without an event.

        A mesh that lacks a symmetry turns a branch point into a bend, where no index changes.
        """
        equivalence, (first, last) = self._context.equivalence, branch.sample_keys
        if equivalence.mesh_is_symmetric or branch.notices or first == last:
            return
        point = self._progress.stored_points[last]
        if (name := equivalence.group_name(point, 0.0)) not in (None, branch.symmetry):
            fields = {"symmetry": name, "value": float(point.parameter), "initial": branch.symmetry}
            branch.notices.append(Notice(Kind.SYMMETRY_CHANGES, **fields))
