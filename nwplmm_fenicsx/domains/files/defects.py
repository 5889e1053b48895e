"""Refuses the meshes on which a solver would give a wrong number without complaint."""

from collections.abc import Iterator

import basix
import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.files.thresholds import THRESHOLDS
from nwplmm_fenicsx.domains.serial_mesh import SerialMesh, entity_labels
from nwplmm_fenicsx.errors import InputError

_JACOBIANS_AT_ONCE, _EDGES_AT_ONCE = 500_000, 2000  # these limit the memory
# Simplices that fill each kind of cell. In a hexahedron they surround the diagonal.
_SIMPLICES = {
    "quadrilateral": [[0, 1, 3], [0, 2, 3]],
    "hexahedron": [[0, a, a + b, 7] for a in (1, 2, 4) for b in (1, 2, 4) if a != b],
}


def refuse_defects(mesh: SerialMesh) -> None:
    """Raise an `InputError` if the mesh has degenerate cells, overlaps or cracks."""
    _refuse_degenerate_cells(mesh)
    facets = mesh.facets()
    labels = entity_labels(facets)
    cell_counts = np.bincount(labels)[labels]
    _refuse(mesh, facets[cell_counts > 2], "more than two cells meet at one facet")
    _refuse_overlapping_neighbours(mesh, facets, labels)
    _refuse_cracks(mesh, facets[cell_counts == 1])
    _refuse(
        mesh,
        _overlapping_edges(mesh, facets[cell_counts == 1]),
        "two bodies overlap, or touch without sharing their nodes",
        "join them before meshing (in gmsh: BooleanFragments or BooleanUnion)",
    )


def _refuse(mesh: SerialMesh, faulty: NDArray, fault: str, remedy: str = "mesh it again") -> None:
    """Raise an `InputError` if there are `faulty` entities, given as rows of point numbers."""
    if len(faulty):
        place = ", ".join(f"{x:.6g}" for x in mesh.points[faulty[0]].mean(axis=0))
        raise InputError(f"{fault}, near ({place}); {remedy}")


def _refuse_degenerate_cells(mesh: SerialMesh) -> None:
    """Refuse a cell whose Jacobian vanishes or changes its sign."""
    affine = mesh.cells.shape[1] == mesh.dimension + 1
    degree = 1 if affine else 2 * mesh.order + 2
    samples, _ = basix.make_quadrature(basix.CellType[mesh.cell_type], degree)
    grads = reference_cell.lagrange(mesh.cell_type, mesh.order).tabulate(1, samples)[1:, :, :, 0]
    step = _JACOBIANS_AT_ONCE // len(samples)
    for start in range(0, len(mesh.cells), step):
        cells = mesh.cells[start : start + step]
        offsets = mesh.points[cells] - mesh.points[cells[:, :1]]
        widths = np.abs(offsets).max(axis=(1, 2), keepdims=True)
        tangents = np.einsum("dsn,cnx->dcsx", grads, offsets / widths.clip(1e-300), optimize=True)
        volumes = _spanned_volume(tangents)
        sizes = np.linalg.norm(volumes, axis=2)
        _refuse(mesh, cells[sizes.max(axis=1) < THRESHOLDS.zero_volume], "a cell has zero volume")
        flips = (volumes * volumes.mean(axis=1, keepdims=True)).sum(axis=2).min(axis=1) <= 0
        remedy = "mesh it again, finer where the boundary bends"
        _refuse(mesh, cells[flips], "a cell is turned inside out", remedy)


def _spanned_volume(vectors: NDArray) -> NDArray:
    """The oriented length, area or volume that one to three vectors span, as a vector."""
    if len(vectors) == 1:
        return vectors[0]
    a, b = vectors[:2]
    if a.shape[-1] == 2:
        return a[..., :1] * b[..., 1:] - a[..., 1:] * b[..., :1]
    normal = np.cross(a, b)
    return normal if len(vectors) == 2 else (normal * vectors[2]).sum(axis=-1, keepdims=True)


def _refuse_overlapping_neighbours(mesh: SerialMesh, facets: NDArray, labels: NDArray) -> None:
    """Refuse two cells that lie on the same side of the flat facet that they share."""
    if mesh.order > 1 or mesh.cell_type == "hexahedron" or mesh.points.shape[1] > mesh.dimension:
        return
    per_cell = len(facets) // len(mesh.cells)
    centers = mesh.points[mesh.cells].mean(axis=1)
    sides = np.empty(len(facets))
    for side in range(per_cell):
        corners = mesh.points[np.sort(facets[side::per_cell], axis=1).T]
        spanning = np.concatenate([corners[1:], centers[None]]) - corners[0]
        sides[side::per_cell] = np.sign(_spanned_volume(spanning)[:, 0])
    _refuse(mesh, facets[abs(np.bincount(labels, sides))[labels] > 1], "two cells overlap")


def _refuse_cracks(mesh: SerialMesh, exterior_facets: NDArray) -> None:
    """Refuse cells that touch without sharing nodes, since they would get a false boundary."""
    from scipy.spatial import KDTree

    vertices = np.unique(exterior_facets)
    if len(vertices) < 2:
        return
    edges = mesh.cells[np.isin(mesh.vertices, vertices).any(axis=1)]
    edges = edges[:, reference_cell.entities(mesh.cell_type, 1)].reshape(-1, 2)
    lengths = np.linalg.norm(mesh.points[edges[:, 1]] - mesh.points[edges[:, 0]], axis=1)
    shortest = np.full(len(mesh.points), np.inf)
    np.minimum.at(shortest, edges, lengths[:, None])
    tree = KDTree(mesh.points[vertices])
    distances = tree.query(mesh.points[vertices], k=2)[0][:, 1]
    _refuse(
        mesh,
        vertices[distances < THRESHOLDS.same_place * shortest[vertices], None],
        "two nodes lie at the same place, which leaves a crack between their cells",
        "merge them (in gmsh: Coherence or BooleanFragments), or give an intended slit a width",
    )

    edges = edges[np.isin(edges, vertices).all(axis=1)]
    start, end = mesh.points[edges.T][:, :, None]
    count = min(THRESHOLDS.edge_neighbours, len(vertices))
    near = vertices[tree.query((start + end)[:, 0] / 2, k=count)[1]]
    along, offset = end - start, mesh.points[near] - start
    squared = (along**2).sum(axis=2)
    fraction = (offset * along).sum(axis=2) / squared
    off_line = ((offset - fraction[..., None] * along) ** 2).sum(axis=2)
    between_ends = abs(fraction - 0.5) < 0.5 - THRESHOLDS.same_place
    hanging = (off_line < THRESHOLDS.on_edge * squared) & between_ends
    fault = "a node hangs on the edge of another cell, which leaves a crack"
    _refuse(mesh, near[hanging, None], fault, "make the mesh conforming")


def _overlapping_edges(mesh: SerialMesh, exterior: NDArray) -> NDArray:
    """Find some edges of the `exterior` facets that run through cells to which they do not belong.

    There are such edges wherever two bodies overlap, or touch without sharing their nodes.
    """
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

    middles, centres = ((each.max(axis=1) + each.min(axis=1)) / 2 for each in (edges, cells))
    half = 0.5 + THRESHOLDS.touching
    edge_radii, cell_radii = np.ptp(edges, axis=1) * half, np.ptp(cells, axis=1) * half
    # Cells of one size are searched together, so that a few large ones widen no other search.
    sizes = np.ceil(np.log2(cell_radii.max(axis=1)))
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        tree, reach = KDTree(centres[members]), cell_radii[members].max()
        for first in range(0, len(edges), _EDGES_AT_ONCE):
            chosen = np.arange(first, min(first + _EDGES_AT_ONCE, len(edges)))
            radii = edge_radii[chosen].max(axis=1) + reach
            found = tree.query_ball_point(middles[chosen], radii, np.inf)
            edge = chosen.repeat([len(each) for each in found])
            cell = members[np.concatenate(found).astype(int)]
            distances = np.abs(middles[edge] - centres[cell])
            meet = (distances <= edge_radii[edge] + cell_radii[cell]).all(axis=1)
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
    return regular & (leaves - enters > THRESHOLDS.min_overlap)
