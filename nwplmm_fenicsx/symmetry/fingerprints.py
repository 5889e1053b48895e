"""Fingerprints: the few numbers that are kept of a solution to recognize its copies.

A symmetry of the domain need not map nodes to nodes. So a fingerprint holds the values of u on the
orbits of some random points, and a symmetry then acts on it by permuting these values.
"""

import math
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import Cells, basis
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.symmetry.distance import THRESHOLDS, relative_uncertainty
from nwplmm_fenicsx.symmetry.harmonics import shell_points
from nwplmm_fenicsx.symmetry.motions import motions_of
from nwplmm_fenicsx.symmetry.problem_group import ProblemGroup
from nwplmm_fenicsx.symmetry.translations import TranslationGrid

# The sample points on all orbits together are enough to hit a narrow peak.
SAMPLES = 6000
# A large group still gets enough orbits to cover the radii of a disk, also with translations.
LEAST_ORBITS, LEAST_TRANSLATION_ORBITS = 64, 16
# More random points are drawn than the orbits need, since an exploration puts its seeds there.
LEAST_RANDOM_POINTS = 1000
# This fraction of the random points is spread by cells and not by volume, since a mesh is fine
# where its solutions have features.
BY_CELLS = 0.25


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """The sampled values and the invariants of one solution. It is the same on all ranks."""

    means: Array
    """The mean of each component over the domain."""
    variation: float
    """The root mean square of u minus its means."""
    uncertainty: float
    """The root mean square by which u may miss the exact discrete solution."""
    roughness: float
    """The largest change of u between neighbouring nodes, over max abs(u)."""
    samples: Array
    """The values of u minus its means, indexed by map, point and component."""
    shell_samples: Array | None
    """Values like the `samples` on concentric spheres, if the group is `spherical`."""
    energy: float | None = None
    """The energy, if the fingerprint is only compared with those of the same functional."""
    energy_scale: float = 0.0
    """The size that differences of the energy are relative to."""

    @property
    def is_zero(self) -> bool:
        """Whether u is 0, or the baseline, to within its uncertainty."""
        return bool(max(self.variation, *abs(self.means)) <= self.uncertainty)

    def capped_means(self, uncertainty: float) -> Array:
        """The means, capped smoothly at the variation, or higher if u is very uncertain.

        Added to the samples, they keep the sign of u, and no large constant hides its shape.
        """
        least = THRESHOLDS.rounding_of_means * abs(self.means).max()
        size = max(self.variation, uncertainty / THRESHOLDS.mesh_symmetry, least)
        return size * np.tanh(self.means / (size or 1.0))


class Fingerprinter:
    """Takes the fingerprints of the functions of one level. All methods are collective."""

    def __init__(self, functional: FiniteElementFunctional, group: ProblemGroup) -> None:
        self._functional = functional
        dofs, cells = functional.dofs, Cells(functional.dofs.space.mesh)
        translations = motions_of(functional).translations
        self.translation_grid = grid = (
            TranslationGrid(translations) if translations.repeats else None
        )
        """The translations that are tried, if the problem has any as symmetries."""
        orbits = SAMPLES // len(group.maps)
        self.points = _random_points(dofs, cells, max(orbits, LEAST_RANDOM_POINTS))
        """Random points of the domain, the same on all ranks."""
        base = self.points[: max(orbits, LEAST_ORBITS)] - group.centre
        if grid:
            count = max(len(base) // len(grid.offsets), LEAST_TRANSLATION_ORBITS)
            one_orbit_covers = len(translations.continuous) == dofs.axes
            base = (base[: 1 if one_orbit_covers else count, None] + grid.offsets).reshape(-1, 3)
        images = group.centre + base @ group.maps.transpose(0, 2, 1)
        self._orbits = _PointSampler(dofs, cells, dofs.folded(images) if grid else images)
        self._shells = None
        if group.spherical:
            self._shells = _PointSampler(dofs, cells, shell_points(group.centre, self.points))
        self._weights = dofs.weighted(dofs.ones())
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
            energy_scale=max(abs(energy), THRESHOLDS.least_energy_scale * size**2),
        )


class _PointSampler:
    """Locates points once, and then evaluates functions there. All methods are collective.

    A point outside the mesh stands for the nearest point in it.
    """

    def __init__(self, dofs: Dofs, cells: Cells, points: Array) -> None:
        """The array of `points` has any shape that ends in 3, and is the same on all ranks."""
        self._comm, self._shape = dofs.comm, points.shape[:-1]
        found, reference, distances = cells.locate(points.reshape(-1, 3)[:, : dofs.axes])
        # Of the ranks that are nearest to a point, the first evaluates it.
        dofs.comm.Allreduce(distances, least := np.empty_like(distances), MPI.MIN)
        owners = np.where(distances == least, dofs.comm.rank, dofs.comm.size)
        dofs.comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
        self._mine = mine = owners == dofs.comm.rank
        positions = np.arange(len(dofs.zeros()))
        self._stencils = [
            (
                positions[component.positions][component.space.dofmap.list[found[mine]]],
                basis(component.space.ufl_element().basix_element, reference[mine])[0],
            )
            for component in dofs.components
        ]

    def values(self, local: Array) -> Array:
        """The values of a local array, in the shape of the points and then by component."""
        values = np.zeros((len(self._mine), len(self._stencils)))
        for column, (positions, weights) in enumerate(self._stencils):
            values[self._mine, column] = np.einsum("pn,pn->p", local[positions], weights)
        self._comm.Allreduce(MPI.IN_PLACE, values)
        return values.reshape(*self._shape, -1)


def _random_points(dofs: Dofs, cells: Cells, count: int) -> Array:
    """Draw random points of the domain, the same on all ranks and in each run. It is collective."""
    comm, generator = dofs.comm, np.random.default_rng(dofs.comm.rank)
    volumes = dofs.quadrature(1).jacobians[:, 0]
    weights = (1 - BY_CELLS) * volumes / comm.allreduce(volumes.sum())
    weights += BY_CELLS / comm.allreduce(len(volumes))
    points = np.zeros((math.ceil(count * weights.sum()), 3))
    if len(points):
        chosen = generator.choice(len(weights), len(points), p=weights / weights.sum())
        reference = generator.random((len(points), len(cells.middle)))
        if cells.simplex:
            reference = np.diff(np.sort(reference), prepend=0.0)
        points[:, : dofs.axes] = cells.push(chosen, reference)
    return np.random.default_rng(0).permutation(np.concatenate(comm.allgather(points)))[:count]
