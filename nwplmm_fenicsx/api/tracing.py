"""Joins the tracer to its run: the clock, the console, the output folder, the listed solutions."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI

from nwplmm_fenicsx.api.run import Run
from nwplmm_fenicsx.assessing.assessor import Assessor
from nwplmm_fenicsx.branches import audit, starting_points
from nwplmm_fenicsx.branches.continuation_state import ContinuationState, TracedBranch
from nwplmm_fenicsx.branches.diagram import Check, FailedCheck
from nwplmm_fenicsx.branches.event_errors import EventErrorEstimator, EventEstimate
from nwplmm_fenicsx.branches.event_location import LocatedEvent
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point
from nwplmm_fenicsx.branches.plan import Plan
from nwplmm_fenicsx.branches.trace_context import TraceContext
from nwplmm_fenicsx.branches.tracer import Tracer
from nwplmm_fenicsx.display.exports import write_branches
from nwplmm_fenicsx.display.messages import branch_text, event_text, failed_check_text
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.exploring.examiner import OutOfTime
from nwplmm_fenicsx.parallel import on_root
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.timing import phase

# Progress is saved after so many seconds, or so many times as long as the last saving took.
SAVING_SECONDS, SAVING_RATIO = 2.0, 20


class Tracing:
    """Runs one trace from the value `start`, within an open run. All methods are collective."""

    def __init__(self, run: Run, plan: Plan, start: float, seconds: float, *, error: bool) -> None:
        if not run.level.functional.dofs.components:
            raise InputError("trace needs Lagrange elements")
        self._run, self._plan, self._error = run, plan, error or run.assessor.refines
        self._deadline, self._next_saving = run.clock.started + seconds, 0.0
        self._problem = problem = ParametrizedProblem(run.level, plan.range, run.assessor.settings)
        stored = run.folder.read_continuation(problem.point_of) if run.folder else None
        self._progress = progress = stored or ContinuationState()
        self._events_shown, values = len(progress.events), [start]
        if plan.explore:
            inside = (problem.low + x * problem.span for x in starting_points.THRESHOLDS.fractions)
            values += dict.fromkeys([*plan.at, start, *inside])
        services = self._estimate_error, run.console.notice, self._check_interrupt
        self._context = TraceContext(problem, progress, plan, values, *services)

    def follow(self, searches: Sequence[Search]) -> ContinuationState:
        """Trace the diagram from the searches' solutions, audit it, and save it."""
        console, context, progress = self._run.console, self._context, self._progress
        progress.failed_checks = [FailedCheck.of(Check.UNFINISHED, None, None)]
        try:
            for finished in Tracer(context).run(searches, self._explore):
                self._show(finished)
                if finished or self._has_passed(self._next_saving):
                    self._save()
        except OutOfTime:
            console.message("Stopped: the time is up. Resume the run to go on.")
        else:
            duplicates = context.recorded.duplicates()
            progress.failed_checks = audit.failed_checks(progress, self._plan, duplicates)
        self._save()
        for each in progress.failed_checks:
            console.message(failed_check_text(each))
        return progress

    def _explore(self, value: float) -> list[Point]:
        self._check_interrupt()
        self._run.console.message(f"exploring at {value:g}")
        left = self._run.comm.allreduce(self._deadline - time.perf_counter(), MPI.MIN)
        return starting_points.from_exploration(self._context, value, left)

    def _estimate_error(self, event: LocatedEvent) -> EventEstimate:
        if not self._error:
            return EventEstimate(event, None)
        with self._run.clock("error"), phase("error estimate"):
            return self._estimator.estimate(event)

    @cached_property
    def _estimator(self) -> EventErrorEstimator:
        return EventErrorEstimator(self._problem)

    def _has_passed(self, moment: float) -> bool:
        return bool(self._run.comm.allreduce(time.perf_counter() > moment, MPI.LOR))

    def _check_interrupt(self) -> None:
        if self._deadline < math.inf and self._has_passed(self._deadline):
            raise OutOfTime

    def _show(self, finished: TracedBranch | None) -> None:
        """Show the new events on the console, and the branch that is finished or being followed."""
        console, progress = self._run.console, self._progress
        for event in progress.events[self._events_shown :]:
            console.message("\n    ".join([f"{event.branch}: {event_text(event)}", *event.notices]))
        self._events_shown = len(progress.events)
        if finished:
            lines = f"{finished.name}: {branch_text(finished.branch())}", *finished.notices
            console.message("\n    ".join(lines))
        elif progress.active_ends:
            console.following(progress.branches[-1].name, progress.branches[-1].points)

    def _save(self) -> None:
        """Store the continuation state, and add the listed solutions that are new to the run."""
        run, progress, started = self._run, self._progress, time.perf_counter()
        progress.drop_unused_points()
        if folder := run.folder:
            with phase("files"), run.clock(None):
                folder.save_continuation(progress, self._problem.function)
                branches = [each.branch() for each in progress.branches]
                on_root(run.comm, lambda: write_branches(folder.path, branches, progress.events))
        took = time.perf_counter() - started
        for name, key, branch in self._to_list():
            point = progress.stored_points[key]
            if name not in run.solutions and not self._problem.is_zero(point):
                run.save(self._solution(name, point, branch))
        self._next_saving = time.perf_counter() + max(SAVING_SECONDS, SAVING_RATIO * took)

    def _to_list(self) -> list[tuple[str, int, str]]:
        """For each solution to be listed: its name, the key of its point, and its branch."""
        progress = self._progress
        if self._plan.at or self._plan.where:
            listed = (each for each in progress.recorded_points if each.listed)
            return [(f"u{k}", each.point_key, each.branch_name) for k, each in enumerate(listed, 1)]
        finished = progress.branches[:-1] if progress.active_ends else progress.branches
        return [(each.name, each.sample_keys[1], each.name) for each in finished]

    def _solution(self, name: str, point: Point, branch: str) -> Solution:
        """Solve at a point's parameter to the user's tolerance, and assess it as `solve` would."""
        problem, value = self._problem, point.parameter
        problem.update_inner_product(point)
        searcher = problem.searcher_at(value)
        solution = searcher.follow(name, problem.function(point), lambda *_: None)
        solution = replace(solution, method="auto", parameter=value, branch=branch)
        if not solution.converged:
            return solution
        solution = self._context.equivalence.classified(solution, point)
        assessor = Assessor(problem.level_at(value), searcher, problem.settings, error=self._error)
        return assessor.assess(solution)
