"""The span of a few distributed vectors, and the orthogonal projection off it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.minimax.protocol import Array, Expansion, Functional

# A vector this close to a subspace, relative to its norm, counts as lying in it.
# Two converged copies of one solution are closer than this.
DEPENDENT = 1e-4


def dots(vector: PETSc.Vec, others: Sequence[PETSc.Vec]) -> Array:
    """Several dot products in one reduction. PETSc goes wrong if `others` repeats a vector."""
    return np.array(vector.mDot(others)) if others else np.zeros(0)


def combination(coefficients: Sequence[float] | Array, vectors: Sequence[PETSc.Vec]) -> PETSc.Vec:
    result = vectors[0].duplicate()
    result.maxpy(coefficients, vectors)
    return result


@dataclass(frozen=True, eq=False)
class Subspace:
    """A basis with its Gram matrix. Subspaces share vectors, so none may be changed."""

    functional: Functional
    vectors: tuple[PETSc.Vec, ...] = ()
    duals: tuple[PETSc.Vec, ...] = ()
    samples: tuple[Any, ...] = ()
    gram: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def __len__(self) -> int:
        return len(self.vectors)

    def extended(self, vector: PETSc.Vec) -> Self:
        """This subspace with one more basis vector."""
        vectors, dual = (*self.vectors, vector), self.functional.dual(vector)
        gram = np.empty((len(vectors), len(vectors)))
        gram[:-1, :-1] = self.gram
        gram[-1] = gram[:, -1] = dots(dual, vectors)
        samples = (*self.samples, self.functional.sample(vector))
        return type(self)(self.functional, vectors, (*self.duals, dual), samples, gram)

    def first(self, count: int) -> Self:
        """The span of the first few basis vectors."""
        parts = self.vectors[:count], self.duals[:count], self.samples[:count]
        return type(self)(self.functional, *parts, self.gram[:count, :count])

    def coordinates(self, vector: PETSc.Vec) -> Array:
        """The coefficients of the vector's orthogonal projection onto this subspace."""
        return np.linalg.solve(self.gram, dots(vector, self.duals))

    def project_off(self, vector: PETSc.Vec) -> PETSc.Vec:
        """The part of the vector that is orthogonal to this subspace: the paper's Π."""
        return combination([1.0, *-self.coordinates(vector)], [vector, *self.vectors])

    def new_direction(self, vector: PETSc.Vec) -> PETSc.Vec | None:
        """The unit vector that Gram-Schmidt makes of this one; None if it is dependent."""
        # The second projection removes what cancellation left of the first.
        rest = self.project_off(self.project_off(vector))
        length = norm(self.functional, rest)
        return rest / length if length > DEPENDENT * norm(self.functional, vector) else None

    def expand(self, coefficients: Array) -> Expansion:
        return self.functional.expand(self, coefficients)

    def norm(self, coefficients: Array) -> float:
        return float(np.sqrt(coefficients @ self.gram @ coefficients))


def norm(functional: Functional, vector: PETSc.Vec) -> float:
    return float(np.sqrt(max(vector.dot(functional.dual(vector)), 0.0)))
