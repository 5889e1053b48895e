"""Chooses the cells to refine, in such a way that the mesh keeps the solution's symmetry."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.symmetry.permutations import Permutations
from nwplmm_fenicsx.symmetry.projection import Symmetries

# The shares are sorted into classes that differ by this power of 2, down from the largest.
CLASSES, CLASS_WIDTH = 400, 0.1373


def marked_cells(comm: MPI.Comm, shares: Array, bulk: float) -> NDArray[np.bool_]:
    """Dörfler's rule: the fewest cells that hold this fraction of the shares. Collective."""
    largest = comm.allreduce(shares.max(initial=0.0), MPI.MAX) or 1.0
    depths = -np.log2((shares / largest).clip(1e-300)) / CLASS_WIDTH
    classes = depths.clip(0, CLASSES - 1).astype(int)
    sums = np.cumsum(comm.allreduce(np.bincount(classes, shares, CLASSES)))
    return classes <= np.searchsorted(sums, bulk * sums[-1])


def with_images(
    marked: NDArray[np.bool_], dofs: Dofs, symmetries: Symmetries, u: PETSc.Vec
) -> NDArray[np.bool_]:
    """Add the images of the cells under the maps that take u to itself or to -u. Collective."""
    if not len(maps := symmetries.keeping(u)):
        return marked
    cells = Dofs(fem.functionspace(dofs.space.mesh, ("DG", 0)), [])
    rows = cells.space.dofmap.list[: len(marked), 0]
    points = (cells.coordinates - symmetries.centre[:, None]) / dofs.diameter
    permutations, values = Permutations(cells, points), cells.zeros()
    values[rows] = marked
    given = cells.vector(values)
    total = given.copy()
    for matrix in maps:
        if (scatter := permutations.scatter(matrix)) is not None:
            scatter.scatter(given, total, addv=True)
    return total.array[rows] > 0
