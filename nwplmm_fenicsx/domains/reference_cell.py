"""The reference cells, with DOLFINx's numbering of their nodes and facets."""

from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


@cache
def lagrange(cell_type: str, order: int) -> basix.finite_element.FiniteElement:
    """The equispaced Lagrange element, which describes the shape of a curved cell."""
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type], order, basix.LagrangeVariant.equispaced
    )


def nodes(cell_type: str, order: int) -> NDArray:
    """The reference coordinates of a cell's nodes, with the vertices first."""
    return lagrange(cell_type, order).points


def vertex_count(cell_type: str) -> int:
    return len(nodes(cell_type, 1))


def basis(cell_type: str, order: int, points: NDArray) -> NDArray:
    """The value of each node's basis function (columns) at each reference point (rows)."""
    return lagrange(cell_type, order).tabulate(0, points)[0, :, :, 0]


def entities(cell_type: str, dimension: int) -> NDArray:
    """The vertices of each entity of this dimension in a cell, such as each edge."""
    return np.array(basix.topology(basix.CellType[cell_type])[dimension])


def facets(cell_type: str) -> NDArray:
    """The vertices of each facet of a cell."""
    return entities(cell_type, DIMENSIONS[cell_type] - 1)


def facets_within(cell_type: str, corners: NDArray) -> NDArray[np.bool_]:
    """Whether each facet of a child cell (rows) lies in each facet of its parent (columns).

    `corners` are the child's vertices in the reference cell.
    """
    sides = facets(cell_type)
    # A point lies on a facet when that facet's vertices carry all its weight.
    weights = basis(cell_type, 1, corners[sides].mean(axis=1))
    return np.isclose(weights[:, sides].sum(axis=2), 1)


def nearest(points: NDArray, among: NDArray) -> NDArray:
    """For each point, find the position of the nearest one among a few other points."""
    return np.linalg.norm(points[..., None, :] - among, axis=-1).argmin(axis=-1)
