"""A function's values at fixed points, in a small array that every rank holds."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.fem.cells import Cells, basis
from nwplmm_fenicsx.fem.dofs import Dofs
from nwplmm_fenicsx.minimax.protocol import Array

MOST_DRAWS = 200


class Probes:
    """Locates the points once. One outside the mesh stands for the nearest one in it."""

    def __init__(self, dofs: Dofs, cells: Cells, points: Array) -> None:
        """`points` has any shape that ends in 3, and is the same on all ranks. Collective."""
        self._dofs, self._shape = dofs, points.shape[:-1]
        found, reference, distances = cells.locate(points.reshape(-1, 3)[:, : dofs.axes])
        nearest = _least(dofs.comm, distances)
        claims = np.where(distances == nearest, dofs.comm.rank, dofs.comm.size)
        self._mine = mine = _least(dofs.comm, claims) == dofs.comm.rank
        places = np.arange(len(dofs.zeros()))
        self._stencils = [
            (
                places[component.positions][component.space.dofmap.list[found[mine]]],
                basis(component.space.ufl_element().basix_element, reference[mine])[0],
            )
            for component in dofs.components
        ]

    def values(self, u: PETSc.Vec) -> Array:
        """The points' shape, and then an entry for each component. Collective."""
        local, values = self._dofs.local(u), np.zeros((len(self._mine), len(self._stencils)))
        for column, (places, weights) in enumerate(self._stencils):
            values[self._mine, column] = np.einsum("pn,pn->p", local[places], weights)
        self._dofs.comm.Allreduce(MPI.IN_PLACE, values)
        return values.reshape(*self._shape, -1)


def points_inside(dofs: Dofs, cells: Cells, count: int) -> Array:
    """Evenly spread points of the domain, the same on any number of ranks. Collective."""
    low, high = dofs.extent
    # The fractional parts of multiples of these leave no large gaps.
    steps = 1.22074408460576 ** -np.arange(1.0, 4.0)
    on_surface = dofs.axes > dofs.space.mesh.topology.dim
    points = np.zeros((0, 3))
    for draw in range(MOST_DRAWS):
        numbers = np.arange(2 * count * draw, 2 * count * (draw + 1))[:, None]
        trial = low + (0.5 + numbers * steps) % 1 * (high - low)
        distances = _least(dofs.comm, cells.locate(trial[:, : dofs.axes])[2])
        inside = distances <= (1e-2 if on_surface else 1e-9) * dofs.diameter
        if len(points := np.concatenate([points, trial[inside]])) >= count:
            break
    if len(points) < count / 50:
        raise InputError("the domain fills too little of its bounding box to be explored")
    return points[:count]


def _least(comm: MPI.Comm, values: NDArray) -> NDArray:
    least = values.copy()
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    return least
