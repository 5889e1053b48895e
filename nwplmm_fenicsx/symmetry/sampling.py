"""Evaluates finite element functions at fixed points, into small arrays that every rank holds."""

import math

from mpi4py import MPI

import numpy as np

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import Cells, basis
from nwplmm_fenicsx.spaces.dofs import Dofs

# This fraction of the random points is spread by cells and not by volume, since a mesh is fine
# where its solutions have features.
BY_CELLS = 0.25


class PointSampler:
    """Locates points once, and then evaluates functions there. All methods are collective.

    A point outside the mesh stands for the nearest point in it.
    """

    def __init__(self, dofs: Dofs, cells: Cells, points: Array) -> None:
        """`points` has any shape that ends in 3, and is the same on all ranks."""
        self._comm, self._shape = dofs.comm, points.shape[:-1]
        found, reference, distances = cells.locate(points.reshape(-1, 3)[:, : dofs.axes])
        # Of the ranks that are nearest to a point, the first evaluates it.
        dofs.comm.Allreduce(distances, least := np.empty_like(distances), MPI.MIN)
        owners = np.where(distances == least, dofs.comm.rank, dofs.comm.size)
        dofs.comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
        self._mine = mine = owners == dofs.comm.rank
        positions = np.arange(len(dofs.zeros()))
        self._stencils = [
            (
                positions[component.positions][component.space.dofmap.list[found[mine]]],
                basis(component.space.ufl_element().basix_element, reference[mine])[0],
            )
            for component in dofs.components
        ]

    def values(self, local: Array) -> Array:
        """The values of a local array, in the shape of the points and then by component."""
        values = np.zeros((len(self._mine), len(self._stencils)))
        for column, (positions, weights) in enumerate(self._stencils):
            values[self._mine, column] = np.einsum("pn,pn->p", local[positions], weights)
        self._comm.Allreduce(MPI.IN_PLACE, values)
        return values.reshape(*self._shape, -1)


def random_points(dofs: Dofs, cells: Cells, count: int) -> Array:
    """Draw random points of the domain, the same on all ranks and in each run. It is collective."""
    comm, generator = dofs.comm, np.random.default_rng(dofs.comm.rank)
    volumes = dofs.quadrature(1).jacobians[:, 0]
    weights = (1 - BY_CELLS) * volumes / comm.allreduce(volumes.sum())
    weights += BY_CELLS / comm.allreduce(len(volumes))
    points = np.zeros((math.ceil(count * weights.sum()), 3))
    if len(points):
        chosen = generator.choice(len(weights), len(points), p=weights / weights.sum())
        reference = generator.random((len(points), len(cells.middle)))
        if cells.simplex:
            reference = np.diff(np.sort(reference), prepend=0.0)
        points[:, : dofs.axes] = cells.push(chosen, reference)
    return np.random.default_rng(0).permutation(np.concatenate(comm.allgather(points)))[:count]
