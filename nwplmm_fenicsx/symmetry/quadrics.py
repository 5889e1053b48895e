"""Finds the principal axes of the parts of a boundary that are nearly, but not quite, round.

Most curved parts are quadrics: ellipses, ellipsoids, cylinders and cones. Their vertices tell the
quadric exactly, however coarse the facets are.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.symmetry.facets import Facets, connected_labels

# The positions of a facet's ends or edges among its corners, by the number of corners.
_EDGES = {2: [[0], [1]], 3: [[0, 1], [0, 2], [1, 2]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}


@dataclass(frozen=True)
class QuadricThresholds:
    """When a part of the boundary is a quadric, and when two of its axes are nearly equal."""

    mesher_error: float = 1e-8
    """The root mean square by which a mesher misses the quadric, relative to the part's size."""
    unique_fit: float = 1e3
    """The second best quadric must fit this many times worse, or the part is a plane or two."""
    spare_vertices: int = 4
    """A fit needs this many more vertices than it has coefficients."""
    nearly_equal: float = 0.2
    """The facets alone tell eigenvalues of the quadric apart that differ by this fraction."""
    straight: float = 0.05
    """An eigenvalue below this fraction of the largest belongs to a straight direction."""
    parallel: float = 5e-3
    """Axes within this angle are parallel. It is less than the step of the sampled rotations."""


THRESHOLDS = QuadricThresholds()


class Quadrics:
    """The axes of a boundary's quadrics whose length is near another's without being equal."""

    def __init__(self, facets: Facets, corner_angle: float) -> None:
        """Facets that meet at less than the `corner_angle` belong to one smooth part."""
        (points, numbers), parts = facets.vertices, _smooth_parts(facets, corner_angle)
        self.frames: list[Array] = []
        """The principal axes, as rows, of the largest part that has such an axis, if any."""
        found = []
        for part in np.argsort(-np.bincount(parts), kind="stable")[:32]:  # bounds the work
            if (fit := _fit(points[np.unique(numbers[parts == part])], facets.rounding)) is None:
                continue
            values, frame, error = fit
            gaps = np.sort(np.abs(values[:, None] - values))[:, 1]
            close = (gaps > error) & (gaps < THRESHOLDS.nearly_equal * np.abs(values))
            close &= np.abs(values) > THRESHOLDS.straight
            found += [[*frame[k], values[k], gaps[k]] for k in np.flatnonzero(close)]
            if close.any() and not self.frames:
                self.frames = [frame]
        self._axes, values, gaps = np.split(np.reshape(found, (-1, 5)), [3, 4], axis=1)
        self._same_length = np.abs(values - values.T) < gaps.T / 2

    def are_kept(self, matrix: Array) -> bool:
        """Whether an orthogonal matrix takes each of these axes to one of the same length."""
        parallel = np.abs(self._axes @ matrix.T @ self._axes.T) > np.cos(THRESHOLDS.parallel)
        return bool((parallel & self._same_length).any(axis=1).all())


def _smooth_parts(facets: Facets, corner_angle: float) -> NDArray[np.intp]:
    """Label the facets, with one label for neighbours that meet at no corner."""
    numbers, normals = facets.vertices[1], facets.normals
    edges = np.sort(numbers[:, _EDGES[numbers.shape[1]]])
    keys = (edges[..., 0] * (numbers.max() + 1) + edges[..., -1]).ravel()
    order = np.argsort(keys)
    common = np.flatnonzero(np.diff(keys[order]) == 0)
    a, b = (order[common + k] // edges.shape[1] for k in (0, 1))
    smooth = np.abs((normals[a] * normals[b]).sum(axis=1)) > np.cos(corner_angle)
    return connected_labels(a[smooth], b[smooth], len(numbers))


def _fit(points: Array, rounding: float) -> tuple[Array, Array, float] | None:
    """Fit a quadric to points by least squares; None unless exactly one passes through them.

    Returns its eigenvalues relative to the largest, its axes as rows, and the eigenvalues' error.
    """
    points = points[np.random.default_rng(0).permutation(len(points))[:1000]]  # bounds the work
    points, dimension = points - points.mean(axis=0), points.shape[1]
    unit, (rows, columns) = np.abs(points).max(), np.triu_indices(dimension)
    points, noise = points / unit, rounding / unit + THRESHOLDS.mesher_error
    terms = np.column_stack([points[:, rows] * points[:, columns], points, np.ones(len(points))])
    if len(points) < terms.shape[1] + THRESHOLDS.spare_vertices:
        return None
    _, residuals, solutions = np.linalg.svd(terms / np.sqrt(len(points)), full_matrices=False)
    if residuals[-1] > noise or residuals[-2] < THRESHOLDS.unique_fit * noise:
        return None
    matrix = np.zeros((dimension, dimension))
    matrix[rows, columns] = solutions[-1, : len(rows)]
    values, vectors = np.linalg.eigh(matrix + matrix.T)
    frame, largest = np.eye(3), values[np.abs(values).argmax()]
    frame[:dimension, :dimension] = vectors.T
    # The coefficients are off by noise / residuals[-2]. Two eigenvalues take that twice each.
    return values / largest, frame, float(4 * noise / residuals[-2] / abs(largest))
