"""The record of what is known at a computed point of a branch. `stability.py` computes it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair

# The uncertainty along a branch is only an estimate, so an event may lie this many times as far.
SAFETY = 30


class Conditioning(NamedTuple):
    """How well a point of a branch is determined. Lengths are relative to its scale."""

    uncertainty: float = 0.0
    """The point's distance from the discrete branch, through its residual and through rounding."""
    rounding: float = 0.0
    """The part of the uncertainty that no further Newton step would remove."""
    amplification: float = 0.0
    """The distance from the branch for each unit of the residual's norm; 0 if that is not known."""
    softness: float = 1.0
    """The least singular value of the bordered Hessian, relative to the inner product."""


UNKNOWN = Conditioning()


@dataclass(frozen=True, eq=False)
class State:
    """A solution on a branch, with its tangent and the lower end of its spectrum."""

    point: Point
    tangent: Point
    """The tangent of length 1 in the direction of travel."""
    scale: Scale
    conditioning: Conditioning
    eigenvalues: Array
    """The Hessian's lowest eigenvalues, rising. The parts of a multiple one have their mean."""
    slopes: Array
    """The derivatives of the eigenvalues along the tangent."""
    zero: float
    """Below this, rounding or the mesh decides on the sign of an eigenvalue."""
    eigenvalue_errors: Array
    """For each eigenvalue, `zero` plus the effect of the uncertainty of the point."""
    splittings: Array
    """How far the mesh has moved each part of a multiple eigenvalue from their mean."""
    modes: Sequence[PETSc.Vec]
    """The eigenvectors that belong to the eigenvalues."""
    pairs: Sequence[Eigenpair]
    """Rough eigenpairs, the neutral modes included, as a start for a neighbour's spectrum."""
    flat_modes: Sequence[PETSc.Vec]
    """The modes that are left out because their eigenvalues stay at zero.

    A spike far from the boundary has one for each way in which it could move.
    """
    probe_curvatures: Array
    """The second derivative of the energy along each of the problem's probe vectors."""
    probe_slopes: Array
    """The derivatives of the probe curvatures along the tangent."""
    renewals: int
    """The number of the problem's inner product, to which all curvatures are relative."""
    index: int
    """The Morse index."""
    heading: int
    """The way in which λ goes: 1 if it rises, -1 if it falls, and 0 on a vertical branch.

    Where an eigenvalue has no certain sign, the index and the heading are the previous point's.
    """

    @property
    def flat(self) -> int:
        """The number of flat modes."""
        return len(self.flat_modes)

    @property
    def uncertainty(self) -> float:
        """The point's distance from the discrete branch, relative to the scale."""
        return self.conditioning.uncertainty

    @property
    def singular(self) -> bool:
        """Whether an eigenvalue is zero within its error."""
        return bool((abs(self.eigenvalues) <= self.eigenvalue_errors).any())

    @property
    def uncertainty_along(self) -> float:
        """How far along the branch a point with exactly this λ may lie. Near a fold that is far."""
        pace = abs(self.tangent.parameter) / self.scale.parameter
        return self.uncertainty / max(pace, math.sqrt(self.uncertainty))

    @property
    def may_be_an_event(self) -> bool:
        """Whether an eigenvalue is zero somewhere within that `uncertainty_along` the branch."""
        errors = self.eigenvalue_errors + SAFETY * self.uncertainty_along * abs(self.slopes)
        return bool((abs(self.eigenvalues) <= errors).any())

    @property
    def softest(self) -> int:
        """The position of the eigenvalue nearest zero."""
        return int(np.abs(self.eigenvalues).argmin())

    def at(self, point: Point, tangent: Point | None = None) -> "State":
        """Return this state at another point, which is so near that it has the same spectrum."""
        return replace(self, point=point, tangent=tangent or self.tangent)

    def reversed(self) -> "State":
        """Return this state for travel in the opposite direction."""
        return replace(
            self,
            tangent=self.tangent * -1,
            slopes=-self.slopes,
            probe_slopes=-self.probe_slopes,
            heading=-self.heading,
        )

    def with_scale(self, problem: ParametrizedProblem, scale: Scale) -> "State":
        """Return this state with lengths relative to another scale. Collective."""
        factor, old = 1 / problem.length(self.tangent, scale), self.conditioning
        stretch = max(self.scale.u / scale.u, self.scale.parameter / scale.parameter)
        return replace(
            self,
            scale=scale,
            tangent=self.tangent * factor,
            slopes=self.slopes * factor,
            probe_slopes=self.probe_slopes * factor,
            conditioning=old._replace(
                uncertainty=old.uncertainty * stretch,
                rounding=old.rounding * stretch,
                amplification=old.amplification * stretch,
            ),
        )
