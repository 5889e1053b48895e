"""Writes a mesh as a .msh file. The function must be run through `isolated`."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.files.raw_mesh import face_type
from nwplmm_fenicsx.domains.files.readers.gmsh_files import (
    GMSH_FAMILIES,
    gmsh_session,
    reference_nodes,
)


def write_msh(
    path: Path,
    cell_type: str,
    order: int,
    points: NDArray,
    cells: NDArray,
    boundaries: Mapping[str, NDArray],
) -> None:
    """Write the cells as the group "domain". All elements are rows of nodes in DOLFINx's order."""
    dimension = reference_cell.DIMENSIONS[cell_type]
    with gmsh_session() as gmsh:
        model = gmsh.model

        def add(entity: int, element_type: str, rows: NDArray) -> None:
            if element_type == "point":
                kind = model.mesh.getElementType("Point", 1)
            else:
                # gmsh reports a Quadrilateral, but wants to be asked for a Quadrangle.
                family = GMSH_FAMILIES[element_type].replace("Quadrilateral", "Quadrangle")
                kind = model.mesh.getElementType(family, order)
                ours = reference_cell.nodes(element_type, order)
                theirs = reference_nodes(gmsh, kind, element_type)
                rows = rows[:, reference_cell.nearest(theirs, among=ours)]
            model.mesh.addElementsByType(entity, kind, [], rows.ravel() + 1)

        body = model.addDiscreteEntity(dimension)
        model.mesh.addNodes(dimension, body, np.arange(len(points)) + 1, points.ravel())
        add(body, cell_type, cells)
        model.addPhysicalGroup(dimension, [body], name="domain")
        for name, facets in boundaries.items():
            part = model.addDiscreteEntity(dimension - 1)
            add(part, face_type(reference_cell.facets(cell_type).shape[1]), facets)
            model.addPhysicalGroup(dimension - 1, [part], name=name)
        gmsh.write(str(path))
