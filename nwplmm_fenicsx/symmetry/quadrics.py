"""The principal axes of the parts of a boundary that are nearly, but not quite, round.

Most curved parts are quadrics: ellipses, ellipsoids, cylinders and cones. Their vertices tell
those exactly, however coarse the facets are.
"""

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.symmetry.distortion import MESHER_ERROR, NEARLY_ROUND, precision

# The places of a facet's edges among its corners, by their number.
EDGES = {2: [[0], [1]], 3: [[0, 1], [0, 2], [1, 2]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}
MOST_PARTS, MOST_VERTICES = 32, 1000
PARALLEL = 5e-3  # in radians; less than the step between the rotations that are tried


class Quadrics:
    """Finds the axes whose length is close to another's without being equal to it."""

    def __init__(self, corners: Array, normals: Array, corner_angle: float) -> None:
        """`corners` and `normals` are those of the boundary's facets, in its two or three axes."""
        points, numbers = np.unique(
            corners.reshape(-1, corners.shape[-1]), axis=0, return_inverse=True
        )
        numbers, rounding = numbers.reshape(len(corners), -1), precision(points)
        parts = _smooth_parts(numbers, normals, corner_angle)
        self.frames: list[Array] = []
        """The principal axes of the largest such part, if there is one, as rows."""
        axes = []
        for part in np.argsort(-np.bincount(parts), kind="stable")[:MOST_PARTS]:
            if (fit := _fit(points[np.unique(numbers[parts == part])], rounding)) is None:
                continue
            values, frame, error = fit
            gaps = np.sort(np.abs(values[:, None] - values))[:, 1]
            close = (gaps > error) & (gaps < 4 * NEARLY_ROUND * np.abs(values))
            close &= np.abs(values) > NEARLY_ROUND
            axes += [(frame[k], values[k], gaps[k]) for k in np.flatnonzero(close)]
            self.frames = self.frames or [frame] * bool(close.any())
        self._axes = np.reshape([axis for axis, _, _ in axes], (-1, 3))
        values, gaps = (np.array([each[k] for each in axes]) for k in (1, 2))
        self._alike = np.abs(values[:, None] - values) < gaps / 2

    def are_kept(self, matrix: Array) -> bool:
        """Whether an orthogonal matrix takes each of those axes to one of the same length."""
        parallel = np.abs(self._axes @ matrix.T @ self._axes.T) > np.cos(PARALLEL)
        return bool((parallel & self._alike).any(axis=1).all())


def _smooth_parts(numbers: NDArray, normals: Array, corner_angle: float) -> NDArray:
    """A label for each facet, which it shares with the neighbours that it meets at no corner."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    edges = np.sort(numbers[:, EDGES[numbers.shape[1]]])
    keys = (edges[..., 0] * (numbers.max() + 1) + edges[..., -1]).ravel()
    order = np.argsort(keys)
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    a, b = (order[shared + k] // edges.shape[1] for k in (0, 1))
    smooth = np.abs((normals[a] * normals[b]).sum(axis=1)) > np.cos(corner_angle)
    graph = coo_array((np.ones(smooth.sum()), (a[smooth], b[smooth])), (len(numbers),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])


def _fit(points: Array, rounding: float) -> tuple[Array, Array, float] | None:
    """The eigenvalues, the axes and the eigenvalues' error of the quadric through the points."""
    points = points[np.random.default_rng(0).permutation(len(points))[:MOST_VERTICES]]
    points, dimension = points - points.mean(axis=0), points.shape[1]
    unit, (rows, columns) = np.abs(points).max(), np.triu_indices(dimension)
    points, noise = points / unit, rounding / unit + MESHER_ERROR / 10
    terms = np.column_stack([points[:, rows] * points[:, columns], points, np.ones(len(points))])
    if len(points) < terms.shape[1] + 4:
        return None
    _, residuals, solutions = np.linalg.svd(terms / np.sqrt(len(points)), full_matrices=False)
    # A plane, or two, lies on many quadrics, or on one whose axes mean nothing.
    if residuals[-1] > noise or residuals[-2] < 1e3 * noise:
        return None
    matrix = np.zeros((dimension, dimension))
    matrix[rows, columns] = solutions[-1, : len(rows)]
    values, vectors = np.linalg.eigh(matrix + matrix.T)
    frame, largest = np.eye(3), values[np.abs(values).argmax()]
    frame[:dimension, :dimension] = vectors.T
    return values / largest, frame, float(4 * noise / residuals[-2] / abs(largest))
