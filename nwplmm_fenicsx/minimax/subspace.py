"""Linear algebra on a few distributed vectors. All that takes a dot product is collective."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.minimax.protocol import Array, Basis, Expansion, Functional

# A vector this close to a subspace, relative to its norm, counts as lying in it.
# Two converged copies of one solution are closer than this.
DEPENDENT = 1e-4


def dots(vector: PETSc.Vec, others: Sequence[PETSc.Vec]) -> Array:
    """Return several dot products from one reduction. `others` must not repeat a vector."""
    # PETSc's VecMDot gives wrong numbers for a list that holds one vector twice.
    return np.array(vector.mDot(others)) if others else np.zeros(0)


def dot_table(rows: Iterable[PETSc.Vec], columns: Sequence[PETSc.Vec]) -> Array:
    """Return the matrix of the dot products of two lists of vectors, such as a Gram matrix."""
    return np.array([dots(row, columns) for row in rows])


def combination(coefficients: Sequence[float] | Array, vectors: Sequence[PETSc.Vec]) -> PETSc.Vec:
    """Return a linear combination of vectors, as a new vector."""
    result = vectors[0].duplicate()
    result.maxpy(coefficients, vectors)
    return result


@dataclass(frozen=True, eq=False)
class Subspace(Basis):
    """A basis with its dual vectors. Subspaces share vectors, so none may be changed."""

    functional: Functional
    duals: tuple[PETSc.Vec, ...] = ()

    def __len__(self) -> int:
        return len(self.vectors)

    def extended(self, vector: PETSc.Vec) -> Self:
        """Return this subspace with one more basis vector."""
        vectors, dual = (*self.vectors, vector), self.functional.dual(vector)
        gram = np.empty((len(vectors), len(vectors)))
        gram[:-1, :-1] = self.gram
        gram[-1] = gram[:, -1] = dots(dual, vectors)
        samples = (*self.samples, self.functional.sample(vector))
        return replace(self, vectors=vectors, duals=(*self.duals, dual), samples=samples, gram=gram)

    def first(self, count: int) -> Self:
        """Return the span of the first few basis vectors."""
        vectors, duals, samples = self.vectors[:count], self.duals[:count], self.samples[:count]
        gram = self.gram[:count, :count]
        return replace(self, vectors=vectors, duals=duals, samples=samples, gram=gram)

    def coordinates(self, vector: PETSc.Vec) -> Array:
        """Return the coefficients of the vector's orthogonal projection onto this subspace."""
        return np.linalg.solve(self.gram, dots(vector, self.duals))

    def project_off(self, vector: PETSc.Vec) -> PETSc.Vec:
        """Return the part of the vector that is orthogonal to this subspace: the paper's Π."""
        return combination([1.0, *-self.coordinates(vector)], [vector, *self.vectors])

    def new_direction(self, vector: PETSc.Vec) -> PETSc.Vec | None:
        """Return the unit vector that Gram-Schmidt makes of a vector; None if it is dependent."""
        # The second projection removes what cancellation left of the first.
        rest = self.project_off(self.project_off(vector))
        length = norm(self.functional, rest)
        return rest / length if length > DEPENDENT * norm(self.functional, vector) else None

    def expand(self, coefficients: Array) -> Expansion:
        return self.functional.expand(self, coefficients)

    def norm(self, coefficients: Array) -> float:
        return float(np.sqrt(coefficients @ self.gram @ coefficients))


def norm(functional: Functional, vector: PETSc.Vec) -> float:
    """Return the norm of a vector in the inner product of an energy."""
    return float(np.sqrt(max(vector.dot(functional.dual(vector)), 0.0)))
