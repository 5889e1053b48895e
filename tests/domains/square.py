"""The unit square of 8 x 8 quadrilaterals as input decks, and what a reader makes of a file."""

import numpy as np

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.files.cleaning import clean_mesh
from nwplmm_fenicsx.domains.files.defects import refuse_defects
from nwplmm_fenicsx.domains.files.readers.formats import read_mesh

from domains.plate import lines, nodes_and_cells, write

POINTS = np.array([(x, y) for y in range(9) for x in range(9)]) / 8
QUADS = np.array([[0, 1, 10, 9]]) + [[9 * row + k] for row in range(8) for k in range(8)]
_STEPS = ((np.arange(8) + 0.5) / 8).tolist()
# The middles of the edges on each side.
BOTTOM, TOP = ({(x, y) for x in _STEPS} for y in (0, 1))
LEFT, RIGHT = ({(x, y) for y in _STEPS} for x in (0, 1))
GRIDS = "".join(f"GRID,{k},,{x},{y},0.\n" for k, (x, y) in enumerate(POINTS, 1))
CQUADS = lines(np.insert(QUADS + 1, 0, 1, axis=1), 1, ",", "CQUAD4,")


def abaqus(more="", kind="CPS4"):
    """With the sets `low`, the lowest row of elements, and `east`, the last column."""
    sets = "*Elset, elset=low, generate\n1, 8\n*Elset, elset=east, generate\n8, 64, 8\n"
    return nodes_and_cells(POINTS, QUADS, kind) + sets + more


def nastran(bulk):
    return f"SOL 101\nCEND\nBEGIN BULK\n{bulk}ENDDATA\n"


def read(path, content):
    mesh = clean_mesh(read_mesh(write(path, content)))
    refuse_defects(mesh)
    return mesh


def side(mesh, name):
    """The middles of a name's facets."""
    cell, facet = mesh.sides[name].T
    corners = mesh.cells[cell[:, None], reference_cell.facets(mesh.cell_type)[facet]]
    return set(map(tuple, mesh.points[corners].mean(axis=1).tolist()))
