"""Fingerprints: the few numbers that are kept of a solution to recognize its copies.

A symmetry of the domain need not map nodes to nodes. So a fingerprint holds the values of u on the
orbits of some random points, and a symmetry then acts on it by permuting these values.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import Cells
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.symmetry.distance import THRESHOLDS as SAME_SOLUTION
from nwplmm_fenicsx.symmetry.distance import relative_uncertainty
from nwplmm_fenicsx.symmetry.harmonics import shell_points
from nwplmm_fenicsx.symmetry.motions import motions_of
from nwplmm_fenicsx.symmetry.problem_group import ProblemGroup
from nwplmm_fenicsx.symmetry.sampling import PointSampler, random_points
from nwplmm_fenicsx.symmetry.translations import Shifts


@dataclass(frozen=True)
class FingerprintThresholds:
    """How many values a fingerprint holds, and what its energy is compared with."""

    samples: int = 6000
    """The number of sample points on all orbits together, enough to hit a narrow peak."""
    least_orbits: int = 64
    """A large group still gets this many orbits, so that they cover the radii of a disk."""
    least_lines: int = 16
    """The least number of points whose orbits under the translations are sampled."""
    least_random_points: int = 1000
    """The least number of random points that are drawn. An exploration puts its seeds there."""
    least_energy: float = 1e-3
    """With a source the energy may be near 0. Its scale is then this fraction of ‖u‖²."""


THRESHOLDS = FingerprintThresholds()


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """What is kept of one solution. It is the same on all ranks."""

    means: Array
    """The mean of each component over the domain."""
    variation: float
    """The root mean square of u less its means."""
    uncertainty: float
    """The root mean square by which u may miss the exact discrete solution."""
    roughness: float
    samples: Array
    """The values of u less its means, indexed by map, point and component."""
    shell_samples: Array | None
    """The same values on concentric spheres, if all rotations of space are symmetries."""
    energy: float | None = None
    """The energy, if the fingerprint is only compared with those of the same functional."""
    energy_scale: float = 0.0
    """The size that differences of the energy are relative to."""

    @property
    def is_zero(self) -> bool:
        """Whether u is 0, or the baseline, to within its uncertainty."""
        return bool(max(self.variation, *abs(self.means)) <= self.uncertainty)

    def reduced_means(self, uncertainty: float) -> Array:
        """The means, scaled down to the variation or to what the uncertainty lets one compare.

        Added to the samples, they keep the sign of u, and no large constant hides its shape.
        """
        least = SAME_SOLUTION.rounded_moments * abs(self.means).max()
        size = max(self.variation, uncertainty / SAME_SOLUTION.mesh_symmetry, least)
        return size * np.tanh(self.means / (size or 1.0))


class Fingerprinter:
    """Takes the fingerprints of the functions of one level. All methods are collective."""

    def __init__(self, functional: FiniteElementFunctional, group: ProblemGroup) -> None:
        self._functional = functional
        dofs, cells = functional.dofs, Cells(functional.dofs.space.mesh)
        translations = motions_of(functional).translations
        self.shifts = Shifts(translations) if translations.repeats else None
        """The translations that are tried, if the problem has any as symmetries."""
        orbits = THRESHOLDS.samples // len(group.maps)
        self.points = random_points(dofs, cells, max(orbits, THRESHOLDS.least_random_points))
        """Random points of the domain, the same on all ranks."""
        base = self.points[: max(orbits, THRESHOLDS.least_orbits)] - group.centre
        if self.shifts:
            offsets = self.shifts.offsets
            lines = max(len(base) // len(offsets), THRESHOLDS.least_lines)
            one_orbit_covers = len(translations.continuous) == dofs.axes
            base = (base[: 1 if one_orbit_covers else lines, None] + offsets).reshape(-1, 3)
        images = group.centre + base @ group.maps.transpose(0, 2, 1)
        self._orbits = PointSampler(dofs, cells, dofs.folded(images) if self.shifts else images)
        self._shells = None
        if group.spherical:
            self._shells = PointSampler(dofs, cells, shell_points(group.centre, self.points))
        self._weights = dofs.weighted(dofs.vector(dofs.zeros() + 1))
        self._weights.scale(1 / self._weights.sum())

    def of_point(
        self, functional: FiniteElementFunctional, u: PETSc.Vec, uncertainty: float
    ) -> Fingerprint:
        """The fingerprint of a point on a branch, given the functional at its parameter value."""
        dofs, local, means = functional.dofs, functional.values(u).copy(), []
        for component in dofs.components:
            (inside := dofs.zeros())[component.positions] = 1.0
            weights = self._weights * dofs.vector(inside)
            means.append(weights.dot(dofs.vector(local)) / (weights.sum() or 1.0))
            local[component.positions] -= means[-1]
        varying = dofs.vector(local)
        return Fingerprint(
            np.array(means),
            math.sqrt(varying.dot(self._weights * varying)),
            uncertainty,
            roughness(functional, u),
            self._orbits.values(local),
            self._shells.values(local) if self._shells else None,
        )

    def of_solution(self, u: PETSc.Vec, energy: float, gradient_norm: float = 0.0) -> Fingerprint:
        """The fingerprint of a solution of this level's functional, with its energy."""
        found, size = self.of_point(self._functional, u, 0.0), self._functional.size(u)
        rms = math.hypot(found.variation, *found.means)
        return replace(
            found,
            uncertainty=relative_uncertainty(gradient_norm, size) * rms,
            energy=energy,
            energy_scale=max(abs(energy), THRESHOLDS.least_energy * size**2),
        )
