"""Reads VTK's own formats with VTK, since meshio would keep only the last piece of a file."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.files.raw_mesh import Block, RawMesh, block, face_type, tagged_groups
from nwplmm_fenicsx.errors import InputError

SUFFIXES = (".vtk", ".vtu", ".pvtu", ".vtp", ".pvtp", ".vts", ".vtr", ".vti")
# By VTK's numbers: linear, quadratic and Lagrange cells. Bézier cells' points are not nodes.
_ELEMENTS = {
    **dict.fromkeys((1, 2), "point"),
    **dict.fromkeys((3, 21, 68), "interval"),
    **dict.fromkeys((5, 22, 34, 69), "triangle"),
    **dict.fromkeys((8, 9, 23, 28, 70), "quadrilateral"),
    **dict.fromkeys((10, 24, 71), "tetrahedron"),
    **dict.fromkeys((11, 12, 25, 29, 72), "hexahedron"),
    **dict.fromkeys((13, 26, 32, 73), "wedge"),
    **dict.fromkeys((14, 27), "pyramid"),
}
_POLYLINE, _POLYGON = 4, 7
# Pixels and voxels count their corners axis by axis, and the other cells around their faces.
_CORNERS = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}


def read_vtk(path: Path) -> RawMesh:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    points, blocks = list[NDArray](), list[Block]()
    for grid in _pieces(path):
        if grid.GetNumberOfCells():
            blocks += _blocks(grid, sum(map(len, points)))
            points.append(vtk_to_numpy(grid.GetPoints().GetData()).astype(np.float64))
    if not points:
        raise InputError("it holds no cells")
    kept, numbers = _joined(points) if len(points) > 1 else (points[0], np.arange(len(points[0])))
    for each in blocks:
        each.nodes[:] = numbers[each.nodes]
    return RawMesh(kept, blocks, may_lack_body=path.suffix.lower() == ".vtk")


def _pieces(path: Path) -> list[Any]:
    """Read each piece as an unstructured grid. VTK goes on after a fault, so its log is checked."""
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    reports = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(reports)
    reader, count = _reader(path)
    pieces = []
    for index in range(count):
        reader.UpdatePiece(index, count, 0)
        read = reader.GetOutputDataObject(0)
        if said := reports.GetOutput().strip():
            first = re.sub(r"^vtk\w+ \(0x\w+\): ", "", [*said.splitlines(), ""][1] or said)
            raise InputError(f"it is damaged or cut short (VTK reports: {first[:200]})")
        if read is None or not read.IsA("vtkDataSet"):
            raise InputError("it holds no single grid; merge its blocks, and save them as .vtu")
        copy, unstructured = read.NewInstance(), vtkAppendFilter()
        copy.DeepCopy(read)  # the reader reuses its output
        unstructured.SetInputData(copy)
        unstructured.Update()
        pieces.append(unstructured.GetOutput())
    return pieces


def _reader(path: Path) -> tuple[Any, int]:
    """Choose VTK's reader for a file, and count the file's pieces."""
    from vtkmodules import vtkIOLegacy, vtkIOXML

    if path.suffix.lower() == ".vtk":
        reader = vtkIOLegacy.vtkDataSetReader()
        reader.ReadAllScalarsOn()
    else:
        with path.open("rb") as file:
            kind = re.search(rb"<VTKFile[^>]*\stype=[\"'](\w+)", file.read(1 << 16))
        if not (kind and hasattr(vtkIOXML, name := f"vtkXML{kind[1].decode()}Reader")):
            raise InputError("it is damaged, or not one of VTK's XML files")
        reader = getattr(vtkIOXML, name)()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    in_pieces = path.suffix.lower().endswith(("vtu", "vtp"))
    return reader, max(reader.GetNumberOfPieces(), 1) if in_pieces else 1


def _blocks(grid: Any, first_point: int) -> list[Block]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    cells, arrays = grid.GetCells(), grid.GetCellData()
    starts, listed = map(vtk_to_numpy, (cells.GetOffsetsArray(), cells.GetConnectivityArray()))
    types = np.array([grid.GetCellType(cell) for cell in range(len(starts) - 1)])
    numeric = filter(None, map(arrays.GetArray, range(arrays.GetNumberOfArrays())))
    # Arrays such as vtkGhostType are VTK's own, and no tags.
    data = {a.GetName(): vtk_to_numpy(a) for a in numeric if not a.GetName().startswith("vtk")}
    blocks = []
    for kind, count in np.unique([types, np.diff(starts)], axis=1).T.tolist():
        rows = np.flatnonzero((types == kind) & (np.diff(starts) == count))
        nodes = first_point + listed[starts[rows, None] + _CORNERS.get(kind, np.arange(count))]
        if kind == _POLYLINE:
            nodes = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=-1).reshape(-1, 2)
            rows = rows.repeat(count - 1)
        blocks.append(block(_cell_type(kind, count), nodes))
        blocks[-1].groups.update(tagged_groups({key: data[key][rows] for key in data}, {}))
    return blocks


def _cell_type(kind: int, count: int) -> str:
    if kind == _POLYGON:
        return face_type(count) if count > 2 else "polygon"
    if kind != _POLYLINE and kind not in _ELEMENTS:
        from vtkmodules.vtkCommonDataModel import vtkCellTypes

        raise InputError(
            f"its cells of type {vtkCellTypes.GetClassNameFromTypeId(kind)} cannot be used; "
            "in ParaView, apply Triangulate or Tetrahedralize, and save it again"
        )
    return _ELEMENTS.get(kind, "interval")


def _joined(pieces: list[NDArray]) -> tuple[NDArray, NDArray]:
    """Merge the points that pieces repeat along their seams, and return each one's new number.

    Two points of one piece stay apart even at the same place, since they make a crack.
    """
    keys = []
    for points in pieces:  # adding 0.0 turns -0.0 into 0.0
        _, places = np.unique(points + 0.0, axis=0, return_inverse=True)
        order, repeat = np.argsort(places, kind="stable"), np.empty(len(points))
        repeat[order] = np.arange(len(points)) - np.searchsorted(places[order], places[order])
        keys.append(np.column_stack([points + 0.0, repeat]))
    distinct, numbers = np.unique(np.concatenate(keys), axis=0, return_inverse=True)
    return distinct[:, :3], numbers
