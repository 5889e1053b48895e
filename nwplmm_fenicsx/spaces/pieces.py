"""Simplices within the cells of a mesh, which a composite quadrature rule splits and cuts."""

import itertools
from functools import cache
from typing import NamedTuple, Self

import basix
import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.minimax.protocol import Array


class Pieces(NamedTuple):
    """A set of simplices, each of which lies within one cell."""

    cells: NDArray[np.intp]
    """The cell that holds each piece."""
    corners: Array
    """The reference coordinates of the vertices, with the shape (pieces, vertices, axes)."""
    origins: NDArray[np.intp]
    """The number of the simplex from which each piece was split."""

    @classmethod
    def covering(cls, cells: NDArray[np.intp], cell_type: basix.CellType, side: int | None) -> Self:
        """Split cells into simplices, or with `side` their facets of that local number."""
        corners = _simplices(cell_type, side)
        cells = np.repeat(cells, len(corners))
        return cls(cells, np.resize(corners, (len(cells), *corners.shape[1:])), cells)

    def chosen(self, mask: NDArray | slice) -> "Pieces":
        """Return the pieces that a mask, an index array or a slice selects."""
        return Pieces(self.cells[mask], self.corners[mask], self.origins[mask])

    def sorted(self, keys: Array) -> "Pieces":
        """Sort the vertices of each piece by `keys`, which has a row for each piece."""
        order = keys.argsort(axis=1)[:, :, None]
        return self._replace(corners=np.take_along_axis(self.corners, order, axis=1))

    def split(self, first: NDArray, second: NDArray, fractions: Array) -> "Pieces":
        """Split each piece at a fraction of the way from its `first` to its `second` vertex.

        The result lists all halves that keep the first vertex, and then all that keep the second.
        """
        rows, one, other = np.arange(len(self.cells)), self.corners.copy(), self.corners.copy()
        a, b = self.corners[rows, first], self.corners[rows, second]
        one[rows, second] = other[rows, first] = a + fractions[:, None] * (b - a)
        return joined([self._replace(corners=one), self._replace(corners=other)])

    @property
    def dimension(self) -> int:
        return self.corners.shape[1] - 1

    @property
    def sizes(self) -> Array:
        """The volumes of the pieces in the reference cell, times the factorial of the dimension."""
        edges = self.corners[:, 1:] - self.corners[:, :1]
        if self.dimension == edges.shape[2]:
            return np.abs(np.linalg.det(edges))
        return np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))


def joined(parts: list[Pieces]) -> Pieces:
    """Put several sets of pieces of one dimension into one set."""
    return Pieces(*(np.concatenate(each) for each in zip(*parts, strict=True)))


@cache
def edges_of_simplex(dimension: int) -> tuple[NDArray[np.intp], ...]:
    """Return the first and the second vertex of each edge of a simplex."""
    return np.triu_indices(dimension + 1, 1)


@cache
def _simplices(cell_type: basix.CellType, side: int | None) -> Array:
    """Split the reference cell or a facet into simplices; a cube by Kuhn's triangulation."""
    corners = np.asarray(basix.geometry(cell_type))
    dimension = corners.shape[1] - (side is not None)
    corners = corners if side is None else corners[basix.topology(cell_type)[-2][side]]
    if len(corners) == dimension + 1:
        return corners[None]
    paths = itertools.permutations(2 ** np.arange(dimension))
    return np.array([corners[np.cumsum([0, *path])] for path in paths])
