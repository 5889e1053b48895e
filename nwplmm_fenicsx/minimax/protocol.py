"""The interface of an energy: all that the methods of this folder ask of it."""

import math
from collections.abc import Sequence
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
        return math.isfinite(
            sum([self.energy, *self.gradient.tolist(), *self.hessian.ravel().tolist()])
        )


class Basis(Protocol):
    """A few vectors, what `Functional.sample` gave for each, and their inner products."""

    @property
    def vectors(self) -> tuple[PETSc.Vec, ...]: ...

    @property
    def samples(self) -> tuple[Any, ...]: ...

    @property
    def gram(self) -> Array: ...


class HessianSolver(Protocol):
    """Solves with an indefinite Hessian to a relative accuracy, or returns None. Collective."""

    def solve_symmetric(
        self, hessian: PETSc.Mat, right: PETSc.Vec, accuracy: float
    ) -> PETSc.Vec | None:
        """Solve with the Hessian itself, for a right-hand side whose dual norm is about 1."""

    def solve_updated(
        self, hessian: PETSc.Mat, updates: Sequence[RankOne], right: PETSc.Vec, accuracy: float
    ) -> PETSc.Vec | None:
        """Solve with the Hessian plus operators of rank one, as borders make them."""


class Functional(Protocol):
    """An energy E on a Hilbert space H. Every method is collective and returns new vectors.

    A functional on H, such as E′(u), is a vector whose dot product with w is ⟨E′(u), w⟩.
    """

    resolution: float
    """Energies that differ by less than this fraction cannot be told apart."""
    baseline_energy: float
    """A constant term of E that `expand` leaves out, and that the records include."""

    @property
    def offset(self) -> float:
        """The size of what u = 0 stands for, such as boundary values. It adds to every ‖w‖."""

    @property
    def solver(self) -> HessianSolver:
        """The solver for the linear systems of Newton's method."""

    def dual(self, u: PETSc.Vec) -> PETSc.Vec:
        """Return the functional (u, ·)."""

    def riesz(self, functional: PETSc.Vec, accuracy: float) -> PETSc.Vec:
        """Return the Riesz representative of a functional, to a relative accuracy."""

    def derivative(self, u: PETSc.Vec) -> PETSc.Vec:
        """Return E′(u)."""

    def residual(self, derivative: PETSc.Vec) -> float:
        """Return the largest pointwise residual of the differential equation."""

    def sample(self, u: PETSc.Vec) -> Any:
        """Return the data of a basis vector that `expand` needs, so that they are computed once."""

    def expand(self, basis: Basis, coefficients: Array) -> Expansion:
        """Return the energy near a combination of the basis, or NaN where it is undefined."""

    def hessian(self, u: PETSc.Vec) -> PETSc.Mat:
        """Return E″(u), which takes a vector to a functional."""
