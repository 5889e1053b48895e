"""The output folder of a live run. docs/format.md describes what it holds."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

from dolfinx import fem
from dolfinx.mesh import GhostMode

from nwplmm_fenicsx.branches.continuation_state import ContinuationState
from nwplmm_fenicsx.branches.parametrized_problem import Point
from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.errors import StorageError
from nwplmm_fenicsx.levels.transfer import same_space
from nwplmm_fenicsx.parallel import on_root, shared_errors
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage import lock, previous, safe_io, stored_trace
from nwplmm_fenicsx.storage.description import differences, essence
from nwplmm_fenicsx.storage.distributed_rows import Selection
from nwplmm_fenicsx.storage.dof_matching import stored_rows
from nwplmm_fenicsx.storage.layout import Layout
from nwplmm_fenicsx.storage.records import format_of
from nwplmm_fenicsx.storage.results_json import NO_SECONDS, SUMMARY, Summary
from nwplmm_fenicsx.storage.store import RUN, Store, holds_run, solution_file
from nwplmm_fenicsx.storage.stored_mesh import read_boundaries, read_mesh
from nwplmm_fenicsx.storage.stored_notices import with_notice_kinds


@dataclass
class _Live:
    """What saving needs once the run has begun."""

    store: Store
    space: fem.FunctionSpace
    rows: Selection | None
    summary: Summary
    numbers: dict[str, int] = field(default_factory=dict)
    points: set[int] = field(default_factory=set)
    """The numbers of a trace's stored places."""


class RunFolder:
    """Saves a run as it goes, and resumes it.

    Every call is collective, and fails with a `StorageError` on all ranks.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        comm: MPI.Comm,
        *,
        resume: bool,
        notify: Callable[[str], None],
    ) -> None:
        """Create and lock the folder, and prove it writable. `notify` is called on all ranks."""
        self.path = Path(path)
        # A callback may change the working directory while the run goes on.
        self._folder = self.path.absolute()
        self._comm, self._resume, self._notify = comm, resume, notify
        self._lock = ExitStack()
        self._live: _Live | None = None
        on_root(comm, self._claim)

    def stored_domain(self, problem: Mapping[str, Any]) -> Domain | None:
        """The mesh and boundaries of the run to resume, if there is one."""
        store = self._store_to_resume()
        if store is None:
            return None
        self._check_problem(store, self._plain(problem, spell_out=True))
        layout = store.description.layout
        with store.mesh_file() as file:
            mesh = read_mesh(file, layout, self._comm, GhostMode.none)
            return Domain(mesh, read_boundaries(file, layout, mesh))

    def begin(
        self, problem: Mapping[str, Any], domain: Domain, space: fem.FunctionSpace
    ) -> list[Solution]:
        """Resume the stored run, or else begin a new one after moving earlier results aside.

        Returns the stored solutions, on `space`, in the order of first saving.
        """
        table, layout = self._plain(problem, spell_out=True), Layout.of(domain, space)
        if MPI.Comm.Compare(domain.mesh.comm, self._comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise StorageError(f"the mesh and the folder {self.path} need the same communicator")
        store, rows, solutions = self._store_to_resume(), None, {}
        if store is None:
            for target in on_root(self._comm, lambda: previous.move_aside(self._folder)):
                place = self.path / target.relative_to(self._folder)
                self._notify(f"moved the earlier results in {self.path} to {place}")
            store = Store.create(self._folder, table, domain, space)
        else:
            self._check_problem(store, table)
            rows = self._match(store, layout, space)
            solutions = store.read_solutions(space, rows)
            store.read_table("state")  # Damage has to show before anything is changed.
            store.reopen(table)
        live = self._live = _Live(store, space, rows, Summary(table, layout, self._comm.size))
        self._list(live, solutions)
        return list(solutions.values())

    @property
    def checks(self) -> Mapping[str, float]:
        """The `check` of each solution that has a mesh of its own."""
        return self._begun().store.checks

    def save(self, solution: Solution, check: float | None = None) -> None:
        """Store a solution, atomically and durably, in place of any of the same name.

        One on another space than the run's needs a `check`: a number that ties it to the problem.
        """
        live, u = self._begun(), solution.u
        with shared_errors(self._comm):
            if u is not None and check is None and not same_space(u.function_space, live.space):
                raise StorageError(f"cannot store {solution.name!r}: it is not on the run's space")
        number = live.numbers.get(solution.name, max(live.numbers.values(), default=0) + 1)
        live.store.write_solution(number, solution, live.rows, check)
        self._list(live, {number: solution})

    def save_state(self, state: Mapping[str, Any]) -> None:
        """Store an exploration's progress, atomically. A non-finite number becomes None."""
        self._begun().store.write_table("state", self._plain(state))

    def state(self) -> dict[str, Any] | None:
        """What `save_state` last stored for this run, if anything."""
        store = self._store_to_resume() if self._live is None else self._live.store
        return None if store is None else store.read_table("state")

    def save_index_sum(self, total: int) -> None:
        """Store that of a finished exploration."""
        live = self._begun()
        live.store.write_table("count", {"index_sum": total})
        live.summary.findings = {"index_sum": total}

    def save_continuation(
        self, ledger: ContinuationState, function: Callable[[Point], fem.Function]
    ) -> None:
        """Store a trace's progress, atomically."""
        live = self._begun()
        ledger.drop_unused_points()
        new = {
            key: function(each)
            for key, each in ledger.stored_points.items()
            if key not in live.points
        }
        table = self._plain(stored_trace.with_notice_data(ledger.table()))
        stored_trace.write_ledger(live.store, table, new, live.rows)
        live.points = set(ledger.stored_points)
        findings = {
            "branches": [with_notice_kinds(asdict(each.branch())) for each in ledger.branches],
            "events": [with_notice_kinds(asdict(each)) for each in ledger.events],
            "failed_checks": [asdict(each) for each in ledger.failed_checks],
        }
        live.summary.findings = self._plain(findings)
        on_root(self._comm, lambda: live.summary.write(self._folder))

    def read_continuation(self, place: Callable[[fem.Function, float], Point]) -> ContinuationState:
        """What `save_ledger` last stored for this run, or else an empty one."""
        live = self._begun()
        ledger, values = stored_trace.read_ledger(live.store)
        for number, value in values.items():
            assert live.rows is not None
            ledger.stored_points[number] = place(
                stored_trace.read_point(live.store, number, live.space, live.rows), value
            )
        live.points = set(values)
        return ledger

    def finish(self, seconds: Mapping[str, float | None]) -> None:
        """Store the run's times."""
        live, table = self._begun(), self._plain({**NO_SECONDS, **seconds})
        live.store.write_table("seconds", table)
        on_root(self._comm, lambda: live.summary.write(self._folder, table))

    def close(self) -> None:
        """Release the lock. This does not communicate, so an exception may lead here."""
        self._live = None
        self._lock.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _claim(self) -> None:
        # A newer release has files that this one would not know to move.
        for name in (SUMMARY, RUN):
            safe_io.peek(self._folder / name)
        self._lock.enter_context(lock.claim(self._folder))

    def _plain(self, table: Mapping[str, Any], *, spell_out: bool = False) -> dict[str, Any]:
        return on_root(self._comm, lambda: safe_io.plain(table, spell_out=spell_out))

    def _begun(self) -> _Live:
        if self._live is None:
            raise StorageError(f"the run in {self.path} has not begun, or is closed")
        return self._live

    def _list(self, live: _Live, solutions: Mapping[int, Solution]) -> None:
        """Enter stored solutions in results.json."""
        live.numbers.update({solution.name: number for number, solution in solutions.items()})

        def write() -> None:
            for number, solution in solutions.items():
                version = format_of(solution, own_mesh=solution.name in live.store.checks)
                live.summary.add(solution, solution_file(number), version)
            live.summary.write(self._folder)

        on_root(self._comm, write)

    def _store_to_resume(self) -> Store | None:
        def is_there() -> bool:
            return holds_run(self._folder) and not previous.is_moving(self._folder)

        if self._resume and on_root(self._comm, is_there):
            return Store.open(self._folder, self._comm)
        return None

    def _check_problem(self, store: Store, problem: Mapping[str, Any]) -> None:
        if found := differences(essence(store.description.problem), essence(problem)):
            raise self._refusal("problem", found)

    def _match(self, store: Store, layout: Layout, space: fem.FunctionSpace) -> Selection:
        stored = store.description.layout
        # The names are the problem's business, and the nodes are compared where they lie.
        geometry = {**layout.geometry, "variant": stored.geometry["variant"]}
        comparable = replace(layout, boundaries=stored.boundaries, geometry=geometry)
        if found := differences(asdict(stored), asdict(comparable)):
            raise self._refusal("mesh or element", found)
        with store.mesh_file() as file:
            rows = stored_rows(file, stored, space)
        if rows is None:
            raise self._refusal("mesh", ["the cells or their coordinates differ"])
        return rows

    def _refusal(self, what: str, found: list[str]) -> StorageError:
        listed = "; ".join(found[:20]) + ("; ..." if len(found) > 20 else "")
        return StorageError(
            f"cannot resume {self.path}, which holds another {what}: {listed}. "
            f"Choose another output folder, or {safe_io.START_AGAIN}"
        )
