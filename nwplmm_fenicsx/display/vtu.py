"""Writes a distributed mesh with its fields as one file in VTK's XML format, with raw data."""

import html
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from dolfinx import cpp
from numpy.typing import NDArray

from nwplmm_fenicsx.display.sampling import EquispacedNodes
from nwplmm_fenicsx.parallel import global_numbers
from nwplmm_fenicsx.storage.distributed_rows import index_type

# VTK's numbers for each cell type: the linear cell, and the Lagrange cell of any degree.
_CELL_TYPES = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}
_NUMBER_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}

# From version 2.1 on, VTK numbers a Lagrange hexahedron's edges as DOLFINx does.
_HEAD = """<?xml version="1.0" encoding="UTF-8"?>
<VTKFile type="UnstructuredGrid" version="2.2" byte_order="{order}" header_type="UInt64">
<UnstructuredGrid>
<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">
<Points>
{Points}</Points>
<Cells>
{Cells}</Cells>
<PointData Scalars="{first}">
{PointData}</PointData>
</Piece>
</UnstructuredGrid>
<AppendedData encoding="raw">
_"""
_TAIL = b"\n</AppendedData>\n</VTKFile>\n"


@dataclass(frozen=True)
class _Array:
    """One `DataArray` of the file."""

    section: str
    name: str
    part: NDArray
    """The rows that this rank owns."""


def vtu_chunks(
    nodes: EquispacedNodes, fields: Mapping[str, NDArray]
) -> Iterator[bytes | memoryview]:
    """Yield the file's bytes on rank 0, and nothing on the other ranks.

    This is collective: every rank has to exhaust the iterator. Rank 0 holds only one rank's part
    of one array at a time, and no other rank needs to see the file system.
    """
    comm = nodes.space.mesh.comm
    owned = nodes.space.dofmap.index_map.size_local
    arrays = _mesh_arrays(nodes)
    arrays += [_Array("PointData", name, values[:owned]) for name, values in fields.items()]
    sizes = np.array(comm.allgather([array.part.nbytes for array in arrays]))
    totals = sizes.sum(axis=0)
    if comm.rank != 0:
        for array in arrays:
            # A synchronous send keeps the parts from piling up in rank 0's buffers.
            comm.Ssend(np.ascontiguousarray(array.part), dest=0)
        return
    yield _head(nodes, arrays, totals)
    for column, array in enumerate(arrays):
        yield np.uint64(totals[column]).tobytes()
        yield array.part.tobytes()
        for rank in range(1, comm.size):
            part = np.empty(sizes[rank, column] // array.part.itemsize, array.part.dtype)
            comm.Recv(part, source=rank)
            yield part.data
    yield _TAIL


def _mesh_arrays(nodes: EquispacedNodes) -> list[_Array]:
    mesh, dofmap = nodes.space.mesh, nodes.space.dofmap
    cells, points = mesh.topology.index_map(mesh.topology.dim), dofmap.index_map
    per_cell = dofmap.dof_layout.num_dofs
    integer = index_type(cells.size_global * per_cell)
    global_index = global_numbers(points).astype(integer)
    order = np.argsort(cpp.io.perm_vtk(mesh.topology.cell_type, per_cell))
    first, last = cells.local_range
    linear, lagrange = _CELL_TYPES[mesh.topology.cell_type.name]
    cell_type = linear if nodes.space.ufl_element().degree == 1 else lagrange
    return [
        _Array("Points", "Points", nodes.space.tabulate_dof_coordinates()[: points.size_local]),
        _Array("Cells", "connectivity", global_index[dofmap.list[: last - first, order]]),
        _Array("Cells", "offsets", np.arange(first + 1, last + 1, dtype=integer) * per_cell),
        _Array("Cells", "types", np.full(last - first, cell_type, np.uint8)),
    ]


def _head(nodes: EquispacedNodes, arrays: list[_Array], totals: NDArray) -> bytes:
    """Write the XML that precedes the raw data. `totals` has each array's size in bytes."""
    sections = dict.fromkeys(("Points", "Cells", "PointData"), "")
    offset = 0
    for array, total in zip(arrays, totals, strict=True):
        number = f"{_NUMBER_TYPES[array.part.dtype.kind]}{8 * array.part.itemsize}"
        components = 3 if array.section == "Points" else 1
        sections[array.section] += (
            f'<DataArray type="{number}" Name="{html.escape(array.name)}" '
            f'NumberOfComponents="{components}" format="appended" offset="{offset}"/>\n'
        )
        offset += 8 + total
    topology = nodes.space.mesh.topology
    return _HEAD.format(
        order="LittleEndian" if np.little_endian else "BigEndian",
        points=nodes.space.dofmap.index_map.size_global,
        cells=topology.index_map(topology.dim).size_global,
        first=html.escape(next(array.name for array in arrays if array.section == "PointData")),
        **sections,
    ).encode()
