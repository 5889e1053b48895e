"""A map of space that may be a symmetry of a problem."""

from typing import NamedTuple, Self

import numpy as np

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.dofs import Dofs


class Isometry(NamedTuple):
    """An orthogonal matrix about a centre, or a shift along periodic sides."""

    matrix: Array
    centre: Array
    shift: Array | None = None

    @classmethod
    def translation(cls, shift: Array) -> Self:
        return cls(np.eye(3), np.zeros(3), shift)

    def images(self, points: Array, dofs: Dofs | None = None) -> Array:
        """Of points in rows. With `dofs`, what leaves by a periodic side comes back in."""
        axes = points.shape[1]
        if self.shift is None:
            return (points - self.centre[:axes]) @ self.matrix[:axes, :axes].T + self.centre[:axes]
        return dofs.folded(points + self.shift[:axes]) if dofs else points + self.shift[:axes]
