"""Places a tessellation in front of a camera. The domain is scaled to size 2, so units drop out."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.display.pictures.tessellation import Tessellation
from nwplmm_fenicsx.display.pictures.thresholds import THRESHOLDS

_THINNEST = 0.2
"""A thinner domain is stretched to this fraction of its length. The axes keep the true numbers."""
_ISOVALUE_FRACTIONS = np.array([0.25, 0.6])


@dataclass(frozen=True)
class ScaledField:
    """One scalar component of a solution, divided by `scale` so that it lies in [-1, 1]."""

    values: NDArray[np.float32]
    scale: float

    def isovalues(self) -> NDArray[np.float64]:
        """Choose the values of the isosurfaces: an outer and an inner one for each sign."""
        low, high = float(self.values.min()), float(self.values.max())
        spans = [(max(low, 0.0), high), (min(high, 0.0), low)]
        signed = zip((1, -1), spans, strict=True)
        isovalues = [
            a + _ISOVALUE_FRACTIONS * (b - a)
            for sign, (a, b) in signed
            if sign * (b - a) > THRESHOLDS.isosurface_range
        ]
        return np.reshape(isovalues, (-1, 2))


@dataclass(frozen=True)
class Axis:
    """An edge of the bounding box that is drawn as a coordinate axis."""

    name: str
    ends: NDArray[np.float64]
    """The two ends in the scaled coordinates of the scene."""
    limits: tuple[float, float]
    """The true coordinates of the two ends."""
    outwards: NDArray[np.float64]
    """The direction away from the box, in which the labels stand."""


class Scene:
    """The scaled mesh, the camera and the axes, which all pictures of one space share.

    `kind` is "graph" for a plane domain, "solid" for a solid one, and "manifold" for a curve or a
    surface in space. pyvista_program.py has a function of each of these names.
    """

    def __init__(self, tessellation: Tessellation, components: int) -> None:
        self.cells = tessellation.cells
        self.fields = _scaled(tessellation.fields, components)
        self.kind = "manifold"
        if tessellation.is_flat:
            self.kind = "solid" if tessellation.dimension == 3 else "graph"
        self._low, self._high = tessellation.points.min(axis=0), tessellation.points.max(axis=0)
        extents = self._high - self._low
        self._half_widths = extents / extents.max()
        factors = np.full(3, 2 / extents.max())
        if tessellation.is_flat:
            stretched = slice(tessellation.dimension)
            self._half_widths[stretched] = np.maximum(self._half_widths[stretched], _THINNEST)
            factors[stretched] = 2 * self._half_widths[stretched] / extents[stretched]
        self.points, self.mesh_cells = (
            ((points - (self._low + self._high) / 2) * factors).astype(np.float32)
            for points in (tessellation.points, tessellation.mesh_cells)
        )
        self.camera = _camera(self._half_widths)
        """The three rows are the directions to the right, upwards, and towards the viewer."""
        self.axes = self._axes()
        self.window = self._window()
        """The picture's lower left and upper right corners, along the camera's first rows."""

    def elevations(self, field: ScaledField) -> NDArray[np.float32]:
        """Compute how high a graph lies above its floor, which shows the same field in colours."""
        towards = self.camera[2]
        # From this height on, the plane u = 0 hides no part of the floor.
        clear = 2.15 * min(self._half_widths[:2] / np.abs(towards[:2])) * towards[2]
        top = clear + 0.55 + 0.7 * min(self._half_widths[:2])  # the height of max(u, 0)
        above, below = float(field.values.max(initial=0)), -float(field.values.min(initial=0))
        stretch = min((top - clear) / max(above, 0.5), (top - 0.6 * clear) / max(above + below, 1))
        return (top + stretch * (field.values - above)).astype(np.float32)

    def _axes(self) -> list[Axis]:
        # The camera stands at x > 0, y < 0, so nothing can hide these edges.
        corners = {
            "x": ([(-1, -1, -1), (1, -1, -1)], (0, -1, 0)),
            "y": ([(1, -1, -1), (1, 1, -1)], (1, 0, 0)),
            "z": ([(-1, -1, -1), (-1, -1, 1)], -self.camera[0]),
        }
        axes = []
        for axis, (name, (ends, outwards)) in enumerate(corners.items()):
            if self._half_widths[axis] > THRESHOLDS.visible_extent:
                shift = np.array(outwards, float)
                limits = (self._low[axis], self._high[axis])
                axes.append(Axis(name, self._half_widths * ends + 0.06 * shift, limits, shift))
        return axes

    def _window(self) -> NDArray[np.float64]:
        outline = np.vstack([self.points, *(axis.ends for axis in self.axes)])
        seen = outline @ self.camera[:2].T
        low, high = seen.min(axis=0), seen.max(axis=0)
        if self.kind == "graph":
            floor, rise = seen[: len(self.points), 1], self.camera[1, 2]
            high[1] = max(np.max(floor + rise * self.elevations(field)) for field in self.fields)
        return np.array([low - 0.03, high + 0.03])


def _scaled(fields: list[NDArray[np.float64]], components: int) -> list[ScaledField]:
    """Divide each field by its largest absolute value. A solution has `components` fields."""
    sizes = np.array([np.abs(values).max() for values in fields]).reshape(-1, components)
    largest = sizes.max(axis=1, keepdims=True)
    scales = np.where(
        sizes > THRESHOLDS.noise_component * largest, sizes, np.where(largest > 0, largest, 1.0)
    )
    return [
        ScaledField((values / scale).astype(np.float32), scale)
        for values, scale in zip(fields, scales.flat, strict=True)
    ]


def _camera(half: NDArray[np.float64]) -> NDArray[np.float64]:
    """Choose the camera for a box with these half widths. A long box is seen from its long side."""
    azimuth = -70 if half[0] > 1.5 * half[1] else -20 if half[1] > 1.5 * half[0] else -58
    turn, tilt = math.radians(azimuth), math.radians(24)
    right = np.array([-math.sin(turn), math.cos(turn), 0.0])
    towards = np.array(
        [math.cos(tilt) * math.cos(turn), math.cos(tilt) * math.sin(turn), math.sin(tilt)]
    )
    return np.array([right, np.cross(towards, right), towards])
