"""Moves functions between a function space and an HDF5 file, and through a file to rank 0."""

import itertools
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import GhostMode
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.storage import hdf5
from nwplmm_fenicsx.storage.distributed_rows import RowSelection
from nwplmm_fenicsx.storage.dof_matching import stored_rows
from nwplmm_fenicsx.storage.hdf5 import Reader, Writer
from nwplmm_fenicsx.storage.layout import Layout
from nwplmm_fenicsx.storage.safe_io import damaged
from nwplmm_fenicsx.storage.stored_mesh import read_mesh, write_mesh


@dataclass(frozen=True)
class StoredSpace:
    """A function space, with the row that each dof has in the files. Methods are collective."""

    space: fem.FunctionSpace
    rows: RowSelection | None = None
    """The rows of this rank's own dofs. None means that the files were begun with this very
    space, so that the rows are DOLFINx's global numbers. Such a space is only written."""

    @classmethod
    def read(cls, file: Reader, layout: Layout, comm: MPI.Comm) -> Self:
        """Build the space of a file on a new mesh, which has ghost cells."""
        mesh = read_mesh(file, layout, comm, GhostMode.shared_facet)
        space = fem.functionspace(mesh, layout.ufl_element())
        if (rows := stored_rows(file, layout, space)) is None:
            raise damaged(file.path, "its dofs do not fit its cells")
        return cls(space, rows)

    def write_function(self, file: Writer, u: fem.Function, dataset: str = "coefficients") -> None:
        values = _own_coefficients(u)
        file.write_rows(dataset, self.rows.put(values) if self.rows else values)

    def read_function(
        self, file: Reader, name: str = "u", dataset: str = "coefficients"
    ) -> fem.Function:
        assert self.rows is not None
        shape = (self.space.dofmap.index_map.size_global, self.space.dofmap.index_map_bs)
        u = fem.Function(self.space, name=name, dtype=np.float64)
        _own_coefficients(u)[:] = self.rows.take(file.read_rows(dataset, np.float64, shape))
        u.x.scatter_forward()
        return u


def _own_coefficients(u: fem.Function) -> NDArray:
    dofmap = u.function_space.dofmap
    return u.x.array.reshape(-1, dofmap.index_map_bs)[: dofmap.index_map.size_local]


def gathered_on_root(functions: Sequence[fem.Function]) -> list[fem.Function | None]:
    """Give rank 0 a whole copy of each function, and the other ranks None. Collective.

    The copies are made by storing the functions in a temporary file, which rank 0 alone loads.
    """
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
        with hdf5.create(path := Path(folder) / "functions.h5", comm, run="") as writer:
            write_mesh(writer, domain, space)
            for number, u in enumerate(functions):
                StoredSpace(space).write_function(writer, u, str(number))
        if comm.rank > 0:
            return [None] * len(functions)
        reader = stack.enter_context(hdf5.read(path, MPI.COMM_SELF, run=""))
        whole = StoredSpace.read(reader, layout, MPI.COMM_SELF)
        return [whole.read_function(reader, u.name, str(k)) for k, u in enumerate(functions)]
