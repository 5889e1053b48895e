"""Finds the solutions at which branches start: u = 0, and results of searches and explorations.

A start that lies on a fold or on a branch point is moved to a regular point beside it.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mpi4py import MPI

from nwplmm_fenicsx.assessing.assessor import Assessor
from nwplmm_fenicsx.branches import stepping
from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.diagram import Check, FailedCheck
from nwplmm_fenicsx.branches.event_detection import detect_events
from nwplmm_fenicsx.branches.event_location import SplitPoint, span_of
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.branches.recorded_points import uncertainty_of
from nwplmm_fenicsx.branches.scales import initial_scale, natural_scale
from nwplmm_fenicsx.branches.segments import Segment
from nwplmm_fenicsx.branches.state import State, compute_state
from nwplmm_fenicsx.branches.switching import BranchSwitching, Departure
from nwplmm_fenicsx.branches.trace_context import TraceContext
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.exploring.examiner import Examiner
from nwplmm_fenicsx.exploring.exploration import THRESHOLDS as EXPLORATION
from nwplmm_fenicsx.exploring.exploration import Exploration, Limits
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.problem.search import HIGHEST_INDEX, Search
from nwplmm_fenicsx.searching.diagnosis import NoStartingPoint
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.symmetry.motions import neutral_modes


@dataclass(frozen=True)
class StartingPointThresholds:
    """The thresholds for finding the starts of branches."""

    retry_distance: float = 0.01
    """A search that fails is repeated this fraction of the parameter's scale to either side."""
    rounding_margin: float = 10.0
    """A constant solves the equation if its residual is within this many rounding errors."""
    fractions: tuple[float, ...] = (0.11, 0.5, 0.89)
    """The fractions of the range that are explored, besides the start and the listed values."""
    seconds: tuple[float, float] = (0.1, 20.0)
    """The least and the most time for an exploration at one value."""
    time_fraction: float = 1 / 3
    """An exploration takes at most this fraction of the time left, to leave some for branches."""
    new_classes: int = 12
    """An exploration at one value ends with so many new classes."""
    patience: float = 0.3
    """The patience relative to that of `explore`, since a branch can be found at several values."""
    search_error: float = 10.0
    """A search may stop this many scales from its solution, if a constant has blunted its test."""
    small_eigenvalue: float = 0.5
    """A start may be singular if it has an eigenvalue below this."""
    singular: float = 1e-4
    """A start is singular if an eigenvalue is below this fraction of its change over the scale."""
    margin: float = 100.0
    """A start is singular if an eigenvalue vanishes within this many uncertainties."""


THRESHOLDS = StartingPointThresholds()


def from_searches(context: TraceContext, searches: Sequence[Search], value: float) -> list[Point]:
    """The trivial solution if there is one, and the searches' results, at a value. Collective."""
    problem, notify = context.problem, context.notify
    landscape = problem.searcher_at(value).landscape
    zero = Point(landscape.zero, value)
    trivial = (  # u = 0 has no Hessian, and so cannot be followed, if f is sublinear there
        not landscape.sublinear_at_zero if landscape.zero_solves else _nearly_solves(problem, zero)
    )
    landscape = problem.searcher_at(value).landscape if problem.renewals else landscape
    trivial = trivial and landscape.is_elliptic(landscape.zero)
    if by_default := list(searches) in ([], [Search()]):
        solves = trivial or landscape.zero_solves
        searches = [Search("minimum", goal="minimum")] * (not solves) + [Search()]
        searches = [] if trivial and landscape.linear else searches
    starts, failures = _run_searches(problem, searches, value, trivial)
    if failures and not (by_default and (trivial or starts)):
        # On a fold a search may well fail, and the mesh may have moved the fold past the value.
        size = min(initial_scale(problem, zero).parameter, abs(value) or math.inf)
        for other in (value + way * THRESHOLDS.retry_distance * size for way in (-1, 1)):
            if failures and problem.low <= other <= problem.high:
                more, still = _run_searches(problem, searches, other, trivial=False)
                starts |= {name: more[name] for name in failures if name in more}
                failures = {name: why for name, why in failures.items() if name in still}
    for name in () if by_default else (each.name for each in searches):
        if name not in starts and name not in failures:
            notify(f"search {name!r} found nothing but the trivial solution, and adds no start")
    for why in () if by_default and (trivial or starts) else failures.values():
        context.progress.report(FailedCheck.of(Check.START, None, value, why))
    # Other branches end on u = 0, so it comes first. A constant boundary value comes last.
    found = [*starts.values()]
    return [zero] * trivial + found if problem.is_zero(zero) else found + [zero] * trivial


def from_exploration(context: TraceContext, value: float, seconds_left: float) -> list[Point]:
    """The new classes that an exploration finds at a value, from the recorded ones. Collective."""
    problem, progress = context.problem, context.progress
    recorded = map(progress.point_of, range(len(progress.recorded_points)))
    known = [each for each in recorded if each.parameter == value]
    problem.update_inner_product(known[0] if known else Point(0 * problem.weights, value))
    level, iterations = problem.level_at(value), problem.settings.max_iterations
    settings = replace(problem.settings, max_iterations=min(iterations, EXPLORATION.max_iterations))
    searcher, parents = Searcher(level.functional, settings), list[Solution]()
    assessor = Assessor(level, searcher, settings, error=False)
    examiner = Examiner(assessor, confirm=True)
    for point in (each for each in known if not problem.is_zero(each)):
        found = searcher.follow(f"u{len(parents) + 1}", problem.function(point), lambda *_: None)
        parents += [assessor.with_morse_index(found)[0]] if found.converged else []
    (least, most), count = THRESHOLDS.seconds, len(parents) + THRESHOLDS.new_classes
    seconds = max(min(most, THRESHOLDS.time_fraction * seconds_left), least)
    limits = Limits(seconds, count, max_index=HIGHEST_INDEX, patience_factor=THRESHOLDS.patience)
    exploration = Exploration(examiner, MPI.COMM_SELF, parents, {})
    try:
        new = list(exploration.run(limits, time.perf_counter(), lambda *_: None, thorough=False))
    except InputError:  # there is no solution at this value
        new = []
    return [Point(searcher.vector(each), value) for each in new]


def _nearly_solves(problem: ParametrizedProblem, point: Point) -> bool:
    """Whether the vector 0, which is a constant if the Dirichlet values are, solves to rounding."""
    problem.update_inner_product(point)
    problem.measure_noise(point, initial_scale(problem, point))
    residual = problem.dual_norm(problem.derivative(point))
    return residual <= THRESHOLDS.rounding_margin * problem.residual_rounding(point)


def _run_searches(
    problem: ParametrizedProblem, searches: Sequence[Search], value: float, trivial: bool
) -> tuple[dict[str, Point], dict[str, str]]:
    """The solutions that the searches find at a value, and why the others find none, by name.

    If the `trivial` solution is a start anyway, a search that ends there has not failed.
    """
    done, starts, failures = dict[str, Solution](), {}, {}
    for search in searches:
        try:
            # The tolerance has a meaning only in an inner product that suits the solution.
            for _ in range(3):
                solution = problem.searcher_at(value).run(search, done, lambda *_: None)
                point = None if solution.u is None else problem.point_of(solution.u, value)
                if not (point and problem.update_inner_product(point)):
                    break
            why = f"search {search.name!r} ended as {solution.status}"
        except InputError as error:
            if not isinstance(error.__cause__, NoStartingPoint):
                raise
            solution, why = Solution(name=search.name, status=Status.COLLAPSED), str(error)
        done[search.name] = solution
        if solution.converged:
            starts[search.name] = problem.point_of(solution.u, value)
        elif not (trivial and solution.status is Status.COLLAPSED):
            failures[search.name] = why
    return starts, failures


class Start(NamedTuple):
    """The point at which the continuation of a branch begins."""

    state: State
    """A regular point, or one on a vertical branch."""
    nullity: int
    fold: SplitPoint | None = None
    """The fold at an end of the range, if that is all that the branch has within the range."""


def regular_start(context: TraceContext, point: Point) -> Start | None:
    """The start for an approximate solution. Collective.

    If no branch is found through the solution, it returns None or raises `StepRejected`.
    """
    problem, margin, length = context.problem, THRESHOLDS.margin, stepping.THRESHOLDS.first_length
    problem.update_inner_product(point)
    scale = initial_scale(problem, point)
    reach = THRESHOLDS.search_error + problem.variation(point) / scale.u
    nullity = len(neutral_modes(problem.at(point.parameter), point.u))
    corrector = context.corrector(point, nullity=nullity)
    flat_count = _count_flat_modes(corrector, point, scale)
    if not problem.is_zero(point):
        given, point = point, corrector.correct(point, None, reach, scale, tight=True) or point
        has_moved = problem.length(point - given, scale) > THRESHOLDS.singular / margin
        if problem.update_inner_product(point) or has_moved:
            scale = initial_scale(problem, point)
    rising = Point(0 * point.u, scale.parameter)
    state = compute_state(corrector, point, rising, scale, length, pairs=(), flat_count=flat_count)
    mode, value = state.modes[state.softest], abs(state.eigenvalues[state.softest])
    if value < THRESHOLDS.small_eigenvalue:
        scale, change = natural_scale(problem, point, mode)
        residual = abs(problem.derivative(point).dot(mode)) + problem.residual_rounding(point)
        shift = Point(mode * (margin * residual / max(value, problem.eigenvalue_rounding)), 0.0)
        here, *beside = (problem.curvatures(point + shift * way, [mode])[0] for way in (0, 1, -1))
        is_uncertain = not max(abs(each - here) for each in beside) < value
        zero = max(margin * problem.eigenvalue_rounding, THRESHOLDS.singular * change)
        if is_uncertain or value <= zero:
            uncertainty = min(problem.rms(shift.u) / margin, THRESHOLDS.singular * scale.u)
            return _beside_singular_point(context, state.with_scale(problem, scale), uncertainty)
    if (tangent := corrector.tangent(point, rising, scale, tight=True)) is None:
        return None
    state = compute_state(corrector, point, tangent, scale, length, flat_count=state.flat_count)
    if state.uncertainty > length / margin:  # the point is no solution
        return None
    return Start(state.at(problem.without_noise(point, uncertainty_of(state).u)), nullity)


def _count_flat_modes(corrector: Corrector, point: Point, scale: Scale) -> int:
    """The number of eigenvalues that are zero both at a start and a step from it."""
    length = stepping.THRESHOLDS.first_length
    inwards = Point(0 * point.u, scale.parameter * corrector.problem.inwards(point.parameter))
    if not compute_state(corrector, point, inwards, scale, length).flat_count:
        return 0
    beside = corrector.correct(point + inwards * length, None, 1.0, scale, tight=True)
    return compute_state(corrector, beside, inwards, scale, length).flat_count if beside else 0


def _beside_singular_point(context: TraceContext, state: State, uncertainty: float) -> Start | None:
    """A start next to a singular point, on the branch through it along which λ changes most."""
    problem, sizes, value = context.problem, abs(state.eigenvalues), state.point.parameter
    kernel = span_of(sizes <= 2 * sizes.min() + THRESHOLDS.margin * problem.eigenvalue_rounding)
    state = state.at(problem.without_noise(state.point, uncertainty))
    outside: list[Departure] = []
    switching = BranchSwitching(context, state, kernel, uncertainty, vertical_tangent=True)
    for halves in switching.branches_in_all_directions():
        for first, leaving, nullity, _ in halves:
            if not first.heading:
                return Start(first.at(Point(first.point.u, value)), nullity)
            if problem.low < first.point.parameter < problem.high:
                return Start(first, nullity)
            if not context.plan.leaves_the_range(value, first.heading):
                # The range is so narrow that the first point lies beyond it: go halfway to its end.
                segment = Segment(context.corrector(first.point, nullity=nullity), leaving, first)
                end = problem.high if first.heading > 0 else problem.low
                return Start(segment.at_parameter((value + end) / 2)[1], nullity)
        outside = outside or (halves if len(halves) == 2 else [])
    if not outside:
        return None
    # Both halves leave the range at once, so there should be a fold between them.
    one, other = outside
    corrector = context.corrector(one.first.point, nullity=one.nullity)
    splits = detect_events(corrector, one.first.reversed(), other.first)
    return next((Start(each.arriving, one.nullity, each) for each in splits if each.event), None)
