"""Holds a whole mesh in plain arrays on one rank, and distributes it to the other ranks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.boundaries import Sides
from nwplmm_fenicsx.domains.distribute import distribute
from nwplmm_fenicsx.domains.surfaces import PolynomialSurface
from nwplmm_fenicsx.parallel import shared_errors


@dataclass(frozen=True)
class SerialMesh:
    """A mesh with one type of cell, and its named parts, as NumPy arrays."""

    cell_type: str
    order: int
    points: NDArray
    cells: NDArray
    """The point numbers, as (cells, nodes), in DOLFINx's order."""
    sides: Sides = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    surfaces: tuple[PolynomialSurface, ...] = ()
    regions: Mapping[str, NDArray] = field(default_factory=dict)
    """The rows of `cells` that make up each named region."""
    pairs: Mapping[tuple[str, str], NDArray] = field(default_factory=dict)
    """For two periodic `sides`, the coordinates of points and their images: (points, 2, axes)."""

    @property
    def dimension(self) -> int:
        return reference_cell.DIMENSIONS[self.cell_type]

    @property
    def vertices(self) -> NDArray:
        return self.cells[:, : reference_cell.vertex_count(self.cell_type)]

    def facets(self) -> NDArray:
        """The vertices of every cell's facets, one cell after the other."""
        local = reference_cell.facets(self.cell_type)
        return self.cells[:, local].reshape(-1, local.shape[1])

    def exterior_facets(self) -> NDArray:
        facets = self.facets()
        return facets[is_exterior(facets)]

    def without_unused_points(self) -> "SerialMesh":
        used = np.zeros(len(self.points), dtype=bool)
        used[self.cells] = True
        return replace(self, points=self.points[used], cells=(np.cumsum(used) - 1)[self.cells])


def entity_labels(rows: NDArray) -> NDArray:
    """Number entities that are given as rows of vertices. The same vertices get the same number."""
    # Packing a row into one integer is many times faster than numpy.unique along an axis.
    rows = np.sort(rows, axis=1) - rows.min(initial=0)
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return np.unique(keys, return_inverse=True)[1]


def is_exterior(facets: NDArray) -> NDArray:
    """For each row of a mesh's `facets`, whether the facet belongs to one cell only."""
    labels = entity_labels(facets)
    return np.bincount(labels)[labels] == 1


def from_root(comm: MPI.Comm, make: Callable[[], SerialMesh]) -> tuple[Mesh, SerialMesh]:
    """Make a mesh on rank 0 and distribute it. Collective.

    Every rank also gets the `SerialMesh`, but without its points and cells.
    """
    header = None
    with shared_errors(comm):
        if comm.rank == 0:
            whole = make()
            header = replace(whole, points=whole.points[:0], cells=whole.cells[:0])
    header = comm.bcast(header, root=0)
    mine = whole if comm.rank == 0 else header
    return distribute(comm, mine.cell_type, mine.points, mine.cells, mine.order), header
