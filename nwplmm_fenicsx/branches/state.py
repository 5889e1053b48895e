"""What is known at a computed point of a branch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair


class Conditioning(NamedTuple):
    """How well a point of a branch is determined. Lengths are relative to its scale."""

    uncertainty: float = 0.0
    """Its distance from the discrete branch, through its residual and through rounding."""
    floor: float = 0.0
    """The part of that which no further Newton step would remove."""
    amplification: float = 0.0
    """The distance for each unit of the residual's norm; 0 if that is not known."""
    softness: float = 1.0
    """The least singular value of the bordered Hessian, relative to the inner product."""


UNKNOWN = Conditioning()


@dataclass(frozen=True, eq=False)
class State:
    """A solution on a branch, with its tangent and the lower end of its spectrum."""

    place: Point
    tangent: Point
    """Of length 1, in the direction of travel."""
    scale: Scale
    conditioning: Conditioning
    values: Array
    """The Hessian's lowest eigenvalues, rising. The parts of a multiple one have their mean."""
    slopes: Array
    """Their rates along the tangent."""
    zero: float
    """Below this, rounding or the mesh decides on the sign of an eigenvalue."""
    noises: Array
    """The same for each of them, with the uncertainty of the point itself."""
    spreads: Array
    """How far the mesh has moved each from that mean."""
    modes: Sequence[PETSc.Vec]
    pairs: Sequence[Eigenpair]
    """With the neutral modes, as a start for a neighbour's spectrum."""
    flat_modes: Sequence[PETSc.Vec]
    """The modes that are left out because their eigenvalues stay at zero.

    A spike far from the boundary has one for each way in which it could move.
    """
    probes: Array
    probe_slopes: Array
    """The curvatures of the family's probes, and their rates along the tangent."""
    renewals: int
    """The number of the family's inner product, to which all those curvatures are relative."""
    index: int
    heading: int
    """1 if λ rises, -1 if it falls, and 0 on a vertical branch.

    Where an eigenvalue has no certain sign, the index and the heading are the previous point's.
    """

    @property
    def flat(self) -> int:
        return len(self.flat_modes)

    @property
    def uncertainty(self) -> float:
        return self.conditioning.uncertainty

    @property
    def singular(self) -> bool:
        """Whether an eigenvalue is zero within its uncertainty."""
        return bool((abs(self.values) <= self.noises).any())

    @property
    def slack(self) -> float:
        """How far along the branch a point with exactly this λ may lie. Near a fold that is far."""
        pace = abs(self.tangent.parameter) / self.scale.parameter
        return self.uncertainty / max(pace, math.sqrt(self.uncertainty))

    @property
    def may_be_an_event(self) -> bool:
        """Whether an eigenvalue is zero within that slack."""
        return bool((abs(self.values) <= self.noises + 30 * self.slack * abs(self.slopes)).any())

    @property
    def softest(self) -> int:
        """The position of the eigenvalue nearest zero."""
        return int(np.abs(self.values).argmin())

    def at(self, place: Point, tangent: Point | None = None) -> "State":
        """The state of a place that is as good as the same."""
        return replace(self, place=place, tangent=tangent or self.tangent)

    def reversed(self) -> "State":
        return replace(
            self,
            tangent=self.tangent * -1,
            slopes=-self.slopes,
            probe_slopes=-self.probe_slopes,
            heading=-self.heading,
        )

    def with_scale(self, family: ParametrizedProblem, scale: Scale) -> "State":
        """The same point, with lengths relative to another scale. Collective."""
        factor, old = 1 / family.length(self.tangent, scale), self.conditioning
        stretch = max(self.scale.u / scale.u, self.scale.parameter / scale.parameter)
        return replace(
            self,
            scale=scale,
            tangent=self.tangent * factor,
            slopes=self.slopes * factor,
            probe_slopes=self.probe_slopes * factor,
            conditioning=old._replace(
                uncertainty=old.uncertainty * stretch,
                floor=old.floor * stretch,
                amplification=old.amplification * stretch,
            ),
        )
