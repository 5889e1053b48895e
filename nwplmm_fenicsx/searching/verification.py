"""Checks a claim of convergence in a norm that fits the solution, and against its variation.

A search compares ‖g‖ with ‖w‖ in an inner product that was chosen before the solution was known.
That test is empty if the inner product has a large shift, or if w is mostly a constant.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.minimax.subspace import Subspace
from nwplmm_fenicsx.searching.initial_data import InitialData, SeedKind
from nwplmm_fenicsx.searching.single_level import Outcome, SingleLevelSolver, later
from nwplmm_fenicsx.searching.solver_state import Observer

EPSILON = float(np.finfo(float).eps)
# A function that varies by less than this share of its height is mostly a constant.
FLAT = 1 / 16
# Rounding in a user's formulas may exceed its estimate by this factor.
NOISE = 100.0


def verified(
    attempts: SingleLevelSolver, outcome: Outcome, index: int | None, observe: Observer
) -> Outcome:
    """The outcome, after more iterations if it needs them. Collective.

    `index` is the Morse index that was asked for.
    """
    functional, point, limits = attempts.functional, outcome.point, attempts.tolerances
    # Along a branch, the corrector measures with scales of its own.
    if outcome.status is not Status.CONVERGED or point is None or functional.varying is not None:
        return outcome
    u, fitted = point.u, functional.fitted_to(point.u)
    share = functional.relative_variation(u)
    if fitted is functional and share >= FLAT:
        return outcome
    floor = rounding(fitted, u)
    tolerance = max(limits.on_gradient(share * fitted.size(u)), floor)
    if fitted is functional and point.gradient_norm <= tolerance:
        return outcome
    last, solves = outcome.history[-1], outcome.linear_solves
    limits = replace(limits, gradient=tolerance, max_iterations=limits.max_iterations - last.index)
    other = attempts
    if fitted is not functional:
        other = SingleLevelSolver(fitted, attempts.method, limits, attempts.symmetry)

    def show(record: Iteration, iterate: Callable[[], PETSc.Vec]) -> None:
        observe(later(record, last, solves), iterate)

    if index is None or fitted is functional:
        more = other.follow(u, limits, show)
    else:  # it may still be far from any solution, and Newton's method would take the nearest
        start = InitialData([], u, SeedKind.SOLUTION, [], index=index)
        more = other.search(start, Subspace(fitted), show)
    end = more.point or point
    at_rounding = more.status is Status.STALLED and end.gradient_norm <= NOISE * floor
    return replace(
        outcome,
        status=Status.CONVERGED if at_rounding and limits.residual is None else more.status,
        point=end,
        history=[*outcome.history, *(later(each, last, solves) for each in more.history)],
        linear_solves=solves + more.linear_solves,
    )


def rounding(functional: FiniteElementFunctional, u: PETSc.Vec, *, stored: bool = False) -> float:
    """About the largest ‖g‖ that rounding the values of a solution leaves. Collective.

    Once it is `stored` as a function, its values include the baseline, and have fewer digits left.
    """
    dofs = functional.dofs
    ones, height = (
        dofs.vector(dofs.zeros() + 1),
        max(map(abs, functional.bounds(u, with_baseline=stored))),
    )
    of_matrix = functional.matrix.getDiagonal() * ones * height
    of_formulas = abs(functional.hessian(u) @ ones) * (
        10 * (height + abs(functional.baseline.value))
    )
    noise = dofs.vector(EPSILON * np.nan_to_num((of_matrix + of_formulas).array_r, posinf=0))
    return float(np.sqrt(abs(noise.dot(functional.solver.precondition(noise)))))
