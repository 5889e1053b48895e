"""Quadrature rules on this rank's cells or facets, for integrals that need no compiled form."""

from collections.abc import Callable, Iterator
from functools import cached_property

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.local_mesh import own_cell_count
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import cell_facets, cell_nodes, geometry_element, sides_of

# Work on this many points at a time keeps NumPy's temporary arrays in the processor's cache.
CHUNK = 1 << 15


class Quadrature:
    """The quadrature rule that a UFL measure of a given degree uses. No method communicates."""

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        *,
        cells: NDArray | None = None,
        side: int | None = None,
        like: "Quadrature | None" = None,
    ) -> None:
        """Make the rule on `cells`, or on all own cells. With `side`, make it on that local facet.

        `like` is another rule on the same cells. If the cells are affine, its Jacobians are reused.
        """
        self._mesh, self._like, cell = mesh, like, mesh.basix_cell()
        self.cells = slice(own_cell_count(mesh)) if cells is None else cells
        self._geometry, self._nodes = geometry_element(mesh), cell_nodes(mesh)[self.cells]
        self.cell_count = len(self._nodes)
        self.affine = bool(mesh.ufl_domain().is_piecewise_linear_simplex_domain())
        """Whether the cells are straight simplices, so that each has a constant Jacobian."""
        if side is None:
            self.reference_points, self.weights = basix.make_quadrature(cell, degree)
            self._edges = np.eye(mesh.topology.dim)
        else:
            self.reference_points, self.weights, self._edges = _on_side(cell, side, degree)

    def table(self, element: basix.ufl._ElementBase, axis: int | None = None) -> Array:
        """Tabulate a scalar element, with a row per basis function and a column per point.

        With `axis`, the table holds the derivatives along that axis of the reference cell.
        """
        values = element.basix_element.tabulate(1, self.reference_points)
        return np.ascontiguousarray(values[0 if axis is None else 1 + axis, :, :, 0].T)

    def evaluate(self, function: Callable[..., Array], /, **by_cell: Array) -> Array:
        """Evaluate a function of the coordinates [x, y, z], with a row of values for each cell.

        The arrays in `by_cell` have a row for each cell, and are passed on to the function.
        """
        shapes = self._geometry.tabulate(0, self.reference_points)[0, :, :, 0].T
        values = np.empty((self.cell_count, len(self.weights)))
        for cells, corners in self._chunks(len(self.weights)):
            more = {name: column[cells] for name, column in by_cell.items()}
            values[cells] = function([axis @ shapes for axis in corners], **more)
        return values

    @cached_property
    def jacobians(self) -> Array:
        """The volume factors |det J|, with the shape (cells, points), or (cells, 1) if affine."""
        if self.affine and self._like:
            return self._like.jacobians
        slopes = np.tensordot(self._edges, self._slopes, 1)
        values = np.ones((self.cell_count, self._slopes.shape[1]))
        for cells, corners in self._chunks(values.shape[1]) if len(slopes) else ():
            values[cells] = _volume([[axis @ slope.T for axis in corners] for slope in slopes])
        return values

    @cached_property
    def inverse_jacobians(self) -> Array:
        """The inverse Jacobians ∂ξ_j/∂x_i, with the shape (j, i, cells, points or 1)."""
        values = np.empty((len(self._slopes), 3, self.cell_count, self._slopes.shape[1]))
        for cells, corners in self._chunks(values.shape[-1]):
            tangents = np.einsum("jpn,icn->cpji", self._slopes, corners, optimize=True)
            inverse = np.linalg.solve(tangents @ tangents.swapaxes(2, 3), tangents)
            values[:, :, cells] = inverse.transpose(2, 3, 0, 1)
        return values

    @cached_property
    def _slopes(self) -> Array:
        """The derivatives of the geometry's basis, with the shape (axis, points or 1, nodes)."""
        points = self.reference_points[:1] if self.affine else self.reference_points
        return self._geometry.tabulate(1, points)[1:, :, :, 0]

    def _chunks(self, points: int) -> Iterator[tuple[slice, list[Array]]]:
        """Yield slices of the cells, each with the x, y and z of those cells' nodes."""
        axes, size = np.ascontiguousarray(self._mesh.geometry.x.T), max(CHUNK // points, 1)
        for first in range(0, self.cell_count, size):
            nodes = self._nodes[first : first + size].astype(np.intp)
            yield slice(first, first + size), [axis[nodes] for axis in axes]


def rules_on(mesh: Mesh, facets: NDArray[np.int32], degree: int) -> list[Quadrature]:
    """Return rules that cover these facets, one for each local facet number. Collective."""
    cells, sides = sides_of(mesh, facets)
    numbers = range(cell_facets(mesh).shape[1])
    return [Quadrature(mesh, degree, cells=cells[sides == side], side=side) for side in numbers]


def _on_side(cell: basix.CellType, side: int, degree: int) -> tuple[Array, Array, Array]:
    """Return a facet rule's points in the reference cell, its weights, and the facet's edges."""
    corners = basix.geometry(cell)[basix.topology(cell)[-2][side]]
    edges = corners[1 : corners.shape[1]] - corners[0]
    if not len(edges):
        return corners, np.ones(1), edges
    points, weights = basix.make_quadrature(basix.cell.subentity_types(cell)[-2][side], degree)
    return corners[0] + points @ edges, weights, edges


def _volume(edges: list[list[Array]]) -> Array:
    """Return the length, area or volume that one, two or three vectors span."""
    a = edges[0]
    if len(edges) > 1:
        b = edges[1]
        a = [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
    c = edges[2] if len(edges) == 3 else a
    product = a[0] * c[0] + a[1] * c[1] + a[2] * c[2]
    return np.abs(product) if len(edges) == 3 else np.sqrt(product)
