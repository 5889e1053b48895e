"""Samples finite element functions on small straight cells, as many as a picture needs."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import basix
import numpy as np
from dolfinx import cpp, fem
from numpy.typing import NDArray

from nwplmm_fenicsx.display.pictures.thresholds import THRESHOLDS
from nwplmm_fenicsx.display.sampling import EquispacedNodes, exact_degree
from nwplmm_fenicsx.spaces.cells import cell_nodes

# For each dimension of the cells: about how many pieces make a smooth picture, and the largest
# number of pieces into which one edge is cut.
_SMOOTH = {1: (2_000, 12), 2: (12_000, 8), 3: (40_000, 5)}
# Above this number, triangles are merged on a grid that has `_CLUSTERS_ACROSS` boxes per axis.
_MOST_TRIANGLES = 300_000
_CLUSTERS_ACROSS = 320
_HEXAHEDRON = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]


@dataclass(frozen=True)
class Tessellation:
    """The straight cells that approximate a mesh, with the values of functions at their corners."""

    points: NDArray[np.float64]
    cells: NDArray[np.int32]
    """The corners of each segment, triangle, tetrahedron or hexahedron, as rows of `points`."""
    fields: list[NDArray[np.float64]]
    """The values at the points: each component of the first function, then of the second, ..."""
    mesh_cells: NDArray[np.float64] = field(default_factory=lambda: np.empty((0, 0, 3)))
    """The vertices of each of the mesh's own cells. It is empty unless they are to be shown."""

    @property
    def dimension(self) -> int:
        return min(self.cells.shape[1] - 1, 3)

    @property
    def is_flat(self) -> bool:
        """Whether the cells lie in the first `dimension` coordinates, unlike a manifold's."""
        extents = np.ptp(self.points, axis=0)
        return bool(np.all(extents[self.dimension :] <= THRESHOLDS.flat_extent * extents.max()))


def tessellate(functions: Sequence[fem.Function], *, with_mesh: bool = False) -> Tessellation:
    """Tessellate functions of one space. The whole mesh must be on this rank."""
    space = functions[0].function_space
    nodes = EquispacedNodes(space, _pieces_per_edge(space))
    pieces = _pieces(nodes.space.element.basix_element)
    tessellation = Tessellation(
        nodes.space.tabulate_dof_coordinates(),
        nodes.space.dofmap.list[:, pieces].reshape(-1, pieces.shape[1]),
        [values for u in functions for values in nodes.values(u)],
    )
    if tessellation.dimension == 2 and len(tessellation.cells) > _MOST_TRIANGLES:
        tessellation = clustered(tessellation, _CLUSTERS_ACROSS)
    if not with_mesh:
        return tessellation
    cell = space.mesh.topology.cell_type
    order = np.argsort(cpp.io.perm_vtk(cell, cpp.mesh.cell_num_vertices(cell)))  # VTK's order
    vertices = space.mesh.geometry.x[cell_nodes(space.mesh)[:, order]]
    return replace(tessellation, mesh_cells=vertices)


def clustered(tessellation: Tessellation, across: int) -> Tessellation:
    """Simplify triangles by vertex clustering (Rossignac and Borrel, 1993).

    The points in each box of a grid with `across` boxes per axis are merged. The points where a
    field has its maximum or its minimum are kept as they are.
    """
    corner, extents = tessellation.points.min(axis=0), np.ptp(tessellation.points, axis=0)
    widths = np.maximum(extents, THRESHOLDS.visible_extent * extents.max()) / across
    boxes = np.rint((tessellation.points - corner) / widths).astype(np.int64)
    keys = np.ravel_multi_index(tuple(boxes.T), (across + 1,) * 3)
    extremes = [pick(values) for values in tessellation.fields for pick in (np.argmax, np.argmin)]
    keys[extremes] = -1 - np.array(extremes)
    _, cluster, counts = np.unique(keys, return_inverse=True, return_counts=True)

    def means(values: NDArray) -> NDArray[np.float64]:
        return np.bincount(cluster, values) / counts

    cells = cluster.astype(np.int32)[tessellation.cells]
    return Tessellation(
        np.column_stack([means(coordinate) for coordinate in tessellation.points.T]),
        cells[np.all(cells != np.roll(cells, 1, axis=1), axis=1)],
        [means(values) for values in tessellation.fields],
    )


def _pieces_per_edge(space: fem.FunctionSpace) -> int:
    topology, degree = space.mesh.topology, exact_degree(space)
    if degree == 1 and topology.cell_type.name not in ("quadrilateral", "hexahedron"):
        return 1
    wanted, most = _SMOOTH[topology.dim]
    smooth = (wanted / topology.index_map(topology.dim).size_global) ** (1 / topology.dim)
    # All of the function's own nodes are sampled, unless they are closer than the pixels.
    affordable = int(3.5 * smooth)
    return max(1, min(most, max(round(smooth), min(degree, affordable))))


def _pieces(element: basix.finite_element.FiniteElement) -> NDArray[np.intp]:
    """Cut the reference cell along its lattice of nodes, and give each piece's corner nodes."""
    lattice = np.rint(element.points * element.degree).astype(int)
    dimension = lattice.shape[1]
    if element.cell_type in (basix.CellType.triangle, basix.CellType.tetrahedron):
        # In these coordinates a simplex is a union of the cubes' Kuhn simplices.
        lattice = np.cumsum(lattice, axis=1)
    if element.cell_type == basix.CellType.hexahedron:
        shapes = [np.array(_HEXAHEDRON)]
    else:
        orders = itertools.permutations(np.eye(dimension, dtype=int))
        shapes = [np.cumsum([np.zeros(dimension, int), *steps], axis=0) for steps in orders]
    node_at = {tuple(point): node for node, point in enumerate(lattice)}
    pieces = [
        [node_at.get(tuple(corner)) for corner in origin + shape]
        for origin in lattice
        for shape in shapes
    ]
    return np.array([piece for piece in pieces if None not in piece])
