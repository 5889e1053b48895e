"""The parent-cell map, by which functions, regions and facets pass exactly to a refined mesh."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.local_mesh import listed_on_any_rank, own_cell_count
from nwplmm_fenicsx.levels.transfer import component_pairs
from nwplmm_fenicsx.parallel import fetched
from nwplmm_fenicsx.spaces.cells import basis, cell_facets


@dataclass(frozen=True, eq=False)
class ParentCellMap:
    """Tells in which cell of the old mesh each own cell of the new mesh lies.

    All methods are collective.
    """

    old: Mesh
    new: Mesh
    parents: NDArray[np.int64]
    """The global number of each new cell's parent, which may be on any rank."""
    corners: NDArray[np.float64]
    """Each new cell's vertices in its parent's reference cell, as (cells, vertices, axes)."""

    @classmethod
    def same_cells(cls, old: Mesh, new: Mesh) -> Self:
        """The map between two meshes that have the same cells, perhaps curved differently."""
        numbers = np.arange(*old.topology.index_map(old.topology.dim).local_range)
        vertices = reference_cell.nodes(old.topology.cell_name(), 1)
        return cls(old, new, numbers, np.broadcast_to(vertices, (len(numbers), *vertices.shape)))

    def inherited(self, rows: NDArray) -> NDArray:
        """Given a row for each old cell, return the row of each new cell's parent."""
        return fetched(self.old.comm, rows[: own_cell_count(self.old)], self.parents)

    def evaluated(self, coefficients: NDArray, element: Any, points: NDArray) -> NDArray:
        """Evaluate the old cells' polynomials in a Basix element at points of the new cells.

        The points are given in the reference cell, and are the same for all new cells.
        """
        coefficients = self.inherited(coefficients)
        values = np.empty((len(coefficients), len(points), *coefficients.shape[2:]))
        weights = reference_cell.basis(self.old.topology.cell_name(), 1, points)
        for corners, cells in self._child_types:
            table = basis(element, weights @ corners)[0]
            values[cells] = np.einsum("pn,cn...->cp...", table, coefficients[cells], optimize=True)
        return values

    def prolong(self, function: fem.Function, space: fem.FunctionSpace) -> fem.Function:
        """Write a Lagrange function of the old mesh in a space of the new mesh."""
        result = fem.Function(space, name=function.name)
        for old, new in component_pairs(function, result):
            source, target = (each.ufl_element().basix_element for each in (old, new))
            coefficients = function.x.array[old.function_space.dofmap.list]
            places = new.function_space.dofmap.list[: own_cell_count(self.new)]
            result.x.array[places] = self.evaluated(coefficients, source, target.points)
        result.x.scatter_forward()
        return result

    def cells(self, cells: NDArray[np.int32]) -> NDArray[np.int32]:
        """Find the own new cells that lie in the given old cells."""
        inside = self.inherited(np.isin(np.arange(own_cell_count(self.old)), cells))
        return np.flatnonzero(inside).astype(np.int32)

    def facets(self, facets: NDArray[np.int32]) -> NDArray[np.int32]:
        """Find the new facets that lie in the given old facets, and sort them."""
        marked = self.inherited(_marks(self.old, facets)[cell_facets(self.old)])
        cell_type, of_cells = self.old.topology.cell_name(), cell_facets(self.new)
        found = [facets[:0]]
        for corners, cells in self._child_types:
            for side, within in np.argwhere(reference_cell.facets_within(cell_type, corners)):
                found.append(of_cells[cells[marked[cells, within]], side])
        return np.flatnonzero(_marks(self.new, np.concatenate(found))).astype(np.int32)

    @cached_property
    def _child_types(self) -> list[tuple[NDArray, NDArray]]:
        """The few positions that a child can have in its parent, each with its new cells."""
        count = math.prod(self.corners.shape[1:])
        halves = np.rint(2 * self.corners).reshape(-1, count)
        codes = halves.astype(np.int64) @ 3 ** np.arange(count)
        order = np.argsort(codes, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        return [(self.corners[cells[0]], cells) for cells in groups if len(cells)]


def _marks(mesh: Mesh, facets: NDArray) -> NDArray[np.bool_]:
    """For each of this rank's facets, whether any rank lists it."""
    mesh.topology.create_entities(mesh.topology.dim - 1)
    return listed_on_any_rank(mesh.topology.index_map(mesh.topology.dim - 1), facets)
