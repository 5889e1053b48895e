"""Tells whether a symmetry of the problem maps one solution to another, or to itself.

The images of a solution under the symmetries are its copies, and together they form its class. Two
solutions are compared by the test of `distance.py`, on their fingerprints, under each symmetry.

A symmetry u ↦ ±u ∘ R⁻¹ acts alike on all components of a system. An exchange of components does not
count as one. It would need a field in `SignedMap`, and would permute the last axis of the samples.
"""

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.symmetry import harmonics
from nwplmm_fenicsx.symmetry.distance import THRESHOLDS, domain_symmetry_tolerance
from nwplmm_fenicsx.symmetry.fingerprints import Fingerprint, Fingerprinter
from nwplmm_fenicsx.symmetry.groups import SignedMap, group_name, signed_maps
from nwplmm_fenicsx.symmetry.problem_group import problem_group
from nwplmm_fenicsx.symmetry.translations import TranslationGrid


class Classifier:
    """Sorts the solutions of one level into classes under the symmetries of the problem.

    The constructor and the `fingerprinter` are collective. The other methods only do arithmetic.
    """

    def __init__(self, functional: FiniteElementFunctional) -> None:
        self.group = group = problem_group(functional)
        self.fingerprinter = Fingerprinter(functional, group)
        self._grid = self.fingerprinter.translation_grid
        self.mesh_has_all = bool(group.on_mesh.all()) and not (group.spherical or self._grid)
        """Whether the mesh has all symmetries of the problem."""
        self.energy_tolerance = (
            THRESHOLDS.mesh_energy if self.mesh_has_all else THRESHOLDS.domain_energy
        )
        """The fraction by which the energies of well resolved copies may differ."""

    def same_class(self, a: Fingerprint, b: Fingerprint, slack: float = 0.0) -> bool:
        """Whether a symmetry maps one solution to the other. `slack` adds to the tolerance."""
        if not self._invariants_agree(a, b, slack):
            return False
        if a.is_zero or b.is_zero:
            return True
        uncertainty, roughness = a.uncertainty + b.uncertainty, max(a.roughness, b.roughness)
        relative_slack = slack / max(a.variation, b.variation, 2 * slack) if slack else 0.0
        if self.group.spherical:
            of_a, of_b = _rotation_invariants(a, uncertainty), _rotation_invariants(b, uncertainty)
            apart = harmonics.distance(of_a, of_b, up_to_sign=self.group.has_negation)
            if apart <= domain_symmetry_tolerance(roughness) + relative_slack:
                return True
        first, second = self._values(a, uncertainty), self._values(b, uncertainty)
        allowed = self._tolerances(first, roughness) + relative_slack
        return bool((self._distances(first, second) <= allowed).any())

    def isotropy_subgroup(self, solution: Fingerprint) -> list[SignedMap]:
        """The group of the symmetries that map the solution to itself."""
        group = self.group
        if solution.is_zero:
            return group.elements
        values = self._values(solution, solution.uncertainty)
        distances = self._distances(values, values)
        tolerances = self._tolerances(values, solution.roughness)
        fixes = distances <= THRESHOLDS.all_rotations_factor * tolerances
        if group.sampled_rotations and fixes[: group.sampled_rotations, 0].all():
            # With every rotation, a reflection counts only if all its rotated copies do.
            fixes = fixes[group.table[:, : group.sampled_rotations]].all(axis=1)
        else:
            # Of neighbouring maps that all nearly fit, the best stands for the true symmetry.
            # The position breaks a tie.
            scores = distances + 1e-12 * np.arange(len(distances))[:, None]
            is_best = scores <= scores[group.neighbours].min(axis=1)
            fixes = (distances <= tolerances) & is_best
        # Near misses need not form a group. Then the worst fits are dropped until the rest do.
        if not (group.sampled_rotations or self._is_closed(fixes)):
            fixes &= distances <= THRESHOLDS.mesh_symmetry
        fixes[0, 0] = True
        for worst in np.argsort(np.where(fixes, -distances, np.inf), axis=None)[: fixes.sum()]:
            if self._is_closed(fixes):
                break
            fixes.flat[worst] = worst == 0  # the identity stays
        return signed_maps(fixes)

    def describe(self, solution: Fingerprint) -> tuple[str, int | None]:
        """Name the solution's isotropy subgroup, and count its copies (None if infinitely many)."""
        group, isotropy = self.group, self.isotropy_subgroup(solution)
        # Together with a translation, a map may fix the solution under either sign.
        maps = group.maps[sorted({element.map for element in isotropy})]
        even = group.maps[[element.map for element in isotropy if element.sign > 0]]
        name = group_name(maps, even, group.dimension)
        if solution.is_zero:
            return "O(3)" if group.spherical else name, 1
        allowed = domain_symmetry_tolerance(solution.roughness)
        if group.spherical:
            invariants = _rotation_invariants(solution, solution.uncertainty)
            if harmonics.anisotropy(invariants) <= allowed:
                return "O(3)", 1 + group.has_negation
            # Of all maps of space, only the 48 that permute the axes of one frame were tried.
            return f"at least {name}" if len(maps) > 1 else "not known", None
        copies = len(group.elements) / len(isotropy)
        if grid := self._grid:
            values = self._values(solution, solution.uncertainty)
            if grid.variation_along(values[0]) > allowed:
                return name, None
            distances = _translated_distances(values, values, grid)[0, :, 0]
            fixing = (distances <= self._tolerances(values, solution.roughness)[0]).sum()
            return name, round(copies * grid.count / int(fixing))
        return name, None if len(isotropy) < group.sampled_rotations else round(copies)

    def _invariants_agree(self, a: Fingerprint, b: Fingerprint, slack: float) -> bool:
        """Compare the numbers that no symmetry changes: the means, the variation and the energy."""
        if a.energy is None or b.energy is None:
            relative = THRESHOLDS.domain_symmetry
            if self.mesh_has_all:
                relative = THRESHOLDS.rounding_of_means
        else:
            roughness = max(a.roughness, b.roughness)
            growth = THRESHOLDS.energy_per_roughness_squared * roughness**2
            growth = 0 if self.mesh_has_all else min(growth, THRESHOLDS.largest_energy_growth)
            if abs(a.energy - b.energy) > (self.energy_tolerance + growth) * a.energy_scale:
                return False
            # The energy is the sharper test, since its error is of second order in that of u.
            relative = THRESHOLDS.largest_domain_symmetry
        of_means = min(np.abs(a.means - sign * b.means).max() for sign in (1, -1))
        variation, uncertainty = max(a.variation, b.variation), a.uncertainty + b.uncertainty
        apart = max(of_means, abs(a.variation - b.variation))
        return bool(apart <= relative * variation + (uncertainty + slack))

    def _values(self, solution: Fingerprint, uncertainty: float) -> Array:
        """The samples plus the `capped_means`, a row for each map. Translations vary fastest."""
        values = solution.samples + solution.capped_means(uncertainty)
        if self._grid:
            values = values.reshape(len(values), -1, len(self._grid.offsets), values.shape[-1])
            values = values.swapaxes(2, 3)
        return values.reshape(len(values), -1)

    def _distances(self, a: Array, b: Array) -> Array:
        """The relative distances from the images of a to b, indexed by map and sign."""
        if self._grid:
            distances = _translated_distances(a, b, self._grid).min(axis=1)
        else:
            overlaps = (b @ a.T)[self.group.table, np.arange(len(a))].sum(axis=1)
            distances = _signed_distances(overlaps, float(np.vdot(a, a) + np.vdot(b, b)))
        return np.where(self.group.signs, distances, np.inf)

    def _tolerances(self, values: Array, roughness: float) -> Array:
        """The relative distance that copies may have under each map, as a column.

        A true rotation or translation lies up to half a step from the nearest one that is tried.
        """
        group = self.group
        if self._grid:
            step = self._grid.change_per_step(values[0])
        else:
            rotated = values[group.table[group.neighbours[0, -1]]]
            step = float(np.linalg.norm(rotated - values) / np.linalg.norm(values))
        off_mesh = np.hypot(domain_symmetry_tolerance(roughness), step / 2)
        on_mesh = group.on_mesh & (not (group.sampled_rotations or self._grid))
        return np.where(on_mesh, THRESHOLDS.mesh_symmetry, off_mesh)[:, None]

    def _is_closed(self, chosen: NDArray[np.bool_]) -> bool:
        """Whether signed maps include their products, to within two steps of sampled rotations."""
        near = chosen
        for _ in range(2):
            near = near[self.group.neighbours].any(axis=1)
        maps, odd = np.nonzero(chosen)
        return bool(near[self.group.table[np.ix_(maps, maps)], odd[:, None] ^ odd].all())


def _rotation_invariants(solution: Fingerprint, uncertainty: float) -> Array:
    assert solution.shell_samples is not None
    return harmonics.invariants(solution.shell_samples + solution.capped_means(uncertainty))


def _translated_distances(a: Array, b: Array, grid: TranslationGrid) -> Array:
    """The relative distances from a to the images of b, indexed by map, translation and sign."""
    squares = a[0] @ a[0] + (b**2).sum(axis=1, keepdims=True)
    return _signed_distances(grid.overlaps(a[0], b), squares)


def _signed_distances(overlaps: Array, squares: Array | float) -> Array:
    """‖a - b‖ and ‖a + b‖ over the quadratic mean of the norms, from a·b and ‖a‖² + ‖b‖²."""
    return np.sqrt(np.maximum(2 - 4 * (overlaps / squares)[..., None] * [1, -1], 0))
