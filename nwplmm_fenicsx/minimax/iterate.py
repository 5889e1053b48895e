"""An iterate w = p(v) with its gradient, and the evaluator that counts the work of a search."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.minimax.protocol import Array, Expansion, Functional
from nwplmm_fenicsx.minimax.subspace import Subspace, combination, dots

# A Riesz solve of this accuracy gives ‖g‖ to its square, as conjugate gradients do.
PRECISE_SOLVE = 1e-2
# If less than this fraction of ‖g‖ lies in the fixed-point subspace, that holds no solution here.
LEAST_SYMMETRIC_PART = 0.1


def is_inexact(accuracy: float) -> bool:
    """Whether a Riesz solve of this relative accuracy may noticeably underestimate ‖g‖."""
    return accuracy > PRECISE_SOLVE


@dataclass
class Evaluator:
    """Evaluates the energy for one search, and counts the work. All methods are collective."""

    functional: Functional
    accuracy: float
    """The relative accuracy of each Riesz solve."""
    inexact: bool = False
    """Whether the method needs only inexact gradients, even if the solver gives exact ones."""
    symmetrize: Callable[[PETSc.Vec], PETSc.Vec] | None = None
    """The projection onto the fixed-point subspace of the symmetries that the search keeps."""
    evaluations: int = 0
    linear_solves: int = 0

    def expand(self, subspace: Subspace, coefficients: Array) -> Expansion:
        """Return the energy to second order at a point of a subspace."""
        self.evaluations += 1
        return subspace.expand(coefficients)

    def riesz(self, dual: PETSc.Vec, accuracy: float) -> PETSc.Vec:
        """Return the Riesz representative of a dual vector, to a relative accuracy."""
        self.linear_solves += 1
        return self.functional.riesz(dual, accuracy)

    def symmetrized(self, vector: PETSc.Vec) -> PETSc.Vec:
        """Project a vector onto the fixed-point subspace of the search, if it has one."""
        return self.symmetrize(vector) if self.symmetrize else vector

    def gradient(self, derivative: PETSc.Vec, accuracy: float) -> tuple[PETSc.Vec, float]:
        """Return the symmetrized gradient, and the norm of the whole gradient."""
        whole = self.riesz(derivative, accuracy)
        gradients = [whole, self.symmetrize(whole)] if self.symmetrize else [whole]
        squares = dots(derivative, gradients)
        length = float(np.sqrt(max(squares[0], 0.0)))
        if squares[-1] < LEAST_SYMMETRIC_PART**2 * squares[0]:
            self.symmetrize = None
            return whole, length
        return gradients[-1], length


@dataclass(frozen=True)
class Step:
    """How an iterate came from the one before."""

    size: float
    """The step size α."""
    direction: PETSc.Vec
    """The direction d."""
    t_hat: float
    """t̂, the new t over √(1 + α²‖d‖²). Orthogonally to [L, v], the iterate moved by t̂ α d."""


class Iterate:
    """An iterate w = p(v), given by its coefficients in the half space [L, v].

    Making one is collective. `Point` in directions.py explains the attributes. With `precise`, ‖g‖
    is precise at once, which spares a second solve where the iterate is likely to be the last.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        half_space: Subspace,
        coefficients: Array,
        energy: float,
        step: Step | None = None,
        *,
        precise: bool = False,
    ) -> None:
        self.evaluator, self.half_space, self.coefficients = evaluator, half_space, coefficients
        self.u = combination(coefficients, half_space.vectors)
        self.v, self.t = half_space.vectors[-1], float(coefficients[-1])
        self.energy, self.step = float(energy), step
        self.derivative = evaluator.functional.derivative(self.u)
        accuracy = min(evaluator.accuracy, PRECISE_SOLVE if precise else math.inf)
        self.gradient, self.gradient_norm = evaluator.gradient(self.derivative, accuracy)
        self._norm_is_inexact = is_inexact(accuracy)

    @cached_property
    def norm(self) -> float:
        """The norm ‖w‖, which includes the size of the boundary values: the functional's offset."""
        return math.hypot(self.half_space.norm(self.coefficients), self.evaluator.functional.offset)

    @cached_property
    def distance_from_support(self) -> float:
        """The distance of w from the support space L."""
        return self.t / float(np.sqrt(np.linalg.inv(self.half_space.gram)[-1, -1]))

    def refine_gradient_norm(self) -> None:
        """Make `gradient_norm` good to three digits; inexact solves underestimate. Collective."""
        if self._norm_is_inexact:
            gradient = self.evaluator.riesz(self.derivative, PRECISE_SOLVE)
            self.gradient_norm = float(np.sqrt(max(self.derivative.dot(gradient), 0.0)))
            self._norm_is_inexact = False

    @cached_property
    def residual(self) -> float:
        """The largest pointwise residual of the equation. The first use is collective."""
        return self.evaluator.functional.residual(self.derivative)


def iterate_at(
    evaluator: Evaluator, u: PETSc.Vec, step: Step | None = None, *, precise: bool = False
) -> Iterate | None:
    """Make u an iterate without peak selection; None if E is undefined there. Collective."""
    ray, one = Subspace(evaluator.functional).extended(u), np.ones(1)
    here = evaluator.expand(ray, one)
    return Iterate(evaluator, ray, one, here.energy, step, precise=precise) if here.finite else None
