"""The built-in boxes: intervals, rectangles and cubes. Each rank generates its own block."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.boundaries import Marker, marked_boundaries
from nwplmm_fenicsx.domains.distribute import ranks_with_cells
from nwplmm_fenicsx.domains.domain import Domain, VertexWeights
from nwplmm_fenicsx.domains.local_mesh import straight_mesh
from nwplmm_fenicsx.domains.options import Options
from nwplmm_fenicsx.domains.periods import Period
from nwplmm_fenicsx.domains.shapes.grid_partition import block_vertex_weights, block_vertices
from nwplmm_fenicsx.domains.shapes.thresholds import THRESHOLDS
from nwplmm_fenicsx.errors import InputError

_FACES = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}


@dataclass(frozen=True)
class Box:
    """A box of equal bricks, `counts` along each axis. A brick is one cell or a few simplices."""

    center: Sequence[float]
    lengths: Sequence[float]
    counts: Sequence[int]
    cell_type: str
    periodic_axes: Sequence[int]
    surfaces = ()

    @property
    def has_parent(self) -> bool:
        return self._coarser() != self

    def cell_count(self) -> float:
        return math.prod(self.counts) * len(_cells_of_a_brick(self.cell_type))

    def build(self, comm: MPI.Comm, degree: int) -> Domain:
        """Generate the mesh, which is the same for every degree. Collective."""
        ranks = ranks_with_cells(comm.size, self.cell_type)
        bricks, indices, vertex_map = block_vertices(comm, self.counts, ranks)
        counts = np.array(self.counts)
        # Measured from the centre, so that mirror images agree to the last bit.
        points = np.array(self.center) + (indices - counts / 2) / counts * self.lengths
        mesh = straight_mesh(comm, self.cell_type, vertex_map, points, self._cells(bricks, indices))
        markers = {
            name: self._face(axis, end)
            for axis, names in enumerate(_FACES[len(self.counts)])
            for name, end in zip(names, (-0.5, 0.5), strict=True)
        }
        periods = [
            Period(low, high, np.eye(3), self.lengths[axis] * np.eye(3)[axis])
            for axis, (low, high) in enumerate(_FACES[len(counts)])
            if axis in self.periodic_axes
        ]
        named = marked_boundaries(mesh, markers)
        return Domain(mesh, named, find_parent=self._parent, periods=periods)

    def _coarser(self) -> Self:
        """The box with edges about twice as long.

        Each count keeps its parity, so the mesh keeps its symmetry. If the bricks are oblong, only
        their short edges grow, as multigrid needs.
        """
        edges = np.divide(self.lengths, self.counts)
        counts = [
            count - 2 * (count // 4) if edge < THRESHOLDS.oblong * edges.min() else count
            for count, edge in zip(self.counts, edges, strict=True)
        ]
        return replace(self, counts=counts)

    def _parent(self, mesh: Mesh) -> tuple[Domain, VertexWeights] | None:
        if not self.has_parent:
            return None
        coarse, ranks = self._coarser(), ranks_with_cells(mesh.comm.size, self.cell_type)
        weights = block_vertex_weights(mesh.comm, self.counts, coarse.counts, ranks)
        return coarse.build(mesh.comm, 1), weights

    def _cells(self, bricks: Sequence[range], indices: NDArray) -> NDArray:
        """The cells of some bricks. A vertex is given by its row in the grid `indices`."""
        corners = _cells_of_a_brick(self.cell_type)
        row_of = np.empty([len(span) + 1 for span in bricks], dtype=np.int32)
        row_of[tuple((indices - [span.start for span in bricks]).T)] = np.arange(len(indices))
        along_axes = []
        for axis, span in enumerate(bricks):
            brick = np.arange(len(span)).reshape(-1, *[1] * (axis + 2))
            # Neighbouring bricks are split as mirror images, which keeps the box's symmetry.
            mirrored = (span.start + brick) % 2 if len(corners) > 1 else 0
            along_axes.append(brick + (corners[..., axis] ^ mirrored))
        return row_of[tuple(along_axes)].reshape(-1, corners.shape[1])

    def _face(self, axis: int, end: float) -> Marker:
        position = self.center[axis] + end * self.lengths[axis]
        return lambda x: abs(x[axis] - position) < self.lengths[axis] / self.counts[axis] / 4


def interval(options: Options) -> Box:
    return _box(options, [options.length("length", 2)], 192)


def square(options: Options) -> Box:
    return _box(options, [options.length("side", 2)] * 2, 24)


def rectangle(options: Options) -> Box:
    return _box(options, [options.length("width", 4), options.length("height", 2)], 24)


def cube(options: Options) -> Box:
    return _box(options, [options.length("side", 2)] * 3, 14)


def _box(options: Options, lengths: list[float], default_cells: int) -> Box:
    center = options.point("center", len(lengths))
    counts = options.cells(default_cells, lengths)
    cell_type = options.cell(len(lengths))
    split = 2 ** options.refine()
    if max(map(abs, center)) > THRESHOLDS.max_box_offset * min(lengths):
        raise InputError("center is so far out that rounding would distort the cells; move it in")
    periodic = options.periodic(len(lengths))
    return Box(center, lengths, [count * split for count in counts], cell_type, periodic)


def _cells_of_a_brick(cell_type: str) -> NDArray:
    """The corners of the unit brick's cells, as (cells, vertices, axes)."""
    if cell_type in ("quadrilateral", "hexahedron"):
        return reference_cell.nodes(cell_type, 1).astype(np.int64)[None]
    # Kuhn's split: one simplex for each path along the edges to the opposite corner.
    dimension = reference_cell.DIMENSIONS[cell_type]
    path = np.tri(dimension + 1, dimension, -1, dtype=np.int64)
    return np.array([path[:, axes] for axes in itertools.permutations(range(dimension))])
