"""Brings distributed functions to one rank, by the way that an output folder does."""

import itertools
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.storage import hdf5
from nwplmm_fenicsx.storage.dof_matching import read_space
from nwplmm_fenicsx.storage.layout import Layout
from nwplmm_fenicsx.storage.store import own_rows, read_function
from nwplmm_fenicsx.storage.stored_mesh import write_mesh


def on_rank_0(functions: Sequence[fem.Function]) -> list[fem.Function | None]:
    """Whole copies on rank 0, and None on the others. Collective."""
    if functions[0].function_space.mesh.comm.size == 1:
        return list(functions)
    groups = itertools.groupby(functions, lambda u: id(u.function_space))
    return [whole for _, group in groups for whole in _of_one_space(list(group))]


def _of_one_space(functions: list[fem.Function]) -> Sequence[fem.Function | None]:
    space = functions[0].function_space
    comm, domain = space.mesh.comm, Domain(space.mesh)
    layout = Layout.of(domain, space)
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory()) if comm.rank == 0 else ""
        with hdf5.create(path := Path(folder) / "functions.h5", comm, "") as writer:
            write_mesh(writer, domain, space)
            for number, u in enumerate(functions):
                writer.rows(str(number), own_rows(u))
        if comm.rank > 0:
            return [None] * len(functions)
        reader = stack.enter_context(hdf5.read(path, MPI.COMM_SELF, ""))
        whole, rows = read_space(reader, layout, MPI.COMM_SELF)
        return [
            read_function(reader, whole, rows, u.name, str(number))
            for number, u in enumerate(functions)
        ]
