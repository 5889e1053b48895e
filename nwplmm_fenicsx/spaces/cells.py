"""The cells of a mesh: their nodes and facets, and the search for the cell that holds a point."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import geometry, la
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.parallel import shared_errors

# Points are mapped to the reference cell in batches of this size, which bounds the memory.
BATCH = 1 << 15


@dataclass(frozen=True)
class PointLocationThresholds:
    """The numbers that govern the search for points in a mesh. Lengths are in cell diameters."""

    gap: float = 0.3
    """A point this far outside the mesh is accepted. Two meshes of a curved domain differ less."""
    probe_distance: float = 1e-12
    """`probe` takes the first cell that is this near, which is the rounding of the inverse map."""
    locate_distance: float = 1e-9
    """`locate` takes the first cell that is this near, since it moves the point onto the cell."""
    candidates: tuple[int, ...] = (1, 4, 24)
    """`locate` tries so many nearest cells in turn. About 24 tetrahedra meet at a vertex."""
    extrapolation: float = 0.5
    """A polynomial is evaluated at most this far outside the reference cell, as it soon grows."""
    box_padding: float = 1e-3
    """The bounding boxes of the cells are widened by this much, to hold points on their sides."""
    newton_step: float = 1e-10
    """Gauss-Newton ends at a step of this size on the reference cell; the next one is rounding."""


THRESHOLDS = PointLocationThresholds()

type Candidates = Callable[[NDArray], tuple[NDArray, NDArray]]
"""Proposes cells for points, as an array of point numbers and an array of cells."""


def cell_nodes(mesh: Mesh) -> NDArray[np.int32]:
    """Return a row of geometry nodes for each cell. DOLFINx 0.11 renamed this array."""
    return mesh.geometry.dofmaps[0] if hasattr(mesh.geometry, "dofmaps") else mesh.geometry.dofmap


def geometry_element(mesh: Mesh) -> Any:
    """Return the scalar Basix element that maps the reference cell to the cells of the mesh."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def exterior_facets(mesh: Mesh) -> NDArray[np.int32]:
    """Return this rank's own facets on the boundary. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    if topology.dim > 1:
        return exterior_facet_indices(topology)
    # DOLFINx takes a vertex between two ranks' intervals for an end, unless there are ghost cells.
    own = topology.connectivity(1, 0).array[: 2 * topology.index_map(1).size_local]
    cells = la.vector(topology.index_map(0))
    cells.array[:] = np.bincount(own, minlength=len(cells.array))
    cells.scatter_reverse(la.InsertMode.add)
    return np.flatnonzero(cells.array[: topology.index_map(0).size_local] == 1).astype(np.int32)


def cell_facets(mesh: Mesh) -> NDArray[np.int32]:
    """Return a row of facets for each cell, in the order of the reference cell. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    count = len(basix.topology(mesh.basix_cell())[-2])
    return topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, count)


def sides_of(mesh: Mesh, facets: NDArray[np.int32]) -> tuple[NDArray, NDArray]:
    """Return a cell at each facet, and the facet's local number in that cell. Collective."""
    topology, of_cells = mesh.topology, cell_facets(mesh)
    topology.create_connectivity(topology.dim - 1, topology.dim)
    to_cells = topology.connectivity(topology.dim - 1, topology.dim)
    cells = to_cells.array[to_cells.offsets[facets]]
    return cells, (of_cells[cells] == facets[:, None]).argmax(axis=1)


@contextmanager
def moved(mesh: Mesh, nodes: NDArray) -> Iterator[None]:
    """Give the mesh's nodes other coordinates for the duration of a `with` block."""
    before = mesh.geometry.x.copy()
    try:
        mesh.geometry.x[:] = nodes
        yield
    finally:
        mesh.geometry.x[:] = before


def node_coordinates(mesh: Mesh) -> NDArray[np.float64]:
    """Return the coordinates of the nodes, with as many columns as UFL forms have axes.

    `geometry.dim` does not tell that number, since it is always 3 after `uniform_refine`.
    """
    dimension = mesh.ufl_domain().ufl_coordinate_element().block_size
    return np.asarray(mesh.geometry.x[:, :dimension], np.float64)


class Cells:
    """Locates points in the cells of a mesh, and evaluates functions there.

    DOLFINx's own search has absolute tolerances, takes a curved cell for its convex hull, and
    raises on a single rank if a point lies too far outside a cell.
    """

    def __init__(self, mesh: Mesh) -> None:
        """Compute the cells' `centres`, and their diameters, called `sizes`. Collective."""
        self.mesh, self.comm, self.nodes = mesh, mesh.comm, cell_nodes(mesh)
        self.x, self.element = node_coordinates(mesh), geometry_element(mesh)
        vertices = basix.geometry(self.element.cell_type)
        self.middle = vertices.mean(axis=0)  # the centre of the reference cell
        self.simplex = len(vertices) == mesh.topology.dim + 1
        self.centres = sum(self.x[column] for column in self.nodes.T) / self.nodes.shape[1]
        self.sizes = mesh.h(mesh.topology.dim, np.arange(len(self.nodes), dtype=np.int32))
        reach = THRESHOLDS.gap * self.sizes.max(initial=0)
        box = self.x.min(0, initial=np.inf) - reach, self.x.max(0, initial=-np.inf) + reach
        self._rank_boxes = self.comm.allgather(box)

    def push(self, cells: NDArray, reference: NDArray) -> NDArray:
        """Map points of the reference cell forward into the mesh, one into each of these cells."""
        weights = basis(self.element, reference)[0]
        return np.einsum("pn,png->pg", weights, self.x[self.nodes[cells]])

    def probe(self, points: NDArray, anchors: NDArray, sizes: NDArray, functions: list) -> NDArray:
        """Evaluate scalar functions at points that may lie on any rank. Collective.

        Each point is evaluated with the polynomial of the cell that is nearest to its anchor, so
        the anchor chooses the side of a jump. `sizes` are the diameters of the cells that the
        points come from. An anchor outside the domain raises an `InputError`.
        """
        # A row holds a point's distance from its best cell so far, that cell's size and the values.
        best = np.zeros((len(points), 2 + len(functions)))
        best[:, 0] = np.inf
        rounding = 8 * np.finfo(float).eps * np.abs(anchors).max(axis=1)
        inside = THRESHOLDS.probe_distance * sizes + rounding
        enough = inside if functions else THRESHOLDS.gap * sizes
        counts = 4 ** np.arange(self.middle.size + 1)
        for candidates in (*map(self._by_nearest_centres, counts), self._by_bounding_boxes):
            pending = np.flatnonzero(best[:, 0] > enough)
            sought, slack = anchors[pending], THRESHOLDS.gap * sizes[pending, None]
            sent = [
                pending[((sought >= low - slack) & (sought <= high + slack)).all(axis=1)]
                for low, high in self._rank_boxes
            ]
            asked = self.comm.alltoall([(points[rows], anchors[rows]) for rows in sent])
            answers = [self._answer(at, near, candidates, functions) for at, near in asked]
            for rows, answer in zip(sent, self.comm.alltoall(answers), strict=True):
                better = answer[:, 0] < best[rows, 0]
                best[rows[better]] = answer[better]
        with shared_errors(self.comm):
            outside = points[best[:, 0] > THRESHOLDS.gap * np.maximum(sizes, best[:, 1])]
            if len(outside):
                place = ", ".join(f"{coordinate:.6g}" for coordinate in outside[0])
                raise InputError(
                    "cannot transfer the function: the meshes do not cover the same domain, as "
                    f"only one of them holds the point ({place}). Use a solution on this domain, "
                    "in the same units"
                )
        return best[:, 2:]

    def locate(self, points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return each point's nearest cell on this rank, its reference coordinates and distance."""
        cells, distances = np.zeros(len(points), np.intp), np.full(len(points), np.inf)
        reference = np.zeros((len(points), self.middle.size))
        for count in THRESHOLDS.candidates if len(self.nodes) else ():
            # Beyond the reach of every cell, more candidates would not help.
            reach = np.inf if count == 1 else self.sizes[cells]
            is_outside = distances > THRESHOLDS.locate_distance * self.sizes[cells]
            pending = np.flatnonzero(is_outside & (distances <= reach))
            if len(pending):
                _, *found = self._closest(points[pending], self._by_nearest_centres(count))
                cells[pending], reference[pending], distances[pending] = found
        return cells, self._clamp(reference), distances

    def _closest(self, points: NDArray, candidates: Candidates) -> tuple[NDArray, ...]:
        """Choose the closest candidate cell for each point that has candidates.

        Returns the numbers of those points, their cells, reference coordinates and distances.
        """
        rows, cells = candidates(points)
        reference, distances = np.empty((len(rows), self.middle.size)), np.empty(len(rows))
        for start in range(0, len(rows), BATCH):
            part = slice(start, start + BATCH)
            reference[part], distances[part] = self._pull_back(cells[part], points[rows[part]])
        order = np.lexsort((distances, rows))
        best = order[np.unique(rows[order], return_index=True)[1]]
        return rows[best], cells[best], reference[best], distances[best]

    def _answer(
        self, points: NDArray, anchors: NDArray, candidates: Candidates, functions: list
    ) -> NDArray:
        """Compute the rows that `probe` asks of this rank: distance, cell size and values."""
        answer = np.zeros((len(points), 2 + len(functions)))
        answer[:, 0] = np.inf
        if not len(points):
            return answer
        rows, cells, reference, distances = self._closest(anchors, candidates)
        answer[rows, 0], answer[rows, 1] = distances, self.sizes[cells]
        if not np.array_equal(points, anchors):
            reference, _ = self._pull_back(cells, points[rows])
        inside, reach = self._clamp(reference), THRESHOLDS.extrapolation
        reference = inside + (reference - inside).clip(-reach, reach)
        for column, function in enumerate(functions, start=2):
            weights = basis(function.ufl_element().basix_element, reference)[0]
            coefficients = function.x.array[function.function_space.dofmap.list[cells]]
            answer[rows, column] = np.einsum("pn,pn->p", weights, coefficients)
        return answer

    def _by_nearest_centres(self, count: int) -> Candidates:
        """Propose for each point the `count` cells whose centres are nearest."""

        def candidates(points: NDArray) -> tuple[NDArray, NDArray]:
            found = min(count, len(self.nodes))
            _, cells = self._centre_tree.query(points, found)
            return np.arange(len(points)).repeat(found), cells.ravel()

        return candidates

    def _by_bounding_boxes(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """Propose the cells whose boxes hold a point. Among stretched cells, centres mislead."""
        padded = np.zeros((len(points), 3), self.mesh.geometry.x.dtype)
        padded[:, : points.shape[1]] = points
        hits = geometry.compute_collisions_points(self._box_tree, padded)
        return np.arange(len(points)).repeat(np.diff(hits.offsets)), hits.array

    @cached_property
    def _centre_tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.centres, balanced_tree=False)

    @cached_property
    def _box_tree(self) -> Any:
        padding = THRESHOLDS.box_padding * self.sizes.min()
        return geometry.bb_tree(self.mesh, self.mesh.topology.dim, padding=padding)

    def _pull_back(self, cells: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
        """Return reference coordinates, by Gauss-Newton, and distances from the cells."""
        nodes = self.x[self.nodes[cells]] - points[:, None]
        reference = np.tile(self.middle, (len(cells), 1))
        active = np.arange(len(cells))
        is_affine = self.simplex and self.element.degree == 1
        for _ in range(1 if is_affine else 20):  # a point in the cell needs far fewer steps
            table = basis(self.element, reference[active], 1).transpose(1, 0, 2) @ nodes[active]
            residual, tangents = table[:, 0, :, None], table[:, 1:]
            jacobian = tangents.transpose(0, 2, 1)
            if jacobian.shape[1] > jacobian.shape[2]:
                jacobian, residual = tangents @ jacobian, tangents @ residual
            # Outside a curved cell the map may fold.
            folded = np.linalg.slogdet(jacobian).sign == 0
            jacobian[folded], residual[folded] = np.eye(self.middle.size), 0
            before, step = reference[active], np.linalg.solve(jacobian, residual)[..., 0]
            reference[active] = (before - step).clip(-1, 2)
            active = active[np.abs(reference[active] - before).max(axis=1) > THRESHOLDS.newton_step]
            if not len(active):
                break
        weights = basis(self.element, self._clamp(reference))[0]
        return reference, np.linalg.norm(np.einsum("pn,png->pg", weights, nodes), axis=1)

    def _clamp(self, reference: NDArray) -> NDArray:
        """Move points that lie outside the reference cell onto its boundary."""
        if not self.simplex:
            return reference.clip(0, 1)
        inside = reference.clip(0)
        return inside / inside.sum(axis=1, keepdims=True).clip(1)


def basis(element: Any, reference: NDArray, derivatives: int = 0) -> NDArray:
    """Tabulate a scalar Basix element, with the shape (derivative, point, basis function)."""
    return element.tabulate(derivatives, np.ascontiguousarray(reference, element.dtype))[..., 0]
