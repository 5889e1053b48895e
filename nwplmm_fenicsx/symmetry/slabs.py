"""Measures the distances between the wide, flat, parallel sides of a domain.

These distances are exact even if other parts of the boundary are curved. So they tell a square
with a hole, or with rounded corners, from a rectangle that is only nearly square.
"""

from dataclasses import dataclass

import numpy as np

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.symmetry.facets import Facets


@dataclass(frozen=True)
class SlabThresholds:
    """What counts as a flat side. Lengths are relative to the domain's diameter."""

    wide: float = 0.3
    """A side of this width stands for no curve, if it has several facets."""
    same: float = 1e-6
    """Lengths that differ by less are equal, and so are directions with a cosine this near 1."""
    normal_digits: int = 5
    """Facets whose normals agree to this many decimals face the same way."""
    most_directions: int = 12
    """Only the directions with the most facets are tried; a curved boundary has very many."""


THRESHOLDS = SlabThresholds()


class Slabs:
    """The directions in which the domain ends in a flat side both ways, and its width in each."""

    def __init__(self, facets: Facets, diameter: float) -> None:
        corners, normals = facets.corners, facets.normals
        self._tolerance = THRESHOLDS.same * diameter + 2 * facets.rounding
        oriented = normals * np.sign(normals @ np.sqrt([2.0, 3, 5]))[:, None]
        rounded = oriented.round(THRESHOLDS.normal_digits) + 0.0
        _, first, counts = np.unique(rounded, axis=0, return_index=True, return_counts=True)
        found, wide = [], THRESHOLDS.wide * diameter
        for normal in oriented[first[np.argsort(-counts)[: THRESHOLDS.most_directions]]]:
            heights = corners @ normal
            sides = (
                corners[(np.abs(heights - end) <= self._tolerance).all(axis=1)]
                for end in (heights.min(), heights.max())
            )
            if all(len(x) > 1 and np.linalg.norm(np.ptp(x, axis=(0, 1))) >= wide for x in sides):
                found.append([*normal, np.ptp(heights)])
        self._normals, self._widths = np.split(np.reshape(found, (-1, 4)), [3], axis=1)

    def are_kept(self, matrix: Array) -> bool:
        """Whether an orthogonal matrix takes no slab to one of another width."""
        parallel = np.abs(self._normals @ matrix @ self._normals.T) > 1 - THRESHOLDS.same
        return not (parallel & (np.abs(self._widths - self._widths.T) > self._tolerance)).any()
