"""Makes a distributed DOLFINx mesh from arrays that are spread over the ranks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner
from numpy.typing import NDArray

# Graph partitioners are unreliable with fewer cells than this for each rank.
FEWEST_CELLS_PER_RANK = 4


def distribute(
    comm: MPI.Comm,
    cell_type: str,
    points: NDArray,
    cells: NDArray,
    order: int,
    *,
    balance: bool = True,
) -> Mesh:
    """Make a mesh without ghost cells. Collective.

    Each rank passes its contiguous slice of the points, as (points, dimension), and any part
    of the cells, as (cells, nodes): global point numbers, in DOLFINx's order for an equispaced
    Lagrange element. Empty arrays keep their second dimension. Without `balance`, and in a mesh of
    very few cells, each cell stays on the rank that passed it. Intervals all go to rank 0.

    The input's numbering survives in `topology.original_cell_index` and
    `geometry.input_global_indices`, and each cell keeps the order of its vertices.
    """
    element = position_element(cell_type, order, points.shape[1])
    partitioner = None
    if ranks_with_cells(comm.size, cell_type) < comm.size:
        cells = np.concatenate(comm.gather(cells, root=0) or [cells[:0]])
    elif balance and 1 < comm.size <= comm.allreduce(len(cells)) / FEWEST_CELLS_PER_RANK:
        partitioner = create_cell_partitioner(GhostMode.none, 2)
    # dolfinx.mesh.create_mesh cannot be told to leave the cells where they are.
    mesh = cpp.mesh.create_mesh(
        comm,
        np.ascontiguousarray(cells, dtype=np.int64),
        fem.coordinate_element(element.basix_element)._cpp_object,
        np.ascontiguousarray(points, dtype=np.float64),
        partitioner,
        2,  # at most so many cells share a facet
    )
    return Mesh(mesh, ufl.Mesh(element))


def ranks_with_cells(ranks: int, cell_type: str) -> int:
    """The number of ranks that get cells: all of them, but only rank 0 for intervals.

    Without ghost cells, DOLFINx takes a vertex between two ranks' intervals for a boundary point.
    """
    return 1 if cell_type == "interval" else ranks


def position_element(cell_type: str, order: int, dimension: int) -> ufl.AbstractFiniteElement:
    """The finite element that holds the coordinates of a mesh's nodes."""
    return basix.ufl.element(
        "Lagrange", cell_type, order, basix.LagrangeVariant.equispaced, shape=(dimension,)
    )
