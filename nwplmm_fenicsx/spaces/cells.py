"""The cells of a mesh: their nodes, and which of them holds a point."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import geometry, la
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.parallel import shared_errors

BATCH = 1 << 15
# Meshes of one curved domain differ by this much at most, in diameters of the coarser cells.
GAP = 0.3


def cell_nodes(mesh: Mesh) -> NDArray[np.int32]:
    """The geometry's dofmap, which DOLFINx 0.11 renamed."""
    return mesh.geometry.dofmaps[0] if hasattr(mesh.geometry, "dofmaps") else mesh.geometry.dofmap


def exterior_facets(mesh: Mesh) -> NDArray[np.int32]:
    """This rank's own facets on the boundary. Collective."""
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
    """Each cell's facets, in the order of the reference cell's. Collective."""
    topology = mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    count = len(basix.topology(mesh.basix_cell())[-2])
    return topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, count)


def sides_of(mesh: Mesh, facets: NDArray[np.int32]) -> tuple[NDArray, NDArray]:
    """A cell at each facet, and the facet's number in that cell. Collective."""
    topology, of_cells = mesh.topology, cell_facets(mesh)
    topology.create_connectivity(topology.dim - 1, topology.dim)
    to_cells = topology.connectivity(topology.dim - 1, topology.dim)
    cells = to_cells.array[to_cells.offsets[facets]]
    return cells, (of_cells[cells] == facets[:, None]).argmax(axis=1)


@contextmanager
def moved(mesh: Mesh, nodes: NDArray) -> Iterator[None]:
    """Put the mesh's nodes elsewhere for a while."""
    before = mesh.geometry.x.copy()
    try:
        mesh.geometry.x[:] = nodes
        yield
    finally:
        mesh.geometry.x[:] = before


def node_coordinates(mesh: Mesh) -> NDArray[np.float64]:
    """The nodes, as forms see them: `geometry.dim` is always 3 after `uniform_refine`."""
    dimension = mesh.ufl_domain().ufl_coordinate_element().block_size
    return np.asarray(mesh.geometry.x[:, :dimension], np.float64)


class Cells:
    """Finds points in a mesh.

    DOLFINx's own search has absolute tolerances, takes a curved cell for its convex hull, and
    raises on a single rank if a point lies too far outside one.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm, self.nodes = mesh, mesh.comm, cell_nodes(mesh)
        self.x = node_coordinates(mesh)
        self.element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        vertices = basix.geometry(self.element.cell_type)
        self.middle, self.simplex = vertices.mean(axis=0), len(vertices) == mesh.topology.dim + 1
        self.centres = sum(self.x[column] for column in self.nodes.T) / self.nodes.shape[1]
        self.sizes = mesh.h(mesh.topology.dim, np.arange(len(self.nodes), dtype=np.int32))
        reach = GAP * self.sizes.max(initial=0)
        box = self.x.min(0, initial=np.inf) - reach, self.x.max(0, initial=-np.inf) + reach
        self.boxes = self.comm.allgather(box)

    def push(self, cells: NDArray, reference: NDArray) -> NDArray:
        weights = basis(self.element, reference)[0]
        return np.einsum("pn,png->pg", weights, self.x[self.nodes[cells]])

    def probe(self, points: NDArray, anchors: NDArray, sizes: NDArray, functions: list) -> NDArray:
        """The functions at the points, from the cells nearest to the anchors. Collective.

        `sizes` are the diameters of the cells that the points come from.
        """
        # For each point: its distance from the best cell so far, that cell's size, the values.
        best = np.zeros((len(points), 2 + len(functions)))
        best[:, 0] = np.inf
        rounding = 1e-12 * sizes + 8 * np.finfo(float).eps * np.abs(anchors).max(axis=1)
        enough = rounding if functions else GAP * sizes
        counts = 4 ** np.arange(self.middle.size + 1)
        for candidates in (*map(self._nearest, counts), self._boxed):
            pending = np.flatnonzero(best[:, 0] > enough)
            spots, slack = anchors[pending], GAP * sizes[pending, None]
            masks = (
                ((spots >= low - slack) & (spots <= up + slack)).all(1) for low, up in self.boxes
            )
            sent = [pending[chosen] for chosen in masks]
            asked = self.comm.alltoall([(points[rows], anchors[rows]) for rows in sent])
            answers = [self._answer(at, near, candidates, functions) for at, near in asked]
            for rows, answer in zip(sent, self.comm.alltoall(answers), strict=True):
                better = answer[:, 0] < best[rows, 0]
                best[rows[better]] = answer[better]
        with shared_errors(self.comm):
            outside = points[best[:, 0] > GAP * np.maximum(sizes, best[:, 1])]
            if len(outside):
                place = ", ".join(f"{coordinate:.6g}" for coordinate in outside[0])
                raise InputError(
                    "cannot transfer the function: the meshes do not cover the same domain, as "
                    f"only one of them holds the point ({place}). Use a solution on this domain, "
                    "in the same units"
                )
        return best[:, 2:]

    def locate(self, points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """For each point: this rank's nearest cell, the place in it, and the distance from it."""
        cells, distances = np.zeros(len(points), np.intp), np.full(len(points), np.inf)
        reference = np.zeros((len(points), self.middle.size))
        for count in (1, 4, 24) if len(self.nodes) else ():
            # Beyond the reach of every cell, more candidates would not help.
            reach = np.inf if count == 1 else self.sizes[cells]
            pending = np.flatnonzero((distances > 1e-9 * self.sizes[cells]) & (distances <= reach))
            if len(pending):
                _, *found = self._closest(points[pending], self._nearest(count))
                cells[pending], reference[pending], distances[pending] = found
        return cells, self._clamp(reference), distances

    def _closest(self, points: NDArray, candidates: Any) -> tuple[NDArray, ...]:
        """The points that have candidates, with their best cell, place in it and distance."""
        rows, cells = candidates(points)
        reference, distances = np.empty((len(rows), self.middle.size)), np.empty(len(rows))
        for start in range(0, len(rows), BATCH):
            part = slice(start, start + BATCH)
            reference[part], distances[part] = self._pull(cells[part], points[rows[part]])
        order = np.lexsort((distances, rows))
        won = order[np.unique(rows[order], return_index=True)[1]]
        return rows[won], cells[won], reference[won], distances[won]

    def _answer(
        self, points: NDArray, anchors: NDArray, candidates: Any, functions: list
    ) -> NDArray:
        answer = np.zeros((len(points), 2 + len(functions)))
        answer[:, 0] = np.inf
        if not len(points):
            return answer
        rows, cells, reference, distances = self._closest(anchors, candidates)
        answer[rows, 0], answer[rows, 1] = distances, self.sizes[cells]
        if not np.array_equal(points, anchors):
            reference, _ = self._pull(cells, points[rows])
        # A polynomial of high degree cannot be trusted far beyond its cell.
        inside = self._clamp(reference)
        reference = inside + (reference - inside).clip(-0.5, 0.5)
        for column, function in enumerate(functions, start=2):
            weights = basis(function.ufl_element().basix_element, reference)[0]
            coefficients = function.x.array[function.function_space.dofmap.list[cells]]
            answer[rows, column] = np.einsum("pn,pn->p", weights, coefficients)
        return answer

    def _nearest(self, count: int) -> Callable[[NDArray], tuple[NDArray, NDArray]]:
        def candidates(points: NDArray) -> tuple[NDArray, NDArray]:
            found = min(count, len(self.nodes))
            _, cells = self._centre_tree.query(points, found)
            return np.arange(len(points)).repeat(found), cells.ravel()

        return candidates

    def _boxed(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """The cells whose boxes hold a point: among stretched cells, centres mislead."""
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
        return geometry.bb_tree(self.mesh, self.mesh.topology.dim, padding=1e-3 * self.sizes.min())

    def _pull(self, cells: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
        """Reference coordinates by Gauss-Newton, and each point's distance from its cell."""
        nodes = self.x[self.nodes[cells]] - points[:, None]
        reference = np.tile(self.middle, (len(cells), 1))
        active = np.arange(len(cells))
        for _ in range(1 if self.simplex and self.element.degree == 1 else 20):
            table = basis(self.element, reference[active], 1).transpose(1, 0, 2) @ nodes[active]
            miss, tangents = table[:, 0, :, None], table[:, 1:]
            jacobian = tangents.transpose(0, 2, 1)
            if jacobian.shape[1] > jacobian.shape[2]:
                jacobian, miss = tangents @ jacobian, tangents @ miss
            # Outside a curved cell the map may fold.
            folded = np.linalg.slogdet(jacobian).sign == 0
            jacobian[folded], miss[folded] = np.eye(self.middle.size), 0
            before, step = reference[active], np.linalg.solve(jacobian, miss)[..., 0]
            reference[active] = (before - step).clip(-1, 2)
            active = active[np.abs(reference[active] - before).max(axis=1) > 1e-10]
            if not len(active):
                break
        weights = basis(self.element, self._clamp(reference))[0]
        return reference, np.linalg.norm(np.einsum("pn,png->pg", weights, nodes), axis=1)

    def _clamp(self, reference: NDArray) -> NDArray:
        if not self.simplex:
            return reference.clip(0, 1)
        inside = reference.clip(0)
        return inside / inside.sum(axis=1, keepdims=True).clip(1)


def basis(element: Any, reference: NDArray, derivatives: int = 0) -> NDArray:
    """A scalar Basix element's values, by derivative, point and basis function."""
    return element.tabulate(derivatives, np.ascontiguousarray(reference, element.dtype))[..., 0]
