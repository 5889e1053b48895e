"""Reads XDMF files. meshio cannot read DOLFINx's files once they hold tags or functions."""

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.files.raw_mesh import CONVERT, Block, RawMesh, tagged_groups
from nwplmm_fenicsx.domains.files.readers import unknown_cards
from nwplmm_fenicsx.domains.files.readers.meshio_files import named_block
from nwplmm_fenicsx.errors import InputError

SUFFIXES = (".xdmf", ".xmf")
_IN_A_GRID = ("Grid", "Topology", "Geometry", "Attribute", "Set", "Map", "Time", "Information")
# The attributes of the XML elements that hold the points and cells.
_ATTRIBUTES = {
    "Geometry": (
        *("Name", "name", "GeometryType", "Type", "Reference", "Origin", "Units", "Dimensions"),
        "NumberOfElements",
    ),
    "Topology": (
        *("Name", "TopologyType", "Type", "NumberOfElements", "NodesPerElement", "Dimensions"),
        *("name", "BaseOffset", "Order", "Reference"),
    ),
    "DataItem": (
        *("Name", "ItemType", "Type", "Dimensions", "Rank", "NumberType", "DataType", "Precision"),
        *("Format", "Endian", "Seek", "Reference", "Units"),
    ),
}


def heavy_files(path: Path) -> list[Path]:
    """The files in which an XDMF file keeps its arrays, which XDMF calls heavy data."""
    items = parse_xml(path).iter("DataItem")
    return sorted({_heavy_file(path, item) for item in items if _format(item) != "XML"})


def read_xdmf(path: Path) -> RawMesh:
    """Read the mesh, with the tags of all grids that share its points."""
    root = parse_xml(path)
    if any(each.tag.endswith("include") and each.get("href") for each in root.iter()):
        raise InputError(f"it includes other XML files, which are not read; {CONVERT}")
    for series in root.findall(".//Grid[@CollectionType='Temporal']"):
        for later in series.findall("Grid")[1:]:
            series.remove(later)
    for grid in root.iter("Grid"):
        _check_grid(grid)
    geometries = [g for g in root.findall(".//Grid/Geometry") if "Reference" not in g.attrib]
    if not geometries:
        raise InputError("it holds no grid with a geometry")
    points = _points(path, geometries[0])
    if not all(np.array_equal(_points(path, other), points) for other in geometries[1:]):
        raise InputError("it holds several meshes; write the one to use to a file of its own")
    grids = root.findall(".//Grid[Topology]")
    return RawMesh(points, [block for grid in grids for block in _blocks(path, grid)])


def _check_grid(grid: Element) -> None:
    for child in grid:
        if child.tag in _ATTRIBUTES:
            for each in (child, *child.findall("DataItem")) if child.tag != "DataItem" else ():
                unknown_cards.refuse_parameters(f"<{each.tag}>", each.attrib, _ATTRIBUTES[each.tag])
        elif child.tag not in _IN_A_GRID and not child.tag.endswith("include"):
            raise unknown_cards.refusal(f"<{child.tag}>")
    if len(grid.findall("Topology")) > 1:
        raise InputError(f"one of its grids has several topologies; {CONVERT}")


def _points(path: Path, geometry: Element) -> NDArray:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout not in ("X", "XY", "XYZ"):
        raise InputError(f"its geometry is of type {layout[:40]}; write it as XY or XYZ")
    if any(map(float, geometry.get("Origin", "").split())):
        raise InputError(f"its geometry is shifted by an Origin, which is not read; {CONVERT}")
    points = _array(path, geometry)
    return points if points.ndim == 2 else points.reshape(-1, len(layout))


def _blocks(path: Path, grid: Element) -> list[Block]:
    topology = grid.findall("Topology")[0]
    kind, nodes = topology.get("TopologyType", topology.get("Type", "")), _array(path, topology)
    if "Order" in topology.attrib:
        raise InputError(f"its topology lists the nodes in an order of its own; {CONVERT}")
    nodes = nodes.astype(np.int64) - int(topology.get("BaseOffset", 0))
    if kind.lower() == "mixed":
        from meshio.xdmf.common import translate_mixed_cells

        blocks = [named_block(cells.type, cells.data) for cells in translate_mixed_cells(nodes)]
    else:
        count = len(nodes) if nodes.ndim == 2 else int(topology.attrib["NumberOfElements"])
        blocks = [named_block(kind, nodes.reshape(count, -1))] if count else []
    held = sum(len(block.nodes) for block in blocks)
    if held != (announced := int(topology.get("NumberOfElements", held))):
        raise InputError(f"it is damaged: a grid announces {announced} elements, and holds {held}")
    data = {
        attribute.get("Name", ""): _array(path, attribute)
        for attribute in grid.findall("Attribute")
        if attribute.get("Center") == "Cell"
    }
    start = 0
    for block in blocks:
        rows = slice(start, start := start + len(block.nodes))
        block.groups.update(tagged_groups({name: data[name][rows] for name in data}, {}))
    return blocks


def parse_xml(path: Path) -> Element:
    try:
        return ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"it is cut short, or not XML ({error})") from None


def _format(item: Element) -> str:
    return item.get("Format", "XML").upper()


def _heavy_file(path: Path, item: Element) -> Path:
    text = (item.text or "").strip()
    return path.parent / (text.rpartition(":")[0] if _format(item) == "HDF" else text)


def _array(path: Path, holder: Element) -> NDArray:
    """Read the array of an XML element, from the text, an HDF5 file or a binary file."""
    item = holder.find("DataItem")
    if item is None or "Reference" in item.attrib or len(item):
        raise InputError(f"its {holder.tag} is not a plain array; write an unstructured grid")
    text = (item.text or "").strip()
    if _format(item) == "HDF":
        import h5py

        with h5py.File(_heavy_file(path, item), "r") as file:
            values = file[text.rpartition(":")[2]][()]
    elif _format(item) == "BINARY":
        number_type = item.get("NumberType", item.get("DataType", "Float"))
        endian = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        dtype = f"{endian}{number_type[0].lower()}{item.get('Precision', '4')}"
        values = np.fromfile(_heavy_file(path, item), dtype, offset=int(item.get("Seek", 0)))
    else:
        values = np.array(text.split(), dtype=np.float64)
    return values.reshape([int(length) for length in item.attrib["Dimensions"].split()])
