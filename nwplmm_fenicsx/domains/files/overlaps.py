"""Finds bodies of a mesh that overlap or touch, although they share no nodes there.

Wherever that happens, an edge of the boundary runs through a cell to which it does not belong.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.serial_mesh import SerialMesh

# Simplices that fill each kind of cell. In a hexahedron they surround the diagonal.
_SIMPLICES = {
    "quadrilateral": [[0, 1, 3], [0, 2, 3]],
    "hexahedron": [[0, a, a + b, 7] for a in (1, 2, 4) for b in (1, 2, 4) if a != b],
}


@dataclass(frozen=True)
class OverlapThresholds:
    """When an edge of the boundary counts as running through a cell."""

    touching: float = 1e-9
    """An edge touches a cell if it is this near, in barycentric coordinates."""
    min_stretch: float = 1e-4
    """At least this fraction of the edge must lie in the cell, so that one point does not count."""
    batch_edges: int = 2000
    """So many edges are tested at once, which limits the memory."""


THRESHOLDS = OverlapThresholds()


def overlapping_edges(mesh: SerialMesh, exterior: NDArray) -> NDArray:
    """Find some boundary edges that run through other cells, given the `exterior` facets."""
    if mesh.points.shape[1] > mesh.dimension:
        return exterior[:0]
    at_boundary = np.flatnonzero(np.isin(mesh.vertices, exterior).any(axis=1))
    local = reference_cell.entities(mesh.cell_type, 1)
    edges = mesh.cells[at_boundary][:, local].reshape(-1, 2)
    kept = np.isin(edges, exterior).sum(axis=1) >= min(mesh.dimension, 2)
    edges, first = np.unique(np.sort(edges[kept]), axis=0, return_index=True)
    bulges = _bulges(mesh)
    edge_bulges = bulges[at_boundary.repeat(len(local))[kept][first]]
    # A single body can only meet itself where two stretches of its boundary cross.
    cells = at_boundary if _is_connected(mesh) else np.arange(len(mesh.cells))
    for edge, cell in _near_pairs(mesh.points[edges], mesh.points[mesh.vertices[cells]]):
        cell = cells[cell]
        apart = ~(mesh.vertices[cell][:, :, None] == edges[edge][:, None]).any(axis=(1, 2))
        edge, cell = edge[apart], cell[apart]
        for simplex in _SIMPLICES.get(mesh.cell_type, [range(mesh.dimension + 1)]):
            corners = mesh.points[mesh.cells[cell][:, simplex]]
            margins = 2 * (edge_bulges[edge] + bulges[cell])
            if (inside := _runs_through(mesh.points[edges[edge]], corners, margins)).any():
                return edges[edge[inside]]
    return edges[:0]


def _is_connected(mesh: SerialMesh) -> bool:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    rows, columns = mesh.cells[:, :1].repeat(mesh.cells.shape[1]), mesh.cells.ravel()
    graph = coo_array((np.ones(len(rows), bool), (rows, columns)), (len(mesh.points),) * 2)
    return bool(connected_components(graph, directed=False)[0] == 1)


def _bulges(mesh: SerialMesh) -> NDArray:
    """For each cell, a bound on its distance from the simplices between its vertices."""
    bulges, corners = np.zeros(len(mesh.cells)), mesh.points[mesh.vertices]
    nodes = reference_cell.nodes(mesh.cell_type, mesh.order)
    straight = reference_cell.basis(mesh.cell_type, 1, nodes)
    for node in range(corners.shape[1], len(nodes)):
        shift = straight[node] @ corners - mesh.points[mesh.cells[:, node]]
        bulges = np.maximum(bulges, np.linalg.norm(shift, axis=1))
    if mesh.cell_type == "hexahedron":  # a face need not be flat
        a, b, c, d = corners[:, reference_cell.facets("hexahedron").T].swapaxes(0, 1)
        normals = np.cross(d - a, c - b)
        twists = np.abs(((b - a) * normals).sum(axis=-1)) / np.linalg.norm(normals, axis=-1)
        flat = twists < THRESHOLDS.touching * np.linalg.norm(d - a, axis=-1)
        bulges += np.where(flat, 0.0, twists).max(axis=1)
    return bulges


def _near_pairs(edges: NDArray, cells: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield batches of the edges and cells whose bounding boxes meet, by their positions."""
    from scipy.spatial import KDTree

    (middles, halves), (centres, reaches) = (
        (
            (each.max(axis=1) + each.min(axis=1)) / 2,
            np.ptp(each, axis=1) * (0.5 + THRESHOLDS.touching),
        )
        for each in (edges, cells)
    )
    # Cells of one size are searched together, so that a few large ones widen no other search.
    sizes = np.ceil(np.log2(reaches.max(axis=1)))
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        tree, reach = KDTree(centres[members]), reaches[members].max()
        for first in range(0, len(edges), THRESHOLDS.batch_edges):
            chosen = np.arange(first, min(first + THRESHOLDS.batch_edges, len(edges)))
            radii = halves[chosen].max(axis=1) + reach
            found = tree.query_ball_point(middles[chosen], radii, np.inf)
            edge = chosen.repeat([len(each) for each in found])
            cell = members[np.concatenate(found).astype(int)]
            distances = np.abs(middles[edge] - centres[cell])
            meet = (distances <= halves[edge] + reaches[cell]).all(axis=1)
            yield edge[meet], cell[meet]


def _runs_through(edges: NDArray, corners: NDArray, margins: NDArray) -> NDArray:
    """Whether a stretch of each edge lies in its simplex, at least a margin from its sides."""
    frames = corners[:, 1:] - corners[:, :1]
    regular = np.linalg.slogdet(frames).sign != 0
    frames[~regular] = np.eye(frames.shape[1])
    gradients = np.linalg.inv(frames)
    gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
    weights = (edges - corners[:, :1]) @ gradients + np.eye(corners.shape[1])[0]
    least = margins[:, None] * np.linalg.norm(gradients, axis=1) - THRESHOLDS.touching
    start, end = weights[:, 0] - least, weights[:, 1] - least
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = start / (start - end)
    enters = np.where(start < 0, np.where(end < 0, 1.0, crossings), 0.0).max(axis=1)
    leaves = np.where(end < 0, np.where(start < 0, 0.0, crossings), 1.0).min(axis=1)
    return regular & (leaves - enters > THRESHOLDS.min_stretch)
