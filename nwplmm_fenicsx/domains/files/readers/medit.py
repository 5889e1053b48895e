"""Reads Medit's .mesh files, as Mmg, FreeFEM and gmsh write them: keywords with counted tables."""

import itertools
import re
from pathlib import Path

import numpy as np

from nwplmm_fenicsx.domains.files.raw_mesh import PAIRS_UNREAD, RawMesh, block
from nwplmm_fenicsx.domains.files.readers import text, unknown_cards
from nwplmm_fenicsx.errors import InputError

_ELEMENTS = {
    "Edges": ("interval", 2),
    "EdgesP2": ("interval", 3),
    "Triangles": ("triangle", 3),
    "TrianglesP2": ("triangle", 6),
    "Quadrilaterals": ("quadrilateral", 4),
    "QuadrilateralsQ2": ("quadrilateral", 9),
    "Tetrahedra": ("tetrahedron", 4),
    "TetrahedraP2": ("tetrahedron", 10),
    "Hexahedra": ("hexahedron", 8),
    "Hexaedra": ("hexahedron", 8),
    "Prisms": ("wedge", 6),
    "Pyramids": ("pyramid", 5),
}
# gmsh lists curved cells under these keywords too, with so many numbers each.
_CURVED = {"Quadrilaterals": (9, 10), "Hexahedra": (21, 28)}
ELEMENT_KEYWORD = r"(Edges|Triangles|Quadrilaterals|Tetrahedra|Hexah?edra|Prisms|Pyramids|Poly)"
# A word that is no number. A pattern that begins with its letter is searched for much faster.
_KEYWORD = re.compile(r"([A-Za-z](?<!\S.)(?!(?i:(?<=n)an|(?<=i)nf(?:inity)?)\b)\w*)")
_DEFINING = ("Vertices", *_ELEMENTS)
# These are followed by a name, which is no keyword.
_NAMED = r'(Identifier|Geometry|MeshSupportOfVertices|IdentityOfMeshSupport)\s+("[^"]*"|\S+)'
# What libMeshb, Mmg and BAMG write for remeshing, and fields of values.
_HARMLESS = re.compile(
    r"MeshVersionFormatted|Dimension|End|Corners|Ridges|Normals|Tangents|BoundingBox|Iterations"
    r"|Time|FloatingPointPrecision|BoundaryLayers|CoarseHexahedra|[ID]RefGroups|NumberOfSubdomains"
    r"|(Maximal)?AngleOfCorner(Bound)?|SubDomain(FromGeom|FromMesh)?|\w+ReferenceElement"
    r"|(Required|Parallel|Fault_|NormalAt|TangentAt|(D|I|HO)?SolAt)\w+|\w+On(Geometric|Support)\w+"
)


def read_medit(path: Path) -> RawMesh:
    _, *parts = _KEYWORD.split(re.sub(_NAMED, "", re.sub(r"#.*", "", text.read_text(path))))
    if "End" not in parts[::2]:
        raise InputError("it is cut short: the keyword End is missing")
    if parts[::2].count("Vertices") != 1:
        raise InputError("it does not hold exactly one list of Vertices")
    dimension, blocks = 0, []
    for keyword, body in itertools.batched(parts, 2):
        if keyword == "Dimension":
            dimension = int(body)
        elif keyword == "Vertices":
            points = _table(keyword, body, dimension + 1)[:, :-1]
        elif keyword in _ELEMENTS:
            cell_type, nodes = _ELEMENTS[keyword]
            listed = _table(keyword, body, nodes + 1, *_CURVED.get(keyword, ()))
            if cell_type == "hexahedron" and listed.shape[1] > nodes + 1:
                raise InputError(
                    "Medit gives no order for the nodes of curved Hexahedra; write .msh"
                )
            blocks.append(block(cell_type, listed[:, :-1] - 1, listed[:, -1]))
        elif re.match(rf"{ELEMENT_KEYWORD}(?!On|References)", keyword):
            raise InputError(f"the order of the nodes of its {keyword} is not known; write .msh")
        elif keyword.startswith(("ExtraVerticesAt", "BezierBasis")):
            raise InputError(f"its {keyword} curves the cells, and is not read; write .msh")
    names = ["" if _HARMLESS.fullmatch(keyword) else keyword for keyword in parts[::2]]
    notices = [PAIRS_UNREAD] * any(name.startswith("Periodic") for name in names)
    names = ["" if name.startswith("Periodic") else name for name in names]
    notices += unknown_cards.check_in_order(names, _DEFINING)
    return RawMesh(points, blocks, notices, may_lack_body=True)


def _table(keyword: str, body: str, width: int, *others: int) -> np.ndarray:
    """Read the table after a keyword. Its rows have `width` numbers, or one of the `others`."""
    count, *words = body.split()
    width = next((other for other in others if len(words) == int(count) * other > 0), width)
    if len(words) != int(count) * width:
        raise InputError(
            f"it is damaged: it announces {count} {keyword} of {width} numbers each, and holds "
            f"{len(words)} numbers"
        )
    return text.numbers(words, keyword).reshape(-1, width)
