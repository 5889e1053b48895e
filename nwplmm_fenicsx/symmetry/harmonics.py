"""Rotation invariants, to compare solutions on a ball, a shell or a sphere.

The rotations of space are too many to try one by one. But a rotation only mixes the spherical
harmonics of one degree, so it keeps the inner products within each degree (the power spectrum).
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from nwplmm_fenicsx.minimax.protocol import Array

SHELLS = 10  # so many concentric spheres resolve a few radial oscillations
DEGREE = 12  # the highest degree of the harmonics, above that of the solutions that one explores
LATITUDES = 16  # more than the degree, so that the sampled harmonics stay orthogonal


def sphere_rule(latitudes: int, longitudes: int) -> tuple[Array, Array]:
    """The points and the relative weights of the Gauss product rule on the unit sphere."""
    heights, weights = legendre.leggauss(latitudes)
    z, angle = np.meshgrid(heights, np.linspace(0, 2 * np.pi, longitudes, endpoint=False))
    ring = np.sqrt(1 - z**2)
    points = np.stack([ring * np.cos(angle), ring * np.sin(angle), z], -1).reshape(-1, 3)
    return points, np.tile(weights, longitudes)


def shell_points(centre: Array, inside: Array) -> Array:
    """The sample points, by shell and direction, on spheres among the points `inside` a domain."""
    radii = np.linalg.norm(inside - centre, axis=1)
    shells = np.linspace(radii.min(), radii.max(), SHELLS, endpoint=False)
    directions, _ = sphere_rule(LATITUDES, 2 * LATITUDES)
    return centre + shells[:, None, None] * directions


def invariants(samples: Array) -> Array:
    """The inner products of u and u² between the shells, within each spherical degree.

    `samples` holds each component of u at the `shell_points`. The result is indexed by degree,
    power of u, shell, power of u and shell.
    """
    values = np.concatenate(samples.transpose(2, 0, 1))
    rows = np.concatenate([values, values**2 / np.abs(values).max()])
    return (rows @ _projections() @ rows.T).reshape(-1, 2, len(values), 2, len(values))


def distance(a: Array, b: Array, *, up_to_sign: bool) -> float:
    """Estimate from their invariants the relative distance of two functions, best aligned."""
    flip = np.array([[1, -1], [-1, 1]])[:, None, :, None]
    gaps = [np.linalg.norm(a - image) for image in ([b, b * flip] if up_to_sign else [b])]
    return float(min(gaps) / np.linalg.norm(a) / 2)


def anisotropy(of_u: Array) -> float:
    """The relative distance of a function from a radial one, given its invariants."""
    powers = np.einsum("lss->l", of_u[:, 0, :, 0])
    return float(np.sqrt(max(powers[1:].sum(), 0) / powers.sum()))


@cache
def _projections() -> Array:
    """The weighted projection onto each degree, by the addition theorem of spherical harmonics."""
    directions, weights = sphere_rule(LATITUDES, 2 * LATITUDES)
    kernels = legendre.legvander(directions @ directions.T, DEGREE).transpose(2, 0, 1)
    degrees = np.arange(DEGREE + 1)[:, None, None]
    return kernels * (2 * degrees + 1) * np.outer(weights, weights)
