"""Loads an output folder, also while a run is writing to it. Nothing in this module writes."""

import os
from pathlib import Path

from mpi4py import MPI

from nwplmm_fenicsx.searching.solution import Results
from nwplmm_fenicsx.storage.results_json import sort_key
from nwplmm_fenicsx.storage.store import Store
from nwplmm_fenicsx.storage.stored_space import StoredSpace
from nwplmm_fenicsx.storage.stored_trace import read_trace


def load(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Results:
    """Load the solutions of an output folder, in the order of its results.json.

    The functions share one new mesh and space, however many ranks wrote them. Only a refined
    solution has a mesh of its own. The meshes have ghost cells, so any form can be assembled on
    them. The folder of a trace gives a `Diagram`. This function is collective.
    """
    store = Store.open(Path(path), comm)
    return read_results(store, store.read_space())


def read_results(store: Store, space: StoredSpace | None) -> Results:
    """Read the results of a run; without a `space`, leave out the functions. Collective."""
    problem = store.description.problem
    # A live run writes its times after its last solution. Reading the times first ensures that
    # a run which appears finished has all its solutions.
    seconds, index_sum = store.read_seconds(), store.read_index_sum()
    solutions = sorted(store.read_solutions(space).values(), key=lambda s: sort_key(s, problem))
    if (trace := problem.get("trace")) is None:
        return Results(solutions, seconds, index_sum)
    progress, _ = read_trace(store)
    return progress.diagram(solutions, seconds, trace["parameter"], trace["range"])
