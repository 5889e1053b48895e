"""The true curves and surfaces that a mesh only approximates: curved boundaries and interfaces.

Calling a surface marks the points that lie on it, given as (3, points) as DOLFINx does. Its method
`project` moves nearby points onto it, given as rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell


@dataclass(frozen=True)
class SurfaceThresholds:
    """When a point or a facet lies on a surface, and how points are projected onto one."""

    on_sphere: float = 1e-9
    """A point lies on a sphere if it is within this fraction of the radius."""
    center_rounding: float = 1e-13
    """Rounding moves a point off a sphere by up to this fraction of the centre's coordinates."""
    on_cell: float = 1e-5
    """A point lies on a cell of a `PolynomialSurface` within this fraction of the cell's size."""
    box_margin: float = 0.1
    """The surface leaves the bounding box of its nodes by at most this fraction of a cell."""
    extrapolation: float = 0.2
    """A projected point may lie so far outside the reference cell."""
    newton_reach: float = 0.3
    """The Gauss-Newton iterates may lie so far outside the reference cell, where it may fold."""
    newton_steps: int = 8
    """So many Gauss-Newton steps project a nearby point onto a cell."""
    inside: float = 1e-9
    """A projection this near to the reference cell lies in it, so no other cell is tried."""
    max_tilt: float = 0.7
    """A facet lies along a surface if the sine of the angle between its normal and the offset from
    its middle to the surface is at most this."""
    min_gap: float = 1e-3
    """An offset to the surface shorter than this fraction of the facet has no clear direction."""
    candidates: int = 6
    """A point is projected onto so many of the nearest cells, and the closest result is kept."""


THRESHOLDS = SurfaceThresholds()


@dataclass(frozen=True)
class Sphere:
    """A circle or a sphere."""

    center: Sequence[float]
    radius: float

    def __call__(self, x: NDArray) -> NDArray:
        distance = np.linalg.norm(x[: len(self.center)].T - self.center, axis=1)
        rounding = THRESHOLDS.center_rounding * np.abs(self.center).max()
        return abs(distance - self.radius) < THRESHOLDS.on_sphere * self.radius + rounding

    def project(self, points: NDArray) -> NDArray:
        rays = points - self.center
        return self.center + self.radius * rays / np.linalg.norm(rays, axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class PolynomialSurface:
    """A curve or surface of a gmsh script, as cells of so high an order that they are exact."""

    cell_type: str
    order: int
    nodes: NDArray
    """The coordinates of the nodes, as (cells, nodes, coordinates), in DOLFINx's order."""

    def __call__(self, x: NDArray) -> NDArray:
        points, marks = x[: self.nodes.shape[2]].T, np.zeros(x.shape[1], bool)
        low, high = self.nodes.min(axis=(0, 1)), self.nodes.max(axis=(0, 1))
        slack = THRESHOLDS.box_margin * self._diameters.max()
        near = np.flatnonzero(((points >= low - slack) & (points <= high + slack)).all(axis=1))
        near = near[self._tree.query(points[near])[0] <= self._diameters.max()]
        projected, sizes = self._projections(points[near], 0.0)
        marks[near] = np.linalg.norm(projected - points[near], axis=1) <= THRESHOLDS.on_cell * sizes
        return marks

    def project(self, points: NDArray) -> NDArray:
        return self._projections(points, THRESHOLDS.extrapolation)[0]

    @cached_property
    def _diameters(self) -> NDArray:
        return np.linalg.norm(np.ptp(self.nodes, axis=1), axis=1)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.nodes.mean(axis=1))

    def _projections(self, points: NDArray, reach: float) -> tuple[NDArray, NDArray]:
        """Project points onto the surface, and also return the sizes of the cells that they meet.

        A projection may lie outside its reference cell by `reach`.
        """
        projected, gaps = points.copy(), np.full(len(points), np.inf)
        sizes, count = np.zeros(len(points)), min(THRESHOLDS.candidates, len(self.nodes))
        done = np.zeros(len(points), bool)
        for cells in self._tree.query(points, range(1, count + 1))[1].T:
            if not len(rows := np.flatnonzero(~done)):
                break
            nodes = self.nodes[cells[rows]] - points[rows, None]
            reference = self._nearest_to_origin(nodes)
            inside = self._clamped(reference)
            gap = np.linalg.norm(self._mapped(inside, nodes), axis=1)
            offset = self._mapped(inside + (reference - inside).clip(-reach, reach), nodes)
            better = gap < gaps[rows]
            found = rows[better]
            projected[found], gaps[found] = points[found] + offset[better], gap[better]
            sizes[found] = self._diameters[cells[found]]
            done[found] = np.abs(reference - inside).max(axis=1)[better] < THRESHOLDS.inside
        return projected, sizes

    def _nearest_to_origin(self, nodes: NDArray) -> NDArray:
        """Find the reference point at which each cell is nearest to the origin, by Gauss-Newton."""
        element = reference_cell.lagrange(self.cell_type, self.order)
        reference = np.tile(element.points.mean(axis=0), (len(nodes), 1))
        reach = THRESHOLDS.newton_reach
        for _ in range(THRESHOLDS.newton_steps):
            table = element.tabulate(1, reference)[..., 0].transpose(1, 0, 2) @ nodes
            residual, tangents = table[:, 0, :, None], table[:, 1:]
            step = np.linalg.solve(tangents @ tangents.swapaxes(1, 2), tangents @ residual)[..., 0]
            reference = (reference - step).clip(-reach, 1 + reach)
        return reference

    def _mapped(self, reference: NDArray, nodes: NDArray) -> NDArray:
        weights = reference_cell.basis(self.cell_type, self.order, np.ascontiguousarray(reference))
        return np.einsum("pn,pnk->pk", weights, nodes)

    def _clamped(self, reference: NDArray) -> NDArray:
        inside = reference.clip(0, 1)
        if self.cell_type == "triangle":
            return inside / inside.sum(axis=1, keepdims=True).clip(1)
        return inside


type Surface = Sphere | PolynomialSurface
