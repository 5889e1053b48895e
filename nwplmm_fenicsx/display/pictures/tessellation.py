"""Turns finite element functions into values on straight cells, as many as a picture needs."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from nwplmm_fenicsx.display.sampling import Nodes, exact_degree
from nwplmm_fenicsx.spaces.cells import cell_nodes

# By the cells' dimension: about how many pieces make a smooth picture, and the most per edge.
_SMOOTH = {1: (2_000, 12), 2: (12_000, 8), 3: (40_000, 5)}
_MOST_TRIANGLES = 300_000
_CLUSTERS_ACROSS = 320
_HEXAHEDRON = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
# A cell's vertices in VTK's order.
_OUTLINES = {
    "interval": [0, 1],
    "triangle": [0, 1, 2],
    "quadrilateral": [0, 1, 3, 2],
    "tetrahedron": [0, 1, 2, 3],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}


@dataclass(frozen=True)
class Drawing:
    points: NDArray[np.float64]
    cells: NDArray[np.int32]
    """Segments, triangles, tetrahedra or hexahedra, by their corners."""
    fields: list[NDArray[np.float64]]
    """Values at the points: every component of the first function, then of the second, ..."""
    mesh: NDArray[np.float64] | None = None
    """The vertices of each of the mesh's own cells, if they are to be shown."""

    @property
    def dimension(self) -> int:
        return min(self.cells.shape[1] - 1, 3)

    @property
    def flat(self) -> bool:
        """Whether the cells lie in the first `dimension` coordinates, unlike a manifold's."""
        extents = np.ptp(self.points, axis=0)
        return bool(np.all(extents[self.dimension :] <= 1e-9 * extents.max()))


def drawing_of(functions: Sequence[fem.Function], *, with_mesh: bool = False) -> Drawing:
    """The drawing of functions of one space, whose mesh lies on one rank."""
    space = functions[0].function_space
    nodes = Nodes(space, _pieces_per_edge(space))
    pieces = _pieces(nodes.space.element.basix_element)
    drawing = Drawing(
        nodes.space.tabulate_dof_coordinates(),
        nodes.space.dofmap.list[:, pieces].reshape(-1, pieces.shape[1]),
        [values for u in functions for values in nodes.values(u)],
    )
    if drawing.dimension == 2 and len(drawing.cells) > _MOST_TRIANGLES:
        drawing = clustered(drawing, _CLUSTERS_ACROSS)
    if not with_mesh:
        return drawing
    order = _OUTLINES[space.mesh.topology.cell_name()]
    return replace(drawing, mesh=space.mesh.geometry.x[cell_nodes(space.mesh)[:, order]])


def clustered(drawing: Drawing, across: int) -> Drawing:
    """Merge the triangles' points in each box of a grid; each field keeps its max and min."""
    corner, extents = drawing.points.min(axis=0), np.ptp(drawing.points, axis=0)
    widths = np.maximum(extents, 1e-6 * extents.max()) / across
    boxes = np.rint((drawing.points - corner) / widths).astype(np.int64)
    keys = np.ravel_multi_index(tuple(boxes.T), (across + 1,) * 3)
    extremes = [pick(values) for values in drawing.fields for pick in (np.argmax, np.argmin)]
    keys[extremes] = -1 - np.array(extremes)
    _, cluster, counts = np.unique(keys, return_inverse=True, return_counts=True)

    def means(values: NDArray) -> NDArray[np.float64]:
        return np.bincount(cluster, values) / counts

    cells = cluster.astype(np.int32)[drawing.cells]
    return Drawing(
        np.column_stack([means(coordinate) for coordinate in drawing.points.T]),
        cells[np.all(cells != np.roll(cells, 1, axis=1), axis=1)],
        [means(values) for values in drawing.fields],
    )


def _pieces_per_edge(space: fem.FunctionSpace) -> int:
    topology, degree = space.mesh.topology, exact_degree(space)
    if degree == 1 and topology.cell_type.name not in ("quadrilateral", "hexahedron"):
        return 1
    wanted, most = _SMOOTH[topology.dim]
    smooth = (wanted / topology.index_map(topology.dim).size_global) ** (1 / topology.dim)
    # On a fine mesh the function's own nodes are closer than the picture's pixels.
    affordable = int(3.5 * smooth)
    return max(1, min(most, max(round(smooth), min(degree, affordable))))


def _pieces(element: basix.finite_element.FiniteElement) -> NDArray[np.intp]:
    """Cut the reference cell along its lattice of nodes."""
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
