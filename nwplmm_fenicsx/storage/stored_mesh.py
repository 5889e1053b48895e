"""Writes and reads a mesh in an HDF5 file: points, cells, each cell's dofs and boundaries."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.common import IndexMap
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.distribute import FEWEST_CELLS_PER_RANK
from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.local_mesh import listed_on_any_rank, own_cell_count
from nwplmm_fenicsx.parallel import global_numbers
from nwplmm_fenicsx.spaces.cells import cell_facets, cell_nodes, node_coordinates
from nwplmm_fenicsx.storage import safe_io
from nwplmm_fenicsx.storage.distributed_rows import index_type
from nwplmm_fenicsx.storage.hdf5 import Reader, Writer
from nwplmm_fenicsx.storage.layout import Layout, reference_dofs


def write_mesh(file: Writer, domain: Domain, space: fem.FunctionSpace) -> None:
    """Write a mesh and a dofmap in DOLFINx's global numbering, without sorting. Collective."""
    mesh, geometry, dofmap = domain.mesh, domain.mesh.geometry, space.dofmap
    cells = own_cell_count(mesh)
    file.write_rows("points", node_coordinates(mesh)[: geometry.index_map().size_local])
    file.write_rows("cells", _global_indices(geometry.index_map())[cell_nodes(mesh)[:cells]])
    file.write_rows("cell_dofs", _global_indices(dofmap.index_map)[dofmap.list[:cells]])
    origins = np.asarray(mesh.topology.original_cell_index)[:cells, None]
    file.write_rows("original_cells", origins)
    nodes = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    file.write_whole("reference_nodes", nodes)
    file.write_whole("reference_dofs", reference_dofs(space.ufl_element()))
    for number, facets in enumerate(domain.boundaries.values()):
        # A facet is stored as the row of a cell, and its number ("side") within that cell.
        local, sides = np.nonzero(np.isin(cell_facets(mesh), facets, kind="table"))
        rows = mesh.topology.index_map(mesh.topology.dim).local_to_global(local.astype(np.int32))
        file.write_rows(f"boundaries/{number}", np.column_stack([rows, sides]))


def read_geometry(file: Reader, layout: Layout) -> tuple[NDArray, NDArray]:
    """Read this rank's block of the points and its block of the cells. Collective."""
    element = layout.ufl_geometry()
    points = file.read_rows("points", np.float64, (layout.points, element.block_size))
    shape = (layout.cells, element.basix_element.dim)
    return points, file.read_rows("cells", index_type(layout.points), shape, below=layout.points)


def read_mesh(file: Reader, layout: Layout, comm: MPI.Comm, ghosts: GhostMode) -> Mesh:
    """Build the stored mesh. A cell's `original_cell_index` is its row in the file. Collective."""
    points, cells = read_geometry(file, layout)
    partitioner = None
    if comm.size > 1:
        few = layout.cells < FEWEST_CELLS_PER_RANK * comm.size
        partitioner = _all_to_root if few else create_cell_partitioner(ghosts, 2)
    return create_mesh(comm, cells, ufl.Mesh(layout.ufl_geometry()), points, partitioner)


def read_boundaries(file: Reader, layout: Layout, mesh: Mesh) -> dict[str, NDArray[np.int32]]:
    """Read the facets of each named boundary, for a mesh that `read_mesh` built. Collective."""
    if not layout.boundaries:
        return {}
    of_cells = cell_facets(mesh)
    rows = np.asarray(mesh.topology.original_cell_index)
    facet_map = mesh.topology.index_map(mesh.topology.dim - 1)
    boundaries = {}
    for number, name in enumerate(layout.boundaries):
        sides = file.read_whole(f"boundaries/{number}", np.int64, (None, 2))
        if ((sides < 0) | (sides >= (layout.cells, of_cells.shape[1]))).any():
            raise safe_io.damaged(file.path, f"the boundary {name!r} holds an index out of range")
        listed = [
            facets[np.isin(rows, sides[sides[:, 1] == side, 0])]
            for side, facets in enumerate(of_cells.T)
        ]
        # An inner facet may be listed only with the cell that another rank has.
        is_listed = listed_on_any_rank(facet_map, np.concatenate(listed))
        boundaries[name] = np.flatnonzero(is_listed).astype(np.int32)
    return boundaries


def _all_to_root(comm: MPI.Comm, parts: int, cell_types: list, cells: list[NDArray]) -> Any:
    """Assign every cell to rank 0. This is the partitioner for very small meshes."""
    count = len(cells[0]) // cpp.mesh.cell_num_vertices(cell_types[0])
    return cpp.graph.AdjacencyList_int32(np.zeros((count, 1), np.int32))


def _global_indices(index_map: IndexMap) -> NDArray:
    return global_numbers(index_map).astype(index_type(index_map.size_global))
