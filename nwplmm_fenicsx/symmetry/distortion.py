"""Tells a boundary that is slightly out of round from a round one whose vertices are imprecise.

Noise changes from one vertex to the next. A distortion, as of an ellipse, is a smooth function of
the direction. However small it is, it splits the double eigenvalues of the round domain.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.symmetry.harmonics import sphere_rule


@dataclass(frozen=True)
class DistortionThresholds:
    """What counts as a distortion. Lengths are relative to the least radius."""

    mesher_error: float = 1e-7
    """A mesher may miss the true boundary by this much."""
    nearly_round: float = 0.05
    """A boundary that misses its sphere by more is not nearly round."""
    unexplained: float = 0.1
    """A distortion leaves at most this fraction of the squared misses. Noise leaves most."""
    degree_on_circles: int = 12
    """The highest degree of the harmonics that are fitted on a circle."""
    degree_on_spheres: int = 6
    """The same on a sphere, which has many more harmonics of each degree."""
    vertices_per_harmonic: int = 3
    """With fewer vertices for each harmonic, the fit would explain noise too."""
    most_vertices: int = 1500
    """The most vertices of one sphere that are fitted, to bound the work."""
    tested_directions: int = 100
    """The number of directions in which a map is tested."""
    safety: float = 4.0
    """A symmetry may change the fit by this multiple of the fit's own error."""


THRESHOLDS = DistortionThresholds()


@dataclass(frozen=True, eq=False)
class Distortion:
    """How the radii of concentric spheres vary, as sums of harmonics, in units of the least."""

    directions: Array
    """The unit vectors in which maps are tested."""
    degree: int
    coefficients: Array
    """The coefficients of the harmonics, with a column for each sphere."""
    shift: Array
    """The part of those sums that only moves the centre."""
    error: float
    """How far a symmetry may change those sums, since they are only fitted."""
    frame: Array
    """The principal axes, as rows."""

    def is_kept(self, matrix: Array) -> bool:
        """Whether an orthogonal matrix leaves the distortion as it is."""
        axes = self.directions.shape[1]
        here, there = (
            _harmonics(each, self.degree) @ self.coefficients - (each @ self.shift)[:, None]
            for each in (self.directions, self.directions @ matrix[:axes, :axes].T)
        )
        return bool(np.abs(there - here).max() <= self.error)


def find_distortion(
    directions: Array, misses: Array, parts: NDArray, rounding: float
) -> Distortion | None:
    """Fit harmonics to the `misses` of the vertices from their spheres; None if they are noise.

    `parts` numbers each vertex's sphere, and `rounding` is the miss that few digits explain.
    """
    size, axes = float(np.abs(misses).max()), directions.shape[1]
    if not max(rounding, THRESHOLDS.mesher_error) < size < THRESHOLDS.nearly_round:
        return None
    order = np.random.default_rng(0).permutation(len(misses))
    spheres = [order[parts[order] == part][: THRESHOLDS.most_vertices] for part in np.unique(parts)]
    count = min(map(len, spheres)) // THRESHOLDS.vertices_per_harmonic
    if axes == 2:
        degree = min((count - 1) // 2, THRESHOLDS.degree_on_circles)
    else:
        degree = min(math.isqrt(count) - 1, THRESHOLDS.degree_on_spheres)
    degree, fits, residuals = max(degree, 2), [], []
    for rows in spheres:
        harmonics = _harmonics(directions[rows], degree)
        if len(rows) < harmonics.shape[1] + 2:
            return None
        fits.append(np.linalg.lstsq(harmonics, misses[rows])[0])
        residuals.append(misses[rows] - harmonics @ fits[-1])
    rest, used = np.concatenate(residuals), np.concatenate(spheres)
    if rest @ rest > THRESHOLDS.unexplained * misses[used] @ misses[used]:
        return None
    # The ellipsoid |x|² = 1 + linear + quadratic terms, through the sphere that is farthest off.
    rows = max(spheres, key=lambda each: np.abs(misses[each]).max())
    points = directions[rows] * (1 + misses[rows, None])
    products = (points[:, :, None] * points[:, None]).reshape(len(rows), -1)
    quadric = np.linalg.lstsq(np.hstack([products, points]), np.ones(len(rows)))[0]
    frame = np.eye(3)
    frame[:axes, :axes] = np.linalg.eigh(quadric[: axes**2].reshape(axes, axes))[1].T
    # A fitted centre leans to where the vertices are dense, which is no part of the distortion.
    # That shift is the part of degree 1, which this rule integrates exactly.
    rays, weights = sphere_rule(degree + 1 if axes == 3 else 1, degree + 2)
    values = _harmonics(rays[:, :axes], degree) @ fits[0]
    shift = axes * np.average(values[:, None] * rays[:, :axes], 0, weights)
    of_the_fit = np.abs(rest).max() + degree * size * np.linalg.norm(shift)
    error = min(float(THRESHOLDS.safety * of_the_fit + THRESHOLDS.mesher_error), size / 2)
    tested = directions[used[:: len(used) // THRESHOLDS.tested_directions + 1]]
    return Distortion(tested, degree, np.transpose(fits), shift, error, frame)


def _harmonics(directions: Array, degree: int) -> Array:
    """Columns that span the polynomials of this degree on the unit circle or sphere."""
    x, y, *z = directions.T
    powers = np.vander(x + 1j * y, degree + 1, increasing=True).T
    heights = np.vander(z[0], degree + 1, increasing=True).T if z else np.ones((1, len(x)))
    columns = [
        part * height
        for (m, power), (k, height) in itertools.product(enumerate(powers), enumerate(heights))
        if m + k <= degree
        for part in (power.real, power.imag)[: 1 + (m > 0)]
    ]
    return np.transpose(columns)
