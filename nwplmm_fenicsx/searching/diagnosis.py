"""Explains why a search cannot start, or why it has failed. All functions are collective."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.minimax.subspace import Subspace
from nwplmm_fenicsx.notices import Kind, Notice, kind_of
from nwplmm_fenicsx.searching.landscape import AMPLITUDES, Landscape
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.searching.thresholds import THRESHOLDS

UNDEFINED_BELOW_ZERO = (
    "f is undefined for u < 0. Say what it is there: for u^2.5 write abs(u)^1.5 * u "
    "to allow both signs, or max(u, 0)^2.5 for positive solutions."
)


class NoStartingPoint(InputError):
    """The input is valid, but the energy offers the search no point to start from."""


def changes_sign(functional: FiniteElementFunctional, u: PETSc.Vec) -> bool:
    """Whether u has a negative part that the discretization does not explain."""
    least, largest = functional.bounds(u)
    return least < -THRESHOLDS.negligible * largest


def no_peak(functional: FiniteElementFunctional, seed: PETSc.Vec) -> NoStartingPoint:
    """The error that says why the energy has no maximum along a seed with max abs(u) = 1."""
    ray = Subspace(functional).extended(seed)
    slopes = np.array([ray.expand(np.array([t])).gradient[0] for t in AMPLITUDES])
    end = int(np.argmin(np.isfinite(slopes) & (slopes > 0)))
    overflowing = THRESHOLDS.overflow * AMPLITUDES[end - 1] * ray.gram[0, 0]
    check_f = "Check f for roots and logarithms of negative numbers."
    if np.isnan(slopes[0]):
        reason = f"it is undefined there. {check_f}"
    elif not slopes[0] > 0:
        reason = (
            "it falls from the start, and has no bottom. With f(x, u) / u the same at all heights, "
            "or nearly so, u = 0 may be the only solution. Otherwise try another seed, or use "
            "explore."
        )
    elif np.isnan(slopes[end]) and slopes[end - 1] < overflowing:
        reason = f"it rises until it becomes undefined, before u reaches {AMPLITUDES[end]:.0e}. "
        reason += check_f
    else:
        reason = (
            "it never stops rising, so u = 0 may be the only solution. A peak needs an f that "
            "grows faster than u and has the sign of u, such as u^3. If f is like that only in "
            "places, give a `seed` that is zero elsewhere, or use explore."
        )
    return NoStartingPoint(f"the energy has no peak along the seed: {reason}")


def no_valley(functional: FiniteElementFunctional, seed: PETSc.Vec) -> NoStartingPoint:
    """The error that says why the energy has no minimum along a seed with max abs(u) = 1."""
    if Subspace(functional).extended(seed).expand(AMPLITUDES[:1]).gradient[0] > 0:
        reason = (
            "a descent ends at u = 0, which is never listed. That may be the only minimum. "
            "Try another seed, or use explore."
        )
    else:
        reason = "it falls from the start, and has no bottom. The problem may have no minimum."
    return NoStartingPoint(f"the energy has no valley along the seed: {reason}")


def with_causes_of_failure(
    solution: Solution, functional: FiniteElementFunctional, landscape: Landscape
) -> Solution:
    """Add a notice if the problem itself is the reason why the search has failed."""
    causes = []
    if solution.status is Status.STALLED and solution.u is not None:
        beyond = THRESHOLDS.just_beyond * vector_from(functional, solution.u)
        if not np.isfinite(functional.derivative(beyond).norm()):
            causes.append(Notice(Kind.UNDEFINED_NEARBY))
    found_nothing = (Status.COLLAPSED, Status.LINE_SEARCH_FAILED, Status.UNBOUNDED)
    if solution.status in found_nothing and not (landscape.zero_solves or landscape.bounded_below):
        causes.append(Notice(Kind.MAYBE_NO_SOLUTION))
    # The cause matters more than the list of strategies, so that list stays at the end.
    notices = sorted(
        (*solution.notices, *causes), key=lambda notice: kind_of(notice) is Kind.STRATEGIES_TRIED
    )
    return replace(solution, notices=tuple(notices))
