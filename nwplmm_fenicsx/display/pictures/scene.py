"""Places a drawing before a camera. Pictures have no units: the domain is scaled to size 2."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.display.pictures.tessellation import Drawing

_THINNEST = 0.2
"""A thinner domain is stretched to this share of its length; the axes' numbers show it."""
_NEGLIGIBLE = 1e-7
"""A component so much smaller than another is rounding noise, and is not magnified."""
_LEVELS = np.array([0.25, 0.6])


@dataclass(frozen=True)
class Field:
    """One scalar component, ready to be coloured from -1 to 1."""

    values: NDArray[np.float32]
    scale: float

    def levels(self) -> NDArray[np.float64]:
        """Where the isosurfaces lie: an outer and an inner one for each sign that it takes."""
        low, high = float(self.values.min()), float(self.values.max())
        spans = [(max(low, 0.0), high), (min(high, 0.0), low)]
        signed = zip((1, -1), spans, strict=True)
        levels = [a + _LEVELS * (b - a) for sign, (a, b) in signed if sign * (b - a) > 0.01]
        return np.reshape(levels, (-1, 2))


@dataclass(frozen=True)
class Ruler:
    """An edge of the bounding box that serves as an axis; its ends are in the scene."""

    name: str
    ends: NDArray[np.float64]
    limits: tuple[float, float]
    outwards: NDArray[np.float64]


class Scene:
    """What the pictures of one space share: the scaled mesh, the camera and the axes."""

    def __init__(self, drawing: Drawing, components: int) -> None:
        self.cells = drawing.cells
        self.fields = _scaled(drawing.fields, components)
        self.kind = "manifold"
        if drawing.flat:
            self.kind = "solid" if drawing.dimension == 3 else "graph"
        self._low, self._high = drawing.points.min(axis=0), drawing.points.max(axis=0)
        extents = self._high - self._low
        self._half = extents / extents.max()
        factors = np.full(3, 2 / extents.max())
        if drawing.flat:
            stretched = slice(drawing.dimension)
            self._half[stretched] = np.maximum(self._half[stretched], _THINNEST)
            factors[stretched] = 2 * self._half[stretched] / extents[stretched]
        mesh = np.empty((0, 0, 3)) if drawing.mesh is None else drawing.mesh
        self.points, self.mesh = (
            ((points - (self._low + self._high) / 2) * factors).astype(np.float32)
            for points in (drawing.points, mesh)
        )
        self.camera = _camera(self._half)
        """Rows: the directions to the right, upwards, and towards the viewer."""
        self.rulers = self._rulers()
        self.window = self._window()
        """The picture's lower left and upper right corners, along the camera's first rows."""

    def heights(self, field: Field) -> NDArray[np.float32]:
        """A graph's height over its floor, which shows the same field from above."""
        towards = self.camera[2]
        # From this height on, the plane u = 0 hides no part of the floor.
        clear = 2.15 * min(self._half[:2] / np.abs(towards[:2])) * towards[2]
        top = clear + 0.55 + 0.7 * min(self._half[:2])
        above, below = float(field.values.max(initial=0)), -float(field.values.min(initial=0))
        room = min((top - clear) / max(above, 0.5), (top - 0.6 * clear) / max(above + below, 1))
        return (top + room * (field.values - above)).astype(np.float32)

    def _rulers(self) -> list[Ruler]:
        # The camera stands at x > 0, y < 0, so nothing can hide these edges.
        corners = {
            "x": ([(-1, -1, -1), (1, -1, -1)], (0, -1, 0)),
            "y": ([(1, -1, -1), (1, 1, -1)], (1, 0, 0)),
            "z": ([(-1, -1, -1), (-1, -1, 1)], -self.camera[0]),
        }
        rulers = []
        for axis, (name, (ends, outwards)) in enumerate(corners.items()):
            if self._half[axis] > 1e-3:
                shift = np.array(outwards, float)
                limits = (self._low[axis], self._high[axis])
                rulers.append(Ruler(name, self._half * ends + 0.06 * shift, limits, shift))
        return rulers

    def _window(self) -> NDArray[np.float64]:
        outline = np.vstack([self.points, *(ruler.ends for ruler in self.rulers)])
        seen = outline @ self.camera[:2].T
        low, high = seen.min(axis=0), seen.max(axis=0)
        if self.kind == "graph":
            floor, rise = seen[: len(self.points), 1], self.camera[1, 2]
            high[1] = max(np.max(floor + rise * self.heights(field)) for field in self.fields)
        return np.array([low - 0.03, high + 0.03])


def _scaled(fields: list[NDArray[np.float64]], components: int) -> list[Field]:
    sizes = np.array([np.abs(values).max() for values in fields]).reshape(-1, components)
    largest = sizes.max(axis=1, keepdims=True)
    scales = np.where(sizes > _NEGLIGIBLE * largest, sizes, np.where(largest > 0, largest, 1.0))
    return [
        Field((values / scale).astype(np.float32), scale)
        for values, scale in zip(fields, scales.flat, strict=True)
    ]


def _camera(half: NDArray[np.float64]) -> NDArray[np.float64]:
    # A long domain is seen from its long side.
    azimuth = -70 if half[0] > 1.5 * half[1] else -20 if half[1] > 1.5 * half[0] else -58
    turn, tilt = math.radians(azimuth), math.radians(24)
    right = np.array([-math.sin(turn), math.cos(turn), 0.0])
    towards = np.array(
        [math.cos(tilt) * math.cos(turn), math.cos(tilt) * math.sin(turn), math.sin(tilt)]
    )
    return np.array([right, np.cross(towards, right), towards])
