"""Numbers that no rotation of space changes, to compare solutions on a ball or a shell."""

import numpy as np
from numpy.polynomial import legendre

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import Cells
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.symmetry.probes import Probes

SHELLS, LATITUDES, DEGREES = 10, 16, 12


class Harmonics:
    """The inner products of u and u² on concentric spheres, within each spherical degree."""

    def __init__(self, dofs: Dofs, cells: Cells, centre: Array, inside: Array) -> None:
        heights, weights = legendre.leggauss(LATITUDES)
        z, angle = np.meshgrid(heights, np.arange(2 * LATITUDES) * np.pi / LATITUDES)
        ring = np.sqrt(1 - z**2)
        directions = np.stack([ring * np.cos(angle), ring * np.sin(angle), z], -1).reshape(-1, 3)
        weights = np.tile(weights, 2 * LATITUDES)
        # By the addition theorem, these are the projections onto each degree.
        kernels = legendre.legvander(directions @ directions.T, DEGREES).transpose(2, 0, 1)
        degrees = np.arange(DEGREES + 1)[:, None, None]
        self._kernels = kernels * (2 * degrees + 1) * np.outer(weights, weights)
        radii = np.linalg.norm(inside - centre, axis=1)
        shells = np.linspace(radii.min(), radii.max(), SHELLS + 1)[:-1]
        self._probes = Probes(dofs, cells, centre + shells[:, None, None] * directions)

    def invariants(self, local: Array) -> Array:
        """Indexed by degree, power of u, shell, power of u, shell. Collective."""
        values = np.concatenate(self._probes.values(local).transpose(2, 0, 1))
        rows = np.concatenate([values, values**2 / np.abs(values).max()])
        return (rows @ self._kernels @ rows.T).reshape(-1, 2, len(values), 2, len(values))

    @staticmethod
    def distance(a: Array, b: Array, odd: bool) -> float:
        """About the relative distance of the two functions when they are best aligned."""
        flip = np.array([[1, -1], [-1, 1]])[:, None, :, None]
        gaps = [np.linalg.norm(a - image) for image in ([b, b * flip] if odd else [b])]
        return float(min(gaps) / np.linalg.norm(a) / 2)

    @staticmethod
    def anisotropy(invariants: Array) -> float:
        """The relative distance of the function from a radial one."""
        powers = np.einsum("lss->l", invariants[:, 0, :, 0])
        return float(np.sqrt(max(powers[1:].sum(), 0) / powers.sum()))
