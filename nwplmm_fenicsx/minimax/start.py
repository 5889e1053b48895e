"""Step 1 of Algorithm 3.1: the support space and the first peak. All functions are collective."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.minimax.iterate import Evaluator, Iterate
from nwplmm_fenicsx.minimax.peak import THRESHOLDS, select_peak
from nwplmm_fenicsx.minimax.protocol import TINY, Functional
from nwplmm_fenicsx.minimax.rays import ray_maximum
from nwplmm_fenicsx.minimax.subspace import Subspace, norm


def support_space(
    functional: Functional, vectors: Sequence[PETSc.Vec]
) -> tuple[Subspace, list[int]]:
    """Return an orthonormal basis of L, and the positions of the vectors that add nothing to it."""
    support, dependent = Subspace(functional), []
    for position, vector in enumerate(vectors):
        if (unit := support.new_direction(vector)) is None:
            dependent.append(position)
        else:
            support = support.extended(unit)
    return support, dependent


def half_space(support: Subspace, seed: PETSc.Vec) -> Subspace | None:
    """Return [L, v_0], where v_0 is the normalized seed; None if the seed lies in L."""
    across = support.new_direction(seed)
    if across is None:
        return None
    v = seed / norm(support.functional, seed)
    inside = support.coordinates(v)
    # `across` spans the same half space as v, and is orthogonal to L.
    return support.extended(v if inside @ inside < THRESHOLDS.nearly_in_support else across)


def downhill_peak(evaluator: Evaluator, zero: PETSc.Vec) -> PETSc.Vec | None:
    """Return the peak on the ray through a point downhill from u = 0, if 0 is no solution.

    Near a fold only the rays close to the minimum down there have a peak.
    """
    u = zero
    for step in range(1, THRESHOLDS.downhill_steps + 1):
        derivative = evaluator.functional.derivative(u)
        if not 0 < derivative.norm() < TINY**-0.5:  # a larger norm cannot be squared
            return None
        u = u - evaluator.riesz(derivative, THRESHOLDS.downhill_accuracy)
        if step.bit_count() == 1 and (t := ray_maximum(evaluator, u)):
            return t * u
    return None


def first_point(
    evaluator: Evaluator, space: Subspace, seed: PETSc.Vec, origins: Sequence[PETSc.Vec]
) -> Iterate | None:
    """Return w_0 = p(v_0) on the half space, for a seed of about the size at which it peaks.

    The ascent starts from a point of L in `origins` plus a small multiple of the seed, or else
    plus the whole seed. The first start that leads to a peak is taken; the last is the seed alone.
    """
    alone = space.coordinates(seed)
    insides = [space.coordinates(origin) for origin in origins]
    guesses = [inside + t * alone for inside in insides for t in (THRESHOLDS.first_t, 1.0)]
    expand, span = partial(evaluator.expand, space), np.eye(len(space))
    max_step = THRESHOLDS.first_max_step if len(space) > 1 else THRESHOLDS.max_step
    for guess in [*guesses, alone]:
        if found := select_peak(expand, space.gram, span, guess, max_step):
            return Iterate(evaluator, space, found.coefficients, found.expansion.energy)
    return None
