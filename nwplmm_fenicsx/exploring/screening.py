"""Tries each search on a coarse level first, and skips it if it leads to nothing new there.

A listed solution always comes from a search on the user's mesh, so that `solve` can repeat it.
"""

from collections.abc import Callable
from dataclasses import dataclass

from nwplmm_fenicsx.errors import Error
from nwplmm_fenicsx.levels.coarsening import coarsen
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.minimax import start
from nwplmm_fenicsx.minimax.monitor import Tolerances
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.searching.initial_data import CoarseProjections, InitialData
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.single_level import SingleLevelSolver


@dataclass(frozen=True)
class ScreeningThresholds:
    """When a coarse search is made, how precise it is, and how far it is believed."""

    least_dofs: int = 8_000
    """With fewer unknowns, a search costs hardly more than the coarse one would."""
    loss: float = 0.6
    """A level is used if projecting onto it loses less than this part of each support vector."""
    tolerance: float = 1e-3
    """A coarse search stops once ‖g‖ is this fraction of the norm of u."""
    max_iterations: int = 40
    """A coarse search fails after this many iterations."""
    energy_uncertainty: float = 2e-4
    """A coarse search stops so early that its energy is uncertain by this fraction."""
    chances: int = 3
    """A class of a coarse level is given up once so many searches for it have failed."""
    skips_per_search: int = 12
    """Of so many searches that seem useless, one is made, since a coarse level may be wrong."""


THRESHOLDS = ScreeningThresholds()


@dataclass
class _CoarseClass:
    """A class of solutions on a coarse level, which is known only by its energy."""

    energy: float
    chances: int = THRESHOLDS.chances
    """The number of searches for it that may still be made on the user's mesh."""


class CoarseScreening:
    """Predicts from coarse levels which searches are worth making. All methods are collective."""

    def __init__(self, level: Level, searcher: Searcher, same_energy: float) -> None:
        """Energies that differ by less than the fraction `same_energy` belong to one class."""
        self._functional = functional = level.functional
        self._same_energy = same_energy + THRESHOLDS.energy_uncertainty
        self._coarse_levels = functional.coarse_levels()
        lacks_levels = not self._coarse_levels and functional.dofs.size >= THRESHOLDS.least_dofs
        if lacks_levels and (found := coarsen(level.model, functional)):
            self._coarse_levels = [found[1]]
            found[1].functional.inner_product.choice = functional.inner_product.choice
        method, symmetry = searcher.single_level.method, searcher.single_level.symmetry
        limits = Tolerances(max_iterations=THRESHOLDS.max_iterations, relative=THRESHOLDS.tolerance)
        self._solvers = [
            (SingleLevelSolver(each.functional, method, limits, symmetry), list[_CoarseClass]())
            for each in reversed(self._coarse_levels)
        ]
        self._skips = 0
        self._predicted: _CoarseClass | None = None

    def is_worth_searching(self, data: InitialData, check_interrupt: Callable[[], None]) -> bool:
        """Whether the search from these initial data should be made on the user's mesh."""
        self._predicted = None
        try:
            if not self._solvers or self._is_promising(data, check_interrupt):
                return True
        except Error:  # the search itself will report the fault
            return True
        self._skips += 1
        return self._skips % THRESHOLDS.skips_per_search == 0

    def mark_as_found(self) -> None:
        """Note that the last screened search reached a solution, to skip similar ones."""
        if self._predicted:
            self._predicted.chances = 0

    def _is_promising(self, data: InitialData, check_interrupt: Callable[[], None]) -> bool:
        """Search on the coarsest level that holds the support, and judge where that leads."""
        projections = CoarseProjections(data, self._functional, self._coarse_levels)
        for solver, classes in self._solvers:
            if coarse := projections.on(solver.functional, THRESHOLDS.loss, seed=False):
                space, _ = start.support_space(solver.functional, coarse.support)
                outcome = solver.search(coarse, space, lambda *_: check_interrupt())
                if outcome.status is not Status.CONVERGED or outcome.point is None:
                    return not classes  # a level that has found nothing yet is no judge
                energy = outcome.point.energy
                slack = self._same_energy * abs(energy)
                alike = [each for each in classes if abs(energy - each.energy) <= slack]
                if not alike:
                    classes.append(_CoarseClass(energy))
                self._predicted = (alike or classes)[-1]
                self._predicted.chances -= 1
                return self._predicted.chances >= 0
        return True
