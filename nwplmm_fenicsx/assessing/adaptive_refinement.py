"""Adaptive refinement: solve, estimate, mark and refine, until the error bar meets the accuracy."""

import itertools
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from petsc4py import PETSc

from nwplmm_fenicsx.assessing.enrichment import EnrichedLevel, continued, energy_change
from nwplmm_fenicsx.assessing.error_bar import with_error_bar
from nwplmm_fenicsx.assessing.morse_index import without_morse_index
from nwplmm_fenicsx.assessing.thresholds import THRESHOLDS
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import InputError, SolverError
from nwplmm_fenicsx.levels.estimate import THRESHOLDS as ESTIMATE
from nwplmm_fenicsx.levels.estimate import Estimate
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.levels.hp_strategy import next_refinement_step
from nwplmm_fenicsx.minimax.monitor import Tolerances
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.notices import Kind, Notice, has_notice
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.searching.single_level import renumbered
from nwplmm_fenicsx.searching.solution import Solution, with_notice
from nwplmm_fenicsx.searching.solver_state import Observer
from nwplmm_fenicsx.timing import phase


@dataclass(frozen=True)
class Callbacks:
    """How an assessment reports its progress. By default it is silent, and has no time limit."""

    observer: Callable[[FiniteElementFunctional], Observer] = lambda _: lambda *_: None
    """This gives the observer for the iterates on a refined level."""
    on_refining: Callable[[Solution], None] = lambda _: None
    """This gets the solution on each level that still misses the accuracy."""
    save: Callable[[Solution], Solution] = lambda solution: solution
    """This gets the solution before each further costly step, and returns it as it was saved."""
    has_time: Callable[[], bool] = lambda: True
    """This tells whether a further level may be built. All ranks must get the same answer."""


@dataclass(frozen=True, eq=False)
class Stage:
    """The solution on one level of an adaptive refinement, with its error estimate."""

    solution: Solution
    searcher: Searcher
    level: Level
    estimate: Estimate | None
    seconds: float
    """The time that the estimate took."""


class _OutOfReach(Exception):
    """The accuracy cannot be reached. The arguments are the fields of the notice "unresolved"."""

    def __init__(self, reason: str, **fields: object) -> None:
        self.notice = Notice(Kind.UNRESOLVED, reason=reason, **fields)


def require_refinable(level: Level) -> None:
    """Refuse an `accuracy` on a level that cannot be refined, before anything is solved.

    A trace may meet such a level later, at another parameter value. Its solutions are `unresolved`.
    """
    if not level.model.discretization.accuracy:
        return
    if obstacle := level.why_no_refinement or level.why_no_estimate:
        raise InputError(f"this problem cannot be refined to an accuracy: {obstacle}")


class AdaptiveRefinement:
    """Refines the solutions of a problem that has an `accuracy`. All methods are collective."""

    def __init__(self, level: Level, searcher: Searcher, settings: SolverSettings) -> None:
        self._level, self._searcher, self._settings = level, searcher, settings
        discretization = level.model.discretization
        self._accuracy, self._max_dofs = discretization.accuracy or 0.0, discretization.max_dofs

    def meets_accuracy(self, solution: Solution) -> bool:
        bar = solution.energy_error
        return solution.converged and bar is not None and bar <= self._wanted_bar(solution)

    def refine(
        self, solution: Solution, search: Search, known: Mapping[str, Solution], calls: Callbacks
    ) -> Stage:
        """Refine a solution of the problem's own level, and return the last stage.

        If that stage misses the accuracy, its solution has the status `unresolved`. `search` and
        `known` serve to repeat the search on a finer level.
        """
        started, failure = time.perf_counter() - solution.seconds, None
        stage, maxima = _stage(solution, self._searcher, self._level), [_max_abs(solution)]
        try:
            while not self._is_done(stage.solution, maxima):
                so_far = _finished(stage, started, Notice(Kind.UNRESOLVED, reason="cut-short"))
                if not calls.has_time():
                    return so_far
                calls.on_refining(so_far.solution)
                stage = self._next(stage, maxima, search, known, calls.observer)
                maxima.append(_max_abs(stage.solution))
        except _OutOfReach as error:
            failure = error.notice
        except SolverError as error:
            failure = Notice(Kind.UNRESOLVED, reason="solver-failed", detail=str(error))
        return _finished(stage, started, failure)

    def _wanted_bar(self, solution: Solution) -> float:
        return self._accuracy * abs(solution.energy or 0)

    def _is_done(self, solution: Solution, maxima: list[float]) -> bool:
        """Whether the solution meets the accuracy, is resolved, and has stopped growing."""
        # The error of u may be large somewhere, however small the error of the energy is.
        too_coarse = has_notice(solution.notices, Kind.MESH_TOO_COARSE)
        return self.meets_accuracy(solution) and not (too_coarse or _rises(maxima))

    def _next(
        self,
        stage: Stage,
        maxima: list[float],
        search: Search,
        known: Mapping[str, Solution],
        observer: Callable[[FiniteElementFunctional], Observer],
    ) -> Stage:
        """The stage on the next level. `maxima` holds max abs(u) on each level so far."""
        old, finer = stage.solution, self._next_level(stage, maxima)
        level, searcher, guess = finer.level, finer.searcher, finer.prolong(stage.solution.u)
        show = observer(level.functional)

        def observe(record: Iteration, u: Callable[[], PETSc.Vec]) -> None:
            show(renumbered(record, old.history[-1], old.linear_solves), u)

        def by_minimax() -> Solution:
            again = replace(search, positive=None, negative=None, start=None, seed=guess)
            try:
                return searcher.run(again, known, observe)
            except InputError:
                return Solution(name=old.name, status=Status.COLLAPSED)

        by_newton = partial(searcher.follow, old.name, guess, observe)
        if old.support_dimension is None:
            solvers: list[Callable[[], Solution]] = [by_newton]
        elif search.start is None and (old.energy_error is None or _rises(maxima)):
            # From far off, Newton's method is slow, and would as soon split a bump as narrow it.
            solvers = [by_minimax, by_newton]
        else:
            solvers = [by_newton, by_minimax]
        for solver in solvers:
            if _is_continuation(new := solver(), old, level):
                break
        else:
            raise _OutOfReach("peak-shrinks" if _rises(maxima) >= THRESHOLDS.rises else "lost")
        PETSc.garbage_cleanup(level.functional.comm)
        stage = _stage(without_morse_index(continued(old, new)), searcher, level)
        # Only resolved solutions can be compared: the old one must have an error bar, and the new
        # one must not have lost its bar to under-resolved data.
        is_spoilt = (
            stage.solution.energy_error is None and level.data_oscillation.may_be_underresolved
        )
        if old.energy_error and not is_spoilt and finer.has_moved(old, new):
            stage = replace(stage, solution=with_notice(stage.solution, Notice(Kind.MOVED)))
        return stage

    def _next_level(self, stage: Stage, maxima: list[float]) -> EnrichedLevel:
        """Refine the stage's level, or raise `_OutOfReach` if that would be of no use."""
        estimate, wanted = stage.estimate, self._wanted_bar(stage.solution)
        if estimate is None:
            raise _OutOfReach("no-error-bar")
        if _is_spike(maxima):
            raise _OutOfReach("peak-shrinks")
        if wanted < estimate.bar <= 2 * estimate.rounding:
            raise _OutOfReach("rounding")
        if len(maxima) > THRESHOLDS.max_levels:
            raise _OutOfReach("max-levels", levels=THRESHOLDS.max_levels)
        attainable = max(wanted, estimate.rounding)
        tolerance = min(
            Tolerances(self._settings.tolerance).on_gradient(math.sqrt(estimate.norm_squared)),
            math.sqrt(ESTIMATE.min_eigenvalue * attainable * THRESHOLDS.tolerance_part),
        )
        settings = replace(self._settings, tolerance=tolerance)
        with phase("refinement"):
            step = next_refinement_step(
                stage.level,
                stage.searcher.vector(stage.solution),
                estimate,
                stage.searcher.single_level.symmetries,
                reduction=estimate.bar / attainable,
                max_dofs=self._max_dofs,
            )
            finer = EnrichedLevel(stage.level, step, settings) if step else None
        if finer and finer.level.functional.dofs.size <= self._max_dofs:
            return finer
        if _rises(maxima) >= THRESHOLDS.rises:
            raise _OutOfReach("peak-shrinks")
        raise _OutOfReach("max-dofs", max_dofs=self._max_dofs)


def _stage(solution: Solution, searcher: Searcher, level: Level) -> Stage:
    started = time.perf_counter()
    solution, estimate = with_error_bar(solution, level)
    return Stage(solution, searcher, level, estimate, time.perf_counter() - started)


def _finished(stage: Stage, started: float, failure: Notice | None) -> Stage:
    """The stage with its solution's time, and with the status `unresolved` after a failure."""
    solution = replace(stage.solution, seconds=time.perf_counter() - started - stage.seconds)
    if failure:
        solution = replace(with_notice(solution, failure), status=Status.UNRESOLVED)
        if failure.fields["reason"] in ("peak-shrinks", "lost"):
            # There may be no true energy for an error bar to refer to.
            solution = replace(solution, energy_error=None)
    return replace(stage, solution=solution)


def _max_abs(solution: Solution) -> float:
    return max(solution.max or 0, -(solution.min or 0))


def _rises(maxima: list[float]) -> int:
    """On how many of the last levels in a row max abs(u) has risen."""
    has_risen = (new >= THRESHOLDS.rise * old for new, old in itertools.pairwise(maxima[::-1]))
    return len(list(itertools.takewhile(bool, has_risen)))


def _is_spike(maxima: list[float]) -> bool:
    """Whether u gets narrower with the mesh, so that max abs(u) grows without a limit."""
    if (rises := _rises(maxima)) < THRESHOLDS.rises:
        return False
    total, last = maxima[-1] / maxima[-1 - rises], maxima[-1] / maxima[-2]
    keeps_pace = math.log(last) >= THRESHOLDS.pace * math.log(total) / rises
    return total >= THRESHOLDS.total_rise and keeps_pace


def _is_continuation(new: Solution, old: Solution, level: Level) -> bool:
    """Whether a solution on the next level continues the old one, judged by their energies."""
    excess = energy_change(old, new) - THRESHOLDS.error_bars * (old.energy_error or math.inf)
    if not new.converged or excess <= 0:
        return new.converged
    # With under-resolved data a finer mesh may be worse, if its points fall on a thin layer.
    if not level.data_oscillation.is_underresolved_at(vector_from(level.functional, new.u)):
        return False
    _, estimate = with_error_bar(new, level)
    return estimate is not None and excess <= estimate.bar
