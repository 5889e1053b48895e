"""Checks a file for content that meshio would skip without a warning, or misread."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

from nwplmm_fenicsx.domains.files.raw_mesh import CONVERT
from nwplmm_fenicsx.domains.files.readers import text, unknown_cards
from nwplmm_fenicsx.errors import InputError

# What begins a zone, in the formats that can hold several.
_ZONE_START = {"tecplot": rb"(?im)^\s*ZONE\b", "wkt": rb"TIN"}
# The curved cells whose nodes the format lists in another order than VTK.
_NOT_VTK_ORDER = {"exodus": r"hexahedron\d", "permas": "triangle6|quad9|tetra10"}
# The kind, zone, first and last number of a section of Fluent's nodes, cells or faces.
_FLUENT_SECTION = re.compile(rb"(?m)^\s*\(\s*(?:20|30)?(1[023])\s*\(\s*(\w+)\s+(\w+)\s+(\w+)")
_PERMAS_DEFINING = {"COOR": ("NSET", "CART"), "ELEMENT": ("TYPE", "ESET")}
# The harmless cards of $STRUCTURE. Its sets and surfaces are not read, so none is used wrongly.
_PERMAS_HARMLESS = re.compile(r"[NE]SET(BIN)?|SFSET|SURFACE|RSYS|ELPROP|MPC|FUNCTION|ECHO")
_KRATOS_DEFINING = ("Nodes", "Elements", "Conditions")
_KRATOS_HARMLESS = re.compile(
    r"(ModelPart|Nodal|Elemental|Conditional|Communicator)Data|Properties|Table|Constraints"
    r"|(Local|Ghost)Nodes|(SubModelPart|Mesh)"
    r"(Data|Tables|Properties|Nodes|Elements|Conditions|Geometries|Constraints)?"
)
_FLAC3D_DEFINING = ("G", "Z", "F", "ZGROUP", "FGROUP")


def check_file(path: Path, name: str) -> list[str]:
    """Check a file before meshio reads it, and return the notices of what meshio will skip.

    meshio takes the beginning of some files for the whole, and skips what it does not know. `name`
    is meshio's name for the format.
    """
    content = path.read_bytes() if name in ("stl", "netgen", *_ZONE_START) else b""
    after_the_faces = content.rpartition(b"endfacet")
    if name == "stl" and after_the_faces[1] and b"endsolid" not in after_the_faces[2]:
        raise InputError("it is cut short: endsolid is missing")
    if name == "netgen" and b"endmesh" not in content:
        raise InputError("it is cut short: endmesh is missing")
    if name in _ZONE_START and len(re.findall(_ZONE_START[name], content)) > 1:
        raise InputError(f"it holds several zones, and meshio reads only the first; {CONVERT}")
    if name == "ansys" and not path.read_bytes().rstrip().endswith(b")"):
        raise InputError("it is cut short: its last bracket is missing")
    if name == "permas":
        return _check_permas(text.read_text(path).upper())
    if name == "mdpa":
        return _check_kratos(text.read_text(path))
    if name == "flac3d" and b"\0" not in path.read_bytes()[:8]:
        return _check_flac3d(text.read_text(path))
    return []


def check_mesh(path: Path, name: str, mesh: Any) -> None:
    """Compare the mesh that meshio has read with what the file announces."""
    if name == "ply":
        header = path.read_bytes().partition(b"end_header")[0]
        counts = {kind: int(count) for kind, count in re.findall(rb"element +(\w+) +(\d+)", header)}
        held = len(mesh.points), sum(map(len, mesh.cells))
        if (counts.get(b"vertex"), counts.get(b"face", 0)) != held:
            raise InputError("it is cut short: it holds fewer vertices or faces than it announces")
    if name in ("ply", "avsucd", "tecplot") and _has_more_cells(path, name, mesh):
        raise InputError("it holds more cells than its counts announce")
    if name in _NOT_VTK_ORDER and any(re.match(_NOT_VTK_ORDER[name], c.type) for c in mesh.cells):
        raise InputError(f"meshio does not reorder the nodes of its curved cells; {CONVERT}")
    if name == "ansys":
        _check_fluent(path.read_bytes(), sum(map(len, mesh.cells)))
    if name == "h5m":
        import h5py

        with h5py.File(path, "r") as file:
            if file["tstt/nodes/coordinates"].attrs.get("start_id", 1) != 1:
                raise InputError(f"its nodes are not numbered from 1, as meshio needs; {CONVERT}")


def ends_in_an_element(path: Path) -> bool:
    """Whether a FLAC3D text file, which has no counts and no end mark, ends in an element."""
    content = path.read_bytes()
    last = content.rstrip().rpartition(b"\n")[2].split()
    return b"\0" not in content[:8] and last[:1] in ([b"Z"], [b"F"])


def _has_more_cells(path: Path, name: str, mesh: Any) -> bool:
    """Whether a text file holds more cells than it announces, which meshio would skip."""
    content, cells = path.read_bytes(), sum(map(len, mesh.cells))
    if name == "avsucd":
        return len(re.findall(rb"(?m)^[ \t]*\d+[ \t]+-?\d+[ \t]+[a-z]+[ \t]+\d", content)) > cells
    if name == "ply":
        header, _, body = content.partition(b"end_header")
        rows = re.findall(rb"(?m)^[ \t]*[-+.\d]", body) if b"format ascii" in header else []
        return len(rows) > len(mesh.points) + cells
    # Tecplot's zone is the numbers between its header and the next record.
    zone = re.search(rb"(?ims)^\s*ZONE\b.*?(^[ \t]*[-+.\d].*)", re.sub(rb"#.*", b"", content))
    numbers = re.split(rb"(?im)^[ \t]*(?!nan|inf)[a-z]", zone[1], maxsplit=1)[0] if zone else b""
    read = mesh.points.size + len(mesh.points) * len(mesh.point_data) + cells * len(mesh.cell_data)
    return len(numbers.split()) > read + mesh.cells[0].data.size


def _check_permas(content: str) -> list[str]:
    if not re.search(r"(?m)^\$(END|EXIT|FIN)", content.rpartition("$ELEMENT")[2]):
        raise InputError("it is cut short: $END STRUCTURE is missing")
    if len(re.findall(r"(?m)^\$COOR", content)) > 1:
        raise InputError(f"it holds several lists of nodes, and meshio keeps the last; {CONVERT}")
    unread = r"(?m)^(\$COOR.*\b(CYL|SPH|RSYS)|[ \t]+\$ELEMENT|[ \t]*\$(INCL|READ)).*"
    if line := re.search(unread, content):
        raise InputError(f"meshio passes over {line[0].strip()[:60]!r}; {CONVERT}")
    # The other brackets of a file hold its materials, constraints, loads and results.
    structure = re.split(r"\$END +STRUCTURE", content.split("$STRUCTURE", 1)[-1])[0]
    names = []
    for name, rest in re.findall(r"(?m)^[ \t]*\$(\w+)([^!\n]*)", structure):
        if name in _PERMAS_DEFINING:
            given = re.sub(r"=\s*\S+", "", rest).split()
            unknown_cards.refuse_parameters(f"${name}", given, _PERMAS_DEFINING[name])
        bracket = name in ("ENTER", "EXIT", "END", "FIN")
        names.append("" if bracket or _PERMAS_HARMLESS.fullmatch(name) else name)
    return unknown_cards.check_in_order(names, _PERMAS_DEFINING, "$")


def _check_kratos(content: str) -> list[str]:
    if len(re.findall(r"(?m)^\s*Begin\b", content)) != len(re.findall(r"(?m)^\s*End\b", content)):
        raise InputError("it is cut short: a block has no End")
    if re.search(r"(?m)^\s*Begin Geometries", content):
        raise InputError(f"meshio passes over its Geometries; {CONVERT}")
    lists = re.findall(r"(?ms)^\s*Begin Nodes[^\n]*(.*?)End Nodes", content)
    labels = [row[0] for row in text.rows_of("".join(lists), "//")]
    if len(lists) > 1 or labels != [str(k + 1) for k in range(len(labels))]:
        raise InputError(f"its nodes are not one list numbered from 1, as meshio needs; {CONVERT}")
    names = []
    for begin, name in re.findall(r"(?im)^[ \t]*(Begin[ \t]+)(\w+)", content):
        if name in _KRATOS_DEFINING and begin != "Begin ":
            raise InputError(f"meshio passes over {begin + name!r}; write 'Begin {name}'")
        names.append("" if _KRATOS_HARMLESS.fullmatch(name) else name)
    return unknown_cards.check_in_order(names, _KRATOS_DEFINING)


def _check_flac3d(content: str) -> list[str]:
    names, groups, in_a_group = [], set(), False
    for line in content.split("\n"):
        first, *rest = line.split() or ["*"]
        if first.isdigit() and not in_a_group:
            raise InputError(
                f"meshio passes over {line.strip()[:60]!r}; a group's members have to follow its "
                "name with no blank line or comment between them"
            )
        if first.isdigit():
            continue
        in_a_group = first in ("ZGROUP", "FGROUP")
        if in_a_group and (first, *rest) in groups:
            raise InputError(f"it lists {line.strip()[:60]} twice, and meshio keeps one; join them")
        if in_a_group:
            groups.add((first, *rest))
        if first in ("GRIDPOINT", "ZONE", "FACE"):
            raise InputError(f"meshio passes over its {first} lines; begin them with {first[0]}")
        if not first.startswith(("*", ";")):
            names.append(first)
    return unknown_cards.check_in_order(names, _FLAC3D_DEFINING)


def _check_fluent(content: bytes, held: int) -> None:
    """Compare the totals that a Fluent file's zone 0 announces with what its other zones list."""
    announced, listed = Counter[bytes](), Counter[bytes]()
    for kind, *numbers in _FLUENT_SECTION.findall(content):
        zone, first, last = (int(each, 16) for each in numbers)
        (listed if zone else announced)[kind] += last - first + 1
    if announced - listed:
        raise InputError("it is cut short: it holds fewer nodes, cells or faces than it announces")
    if held != listed[b"12"] + listed[b"13"]:
        raise InputError(f"it gives its cells only by their faces, as Fluent does; {CONVERT}")
