"""Saves a run in its output folder while it is computed, and resumes it from there."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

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
from nwplmm_fenicsx.storage.records import diagram_summary, format_of
from nwplmm_fenicsx.storage.results_json import NO_SECONDS, RESULTS_JSON, ResultsJson
from nwplmm_fenicsx.storage.store import MESH, RUN, Store, holds_run, solution_file
from nwplmm_fenicsx.storage.stored_mesh import read_boundaries, read_mesh
from nwplmm_fenicsx.storage.stored_space import StoredSpace

_EXPLORATION = "state"  # an exploration's progress is in stored/state.json


class RunFolder(ExitStack):
    """The output folder of a run that is being computed. It is locked until its `with` block ends.

    `begin` has to be called before anything is saved. Every save is atomic, and is flushed to the
    disk. All methods are collective, and a failure raises `StorageError` on all ranks. Leaving the
    block does not communicate, so one rank may leave it alone.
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
        super().__init__()
        self.path = Path(path)
        # A callback may change the working directory while the run goes on.
        self._folder = self.path.absolute()
        self._comm, self._resume, self._notify = comm, resume, notify
        self._file_numbers: dict[str, int] = {}
        """The number of each solution's file, by the solution's name."""
        self._point_keys: set[int] = set()
        """The keys of those points of a trace whose functions are stored already."""
        on_root(comm, self._claim)

    def stored_domain(self, problem: Mapping[str, Any]) -> Domain | None:
        """Read the mesh and the boundaries of the run to resume. A new run gives None."""
        store = self._store_to_resume()
        if store is None:
            return None
        self._check_problem(store, self._as_json(problem, inf_as_text=True))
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
        table, layout = self._as_json(problem, inf_as_text=True), Layout.of(domain, space)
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
            store.read_table(_EXPLORATION)
            stored_trace.verify_trace(store)
            store.reopen(table)
        self.store, self._space = store, stored_space
        self._results = ResultsJson(table, layout, self._comm.size)
        self._enter_in_results(solutions)
        return list(solutions.values())

    def save(self, solution: Solution, check_energy: float | None = None) -> None:
        """Store a solution, in place of any solution of the same name.

        A refined solution needs a `check_energy`: the energy of its interpolant on the run's
        space. A resumed run computes that energy again, and so notices a changed problem.
        """
        u, space = solution.u, self._space.space
        with shared_errors(self._comm):
            if u is not None and check_energy is None and not same_space(u.function_space, space):
                raise StorageError(f"cannot store {solution.name!r}: it is not on the run's space")
        unused = max(self._file_numbers.values(), default=0) + 1
        number = self._file_numbers.get(solution.name, unused)
        self.store.write_solution(number, solution, self._space, check_energy)
        self._enter_in_results({number: solution})

    def save_exploration(self, state: Mapping[str, Any]) -> None:
        """Store an exploration's progress. A number that is not finite becomes None."""
        self.store.write_table(_EXPLORATION, self._as_json(state))

    def read_exploration(self) -> dict[str, Any] | None:
        """Read what `save_exploration` last stored. A new run gives None."""
        return self.store.read_table(_EXPLORATION)

    def save_index_sum(self, total: int) -> None:
        """Store the sum of (-1)^index over the solutions of a finished exploration."""
        self._results.summary = {"index_sum": total}
        self.store.write_table("count", {"index_sum": total})

    def save_continuation(
        self, progress: ContinuationState, function: Callable[[Point], fem.Function]
    ) -> None:
        """Store a trace's progress. `function` gives the function u of a point."""
        progress.drop_unused_points()
        points = progress.stored_points
        new = {key: function(each) for key, each in points.items() if key not in self._point_keys}
        stored_trace.write_trace(self.store, progress, new, self._space)
        self._point_keys = set(points)
        self._results.summary = self._as_json(diagram_summary(progress.diagram((), {}, "", ())))
        on_root(self._comm, lambda: self._results.write(self._folder))

    def read_continuation(self, point: Callable[[fem.Function, float], Point]) -> ContinuationState:
        """Read what `save_continuation` last stored. A new run gives an empty state.

        `point` makes a point from a function u and a parameter value.
        """
        progress, values = stored_trace.read_trace(self.store)
        for key, value in values.items():
            u = stored_trace.read_point(self.store, key, self._space)
            progress.stored_points[key] = point(u, value)
        self._point_keys = set(values)
        return progress

    def finish(self, seconds: Mapping[str, float | None]) -> None:
        """Store the run's times, which marks the run as finished."""
        table = self._as_json({**NO_SECONDS, **seconds})
        self.store.write_table("seconds", table)
        on_root(self._comm, lambda: self._results.write(self._folder, table))

    def _claim(self) -> None:
        # A newer release has files that this one would not know to move.
        for name in (RESULTS_JSON, RUN):
            safe_io.read_unverified(self._folder / name)
        self.enter_context(lock.locked(self._folder))

    def _as_json(self, table: Mapping[str, Any], *, inf_as_text: bool = False) -> dict[str, Any]:
        return on_root(self._comm, lambda: safe_io.json_value(table, inf_as_text=inf_as_text))

    def _enter_in_results(self, solutions: Mapping[int, Solution]) -> None:
        """Enter solutions in results.json. They are given by the numbers of their files."""
        self._file_numbers |= {solution.name: number for number, solution in solutions.items()}

        def write() -> None:
            for number, solution in solutions.items():
                version = format_of(solution, own_mesh=solution.name in self.store.check_energies)
                self._results.add(solution, solution_file(number), version)
            self._results.write(self._folder)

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
