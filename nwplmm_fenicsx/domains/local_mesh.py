"""Makes a DOLFINx mesh from pieces that are already distributed and numbered, and queries it.

This skips the dual graph and the reordering of `distribute`, which take nearly all its time.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem, la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh, to_type
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.distribute import position_element
from nwplmm_fenicsx.parallel import global_numbers


def straight_mesh(
    comm: MPI.Comm, cell_type: str, vertex_map: IndexMap, points: NDArray, cells: NDArray
) -> Mesh:
    """Make a mesh of each rank's points, own ones first, and cells in local numbers. Collective.

    A cell's `original_cell_index` is its global number.
    """
    cells = np.ascontiguousarray(cells, dtype=np.int32)
    cell_map = IndexMap(comm, len(cells))
    topology = cpp.mesh.Topology(
        to_type(cell_type),
        vertex_map,
        cell_map,
        cpp.graph.AdjacencyList_int32(cells),
        np.arange(*cell_map.local_range),
    )
    return _mesh(comm, topology, 1, vertex_map, points, cells)


def curved_mesh(positions: fem.Function, order: int) -> Mesh:
    """Copy the mesh of `positions`, a function of `position_element`, with its values as nodes."""
    mesh, dofmap = positions.function_space.mesh, positions.function_space.dofmap
    points = positions.x.array.reshape(-1, mesh.geometry.dim)
    return _mesh(mesh.comm, mesh.topology._cpp_object, order, dofmap.index_map, points, dofmap.list)


def cell_vertices(mesh: Mesh) -> NDArray[np.int32]:
    """The vertices of each cell, in the numbering of the topology."""
    vertices = mesh.topology.connectivity(mesh.topology.dim, 0).array
    return vertices.reshape(-1, reference_cell.vertex_count(mesh.topology.cell_name()))


def own_cell_count(mesh: Mesh) -> int:
    """The number of cells that this rank owns."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def summed_over_ranks(index_map: IndexMap, entities: NDArray, values: NDArray) -> NDArray:
    """For each local entity, add up the values that any rank lists with it. Collective.

    `values` has the shape of `entities`, followed by the shape of one value.
    """
    shape = values.shape[entities.ndim :]
    vector = la.vector(index_map, int(np.prod(shape)))
    np.add.at(sums := vector.array.reshape(-1, *shape), entities, values)
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return sums.copy()


def listed_on_any_rank(index_map: IndexMap, entities: NDArray) -> NDArray[np.bool_]:
    """For each local entity, whether any rank has it among its `entities`. Collective."""
    return summed_over_ranks(index_map, entities, np.ones(entities.shape)) > 0


def locate_in_table(table: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """For each number below `count`, find a row and a column of the table that hold it."""
    places = np.zeros(max(table.max(initial=0) + 1, count), np.intp)
    places[table.ravel()] = np.arange(table.size)
    return np.divmod(places[:count], table.shape[1])


def _mesh(
    comm: MPI.Comm,
    topology: cpp.mesh.Topology,
    order: int,
    node_map: IndexMap,
    points: NDArray,
    cells: NDArray,
) -> Mesh:
    element = position_element(topology.cell_type.name, order, points.shape[1])
    geometry = cpp.mesh.Geometry_float64(
        node_map,
        cells,
        fem.coordinate_element(element.basix_element)._cpp_object,
        np.ascontiguousarray(points),
        global_numbers(node_map),
    )
    return Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
