"""Moves functions between a distributed mesh and the whole copy of it that each rank holds."""

from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import cell_nodes
from nwplmm_fenicsx.spaces.dofs import Dofs

SAME_NODE = 1e-9  # two nodes within this fraction of the domain's diameter differ by rounding


class Replica:
    """The position of each local unknown of a distributed scalar space in the whole copy."""

    def __init__(self, distributed: Dofs, whole: Dofs, positions: NDArray[np.intp]) -> None:
        self._distributed, self._whole, self._positions = distributed, whole, positions

    @classmethod
    def match(cls, distributed: Dofs, whole: Dofs) -> Self | None:
        """Match the unknowns of two spaces; None if their cells differ. It is collective."""
        from scipy.spatial import KDTree

        (centres, nodes), (whole_centres, whole_nodes) = _cells(distributed), _cells(whole)
        twins = KDTree(whole_centres).query(centres)[1]
        gaps = np.linalg.norm(nodes[:, :, None] - whole_nodes[twins][:, None], axis=-1)
        positions = np.zeros(len(distributed.zeros()), np.intp)
        positions[distributed.space.dofmap.list] = np.take_along_axis(
            whole.space.dofmap.list[twins], gaps.argmin(axis=-1), axis=1
        )
        agree = distributed.size == whole.size and (gaps.min(-1) < SAME_NODE * whole.diameter).all()
        all_agree = distributed.comm.allreduce(bool(agree), MPI.LAND)
        return cls(distributed, whole, positions) if all_agree else None

    def distributed(self, u: fem.Function) -> fem.Function:
        """This rank's part of a function that every rank holds whole."""
        part = fem.Function(self._distributed.space, name=u.name)
        part.x.array[:] = u.x.array[self._positions]
        return part

    def gathered(self, u: fem.Function) -> fem.Function:
        """The whole of a distributed function, on every rank. It is collective."""
        whole, owned = fem.Function(self._whole.space, name=u.name), self._distributed.owned
        whole.x.array[self._positions[:owned]] = u.x.array[:owned]
        self._distributed.comm.Allreduce(MPI.IN_PLACE, whole.x.array)
        return whole


def _cells(dofs: Dofs) -> tuple[Array, Array]:
    """The centre of each local cell, and the coordinates of the cell's unknowns."""
    mesh = dofs.space.mesh
    centres = mesh.geometry.x[cell_nodes(mesh)].mean(axis=1)
    return centres, dofs.components[0].points.T[dofs.space.dofmap.list]
