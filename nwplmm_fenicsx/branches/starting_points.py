"""Finds the solutions at which branches start: u = 0, and results of searches and explorations."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

from nwplmm_fenicsx.assessing.assessor import Assessor
from nwplmm_fenicsx.branches.diagram import Check, FailedCheck
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point
from nwplmm_fenicsx.branches.scales import initial_scale
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.exploring.examiner import Examiner
from nwplmm_fenicsx.exploring.exploration import THRESHOLDS as EXPLORATION
from nwplmm_fenicsx.exploring.exploration import Exploration, Limits
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.problem.search import HIGHEST_INDEX, Search
from nwplmm_fenicsx.searching.diagnosis import NoStartingPoint
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.solution import Solution


@dataclass(frozen=True)
class StartingPointThresholds:
    """The thresholds for finding the starts of branches."""

    retry_distance: float = 0.01
    """A search that fails is repeated this fraction of the parameter's scale to either side."""
    max_renewals: int = 3
    """The most times that a search is run, each time in an inner product for its last result."""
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


THRESHOLDS = StartingPointThresholds()


def from_searches(
    problem: ParametrizedProblem,
    searches: Sequence[Search],
    value: float,
    report: Callable[[FailedCheck], None],
    notify: Callable[[str], None],
) -> list[Point]:
    """The trivial solution if there is one, and the searches' results, at a value. Collective.

    `report` gets each search that has failed, and `notify` the messages for the user.
    """
    landscape = problem.searcher_at(value).landscape
    zero = Point(landscape.zero, value)
    trivial = (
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
        report(FailedCheck.of(Check.START, None, value, why))
    # Other branches end on u = 0, so it comes first. A constant boundary value comes last.
    found = [*starts.values()]
    return [zero] * trivial + found if problem.is_zero(zero) else found + [zero] * trivial


def from_exploration(
    problem: ParametrizedProblem, value: float, known: list[Point], seconds_left: float
) -> list[Point]:
    """The new classes that an exploration finds at a value, from the `known` ones. Collective."""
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
    limits = Limits(seconds, count, max_index=HIGHEST_INDEX, patience=THRESHOLDS.patience)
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
            for _ in range(THRESHOLDS.max_renewals):
                solution = problem.searcher_at(value).run(search, done, lambda *_: None)
                if solution.u is None or not problem.update_inner_product(
                    problem.point_of(solution.u, value)
                ):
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
