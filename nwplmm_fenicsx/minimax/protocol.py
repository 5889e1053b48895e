"""All that the method asks of an energy."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

type Array = NDArray[np.float64]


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

    def dual(self, u: PETSc.Vec) -> PETSc.Vec:
        """The functional (u, ·)."""

    def riesz(self, functional: PETSc.Vec, accuracy: float) -> PETSc.Vec:
        """The inverse of `dual`, to a relative accuracy."""

    def derivative(self, u: PETSc.Vec) -> PETSc.Vec:
        """E′(u)."""

    def residual(self, derivative: PETSc.Vec) -> float:
        """The largest pointwise residual of the differential equation."""

    def sample(self, u: PETSc.Vec) -> Any:
        """Whatever `expand` wants to have kept for a basis vector."""

    def expand(self, basis: Basis, coefficients: Array) -> Expansion:
        """The energy near a combination of the basis; NaN where it is undefined."""

    def hessian(self, u: PETSc.Vec) -> PETSc.Mat:
        """E″(u), which takes a vector to a functional."""

    def solve_hessian(self, u: PETSc.Vec, right: PETSc.Vec, accuracy: float) -> PETSc.Vec | None:
        """The x with E″(u) x = right, whose norm is about 1; None if E″(u) is nearly singular."""
