"""Finds the cells or facets that have the same vertices, and from them the boundary."""

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.serial_mesh import SerialMesh


def set_labels(rows: NDArray) -> NDArray:
    """Label the rows 0, 1, ... so that rows with the same integers, in any order, are alike."""
    # Packing a row into one integer is many times faster than numpy.unique along an axis.
    rows = np.sort(rows, axis=1) - rows.min(initial=0)
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return np.unique(keys, return_inverse=True)[1]


def facets_of(mesh: SerialMesh) -> NDArray:
    """The vertices of every cell's facets, one cell after the other."""
    local = reference_cell.facets(mesh.cell_type)
    return mesh.cells[:, local].reshape(-1, local.shape[1])


def is_exterior(facets: NDArray) -> NDArray:
    """For each row of `facets_of` a mesh, whether the facet belongs to one cell only."""
    labels = set_labels(facets)
    return np.bincount(labels)[labels] == 1


def exterior_facets(mesh: SerialMesh) -> NDArray:
    """The vertices of each facet on the boundary."""
    facets = facets_of(mesh)
    return facets[is_exterior(facets)]
