"""Finds the translations along periodic sides that are symmetries, and compares under them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.isometry import Isometry
from nwplmm_fenicsx.symmetry.outline import Outline

# Irrational fractions of a period stand for all. The small one shows what lies between.
GENERIC_FRACTIONS = 0.3819660113, 0.1414213562, 0.0123456789
MOST_REPEATS = 24  # how often the data may repeat within a period, and still be found to do so
# For 1, 2 or 3 axes along which every translation is a symmetry: the samples on each axis, and the
# translations from one sample to the next, by Fourier interpolation.
SAMPLES, STEPS_PER_SAMPLE = (256, 64, 16), (4, 4, 2)


class Translations(NamedTuple):
    """The periods along which a problem has translations as symmetries."""

    periods: Array
    """The vectors of the periods, as rows."""
    repeats: tuple[int, ...]
    """How often the problem repeats itself within each period; 0 if every translation keeps it."""

    @property
    def continuous(self) -> Array:
        """The periods along which every translation is a symmetry."""
        return self.periods[np.array(self.repeats, int) == 0]


def find_translations(functional: FiniteElementFunctional, outline: Outline | None) -> Translations:
    """Find the translations that keep a problem's boundary and data. It is collective."""
    dofs = functional.dofs
    if outline is None or not dofs.periodic:
        return Translations(np.zeros((0, 3)), ())

    def is_symmetry(vector: Array) -> bool:
        isometry = Isometry.translation(vector)
        keeps_walls = outline.keeps_walls(partial(isometry.images, dofs=dofs))
        return keeps_walls and bool(functional.is_invariant_under(isometry, 1))

    def repeats(period: Array) -> int:
        if all(is_symmetry(fraction * period) for fraction in GENERIC_FRACTIONS):
            return 0
        for count in range(MOST_REPEATS, 1, -1):
            # A step of less than a cell may pass where its multiples do not, so all are tested.
            if all(is_symmetry(period * k / count) for k in range(1, count // 2 + 1)):
                return count
        return 1

    counts = np.array([*map(repeats, dofs.periodic.lattice)], int)
    return Translations(dofs.periodic.lattice[counts != 1], tuple(counts[counts != 1].tolist()))


class TranslationGrid:
    """Compares two sampled functions under all translations at once, by Fourier transforms.

    A function is a flat array of values on several orbits, in which the `offsets` vary fastest.
    """

    def __init__(self, translations: Translations) -> None:
        free = len(translations.continuous)
        self._counts = [count or SAMPLES[free - 1] for count in translations.repeats]
        # Axis 0 of a function's grid numbers its orbits.
        self._continuous_axes = tuple(
            1 + k for k, count in enumerate(translations.repeats) if not count
        )
        self._steps = STEPS_PER_SAMPLE[free - 1] if free else 1
        fractions = np.indices(self._counts).reshape(len(self._counts), -1).T / self._counts
        self.offsets = fractions @ translations.periods
        """The vectors from the first point of an orbit to each of its sample points."""
        self.count = len(self.offsets) * self._steps**free
        """The number of translations that are tried."""

    def overlaps(self, a: Array, b: Array) -> Array:
        """The dot products of a with each translate of each row of b, by row and translation."""
        axes = tuple(range(-len(self._counts), 0))
        of_a = np.fft.fftn(a.reshape(-1, *self._counts), axes=axes)
        of_b = np.fft.fftn(b.reshape(len(b), -1, *self._counts), axes=axes)
        sums = np.fft.ifftn((of_a.conj() * of_b).sum(axis=1), axes=axes).real
        for axis in self._continuous_axes:
            waves = np.fft.rfft(sums, axis=axis)
            sums = self._steps * np.fft.irfft(waves, self._steps * sums.shape[axis], axis=axis)
        return sums.reshape(len(b), -1)

    def variation_along(self, values: Array) -> float:
        """The relative distance of a function from its mean over the continuous translations."""
        grid = values.reshape(-1, *self._counts)
        mean = grid.mean(axis=self._continuous_axes, keepdims=True)
        return float(np.linalg.norm(grid - mean) / np.linalg.norm(values))

    def change_per_step(self, values: Array) -> float:
        """The relative change of a function from one continuous translation to the next."""
        grid = values.reshape(-1, *self._counts)
        steps = [np.linalg.norm(np.roll(grid, 1, axis) - grid) for axis in self._continuous_axes]
        return float(np.linalg.norm(steps) / np.linalg.norm(values) / self._steps)
