"""Tests whether an isometry maps a domain, with its boundary conditions, onto itself.

The basic test maps the centres of the boundary's facets, and looks for them on the boundary. On a
curved boundary this is only as sharp as the facets are flat. Three sharper tests come first, for
the parts whose vertices tell the true shape: `spheres.py`, `quadrics.py` and `_Slabs`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.rayleigh_ritz import rayleigh_ritz
from nwplmm_fenicsx.symmetry.facets import PERIODIC, Facets, boundary_facets, surface_cells
from nwplmm_fenicsx.symmetry.quadrics import Quadrics
from nwplmm_fenicsx.symmetry.spheres import Spheres, concentric_spheres


@dataclass(frozen=True)
class OutlineThresholds:
    """When a point counts as lying on the boundary."""

    corner_angle: float = np.radians(35)
    """Facets that meet at a wider angle make a corner, and not a curve."""
    rounding: float = 1e-6
    """Rounding changes a length by this fraction of the diameter, and a cosine by this much."""
    neighbours: int = 12
    """A point is looked for on this many nearest facets, since facets differ in size."""
    rim_neighbours: int = 4
    """A point of a surface's rim is looked for on this many nearest edges."""
    least_spin: float = 1e-3
    """A rigid motion that rotates less than this, relative to its drift, is a translation."""
    wide_side: float = 0.3
    """A flat side of several facets stands for no curve if it has this fraction of the diameter."""


THRESHOLDS = OutlineThresholds()
MOST_FACETS = 5000  # a map is tested on at most this many, evenly chosen, to bound the work


class Axis(NamedTuple):
    """An axis of rotation, as a point on it and a unit vector."""

    centre: Array
    direction: Array


class Outline:
    """The shape of a domain: its boundary, or for a surface its cells and its rim (its boundary).

    All ranks hold all of it, so no method communicates.
    """

    def __init__(self, facets: Facets, rim: Facets | None, diameter: float) -> None:
        self.facets, self._rim, self._diameter = facets, rim, diameter

    @cached_property
    def tolerance(self) -> float:
        """How far the facets may lie from the curved boundary that they stand for."""
        facets = self.facets
        near = facets.nearest(facets.centres, THRESHOLDS.neighbours)
        near = near[:, : facets.corners.shape[1] + 1]
        cosines = np.abs(np.einsum("fk,fnk->fn", facets.normals, facets.normals[near]))
        bends = np.arccos(cosines.clip(max=1))
        bend = np.where(bends < THRESHOLDS.corner_angle, bends, 0.0).max(axis=1)
        return float((bend * facets.radii).max() / 2 + THRESHOLDS.rounding * self._diameter)

    def keeps(self, matrix: Array, centre: Array, most_facets: int = MOST_FACETS) -> bool:
        """Whether an orthogonal map about a centre keeps the boundary and its conditions."""
        facets, spheres = self.facets, self.spheres
        if spheres and spheres.distortion and not spheres.distortion.is_kept(matrix):
            return False
        if spheres and spheres.has_uniform_conditions and spheres.is_about(centre):
            return True
        if facets.dimension > 1 and not (
            self._slabs.are_kept(matrix) and self._quadrics.are_kept(matrix)
        ):
            return False
        stride = len(facets.centres) // most_facets + 1
        images = (facets.centres[::stride] - centre) @ matrix.T + centre
        return self._contains(images, facets.conditions[::stride]) and self._keeps_rim(
            matrix, centre
        )

    def keeps_walls(self, images_of: Callable[[Array], Array]) -> bool:
        """Whether a translation keeps the part of the boundary that is not periodic."""
        centres, conditions = self.facets.centres, self.facets.conditions
        walls = conditions != PERIODIC
        return not walls.any() or self._contains(images_of(centres[walls]), conditions[walls])

    @cached_property
    def axis(self) -> Axis | None:
        """The axis of the rotation that moves the facets most nearly within themselves, if any.

        It minimizes the velocity across the facets over all rigid motions, an eigenvalue problem.
        """
        facets, middle = self.facets, self.facets.centres.mean(axis=0)
        used = [2, 3, 4] if facets.dimension == 2 else list(range(6))
        weights = np.sqrt(facets.radii / self._diameter) ** (facets.dimension - 1)
        fields = _rigid_motions((facets.corners - middle) / self._diameter, weights)[used]
        across = np.einsum("mfck,fk->mfc", fields, facets.normals).reshape(len(used), -1)
        speeds = fields.reshape(len(used), -1)
        if self._rim and facets.dimension == 3:  # a surface's rim has to move within itself too
            ends = (self._rim.corners - middle) / self._diameter
            edges = ends[:, 1] - ends[:, 0]
            middles = _rigid_motions(ends.mean(axis=1, keepdims=True), np.ones(len(ends)))
            across = np.hstack([across, np.cross(middles, edges[:, None]).reshape(6, -1)])
        squares, motions = rayleigh_ritz(across @ across.T, speeds @ speeds.T)
        motion = np.zeros(6)
        motion[used] = motions[:, 0]
        spin, drift = motion[:3], motion[3:]
        is_translation = np.linalg.norm(spin) < THRESHOLDS.least_spin * np.linalg.norm(drift)
        if is_translation or squares[0] > np.sin(THRESHOLDS.corner_angle / 2) ** 2:
            return None
        centre = middle + self._diameter * np.cross(spin, drift) / (spin @ spin)
        return Axis(centre, spin / np.linalg.norm(spin))

    @cached_property
    def spheres(self) -> Spheres | None:
        """The concentric circles or spheres that the boundary is made of, or nearly so, if any."""
        if self.facets.dimension == 1 or self._rim or self.axis is None:
            return None
        return concentric_spheres(self.facets)

    @property
    def frames(self) -> list[Array]:
        """The principal axes of a boundary that is nearly round, which no moment would show."""
        spheres = self.spheres
        if spheres and spheres.distortion:
            return [spheres.distortion.frame]
        return [] if spheres and spheres.has_uniform_conditions else self._quadrics.frames

    @cached_property
    def _quadrics(self) -> Quadrics:
        return Quadrics(self.facets, THRESHOLDS.corner_angle)

    @cached_property
    def _slabs(self) -> "_Slabs":
        return _Slabs(self.facets, self._diameter)

    def _contains(self, points: Array, conditions: NDArray) -> bool:
        """Whether each point lies on a facet that has the point's boundary condition."""
        facets = self.facets
        near = facets.nearest(points, THRESHOLDS.neighbours)
        offsets = points[:, None] - facets.centres[near]
        heights = np.abs(np.einsum("fnk,fnk->fn", offsets, facets.normals[near]))
        beside = np.linalg.norm(offsets, axis=-1) <= facets.radii[near] + 2 * self.tolerance
        alike = facets.conditions[near] == conditions[:, None]
        return bool((beside & alike & (heights <= self.tolerance)).any(axis=1).all())

    def _keeps_rim(self, matrix: Array, centre: Array) -> bool:
        """Whether the images of a surface's edges lie on edges that have the same conditions."""
        if (rim := self._rim) is None:
            return True
        images = (rim.centres - centre) @ matrix.T + centre
        near = rim.nearest(images, THRESHOLDS.rim_neighbours)
        offsets, radii = images[:, None] - rim.centres[near], rim.radii[near]
        halves = (rim.corners[:, -1] - rim.centres)[near]
        along = ((offsets * halves).sum(axis=-1) / (radii**2).clip(1e-300)).clip(-1, 1)
        gaps = np.linalg.norm(offsets - along[..., None] * halves, axis=-1)
        # An edge bends by less than a corner, which bounds its distance from its arc.
        least = THRESHOLDS.rounding * self._diameter
        close = gaps <= np.maximum(radii * THRESHOLDS.corner_angle / 4, least)
        return bool((close & (rim.conditions[near] == rim.conditions[:, None])).any(axis=1).all())


class _Slabs:
    """The directions in which the domain ends in a flat side both ways, and its width in each.

    These widths are exact even if other parts of the boundary are curved. So they tell a square
    with a hole, or with rounded corners, from a rectangle that is only nearly square.
    """

    def __init__(self, facets: Facets, diameter: float) -> None:
        corners, normals = facets.corners, facets.normals
        self._tolerance = THRESHOLDS.rounding * diameter + 2 * facets.rounding
        oriented = normals * np.sign(normals @ np.sqrt([2.0, 3, 5]))[:, None]
        rounded = oriented.round(5) + 0.0  # equal for facets that face the same way
        _, first, counts = np.unique(rounded, axis=0, return_index=True, return_counts=True)
        found, wide = [], THRESHOLDS.wide_side * diameter
        for normal in oriented[first[np.argsort(-counts)[:12]]]:  # a curved boundary has very many
            heights = corners @ normal
            sides = (
                corners[(np.abs(heights - end) <= self._tolerance).all(axis=1)]
                for end in (heights.min(), heights.max())
            )
            if all(len(x) > 1 and np.linalg.norm(np.ptp(x, axis=(0, 1))) >= wide for x in sides):
                found.append([*normal, np.ptp(heights)])
        self._normals, self._widths = np.split(np.reshape(found, (-1, 4)), [3], axis=1)

    def are_kept(self, matrix: Array) -> bool:
        """Whether an orthogonal matrix takes no slab to one of another width."""
        parallel = np.abs(self._normals @ matrix @ self._normals.T) > 1 - THRESHOLDS.rounding
        return not (parallel & (np.abs(self._widths - self._widths.T) > self._tolerance)).any()


def outline_of(functional: FiniteElementFunctional) -> Outline | None:
    """The outline of a functional's domain; None if it cannot tell the symmetries. Collective."""
    dofs = functional.dofs
    codimension = dofs.axes - dofs.space.mesh.topology.dim
    if not dofs.components or codimension > 1 or (boundary := boundary_facets(dofs)) is None:
        return None
    if codimension == 0:
        return Outline(boundary, None, dofs.diameter)
    return Outline(surface_cells(dofs), boundary if len(boundary.centres) else None, dofs.diameter)


def _rigid_motions(corners: Array, weights: Array) -> Array:
    """The weighted velocities of facets' corners under three rotations and three translations."""
    rotating = np.cross(np.eye(3)[:, None, None], corners)
    translating = np.broadcast_to(np.eye(3)[:, None, None], rotating.shape)
    return np.concatenate([rotating, translating]) * weights[:, None, None]
