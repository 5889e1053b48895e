"""Reads SU2's .su2 files: counted lists of cells, points and the facets of each named marker."""

from pathlib import Path

import numpy as np

from nwplmm_fenicsx.domains.files.raw_mesh import Block, RawMesh, block
from nwplmm_fenicsx.domains.files.readers import text, unknown_cards
from nwplmm_fenicsx.errors import InputError

# By VTK's number: the kind of element, and its number of nodes.
_ELEMENTS = {
    **{3: ("interval", 2), 5: ("triangle", 3), 9: ("quadrilateral", 4), 10: ("tetrahedron", 4)},
    **{12: ("hexahedron", 8), 13: ("wedge", 6), 14: ("pyramid", 5)},
    # SU2 has no curved elements, but gmsh writes them.
    **{21: ("interval", 3), 22: ("triangle", 6)},
    **{23: ("quadrilateral", 8), 28: ("quadrilateral", 9)},
    **{24: ("tetrahedron", 10), 25: ("hexahedron", 20), 29: ("hexahedron", 27)},
}
_DEFINING = ("NDIME", "NPOIN", "NELEM", "NMARK", "MARKER_TAG", "MARKER_ELEMS")
_HARMLESS = ("NZONE", "IZONE", "AOA_OFFSET", "AOS_OFFSET")


def read_su2(path: Path) -> RawMesh:
    content = text.read_text(path)
    rows = text.rows_of(content.replace("=", " = "), comment="%")
    counts: dict[str, int] = {}
    blocks, names, number, markers = [], [], 0, 0
    keys: list[str] = []
    for key, *rest in rows:
        if rest[:1] != ["="] or len(rest) < 2:
            if keys and keys[-1] not in ("", *_DEFINING):
                raise unknown_cards.refusal(keys[-1])  # the rows are that keyword's table
            raise InputError(f"it is damaged or cut short at {' '.join([key, *rest])[:60]!r}")
        if key in counts or (key == "NZONE" and rest[1] != "1"):
            raise InputError("it holds several zones; write the one to use to a file of its own")
        if key.startswith(("NPERIODIC", "FFD_")):
            break  # nothing from here on belongs to the mesh
        keys.append("" if key in _HARMLESS else key)
        if key in ("NDIME", "NPOIN", "NELEM", "NMARK"):
            counts[key] = int(rest[1])
        if key == "NPOIN":
            listed = text.counted(rows, counts[key], "points")
            points = text.numbers([row[: counts["NDIME"]] for row in listed], "points")
        elif key == "NELEM":
            blocks += _blocks(rows, counts[key], [])
        elif key == "MARKER_TAG":
            # A named marker also gets a number: that of the marker before it, plus 1.
            name = " ".join(rest[1:])
            number = int(name) if name.isdigit() else number + 1
            names = [name, str(number)]
        elif key == "MARKER_ELEMS":
            blocks += _blocks(rows, int(rest[1]), names)
            markers += 1
    notices = unknown_cards.check_in_order(keys, _DEFINING)
    if not {"NPOIN", "NELEM"} <= counts.keys() or markers != counts.get("NMARK", 0):
        raise InputError(
            "it is cut short: its points, its cells or some of its markers are missing"
        )
    return RawMesh(points, blocks, notices + text.unfinished_line(content))


def _blocks(rows: text.Rows, count: int, names: list[str]) -> list[Block]:
    kinds: dict[str, list[list[str]]] = {}
    for kind, *words in text.counted(rows, count, "elements"):
        cell_type, nodes = _ELEMENTS.get(int(kind), ("", 0))
        if not cell_type or len(words) - nodes not in (0, 1):
            raise InputError(
                f"it is damaged or cut short: an element of type {kind} has {len(words)} nodes"
            )
        kinds.setdefault(cell_type, []).append(words[:nodes])
    blocks = [block(cell_type, text.numbers(rows, "elements")) for cell_type, rows in kinds.items()]
    for each in blocks:
        each.groups.update(dict.fromkeys(names, np.arange(len(each.nodes))))
    return blocks
