"""Periodic boundaries: pairs of sides on which a function takes the same values."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.errors import InputError

# Two periodic points match within this fraction of the period, since mesh files round coordinates.
MATCH_TOLERANCE = 1e-7


class Period(NamedTuple):
    """The map x ↦ matrix x + shift, which takes the side named `source` to the side `image`."""

    source: str
    image: str
    matrix: NDArray
    shift: NDArray

    @classmethod
    def fitted(cls, source: str, image: str, pairs: NDArray) -> Self:
        """Fit the map to points and their images, which are given as (points, 2, axes)."""
        axes, middles = pairs.shape[2], pairs.mean(axis=0)
        (before, after), matrix = (pairs - middles).swapaxes(0, 1), np.eye(3)
        tolerance = MATCH_TOLERANCE * np.ptp(pairs.reshape(-1, axes), axis=0).max()
        if np.abs(after - before).max() > tolerance:
            left, _, right = np.linalg.svd(after.T @ before)
            left[:, -1] *= np.sign(np.linalg.det(left @ right))
            matrix[:axes, :axes] = left @ right
        if np.abs(after - before @ matrix[:axes, :axes].T).max() > tolerance:
            raise InputError("two of its periodic sides differ by more than a shift or a rotation")
        shift = middles[1] - matrix[:axes, :axes] @ middles[0]
        return cls(source, image, matrix, np.pad(shift, (0, 3 - axes)))


def lattice(periods: Sequence[Period]) -> NDArray:
    """The shifts of a linearly independent subset of the periods that are translations, as rows."""
    chosen = np.zeros((0, 3))
    for period in periods:
        more = np.vstack([chosen, period.shift])
        is_new = np.linalg.matrix_rank(more, 10 * MATCH_TOLERANCE * np.abs(more).max()) == len(more)
        chosen = more if is_new and np.array_equal(period.matrix, np.eye(3)) else chosen
    return chosen
