"""The named parts of a boundary, whose facets are found only when they are first needed."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial

import numpy as np
from dolfinx.mesh import Mesh, locate_entities_boundary
from numpy.typing import NDArray

type Marker = Callable[[NDArray], NDArray]
"""Tells which points, given as (3, points), lie on a part of the boundary."""

type Sides = Mapping[str, NDArray]
"""Named facets, each as the row (`original_cell_index` of a cell, facet number in that cell)."""


class Boundaries(Mapping[str, NDArray[np.int32]]):
    """Maps each name to its facets. A name's first look-up is collective; listing names is not."""

    def __init__(self, finders: Mapping[str, Callable[[], NDArray]]) -> None:
        self._finders = {name: cache(find) for name, find in finders.items()}

    def __getitem__(self, name: str) -> NDArray[np.int32]:
        return self._finders[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._finders

    def __iter__(self) -> Iterator[str]:
        return iter(self._finders)

    def __len__(self) -> int:
        return len(self._finders)


def marked_boundaries(mesh: Mesh, markers: Mapping[str, Marker]) -> Boundaries:
    """Name the boundary facets whose vertices are all marked by a function."""

    def find(marker: Marker) -> NDArray:
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        return np.sort(locate_entities_boundary(mesh, mesh.topology.dim - 1, marker))

    return Boundaries({name: partial(find, marker) for name, marker in markers.items()})


def listed_boundaries(mesh: Mesh, sides: Sides) -> Boundaries:
    """Name the facets that are listed as sides of cells."""
    topology = mesh.topology

    def find(rows: NDArray) -> NDArray:
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        facets = topology.connectivity(topology.dim, topology.dim - 1)
        cell, side = local_sides(mesh, rows)
        return np.unique(facets.array[facets.offsets[cell] + side])

    return Boundaries({name: partial(find, rows) for name, rows in sides.items()})


def local_sides(mesh: Mesh, rows: NDArray) -> tuple[NDArray, NDArray]:
    """Select this rank's rows of `Sides`, and return their local cells and facet numbers."""
    original = np.asarray(mesh.topology.original_cell_index)
    cells = np.flatnonzero(np.isin(original, rows[:, 0]))
    cells = cells[np.argsort(original[cells])]
    here = rows[np.isin(rows[:, 0], original[cells])]
    return cells[np.searchsorted(original[cells], here[:, 0])], here[:, 1]
