"""Interface fitting: moves the vertices of a refined mesh onto the surfaces where data jump.

On a mesh that an interface cuts, the error falls only like the size of the cells. So the nearer end
of each cut edge is moved onto the interface, as in the method of Börgers (1990). The domain and its
named parts keep their shapes, and a move that would flatten a cell is left out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.curved_boundaries import entities_on
from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.local_mesh import listed_on_any_rank, own_cell_count, summed_over_ranks
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import cell_nodes, exterior_facets, node_coordinates, sides_of


@dataclass(frozen=True)
class FittingThresholds:
    """Which vertices are moved onto an interface, and how much a cell may suffer from that."""

    newton_tolerance: float = 1e-8
    """A vertex has reached the interface once a step is below this part of its edges' length."""
    on_interface: float = 1e-12
    """A vertex within this fraction of its edges' length is on the interface already."""
    tie: float = 1e-6
    """Lengths that agree to this fraction count as equal, so mirror images are treated alike."""
    parallel: float = 1e-10
    """Below this squared sine of their angle, two normals count as parallel."""
    min_volume: float = 0.15
    """A cell must keep this fraction of its volume."""
    good_shape: tuple[float, float, float] = (0.0, 0.2, 0.05)
    """In one to three dimensions, a cell's shape is good above this volume, relative to that of the
    cube on its longest edge."""
    min_shape: float = 0.7
    """A cell whose shape is not good must keep this fraction of that relative volume."""


THRESHOLDS = FittingThresholds()


class Interface(NamedTuple):
    """The zero set of a smooth function. The function and its gradient take points as rows."""

    function: Callable[[Array], Array]
    gradient: Callable[[Array], Array]


def fit_to_interfaces(
    domain: Domain,
    interfaces: Sequence[Interface],
    cells: NDArray[np.bool_],
    parts: Sequence[NDArray[np.int32]] | None,
) -> None:
    """Move vertices of the marked own cells onto the interfaces, in place. Collective.

    `parts` are further sets of facets that must keep their shapes. None fixes the whole boundary.
    """
    mesh = domain.mesh
    if node_coordinates(mesh).shape[1] != mesh.topology.dim:
        return
    # If periodic sides no longer match, fit again with the whole boundary fixed.
    for kept in (parts, None):
        fitter = _Fitter(domain, kept)
        for interface in interfaces:
            fitter.fit(interface, cells, [each for each in interfaces if each is not interface])
        sides = ((domain.boundaries[x.source], domain.boundaries[x.image]) for x in domain.periods)
        if all(fitter.moves_alike(*pair) for pair in sides):
            break
    fitter.move_the_mesh()


class _Fitter:
    """Collects the moves of a mesh's vertices, and then applies them.

    Each array has a row for each node of the geometry, but only the rows of vertices are used.
    """

    def __init__(self, domain: Domain, parts: Sequence[NDArray[np.int32]] | None) -> None:
        self._mesh = mesh = domain.mesh
        self._nodes = mesh.geometry.index_map()
        self._summed = partial(summed_over_ranks, self._nodes)
        self._listed = partial(listed_on_any_rank, self._nodes)
        self._type, self._dimension = mesh.topology.cell_name(), mesh.topology.dim
        corners = reference_cell.vertex_count(self._type)
        self._vertices = cell_nodes(mesh)[: own_cell_count(mesh), :corners]
        self._edges = reference_cell.entities(self._type, 1)
        self._x = node_coordinates(mesh).copy()
        lengths = self._longest_edges(self._x[self._vertices])[:, None] + 0 * self._vertices
        counts = self._summed(self._vertices, np.ones(lengths.shape))
        self._sizes = self._summed(self._vertices, lengths) / counts.clip(1)
        self._blocked = self._constraints(domain, parts)

    def fit(
        self, interface: Interface, cells: NDArray[np.bool_], others: Sequence[Interface]
    ) -> None:
        """Move vertices of the marked cells onto one interface, but not off the other ones."""
        with np.errstate(all="ignore"):
            ends = self._vertices[cells][:, self._edges].reshape(-1, 2)
            refused = np.zeros(len(self._x), bool)
            near = np.flatnonzero(self._listed(ends))
            targets = self._x.copy()
            targets[near] = self._projected(interface, near, others)
            distances = np.linalg.norm(targets - self._x, axis=1)
            for _ in range(3):  # if a vertex may not move, the other end of its edge is tried next
                sides = np.sign(interface.function(self._x)) * ~self._is_on(interface, np.s_[:])
                cut = ends[sides[ends].prod(axis=1) < 0]
                costs = np.where(refused | np.isnan(distances), np.inf, distances)
                costs *= 1 + THRESHOLDS.tie * sides
                nearer = cut[np.arange(len(cut)), costs[cut].argmin(axis=1)]
                chosen = self._listed(nearer[np.isfinite(costs[nearer])])
                moved = self._admissible_moves(chosen, targets, distances)
                self._x[moved], refused = targets[moved], refused | (chosen & ~moved)

    def moves_alike(self, *sides: NDArray[np.int32]) -> bool:
        """Whether two periodic sides still match, by the moments of their vertices' moves."""
        old, comm, moments = node_coordinates(self._mesh), self._mesh.comm, []
        for facets in sides:
            own = np.flatnonzero(self._listed(self._corners_of(facets))[: self._nodes.size_local])
            x, moves = old[own], (self._x - old)[own]
            x = x - comm.allreduce(x.sum(axis=0)) / comm.allreduce(len(x))
            x /= np.sqrt(comm.allreduce((x**2).sum())) or 1.0
            moments.append(comm.allreduce(np.exp(x + 1).T @ moves))
        gap = np.abs(moments[0] - moments[1]).max()
        return bool(gap <= THRESHOLDS.parallel * np.abs(moments).max())

    def move_the_mesh(self) -> None:
        """Apply the moves to the mesh. The other nodes of a curved cell follow its vertices."""
        mesh, moves = self._mesh, self._x - node_coordinates(self._mesh)
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        weights, nodes = reference_cell.basis(self._type, 1, element.points), cell_nodes(mesh)
        moves[nodes] = weights @ moves[nodes[:, : weights.shape[1]]]
        mesh.geometry.x[:, : self._dimension] += moves

    def _is_on(self, interface: Interface, rows: NDArray | slice) -> NDArray[np.bool_]:
        x = self._x[rows]
        rounding = 4 * np.finfo(float).eps * abs(x).max(axis=1)
        near = THRESHOLDS.on_interface * self._sizes[rows] + rounding
        return abs(interface.function(x)) <= near * np.linalg.norm(interface.gradient(x), axis=1)

    def _projected(self, interface: Interface, rows: NDArray, others: Sequence[Interface]) -> Array:
        """Project vertices onto the interface by Newton's method, with NaN where it fails."""
        x, blocked = self._x[rows], self._blocked[rows]
        for other in others:
            is_on = self._is_on(other, rows)[:, None, None]
            blocked = blocked + np.nan_to_num(is_on * _outer(other.gradient(x)))
        free = _kernel_projection(blocked)
        for _ in range(8):
            direction = (free @ (gradient := interface.gradient(x))[:, :, None])[:, :, 0]
            step = direction * (interface.function(x) / (direction * gradient).sum(axis=1))[:, None]
            x = x - step
        converged = np.linalg.norm(step, axis=1) <= THRESHOLDS.newton_tolerance * self._sizes[rows]
        return np.where(converged[:, None], x, np.nan)

    def _admissible_moves(
        self, moving: NDArray[np.bool_], targets: Array, distances: Array
    ) -> NDArray[np.bool_]:
        """Give up the longest move of each too flat cell until none is left, or else all moves."""
        for _ in range(40):
            cells = self._vertices[moving[self._vertices].any(axis=1)]
            old_volumes, old_shapes = self._quality(node_coordinates(self._mesh)[cells])
            volumes, shapes = self._quality(np.where(moving[:, None], targets, self._x)[cells])
            good = THRESHOLDS.good_shape[self._dimension - 1]
            least = np.minimum(THRESHOLDS.min_shape * old_shapes, good)
            keeps_volume = (volumes / old_volumes >= THRESHOLDS.min_volume).all(axis=1)
            too_flat = cells[~(keeps_volume & (shapes >= least))]
            if not self._mesh.comm.allreduce(len(too_flat)):
                return moving
            lengths = np.where(moving, distances, 0.0)[too_flat]
            longest = lengths.max(axis=1, keepdims=True, initial=0)
            moving = moving & ~self._listed(too_flat[lengths >= (1 - THRESHOLDS.tie) * longest])
        return np.zeros_like(moving)

    def _quality(self, corners: Array) -> tuple[Array, Array]:
        """The signed volumes at each cell's corners, and the least relative to the longest edge."""
        count = corners.shape[1]
        neighbours = [[sum(edge) - k for edge in self._edges if k in edge] for k in range(count)]
        rows = range(1 if count == self._dimension + 1 else count)
        edges = [corners[:, neighbours[k]] - corners[:, [k]] for k in rows]
        volumes = np.linalg.det(np.stack(edges, axis=1))
        return volumes, abs(volumes).min(axis=1) / self._longest_edges(corners) ** self._dimension

    def _longest_edges(self, corners: Array) -> Array:
        ends = corners[:, self._edges]
        return np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2).max(axis=1)

    def _constraints(self, domain: Domain, parts: Sequence[NDArray[np.int32]] | None) -> Array:
        """For each vertex, a matrix whose range holds the directions in which it must not move.

        A vertex on a flat part of the boundary may slide, unless it is at the rim of that part.
        """
        mesh, dimension = self._mesh, self._dimension
        sets = [exterior_facets(mesh), *domain.boundaries.values(), *(parts or ())]
        facets = [self._corners_of(each) for each in sets]
        fixed = np.zeros(len(self._x), bool)
        for each in facets if parts is None or dimension == 1 else ():
            fixed |= self._listed(each)
        for surface in domain.surfaces:
            fixed |= self._listed(self._corners_of(entities_on(mesh, surface)))
        for cells in domain.regions.values():
            inside = np.isin(np.arange(len(self._vertices)), cells)
            fixed |= self._listed(self._vertices[inside]) & self._listed(self._vertices[~inside])
        blocked, rims = np.zeros((len(self._x), dimension, dimension)), []
        for each in facets if dimension > 1 else ():
            normals, outwards = _facet_geometry(self._x[each])
            blocked += self._summed(each, _outer(normals)[:, None].repeat(each.shape[1], axis=1))
            total = self._summed(each, np.linalg.norm(outwards, axis=2)).clip(1e-300)
            rims.append(self._summed(each, outwards) / total[:, None])
        rows = np.flatnonzero(blocked.any(axis=(1, 2)))
        free = _kernel_projection(blocked[rows])
        for rim in rims:
            fixed[rows] |= np.linalg.norm(free @ rim[rows, :, None], axis=(1, 2)) > THRESHOLDS.tie
        return blocked + fixed[:, None, None] * np.eye(dimension)

    def _corners_of(self, facets: NDArray[np.int32]) -> NDArray:
        """The nodes at the corners of the own ones among these facets."""
        own = self._mesh.topology.index_map(self._dimension - 1).size_local
        cells, sides = sides_of(self._mesh, facets[facets < own])
        return cell_nodes(self._mesh)[cells[:, None], reference_cell.facets(self._type)[sides]]


def _outer(vectors: Array) -> Array:
    """For each vector, the matrix of the orthogonal projection onto it."""
    return vectors[:, :, None] * vectors[:, None] / (vectors**2).sum(axis=1)[:, None, None]


def _kernel_projection(matrices: Array) -> Array:
    """For each symmetric matrix, the orthogonal projection onto its kernel."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * (values < THRESHOLDS.parallel)[:, None]) @ vectors.swapaxes(1, 2)


def _facet_geometry(corners: Array) -> tuple[Array, Array]:
    """Each facet's normal, and the gradient of its area by each of its vertices, up to a factor."""
    outwards = corners - corners.mean(axis=1, keepdims=True)
    if corners.shape[1] == 2:
        lengths = np.linalg.norm(outwards, axis=2, keepdims=True)
        return outwards[:, 0, ::-1] * [1, -1], outwards / lengths
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    is_triangle = corners.shape[1] == 3
    before, after = ([2, 0, 1], [1, 2, 0]) if is_triangle else ([1, 0, 3, 2], [2, 3, 0, 1])
    across = np.cross(corners[:, after] - corners[:, before], normals[:, None])
    return normals, across * np.sign((across * outwards).sum(axis=2, keepdims=True))
