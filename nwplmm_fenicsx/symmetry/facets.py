"""The flat pieces that bound a mesh, gathered on all ranks, with their normals and vertices."""

from functools import cached_property
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.boundary_conditions import fixed_on_facets
from nwplmm_fenicsx.spaces.cells import cell_nodes, exterior_facets, sides_of
from nwplmm_fenicsx.spaces.dofs import Dofs

PERIODIC = -1  # the condition of a facet on a periodic side


class Facets:
    """Points, straight edges, or flat triangles or quadrilaterals. Nothing here communicates."""

    def __init__(self, corners: Array, conditions: NDArray, dimension: int) -> None:
        self.corners = corners
        """The coordinates, indexed by facet, corner and the three axes."""
        self.conditions = conditions
        """For each facet, a bit mask of the components with Dirichlet values, or `PERIODIC`."""
        self.dimension = dimension
        """The number of axes that the mesh uses."""
        self.centres = corners.mean(axis=1)
        self.radii = np.linalg.norm(corners - self.centres[:, None], axis=-1).max(axis=1)

    @cached_property
    def normals(self) -> Array:
        """The unit vectors orthogonal to each facet's edges and to the axes that the mesh lacks."""
        corners = self.corners
        edges = [corners[:, k] - corners[:, 0] for k in range(1, min(corners.shape[1], 3))]
        first, second = [*edges, *list(np.eye(3))[len(edges) + 1 :]][:2]
        normals = np.broadcast_to(np.cross(first, second), self.centres.shape)
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    @cached_property
    def vertices(self) -> tuple[Array, NDArray[np.intp]]:
        """The distinct corners in the mesh's own axes, and each facet's positions among them."""
        corners = self.corners[..., : self.dimension].reshape(-1, self.dimension)
        points, numbers = np.unique(corners, axis=0, return_inverse=True)
        return points, numbers.reshape(len(self.corners), -1)

    @cached_property
    def rounding(self) -> float:
        """A bound on the error of the coordinates, from the digits that their file has kept."""
        values = np.abs(self.vertices[0]).ravel()
        values = values[values > 1e-3 * values.max()]  # those near 0 may have more digits
        is_single = bool((values.astype(np.float32) == values).all())
        slack = values * (np.finfo(np.float32).eps if is_single else 1e-14)
        decades = 10 ** np.floor(np.log10(values))
        for digits in range(3, 13):
            units = decades / 10 ** (digits - 1)
            if (np.abs(values - units * np.rint(values / units)) <= slack).all():
                # Fields of a fixed width give negative numbers one digit less.
                return float(5 * np.quantile(units, 0.75) + 2 * slack.max())
        return float(2 * slack.max())

    def nearest(self, points: Array, count: int) -> NDArray[np.intp]:
        """For each point, the `count` facets whose centres are nearest to it, or all facets."""
        return self._tree.query(points, range(1, min(count, len(self.centres)) + 1))[1]

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.centres)


def boundary_facets(dofs: Dofs) -> Facets | None:
    """The exterior facets, or None if a Dirichlet unknown lies elsewhere. It is collective."""
    mesh = dofs.space.mesh
    facets = exterior_facets(mesh)
    (cells, sides), (is_dirichlet, complete) = sides_of(mesh, facets), fixed_on_facets(dofs, facets)
    nodes = cell_nodes(mesh)[cells[:, None], np.array(basix.topology(mesh.basix_cell())[-2])[sides]]
    conditions = 2 ** np.arange(len(is_dirichlet)) @ is_dirichlet
    conditions[np.isin(facets, dofs.periodic.facets if dofs.periodic else [])] = PERIODIC
    corners, of_all = zip(*dofs.comm.allgather((mesh.geometry.x[nodes], conditions)), strict=True)
    return Facets(np.concatenate(corners), np.concatenate(of_all), dofs.axes) if complete else None


def surface_cells(dofs: Dofs) -> Facets:
    """The cells of a surface in space, or of a curve in the plane. It is collective."""
    mesh = dofs.space.mesh
    vertices = cell_nodes(mesh)[:, : len(basix.geometry(mesh.basix_cell()))]
    corners = np.concatenate(dofs.comm.allgather(mesh.geometry.x[vertices]))
    return Facets(corners, np.zeros(len(corners), int), dofs.axes)


def connected_labels(a: NDArray, b: NDArray, size: int) -> NDArray[np.intp]:
    """Label each of `size` nodes with its connected component, where edges join a[k] and b[k]."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # One more node keeps the graph from being empty.
    graph = coo_array((np.ones(len(a), bool), (a, b)), shape=(size + 1, size + 1))
    return connected_components(graph, directed=False)[1][:size]
