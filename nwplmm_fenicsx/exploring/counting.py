"""The sum of (-1)^index over all solutions, which is 1 if the energy is bounded below."""

from collections.abc import Callable, Collection
from contextlib import suppress

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.searching.landscape import Landscape
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.spectra.spectrum import spectrum

# A solution with an eigenvalue nearer to 0 may stand for several, or for none.
DEGENERATE = 1e-5


class IndexSum:
    """Collective throughout."""

    def __init__(
        self, functional: FiniteElementFunctional, landscape: Landscape, pause: Callable[[], None]
    ) -> None:
        self._of_zero: int | None = None
        if not landscape.bounded or landscape.steep:
            return
        if landscape.lists_zero or not landscape.zero_solves:
            self._of_zero = 0
        elif landscape.is_elliptic(landscape.zero):
            with suppress(SolverError):
                at_zero = spectrum(functional, landscape.zero, 0, pause)
                if abs(at_zero.nearest) > DEGENERATE:
                    self._of_zero = (-1) ** at_zero.morse_index

    def of(self, classes: Collection[Solution]) -> int | None:
        """None where the rule does not hold."""
        total = self._of_zero
        for each in classes:
            if total is None or each.copies is None or each.morse_index is None or each.nullity:
                return None
            if abs(each.nearest_eigenvalue or 0) <= DEGENERATE:
                return None
            total += each.copies * (-1) ** each.morse_index
        return total
