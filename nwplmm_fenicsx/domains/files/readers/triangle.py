"""Reads the .node and .ele files of Triangle and TetGen, with markers in .edge, .poly or .face."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.files.raw_mesh import Block, RawMesh, block
from nwplmm_fenicsx.domains.files.readers import text
from nwplmm_fenicsx.errors import InputError

# By the number of nodes: the kind of cell, and the number of its vertices.
_CELLS = {3: ("triangle", 3), 6: ("triangle", 3), 4: ("tetrahedron", 4), 10: ("tetrahedron", 4)}
# A cell is straight if its nodes' centre is within this fraction of its size from its vertices'.
_STRAIGHT = 1e-6


def read_triangle(path: Path) -> RawMesh:
    notices: list[str] = []
    (_, dimension, *_), nodes = _read(path.with_suffix(".node"), "nodes", notices)
    (_, width, *_), elements = _read(path.with_suffix(".ele"), "cells", notices)
    if width not in _CELLS or elements.shape[1] <= width or nodes.shape[1] <= dimension:
        raise InputError("its header does not fit its rows, or names no triangles or tetrahedra")
    labels, points = nodes[:, 0], nodes[:, 1 : 1 + dimension]
    cells, (cell_type, corners) = text.positions(elements[:, 1 : 1 + width], labels), _CELLS[width]
    # Both programs put further nodes in the middle of straight edges, so those say nothing new.
    shift = points[cells].mean(axis=1) - points[cells[:, :corners]].mean(axis=1)
    sizes = np.ptp(points[cells], axis=1).max(axis=1)
    if (np.linalg.norm(shift, axis=1) > _STRAIGHT * sizes).any():
        raise InputError("its cells are curved, unlike Triangle's and TetGen's; write it as .vtu")
    facets = _facets(path, labels, corners - 1, notices)
    return RawMesh(points, [block(cell_type, cells[:, :corners]), *facets], notices)


def _read(path: Path, what: str, notices: list[str]) -> tuple[list[int], NDArray]:
    """Read a file's first line, which begins with a count, and the rows that it announces."""
    content = text.read_text(path)
    rows = text.rows_of(content)
    header = [int(word) for word in next(rows)]
    if path.suffix == ".poly":  # its segments stand between its points and its holes
        text.counted(rows, header[0], "points")
        header = [int(word) for word in next(rows)]
        return header, text.table(rows, header[0], what)
    listed = text.table(rows, header[0], what)
    text.refuse_the_rest(rows)
    notices += text.unfinished_line(content)
    return header, listed


def _facets(path: Path, labels: NDArray, corners: int, notices: list[str]) -> list[Block]:
    """Read the marked facets from the first file beside the mesh that has any."""
    for suffix in (".edge", ".poly") if corners == 2 else (".face",):
        if path.with_suffix(suffix).is_file():
            (count, *markers), listed = _read(path.with_suffix(suffix), "facets", notices)
            if count and markers and markers[0]:
                # A second-order facet has further nodes before its marker.
                marker = 7 if listed.shape[1] >= 8 else 1 + corners
                nodes = text.positions(listed[:, 1 : 1 + corners], labels)
                return [block("interval" if corners == 2 else "triangle", nodes, listed[:, marker])]
    return []
