"""The distances between the wide, flat, parallel sides of a domain.

They are exact even if other parts of the boundary are curved, and so tell a square with a hole or
with rounded corners from one that is only nearly square.
"""

import numpy as np

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.symmetry.distortion import precision

# A side that is as wide as this share of the domain stands for no curve, if it has several facets.
WIDE = 0.3
SAME = 1e-6  # for unit normals, and for lengths relative to the domain's diameter


class Slabs:
    """The directions in which the domain ends in a flat side both ways, and its width in each."""

    def __init__(self, corners: Array, normals: Array, diameter: float) -> None:
        """`corners` and `normals` are those of the boundary's facets."""
        points = corners.reshape(-1, 3)
        self._tolerance = SAME * diameter + 2 * precision(points)
        oriented = normals * np.sign(normals @ np.sqrt([2.0, 3, 5]))[:, None]
        _, first, counts = np.unique(
            oriented.round(5) + 0.0, axis=0, return_index=True, return_counts=True
        )
        found = []
        # The sides with the most facets suffice, and a curved boundary has very many others.
        for normal in oriented[first[np.argsort(-counts)[:12]]]:
            heights = corners @ normal
            ends = (
                corners[(np.abs(heights - end) <= self._tolerance).all(axis=1)]
                for end in (heights.min(), heights.max())
            )
            if all(len(side) > 1 and _extent(side) >= WIDE * diameter for side in ends):
                found.append([*normal, np.ptp(heights)])
        self._normals, self._widths = np.split(np.reshape(found, (-1, 4)), [3], axis=1)

    def are_kept(self, matrix: Array) -> bool:
        """Whether an orthogonal matrix takes no slab to one of another width."""
        parallel = np.abs(self._normals @ matrix @ self._normals.T) > 1 - SAME
        return not (parallel & (np.abs(self._widths - self._widths.T) > self._tolerance)).any()


def _extent(corners: Array) -> float:
    return float(np.linalg.norm(np.ptp(corners, axis=(0, 1))))
