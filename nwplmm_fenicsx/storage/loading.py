"""Reads an output folder, also while a run is writing to it. Nothing here writes."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from nwplmm_fenicsx.searching.solution import Results, Solution
from nwplmm_fenicsx.storage.dof_matching import read_space
from nwplmm_fenicsx.storage.results_json import position
from nwplmm_fenicsx.storage.store import Store
from nwplmm_fenicsx.storage.stored_trace import read_ledger


def load(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Results:
    """The solutions in an output folder, in the order of its results.json. Collective.

    Their functions share one new mesh and space, whatever the number of ranks that wrote them.
    Only a refined solution has its own. With their ghost cells, any form can be assembled on them.
    """
    store = Store.open(Path(path), comm)
    layout, problem = store.description.layout, store.description.problem
    # Times exist only once all solutions do, so a live run cannot get between these two readings.
    seconds, index_sum = store.read_seconds(), store.read_index_sum()
    with store.mesh_file() as file:
        space, rows = read_space(file, layout, comm)
    solutions = store.read_solutions(space, rows).values()
    ordered = sorted(solutions, key=lambda solution: position(solution, problem))
    return gathered(store, ordered, seconds, index_sum)


def gathered(
    store: Store,
    solutions: Sequence[Solution],
    seconds: Mapping[str, float | None],
    index_sum: int | None,
) -> Results:
    """With what the kind of run has besides its solutions. Collective."""
    if (table := store.description.problem.get("trace")) is None:
        return Results(solutions, seconds, index_sum)
    ledger, _ = read_ledger(store)
    return ledger.diagram(solutions, seconds, table["parameter"], table["range"])


def read_problem(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> dict[str, Any]:
    """The problem as it was solved, with the libraries' "versions". Collective."""
    description = Store.open(Path(path), comm).description
    return {**description.problem, "versions": description.versions}
