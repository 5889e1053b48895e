"""Turns the `RawMesh` of a reader into a `SerialMesh` with one type of cell."""

from collections.abc import Mapping
from dataclasses import replace

import basix
import numpy as np
from dolfinx import cpp
from dolfinx.mesh import to_type
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.files.completeness import check_body, check_end, check_unused_nodes
from nwplmm_fenicsx.domains.files.raw_mesh import Block, RawMesh
from nwplmm_fenicsx.domains.files.thresholds import THRESHOLDS
from nwplmm_fenicsx.domains.serial_mesh import SerialMesh, entity_labels, is_exterior
from nwplmm_fenicsx.domains.surfaces import PolynomialSurface
from nwplmm_fenicsx.errors import InputError

_HIGHEST_ORDER = 6
# Second-order cells with nodes on their edges only.
_SERENDIPITY = {("quadrilateral", 8), ("hexahedron", 20)}
_PAIRS_UNUSED = (
    "it pairs periodic sides, but these pairs are not used: each side gets its own condition "
    "unless the domain has periodic = true"
)


def clean_mesh(raw: RawMesh, *, periodic: bool = False) -> SerialMesh:
    """Find the cells and named parts, and drop repeated cells, unused points and flat axes."""
    mesh = cells_of(raw)
    _, first, labels = np.unique(
        entity_labels(mesh.vertices), return_index=True, return_inverse=True
    )
    rows = np.argsort(np.argsort(first))[labels]
    regions = {name: np.unique(rows[given]) for name, given in _regions(raw, mesh).items()}
    mesh = replace(mesh, cells=mesh.cells[np.sort(first)], regions=regions)
    notices = [*raw.notices, *check_end(raw, mesh), *check_unused_nodes(raw)]
    notices += [_PAIRS_UNUSED] * bool(raw.pairs and not periodic)
    listed, lost = _listed_sides(mesh, raw.blocks)
    if lost:
        notices.append(f"some elements of its group {lost[0]!r} border no cell, and are left out")
    mesh = replace(mesh, sides=_spanned_sides(mesh, raw.node_groups) | listed)
    mesh = (_with_periodic_sides(mesh, raw.pairs) if periodic else mesh).without_unused_points()
    if not np.isfinite(mesh.points).all():
        raise InputError("some of its coordinates are NaN or infinite")
    pieces = map(cells_of, raw.surfaces)
    surfaces = tuple(PolynomialSurface(p.cell_type, p.order, p.points[p.cells]) for p in pieces)
    mesh = _straightened(_flattened(replace(mesh, surfaces=surfaces)))
    return replace(mesh, notices=(*notices, *check_body(raw, mesh)))


def cells_of(raw: RawMesh) -> SerialMesh:
    """Select the elements of the highest dimension, and put their nodes in DOLFINx's order."""
    dimension = max((block.dimension for block in raw.blocks if len(block.nodes)), default=0)
    if dimension == 0:
        raise InputError("it holds no cells")
    blocks = [block for block in raw.blocks if block.dimension == dimension and len(block.nodes)]
    kinds = sorted({(block.cell_type, block.nodes.shape[1]) for block in blocks})
    if len(kinds) > 1 or kinds[0][0] not in reference_cell.DIMENSIONS:
        found = " and ".join(f"{name} ({count} nodes)" for name, count in kinds)
        raise InputError(
            f"its cells are of type {found}; mesh it with just one of "
            f"{', '.join(reference_cell.DIMENSIONS)}"
        )
    cell_type, count = kinds[0]
    points = np.asarray(raw.points, dtype=np.float64).reshape(len(raw.points), -1)
    if not dimension <= points.shape[1] <= 3:
        raise InputError(f"its points have {points.shape[1]} coordinates, unfit for a {cell_type}")
    given = np.concatenate([block.nodes for block in blocks]).astype(np.int64)
    if given.min() < 0 or given.max() >= len(points):
        raise InputError("its cells refer to nodes that it does not hold")

    order = _order(cell_type, count)
    nodes = reference_cell.nodes(cell_type, order)
    if blocks[0].reference_nodes is None:
        # In both orders, the nodes that a serendipity cell lacks come last.
        columns = cpp.io.perm_vtk(to_type(cell_type), len(nodes))[:count]
    else:
        columns = reference_cell.nearest(nodes[:count], among=blocks[0].reference_nodes)
    mesh = SerialMesh(cell_type, order, points, given[:, columns])
    return mesh if count == len(nodes) else _with_all_nodes(mesh)


def _order(cell_type: str, count: int) -> int:
    """The polynomial order of a cell that has `count` nodes."""
    if (cell_type, count) in _SERENDIPITY:
        return 2
    for order in range(1, _HIGHEST_ORDER + 1):
        if len(reference_cell.nodes(cell_type, order)) == count:
            return order
    raise InputError(
        f"a {cell_type} with {count} nodes cannot be used; "
        f"write complete Lagrange cells of order 1 to {_HIGHEST_ORDER}"
    )


def _with_all_nodes(mesh: SerialMesh) -> SerialMesh:
    """Add the nodes that serendipity cells lack, in the middle of faces and cells."""
    nodes, count = reference_cell.nodes(mesh.cell_type, 2), mesh.cells.shape[1]
    element = basix.create_element(
        basix.ElementFamily.serendipity,
        basix.CellType[mesh.cell_type],
        2,
        basix.LagrangeVariant.legendre,
        basix.DPCVariant.legendre,
    )
    values = element.tabulate(0, nodes)[0, :, :, 0]
    weights = values[count:] @ np.linalg.inv(values[:count])
    added = (weights @ mesh.points[mesh.cells]).reshape(-1, mesh.points.shape[1])
    numbers = np.arange(len(added)).reshape(len(mesh.cells), -1)
    # Two cells that share a face have to share its node.
    faces = reference_cell.entities(mesh.cell_type, 2)
    labels = entity_labels(mesh.cells[:, faces].reshape(-1, 4))
    _, first = np.unique(labels, return_index=True)
    on_faces = numbers[:, : len(faces)]
    on_faces[:] = on_faces.ravel()[first[labels]].reshape(on_faces.shape)
    cells = np.hstack([mesh.cells, len(mesh.points) + numbers])
    return replace(mesh, points=np.vstack([mesh.points, added]), cells=cells)


def _regions(raw: RawMesh, mesh: SerialMesh) -> dict[str, NDArray]:
    """For each named group of cells, its rows in the result of `cells_of`."""
    groups: dict[str, list[NDArray]] = {}
    first = 0
    for block in (each for each in raw.blocks if each.dimension == mesh.dimension):
        for name, rows in block.groups.items():
            groups.setdefault(name, []).append(first + np.arange(len(block.nodes))[rows])
        first += len(block.nodes)
    return {name: np.concatenate(pieces) for name, pieces in groups.items()}


def _with_periodic_sides(mesh: SerialMesh, pairs: list[NDArray]) -> SerialMesh:
    """Name the periodic sides, given the pairs of their nodes."""
    if not pairs:
        raise InputError("periodic = true needs a gmsh file with Periodic sides, and it has none")
    named = {(f"period {k}a", f"period {k}b"): rows for k, rows in enumerate(pairs, 1)}
    ends = {name: rows[:, end] for names, rows in named.items() for end, name in enumerate(names)}
    if len(sides := _spanned_sides(mesh, ends)) < len(ends):
        raise InputError("one of its periodic sides is no part of its boundary")
    points = {names: mesh.points[rows] for names, rows in named.items()}
    return replace(mesh, sides={**mesh.sides, **sides}, pairs=points)


def _listed_sides(mesh: SerialMesh, blocks: list[Block]) -> tuple[dict[str, NDArray], list[str]]:
    """Locate each named group of facets, and list the groups with facets that border no cell."""
    facets = reference_cell.facets(mesh.cell_type)
    groups: dict[str, list[NDArray]] = {}
    for block in blocks:
        fits = mesh.dimension < 3 or (block.cell_type == "triangle") == (facets.shape[1] == 3)
        if block.dimension == mesh.dimension - 1 and fits:
            for name, rows in block.groups.items():
                groups.setdefault(name, []).append(block.nodes[rows, : facets.shape[1]])
    if not groups:
        return {}, []
    listed = [np.concatenate(pieces).astype(np.int64) for pieces in groups.values()]
    named = np.isin(mesh.vertices, np.concatenate(listed))
    candidates = np.argwhere(named[:, facets].all(axis=2))
    both = [mesh.cells[candidates[:, :1], facets[candidates[:, 1]]], *listed]
    ends = np.cumsum([*map(len, both[:-1])])
    of_cells, *of_groups = np.split(entity_labels(np.concatenate(both)), ends)
    labels = dict(zip(groups, of_groups, strict=True))
    sides = {name: candidates[np.isin(of_cells, labels[name])] for name in groups}
    lost = [name for name in groups if not np.isin(labels[name], of_cells).all()]
    return {name: found for name, found in sides.items() if len(found)}, lost


def _spanned_sides(mesh: SerialMesh, groups: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """For each named set of points, find the exterior facets whose vertices are all in it."""
    if not groups:
        return {}
    facets = mesh.facets()
    exterior, per_cell = np.flatnonzero(is_exterior(facets)), len(facets) // len(mesh.cells)
    return {
        name: np.column_stack(divmod(rows, per_cell))
        for name, nodes in groups.items()
        if len(rows := exterior[np.isin(facets[exterior], nodes).all(axis=1)])
    }


def _rounding(mesh: SerialMesh) -> float:
    """The distance below which coordinates differ only through rounding."""
    extent, largest = np.ptp(mesh.points, axis=0).max(), np.abs(mesh.points).max()
    return THRESHOLDS.mesher_rounding * extent + THRESHOLDS.text_rounding * largest


def _flattened(mesh: SerialMesh) -> SerialMesh:
    """Drop the coordinates that are constant, beginning with the last one."""
    constant = np.flatnonzero(np.ptp(mesh.points, axis=0) <= _rounding(mesh))
    spare = mesh.points.shape[1] - mesh.dimension
    dropped, axes = constant[::-1][:spare], mesh.points.shape[1] - len(constant[:spare])
    surfaces = tuple(
        replace(each, nodes=np.delete(each.nodes, dropped, axis=2))
        for each in mesh.surfaces
        if reference_cell.DIMENSIONS[each.cell_type] == axes - 1
    )
    pairs = {names: np.delete(each, dropped, axis=2) for names, each in mesh.pairs.items()}
    points = np.delete(mesh.points, dropped, axis=1)
    return replace(mesh, points=points, surfaces=surfaces, pairs=pairs)


def _straightened(mesh: SerialMesh) -> SerialMesh:
    """Keep only the vertices if no cell is curved: forms are much cheaper then."""
    if mesh.order == 1:
        return mesh
    nodes, rounding = reference_cell.nodes(mesh.cell_type, mesh.order), _rounding(mesh)
    corners = mesh.points[mesh.vertices]
    for node, weights in enumerate(reference_cell.basis(mesh.cell_type, 1, nodes)):
        if np.abs(weights @ corners - mesh.points[mesh.cells[:, node]]).max() > rounding:
            return mesh
    return replace(mesh, order=1, cells=mesh.vertices).without_unused_points()
