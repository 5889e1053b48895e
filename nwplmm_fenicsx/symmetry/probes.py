"""A function's values at fixed points, in a small array that every rank holds."""

import math

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import Cells, basis
from nwplmm_fenicsx.spaces.dofs import Dofs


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

    def values(self, local: Array) -> Array:
        """Of a local array: the points' shape, and then an entry for each component. Collective."""
        values = np.zeros((len(self._mine), len(self._stencils)))
        for column, (places, weights) in enumerate(self._stencils):
            values[self._mine, column] = np.einsum("pn,pn->p", local[places], weights)
        self._dofs.comm.Allreduce(MPI.IN_PLACE, values)
        return values.reshape(*self._shape, -1)


def points_inside(dofs: Dofs, cells: Cells, count: int) -> Array:
    """Random points of the domain, the same on all ranks, and more where the mesh is fine."""
    comm, generator = dofs.comm, np.random.default_rng(dofs.comm.rank)
    volumes = dofs.quadrature(1).jacobians[:, 0]
    weights = 0.75 * volumes / comm.allreduce(volumes.sum()) + 0.25 / comm.allreduce(len(volumes))
    points = np.zeros((math.ceil(count * weights.sum()), 3))
    if len(points):
        chosen = generator.choice(len(weights), len(points), p=weights / weights.sum())
        reference = generator.random((len(points), len(cells.middle)))
        if cells.simplex:
            reference = np.diff(np.sort(reference), prepend=0.0)
        points[:, : dofs.axes] = cells.push(chosen, reference)
    return np.random.default_rng(0).permutation(np.concatenate(comm.allgather(points)))[:count]


def _least(comm: MPI.Comm, values: NDArray) -> NDArray:
    least = values.copy()
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    return least
