"""The energy with its origin moved to a base point, from which the minimax method then starts."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.minimax.protocol import Array, Basis, Expansion, Functional


class Shifted:
    """The `Functional` u ↦ E(base + u). All methods are collective."""

    offset = 0.0

    def __init__(self, functional: Functional, base: PETSc.Vec) -> None:
        self._functional, self._base, self.resolution = functional, base, functional.resolution
        self.baseline_energy, self.solver = functional.baseline_energy, functional.solver
        self.dual, self.riesz = functional.dual, functional.riesz
        self.residual = functional.residual
        self._sample, self._dual = functional.sample(base), functional.dual(base)
        self._square = base.dot(self._dual)
        self._bases: WeakKeyDictionary[Basis, Basis] = WeakKeyDictionary()

    def derivative(self, u: PETSc.Vec) -> PETSc.Vec:
        return self._functional.derivative(self._base + u)

    def sample(self, u: PETSc.Vec) -> tuple[Any, float]:
        return self._functional.sample(u), u.dot(self._dual)

    def expand(self, basis: Basis, coefficients: Array) -> Expansion:
        if basis not in self._bases:  # the base joins the basis, with the coefficient 1
            samples, overlaps = zip(*basis.samples, strict=True)
            gram = np.pad(basis.gram, (0, 1))
            gram[-1] = gram[:, -1] = *overlaps, self._square
            vectors = (*basis.vectors, self._base)
            self._bases[basis] = Basis(vectors=vectors, samples=(*samples, self._sample), gram=gram)
        whole = self._functional.expand(self._bases[basis], np.append(coefficients, 1.0))
        return Expansion(whole.energy, whole.gradient[:-1], whole.hessian[:-1, :-1])

    def hessian(self, u: PETSc.Vec) -> PETSc.Mat:
        return self._functional.hessian(self._base + u)
