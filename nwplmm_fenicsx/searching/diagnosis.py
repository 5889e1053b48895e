"""Explains why a search cannot start, and what is remarkable about where it ended."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.levels.estimate import Estimate
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.minimax.subspace import Subspace
from nwplmm_fenicsx.searching.landscape import Landscape
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.spectra.eigenvalue_bounds import BoundedSpectrum, bounded_spectrum
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.spectra.resolution import amplitude, short_wave_ratio, steepness
from nwplmm_fenicsx.spectra.spectrum import PRECISION
from nwplmm_fenicsx.symmetry.motions import neutral_modes
from nwplmm_fenicsx.timing import phase

NEARLY_DEGENERATE = 1e-3
# A solution whose error is this share of its amplitude somewhere may be an artefact of the mesh.
LARGE_ERROR = 0.04
# One that changes by less than this share of it between any two nodes has no such error.
STEEP = 0.3
# A negative part below this fraction of the maximum is an artefact of the discretization.
NEGLIGIBLE = 1e-2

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
EDGE = "f overflows or is undefined just beyond the values that the search reached"
LOST = (Status.COLLAPSED, Status.LINE_SEARCH_FAILED)
# How the notices about an index begin, also in stored runs.
MORSE_NOTICES = ("nearly degenerate", "degenerate", "no Morse index", "the Morse index")
NO_BAR, TOO_COARSE = "no error bar: ", "mesh too coarse: "

_undecided: WeakKeyDictionary[
    FiniteElementFunctional, tuple[fem.Function | None, BoundedSpectrum] | None
] = WeakKeyDictionary()


def changes_sign(functional: FiniteElementFunctional, u: PETSc.Vec) -> bool:
    least, largest = functional.bounds(u)
    return least < -NEGLIGIBLE * largest


def why_no_peak(ray: Subspace) -> str:
    """The reason that the energy has no maximum along the subspace's one vector."""
    heights = np.logspace(-70, 70, 141)
    sizes = heights / ray.vectors[0].norm(PETSc.NormType.INFINITY)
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
            f"it rises until it becomes undefined, before u reaches {heights[end]:.0e}. "
            "Check f for roots and logarithms of negative numbers."
        )
    return (
        "it never stops rising, so u = 0 may be the only solution. A peak needs an f that grows "
        "faster than u and has the sign of u, such as u^3. If f is like that only in places, give "
        "a `seed` that is zero elsewhere, or use explore."
    )


def why_no_valley(ray: Subspace) -> str:
    """The same for a minimum."""
    tiny = 1e-70 / ray.vectors[0].norm(PETSc.NormType.INFINITY)
    if not ray.expand(np.array([tiny])).gradient[0] > 0:
        return "it falls from the start, and has no bottom. The problem may have no minimum."
    return (
        "a descent ends at u = 0, which is never listed. That may be the only minimum. "
        "Try another seed, or use explore."
    )


def with_causes_of_failure(
    solution: Solution, functional: FiniteElementFunctional, landscape: Landscape
) -> Solution:
    """Adds a notice if the problem itself is why the search did not converge."""
    if solution.status is Status.STALLED and solution.u is not None:
        beyond = functional.derivative(1.01 * vector_from(functional, solution.u))
        return solution if np.isfinite(beyond.norm()) else noted(solution, EDGE)
    lost = solution.status in (*LOST, Status.UNBOUNDED)
    return (
        noted(solution, SOURCE)
        if lost and not (landscape.zero_solves or landscape.bounded)
        else solution
    )


def with_resolution(
    solution: Solution, functional: FiniteElementFunctional, correction: fem.Function | None = None
) -> Solution:
    """Adds a notice if the mesh is too coarse for the solution. See `coarseness`."""
    solution = without_notices(solution, TOO_COARSE)
    if (share := coarseness(solution, functional, correction)) is None:
        return solution
    finding = (
        f"u changes by {share:.0%} of its amplitude from one node to the next"
        if correction is None
        else f"the error of u is estimated at {share:.0%} of its amplitude"
    )
    return noted(
        solution, f"{TOO_COARSE}{finding}, so it may be an artefact. Confirm it on a finer mesh."
    )


def coarseness(
    solution: Solution, functional: FiniteElementFunctional, correction: fem.Function | None
) -> float | None:
    """The largest error of u relative to its amplitude, if that is too large. Collective.

    `correction` is the error estimate's. Without one, the largest change of u from one node to the
    next has to stand for the error.
    """
    u, gradient = vector_from(functional, solution.u), solution.gradient_norm or 0.0
    if (step := steepness(functional, u, gradient)) <= STEEP:
        return None
    if correction is None:
        return step
    error = functional.comm.allreduce(np.abs(correction.x.array).max(initial=0.0), MPI.MAX)
    # The correction is solved for with the inner product, whose shift suits u = 0 and no other u.
    if (
        not functional.principal
        and 0 < (ratio := short_wave_ratio(functional, functional.hessian(u))) < 1
    ):
        error /= ratio
    share = float(error / amplitude(functional, u, gradient))
    return share if share > LARGE_ERROR else None


def with_estimated_resolution(solution: Solution, level: Level) -> Solution:
    """`with_resolution` where no bar is wanted. Only a steep solution costs an error estimate."""
    if coarseness(solution, level.functional, None) is None:
        return solution
    try:
        correction = None if level.no_estimate else _estimated(solution, level)[1]
    except SolverError:
        correction = None
    return with_resolution(solution, level.functional, correction)


def with_morse_index(
    solution: Solution,
    functional: FiniteElementFunctional,
    between_runs: Callable[[], None] = lambda: None,
) -> Solution:
    """Adds the Morse index and the nullity, and the index's range if a priori bounds close it."""
    return with_spectrum(solution, functional, between_runs)[0]


def with_spectrum(
    solution: Solution,
    functional: FiniteElementFunctional,
    between_runs: Callable[[], None],
    guess: Sequence[Eigenpair] = (),
    precision: float = PRECISION,
) -> tuple[Solution, Sequence[Eigenpair]]:
    """The same, with the eigenpairs."""
    u, expected = vector_from(functional, solution.u), (solution.support_dimension or 0) + 1
    gradient = solution.gradient_norm or 0.0
    try:
        with phase("Morse index"):
            neutral = neutral_modes(functional, u)
            found = bounded_spectrum(
                functional, u, gradient, expected, between_runs, neutral, guess, precision
            )
    except SolverError as error:  # the solution is good without it
        return without_index(solution, error), ()
    index, nearest, pairs, _ = found.spectrum
    certain = found.index_range(found.discretization_errors) == (index, index)
    _undecided[functional] = None if certain else (solution.u, found)
    solution = replace(
        without_index(solution),
        morse_index=index,
        morse_index_range=(index, index) if certain else None,
        nullity=len(neutral),
        nearest_eigenvalue=nearest,
    )
    return solution, pairs


def undecided_spectrum(
    solution: Solution, functional: FiniteElementFunctional
) -> BoundedSpectrum | None:
    """The solution's eigenvalues, if they were the last found and left its index uncertain."""
    last = _undecided.pop(functional, None)
    return last[1] if last and last[0] is solution.u else None


def without_index(solution: Solution, reason: SolverError | None = None) -> Solution:
    """Removes all that the Hessian told, and adds a notice if there is a reason."""
    solution = replace(
        without_notices(solution, *MORSE_NOTICES),
        morse_index=None,
        morse_index_range=None,
        nullity=None,
        nearest_eigenvalue=None,
    )
    return noted(solution, f"no Morse index: {reason}") if reason else solution


def with_error_bar(solution: Solution, level: Level) -> tuple[Solution, Estimate | None]:
    """Adds the energy's error or a notice that tells why it has none, and `with_resolution`."""
    solution, functional = replace(solution, energy_error=None), level.functional
    solution = without_notices(solution, NO_BAR)
    if level.no_estimate:
        return with_resolution(noted(solution, f"{NO_BAR}{level.no_estimate}"), functional), None
    try:
        estimate, correction = _estimated(solution, level)
    except SolverError as error:  # the solution is good without it
        return with_resolution(noted(solution, f"{NO_BAR}{error}"), functional), None
    solution = with_resolution(solution, functional, correction)
    if estimate.trusted:
        return replace(solution, energy_error=estimate.bar), estimate
    return noted(solution, f"{NO_BAR}the mesh is too coarse to tell the energy's error"), estimate


def _estimated(solution: Solution, level: Level) -> tuple[Estimate, fem.Function]:
    """The error estimate and its correction, which the next estimate overwrites."""
    u, gradient = vector_from(level.functional, solution.u), solution.gradient_norm or 0.0
    with phase("error estimate"):
        estimate = level.estimator.estimate(u, gradient, solution.nearest_eigenvalue)
    return estimate, level.estimator.correction


def with_expected_index(
    solution: Solution, start: Solution | None, wanted: int | None = None
) -> Solution:
    """Adds a notice if the index is not the wanted one or the start's, or too high for L."""
    solution = without_notices(solution, "the Morse index")
    index, most = solution.morse_index, (solution.support_dimension or 0) + 1
    if wanted is not None:
        if index in (None, wanted):
            return solution
        return noted(
            solution, f"the Morse index is {index}, and not the {wanted} that was asked for"
        )
    if start is not None and start.morse_index is not None:
        if index in (None, start.morse_index):
            return solution
        return noted(solution, f"the Morse index was {start.morse_index} at the start")
    least = solution.morse_index_range[0] if solution.morse_index_range else index
    if least is None or least <= most or solution.support_dimension is None:
        return solution
    return noted(
        solution,
        f"the Morse index {index} exceeds dim L + 1 = {most}: this is no local minimax point"
        f"{' and not the ground state' * (most == 1)}. Symmetry or Newton's method led to it.",
    )


def noted(solution: Solution, notice: str) -> Solution:
    return replace(solution, notices=(*solution.notices, notice))


def without_notices(solution: Solution, *beginnings: str) -> Solution:
    kept = (notice for notice in solution.notices if not notice.startswith(beginnings))
    return replace(solution, notices=tuple(kept))
