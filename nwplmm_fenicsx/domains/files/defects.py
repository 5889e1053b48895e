"""Refuses the meshes on which a solver would give a wrong number without complaint."""

from dataclasses import dataclass

import basix
import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.files.overlaps import overlapping_edges
from nwplmm_fenicsx.domains.files.topology import facets_of, set_labels
from nwplmm_fenicsx.domains.serial_mesh import SerialMesh
from nwplmm_fenicsx.errors import InputError


@dataclass(frozen=True)
class DefectThresholds:
    """When a cell is degenerate, and when two cells have a crack between them."""

    zero_volume: float = 1e-12
    """A cell is degenerate below this volume, relative to the cube on its largest extent."""
    same_place: float = 1e-5
    """Two nodes coincide if they are nearer than this fraction of the length of their edges."""
    on_edge: float = 1e-15
    """A node hangs on an edge if its squared distance is below this fraction of the squared length.
    This is tighter than `same_place`, so that the apex of a thin cell does not count."""
    edge_neighbours: int = 4
    """So many nodes near the middle of each boundary edge are tested for hanging on it."""
    batch_jacobians: int = 500_000
    """So many Jacobians are computed at once, which limits the memory."""


THRESHOLDS = DefectThresholds()


def refuse_defects(mesh: SerialMesh) -> None:
    """Raise an `InputError` if the mesh has degenerate cells, overlaps or cracks."""
    _refuse_degenerate_cells(mesh)
    facets = facets_of(mesh)
    labels = set_labels(facets)
    neighbours = np.bincount(labels)[labels]
    _refuse(mesh, facets[neighbours > 2], "more than two cells meet at one facet")
    _refuse_folds(mesh, facets, labels)
    _refuse_cracks(mesh, facets[neighbours == 1])
    _refuse(
        mesh,
        overlapping_edges(mesh, facets[neighbours == 1]),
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
    samples, _ = basix.make_quadrature(
        basix.CellType[mesh.cell_type], 1 if affine else 2 * mesh.order + 2
    )
    slopes = reference_cell.lagrange(mesh.cell_type, mesh.order).tabulate(1, samples)[1:, :, :, 0]
    step = THRESHOLDS.batch_jacobians // len(samples)
    for start in range(0, len(mesh.cells), step):
        cells = mesh.cells[start : start + step]
        offsets = mesh.points[cells] - mesh.points[cells[:, :1]]
        widths = np.abs(offsets).max(axis=(1, 2), keepdims=True)
        tangents = np.einsum("dsn,cnx->dcsx", slopes, offsets / widths.clip(1e-300), optimize=True)
        volumes = _wedge(tangents)
        sizes = np.linalg.norm(volumes, axis=2)
        _refuse(mesh, cells[sizes.max(axis=1) < THRESHOLDS.zero_volume], "a cell has zero volume")
        agreement = (volumes * volumes.mean(axis=1, keepdims=True)).sum(axis=2)
        _refuse(
            mesh,
            cells[agreement.min(axis=1) <= 0],
            "a cell is turned inside out",
            "mesh it again, finer where the boundary bends",
        )


def _wedge(vectors: NDArray) -> NDArray:
    """The oriented length, area or volume that one to three vectors span, as a vector."""
    if len(vectors) == 1:
        return vectors[0]
    a, b = vectors[:2]
    if a.shape[-1] == 2:
        return a[..., :1] * b[..., 1:] - a[..., 1:] * b[..., :1]
    normal = np.cross(a, b)
    return normal if len(vectors) == 2 else (normal * vectors[2]).sum(axis=-1, keepdims=True)


def _refuse_folds(mesh: SerialMesh, facets: NDArray, labels: NDArray) -> None:
    """Refuse two cells that lie on the same side of the flat facet that they share."""
    if mesh.order > 1 or mesh.cell_type == "hexahedron" or mesh.points.shape[1] > mesh.dimension:
        return
    per_cell = len(facets) // len(mesh.cells)
    centers = mesh.points[mesh.cells].mean(axis=1)
    sides = np.empty(len(facets))
    for side in range(per_cell):
        corners = mesh.points[np.sort(facets[side::per_cell], axis=1).T]
        spanning = np.concatenate([corners[1:], centers[None]]) - corners[0]
        sides[side::per_cell] = np.sign(_wedge(spanning)[:, 0])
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
    near = vertices[
        tree.query((start + end)[:, 0] / 2, k=min(THRESHOLDS.edge_neighbours, len(vertices)))[1]
    ]
    along, offset = end - start, mesh.points[near] - start
    squared = (along**2).sum(axis=2)
    fraction = (offset * along).sum(axis=2) / squared
    off_line = ((offset - fraction[..., None] * along) ** 2).sum(axis=2)
    between_ends = abs(fraction - 0.5) < 0.5 - THRESHOLDS.same_place
    hanging = (off_line < THRESHOLDS.on_edge * squared) & between_ends
    _refuse(
        mesh,
        near[hanging, None],
        "a node hangs on the edge of another cell, which leaves a crack",
        "make the mesh conforming",
    )
