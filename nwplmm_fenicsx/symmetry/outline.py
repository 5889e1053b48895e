"""The boundary of a mesh with its conditions, to test whether a map takes it onto itself."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import basix
import numpy as np

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.boundary_conditions import held_on
from nwplmm_fenicsx.spaces.cells import cell_nodes, exterior_facets, sides_of
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.symmetry.distortion import Distortion
from nwplmm_fenicsx.symmetry.quadrics import Quadrics
from nwplmm_fenicsx.symmetry.slabs import Slabs
from nwplmm_fenicsx.symmetry.spheres import Spheres, concentric

NEIGHBOURS = 12
PERIODIC = -1  # the kind of a facet on such a side
# Facets that meet at a wider angle than this make a corner, and not a curve.
CORNER = np.radians(35)


class Slide(NamedTuple):
    """An axis of rotation, as a point and a unit vector."""

    centre: Array
    axis: Array


class Outline:
    """The boundary facets of all ranks as flat pieces, or the cells if the mesh is a surface.

    Only making it is collective. It is `complete` if it tells all that the mesh's shape and the
    boundary conditions do.
    """

    def __init__(self, dofs: Dofs) -> None:
        self._axes, self._diameter = dofs.axes, dofs.diameter
        self._corners, self.kinds, self.complete = _facets(dofs)
        self._rim = None
        if not _is_solid(dofs):
            self._rim = (self._corners, self.kinds) if len(self.kinds) else None
            self._corners = _cells(dofs)
            self.kinds = np.zeros(len(self._corners), int)
        corners = self._corners
        self.centres = corners.mean(axis=1)
        self.radii = np.linalg.norm(corners - self.centres[:, None], axis=-1).max(axis=1)
        # The normal is orthogonal to a facet's edges and to the axes that the mesh lacks.
        edges = [corners[:, k] - corners[:, 0] for k in range(1, min(corners.shape[1], 3))]
        first, second = [*edges, *list(np.eye(3))[len(edges) + 1 :]][:2]
        normals = np.broadcast_to(np.cross(first, second), self.centres.shape)
        self._normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)

    @cached_property
    def tolerance(self) -> float:
        """How far the facets may lie from a curved boundary that they stand for."""
        near = self._near(self.centres)[:, : self._corners.shape[1] + 1]
        cosines = np.abs(np.einsum("fk,fnk->fn", self._normals, self._normals[near]))
        bends = np.arccos(cosines.clip(max=1))
        bend = np.where(bends < CORNER, bends, 0.0).max(axis=1)
        return float((bend * self.radii).max() / 2 + 1e-6 * self._diameter)

    def keeps(self, matrix: Array, centre: Array, most_points: int) -> bool:
        """Whether the facets' images lie on the boundary, under the same conditions."""
        # The facets tell a curved boundary only to their bulge. These tests are sharper.
        if self.distortion and not self.distortion.is_kept(matrix):
            return False
        if self.ball is not None and self.ball.is_about(centre):
            return True
        if self._axes > 1 and not (
            self._slabs.are_kept(matrix) and self._quadrics.are_kept(matrix)
        ):
            return False
        chosen = slice(None, None, len(self.kinds) // most_points + 1)
        images = (self.centres[chosen] - centre) @ matrix.T + centre
        return self._holds(images, self.kinds[chosen]) and self._keeps_the_rim(matrix, centre)

    def slides(self, images_of: Callable[[Array], Array]) -> bool:
        """The same for a shift along the periodic sides, which are no boundary to it."""
        walls = self.kinds != PERIODIC
        return not walls.any() or self._holds(images_of(self.centres[walls]), self.kinds[walls])

    def _holds(self, images: Array, kinds: np.ndarray) -> bool:
        near = self._near(images)
        offsets = images[:, None] - self.centres[near]
        heights = np.abs(np.einsum("fnk,fnk->fn", offsets, self._normals[near]))
        beside = np.linalg.norm(offsets, axis=-1) <= self.radii[near] + 2 * self.tolerance
        alike = self.kinds[near] == kinds[:, None]
        return bool((beside & alike & (heights <= self.tolerance)).any(axis=1).all())

    @cached_property
    def slide(self) -> Slide | None:
        """The rotation that moves the facets most nearly within themselves; None if none does."""
        middle = self.centres.mean(axis=0)
        used = [2, 3, 4] if self._axes == 2 else list(range(6))
        weights = np.sqrt(self.radii / self._diameter) ** (self._axes - 1)
        fields = _rigid_motions((self._corners - middle) / self._diameter, weights)[used]
        across = np.einsum("mfck,fk->mfc", fields, self._normals).reshape(len(used), -1)
        speeds = fields.reshape(len(used), -1)
        if self._rim is not None and self._axes == 3:  # a surface's edges have to slide too
            ends = (self._rim[0] - middle) / self._diameter
            edges = ends[:, 1] - ends[:, 0]
            middles = _rigid_motions(ends.mean(axis=1, keepdims=True), np.ones(len(ends)))
            off_edges = np.cross(middles, edges[:, None]).reshape(6, -1)
            across = np.hstack([across, off_edges])
        frame = np.linalg.pinv(np.linalg.cholesky(speeds @ speeds.T))
        squares, motions = np.linalg.eigh(frame @ across @ across.T @ frame.T)
        motion = np.zeros(6)
        motion[used] = motions[:, 0] @ frame
        spin, drift = motion[:3], motion[3:]
        if squares[0] > np.sin(CORNER / 2) ** 2 or spin @ spin < 1e-6 * (drift @ drift):
            return None
        centre = middle + self._diameter * np.cross(spin, drift) / (spin @ spin)
        return Slide(centre, spin / np.linalg.norm(spin))

    @property
    def distortion(self) -> Distortion | None:
        """Set if the boundary's `spheres` are only nearly round."""
        return self.spheres.distortion if self.spheres else None

    @property
    def frames(self) -> list[Array]:
        """The principal axes of a boundary that is nearly round, which no moment would show."""
        if self.ball is None and not self.distortion:
            return self._quadrics.frames
        return [self.distortion.frame] if self.distortion else []

    @cached_property
    def _quadrics(self) -> Quadrics:
        return Quadrics(self._corners[..., : self._axes], self._normals, CORNER)

    @cached_property
    def _slabs(self) -> Slabs:
        return Slabs(self._corners, self._normals, self._diameter)

    @cached_property
    def spheres(self) -> Spheres | None:
        """Set if the boundary is made of concentric circles or spheres, or nearly so."""
        if self._axes == 1 or self._rim is not None or self.slide is None:
            return None
        corners, normals = self._corners[..., : self._axes], self._normals[:, : self._axes]
        return concentric(corners, normals, self.kinds)

    @property
    def ball(self) -> Spheres | None:
        """The `spheres`, if each is under one condition, so that rotations keep the conditions."""
        return self.spheres if self.spheres is not None and self.spheres.uniform else None

    def _keeps_the_rim(self, matrix: Array, centre: Array) -> bool:
        """Whether the images of a surface's edges lie on edges under the same conditions."""
        if self._rim is None:
            return True
        from scipy.spatial import KDTree

        ends, kinds = self._rim
        middles, halves = ends.mean(axis=1), (ends[:, -1] - ends[:, 0]) / 2
        images = (middles - centre) @ matrix.T + centre
        near = KDTree(middles).query(images, range(1, min(4, len(kinds)) + 1))[1]
        offsets, squares = images[:, None] - middles[near], (halves**2).sum(axis=1)[near]
        along = ((offsets * halves[near]).sum(axis=-1) / squares.clip(1e-300)).clip(-1, 1)
        gaps = np.linalg.norm(offsets - along[..., None] * halves[near], axis=-1)
        # An edge bends by less than a corner, which bounds its distance from its arc.
        close = gaps <= np.maximum(np.sqrt(squares) * CORNER / 4, 1e-6 * self._diameter)
        return bool((close & (kinds[near] == kinds[:, None])).any(axis=1).all())

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.centres)

    def _near(self, points: Array) -> np.ndarray:
        return self._tree.query(points, range(1, min(NEIGHBOURS, len(self.kinds)) + 1))[1]


def _rigid_motions(places: Array, weights: Array) -> Array:
    """The weighted velocities of pieces' corners, under three rotations and three translations."""
    turning = np.cross(np.eye(3)[:, None, None], places)
    moving = np.broadcast_to(np.eye(3)[:, None, None], turning.shape)
    return np.concatenate([turning, moving]) * weights[:, None, None]


def _is_solid(dofs: Dofs) -> bool:
    return bool(dofs.axes == dofs.space.mesh.topology.dim)


def _cells(dofs: Dofs) -> Array:
    grid = dofs.space.mesh
    vertices = cell_nodes(grid)[:, : len(basix.geometry(grid.basix_cell()))]
    return np.concatenate(dofs.comm.allgather(grid.geometry.x[vertices]))


def _facets(dofs: Dofs) -> tuple[Array, np.ndarray, bool]:
    """Each facet's corners and its fixed components, and whether those are all fixed unknowns."""
    grid = dofs.space.mesh
    facets = exterior_facets(grid)
    (cells, sides), (held, complete) = sides_of(grid, facets), held_on(dofs, facets)
    nodes = cell_nodes(grid)[cells[:, None], np.array(basix.topology(grid.basix_cell())[-2])[sides]]
    kinds = 2 ** np.arange(len(held)) @ held
    kinds[np.isin(facets, dofs.ties.facets if dofs.ties else [])] = PERIODIC
    corners, all_kinds = zip(*dofs.comm.allgather((grid.geometry.x[nodes], kinds)), strict=True)
    return np.concatenate(corners), np.concatenate(all_kinds), complete
