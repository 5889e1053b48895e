"""Joins a tracer to its run: the clock, the console and the output folder."""

import math
import time
from collections.abc import Iterable, Sequence
from functools import cached_property, partial

from mpi4py import MPI

from nwplmm_fenicsx.api.run import Run
from nwplmm_fenicsx.branches import audit, starting_points
from nwplmm_fenicsx.branches.continuation_state import ContinuationState, TracedBranch
from nwplmm_fenicsx.branches.corrector import Context
from nwplmm_fenicsx.branches.diagram import Check, FailedCheck
from nwplmm_fenicsx.branches.equivalence import SymmetryEquivalence
from nwplmm_fenicsx.branches.event_errors import EventErrorEstimator, EventEstimate
from nwplmm_fenicsx.branches.events import Singularity
from nwplmm_fenicsx.branches.listing import listed
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point
from nwplmm_fenicsx.branches.plan import Plan
from nwplmm_fenicsx.branches.recorded_points import RecordedPoints
from nwplmm_fenicsx.branches.trace_context import TraceContext
from nwplmm_fenicsx.branches.tracer import StartFinder, Tracer
from nwplmm_fenicsx.display.exports import write_branches
from nwplmm_fenicsx.display.messages import branch_text, event_text, failed_check_text
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.exploring.examiner import OutOfTime
from nwplmm_fenicsx.parallel import on_root
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.timing import phase

# Progress is saved after so many seconds, or so many times as long as the last saving took.
SAVING_SECONDS, SAVING_RATIO = 2.0, 20


class Tracing:
    """For an open run whose model is at the start `value`. Collective throughout."""

    def __init__(
        self,
        run: Run,
        plan: Plan,
        settings: SolverSettings,
        value: float,
        seconds: float,
        *,
        error: bool,
    ) -> None:
        if not run.level.functional.dofs.components:
            raise InputError("trace needs Lagrange elements")
        self._run, self._plan, self._value = run, plan, value
        self._error = error or run.resolver is not None
        self._deadline, self._next_saving = run.clock.started + seconds, 0.0
        self._family = family = ParametrizedProblem(run.level, plan.range, settings)
        self._kinship = SymmetryEquivalence(family)
        self._ledger = (
            run.folder.read_continuation(family.place) if run.folder else ContinuationState()
        )
        self._told = len(self._ledger.events)

    def follow(self, searches: Sequence[Search]) -> ContinuationState:
        run, family, ledger, plan = self._run, self._family, self._ledger, self._plan
        searched = partial(
            starting_points.searched, family, searches, ledger.report, run.console.notice
        )
        rounds: list[tuple[float, StartFinder]] = [(self._value, searched)]
        if plan.explore:
            inside = (family.low + share * family.span for share in starting_points.SHARES)
            rounds += [
                (each, self._explored) for each in dict.fromkeys([*plan.at, self._value, *inside])
            ]
        values, context = [value for value, _ in rounds], Context(self._pause, self._kinship.exact)
        stations = RecordedPoints(ledger, family, self._kinship)
        survey = TraceContext(
            family, self._kinship, ledger, stations, plan, values, self._sharpened, context
        )
        ledger.failed_checks = [FailedCheck.of(Check.UNFINISHED, None, None)]
        try:
            for done in Tracer(survey, run.console.notice).run(rounds):
                self._tell(done)
                if done or self._has_passed(self._next_saving):
                    self._save()
        except OutOfTime:
            run.console.message("Stopped: the time is up. Resume the run to go on.")
        else:
            ledger.failed_checks = audit.failed_checks(ledger, plan, stations.doubles())
        self._save()
        for each in ledger.failed_checks:
            run.console.message(failed_check_text(each))
        return ledger

    def _explored(self, value: float, known: list[Point]) -> Iterable[Point]:
        self._pause()
        self._run.console.message(f"exploring at {value:g}")
        left = self._run.comm.allreduce(self._deadline - time.perf_counter(), MPI.MIN)
        return starting_points.explored(
            self._family, max(min(starting_points.SECONDS, left / 3), 0.1), value, known
        )

    def _sharpened(self, event: Singularity) -> EventEstimate:
        if not self._error:
            return EventEstimate(event, None)
        with self._run.clock("error"), phase("error estimate"):
            return self._sharpener.sharpened(event)

    @cached_property
    def _sharpener(self) -> EventErrorEstimator:
        return EventErrorEstimator(self._family)

    def _has_passed(self, moment: float) -> bool:
        return bool(self._run.comm.allreduce(time.perf_counter() > moment, MPI.LOR))

    def _pause(self) -> None:
        if self._deadline < math.inf and self._has_passed(self._deadline):
            raise OutOfTime

    def _tell(self, done: TracedBranch | None) -> None:
        console, ledger = self._run.console, self._ledger
        for event in ledger.events[self._told :]:
            console.message("\n    ".join([f"{event.branch}: {event_text(event)}", *event.notices]))
        self._told = len(ledger.events)
        if done:
            lines = f"{done.name}: {branch_text(done.branch())}", *done.notices
            console.message("\n    ".join(lines))
        elif ledger.active_ends:
            console.following(ledger.branches[-1].name, ledger.branches[-1].points)

    def _save(self) -> None:
        run, ledger, started = self._run, self._ledger, time.perf_counter()
        ledger.drop_unused_points()
        if folder := run.folder:
            with phase("files"), run.clock(None):
                folder.save_continuation(ledger, self._family.function)
                branches = [each.branch() for each in ledger.branches]
                on_root(run.comm, lambda: write_branches(folder.path, branches, ledger.events))
        took = time.perf_counter() - started
        for name, number, branch in self._to_list():
            if name not in run.solutions and not self._family.is_zero(
                place := ledger.stored_points[number]
            ):
                run.save(
                    listed(self._family, self._kinship, name, place, branch, error=self._error)
                )
        self._next_saving = time.perf_counter() + max(SAVING_SECONDS, SAVING_RATIO * took)

    def _to_list(self) -> list[tuple[str, int, str]]:
        """Each solution's name, place and branch."""
        ledger = self._ledger
        if self._plan.at or self._plan.where:
            stations = (each for each in ledger.recorded_points if each.listed)
            return [
                (f"u{row}", each.point_key, each.branch_name)
                for row, each in enumerate(stations, 1)
            ]
        done = ledger.branches[:-1] if ledger.active_ends else ledger.branches
        return [(each.name, each.sample_keys[1], each.name) for each in done]
