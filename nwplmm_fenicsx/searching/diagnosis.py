"""Explains why a search cannot start, or why it has failed."""

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.minimax.subspace import Subspace
from nwplmm_fenicsx.notices import Kind, Notice, kind_of
from nwplmm_fenicsx.searching.landscape import Landscape
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.searching.solution import Solution, with_notice, without_notices

# A negative part below this fraction of the maximum is an artefact of the discretization.
NEGLIGIBLE = 1e-2
# A ray is examined for max abs(u) from 10^-DECADES to 10^DECADES, which covers all units.
DECADES = 70

UNDEFINED_BELOW_ZERO = (
    "f is undefined for u < 0. Say what it is there: for u^2.5 write abs(u)^1.5 * u "
    "to allow both signs, or max(u, 0)^2.5 for positive solutions."
)
SOURCE = (
    "No solution was found, and there may be none: u = 0 is no solution, and too strong a source "
    "or boundary value leaves the energy no valley and no pass. Try another seed, or a smaller f."
)
FALLS = (
    "it falls from the start, and has no bottom. With f(x, u) / u the same at all heights, or "
    "nearly so, u = 0 may be the only solution. Otherwise try another seed, or use explore."
)
NO_PRIMITIVE = (
    "f or a flux cannot be integrated from 0 to the solution's values, so the energy is undefined. "
    "Give a primitive F of your own in place of f, or write the equation in u less a constant."
)
LOST = (Status.COLLAPSED, Status.LINE_SEARCH_FAILED)


class NoStartingPoint(InputError):
    """The input is valid, but the energy offers the search no point to start from."""


def changes_sign(functional: FiniteElementFunctional, u: PETSc.Vec) -> bool:
    """Whether u has a negative part that the discretization does not explain. Collective."""
    least, largest = functional.bounds(u)
    return least < -NEGLIGIBLE * largest


def why_no_peak(ray: Subspace) -> str:
    """The reason why the energy has no maximum along a ray, for an error message. Collective."""
    amplitudes = np.logspace(-DECADES, DECADES, 2 * DECADES + 1)
    sizes = amplitudes / ray.vectors[0].norm(PETSc.NormType.INFINITY)
    slopes = np.array([ray.expand(np.array([t])).gradient[0] for t in sizes])
    if np.isnan(slopes[0]):
        return "it is undefined there. Check f for roots and logarithms of negative numbers."
    if not slopes[0] > 0:
        return FALLS
    rising = np.isfinite(slopes) & (slopes > 0)
    end = int(np.argmin(rising))
    # Where the numbers merely overflow, the slope has grown faster than in proportion.
    if np.isnan(slopes[end]) and slopes[end - 1] < 1e30 * sizes[end - 1] * ray.gram[0, 0]:
        return (
            f"it rises until it becomes undefined, before u reaches {amplitudes[end]:.0e}. "
            "Check f for roots and logarithms of negative numbers."
        )
    return (
        "it never stops rising, so u = 0 may be the only solution. A peak needs an f that grows "
        "faster than u and has the sign of u, such as u^3. If f is like that only in places, give "
        "a `seed` that is zero elsewhere, or use explore."
    )


def why_no_valley(ray: Subspace) -> str:
    """The reason why the energy has no minimum along a ray, for an error message. Collective."""
    tiny = 10.0**-DECADES / ray.vectors[0].norm(PETSc.NormType.INFINITY)
    if not ray.expand(np.array([tiny])).gradient[0] > 0:
        return "it falls from the start, and has no bottom. The problem may have no minimum."
    return (
        "a descent ends at u = 0, which is never listed. That may be the only minimum. "
        "Try another seed, or use explore."
    )


def with_causes_of_failure(
    solution: Solution, functional: FiniteElementFunctional, landscape: Landscape
) -> Solution:
    """Add a notice if the problem itself is the reason why the search failed. Collective."""
    cause = None
    if solution.status is Status.STALLED and solution.u is not None:
        just_beyond = functional.derivative(1.01 * vector_from(functional, solution.u))
        cause = None if np.isfinite(just_beyond.norm()) else Kind.UNDEFINED_NEARBY
    elif solution.status in (*LOST, Status.UNBOUNDED):
        cause = None if landscape.zero_solves or landscape.bounded else Kind.MAYBE_NO_SOLUTION
    if cause is None:
        return solution
    # The cause matters more than the list of strategies that the search has added.
    tried = [each for each in solution.notices if kind_of(each) is Kind.STRATEGIES_TRIED]
    return with_notice(without_notices(solution, Kind.STRATEGIES_TRIED), Notice(cause), *tried)
