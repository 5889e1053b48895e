"""Moves functions between a distributed mesh and a whole copy of it on each rank."""

from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from scipy.spatial import KDTree

from nwplmm_fenicsx.spaces.cells import cell_nodes
from nwplmm_fenicsx.spaces.dofs import Dofs


class Replica:
    """Knows where each local unknown of a scalar space stands in the whole copy."""

    def __init__(self, shared: Dofs, whole: Dofs, places: NDArray[np.intp]) -> None:
        self._shared, self._whole, self._places = shared, whole, places

    @classmethod
    def match(cls, shared: Dofs, whole: Dofs) -> Self | None:
        """None unless the two have the same cells. Collective."""
        (centres, nodes), (whole_centres, whole_nodes) = _cells(shared), _cells(whole)
        twins = KDTree(whole_centres).query(centres)[1]
        gaps = np.linalg.norm(nodes[:, :, None] - whole_nodes[twins][:, None], axis=-1)
        places = np.zeros(len(shared.zeros()), np.intp)
        places[shared.space.dofmap.list] = np.take_along_axis(
            whole.space.dofmap.list[twins], gaps.argmin(axis=-1), axis=1
        )
        same = shared.size == whole.size and (gaps.min(axis=-1) < 1e-9 * whole.diameter).all()
        return cls(shared, whole, places) if shared.comm.allreduce(bool(same), MPI.LAND) else None

    def distributed(self, u: fem.Function) -> fem.Function:
        """This rank's share of a function that all ranks hold."""
        share = fem.Function(self._shared.space, name=u.name)
        share.x.array[:] = u.x.array[self._places]
        return share

    def gathered(self, u: fem.Function) -> fem.Function:
        """Collective."""
        whole, owned = fem.Function(self._whole.space, name=u.name), self._shared.owned
        whole.x.array[self._places[:owned]] = u.x.array[:owned]
        self._shared.comm.Allreduce(MPI.IN_PLACE, whole.x.array)
        return whole


def _cells(dofs: Dofs) -> tuple[np.ndarray, np.ndarray]:
    mesh = dofs.space.mesh
    centres = mesh.geometry.x[cell_nodes(mesh)].mean(axis=1)
    return centres, dofs.components[0].points.T[dofs.space.dofmap.list]
