"""Where branches start: at the user's searches, at u = 0, and at what an exploration finds."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from mpi4py import MPI

from nwplmm_fenicsx.branches.diagram import Check, FailedCheck
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point
from nwplmm_fenicsx.branches.starting import scale_at
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.exploring.examiner import Examiner
from nwplmm_fenicsx.exploring.exploration import MOST_ITERATIONS, Exploration, Limits
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.problem.search import HIGHEST_INDEX, Search
from nwplmm_fenicsx.searching.diagnosis import NoStartingPoint
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.timing import Clock

# An exploration at one value ends after so many seconds, or with so many new classes.
SECONDS, CLASSES = 20.0, 12
PATIENCE = 0.3  # beside that of `explore`, since a branch has several values to be found at
# The shares of the range at which it explores, besides the start and the listed values.
SHARES = (0.11, 0.5, 0.89)
# A search that fails is repeated this share of the parameter's scale to either side.
BESIDE = 0.01
MOST_RENEWALS = 3


def searched(
    family: ParametrizedProblem,
    searches: Sequence[Search],
    report: Callable[[FailedCheck], None],
    notify: Callable[[str], None],
    value: float,
    _: object,
) -> Iterator[Point]:
    """The trivial solution if there is one, and the results of the searches. Collective."""
    land = family.searcher_at(value).landscape
    zero = Point(land.zero, value)
    trivial = not land.steep if land.zero_solves else _nearly_solves(family, zero)
    land = family.searcher_at(value).landscape if family.renewals else land
    trivial = trivial and land.is_elliptic(land.zero)
    if unguided := list(searches) in ([], [Search()]):
        solves = trivial or land.zero_solves
        searches = [Search("minimum", goal="minimum")] * (not solves) + [Search()]
        searches = [] if trivial and land.linear else searches
    starts, problems = _results(family, searches, value, trivial)
    if problems and not (unguided and (trivial or starts)):
        # On a fold a search may well fail, and the mesh may have moved the fold past the value.
        step = BESIDE * min(scale_at(family, zero).parameter, abs(value) or math.inf)
        for other in (value - step, value + step):
            if problems and family.low <= other <= family.high:
                more, still = _results(family, searches, other, trivial=False)
                starts |= {name: more[name] for name in problems if name in more}
                problems = {name: why for name, why in problems.items() if name in still}
    for name in () if unguided else (each.name for each in searches):
        if name not in starts and name not in problems:
            notify(f"search {name!r} found nothing but the trivial solution, and adds no start")
    for problem in () if unguided and (trivial or starts) else problems.values():
        report(FailedCheck.of(Check.START, None, value, problem))
    # Other branches end on u = 0, so it comes first.
    first = family.is_zero(zero)
    return iter(
        [zero] * (trivial and first) + [*starts.values()] + [zero] * (trivial and not first)
    )


def _nearly_solves(family: ParametrizedProblem, place: Point) -> bool:
    """Whether the vector 0, which is a constant if the Dirichlet values are, solves to rounding."""
    family.fit(place)
    family.measure_the_noise(place, scale_at(family, place))
    return family.dual_norm(family.derivative(place)) <= 10 * family.rounding(place)


def _results(
    family: ParametrizedProblem, searches: Sequence[Search], value: float, trivial: bool
) -> tuple[dict[str, Point], dict[str, str]]:
    """The searches' solutions at a value, and why the others have none, both by name."""
    done, starts, problems = dict[str, Solution](), {}, {}
    for search in searches:
        try:
            done[search.name] = solution = _settled(family, search, done, value)
            problem = f"search {search.name!r} ended as {solution.status}"
        except InputError as error:
            if not isinstance(error.__cause__, NoStartingPoint):
                raise
            done[search.name] = solution = Solution(name=search.name, status=Status.COLLAPSED)
            problem = str(error)
        if solution.converged:
            starts[search.name] = family.place(solution.u, value)
        elif not (trivial and solution.status is Status.COLLAPSED):  # which ends there
            problems[search.name] = problem
    return starts, problems


def _settled(
    family: ParametrizedProblem, search: Search, done: dict[str, Solution], value: float
) -> Solution:
    """A search's result in an inner product that suits it, so that the tolerance has a meaning."""
    for _ in range(MOST_RENEWALS):
        solution = family.searcher_at(value).run(search, done, lambda *_: None)
        if solution.u is None or not family.fit(family.place(solution.u, value)):
            break
    return solution


def explored(
    family: ParametrizedProblem, seconds: float, value: float, known: list[Point]
) -> Iterator[Point]:
    """The new classes at a value, with the known ones as parents. Collective."""
    family.fit(known[0] if known else Point(0 * family.weights, value))
    level = family.level_at(value)
    settings = replace(
        family.settings, max_iterations=min(family.settings.max_iterations, MOST_ITERATIONS)
    )
    searcher = Searcher(level.functional, settings)
    examiner = Examiner(
        level, searcher, settings, Clock("morse", "error"), confirm=True, error=False
    )
    parents: list[Solution] = []
    for place in (each for each in known if not family.is_zero(each)):
        found = searcher.follow(f"u{len(parents) + 1}", family.function(place), lambda *_: None)
        parents += [examiner.indexed(found)[0]] if found.converged else []
    limits = Limits(seconds, len(parents) + CLASSES, max_index=HIGHEST_INDEX, patience=PATIENCE)
    exploration = Exploration(examiner, MPI.COMM_SELF, parents, {})
    try:
        new = list(exploration.run(limits, time.perf_counter(), lambda *_: None, thorough=False))
    except InputError:  # no solution at this value
        new = []
    return iter([Point(searcher.vector(each), value) for each in new])
