"""How the cells of one mesh lie in those of another, so that data pass between them exactly."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.levels.transfer import component_pairs
from nwplmm_fenicsx.parallel import fetched
from nwplmm_fenicsx.spaces.cells import basis, cell_facets


def own_cells(mesh: Mesh) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


@dataclass(frozen=True, eq=False)
class ParentCellMap:
    """Every own cell of the new mesh lies in one cell of the old. Collective throughout."""

    old: Mesh
    new: Mesh
    parents: NDArray[np.int64]
    """That cell's global number. It may be on any rank."""
    corners: NDArray[np.float64]
    """Where the cell's vertices lie in its parent's reference cell, as (cells, vertices, axes)."""

    @classmethod
    def same_cells(cls, old: Mesh, new: Mesh) -> Self:
        numbers = np.arange(*old.topology.index_map(old.topology.dim).local_range)
        vertices = reference_cell.nodes(old.topology.cell_name(), 1)
        return cls(old, new, numbers, np.broadcast_to(vertices, (len(numbers), *vertices.shape)))

    def inherited(self, rows: NDArray) -> NDArray:
        """Each new cell's parent's row, of an array with one for each old cell."""
        return fetched(self.old.comm, rows[: own_cells(self.old)], self.parents)

    def evaluated(self, coefficients: NDArray, element: Any, points: NDArray) -> NDArray:
        """The old cells' polynomials, in a Basix element, at reference points of the new cells."""
        coefficients = self.inherited(coefficients)
        values = np.empty((len(coefficients), len(points), *coefficients.shape[2:]))
        weights = reference_cell.basis(self.old.topology.cell_name(), 1, points)
        for corners, cells in self._kinds:
            table = basis(element, weights @ corners)[0]
            values[cells] = np.einsum("pn,cn...->cp...", table, coefficients[cells], optimize=True)
        return values

    def function(self, function: fem.Function, space: fem.FunctionSpace) -> fem.Function:
        """A Lagrange function in a space of the new mesh."""
        result = fem.Function(space, name=function.name)
        for old, new in component_pairs(function, result):
            source, target = (each.ufl_element().basix_element for each in (old, new))
            coefficients = function.x.array[old.function_space.dofmap.list]
            places = new.function_space.dofmap.list[: own_cells(self.new)]
            result.x.array[places] = self.evaluated(coefficients, source, target.points)
        result.x.scatter_forward()
        return result

    def cells(self, cells: NDArray[np.int32]) -> NDArray[np.int32]:
        """The own new cells that lie in these old ones."""
        inside = self.inherited(np.isin(np.arange(own_cells(self.old)), cells))
        return np.flatnonzero(inside).astype(np.int32)

    def facets(self, facets: NDArray[np.int32]) -> NDArray[np.int32]:
        """The new facets that lie in these old ones, sorted."""
        marked = self.inherited(_marks(self.old, facets)[cell_facets(self.old)])
        cell_type, of_cells = self.old.topology.cell_name(), cell_facets(self.new)
        sides, found = reference_cell.facets(cell_type), [facets[:0]]
        for corners, cells in self._kinds:
            # A point lies on a facet when that facet's vertices carry all its weight.
            weights = reference_cell.basis(cell_type, 1, corners[sides].mean(axis=1))
            for side, within in np.argwhere(np.isclose(weights[:, sides].sum(axis=2), 1)):
                found.append(of_cells[cells[marked[cells, within]], side])
        return np.flatnonzero(_marks(self.new, np.concatenate(found))).astype(np.int32)

    @cached_property
    def _kinds(self) -> list[tuple[NDArray, NDArray]]:
        """The few ways in which a cell lies in its parent, each with its cells."""
        halves = np.rint(2 * self.corners).reshape(
            len(self.parents), math.prod(self.corners.shape[1:])
        )
        codes = halves.astype(np.int64) @ 3 ** np.arange(halves.shape[1])
        order = np.argsort(codes, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        return [(self.corners[cells[0]], cells) for cells in groups if len(cells)]


def _marks(mesh: Mesh, facets: NDArray) -> NDArray[np.bool_]:
    """For each of this rank's facets, whether any rank lists it."""
    mesh.topology.create_entities(mesh.topology.dim - 1)
    marks = la.vector(mesh.topology.index_map(mesh.topology.dim - 1))
    marks.array[facets] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return marks.array > 0
