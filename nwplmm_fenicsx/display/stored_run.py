"""Loads a stored run on one rank, for the pictures and the report."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from mpi4py import MPI

from nwplmm_fenicsx.branches.diagram import Diagram
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.searching.solution import Results, Solution
from nwplmm_fenicsx.storage.description import Description
from nwplmm_fenicsx.storage.loading import read_results
from nwplmm_fenicsx.storage.records import to_record
from nwplmm_fenicsx.storage.store import Store
from nwplmm_fenicsx.storage.stored_trace import read_point, read_trace

LARGEST_DRAWN = 8_000_000
"""The largest number of cells or unknowns that one rank loads in order to draw them."""


@dataclass(frozen=True)
class StoredRun:
    """Everything that the pictures and the report show of a run."""

    folder: Path
    description: Description
    solutions: Results
    too_large: bool
    """Whether the mesh is too large to be drawn. The solutions then have no functions."""
    checksum: str
    """The checksum of the results. Each picture carries it, so an outdated one is recognized."""
    branch_samples: Mapping[str, Solution]
    """The solution that is shown for each branch, by the branch's name. u = 0 is not shown."""

    @classmethod
    def read(cls, folder: Path) -> Self:
        store = Store.open(folder, MPI.COMM_SELF)
        layout = store.description.layout
        too_large = max(layout.cells, layout.dof_rows) > LARGEST_DRAWN
        space = None if too_large else store.read_space()
        solutions = read_results(store, space)
        progress, values = read_trace(store)
        traced = [progress.table(), values] * bool(values)
        content = json.dumps([store.description.run, *map(to_record, solutions), *traced])
        checksum = hashlib.sha256(content.encode()).hexdigest()
        listed = {each.name: each for each in solutions if each.name == each.branch}
        samples = {}
        for branch in progress.branches:
            if space and any(point.max_abs for point in branch.points):
                name, key = branch.name, branch.sample_keys[1]
                samples[name] = listed.get(name) or Solution(
                    name=name,
                    status=Status.CONVERGED,
                    u=read_point(store, key, space),
                    parameter=values[key],
                )
        return cls(folder, store.description, solutions, too_large, checksum, samples)

    @property
    def diagram(self) -> Diagram | None:
        """The diagram, if the run is a trace and has branches."""
        found = self.solutions
        return found if isinstance(found, Diagram) and found.branches else None

    @property
    def is_exploration(self) -> bool:
        return self.description.problem.get("kind") == "explore"

    def is_refined(self, solution: Solution) -> bool:
        return solution.dofs not in (None, self.description.layout.dofs)
