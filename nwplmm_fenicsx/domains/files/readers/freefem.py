"""Reads FreeFEM's .msh files: three counts, and then labelled vertices, cells and facets."""

from pathlib import Path

from nwplmm_fenicsx.domains.files.raw_mesh import RawMesh, block
from nwplmm_fenicsx.domains.files.readers import text
from nwplmm_fenicsx.errors import InputError

_SIMPLICES = {1: "point", 2: "interval", 3: "triangle", 4: "tetrahedron"}


def read_freefem(path: Path) -> RawMesh:
    content = text.read_text(path)
    rows = text.rows_of(content)
    vertices, cells, facets = map(int, next(rows))
    points, blocks = text.table(rows, vertices, "vertices")[:, :-1], []
    for count, what in ((cells, "cells"), (facets, "boundary elements")):
        if len(listed := text.table(rows, count, what)):
            if (corners := listed.shape[1] - 1) not in _SIMPLICES:
                raise InputError(f"its {what} have {corners} vertices, unlike FreeFEM's")
            blocks.append(block(_SIMPLICES[corners], listed[:, :-1] - 1, listed[:, -1]))
    text.refuse_the_rest(rows)
    return RawMesh(points, blocks, text.unfinished_line(content))
