"""A stored run as the pictures and the report see it, on one rank."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

from nwplmm_fenicsx.branches.continuation_state import ContinuationState
from nwplmm_fenicsx.branches.diagram import Diagram
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.searching.solution import Results, Solution
from nwplmm_fenicsx.storage import hdf5, safe_io
from nwplmm_fenicsx.storage.dof_matching import read_space
from nwplmm_fenicsx.storage.layout import Layout
from nwplmm_fenicsx.storage.loading import gathered, load, read_problem
from nwplmm_fenicsx.storage.records import from_record, to_record
from nwplmm_fenicsx.storage.results_json import listed_files, position
from nwplmm_fenicsx.storage.store import Store
from nwplmm_fenicsx.storage.stored_trace import read_ledger, read_point

LARGEST_DRAWN = 8_000_000
"""The most cells or unknowns that one rank loads in order to draw them."""


@dataclass(frozen=True)
class StoredRun:
    folder: Path
    problem: dict[str, Any]
    layout: Layout
    solutions: Results
    """In the table's order; without their functions if the run is too large."""
    stamp: str
    """Changes whenever a solution does. Pictures carry it, to show what they were made from."""
    samples: Mapping[str, Solution]
    """For each branch but u = 0, the solution that stands for it in a picture."""

    @classmethod
    def read(cls, folder: Path) -> Self:
        store, problem = Store.open(folder, MPI.COMM_SELF), read_problem(folder, MPI.COMM_SELF)
        layout = store.description.layout
        if _too_large(layout):
            solutions = gathered(store, _records(store), {}, store.read_index_sum())
        else:
            solutions = load(folder, MPI.COMM_SELF)
        ledger, values = read_ledger(store)
        traced = [ledger.table(), values] * bool(values)
        content = json.dumps([store.description.run, *map(to_record, solutions), *traced])
        stamp = hashlib.sha256(content.encode()).hexdigest()
        samples = {} if _too_large(layout) else _samples(store, ledger, values, solutions)
        return cls(folder, problem, layout, solutions, stamp, samples)

    @property
    def diagram(self) -> Diagram | None:
        """That of a trace which has branches."""
        found = self.solutions
        return found if isinstance(found, Diagram) and found.branches else None

    @property
    def explored(self) -> bool:
        return self.problem.get("kind") == "explore"

    def is_refined(self, solution: Solution) -> bool:
        return solution.dofs not in (None, self.layout.dof_rows * self.layout.block_size)

    @property
    def too_large(self) -> bool:
        return _too_large(self.layout)


def _too_large(layout: Layout) -> bool:
    return max(layout.cells, layout.dof_rows) > LARGEST_DRAWN


def _records(store: Store) -> list[Solution]:
    solutions = []
    for name in sorted(listed_files(store.folder)):
        path = store.folder / name
        with hdf5.read(path, store.comm, store.description.run) as file, safe_io.reading(path):
            solutions.append(from_record(file.table("record")))
    return sorted(solutions, key=lambda solution: position(solution, store.description.problem))


def _samples(
    store: Store,
    ledger: ContinuationState,
    values: Mapping[int, float],
    solutions: Sequence[Solution],
) -> dict[str, Solution]:
    samples = {each.name: each for each in solutions if each.name == each.branch}
    shown = [each for each in ledger.branches if any(point.max_abs for point in each.points)]
    if missing := [each for each in shown if each.name not in samples]:
        with store.mesh_file() as file:
            space, rows = read_space(file, store.description.layout, store.comm)
        for each in missing:
            u, value = (
                read_point(store, each.sample_keys[1], space, rows),
                values[each.sample_keys[1]],
            )
            samples[each.name] = Solution(
                name=each.name, status=Status.CONVERGED, u=u, parameter=value
            )
    return {each.name: samples[each.name] for each in shown}
