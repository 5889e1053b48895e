"""A quadrature rule on every cell of this rank, for work that needs no compiled form."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import basix
import numpy as np
from dolfinx.mesh import Mesh

from nwplmm_fenicsx.fem.cells import cell_nodes
from nwplmm_fenicsx.minimax.protocol import Array

# Points in one piece of work: NumPy's temporaries then stay in the processor's cache.
CHUNK = 1 << 15


class Quadrature:
    """The rule that a UFL measure of this degree uses. Nothing here communicates."""

    def __init__(self, mesh: Mesh, degree: int, others: Iterable["Quadrature"] = ()) -> None:
        self.reference_points, self.weights = basix.make_quadrature(mesh.basix_cell(), degree)
        self.cells = mesh.topology.index_map(mesh.topology.dim).size_local
        self._mesh = mesh
        self._geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._nodes = cell_nodes(mesh)[: self.cells]
        self._first = next(iter(others), None)  # on affine cells, all rules share its Jacobians

    @property
    def affine(self) -> bool:
        return bool(self._mesh.ufl_domain().is_piecewise_linear_simplex_domain())

    def table(self, element: basix.ufl._ElementBase) -> Array:
        """A scalar element's basis functions (rows) at the points (columns)."""
        values = element.basix_element.tabulate(0, self.reference_points)
        return np.ascontiguousarray(values[0, :, :, 0].T)

    def evaluate(self, function: Callable[[list[Array]], Array]) -> Array:
        """A function of the coordinates [x, y, z], with a row for each cell."""
        shapes = self._geometry.tabulate(0, self.reference_points)[0, :, :, 0].T
        values = np.empty((self.cells, len(self.weights)))
        for cells, corners in self._chunks(len(self.weights)):
            values[cells] = function([axis @ shapes for axis in corners])
        return values

    @cached_property
    def jacobians(self) -> Array:
        """|det J|, with a row for each cell: one entry if it is affine, else one for each point."""
        if self.affine and self._first:
            return self._first.jacobians
        points = self.reference_points[:1] if self.affine else self.reference_points
        slopes = self._geometry.tabulate(1, points)[1:, :, :, 0]
        values = np.empty((self.cells, len(points)))
        for cells, corners in self._chunks(len(points)):
            values[cells] = _volume([[axis @ slope.T for axis in corners] for slope in slopes])
        return values

    def _chunks(self, points: int) -> Iterator[tuple[slice, list[Array]]]:
        axes = np.ascontiguousarray(self._mesh.geometry.x.T)
        size = max(CHUNK // points, 1)
        for first in range(0, self.cells, size):
            nodes = self._nodes[first : first + size].astype(np.intp)
            yield slice(first, first + size), [axis[nodes] for axis in axes]


def _volume(edges: list[list[Array]]) -> Array:
    """The length, area or volume that one, two or three vectors span."""
    a = edges[0]
    if len(edges) > 1:
        b = edges[1]
        a = [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
    c = edges[2] if len(edges) == 3 else a
    product = a[0] * c[0] + a[1] * c[1] + a[2] * c[2]
    return np.abs(product) if len(edges) == 3 else np.sqrt(product)
