"""A mesh as a reader finds it in a file, before it is cleaned and checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

DIMENSIONS = {
    **{"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2, "polygon": 2},
    **{"tetrahedron": 3, "hexahedron": 3, "wedge": 3, "pyramid": 3, "polyhedron": 3},
}
# The advice that ends the error about a file which cannot be read as it is.
CONVERT = (
    "have the program that made it, or gmsh, Salome or ParaView, save it as .msh, .med or .vtu"
)
MOSTLY_UNUSED = "most of its nodes belong to no element: cells, or their curvature, may be missing"
PAIRS_UNREAD = "it pairs periodic sides, but only those of a gmsh file can be used"
# More tags than this are the elements' own numbers, or a field's values.
_MAX_TAGS = 1000


@dataclass(frozen=True)
class Block:
    """Some elements of one type, which may be cells, facets or anything else."""

    cell_type: str
    """DOLFINx's name for the type, or another name if the type cannot be used."""
    dimension: int
    nodes: NDArray
    """The point numbers, as (elements, nodes), with the vertices first."""
    reference_nodes: NDArray | None = None
    """Where an element's nodes lie in DOLFINx's reference cell; None if they are in VTK's order."""
    groups: dict[str, NDArray] = field(default_factory=dict)
    """The rows of `nodes` that belong to each named group."""


@dataclass(frozen=True)
class RawMesh:
    """What every reader returns: the points, the blocks of elements, and their names."""

    points: NDArray
    blocks: list[Block]
    notices: list[str] = field(default_factory=list)
    """What the user should know about the file, although it could be read."""
    node_groups: dict[str, NDArray] = field(default_factory=dict)
    """Named sets of points, which stand for the boundary facets that they span."""
    open_ended: bool = False
    """Whether the file ends in its list of cells, with nothing to show that the list is whole."""
    may_lack_body: bool = False
    """Whether a body may have been left out on writing, so that only its boundary is there."""
    surfaces: list["RawMesh"] = field(default_factory=list)
    """Each curved part of a gmsh script's geometry, as cells of a high order."""
    pairs: list[NDArray] = field(default_factory=list)
    """For each pair of periodic sides, rows with the numbers of a point and of its image."""


def face_type(vertices: int) -> str:
    """The type of a point, an edge or a face that has so many vertices."""
    return {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}.get(vertices, "polygon")


def block(cell_type: str, nodes: ArrayLike, tags: ArrayLike | None = None) -> Block:
    """Make a block of elements in VTK's order of nodes, with a group for each of their tags."""
    groups = {} if tags is None else tagged_groups({"tags": np.asarray(tags)}, {})
    return Block(cell_type, DIMENSIONS[cell_type], np.asarray(nodes, np.int64), None, groups)


def tagged_groups(data: Mapping[str, NDArray], names: Mapping[int, str]) -> dict[str, NDArray]:
    """Group elements by their tags: gmsh's physical tags, or else the first integer array."""
    for key in sorted(data, key=lambda key: key != "gmsh:physical"):
        tags = np.asarray(data[key])
        if key != "gmsh:geometrical" and tags.size == len(tags) and (tags % 1 == 0).all():
            numbers = [int(tag) for tag in np.unique(tags) if tag or key != "gmsh:physical"]
            if len(numbers) <= _MAX_TAGS:
                return {names.get(tag, str(tag)): np.flatnonzero(tags == tag) for tag in numbers}
    return {}
