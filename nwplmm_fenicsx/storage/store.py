"""Reads and writes the directory stored/, from which all other files of a run are derived."""

import re
import shutil
import uuid
from contextlib import AbstractContextManager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

from dolfinx import fem

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.errors import StorageError
from nwplmm_fenicsx.parallel import on_root, shared_errors
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage import hdf5, safe_io
from nwplmm_fenicsx.storage.description import Description, versions
from nwplmm_fenicsx.storage.layout import Layout
from nwplmm_fenicsx.storage.records import format_of, from_record, to_record
from nwplmm_fenicsx.storage.results_json import NO_SECONDS, RESULTS_JSON, listed_files
from nwplmm_fenicsx.storage.safe_io import FIRST_FORMAT, START_AGAIN, expect
from nwplmm_fenicsx.storage.stored_mesh import write_mesh
from nwplmm_fenicsx.storage.stored_space import StoredSpace

STORED = "stored"
RUN, MESH = f"{STORED}/run.json", f"{STORED}/mesh.h5"
_SOLUTION_FILE = re.compile(rf"{STORED}/solution-([0-9]{{1,9}})\.h5")
_DELETE_TABLE = "delete it, which loses no solution"
_DELETE_SOLUTION = f"delete both it and {RESULTS_JSON}; --resume then repeats that search"


def solution_file(number: int) -> str:
    return f"{STORED}/solution-{number:04d}.h5"


def holds_run(folder: Path) -> bool:
    """Tell whether a run has begun in the folder, even if it is damaged now. Not collective."""
    with safe_io.reading(folder):
        return bool(listed_files(folder)) or (folder / STORED).exists()


class Store:
    """The directory stored/ of a run that has begun. Reading and writing are collective.

    The `name` of an HDF5 file is its path relative to the output folder.
    """

    def __init__(self, folder: Path, comm: MPI.Comm, description: Description) -> None:
        self.folder, self.comm, self.description = folder, comm, description
        self.check_energies: dict[str, float] = {}
        """For each refined solution read or written, its `check_energy`: see `RunFolder.save`."""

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
        """Begin a run. The directory appears in one step, with run.json and mesh.h5 in it."""
        comm, draft = domain.mesh.comm, safe_io.temporary(folder / STORED)

        def prepare() -> Description:
            layout = Layout.of(domain, space)
            description = Description(uuid.uuid4().hex, problem, versions(), layout)
            shutil.rmtree(draft, ignore_errors=True)
            with safe_io.writing(draft):
                draft.mkdir()
            safe_io.write_json(draft / Path(RUN).name, asdict(description))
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
        """Mark the run as unfinished again, and store the problem with its present settings."""

        def update() -> Description:
            safe_io.remove(map(self.table_path, ("seconds", "count")))
            description = replace(self.description, problem=problem, versions=versions())
            safe_io.write_json(self.folder / RUN, asdict(description))
            return description

        self.description = on_root(self.comm, update)

    def read_hdf5(
        self, name: str, remedy: str = START_AGAIN
    ) -> AbstractContextManager[hdf5.Reader]:
        return hdf5.read(self.folder / name, self.comm, self.description.run, remedy)

    def create_hdf5(self, name: str, version: int) -> AbstractContextManager[hdf5.Writer]:
        return hdf5.create(self.folder / name, self.comm, self.description.run, version)

    def read_space(self) -> StoredSpace:
        """Build the run's function space on a new copy of the stored mesh."""
        with self.read_hdf5(MESH) as file:
            return StoredSpace.read(file, self.description.layout, self.comm)

    def write_solution(
        self, number: int, solution: Solution, space: StoredSpace, check_energy: float | None
    ) -> None:
        """Write a solution's file. With a `check_energy`, the file also holds the mesh of u."""
        record, u, is_refined = {}, solution.u, check_energy is not None
        own_domain = Domain(u.function_space.mesh) if u and is_refined else None
        with shared_errors(self.comm):
            if self.comm.rank == 0:
                record = {**to_record(solution), "versions": versions()}
            if own_domain and u:
                layout = Layout.of(own_domain, u.function_space)
                record |= {"layout": asdict(layout), "check": check_energy}
        version = format_of(solution, own_mesh=bool(own_domain))
        with self.create_hdf5(solution_file(number), version) as file:
            file.write_whole("record", record)
            if own_domain and u:
                write_mesh(file, own_domain, u.function_space)
                space = StoredSpace(u.function_space)
            if u is not None:
                space.write_function(file, u)
        self.check_energies.pop(solution.name, None)
        self.check_energies |= {} if check_energy is None else {solution.name: check_energy}

    def read_solutions(self, space: StoredSpace | None) -> dict[int, Solution]:
        """Read all solutions, by the numbers of their files and in the order of first saving.

        Without a `space`, no function and no mesh is read, and each `u` is None.
        """
        solutions, numbers = {}, dict[str, int]()
        for number in on_root(self.comm, self._solution_numbers):
            with self.read_hdf5(solution_file(number), _DELETE_SOLUTION) as file:
                record, own_layout = file.read_table("record"), None
                with safe_io.reading(file.path, _DELETE_SOLUTION):
                    solution = from_record(expect(record, dict, "record"))
                    has_u = expect(record["has_coefficients"], bool, "has_coefficients")
                    first = numbers.setdefault(solution.name, number)
                    if first != number:
                        raise ValueError(f"it repeats the name in {solution_file(first)}")
                    if "layout" in record:
                        own_layout = Layout.parse(expect(record["layout"], dict, "layout"))
                        self.check_energies[solution.name] = expect(record["check"], float, "check")
                if space and (own_layout or has_u):
                    layout = own_layout or self.description.layout
                    its_space = StoredSpace.read(file, layout, self.comm) if own_layout else space
                    u = its_space.read_function(file, solution.name)
                    solution = replace(solution, u=u, dofs=layout.dofs)
            solutions[number] = solution
        return solutions

    def _solution_numbers(self) -> list[int]:
        # results.json shows which files have gone missing. A live run writes it after the
        # solution's file, so it has to be read before the directory.
        names = listed_files(self.folder)
        with safe_io.reading(self.folder / STORED):
            names |= {f"{STORED}/{path.name}" for path in (self.folder / STORED).iterdir()}
        return sorted({int(match[1]) for match in map(_SOLUTION_FILE.fullmatch, names) if match})

    def table_path(self, name: str) -> Path:
        return self.folder / STORED / f"{name}.json"

    def write_table(self, name: str, table: dict[str, Any], version: int = FIRST_FORMAT) -> None:
        """Write the file stored/NAME.json, which holds the table under the key NAME."""
        path = self.table_path(name)
        on_root(self.comm, lambda: safe_io.write_json(path, {name: table}, version))

    def read_table(self, name: str, remedy: str = _DELETE_TABLE) -> dict[str, Any] | None:
        """Read the table in stored/NAME.json. The result is None if that file does not exist."""
        path = self.table_path(name)

        def read() -> dict[str, Any] | None:
            with safe_io.reading(path, remedy):
                if not path.exists():
                    return None
                return expect(safe_io.read_json(path, remedy)[name], dict, name)

        return on_root(self.comm, read)

    def read_seconds(self) -> dict[str, float | None]:
        seconds = {**NO_SECONDS, **(self.read_table("seconds") or {})}
        if not all(value is None or type(value) in (int, float) for value in seconds.values()):
            path = self.table_path("seconds")
            raise safe_io.damaged(path, "a time is not a number", _DELETE_TABLE)
        return seconds

    def read_index_sum(self) -> int | None:
        total = (self.read_table("count") or {}).get("index_sum")
        with safe_io.reading(self.table_path("count"), _DELETE_TABLE):
            return None if total is None else expect(total, int, "index_sum")
