"""Follows a solution to finer and finer levels, until its error bar meets the `accuracy`."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import InputError, SolverError
from nwplmm_fenicsx.levels.adapting import next_refinement_step
from nwplmm_fenicsx.levels.estimate import LEAST_EIGENVALUE, Estimate
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.minimax.monitor import Tolerances
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.minimax.subspace import norm
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching import diagnosis
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.searching.single_level import later
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.searching.solver_state import Observer
from nwplmm_fenicsx.timing import phase

MOST_LEVELS = 80
# A peak shrinks with the mesh if it has risen by this factor on each of so many levels in a row,
# by this factor in all, and lately at no less than this share of its mean pace.
RISE, RISES, TOTAL_RISE, PACE = 1.08, 4, 3.0, 0.6
# The same solution on the next level lies within so many bars, and this share of its norm.
BARS, NEAR = 1.5, 0.5


UNRESOLVED = "unresolved: "
SHRINKS = (
    "the peak shrinks with the mesh, and rises without end. The equation may have no such "
    "solution, as where f grows like the critical power or faster."
)
CUT_SHORT = "the refinement was cut short. Resume the run."
LOST = "the solution was lost on a finer mesh, so it may be an artefact. Begin on a finer one."
MOVED = "moved: it changed its place or shape on a finer mesh, and may be another solution now"


@dataclass(frozen=True, eq=False)
class Stage:
    """A solution on its level."""

    solution: Solution
    searcher: Searcher
    level: Level
    estimate: Estimate | None
    seconds: float
    """What the estimate took."""
    too_coarse: bool
    """Whether the error of u is large somewhere, however small that of the energy is."""
    last: bool = True


class _Stop(Exception):
    """The accuracy is out of reach, for the reason given."""


class AdaptiveRefinement:
    """For a problem with an `accuracy`. Collective throughout."""

    def __init__(self, level: Level, searcher: Searcher, settings: SolverSettings) -> None:
        if obstacle := level.no_finer or level.no_estimate:
            raise InputError(f"this problem cannot be refined to an accuracy: {obstacle}")
        self._level, self._searcher, self._settings = level, searcher, settings
        goal = level.model.discretization
        self._accuracy, self._most_unknowns = goal.accuracy or 0.0, goal.max_dofs

    def accepts(self, solution: Solution) -> bool:
        bar = solution.energy_error
        return solution.converged and bar is not None and bar <= self._goal(solution)

    def stages(
        self,
        solution: Solution,
        search: Search,
        known: Mapping[str, Solution],
        observer: Callable[[FiniteElementFunctional], Observer],
    ) -> Iterator[Stage]:
        """From a solution on the problem's own mesh. All but the last are `unresolved`."""
        started = time.perf_counter() - solution.seconds
        stage, heights = _stage(solution, self._searcher, self._level), [_height(solution)]
        try:
            while not self._is_done(stage, heights):
                yield replace(_ended(stage, started, CUT_SHORT), last=False)
                stage = self._next(stage, heights, search, known, observer)
                heights.append(_height(stage.solution))
        except (_Stop, SolverError) as reason:
            yield _ended(stage, started, str(reason))
        else:
            yield _ended(stage, started, None)

    def _goal(self, solution: Solution) -> float:
        return self._accuracy * abs(solution.energy or 0)

    def _is_done(self, stage: Stage, heights: list[float]) -> bool:
        return self.accepts(stage.solution) and not (stage.too_coarse or _rises(heights))

    def _next(
        self,
        stage: Stage,
        heights: list[float],
        search: Search,
        known: Mapping[str, Solution],
        observer: Callable[[FiniteElementFunctional], Observer],
    ) -> Stage:
        old, estimate = stage.solution, self._check_prospects(stage, heights)
        with phase("refinement"):
            rung = next_refinement_step(
                stage.level,
                stage.searcher.vector(old),
                estimate,
                stage.searcher.symmetries,
                gain=estimate.bar / max(self._goal(old), estimate.rounding),
                most_unknowns=self._most_unknowns,
            )
            level = rung and rung.level()
        if not (rung and level and level.functional.dofs.size <= self._most_unknowns):
            raise _Stop(
                SHRINKS
                if _rises(heights) >= RISES
                else f"a finer mesh would have more than {self._most_unknowns:,} unknowns. "
                "Raise discretization.max_dofs, or ask for less accuracy."
            )
        dofs = level.functional.dofs
        searcher = Searcher(level.functional, self._settings_for(old, estimate))
        near, show = rung.link.function(old.u, dofs.space), observer(level.functional)

        def observe(record: Iteration, u: Callable[[], PETSc.Vec]) -> None:
            show(later(record, old.history[-1], old.linear_solves), u)

        def by_newton() -> Solution:
            return searcher.follow(old.name, near, observe)

        def by_minimax() -> Solution:
            again = replace(search, positive=None, negative=None, start=None, seed=near)
            try:
                return searcher.run(again, known, observe)
            except InputError:
                return Solution(name=old.name, status=Status.COLLAPSED)

        # From far off, Newton's method is slow, and would as soon split a peak as narrow it.
        far = search.start is None and (old.energy_error is None or _rises(heights) > 0)
        ways = [by_minimax, by_newton] if far else [by_newton, by_minimax]
        ways = [by_newton] if old.support_dimension is None else ways
        found = (each for way in ways if _continues(each := way(), old, level))
        if (new := next(found, None)) is None:
            raise _Stop(SHRINKS if _rises(heights) >= RISES else LOST)
        PETSc.garbage_cleanup(dofs.comm)
        solution = diagnosis.without_index(continued(old, new))
        stage = _stage(solution, searcher, level)
        # One that had no bar yet had no shape to keep, and rough data may spoil one level.
        spoilt = stage.solution.energy_error is None and level.data.may_be_rough
        if old.energy_error and not spoilt and _has_moved(searcher, near, new):
            stage = replace(stage, solution=diagnosis.noted(stage.solution, MOVED))
        return stage

    def _check_prospects(self, stage: Stage, heights: list[float]) -> Estimate:
        if (estimate := stage.estimate) is None:
            raise _Stop("it has no error bar.")
        if _shrinks(heights):
            raise _Stop(SHRINKS)
        if self._goal(stage.solution) < estimate.bar <= 2 * estimate.rounding:
            raise _Stop("rounding errors allow no smaller bar. Ask for less accuracy.")
        if len(heights) > MOST_LEVELS:
            raise _Stop(f"the bar is still too large after {MOST_LEVELS} refinements.")
        return estimate

    def _settings_for(self, solution: Solution, estimate: Estimate) -> SolverSettings:
        """With a tolerance that takes at most a tenth of the bar."""
        room = max(self._goal(solution), estimate.rounding)
        given = Tolerances(self._settings.tolerance).on_gradient(math.sqrt(estimate.square))
        tolerance = min(given, math.sqrt(LEAST_EIGENVALUE * room / 10))
        # In tiny cells, rounding alone would break a bound on the pointwise residual.
        return replace(self._settings, method="auto", tolerance=tolerance, residual_tolerance=None)


def _stage(solution: Solution, searcher: Searcher, level: Level) -> Stage:
    started = time.perf_counter()
    solution, estimate = diagnosis.with_error_bar(solution, level)
    correction = level.estimator.correction if estimate else None
    too_coarse = diagnosis.coarseness(solution, level.functional, correction) is not None
    return Stage(solution, searcher, level, estimate, time.perf_counter() - started, too_coarse)


def _ended(stage: Stage, started: float, failure: str | None) -> Stage:
    solution = replace(stage.solution, seconds=time.perf_counter() - started - stage.seconds)
    if failure:
        solution = diagnosis.noted(solution, f"{UNRESOLVED}{failure}")
        solution = replace(solution, status=Status.UNRESOLVED)
    if failure in (SHRINKS, LOST):  # then there may be no true energy to be near
        solution = replace(solution, energy_error=None)
    return replace(stage, solution=solution)


def _height(solution: Solution) -> float:
    return max(solution.max or 0, -(solution.min or 0))


def _rises(heights: list[float]) -> int:
    """On how many of the last levels the peak has risen."""
    rose = (later >= RISE * earlier for later, earlier in itertools.pairwise(heights[::-1]))
    return len(list(itertools.takewhile(bool, rose)))


def _shrinks(heights: list[float]) -> bool:
    if (rises := _rises(heights)) < RISES:
        return False
    total, last = heights[-1] / heights[-1 - rises], heights[-1] / heights[-2]
    return total >= TOTAL_RISE and math.log(last) >= PACE * math.log(total) / rises


def _continues(new: Solution, old: Solution, level: Level) -> bool:
    """Whether a solution on the next level is the old one, by their energies."""
    excess = abs((new.energy or 0) - (old.energy or 0)) - BARS * (old.energy_error or math.inf)
    if not new.converged or excess <= 0:
        return new.converged
    # With rough data a finer mesh may be worse, as when its points happen to fall on a thin layer.
    if not level.data.is_rough_at(vector_from(level.functional, new.u)):
        return False
    estimate = diagnosis.with_error_bar(new, level)[1]
    return estimate is not None and excess <= estimate.bar


def _has_moved(searcher: Searcher, near: fem.Function, new: Solution) -> bool:
    u, functional = searcher.vector(new), searcher.functional
    return norm(functional, u - searcher.vector(near)) > NEAR * functional.size(u)


def continued(old: Solution, new: Solution) -> Solution:
    """The numbers of a solution on another level, with the story of the old one."""
    history = (
        *old.history,
        *(later(record, old.history[-1], old.linear_solves) for record in new.history),
    )
    measured = ("u", "energy", "dofs", "gradient_norm", "residual", "max", "min", "measures")
    return replace(
        old,
        **{name: getattr(new, name) for name in measured},
        history=history,
        iterations=len(history) - 1,
        linear_solves=old.linear_solves + new.linear_solves,
    )
