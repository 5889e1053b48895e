"""The interface of an energy: all that the methods of this folder ask of it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

type Array = NDArray[np.float64]
type RankOne = tuple[PETSc.Vec, PETSc.Vec]
"""The pair (a, b) stands for the operator a bᵀ."""

TINY = 1e-300
"""A positive number that keeps a denominator from being zero, and changes no other number."""


class Expansion(NamedTuple):
    """The energy on a subspace to second order, in the coefficients of its basis."""

    energy: float
    gradient: Array
    hessian: Array

    @property
    def finite(self) -> bool:
        numbers = [self.energy, *self.gradient.tolist(), *self.hessian.ravel().tolist()]
        return math.isfinite(sum(numbers))


@dataclass(frozen=True, eq=False, kw_only=True)
class Basis:
    """A few vectors, what `Functional.sample` gave for each, and their inner products."""

    vectors: tuple[PETSc.Vec, ...] = ()
    samples: tuple[Any, ...] = ()
    gram: Array = field(default_factory=lambda: np.zeros((0, 0)))


class HessianSolver(Protocol):
    def solve_symmetric(
        self, hessian: PETSc.Mat, right: PETSc.Vec, accuracy: float
    ) -> PETSc.Vec | None:
        """Solve for a right-hand side whose dual norm is about 1; None on failure. Collective."""


class Functional(Protocol):
    """An energy E on a Hilbert space H. Every method is collective and returns new vectors.

    A dual vector, such as E′(u), is a vector whose dot product with w is ⟨E′(u), w⟩.
    """

    resolution: float
    """Energies that differ by less than this fraction cannot be told apart."""
    baseline_energy: float
    """A constant term of E that `expand` leaves out, and that the records include."""

    @property
    def offset(self) -> float:
        """The size of what the vector 0 stands for, such as boundary values. It adds to ‖w‖."""

    @property
    def solver(self) -> HessianSolver:
        """The solver for the linear systems of Newton's method."""

    def dual(self, u: PETSc.Vec) -> PETSc.Vec:
        """Return the dual vector (u, ·)."""

    def riesz(self, dual: PETSc.Vec, accuracy: float, /) -> PETSc.Vec:
        """Return the Riesz representative of a dual vector, to a relative accuracy."""

    def derivative(self, u: PETSc.Vec) -> PETSc.Vec:
        """Return E′(u)."""

    def residual(self, derivative: PETSc.Vec) -> float:
        """Return the largest pointwise residual of the differential equation."""

    def sample(self, u: PETSc.Vec) -> Any:
        """Return the data of a basis vector that `expand` needs, so that they are computed once."""

    def expand(self, basis: Basis, coefficients: Array) -> Expansion:
        """Return the energy near a combination of the basis, or NaN where it is undefined."""

    def hessian(self, u: PETSc.Vec) -> PETSc.Mat:
        """Return E″(u), which takes a vector to a dual vector."""
