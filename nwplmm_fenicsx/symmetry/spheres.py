"""Tells whether flat facets stand for concentric circles or spheres, and finds their centre."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.symmetry.distortion import Distortion, find_distortion
from nwplmm_fenicsx.symmetry.facets import Facets, connected_labels


@dataclass(frozen=True)
class SphereThresholds:
    """What tells a mesh of a circle or sphere from that of a polygon or polyhedron."""

    widest_angle: float = np.radians(30)
    """The widest angle between a facet's normal and the radius at its corners: a hexagon's."""
    widest_angle_if_cut: float = np.radians(10.1)
    """A side that is cut into several facets is likely meant to be flat, so 18 sides are needed."""
    uncut: float = 0.9
    """The sides count as uncut if the boundary bends at more than this fraction of the vertices."""
    flat: float = 1e-4
    """The boundary is flat at a vertex where it bends by less than this fraction of"""
    sharpest: float = 0.999
    """this quantile of all bends, which leaves out a few outliers."""
    off_the_sphere: float = 0.05
    """Vertices may miss their sphere by this fraction of the facets' distance from it,"""
    rounding: float = 2e-5
    """or by this fraction of the radius, as in a file with five digits."""


THRESHOLDS = SphereThresholds()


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
        centre = centre + least * distortion.shift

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
