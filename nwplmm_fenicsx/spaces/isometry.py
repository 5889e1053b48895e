"""Defines the rigid maps of space that may be symmetries of a problem."""

from typing import NamedTuple, Self

import numpy as np

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.dofs import Dofs


class Isometry(NamedTuple):
    """A rotation or reflection by `matrix` about a `centre`, or a translation by `shift`."""

    matrix: Array
    centre: Array
    shift: Array | None = None

    @classmethod
    def translation(cls, shift: Array) -> Self:
        """Return the translation by a vector, which is meant to run along periodic directions."""
        return cls(np.eye(3), np.zeros(3), shift)

    def images(self, points: Array, dofs: Dofs | None = None) -> Array:
        """Map points, given as rows. With `dofs`, a translation wraps around periodic sides."""
        axes = points.shape[1]
        if self.shift is None:
            return (points - self.centre[:axes]) @ self.matrix[:axes, :axes].T + self.centre[:axes]
        return dofs.folded(points + self.shift[:axes]) if dofs else points + self.shift[:axes]
