"""Finer meshes of a domain: of a higher order, refined locally, or refined everywhere."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.distribute import distribute, position_element
from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.fitting import entities_on, project_nodes
from nwplmm_fenicsx.domains.limits import MAX_GEOMETRY_ORDER
from nwplmm_fenicsx.domains.local_mesh import curved_mesh
from nwplmm_fenicsx.domains.refinement import children_of, curve, refine
from nwplmm_fenicsx.levels.parent_cells import ParentCellMap, own_cells
from nwplmm_fenicsx.parallel import fetched, global_numbers
from nwplmm_fenicsx.spaces.cells import cell_nodes, node_coordinates

# The ranks share the cells out again when one has this many times its share.
IMBALANCE = 1.25
# DOLFINx bisects the longest edge first, and breaks a tie by the vertices' numbers. It is shown a
# mesh that is stretched away from its centre by this much, so mirror images break ties alike.
STRETCH = 0.01


def is_local(domain: Domain) -> bool:
    """Whether single cells can be refined. Periodic sides would then no longer match."""
    cell_type = domain.mesh.topology.cell_name()
    return cell_type == "interval" or (
        cell_type in ("triangle", "tetrahedron") and not domain.periods
    )


def for_degree(domain: Domain, degree: int) -> tuple[Domain, ParentCellMap]:
    """The same cells, curved enough for elements of this degree. Collective."""
    mesh, order = domain.mesh, min(degree, MAX_GEOMETRY_ORDER)
    if domain.surfaces and order > _order(mesh):
        domain = replace(domain, mesh=curve(mesh, order, domain.surfaces))
    return domain, ParentCellMap.same_cells(mesh, domain.mesh)


def subdivided(
    domain: Domain, marked: NDArray[np.bool_], centre: NDArray
) -> tuple[Domain, ParentCellMap]:
    """Halve the edges of the marked own cells, or of all if the mesh is not `is_local`. Collective.

    Reflections and rotations about the centre that keep the mesh and the marks keep the result.
    """
    mesh = domain.mesh
    if is_local(domain):
        link = _balanced(_bisected(mesh, marked, centre))
        link = replace(link, new=_shaped(link, domain))
    else:
        children = children_of(mesh.topology.cell_name())
        parents = ParentCellMap.same_cells(mesh, mesh).parents
        corners = np.tile(children, (len(parents), 1, 1))
        link = ParentCellMap(
            mesh, refine(mesh, domain.surfaces), parents.repeat(len(children)), corners
        )
    # They are found at once, or each mesh would keep all earlier ones alive.
    named = {name: link.facets(facets) for name, facets in domain.boundaries.items()}
    regions = {name: link.cells(cells) for name, cells in domain.regions.items()}
    return replace(domain, mesh=link.new, boundaries=named, regions=regions, parent=None), link


def _order(mesh: Mesh) -> int:
    return int(mesh.ufl_domain().ufl_coordinate_element().degree)


def _straight_copy(mesh: Mesh, points: NDArray, *, balance: bool) -> Mesh:
    """The own cells on other points. A copy's `original_cell_index` is its global number here."""
    nodes, cell_type = mesh.geometry.index_map(), mesh.topology.cell_name()
    numbers = global_numbers(nodes)
    vertices = cell_nodes(mesh)[: own_cells(mesh), : reference_cell.vertex_count(cell_type)]
    own = points[: nodes.size_local]
    return distribute(mesh.comm, cell_type, own, numbers[vertices], 1, balance=balance)


def _origins(mesh: Mesh) -> NDArray[np.int64]:
    return np.array(mesh.topology.original_cell_index[: own_cells(mesh)], np.int64)


def _bisected(mesh: Mesh, marked: NDArray[np.bool_], centre: NDArray) -> ParentCellMap:
    """The link to a mesh that has the right cells, and not yet the right coordinates."""
    comm, dimension = mesh.comm, mesh.topology.dim
    points = node_coordinates(mesh) - centre[: node_coordinates(mesh).shape[1]]
    points /= comm.allreduce(np.abs(points).max(initial=0), MPI.MAX)
    points *= 1 + STRETCH * (points**2).sum(axis=1, keepdims=True)
    coarse = _straight_copy(mesh, points, balance=False)
    chosen = np.flatnonzero(fetched(comm, marked, _origins(coarse))).astype(np.int32)
    coarse.topology.create_connectivity(dimension, 1)
    edges = meshes.compute_incident_entities(coarse.topology, chosen, dimension, 1)
    fine, parents, _ = meshes.refine(coarse, edges, None, meshes.RefinementOption.parent_cell)
    # DOLFINx lists the parents in the order in which it made the cells.
    parents = parents[_origins(fine) - (comm.exscan(len(parents)) or 0)]
    outer = coarse.geometry.x[cell_nodes(coarse)[parents]]
    edges, offsets = outer[:, 1:] - outer[:, :1], fine.geometry.x[cell_nodes(fine)] - outer[:, :1]
    corners = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ offsets.swapaxes(1, 2))
    return ParentCellMap(
        mesh, fine, _origins(coarse)[parents], np.rint(2 * corners.swapaxes(1, 2)) / 2
    )


def _balanced(link: ParentCellMap) -> ParentCellMap:
    mesh, comm = link.new, link.new.comm
    counts = comm.allgather(own_cells(mesh))
    if mesh.topology.dim == 1 or max(counts) <= IMBALANCE * np.mean(counts):
        return link
    axes = node_coordinates(link.old).shape[1]
    shared = _straight_copy(mesh, mesh.geometry.x[:, :axes], balance=True)
    rows = (fetched(comm, each, _origins(shared)) for each in (link.parents, link.corners))
    return ParentCellMap(link.old, shared, *rows)


def _shaped(link: ParentCellMap, domain: Domain) -> Mesh:
    """The new cells, following their parents' shapes and then the true surfaces."""
    old, order = link.old, _order(link.old)
    nodes = node_coordinates(old)[cell_nodes(old)]
    element = position_element(old.topology.cell_name(), order, nodes.shape[2])
    positions = fem.Function(fem.functionspace(link.new, element))
    source = old.ufl_domain().ufl_coordinate_element().basix_element
    points = positions.x.array.reshape(-1, nodes.shape[2])
    values = link.evaluated(nodes, source, element.basix_element.points)
    points[positions.function_space.dofmap.list] = values
    positions.x.scatter_forward()
    # A new vertex lies just off its surface, so the facets that belong there are found as children.
    for surface in domain.surfaces:
        entities = entities_on(old, surface)
        if nodes.shape[2] == old.topology.dim:
            entities = link.facets(entities)
        else:
            entities = link.cells(entities)
        project_nodes(positions, surface, entities)
    return curved_mesh(positions, order)
