"""Describes the element types of Abaqus and CalculiX, and the labels of their faces."""

import re
from dataclasses import dataclass

from nwplmm_fenicsx.domains.files.raw_mesh import DIMENSIONS
from nwplmm_fenicsx.errors import InputError

_SOLIDS = {
    **dict.fromkeys((4, 10), "tetrahedron"),
    **dict.fromkeys((5, 13), "pyramid"),
    **dict.fromkeys((6, 15), "wedge"),
    **dict.fromkeys((8, 20, 27), "hexahedron"),
}
_FACES = dict.fromkeys((3, 6), "triangle") | dict.fromkeys((4, 8, 9), "quadrilateral")
_SHELLS = r"(?:(?:M|R|SFM)3D|STRI|D?S)(\d)"
# How the names begin, up to the number of nodes. What follows that only chooses a formulation.
_FAMILIES = {
    r"(?:[ADQ]?C3D|DCC3D|Q3D|E[M]?C3D|COH3D|SC|CSS)(\d\d?)": _SOLIDS,
    r"(?:CPS|CPEG?|CG?AX|(?:DCC?|AC|EMC|COH)(?:2D|AX))(\d)": _FACES,
    _SHELLS: _FACES,
    r"(?:T[23]D|(?:DCC?|AC)1D|RB?2D|RB3D)(\d)": dict.fromkeys((2, 3), "interval"),
}
_BODILESS = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN[23]D|DCOUP|HEATCAP|GAP|JOINTC")
# The vertices of the first, second, ... facet of each kind of cell.
FACETS = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [
        *([0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0])
    ],
}
# The two faces of a shell or beam. Each stands for the element itself, and not for a facet.
BOTTOM, TOP = -1, -2


@dataclass(frozen=True)
class ElementType:
    """An Abaqus element type such as CPS4, with its cell type and its number of nodes."""

    name: str
    cell_type: str
    nodes: int

    @property
    def is_continuum(self) -> bool:
        """Whether the element fills its space, unlike a shell, membrane, beam or truss."""
        return self.cell_type != "interval" and not re.match(_SHELLS, self.name)

    @property
    def faces(self) -> dict[str, int]:
        """For each label of a face, a row of `FACETS`, or `BOTTOM` or `TOP`."""

        def numbered(letters: str, first: int = 1) -> dict[str, int]:
            return {f"{letters}{first + k}": k for k in range(len(FACETS[self.cell_type]))}

        if DIMENSIONS[self.cell_type] == 3:
            return numbered("S")
        sides = {"SNEG": BOTTOM, "SPOS": TOP}
        if self.is_continuum:
            return numbered("S") | numbered("E") | sides | {"SN": BOTTOM, "SP": TOP}
        # CalculiX expands beams, shells and membranes into solids, and numbers the faces of those.
        expanded = {"S1": BOTTOM, "S2": TOP}
        if self.cell_type == "interval":
            return numbered("END") | sides | expanded | {"S3": TOP, "S5": BOTTOM}
        if re.match(r"S\d|M3D", self.name):
            return numbered("E") | sides | expanded | numbered("S", first=3)
        return numbered("E") | sides


def element_type(name: str) -> ElementType | None:
    """Look up an element type by its name. The result is None for masses, springs and the like."""
    if _BODILESS.match(name):
        return None
    if beam := re.match(r"(?:B|PIPE)[23]([123])", name):
        return ElementType(name, "interval", 3 if beam[1] == "2" else 2)
    for family, kinds in _FAMILIES.items():
        if (match := re.match(family, name)) and int(match[1]) in kinds:
            return ElementType(name, kinds[int(match[1])], int(match[1]))
    raise InputError(
        f"its element type {name[:30]} is not known; give those elements a plain type such as "
        "CPS3, CPS4 or C3D4"
    )
