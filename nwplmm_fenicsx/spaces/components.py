"""Splits a function space into its scalar Lagrange components."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.local_mesh import locate_in_table
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import basis, cell_nodes, geometry_element, sides_of
from nwplmm_fenicsx.spaces.quadrature import CHUNK, Quadrature


@dataclass(frozen=True)
class Component:
    """One scalar component of a function space, with a collapsed `space` of its own."""

    space: fem.FunctionSpace
    positions: NDArray[np.intp] | slice
    """The indices of the component's unknowns in a local array of the whole space."""

    @cached_property
    def points(self) -> Array:
        """The coordinates of the component's nodes, as the rows x, y and z.

        DOLFINx would compute each node once for every cell that holds it.
        """
        mesh, dofmap = self.space.mesh, self.space.dofmap
        count = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        cells, columns = locate_in_table(dofmap.list, count)
        reference, nodes = self.space.ufl_element().basix_element.points, cell_nodes(mesh)[cells]
        weights = basis(geometry_element(mesh), reference)[0][columns]
        return np.array([np.einsum("pn,pn->p", weights, x[nodes]) for x in mesh.geometry.x.T])

    def load(self, quadrature: Quadrature, source: Array, table: Array) -> Array:
        """Integrate a source times each basis function in `table` over this rank's cells."""
        dofs, index_map = self.space.dofmap.list[quadrature.cells], self.space.dofmap.index_map
        sums = np.zeros(index_map.size_local + index_map.num_ghosts)
        source = np.broadcast_to(source, (len(dofs), table.shape[1]))
        weighted = table * quadrature.weights
        for first in range(0, len(dofs), CHUNK):
            cells = slice(first, first + CHUNK)
            by_cell = np.dot(weighted, (source[cells] * quadrature.jacobians[cells]).T)
            np.add.at(sums, dofs[cells].T.astype(np.intp).ravel(), by_cell.ravel())
        return sums

    def dofs_in(self, cells: NDArray | slice) -> NDArray[np.int32]:
        """Return a row for each cell, with the indices of its unknowns in a local array."""
        own = self.space.dofmap.list[cells]
        return own if isinstance(self.positions, slice) else self.positions[own].astype(np.int32)

    def on_facets(self, facets: NDArray[np.int32]) -> tuple[NDArray, NDArray]:
        """Return a cell at each facet, and a row of the facet's unknowns in `space`. Collective."""
        cells, sides = sides_of(self.space.mesh, facets)
        closure = np.array(self.space.ufl_element().entity_closure_dofs[-2], np.intp)
        return cells, self.space.dofmap.list[cells[:, None], closure[sides]]


def components_of(space: fem.FunctionSpace) -> list[Component]:
    """Return the scalar components of a space, or none unless all are Lagrange. Collective."""
    if space.num_sub_spaces == 0:
        parts = [Component(space, slice(None))]
    else:
        collapsed = (leaf.collapse() for leaf in scalar_parts(space))
        parts = [Component(leaf, np.ravel(positions)) for leaf, positions in collapsed]
    elements = [part.space.ufl_element() for part in parts]
    lagrange = all(element.element_family == basix.ElementFamily.P for element in elements)
    return parts if lagrange else []


def scalar_parts(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """Yield the subspaces of a space that have no subspaces themselves, without collapsing them."""
    if space.num_sub_spaces == 0:
        yield space
    for index in range(space.num_sub_spaces):
        yield from scalar_parts(space.sub(index))
