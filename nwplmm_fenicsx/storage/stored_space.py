"""Moves the coefficients of functions between a function space and an HDF5 file."""

from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import GhostMode
from numpy.typing import NDArray

from nwplmm_fenicsx.storage.distributed_rows import RowSelection
from nwplmm_fenicsx.storage.dof_matching import stored_rows
from nwplmm_fenicsx.storage.hdf5 import Reader, Writer
from nwplmm_fenicsx.storage.layout import Layout
from nwplmm_fenicsx.storage.safe_io import damaged
from nwplmm_fenicsx.storage.stored_mesh import read_mesh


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
