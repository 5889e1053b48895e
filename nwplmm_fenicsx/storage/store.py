"""The directory stored/, which holds all of a run that is not derived."""

import re
import shutil
import uuid
from contextlib import AbstractContextManager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.errors import StorageError
from nwplmm_fenicsx.parallel import on_root, shared_errors
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage import hdf5, safe_io
from nwplmm_fenicsx.storage.description import Description, versions
from nwplmm_fenicsx.storage.distributed_rows import Selection
from nwplmm_fenicsx.storage.dof_matching import read_space
from nwplmm_fenicsx.storage.layout import Layout
from nwplmm_fenicsx.storage.records import format_of, from_record, to_record
from nwplmm_fenicsx.storage.results_json import NO_SECONDS, SUMMARY, listed_files
from nwplmm_fenicsx.storage.stored_mesh import write_mesh

STORED = "stored"
RUN, MESH = f"{STORED}/run.json", f"{STORED}/mesh.h5"
_SOLUTION = re.compile(rf"{STORED}/solution-([0-9]{{1,9}})\.h5")
_DELETE = "delete it, which loses no solution"


def solution_file(number: int) -> str:
    return f"{STORED}/solution-{number:04d}.h5"


def holds_run(folder: Path) -> bool:
    """Whether a run has begun in the folder, even if it is damaged now. Not collective."""
    with safe_io.reading(folder):
        return bool(listed_files(folder)) or (folder / STORED).exists()


class Store:
    """A run that has begun. All calls are collective."""

    def __init__(self, folder: Path, comm: MPI.Comm, description: Description) -> None:
        self.folder, self.comm, self.description = folder, comm, description
        self.checks: dict[str, float] = {}
        """For each solution read or written that has its own mesh, the number given with it."""

    @classmethod
    def open(cls, folder: Path, comm: MPI.Comm) -> Self:
        def read() -> Description:
            if not holds_run(folder):
                raise StorageError(
                    f"{folder} holds no run ({RUN} is missing). Give the output folder of a run"
                )
            return Description.read(folder / RUN)

        return cls(folder, comm, on_root(comm, read))

    @classmethod
    def create(
        cls, folder: Path, problem: dict[str, Any], domain: Domain, space: fem.FunctionSpace
    ) -> Self:
        """Begin a run. Its directory appears at once, with the description and the mesh."""
        comm, draft = domain.mesh.comm, safe_io.partial(folder / STORED)

        def prepare() -> Description:
            description = Description(
                uuid.uuid4().hex, problem, versions(), Layout.of(domain, space)
            )
            shutil.rmtree(draft, ignore_errors=True)
            with safe_io.writing(draft):
                draft.mkdir()
            description.write(draft / Path(RUN).name)
            return description

        def publish() -> None:
            with safe_io.writing(folder / STORED):
                safe_io.publish(folder / STORED)
            safe_io.sync_directory(folder.parent)

        try:
            description = on_root(comm, prepare)
            with hdf5.create(draft / Path(MESH).name, comm, description.run) as file:
                write_mesh(file, domain, space)
            on_root(comm, publish)
        finally:
            if comm.rank == 0:
                shutil.rmtree(draft, ignore_errors=True)
        return cls(folder, comm, description)

    def reopen(self, problem: dict[str, Any]) -> None:
        """Go on with the run: it is unfinished again, and has the present solver settings."""

        def update() -> Description:
            with safe_io.writing(self.folder / STORED):
                for name in ("seconds", "count"):
                    self._table_file(name).unlink(missing_ok=True)
            description = replace(self.description, problem=problem, versions=versions())
            description.write(self.folder / RUN)
            return description

        self.description = on_root(self.comm, update)

    def mesh_file(self) -> AbstractContextManager[hdf5.Reader]:
        return hdf5.read(self.folder / MESH, self.comm, self.description.run)

    def write_solution(
        self, number: int, solution: Solution, rows: Selection | None, check: float | None
    ) -> None:
        """`rows` is None while the dofs are numbered as they were when the run was created.

        With a `check`, the solution has a mesh of its own, which is stored with it.
        """
        record, u = {}, solution.u
        own = None if check is None or u is None else Domain(u.function_space.mesh, {})
        with shared_errors(self.comm):
            if self.comm.rank == 0:
                record = {**to_record(solution), "versions": versions()}
            if own and u:
                record |= {"layout": asdict(Layout.of(own, u.function_space)), "check": check}
        path, version = self.folder / solution_file(number), format_of(solution, own_mesh=bool(own))
        with hdf5.create(path, self.comm, self.description.run, version) as file:
            file.small("record", record)
            if own and u:
                write_mesh(file, own, u.function_space)
            if u is not None:
                values = own_rows(u)
                file.rows("coefficients", rows.put(values) if rows and not own else values)
        self.checks.pop(solution.name, None)
        self.checks |= {} if check is None else {solution.name: check}

    def read_solutions(self, space: fem.FunctionSpace, rows: Selection) -> dict[int, Solution]:
        """The solutions by the numbers of their files, in the order of first saving."""
        solutions, numbers = {}, dict[str, int]()
        for number in on_root(self.comm, self._solution_numbers):
            path = self.folder / solution_file(number)
            remedy = f"give it up: delete it and {SUMMARY}, and --resume repeats that search"
            with hdf5.read(path, self.comm, self.description.run, remedy) as file:
                record, own = file.table("record"), None
                with safe_io.reading(path, remedy):
                    solution = from_record(safe_io.expect(record, dict, "record"))
                    has_u = safe_io.expect(record["has_coefficients"], bool, "has_coefficients")
                    first = numbers.setdefault(solution.name, number)
                    if first != number:
                        raise ValueError(f"it repeats the name in {solution_file(first)}")
                    if "layout" in record:
                        own = Layout.parse(safe_io.expect(record["layout"], dict, "layout"))
                        self.checks[solution.name] = safe_io.expect(record["check"], float, "check")
                if own:
                    solution = _with_function(solution, file, *read_space(file, own, self.comm))
                elif has_u:
                    solution = _with_function(solution, file, space, rows)
            solutions[number] = solution
        return solutions

    def _solution_numbers(self) -> list[int]:
        # The table tells which files went missing. A live run writes it last, so read it first.
        names = listed_files(self.folder)
        with safe_io.reading(self.folder / STORED):
            names |= {f"{STORED}/{path.name}" for path in (self.folder / STORED).iterdir()}
        return sorted({int(match[1]) for match in map(_SOLUTION.fullmatch, names) if match})

    def write_table(
        self, name: str, table: dict[str, Any], version: int = safe_io.FIRST_FORMAT
    ) -> None:
        content = {"format": version, name: table}
        on_root(self.comm, lambda: safe_io.write_sealed(self._table_file(name), content))

    def read_table(self, name: str, remedy: str = _DELETE) -> dict[str, Any] | None:
        """The table of this name, or None if the run has not written it."""
        path = self._table_file(name)

        def read() -> dict[str, Any] | None:
            with safe_io.reading(path, remedy):
                if not path.exists():
                    return None
                return safe_io.expect(safe_io.read_sealed(path, remedy)[name], dict, name)

        return on_root(self.comm, read)

    def read_seconds(self) -> dict[str, float | None]:
        seconds = {**NO_SECONDS, **(self.read_table("seconds") or {})}
        if not all(value is None or type(value) in (int, float) for value in seconds.values()):
            raise safe_io.damaged(self._table_file("seconds"), "a time is not a number", _DELETE)
        return seconds

    def read_index_sum(self) -> int | None:
        total = (self.read_table("count") or {}).get("index_sum")
        if total is not None and type(total) is not int:
            raise safe_io.damaged(self._table_file("count"), "the sum is not a number", _DELETE)
        return total

    def _table_file(self, name: str) -> Path:
        return self.folder / STORED / f"{name}.json"


def _with_function(
    solution: Solution, file: hdf5.Reader, space: fem.FunctionSpace, rows: Selection
) -> Solution:
    u = read_function(file, space, rows, solution.name)
    return replace(
        solution, u=u, dofs=space.dofmap.index_map.size_global * space.dofmap.index_map_bs
    )


def read_function(
    file: hdf5.Reader,
    space: fem.FunctionSpace,
    rows: Selection,
    name: str = "u",
    dataset: str = "coefficients",
) -> fem.Function:
    shape = (space.dofmap.index_map.size_global, space.dofmap.index_map_bs)
    u = fem.Function(space, name=name, dtype=np.float64)
    own_rows(u)[:] = rows.take(file.rows(dataset, np.float64, shape))
    u.x.scatter_forward()
    return u


def own_rows(u: fem.Function) -> np.ndarray:
    dofmap = u.function_space.dofmap
    return u.x.array.reshape(-1, dofmap.index_map_bs)[: dofmap.index_map.size_local]
