"""The shifts along periodic sides that are symmetries of a problem."""

from functools import partial
from typing import NamedTuple

import numpy as np

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.isometry import Isometry
from nwplmm_fenicsx.symmetry.outline import Outline

# Shares of a period that are no fractions; the small one shows what hides in between.
TRIED_SHARES = (0.3819660113, 0.1414213562, 0.0123456789)
MOST_REPEATS = 24
# By the number of axes with every shift: the samples along each, and the shifts for each sample.
SAMPLES, BETWEEN = {1: 256, 2: 64, 3: 16}, {1: 4, 2: 4, 3: 2}


class Translations(NamedTuple):
    periods: Array
    """As rows."""
    repeats: tuple[int, ...]
    """How often the problem repeats itself within each; 0 if every shift is a symmetry."""

    @property
    def continuous(self) -> Array:
        return self.periods[np.array(self.repeats, int) == 0]


def find_translations(functional: FiniteElementFunctional, outline: Outline | None) -> Translations:
    """Collective."""
    dofs = functional.dofs
    if outline is None or not dofs.ties:
        return Translations(np.zeros((0, 3)), ())

    def is_symmetry(shift: Array) -> bool:
        move = Isometry.translation(shift)
        return outline.slides(partial(move.images, dofs=dofs)) and bool(
            functional.is_invariant_under(move, 1)
        )

    def repeats_so_often(period: Array, count: int) -> bool:
        """A shift by less than a cell may pass where its multiples do not, so all are tested."""
        return all(is_symmetry(period * k / count) for k in range(1, count // 2 + 1))

    def repeats(period: Array) -> int:
        if all(is_symmetry(share * period) for share in TRIED_SHARES):
            return 0
        return next((k for k in range(MOST_REPEATS, 1, -1) if repeats_so_often(period, k)), 1)

    counts = np.array([*map(repeats, dofs.ties.lattice)], int)
    return Translations(dofs.ties.lattice[counts != 1], tuple(counts[counts != 1].tolist()))


class Shifts:
    """Compares two functions under all translations at once, by Fourier transforms."""

    def __init__(self, translations: Translations) -> None:
        free = len(translations.continuous)
        self._counts = [count or SAMPLES[free] for count in translations.repeats]
        self._free = [axis for axis, count in enumerate(translations.repeats) if not count]
        self._between = BETWEEN.get(free, 1)
        shares = np.indices(self._counts).reshape(len(self._counts), -1).T / self._counts
        self.offsets = shares @ translations.periods
        """Where to sample a function, from each of some points."""
        self.count = len(self.offsets) * self._between**free
        """The number of shifts that it tries."""

    def overlaps(self, a: Array, b: Array) -> Array:
        """Of a with each shift of each row of b. Both end in the axis of the offsets."""
        axes = tuple(range(-len(self._counts), 0))
        of_a, of_b = (
            np.fft.fftn(each.reshape(*each.shape[:-1], *self._counts), axes=axes) for each in (a, b)
        )
        sums = np.fft.ifftn((of_a.conj() * of_b).sum(axis=1), axes=axes).real
        for axis in (1 + each for each in self._free):
            waves = np.fft.rfft(sums, axis=axis)
            sums = self._between * np.fft.irfft(waves, self._between * sums.shape[axis], axis=axis)
        return sums.reshape(len(b), -1)

    def motion(self, values: Array) -> tuple[float, float]:
        """Relative changes under the continuous shifts: their mean, and that of half a step."""
        grid = values.reshape(len(values), *self._counts)
        axes, size = tuple(1 + each for each in self._free), np.linalg.norm(values)
        steps = [np.linalg.norm(np.roll(grid, 1, axis) - grid) for axis in axes]
        mean = np.linalg.norm(grid - grid.mean(axis=axes, keepdims=True))
        return float(mean / size), float(np.linalg.norm(steps) / size / self._between / 2)
