"""Finds solutions without being told where to look."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from mpi4py import MPI

from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.exploring.counting import IndexSum
from nwplmm_fenicsx.exploring.examiner import Examiner, OutOfTime
from nwplmm_fenicsx.exploring.proposals import Proposer
from nwplmm_fenicsx.minimax.record import Iteration
from nwplmm_fenicsx.problem import values
from nwplmm_fenicsx.problem.search import Search, wanted_index
from nwplmm_fenicsx.searching.solution import Solution

# Fruitless searches in a row after which it gives up: this many, and some for each class found.
PATIENCE, PATIENCE_PER_CLASS = 100, 15
# For each rank of a team. Long rounds even out the load, but short ones use new parents sooner.
MOST_SEARCHES_PER_ROUND = 24
# With more, Newton's method is creeping along a valley, and another seed is cheaper.
MOST_NEWTON_STEPS = 30
# A fast method that needs more iterations than this is wandering.
MOST_ITERATIONS = 100


class _Pointless(Exception):
    """Ends a search that can bring nothing new."""


@dataclass(frozen=True)
class Limits:
    seconds: float | None = None
    count: int | None = None
    max_energy: float | None = None
    max_index: int | None = None
    patience: float = 1.0
    """A factor on the number of fruitless searches after which it gives up."""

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
    def selective(self) -> bool:
        return self.max_energy is not None or self.max_index is not None

    def admit(self, solution: Solution) -> bool:
        """Whether it is within the bounds, as far as its numbers are known."""
        pairs = (solution.energy, self.max_energy), (solution.morse_index, self.max_index)
        return all(value is None or most is None or value <= most for value, most in pairs)


class Exploration:
    """The ranks of `team` each hold the whole problem and run different searches.

    Where the problem is distributed instead, each rank is its own team. Collective throughout.
    """

    def __init__(
        self,
        examiner: Examiner,
        team: MPI.Comm,
        known: Sequence[Solution],
        tries: Mapping[str, int],
    ) -> None:
        self._examiner, self._team = examiner, team
        self._searcher = searcher = examiner.searcher
        self.catalogue = examiner.catalogue
        self.proposer = Proposer(
            self.catalogue, searcher.functional.dofs, searcher.landscape, tries
        )
        self.reason = ""
        """Why the last run stopped."""
        self._refusal: InputError | None = None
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

        Unless it is `thorough`, it may end before its time once the `index_sum` is 1.
        """
        self._limits, self._observe, self._thorough = limits, observe, thorough
        self._deadline = started + (limits.seconds or math.inf)
        entries, fruitless, count = self.catalogue.entries, 0, None
        if not limits.selective:
            with suppress(OutOfTime):
                count = IndexSum(
                    self._searcher.functional, self._searcher.landscape, self._check_time
                )
        self._count = count if self._team.allreduce(count is not None, MPI.LAND) else None
        # Each round either finds a class or brings giving up nearer, and the limits bound both.
        while not (reason := self._reason_to_stop(fruitless)):
            share = min(
                1 + self.proposer.tries.total() // 8 // self._team.size, MOST_SEARCHES_PER_ROUND
            )
            size = 1 if self._team.size == 1 else share * self._team.size
            name = f"u{len(entries) + 1}"
            proposals = [self.proposer.propose(name, limits.max_index) for _ in range(size)]
            fruitless += size
            for solution in self._try_together(proposals):
                if len(entries) != limits.count and self.catalogue.is_new(
                    solution, with_artefacts=False
                ):
                    name, fruitless = f"u{len(entries) + 1}", 0
                    solution = replace(
                        solution, name=name, search={**solution.search, "name": name}
                    )
                    self.catalogue.add(solution)
                    yield solution
        if not entries and self._refusal:
            raise self._refusal
        self.reason = reason

    @property
    def index_sum(self) -> int | None:
        """That of the last run's classes, where it has to be 1 for a whole list."""
        return self._count.of(self.catalogue.solutions.values()) if self._count else None

    def _reason_to_stop(self, fruitless: int) -> str:
        limits, found = self._limits, len(self.catalogue.entries)
        if limits.count is not None and found >= limits.count:
            return f"{found} classes were asked for"
        if self._team.allreduce(self._out_of_time(), MPI.LOR):
            return "the time is up"
        patient = found and limits.seconds is not None and not limits.selective
        patient = patient and (self._thorough or self.index_sum != 1)
        if not patient and fruitless >= limits.patience * (PATIENCE + PATIENCE_PER_CLASS * found):
            return f"the last {fruitless} searches found nothing new"
        return ""

    def _out_of_time(self) -> bool:
        late = time.perf_counter() > self._deadline
        comm = self._searcher.functional.comm
        return (
            bool(comm.allreduce(late, MPI.LOR)) if self._limits.seconds and comm.size > 1 else late
        )

    def _check_time(self) -> None:
        if self._out_of_time():
            raise OutOfTime

    def _try_together(self, proposals: list[tuple[str, Search]]) -> list[Solution]:
        """The outcomes that seem new, on every rank, in the order of the proposals."""
        team = self._team
        mine = list(enumerate(proposals))[team.rank :: team.size]
        found = {}
        with suppress(OutOfTime):
            for place, proposal in mine:
                if solution := self._try(*proposal):
                    found[place] = solution
        if team.size == 1:
            return list(found.values())
        parcels = [(place, replace(each, u=None), each.u.x.array) for place, each in found.items()]  # type: ignore[union-attr]
        outcomes = team.allgather((parcels, self._refusal))
        self._refusal = next((refusal for _, refusal in outcomes if refusal), None)
        solutions = {}
        for place, solution, coefficients in (each for parcels, _ in outcomes for each in parcels):
            u = fem.Function(self._searcher.functional.dofs.space)
            u.x.array[:] = coefficients
            solutions[place] = replace(solution, u=u)
        return [solutions[place] for place in sorted(solutions)]

    def _try(self, parent: str, search: Search) -> Solution | None:
        newton_steps, known = 0, self.catalogue.solutions

        def observe(record: Iteration, u: Callable[[], PETSc.Vec]) -> None:
            nonlocal newton_steps
            self._observe(search.name, record)
            self._check_time()
            newton_steps += record.phase == "newton"
            if reached := self.catalogue.is_reached_by(record, u):
                self._examiner.screening.settle()
            if reached or newton_steps > MOST_NEWTON_STEPS:
                raise _Pointless

        try:
            outset = self._searcher.initial_data(search, known)
            if not self._examiner.screening.advises(outset, self._check_time):
                return None
            solution = self._searcher.run(search, known, observe, outset)
        except _Pointless:
            return None
        except InputError as error:  # a seed that is of no use, unless all are
            self._refusal = self._refusal or (None if wanted_index(search) == 0 else error)
            return None
        if not solution.converged:
            return None
        self._examiner.screening.settle()
        if not (self._limits.admit(solution) and self.catalogue.is_new(solution)):
            return None
        solution = replace(solution, notices=(), parent=parent or None)
        solution, pairs = self._examiner.assessor.with_morse_index(solution, self._check_time)
        if not self._limits.admit(solution):
            return None
        if (checked := self._examiner.checked(solution, pairs, self._check_time)) is None:
            self.catalogue.reject(solution)
            return None
        return self.catalogue.classified(checked)
