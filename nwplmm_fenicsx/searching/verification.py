"""Checks a claim of convergence in a norm that fits the solution, and against its variation.

A search compares the gradient's norm ‖g‖ with the iterate's norm ‖w‖, in an inner product that was
chosen before the solution was known. That test says nothing if the inner product has a large term
∫ u v, or if w is mostly a constant.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.minimax.subspace import Subspace
from nwplmm_fenicsx.searching.initial_data import InitialData, SeedKind
from nwplmm_fenicsx.searching.single_level import SingleLevelSolver, joined, renumbered
from nwplmm_fenicsx.searching.solver_state import Observer, Outcome
from nwplmm_fenicsx.searching.thresholds import THRESHOLDS


def verified(
    solver: SingleLevelSolver, outcome: Outcome, index: int | None, observe: Observer
) -> Outcome:
    """Repeat the stopping test in a norm that fits, and iterate on if it fails. Collective.

    `index` is the Morse index that the search asks for, if any.
    """
    functional, point, limits = solver.functional, outcome.point, solver.tolerances
    # Along a branch, the corrector measures with scales of its own.
    if not outcome.converged or point is None or functional.parameter is not None:
        return outcome
    u, fitted = point.u, functional.with_fitted_shift(point.u)
    variation = functional.relative_variation(u)
    if fitted is functional and variation >= THRESHOLDS.flat:
        return outcome
    floor = rounding(fitted, u)
    tolerance = max(limits.on_gradient(variation * fitted.size(u)), floor)
    if fitted is functional and point.gradient_norm <= tolerance:
        return outcome
    last = outcome.history[-1]
    limits = replace(limits, gradient=tolerance, max_iterations=limits.max_iterations - last.index)
    if fitted is not functional:
        solver = SingleLevelSolver(fitted, solver.method, limits, solver.symmetry)

    def show(record: Iteration, iterate: Callable[[], PETSc.Vec]) -> None:
        observe(renumbered(record, last, outcome.linear_solves), iterate)

    if index is None or fitted is functional:
        more = solver.follow(u, limits, show)
    else:  # u may still be far from any solution, and Newton's method would ignore the index
        data = InitialData([], u, SeedKind.SOLUTION, [], index=index)
        more = solver.search(data, Subspace(fitted), show)
    at_rounding = (more.point or point).gradient_norm <= THRESHOLDS.rounding_margin * floor
    if more.status is Status.STALLED and at_rounding and limits.residual is None:
        more = replace(more, status=Status.CONVERGED)
    return joined(outcome, more)


def rounding(functional: FiniteElementFunctional, u: PETSc.Vec, *, stored: bool = False) -> float:
    """Estimate the largest ‖g‖ that rounding the values of a solution can cause. Collective.

    The values of a `stored` solution include the baseline, so they have fewer digits left.
    """
    dofs, max_abs = functional.dofs, max(map(abs, functional.bounds(u, with_baseline=stored)))
    ones = dofs.ones()
    of_matrix = functional.gram.getDiagonal() * ones * max_abs
    in_formulas = THRESHOLDS.formula_rounding * (max_abs + abs(functional.baseline.value))
    of_formulas = abs(functional.hessian(u) @ ones) * in_formulas
    sizes = np.nan_to_num((of_matrix + of_formulas).array_r, posinf=0)
    noise = dofs.vector(np.finfo(float).eps * sizes)
    return float(np.sqrt(abs(noise.dot(functional.solver.precondition(noise)))))
