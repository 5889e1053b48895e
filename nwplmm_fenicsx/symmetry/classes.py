"""Tells whether a symmetry of the problem maps one solution to another, or to itself."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import Cells
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.symmetry.group_names import group_name
from nwplmm_fenicsx.symmetry.harmonics import Harmonics
from nwplmm_fenicsx.symmetry.motions import motions_of
from nwplmm_fenicsx.symmetry.probes import Probes, points_inside
from nwplmm_fenicsx.symmetry.problem_group import TURNS, problem_group, signed_maps
from nwplmm_fenicsx.symmetry.projection import Element
from nwplmm_fenicsx.symmetry.translations import Shifts

PROBES, LEAST_ORBITS, LEAST_LINES = 6000, 64, 16
# Relative distances. Under a symmetry of the mesh, copies agree as far as they have converged.
# Under one of the domain alone, they differ by the error of the discretization.
EXACT, INEXACT, PER_ROUGHNESS_SQUARED, MOST_INEXACT = 5e-3, 0.03, 1.5, 0.35


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """What is kept of a solution to recognise its copies."""

    energy: float
    roughness: float
    values: Array
    """A row for each map: the values at the images of a fixed set of points."""
    invariants: Array | None
    scale: float
    """What differences of the energy are relative to. With a source it may itself be near 0."""


class Classifier:
    """Making it and `portrait` are collective; the rest is arithmetic that all ranks repeat."""

    def __init__(self, functional: FiniteElementFunctional) -> None:
        dofs, cells = functional.dofs, Cells(functional.dofs.space.mesh)
        self.group = group = problem_group(functional)
        self._functional, self._dimension = functional, dofs.axes
        translations = motions_of(functional).translations
        self._shifts = Shifts(translations) if translations.repeats else None
        self.exact = bool(group.exact.all()) and not (group.spherical or self._shifts)
        """Whether the mesh has all symmetries of the problem."""
        self.same_energy = 1e-5 if self.exact else 2e-3
        """The share by which the energies of smooth copies may differ."""
        self.points = points_inside(dofs, cells, max(PROBES // len(group.maps), 1000))
        base = self.points[: max(PROBES // len(group.maps), LEAST_ORBITS)] - group.centre
        if self._shifts:
            offsets, covers = self._shifts.offsets, len(translations.continuous) == dofs.axes
            count = 1 if covers else max(len(base) // len(offsets), LEAST_LINES)
            base = (base[:count, None] + offsets).reshape(-1, 3)
        places = group.centre + base @ group.maps.transpose(0, 2, 1)
        self._probes = Probes(dofs, cells, dofs.folded(places) if self._shifts else places)
        self._harmonics = None
        if group.spherical:
            self._harmonics = Harmonics(dofs, cells, group.centre, self.points)
        # A round group's maps that are one step apart, the identity among them.
        gaps = np.linalg.norm(group.maps - np.eye(3), axis=(1, 2))
        self._steps = np.flatnonzero(gaps < (0.1 if group.round else 1e-3))
        self._steps = self._steps[np.argsort(gaps[self._steps])[:3]]

    def portrait(self, u: PETSc.Vec, energy: float) -> Fingerprint:
        functional = self._functional
        rough, scale = roughness(functional, u), max(abs(energy), 1e-3 * functional.size(u) ** 2)
        return self.portrait_of(functional.values(u).copy(), rough, energy, scale)

    def portrait_of(
        self, local: Array, rough: float, energy: float = 0.0, scale: float = 0.0
    ) -> Fingerprint:
        """The portrait of a local array of values, which need not meet the boundary conditions."""
        values = self._probes.values(local)
        invariants = self._harmonics.invariants(local) if self._harmonics else None
        if self._shifts:  # the offsets come last
            values = values.reshape(len(values), -1, len(self._shifts.offsets), values.shape[-1])
            values = values.swapaxes(2, 3)
        return Fingerprint(energy, rough, values.reshape(len(values), -1), invariants, scale)

    def same_class(self, a: Fingerprint, b: Fingerprint, within: float = 0.0) -> bool:
        """`within` is a relative distance that the two may have besides the usual one."""
        if not (a.values.any() and b.values.any()):  # the baseline itself has no shape
            return not (a.values.any() or b.values.any())
        rougher = max(a.roughness, b.roughness)
        slack = self.same_energy + (0 if self.exact else min(rougher**2 / 3, 0.05))
        if abs(a.energy - b.energy) > slack * a.scale:
            return False
        if a.invariants is not None and b.invariants is not None:
            gap = Harmonics.distance(a.invariants, b.invariants, bool(self.group.signs[0, 1]))
            if gap <= _inexact(rougher) + within:
                return True
        return bool((self._distances(a, b) <= self._tolerances(a, rougher) + within).any())

    def stabilizer(self, portrait: Fingerprint) -> list[Element]:
        """The group of the symmetries that map the solution to itself."""
        if not portrait.values.any():
            return self.group.elements
        distances = self._distances(portrait, portrait)
        tolerances = self._tolerances(portrait, portrait.roughness)
        fixed, turns = (
            distances <= 1.5 * tolerances,
            TURNS[self._dimension] if self.group.round else 0,
        )
        if turns and fixed[:turns, 0].all():
            # With every rotation, a mirror counts only if all its turned copies do.
            fixed = fixed[self.group.table[:, :turns]].all(axis=1)
        else:
            fixed = distances <= tolerances
            # Of neighbouring maps that all nearly fit, one stands for the true symmetry.
            neighbours = self.group.table[:, self._steps]
            scores = distances + 1e-12 * np.arange(len(distances))[:, None]
            fixed &= scores <= scores[neighbours].min(axis=1)
        # Near misses need not make a group. Then the worst fits go, until the rest are one.
        if not (self.group.round or self._is_closed(fixed)):
            fixed &= distances <= EXACT
        fixed[0, 0] = True
        for place in np.argsort(np.where(fixed, -distances, np.inf), axis=None)[: fixed.sum()]:
            if self._is_closed(fixed):
                break
            fixed.flat[place] = place == 0
        return signed_maps(fixed)

    def _is_closed(self, chosen: NDArray[np.bool_]) -> bool:
        """Whether these signed maps hold their products; in a round group, to within two steps."""
        table, near = self.group.table, chosen
        for _ in range(2):
            near = near[table[:, self._steps]].any(axis=1)
        maps, odd = np.nonzero(chosen)
        return bool(near[table[np.ix_(maps, maps)], odd[:, None] ^ odd].all())

    def describe(self, portrait: Fingerprint, stabilizer: list[Element]) -> tuple[str, int | None]:
        """The name of the solution's symmetry, and its number of copies if that is finite."""
        group, signs = self.group, 1 + int(self.group.signs[0, 1])
        # With a shift, a map may keep the solution under either sign.
        maps = group.maps[sorted({element.map for element in stabilizer})]
        even = group.maps[[element.map for element in stabilizer if element.sign > 0]]
        name = group_name(maps, even, self._dimension)
        if not portrait.values.any():
            return "O(3)" if group.spherical else name, 1
        if portrait.invariants is not None:
            if Harmonics.anisotropy(portrait.invariants) <= _inexact(portrait.roughness):
                return "O(3)", signs
            # Only the symmetries of one cube have been tried.
            return f"at least {name}" if len(maps) > 1 else "not known", None
        if self._shifts:
            return name, self._copies_with_shifts(portrait, self._shifts, len(stabilizer))
        if group.round and len(stabilizer) < TURNS[self._dimension]:
            return name, None
        return name, round(len(group.elements) / len(stabilizer))

    def _copies_with_shifts(
        self, portrait: Fingerprint, shifts: Shifts, symmetries: int
    ) -> int | None:
        if shifts.motion(_lines(portrait, shifts)[0])[0] > _inexact(portrait.roughness):
            return None
        distances = _shifted_distances(portrait, portrait, shifts)[0]
        fixing = (distances[:, 0] <= self._tolerances(portrait, portrait.roughness)[0]).sum()
        return round(len(self.group.elements) / symmetries * shifts.count / int(fixing))

    def _distances(self, a: Fingerprint, b: Fingerprint) -> Array:
        """From a's images to b, with a row for each map and a column for each sign."""
        if self._shifts:
            nearest = _shifted_distances(a, b, self._shifts).min(axis=1)
            return np.where(self.group.signs, nearest, np.inf)
        overlaps = b.values @ a.values.T
        along = overlaps[self.group.table, np.arange(len(overlaps))].sum(axis=1)
        square = (np.vdot(a.values, a.values) + np.vdot(b.values, b.values)) / 2
        distances = np.sqrt(np.maximum(2 - 2 * np.outer(along, [1, -1]) / square, 0))
        return np.where(self.group.signs, distances, np.inf)

    def _tolerances(self, portrait: Fingerprint, roughness: float) -> Array:
        if self._shifts:
            half_step = self._shifts.motion(_lines(portrait, self._shifts)[0])[1]
            return np.full((len(self.group.maps), 1), np.hypot(_inexact(roughness), half_step))
        # A true rotation lies up to half a step from the nearest of the sampled ones.
        turned = portrait.values[self.group.table[self._steps[-1]]]
        half_step = np.linalg.norm(turned - portrait.values) / np.linalg.norm(portrait.values) / 2
        inexact = np.hypot(_inexact(roughness), half_step)
        exact = self.group.exact & (not self.group.round)
        return np.where(exact, EXACT, inexact)[:, None]


def _lines(portrait: Fingerprint, shifts: Shifts) -> Array:
    return portrait.values.reshape(len(portrait.values), -1, len(shifts.offsets))


def _shifted_distances(a: Fingerprint, b: Fingerprint, shifts: Shifts) -> Array:
    """From a to b's images, by map, shift and sign."""
    along = shifts.overlaps(_lines(a, shifts)[0], _lines(b, shifts))
    squares = (a.values[0] @ a.values[0] + (b.values**2).sum(axis=1, keepdims=True)) / 2
    return np.sqrt(np.maximum(2 - 2 * (along / squares)[..., None] * [1, -1], 0))


def _inexact(roughness: float) -> float:
    return min(INEXACT + PER_ROUGHNESS_SQUARED * roughness**2, MOST_INEXACT)
