"""Tells whether flat facets stand for concentric circles or spheres, and finds their centre."""

from typing import NamedTuple

import numpy as np

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.symmetry.distortion import Distortion, find_distortion, precision

# The widest angles between a facet's normal and the radius at its corners. A side that is cut into
# several facets is more likely meant to be flat, so a finely meshed polygon needs 18 sides.
WIDEST, WIDEST_IF_CUT = np.radians(30), np.radians(10.1)
# Corners may miss their sphere by this share of a facet's distance from it, or of the radius.
OFF_THE_SPHERE, ROUNDING = 0.05, 2e-5


class Spheres(NamedTuple):
    centre: Array
    doubt: float
    """How far the true centre may lie from that."""
    uniform: bool
    """Whether each of them has one kind of boundary condition."""
    distortion: Distortion | None
    """Set if they are only nearly round."""

    def is_about(self, point: Array) -> bool:
        return bool(np.linalg.norm(point - self.centre) <= 2 * self.doubt)


def concentric(facets: Array, normals: Array, kinds: np.ndarray) -> Spheres | None:
    """`facets` holds the corners' coordinates. A mesher puts corners on the true boundary."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    dimension, middle = facets.shape[-1], facets.mean(axis=(0, 1))
    points, numbers = np.unique(facets.reshape(-1, dimension), axis=0, return_inverse=True)
    numbers, unit = numbers.reshape(len(facets), -1), np.abs(points - middle).max()
    given, points = points, (points - middle) / unit
    links = numbers[:, :1].repeat(facets.shape[1]), numbers.ravel()
    graph = coo_array((np.ones(numbers.size), links), (len(points),) * 2)
    count, parts = connected_components(graph, directed=False)

    # Refining a straight mesh adds vertices within its facets, where the normals span no space.
    spans = np.zeros((len(points), dimension, dimension))
    np.add.at(spans, numbers, (normals[:, :, None] * normals[:, None])[:, None])
    bends = np.linalg.eigvalsh(spans)[:, 0]
    bent = bends > 1e-4 * np.quantile(bends, 0.999)
    if len(np.unique(parts[bent])) < count or count > 2:
        return None
    # |x - c|² = R² is linear in c and in R² - |c|².
    rows = np.column_stack([2 * points, np.eye(count)[parts]])
    fit = np.linalg.lstsq(rows[bent], (points[bent] ** 2).sum(axis=1))[0]
    centre = fit[:dimension]
    radii = np.sqrt(np.abs(fit[dimension:] + centre @ centre))[parts]
    rays = points - centre
    distances = np.linalg.norm(rays, axis=1).clip(1e-300)
    cosines = np.abs(np.einsum("fck,fk->fc", rays[numbers], normals)) / distances[numbers]
    directions, least = (rays / distances[:, None])[bent], radii.min()
    gaps, rounding = (distances - radii)[bent] / least, precision(given) / unit / least
    if distortion := find_distortion(directions, gaps, parts[bent], rounding):
        centre = centre + least * distortion.shift
    misses = np.abs(distances / radii - 1)[bent]
    noise = distortion.error if distortion else misses.max()
    round_enough = noise <= max(OFF_THE_SPHERE * (1 - cosines.mean()), ROUNDING)
    if not (
        round_enough and cosines.min() >= np.cos(WIDEST if bent.mean() > 0.9 else WIDEST_IF_CUT)
    ):
        return None
    uniform = len(np.unique([parts[numbers[:, 0]], kinds], axis=1).T) == count
    doubt = unit * (misses.max() + 1e-12) + 1e-15 * np.abs(middle).max()
    centre = np.pad(middle + unit * centre, (0, 3 - dimension))
    return Spheres(centre, float(doubt), uniform, distortion)
