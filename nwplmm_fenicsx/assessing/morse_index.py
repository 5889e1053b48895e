"""Adds the Morse index to a solution, and compares that index with the one that was expected."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.notices import Kind, Notice
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.searching.solution import Solution, with_notice, without_notices
from nwplmm_fenicsx.spectra.eigenvalue_bounds import BoundedSpectrum, bounded_spectrum
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.spectra.spectrum import PRECISION
from nwplmm_fenicsx.symmetry.motions import neutral_modes
from nwplmm_fenicsx.timing import phase


def with_morse_index(
    solution: Solution,
    functional: FiniteElementFunctional,
    check_interrupt: Callable[[], None] = lambda: None,
    guess: Sequence[Eigenpair] = (),
    precision: float = PRECISION,
) -> tuple[Solution, BoundedSpectrum | None]:
    """Add the Morse index and the nullity, and return the Hessian's spectrum too. Collective.

    The index gets its range only if the a priori bounds on the eigenvalues make it certain.
    If the eigensolver fails, the solution gets a notice, and there is no spectrum.
    `guess` holds eigenpairs from a coarser level, and `precision` is the relative accuracy of the
    eigenvalue nearest zero.
    """
    u, expected = vector_from(functional, solution.u), (solution.support_dimension or 0) + 1
    gradient_norm = solution.gradient_norm or 0.0
    try:
        with phase("Morse index"):
            neutral = neutral_modes(functional, u)
            found = bounded_spectrum(
                functional, u, gradient_norm, expected, check_interrupt, neutral, guess, precision
            )
    except SolverError as error:
        return without_morse_index(solution, error), None
    index = found.spectrum.morse_index
    is_certain = found.index_range(found.discretization_errors) == (index, index)
    solution = replace(
        without_morse_index(solution),
        morse_index=index,
        morse_index_range=(index, index) if is_certain else None,
        nullity=len(neutral),
        nearest_eigenvalue=found.spectrum.nearest,
    )
    return solution, found


def without_morse_index(solution: Solution, error: SolverError | None = None) -> Solution:
    """Remove all that came from the Hessian's spectrum. An `error` is added as a notice."""
    kinds = Kind.NEARLY_DEGENERATE, Kind.NO_MORSE_INDEX, Kind.UNEXPECTED_INDEX
    solution = replace(
        without_notices(solution, *kinds),
        morse_index=None,
        morse_index_range=None,
        nullity=None,
        nearest_eigenvalue=None,
    )
    if error is None:
        return solution
    return with_notice(solution, Notice(Kind.NO_MORSE_INDEX, detail=str(error)))


def with_expected_index(
    solution: Solution, start: Solution | None, requested: int | None = None
) -> Solution:
    """Add a notice if the Morse index is not the one that the search should give.

    That is the `requested` index, or else the index of the `start`. With neither, a local minimax
    point has an index of at most dim L + 1, where L is the support space.
    """
    solution = without_notices(solution, Kind.UNEXPECTED_INDEX)
    if (index := solution.morse_index) is None:
        return solution
    if requested is not None:
        reason, expected, is_unexpected = "not-requested", requested, index != requested
    elif start is not None and start.morse_index is not None:
        reason, expected, is_unexpected = "changed", start.morse_index, index != start.morse_index
    elif solution.support_dimension is not None:
        expected = solution.support_dimension + 1
        least, _ = solution.morse_index_range or (index, index)
        reason = "not-ground-state" if expected == 1 else "above-support"
        is_unexpected = least > expected
    else:
        return solution
    if not is_unexpected:
        return solution
    notice = Notice(Kind.UNEXPECTED_INDEX, reason=reason, index=index, expected=expected)
    return with_notice(solution, notice)
