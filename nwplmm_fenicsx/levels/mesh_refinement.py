"""Refines the mesh of a domain locally or uniformly, or raises the order of its curved cells."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.curved_boundaries import entities_on, project_nodes
from nwplmm_fenicsx.domains.distribute import distribute, position_element
from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.limits import MAX_GEOMETRY_ORDER
from nwplmm_fenicsx.domains.local_mesh import curved_mesh, own_cell_count
from nwplmm_fenicsx.domains.refinement import children_of, curve, refine
from nwplmm_fenicsx.levels.parent_cells import ParentCellMap
from nwplmm_fenicsx.parallel import fetched, global_numbers
from nwplmm_fenicsx.spaces.cells import cell_nodes, node_coordinates


@dataclass(frozen=True)
class MeshRefinementThresholds:
    """How a mesh is bisected and partitioned, and how far its under-resolved data are refined."""

    imbalance: float = 1.25
    """The cells are partitioned again when one rank has this many times the mean number."""
    stretch: float = 0.01
    """DOLFINx bisects the longest edge first, and breaks a tie by the vertices' numbers. It gets
    a mesh stretched from its centre by this fraction, so that mirror images break ties alike."""
    data_growth: int = 2
    """Refining for the data may multiply the unknowns by this, or by more in its first step."""
    extra_dofs: int = 3000
    """Refining for the data may add so many more unknowns, which cost little."""
    part_of_max_dofs: float = 0.25
    """Refining for the data may use this fraction of `max_dofs`, so an enriched level fits too."""


THRESHOLDS = MeshRefinementThresholds()


def can_refine_locally(domain: Domain) -> bool:
    """Whether single cells can be refined. On a periodic mesh, the sides would no longer match."""
    cell_type = domain.mesh.topology.cell_name()
    return cell_type == "interval" or (
        cell_type in ("triangle", "tetrahedron") and not domain.periods
    )


def curved_for_degree(domain: Domain, degree: int) -> tuple[Domain, ParentCellMap]:
    """Curve the same cells enough for elements of this degree. Collective."""
    mesh, order = domain.mesh, min(degree, MAX_GEOMETRY_ORDER)
    if domain.surfaces and order > _order(mesh):
        domain = replace(domain, mesh=curve(mesh, order, domain.surfaces))
    return domain, ParentCellMap.same_cells(mesh, domain.mesh)


def refined_domain(
    domain: Domain, marked: NDArray[np.bool_], centre: NDArray
) -> tuple[Domain, ParentCellMap]:
    """Halve the edges of the marked own cells, or of all unless `can_refine_locally`. Collective.

    A symmetry about the `centre` that keeps the mesh and the marks keeps the new mesh too.
    """
    mesh = domain.mesh
    if can_refine_locally(domain):
        cell_map = _balanced(_bisected(mesh, marked, centre))
        cell_map = replace(cell_map, new=_with_geometry(cell_map, domain))
    else:
        children = children_of(mesh.topology.cell_name())
        parents = ParentCellMap.same_cells(mesh, mesh).parents
        corners = np.tile(children, (len(parents), 1, 1))
        cell_map = ParentCellMap(
            mesh, refine(mesh, domain.surfaces), parents.repeat(len(children)), corners
        )
    # The named parts are found at once, or each mesh would keep all earlier ones alive.
    named = {name: cell_map.facets(facets) for name, facets in domain.boundaries.items()}
    regions = {name: cell_map.cells(cells) for name, cells in domain.regions.items()}
    fine = replace(domain, mesh=cell_map.new, boundaries=named, regions=regions, find_parent=None)
    return fine, cell_map


def _order(mesh: Mesh) -> int:
    return int(mesh.ufl_domain().ufl_coordinate_element().degree)


def _straight_copy(mesh: Mesh, points: NDArray, *, balance: bool) -> Mesh:
    """Copy the own cells, with other points for their vertices. Collective.

    The `original_cell_index` of a copied cell is its global number in the given mesh.
    """
    nodes, cell_type = mesh.geometry.index_map(), mesh.topology.cell_name()
    numbers = global_numbers(nodes)
    vertices = cell_nodes(mesh)[: own_cell_count(mesh), : reference_cell.vertex_count(cell_type)]
    own = points[: nodes.size_local]
    return distribute(mesh.comm, cell_type, own, numbers[vertices], 1, balance=balance)


def _origins(mesh: Mesh) -> NDArray[np.int64]:
    return np.array(mesh.topology.original_cell_index[: own_cell_count(mesh)], np.int64)


def _bisected(mesh: Mesh, marked: NDArray[np.bool_], centre: NDArray) -> ParentCellMap:
    """Refine by DOLFINx's bisection. The new mesh does not yet have the right coordinates."""
    comm, dimension = mesh.comm, mesh.topology.dim
    points = node_coordinates(mesh) - centre[: node_coordinates(mesh).shape[1]]
    points /= comm.allreduce(np.abs(points).max(initial=0), MPI.MAX)
    points *= 1 + THRESHOLDS.stretch * (points**2).sum(axis=1, keepdims=True)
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
    corners = np.rint(2 * corners.swapaxes(1, 2)) / 2
    return ParentCellMap(mesh, fine, _origins(coarse)[parents], corners)


def _balanced(cell_map: ParentCellMap) -> ParentCellMap:
    """Partition the new mesh again, if one rank has too many of its cells."""
    mesh, comm = cell_map.new, cell_map.new.comm
    counts = comm.allgather(own_cell_count(mesh))
    if mesh.topology.dim == 1 or max(counts) <= THRESHOLDS.imbalance * np.mean(counts):
        return cell_map
    axes = node_coordinates(cell_map.old).shape[1]
    partitioned = _straight_copy(mesh, mesh.geometry.x[:, :axes], balance=True)
    rows = (fetched(comm, x, _origins(partitioned)) for x in (cell_map.parents, cell_map.corners))
    return ParentCellMap(cell_map.old, partitioned, *rows)


def _with_geometry(cell_map: ParentCellMap, domain: Domain) -> Mesh:
    """Give the new cells their parents' shapes, and put boundary nodes on the true surfaces."""
    old, order = cell_map.old, _order(cell_map.old)
    nodes = node_coordinates(old)[cell_nodes(old)]
    element = position_element(old.topology.cell_name(), order, nodes.shape[2])
    positions = fem.Function(fem.functionspace(cell_map.new, element))
    source = old.ufl_domain().ufl_coordinate_element().basix_element
    points = positions.x.array.reshape(-1, nodes.shape[2])
    values = cell_map.evaluated(nodes, source, element.basix_element.points)
    points[positions.function_space.dofmap.list] = values
    positions.x.scatter_forward()
    # A new vertex lies just off its surface, so the facets that belong there are found as children.
    for surface in domain.surfaces:
        children = cell_map.facets if nodes.shape[2] == old.topology.dim else cell_map.cells
        project_nodes(positions, surface, children(entities_on(old, surface)))
    return curved_mesh(positions, order)
