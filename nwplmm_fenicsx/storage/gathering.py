"""Copies distributed functions to rank 0, by storing them in a temporary file and loading it."""

import itertools
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from mpi4py import MPI

from dolfinx import fem

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.storage import hdf5
from nwplmm_fenicsx.storage.layout import Layout
from nwplmm_fenicsx.storage.stored_mesh import write_mesh
from nwplmm_fenicsx.storage.stored_space import StoredSpace


def gathered_on_root(functions: Sequence[fem.Function]) -> list[fem.Function | None]:
    """Give rank 0 a whole copy of each function, and the other ranks None. Collective."""
    if functions[0].function_space.mesh.comm.size == 1:
        return list(functions)
    groups = itertools.groupby(functions, lambda u: id(u.function_space))
    return [whole for _, group in groups for whole in _gathered_from_one_space(list(group))]


def _gathered_from_one_space(functions: list[fem.Function]) -> Sequence[fem.Function | None]:
    space = functions[0].function_space
    comm, domain = space.mesh.comm, Domain(space.mesh)
    layout = Layout.of(domain, space)
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory()) if comm.rank == 0 else ""
        with hdf5.create(path := Path(folder) / "functions.h5", comm, "") as writer:
            write_mesh(writer, domain, space)
            for number, u in enumerate(functions):
                StoredSpace(space).write_function(writer, u, str(number))
        if comm.rank > 0:
            return [None] * len(functions)
        reader = stack.enter_context(hdf5.read(path, MPI.COMM_SELF, ""))
        whole = StoredSpace.read(reader, layout, MPI.COMM_SELF)
        return [whole.read_function(reader, u.name, str(k)) for k, u in enumerate(functions)]
