"""Checks a .msh or .unv file for content that gmsh would skip without a warning."""

import re
from collections import Counter

from nwplmm_fenicsx.domains.files.raw_mesh import CONVERT
from nwplmm_fenicsx.domains.files.readers import unknown_cards
from nwplmm_fenicsx.errors import InputError

_DEFINING = (
    *("PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "ParametricNodes", "Elements"),
    *("Periodic", "GhostElements", "NOD", "NOE", "ELM"),
)
_HARMLESS = (
    *("MeshFormat", "Comments", "Parametrizations", "InterpolationScheme"),
    *("NodeData", "ElementData", "ElementNodeData"),
)
# The datasets of a universal file that gmsh reads: nodes, elements and groups.
_UNV_READ = (2411, 2412, 2435, 2452, 2467, 2477)
_UNV_OLD_MESH = (15, 71, 780, 781)
_UNV_OLD_GROUPS = (752, 2417, 2429, 2430, 2432)
# Headers, units, coordinate systems, materials, properties, restraints, loads and results.
_UNV_HARMLESS = (
    *(151, 156, 164, 2400, 18, 2420, 773, 1710, 1714, 1716, 748, 772, 776, 789, 2437, 2448, 2470),
    *(754, 755, 756, 757, 782, 790, 791, 792, 55, 56, 57, 58, 82, 2414, 2431),
)


def check_msh(content: bytes) -> list[str]:
    """Refuse lists of which gmsh would keep only a part, and give a notice of unknown sections."""
    ends = re.findall(rb"\n\$(?:End|END)(\w+)(?=\s|$)", content)
    sections = Counter(name.decode() for name in ends)
    for name in ("Nodes", "Elements"):
        # The file of a view repeats the same mesh for each step.
        pattern = rf"(?s)\n\${name}\s.*?\$End{name}".encode()
        if sections[name] > 1 and len(set(re.findall(pattern, content))) > 1:
            raise InputError(f"it holds several sections ${name}, and gmsh keeps one; join them")
    if header := re.search(rb"\$MeshFormat\s+([24])\S*\s+0\s", content[: 1 << 16]):
        _check_count(content, in_blocks=header[1] == b"4")
    # The format allows further sections anywhere, so where one stands says nothing about it.
    unknown = (name for name in sections if name not in _DEFINING + _HARMLESS)
    return unknown_cards.check(unknown, _DEFINING, "$")


def check_unv(numbers: list[int]) -> list[str]:
    """Refuse the datasets of a mesh that gmsh does not read, and give a notice of unknown ones."""
    notices, unknown = [], []
    for number in dict.fromkeys(numbers):
        if number in _UNV_OLD_MESH:
            raise InputError(
                f"gmsh does not read the nodes or elements of dataset {number}; {CONVERT}"
            )
        if number in _UNV_OLD_GROUPS:
            notices.append(f"the groups of its dataset {number} are not read")
        elif number not in _UNV_READ + _UNV_HARMLESS:
            unknown.append(str(number))
    return notices + unknown_cards.check(unknown, (), "dataset ")


def _check_count(content: bytes, in_blocks: bool) -> None:
    """Refuse a text file with more elements than it announces, since gmsh would skip them."""
    section = content.partition(b"\n$Elements")[2].partition(b"$End")[0]
    if not (lines := list(filter(bytes.strip, section.splitlines()))):
        return
    try:
        count = int(lines[0].split()[0])
        end = 1 if in_blocks else 1 + count
        for _ in range(count if in_blocks else 0):
            end += 1 + abs(int(lines[end].split()[3]))
    except (IndexError, ValueError):
        return  # gmsh names the damage
    if end < len(lines):
        surplus = lines[end].decode(errors="replace").strip()[:60]
        raise InputError(f"its $Elements hold more than their counts announce, from {surplus!r}")
