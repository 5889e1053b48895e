"""Tells whether flat facets stand for concentric circles or spheres, and finds their centre.

The vertices may miss the spheres because of noise, which changes from one vertex to the next. Or
the boundary has a distortion, as an ellipse has, which is a smooth function of the direction.
However small a distortion is, it splits the double eigenvalues of the round domain.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.symmetry.facets import Facets, connected_labels
from nwplmm_fenicsx.symmetry.harmonics import sphere_rule


@dataclass(frozen=True)
class SphereThresholds:
    """What tells a round boundary from a polygon or an ellipse. Lengths are over the radius."""

    widest_angle: float = np.radians(30)
    """The widest angle between a facet's normal and the radius at its corners: a hexagon's."""
    widest_angle_if_cut: float = np.radians(10.1)
    """A side that is cut into several facets is likely meant to be flat, so 18 sides are needed."""
    uncut: float = 0.9
    """The sides count as uncut if the boundary bends at more than this fraction of the vertices."""
    flat: float = 1e-4
    """The boundary is flat at a vertex that has less than this fraction of the sharpest bend."""
    sharpest: float = 0.999
    """The quantile of all bends that counts as the sharpest. It leaves out a few outliers."""
    off_the_sphere: float = 0.05
    """Vertices may miss their sphere by this fraction of the facets' distance from it."""
    rounding: float = 2e-5
    """Vertices may always miss their sphere by this much, as in a file with five digits."""
    mesher_error: float = 1e-7
    """A mesher may miss the true boundary by this much, so a smaller distortion is none."""
    nearly_round: float = 0.05
    """A boundary that misses its sphere by more than this is not nearly round."""
    unexplained: float = 0.1
    """Harmonics leave at most this fraction of a distortion's squared misses, and most of noise."""
    highest_degrees: tuple[int, int] = (12, 6)
    """The highest degree of the fitted harmonics on a circle, and on a sphere, which has more."""
    vertices_per_harmonic: int = 3
    """With fewer vertices for each harmonic, the fit would explain noise too."""
    safety: float = 4.0
    """A symmetry may change the fitted distortion by this multiple of the fit's own error."""


THRESHOLDS = SphereThresholds()


@dataclass(frozen=True, eq=False)
class Distortion:
    """How the radii of concentric spheres vary, in harmonics, over the least radius."""

    directions: Array
    """The unit vectors in which maps are tested."""
    degree: int
    coefficients: Array
    """The coefficients of the harmonics, with a column for each sphere."""
    offset: Array
    """The vector by which the harmonics of degree 1 only move the centre."""
    error: float
    """How far a symmetry may change the radii, since they are only fitted."""
    frame: Array
    """The principal axes, as rows."""

    def is_kept(self, matrix: Array) -> bool:
        """Whether an orthogonal matrix leaves the distortion as it is."""
        axes = self.directions.shape[1]
        here, there = (
            _harmonics(each, self.degree) @ self.coefficients - (each @ self.offset)[:, None]
            for each in (self.directions, self.directions @ matrix[:axes, :axes].T)
        )
        return bool(np.abs(there - here).max() <= self.error)


class Spheres(NamedTuple):
    """One or two concentric circles or spheres that make up a boundary."""

    centre: Array
    uncertainty: float
    """How far the true centre may lie from the fitted one."""
    has_uniform_conditions: bool
    """Whether each sphere has one boundary condition, so that rotations keep the conditions."""
    distortion: Distortion | None
    """How the spheres deviate, if they are only nearly round."""

    def is_about(self, point: Array) -> bool:
        """Whether a point is the centre, to within the uncertainties of both."""
        return bool(np.linalg.norm(point - self.centre) <= 2 * self.uncertainty)


def concentric_spheres(facets: Facets) -> Spheres | None:
    """Fit concentric spheres to the vertices, which a mesher puts on the true boundary."""
    dimension, (points, numbers) = facets.dimension, facets.vertices
    middle, normals = facets.centres.mean(axis=0)[:dimension], facets.normals[:, :dimension]
    unit = np.abs(points - middle).max()
    points = (points - middle) / unit
    parts = connected_labels(numbers[:, :1].repeat(numbers.shape[1]), numbers.ravel(), len(points))
    count = parts.max() + 1

    # Refining a straight mesh adds vertices within its facets, where the normals span no space.
    spans = np.zeros((len(points), dimension, dimension))
    np.add.at(spans, numbers, (normals[:, :, None] * normals[:, None])[:, None])
    bends = np.linalg.eigvalsh(spans)[:, 0]
    bent = bends > THRESHOLDS.flat * np.quantile(bends, THRESHOLDS.sharpest)
    if len(np.unique(parts[bent])) < count or count > 2:
        return None

    # |x - c|² = R² is linear in c and in R² - |c|².
    rows = np.column_stack([2 * points, np.eye(count)[parts]])
    fit = np.linalg.lstsq(rows[bent], (points[bent] ** 2).sum(axis=1))[0]
    centre = fit[:dimension]
    radii = np.sqrt(np.abs(fit[dimension:] + centre @ centre))[parts]
    distances = np.linalg.norm(points - centre, axis=1).clip(1e-300)
    directions, least = (points - centre) / distances[:, None], radii.min()
    gaps, rounding = (distances - radii)[bent] / least, facets.rounding / unit / least
    if distortion := find_distortion(directions[bent], gaps, parts[bent], rounding):
        centre = centre + least * distortion.offset

    cosines = np.abs(np.einsum("fck,fk->fc", directions[numbers], normals))
    miss = np.abs(distances / radii - 1)[bent].max()
    allowed = max(THRESHOLDS.off_the_sphere * (1 - cosines.mean()), THRESHOLDS.rounding)
    is_uncut = bent.mean() > THRESHOLDS.uncut
    widest = THRESHOLDS.widest_angle if is_uncut else THRESHOLDS.widest_angle_if_cut
    noise = distortion.error if distortion else miss
    if not (noise <= allowed and cosines.min() >= np.cos(widest)):
        return None
    is_uniform = len(np.unique([parts[numbers[:, 0]], facets.conditions], axis=1).T) == count
    uncertainty = unit * (miss + 1e-12) + 1e-15 * np.abs(middle).max()  # with the fit's rounding
    centre = np.pad(middle + unit * centre, (0, 3 - dimension))
    return Spheres(centre, float(uncertainty), is_uniform, distortion)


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
    spheres = [order[parts[order] == part][:1500] for part in np.unique(parts)]  # bounds the work
    count = min(map(len, spheres)) // THRESHOLDS.vertices_per_harmonic
    affordable = (count - 1) // 2 if axes == 2 else math.isqrt(count) - 1
    degree, fits, residuals = max(min(affordable, THRESHOLDS.highest_degrees[axes - 2]), 2), [], []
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
    # That offset is the part of degree 1, which this rule integrates exactly.
    rays, weights = sphere_rule(degree + 1 if axes == 3 else 1, degree + 2)
    values = _harmonics(rays[:, :axes], degree) @ fits[0]
    offset = axes * np.average(values[:, None] * rays[:, :axes], 0, weights)
    of_the_fit = np.abs(rest).max() + degree * size * np.linalg.norm(offset)
    error = min(float(THRESHOLDS.safety * of_the_fit + THRESHOLDS.mesher_error), size / 2)
    tested = directions[used[:: len(used) // 100 + 1]]  # at most 100
    return Distortion(tested, degree, np.transpose(fits), offset, error, frame)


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
