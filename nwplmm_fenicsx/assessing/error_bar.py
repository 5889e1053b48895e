"""Adds the energy's error bar to a solution, and checks whether the mesh resolves the solution."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from nwplmm_fenicsx.assessing.thresholds import THRESHOLDS
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.levels.estimate import Estimate
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.notices import Kind, Notice
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.searching.solution import Solution, with_notice, without_notices
from nwplmm_fenicsx.spectra.resolution import amplitude, short_wave_ratio, steepness
from nwplmm_fenicsx.timing import phase


def with_error_bar(solution: Solution, level: Level) -> tuple[Solution, Estimate | None]:
    """Add the energy's error bar, or a notice that says why there is none. Collective.

    The same estimate decides on the notice "mesh too coarse". It is returned too, if there is one.
    """
    solution = without_notices(replace(solution, energy_error=None), Kind.NO_ERROR_BAR)
    try:
        estimate, correction = _estimate(solution, level)
    except SolverError as error:
        notice = Notice(Kind.NO_ERROR_BAR, reason="unavailable", detail=str(error))
        return _with_resolution(with_notice(solution, notice), level.functional, None), None
    solution = _with_resolution(solution, level.functional, correction)
    if estimate.trusted:
        return replace(solution, energy_error=estimate.bar), estimate
    return with_notice(solution, Notice(Kind.NO_ERROR_BAR, reason="coarse-mesh")), estimate


def with_resolution_check(solution: Solution, level: Level) -> Solution:
    """Decide on the notice "mesh too coarse" when no error bar is wanted. Collective.

    Only a steep solution costs an error estimate.
    """
    if _coarse_mesh_notice(solution, level.functional, None) is None:
        return solution
    try:
        _, correction = _estimate(solution, level)
    except SolverError:
        correction = None
    return _with_resolution(solution, level.functional, correction)


def _estimate(solution: Solution, level: Level) -> tuple[Estimate, fem.Function]:
    """The error estimate and the estimated error of u. Raises `SolverError` if there is none."""
    if level.why_no_estimate:
        raise SolverError(level.why_no_estimate)
    u, gradient_norm = vector_from(level.functional, solution.u), solution.gradient_norm or 0.0
    with phase("error estimate"):
        estimate = level.estimator.estimate(u, gradient_norm, solution.nearest_eigenvalue)
    return estimate, level.estimator.correction


def _with_resolution(
    solution: Solution, functional: FiniteElementFunctional, correction: fem.Function | None
) -> Solution:
    notice = _coarse_mesh_notice(solution, functional, correction)
    solution = without_notices(solution, Kind.MESH_TOO_COARSE)
    return with_notice(solution, notice) if notice else solution


def _coarse_mesh_notice(
    solution: Solution, functional: FiniteElementFunctional, correction: fem.Function | None
) -> Notice | None:
    """The notice "mesh too coarse", if the largest error of u is large against its amplitude.

    `correction` is the estimated error of u. Without it, the largest change of u from one node to
    the next has to stand for the error.
    """
    u, gradient_norm = vector_from(functional, solution.u), solution.gradient_norm or 0.0
    if (step := steepness(functional, u, gradient_norm)) <= THRESHOLDS.steep:
        return None
    if correction is None:
        return Notice(Kind.MESH_TOO_COARSE, reason="steep", fraction=step)
    error = functional.comm.allreduce(np.abs(correction.x.array).max(initial=0.0), MPI.MAX)
    # The correction was solved for with the inner product, whose term ∫ u v suits only u = 0.
    if not functional.principal:
        ratio = abs(short_wave_ratio(functional, functional.hessian(u)))
        error /= ratio if 0 < ratio < 1 else 1
    fraction = float(error / amplitude(functional, u, gradient_norm))
    if fraction > THRESHOLDS.large_error:
        return Notice(Kind.MESH_TOO_COARSE, reason="large-error", fraction=fraction)
    return None
