"""Refines a mesh uniformly and curves its cells, in parallel and for every type of cell.

A Lagrange space of higher degree numbers the new nodes across the ranks. The new cells stay
on their parent's rank.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import local_mesh, reference_cell
from nwplmm_fenicsx.domains.boundaries import Sides, local_sides
from nwplmm_fenicsx.domains.curved_boundaries import entities_on, project_nodes
from nwplmm_fenicsx.domains.distribute import position_element
from nwplmm_fenicsx.domains.domain import Domain, FindParent, VertexWeights
from nwplmm_fenicsx.domains.surfaces import Surface
from nwplmm_fenicsx.parallel import global_numbers

# Each child's vertices, as the midpoints of pairs of the parent's vertices. This order (Bey's)
# keeps tetrahedra from degenerating, and gives mirrored parents mirrored children.
_SIMPLEX_CHILDREN = {
    "triangle": ["00 01 02", "01 11 12", "02 12 22", "12 02 01"],
    "tetrahedron": [
        *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
}


def refine(mesh: Mesh, surfaces: Sequence[Surface] = ()) -> Mesh:
    """Halve every edge, and put the new boundary nodes on the surfaces. Collective.

    Elsewhere the children follow their parent's shape, curved or not.
    """
    cell_type, order = mesh.topology.cell_name(), mesh.ufl_domain().ufl_coordinate_element().degree
    vertices = _positions(mesh, 2, surfaces)
    vertex_map, cells = vertices.function_space.dofmap.index_map, _child_nodes(vertices, 1)
    fine = local_mesh.straight_mesh(mesh.comm, cell_type, vertex_map, _points(vertices), cells)
    if order == 1:
        return fine
    old, nodes = _positions(mesh, 2 * order, surfaces), _positions(fine, order, ())
    _points(nodes)[nodes.function_space.dofmap.list] = _points(old)[_child_nodes(old, order)]
    nodes.x.scatter_forward()
    return local_mesh.curved_mesh(nodes, order)


def as_parent(coarse: Domain) -> FindParent:
    """Make the `find_parent` function of a domain whose mesh is `refine(coarse.mesh)`."""

    def find(mesh: Mesh) -> tuple[Domain, VertexWeights]:
        cell_type = mesh.topology.cell_name()
        children = children_of(cell_type)
        weights = reference_cell.basis(cell_type, 1, children.reshape(-1, children.shape[-1]))
        # The children of a cell follow each other, so together they make one row.
        rows = local_mesh.cell_vertices(mesh).reshape(-1, len(weights))
        cells, places = local_mesh.locate_in_table(rows, mesh.topology.index_map(0).size_local)
        sources = global_numbers(coarse.mesh.topology.index_map(0))
        columns = local_mesh.cell_vertices(coarse.mesh)[cells]
        return coarse, VertexWeights(sources, columns, weights[places])

    return find


def refined_sides(parent: Mesh, sides: Sides) -> Sides:
    """Find the named sides of `refine(parent)`, given the named sides of the parent mesh."""
    cell_type = parent.topology.cell_name()
    children, facets = children_of(cell_type), reference_cell.facets(cell_type)
    within = np.array([reference_cell.facets_within(cell_type, child) for child in children])
    pieces = np.array([np.argwhere(within[..., facet]) for facet in range(len(facets))])
    first = parent.topology.index_map(parent.topology.dim).local_range[0]
    refined = {}
    for name, rows in sides.items():
        cell, side = local_sides(parent, rows)
        new_rows = pieces[side]
        new_rows[..., 0] += (first + cell[:, None]) * len(children)
        refined[name] = new_rows.reshape(-1, 2)
    return refined


def refined_regions(parent: Mesh, regions: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """Find the named cells of `refine(parent)`, given the named cells of the parent mesh."""
    children = np.arange(len(children_of(parent.topology.cell_name())), dtype=np.int32)
    return {
        name: (len(children) * cells[:, None] + children).ravel() for name, cells in regions.items()
    }


def curve(mesh: Mesh, order: int, surfaces: Sequence[Surface]) -> Mesh:
    """Raise the order of the cells, and bend them onto the surfaces. Collective.

    The order rises one step at a time, as in Lenoir's construction: the inner nodes then
    follow the boundary smoothly enough for the full rate of convergence.
    """
    positions = None
    for step in range(mesh.ufl_domain().ufl_coordinate_element().degree + 1, order + 1):
        positions = _positions(mesh, step, surfaces, positions)
    return local_mesh.curved_mesh(positions, order)


def children_of(cell_type: str) -> NDArray:
    """The vertices of the reference cell's children, as (children, vertices, axes)."""
    vertices = reference_cell.nodes(cell_type, 1)
    if cell_type not in _SIMPLEX_CHILDREN:
        return (vertices[:, None] + vertices) / 2
    pairs = [[list(pair) for pair in child.split()] for child in _SIMPLEX_CHILDREN[cell_type]]
    return vertices[np.array(pairs).astype(int)].mean(axis=2)


def _positions(
    mesh: Mesh, degree: int, surfaces: Sequence[Surface], bent: fem.Function | None = None
) -> fem.Function:
    """The Lagrange nodes of the mesh, or of the mesh as `bent`, moved onto the surfaces."""
    dimension = mesh.geometry.dim
    space = fem.functionspace(mesh, position_element(mesh.topology.cell_name(), degree, dimension))
    positions = fem.Function(space, dtype=np.float64)
    points = _points(positions)
    if bent is None:
        points[:] = space.tabulate_dof_coordinates()[:, :dimension]
    else:
        positions.interpolate(bent)
    positions.x.scatter_forward()
    for surface in surfaces:
        project_nodes(positions, surface, entities_on(mesh, surface))
    return positions


def _points(positions: fem.Function) -> NDArray:
    return positions.x.array.reshape(-1, positions.function_space.mesh.geometry.dim)


def _child_nodes(positions: fem.Function, order: int) -> NDArray:
    """List each child cell's nodes of this order, as dofs of `positions` of twice that order."""
    cell_type = positions.function_space.mesh.topology.cell_name()
    weights = reference_cell.basis(cell_type, 1, reference_cell.nodes(cell_type, order))
    children = reference_cell.nearest(
        weights @ children_of(cell_type), among=reference_cell.nodes(cell_type, 2 * order)
    )
    return positions.function_space.dofmap.list[:, children].reshape(-1, len(weights))
