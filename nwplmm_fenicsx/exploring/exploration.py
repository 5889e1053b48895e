"""The loop of an exploration: propose searches, run them, and list each new class of solutions.

`proposals.py` invents the searches, and `screening.py` skips those that lead to nothing new.
`catalogue.py` recognizes the copies of known solutions, and `examiner.py` checks each new one.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from mpi4py import MPI

from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.exploring.examiner import Examiner, OutOfTime
from nwplmm_fenicsx.exploring.index_sum import index_sum, index_sum_of_zero
from nwplmm_fenicsx.exploring.proposals import Proposer
from nwplmm_fenicsx.minimax.record import Iteration
from nwplmm_fenicsx.problem import values
from nwplmm_fenicsx.problem.search import Search, wanted_index
from nwplmm_fenicsx.searching.solution import Solution


@dataclass(frozen=True)
class ExplorationThresholds:
    """When a search or the whole exploration is given up, and how ranks divide the searches."""

    patience: int = 100
    """An exploration without classes gives up after this many fruitless searches in a row."""
    patience_per_class: int = 15
    """Each known class allows this many more fruitless searches, as it is one more parent."""
    max_iterations: int = 100
    """`explore` gives `auto` and `lbfgs` this limit, as a longer search is only wandering."""
    max_newton_steps: int = 30
    """With more steps, Newton's method is creeping along a valley, and another seed is cheaper."""
    searches_per_round: int = 24
    """The most searches that a rank makes in a round, after which the ranks exchange results."""
    round_growth: int = 8
    """A round has one more search for every so many made before. Long rounds even out the load,
    and short ones use new parents sooner."""


THRESHOLDS = ExplorationThresholds()


class _NothingNew(Exception):
    """Raised by the observer of a search to end it, since it can bring nothing new."""


@dataclass(frozen=True)
class Limits:
    """The limits that the user has set on an exploration; None stands for no limit."""

    seconds: float | None = None
    count: int | None = None
    max_energy: float | None = None
    max_index: int | None = None
    patience_factor: float = 1.0
    """A factor on the number of fruitless searches after which the exploration gives up."""

    def __post_init__(self) -> None:
        for key, check in {
            "seconds": values.positive,
            "count": lambda value, key: values.whole(value, key, 1, 10**6),
            "max_energy": values.real,
            "max_index": lambda value, key: values.whole(value, key, 0, 10**6),
        }.items():
            if getattr(self, key) is not None:
                values.assign(self, **{key: check(getattr(self, key), key)})

    @property
    def excludes_some(self) -> bool:
        """Whether some solutions are left out, for their energy or their Morse index."""
        return self.max_energy is not None or self.max_index is not None

    def admit(self, solution: Solution) -> bool:
        """Whether a solution is within the limits, as far as its numbers are known."""
        pairs = (solution.energy, self.max_energy), (solution.morse_index, self.max_index)
        return all(value is None or most is None or value <= most for value, most in pairs)


class Exploration:
    """Searches for the classes of solutions of one level. All methods are collective.

    The ranks of `team` each hold the whole problem and run different searches. Where the problem
    is distributed instead, each rank is its own team.
    """

    def __init__(
        self, examiner: Examiner, team: MPI.Comm, known: Sequence[Solution], tries: dict[str, int]
    ) -> None:
        """From earlier runs, `known` has the classes, and `tries` counts each parent's searches."""
        self._examiner, self._team = examiner, team
        self._searcher, self.catalogue = examiner.searcher, examiner.catalogue
        self.proposer = Proposer(self.catalogue, self._searcher, tries)
        self.reason = ""
        """Why the last run stopped, for the console."""
        self._first_error: InputError | None = None
        self._index_sum_of_zero: int | None = None
        """The term of u = 0 in the `index_sum`, or None if that sum is not taken."""
        for solution in known:
            self.catalogue.add(solution)

    def run(
        self,
        limits: Limits,
        started: float,
        observe: Callable[[str, Iteration], None],
        *,
        thorough: bool,
    ) -> Iterator[Solution]:
        """Yield each new class. The seconds count from `started`, a `time.perf_counter`.

        Unless the run is `thorough`, it may end before its time once the `index_sum` is 1.
        """
        self._limits, self._observe, self._thorough = limits, observe, thorough
        self._deadline = started + (limits.seconds or math.inf)
        catalogue, fruitless, of_zero = self.catalogue, 0, None
        if not limits.excludes_some:
            with suppress(OutOfTime):
                of_zero = index_sum_of_zero(self._searcher, self._check_time)
        all_have_it = self._team.allreduce(of_zero is not None, MPI.LAND)
        self._index_sum_of_zero = of_zero if all_have_it else None
        # Each round either finds a class or brings giving up nearer, and the limits bound both.
        while not (reason := self._reason_to_stop(fruitless)):
            name, size = self._next_name(), self._round_size()
            proposals = [self.proposer.propose(name, limits.max_index) for _ in range(size)]
            fruitless += size
            for found in self._try_together(proposals):
                is_wanted = len(catalogue.entries) != limits.count
                # Each rank knows only its own artefacts, so these must not affect the shared list.
                if is_wanted and catalogue.is_new(found, with_artefacts=False):
                    name, fruitless = self._next_name(), 0
                    solution = replace(found, name=name, search={**found.search, "name": name})
                    catalogue.add(solution)
                    yield solution
        if not catalogue.entries and self._first_error:
            raise self._first_error
        self.reason = reason

    @property
    def index_sum(self) -> int | None:
        """The sum of (-1)^index over the known solutions; None if degree theory does not apply."""
        return index_sum(self._index_sum_of_zero, self.catalogue.solutions.values())

    def _next_name(self) -> str:
        return f"u{len(self.catalogue.entries) + 1}"

    def _round_size(self) -> int:
        """The number of searches that the team makes before its ranks exchange their results."""
        if (ranks := self._team.size) == 1:
            return 1
        of_each = 1 + self.proposer.tries.total() // THRESHOLDS.round_growth // ranks
        return ranks * min(of_each, THRESHOLDS.searches_per_round)

    def _reason_to_stop(self, fruitless: int) -> str:
        """Why the run should end after so many fruitless searches; empty if it should go on."""
        limits, found = self._limits, len(self.catalogue.entries)
        if limits.count is not None and found >= limits.count:
            return f"{found} classes were asked for"
        if self._team.allreduce(self._out_of_time(), MPI.LOR):
            return "the time is up"
        # A run that was given seconds uses them all, unless its list seems complete.
        uses_its_time = found and limits.seconds is not None and not limits.excludes_some
        if uses_its_time and (self._thorough or self.index_sum != 1):
            return ""
        usual = THRESHOLDS.patience + THRESHOLDS.patience_per_class * found
        patience = limits.patience_factor * usual
        return f"the last {fruitless} searches found nothing new" if fruitless >= patience else ""

    def _out_of_time(self) -> bool:
        """Whether the time is up, with one answer on all ranks that hold parts of one problem."""
        late, comm = time.perf_counter() > self._deadline, self._searcher.functional.comm
        return bool(comm.allreduce(late, MPI.LOR)) if self._limits.seconds else False

    def _check_time(self) -> None:
        if self._out_of_time():
            raise OutOfTime

    def _try_together(self, proposals: list[tuple[str, Search]]) -> list[Solution]:
        """Divide the proposals among the team. Each rank gets all new solutions, in their order."""
        team, found = self._team, {}
        with suppress(OutOfTime):
            for position in range(team.rank, len(proposals), team.size):
                if solution := self._try(*proposals[position]):
                    found[position] = solution
        if team.size == 1:
            return list(found.values())
        # A function cannot be sent, but its coefficients can.
        mine = [(k, replace(each, u=None), each.u.x.array) for k, each in found.items()]  # type: ignore[union-attr]
        messages, errors = zip(*team.allgather((mine, self._first_error)), strict=True)
        self._first_error = next(filter(None, errors), None)
        for position, solution, coefficients in (each for part in messages for each in part):
            u = fem.Function(self._searcher.functional.dofs.space)
            u.x.array[:] = coefficients
            found[position] = replace(solution, u=u)
        return [found[position] for position in sorted(found)]

    def _try(self, parent: str, search: Search) -> Solution | None:
        """Run one search, and return its examined solution if that is new and within the limits."""
        solution, examiner = self._search(search), self._examiner
        if not (solution and self._limits.admit(solution) and self.catalogue.is_new(solution)):
            return None
        solution = replace(solution, notices=(), parent=parent or None)
        solution, pairs = examiner.assessor.with_morse_index(solution, self._check_time)
        if not self._limits.admit(solution):
            return None
        if (checked := examiner.checked(solution, pairs, self._check_time)) is None:
            self.catalogue.reject(solution)
            return None
        return self.catalogue.classified(checked)

    def _search(self, search: Search) -> Solution | None:
        """The solution of a search; None if the search is skipped, fails or nears a known class."""
        newton_steps, known, screening = 0, self.catalogue.solutions, self._examiner.screening

        def observe(record: Iteration, iterate: Callable[[], PETSc.Vec]) -> None:
            nonlocal newton_steps
            self._observe(search.name, record)
            self._check_time()
            newton_steps += record.phase == "newton"
            if is_known := self.catalogue.is_reached_by(record, iterate):
                screening.mark_as_found()
            if is_known or newton_steps > THRESHOLDS.max_newton_steps:
                raise _NothingNew

        try:
            data = self._searcher.initial_data(search, known)
            if not screening.is_worth_searching(data, self._check_time):
                return None
            solution = self._searcher.run(search, known, observe, data)
        except _NothingNew:
            return None
        except InputError as error:
            # One useless seed is no fault. If no seed is of use, this error says why.
            self._first_error = self._first_error or (None if wanted_index(search) == 0 else error)
            return None
        if not solution.converged:
            return None
        screening.mark_as_found()
        return solution
