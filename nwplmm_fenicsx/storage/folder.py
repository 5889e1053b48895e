"""Saves a run in its output folder while it is computed, and resumes it from there."""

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
from nwplmm_fenicsx.storage.description import differences, fixed_keys
from nwplmm_fenicsx.storage.dof_matching import stored_rows
from nwplmm_fenicsx.storage.layout import Layout
from nwplmm_fenicsx.storage.records import format_of
from nwplmm_fenicsx.storage.results_json import (
    NO_SECONDS,
    RESULTS_JSON,
    ResultsJson,
    diagram_findings,
)
from nwplmm_fenicsx.storage.store import MESH, RUN, Store, holds_run, solution_file
from nwplmm_fenicsx.storage.stored_mesh import read_boundaries, read_mesh
from nwplmm_fenicsx.storage.stored_space import StoredSpace


@dataclass
class _Live:
    """The data that a `RunFolder` has between `begin` and `close`."""

    store: Store
    space: StoredSpace
    results: ResultsJson
    numbers: dict[str, int] = field(default_factory=dict)
    """The number of each solution's file, by the solution's name."""
    points: set[int] = field(default_factory=set)
    """The numbers of those points of a trace whose functions are stored already."""


class RunFolder:
    """The output folder of a run that is being computed.

    Every save is atomic, and is flushed to the disk. All methods but `close` are collective, and
    a failure raises `StorageError` on all ranks.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        comm: MPI.Comm,
        *,
        resume: bool,
        notify: Callable[[str], None],
    ) -> None:
        """Create and lock the folder, and test that it is writable. All ranks call `notify`."""
        self.path = Path(path)
        # A callback may change the working directory while the run goes on.
        self._folder = self.path.absolute()
        self._comm, self._resume, self._notify = comm, resume, notify
        self._lock = ExitStack()
        self._live: _Live | None = None
        on_root(comm, self._claim)

    def stored_domain(self, problem: Mapping[str, Any]) -> Domain | None:
        """Read the mesh and the boundaries of the run to resume. A new run gives None."""
        store = self._store_to_resume()
        if store is None:
            return None
        self._check_problem(store, self._as_json(problem, spell_out=True))
        layout = store.description.layout
        with store.read_hdf5(MESH) as file:
            mesh = read_mesh(file, layout, self._comm, GhostMode.none)
            return Domain(mesh, read_boundaries(file, layout, mesh))

    def begin(
        self, problem: Mapping[str, Any], domain: Domain, space: fem.FunctionSpace
    ) -> list[Solution]:
        """Resume the stored run, or else begin a new one after moving earlier results aside.

        Returns the stored solutions, on `space`, in the order of first saving.
        """
        table, layout = self._as_json(problem, spell_out=True), Layout.of(domain, space)
        if MPI.Comm.Compare(domain.mesh.comm, self._comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise StorageError(f"the mesh and the folder {self.path} need the same communicator")
        store, stored_space, solutions = self._store_to_resume(), StoredSpace(space), {}
        if store is None:
            for target in on_root(self._comm, lambda: previous.move_aside(self._folder)):
                shown = self.path / target.relative_to(self._folder)
                self._notify(f"moved the earlier results in {self.path} to {shown}")
            store = Store.create(self._folder, table, domain, space)
        else:
            self._check_problem(store, table)
            stored_space = self._matched(store, layout, space)
            solutions = store.read_solutions(stored_space)
            # All damage has to show before anything in the folder is changed.
            store.read_table("state")
            stored_trace.verify_trace(store)
            store.reopen(table)
        self._live = _Live(store, stored_space, ResultsJson(table, layout, self._comm.size))
        self._enter_in_results(solutions)
        return list(solutions.values())

    @property
    def checks(self) -> Mapping[str, float]:
        """The `check` with which each refined solution was saved, by the solution's name."""
        return self._begun().store.checks

    def save(self, solution: Solution, check: float | None = None) -> None:
        """Store a solution, in place of any solution of the same name.

        A solution that is not on the run's space needs a `check`. This is a number that depends
        on the solution and the problem, by which a resumed run notices a changed problem.
        """
        live = self._begun()
        u, space = solution.u, live.space.space
        with shared_errors(self._comm):
            if u is not None and check is None and not same_space(u.function_space, space):
                raise StorageError(f"cannot store {solution.name!r}: it is not on the run's space")
        number = live.numbers.get(solution.name, max(live.numbers.values(), default=0) + 1)
        live.store.write_solution(number, solution, live.space, check)
        self._enter_in_results({number: solution})

    def save_state(self, state: Mapping[str, Any]) -> None:
        """Store an exploration's progress. A number that is not finite becomes None."""
        self._begun().store.write_table("state", self._as_json(state))

    def state(self) -> dict[str, Any] | None:
        """Read what `save_state` last stored for this run. If nothing is stored, give None."""
        store = self._store_to_resume() if self._live is None else self._live.store
        return None if store is None else store.read_table("state")

    def save_index_sum(self, total: int) -> None:
        """Store the sum of (-1)^index over the solutions of a finished exploration."""
        live = self._begun()
        live.store.write_table("count", {"index_sum": total})
        live.results.findings = {"index_sum": total}

    def save_continuation(
        self, progress: ContinuationState, function: Callable[[Point], fem.Function]
    ) -> None:
        """Store a trace's progress. `function` gives the function u of a point."""
        live = self._begun()
        progress.drop_unused_points()
        new = {
            key: function(each)
            for key, each in progress.stored_points.items()
            if key not in live.points
        }
        stored_trace.write_trace(live.store, progress, new, live.space)
        live.points = set(progress.stored_points)
        live.results.findings = self._as_json(diagram_findings(progress.diagram((), {}, "", ())))
        on_root(self._comm, lambda: live.results.write(self._folder))

    def read_continuation(self, point: Callable[[fem.Function, float], Point]) -> ContinuationState:
        """Read what `save_continuation` last stored. A new run gives an empty state.

        `point` makes a point from a function u and a parameter value.
        """
        live = self._begun()
        progress, values = stored_trace.read_trace(live.store)
        for number, value in values.items():
            u = stored_trace.read_point(live.store, number, live.space)
            progress.stored_points[number] = point(u, value)
        live.points = set(values)
        return progress

    def finish(self, seconds: Mapping[str, float | None]) -> None:
        """Store the run's times, which marks the run as finished."""
        live, table = self._begun(), self._as_json({**NO_SECONDS, **seconds})
        live.store.write_table("seconds", table)
        on_root(self._comm, lambda: live.results.write(self._folder, table))

    def close(self) -> None:
        """Release the lock. This does not communicate, so one rank may call it alone."""
        self._live = None
        self._lock.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _claim(self) -> None:
        # A newer release has files that this one would not know to move.
        for name in (RESULTS_JSON, RUN):
            safe_io.read_unverified(self._folder / name)
        self._lock.enter_context(lock.claim(self._folder))

    def _as_json(self, table: Mapping[str, Any], *, spell_out: bool = False) -> dict[str, Any]:
        return on_root(self._comm, lambda: safe_io.json_value(table, spell_out=spell_out))

    def _begun(self) -> _Live:
        if self._live is None:
            raise StorageError(f"the run in {self.path} has not begun, or is closed")
        return self._live

    def _enter_in_results(self, solutions: Mapping[int, Solution]) -> None:
        """Enter solutions in results.json. They are given by the numbers of their files."""
        live = self._begun()
        live.numbers.update({solution.name: number for number, solution in solutions.items()})

        def write() -> None:
            for number, solution in solutions.items():
                version = format_of(solution, own_mesh=solution.name in live.store.checks)
                live.results.add(solution, solution_file(number), version)
            live.results.write(self._folder)

        on_root(self._comm, write)

    def _store_to_resume(self) -> Store | None:
        def is_there() -> bool:
            return holds_run(self._folder) and not previous.is_moving(self._folder)

        if self._resume and on_root(self._comm, is_there):
            return Store.open(self._folder, self._comm)
        return None

    def _check_problem(self, store: Store, problem: Mapping[str, Any]) -> None:
        if found := differences(fixed_keys(store.description.problem), fixed_keys(problem)):
            raise self._refusal("problem", found)

    def _matched(self, store: Store, layout: Layout, space: fem.FunctionSpace) -> StoredSpace:
        """Match the dofs of a space with the stored dofs, or refuse to resume."""
        stored = store.description.layout
        # The boundaries' names were compared with the problem. The variant of the coordinate
        # element needs no comparison, because the nodes are compared by their coordinates.
        geometry = {**layout.geometry, "variant": stored.geometry["variant"]}
        comparable = replace(layout, boundaries=stored.boundaries, geometry=geometry)
        if found := differences(asdict(stored), asdict(comparable)):
            raise self._refusal("mesh or element", found)
        with store.read_hdf5(MESH) as file:
            rows = stored_rows(file, stored, space)
        if rows is None:
            raise self._refusal("mesh", ["the cells or their coordinates differ"])
        return StoredSpace(space, rows)

    def _refusal(self, what: str, found: list[str]) -> StorageError:
        listed = "; ".join(found[:20]) + ("; ..." if len(found) > 20 else "")
        return StorageError(
            f"cannot resume {self.path}, which holds another {what}: {listed}. "
            f"Choose another output folder, or {safe_io.START_AGAIN}"
        )
