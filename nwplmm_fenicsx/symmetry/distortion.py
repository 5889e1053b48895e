"""Tells a boundary that is slightly out of round from a round one whose vertices are imprecise.

Noise changes from one vertex to the next. A distortion, as of an ellipse, is a smooth function of
the direction, and splits the eigenvalues that a round domain has twice, however small it is.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.minimax.protocol import Array

# Relative to the radius: a mesher's own error, and the most that is still nearly round.
MESHER_ERROR, NEARLY_ROUND = 1e-7, 0.05
HIGHEST_DEGREE = {2: 12, 3: 6}  # of the harmonics that are fitted, by dimension
VERTICES_PER_HARMONIC, MOST_VERTICES, SAMPLE = 3, 1500, 100
# A distortion leaves no more than this share of the squared misses unexplained. Noise leaves most.
UNEXPLAINED = 0.1


@dataclass(frozen=True, eq=False)
class Distortion:
    """How concentric spheres' radii vary, as sums of harmonics, in units of the least radius."""

    directions: Array
    degree: int
    coefficients: Array
    """A column for each sphere."""
    shift: Array
    """The part of those sums that only moves the centre."""
    error: float
    """How far a symmetry may change those sums, as they are only fitted."""
    frame: Array
    """The principal axes, as rows."""

    def is_kept(self, matrix: Array) -> bool:
        axes = self.directions.shape[1]
        here, there = (
            _harmonics(each, self.degree) @ self.coefficients - (each @ self.shift)[:, None]
            for each in (self.directions, self.directions @ matrix[:axes, :axes].T)
        )
        return bool(np.abs(there - here).max() <= self.error)


def find_distortion(
    directions: Array, misses: Array, parts: NDArray, rounding: float
) -> Distortion | None:
    """Fit the vertices' relative `misses` of their spheres, which `parts` number; None for noise.

    `rounding` is the miss that the digits of the coordinates explain.
    """
    if not max(rounding, MESHER_ERROR) < np.abs(misses).max() < NEARLY_ROUND:
        return None
    axes, order = directions.shape[1], np.random.default_rng(0).permutation(len(misses))
    spheres = [order[parts[order] == part][:MOST_VERTICES] for part in np.unique(parts)]
    room = min(map(len, spheres)) // VERTICES_PER_HARMONIC
    degree = min((room - 1) // 2 if axes == 2 else math.isqrt(room) - 1, HIGHEST_DEGREE[axes])
    degree, fits, left = max(degree, 2), [], []
    for rows in spheres:
        harmonics = _harmonics(directions[rows], degree)
        if len(rows) < harmonics.shape[1] + 2:
            return None
        fits.append(np.linalg.lstsq(harmonics, misses[rows])[0])
        left.append(misses[rows] - harmonics @ fits[-1])
    rest, used = np.concatenate(left), np.concatenate(spheres)
    if rest @ rest > UNEXPLAINED * misses[used] @ misses[used]:
        return None
    # The ellipsoid |x|² = 1 + linear + quadratic terms, through the sphere that is farthest off.
    rows = max(spheres, key=lambda each: np.abs(misses[each]).max())
    points = directions[rows] * (1 + misses[rows, None])
    products = (points[:, :, None] * points[:, None]).reshape(len(rows), -1)
    quadric = np.linalg.lstsq(np.hstack([products, points]), np.ones(len(rows)))[0]
    frame = np.eye(3)
    frame[:axes, :axes] = np.linalg.eigh(quadric[: axes**2].reshape(axes, axes))[1].T
    # A fitted centre leans to where the vertices are dense, which is no part of the distortion.
    coefficients, shift = np.transpose(fits), _mean_shift(fits[0], degree, axes)
    sample = directions[used[:: len(used) // SAMPLE + 1]]
    size = float(np.abs(misses).max())
    error = 4 * (np.abs(rest).max() + degree * size * np.linalg.norm(shift)) + MESHER_ERROR
    return Distortion(sample, degree, coefficients, shift, min(float(error), size / 2), frame)


def _mean_shift(coefficients: Array, degree: int, axes: int) -> Array:
    """The part of the first degree in a sum of harmonics, by a rule that is exact for it."""
    heights, weights = np.polynomial.legendre.leggauss(degree + 1 if axes == 3 else 1)
    z, angle = np.meshgrid(heights, np.linspace(0, 2 * np.pi, degree + 2, endpoint=False))
    ring = np.sqrt(1 - z**2)
    rays = np.stack([ring * np.cos(angle), ring * np.sin(angle), z], -1).reshape(-1, 3)[:, :axes]
    values = _harmonics(rays, degree) @ coefficients
    return axes * np.average(values[:, None] * rays, 0, np.tile(weights, degree + 2))


def precision(coordinates: Array) -> float:
    """A bound on the error of coordinates that were stored with few digits, or as single floats."""
    values = np.abs(coordinates[coordinates != 0])
    values = values[values > 1e-3 * values.max()]
    single = bool((values.astype(np.float32) == values).all())
    slack = values * (np.finfo(np.float32).eps if single else 1e-14)
    decades = 10 ** np.floor(np.log10(values))
    for digits in range(3, 13):
        units = decades / 10 ** (digits - 1)
        if (np.abs(values - units * np.rint(values / units)) <= slack).all():
            # Fields of a fixed width give negative numbers one digit less.
            return float(5 * np.quantile(units, 0.75) + 2 * slack.max())
    return float(2 * slack.max())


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
