"""Sums (-1)^(Morse index) over all solutions, as a check that a list of them is complete.

If the energy is bounded below and all solutions are nondegenerate, this sum is the Leray-Schauder
degree of the gradient on a large ball, which is 1.
"""

from collections.abc import Callable, Collection
from contextlib import suppress

from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.spectra.spectrum import spectrum

# A solution with an eigenvalue nearer to 0 than this may stand for several, or for none.
DEGENERATE = 1e-5


def index_sum_of_zero(searcher: Searcher, check_interrupt: Callable[[], None]) -> int | None:
    """The term of u = 0 if that is an unlisted solution, and else 0. It is collective.

    Returns None if the sum need not be 1.
    """
    landscape = searcher.landscape
    if not landscape.bounded_below or landscape.sublinear_at_zero:
        return None
    if landscape.has_constant_solution or not landscape.zero_solves:
        return 0
    if landscape.is_elliptic(landscape.zero):
        with suppress(SolverError):
            at_zero = spectrum(searcher.functional, landscape.zero, 0, check_interrupt)
            if abs(at_zero.nearest) > DEGENERATE:
                return -1 if at_zero.morse_index % 2 else 1
    return None


def index_sum(of_zero: int | None, classes: Collection[Solution]) -> int | None:
    """The sum over u = 0 and all copies of these classes; None if it need not be 1."""
    total = of_zero
    for each in classes:
        is_degenerate = each.nullity or abs(each.nearest_eigenvalue or 0) <= DEGENERATE
        if total is None or each.copies is None or each.morse_index is None or is_degenerate:
            return None
        total += each.copies * (-1) ** each.morse_index
    return total
