"""Reads the XML meshes of legacy DOLFIN, with the facet markers in their <domains>."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from nwplmm_fenicsx.domains.files.raw_mesh import Block, RawMesh, block
from nwplmm_fenicsx.domains.files.readers import text, unknown_cards
from nwplmm_fenicsx.domains.files.readers.xdmf import parse_xml
from nwplmm_fenicsx.errors import InputError

# For each kind of cell: its vertices in VTK's order, its kind of facet, and its facets' vertices.
_CELLS = {
    "interval": ([0, 1], "point", [[0], [1]]),
    "triangle": ([0, 1, 2], "interval", [[1, 2], [0, 2], [0, 1]]),
    "tetrahedron": ([0, 1, 2, 3], "triangle", [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]),
    "quadrilateral": ([0, 1, 3, 2], "", []),
    "hexahedron": ([0, 1, 3, 2, 4, 5, 7, 6], "", []),
}


def read_dolfin(path: Path) -> RawMesh:
    meshes = list(parse_xml(path).iter("mesh"))
    if len(meshes) != 1 or meshes[0].get("celltype") not in _CELLS:
        raise InputError("it is XML, but does not hold exactly one <mesh> of DOLFIN's")
    mesh, cell_type = meshes[0], meshes[0].attrib["celltype"]
    for child in mesh:
        if child.tag not in ("vertices", "cells", "domains", "data"):
            raise unknown_cards.refusal(f"<{child.tag}>")
    corners = ["index", *(f"v{corner}" for corner in _CELLS[cell_type][0])]
    axes = ["index", *"xyz"[: int(mesh.attrib["dim"])]]
    vertices = _attributes(_checked_list(mesh, "vertices", "vertex", ["index", *"xyz"]), axes)
    cells = _attributes(_checked_list(mesh, "cells", cell_type, corners), corners)
    whole = block(cell_type, text.positions(cells[:, 1:], vertices[:, 0]))
    return RawMesh(vertices[:, 1:], [whole, *_marked_facets(mesh, whole, cells[:, 0])])


def _checked_list(mesh: Element, name: str, tag: str, keys: list[str]) -> Element:
    """Find the one list of this name, and check its entries' tag and attributes."""
    entries = mesh.find(name)
    if len(mesh.findall(name)) > 1:
        raise InputError(f"it holds several lists of <{name}>; join them")
    if entries is None or len(entries) != int(entries.get("size", len(entries))):
        raise InputError(f"it is damaged: its <{name}> are missing, or not as many as announced")
    for found, *given in dict.fromkeys((entry.tag, *entry.attrib) for entry in entries):
        if found != tag:
            raise InputError(f"its <{name}> hold a <{found[:40]}> where a <{tag}> is announced")
        unknown_cards.refuse_parameters(f"<{tag}>", given, keys)
    return entries


def _attributes(entries: Element, keys: list[str]) -> np.ndarray:
    rows = [[entry.attrib[key] for key in keys] for entry in entries]
    return text.numbers(rows, entries.tag).reshape(-1, len(keys))


def _marked_facets(mesh: Element, cells: Block, labels: np.ndarray) -> list[Block]:
    _, facet_type, sides = _CELLS[cells.cell_type]
    blocks = []
    for marks in mesh.iterfind(f"domains/mesh_value_collection[@dim='{cells.dimension - 1}']"):
        if facet_type:
            cell, side, value = _attributes(marks, ["cell_index", "local_entity", "value"]).T
            rows = text.positions(cell, labels, "cell")[:, None]
            nodes = cells.nodes[rows, np.array(sides)[side.astype(int)]]
            blocks.append(block(facet_type, nodes, value))
    return blocks
