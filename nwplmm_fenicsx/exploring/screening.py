"""Tries each search on a coarse level first, to spare the user's mesh those that lead nowhere new.

A solution itself always comes from a search on the user's mesh, so that `solve` can repeat it.
"""

from collections.abc import Callable
from dataclasses import dataclass

from nwplmm_fenicsx.energies.functional import CoarseLevel
from nwplmm_fenicsx.errors import Error
from nwplmm_fenicsx.levels.coarsening import coarsen
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.minimax import start
from nwplmm_fenicsx.minimax.monitor import Tolerances
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.searching.initial_data import CoarseProjections, InitialData
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.single_level import SingleLevelSolver

# With fewer unknowns, a search costs hardly more than its scout.
WORTH_SCOUTING = 8_000
# A level scouts if it loses less than this share of the norm of each function in the support.
LOSS = 0.6
# A scout stops early, which leaves its energy uncertain by this share.
SCOUTING, UNCERTAIN = Tolerances(max_iterations=40, relative=1e-3), 2e-4
# Of so many searches that the scout advises against, one is made all the same.
DOUBT = 12
# The searches that may fail on the user's mesh, before a class that the scout sees is given up.
CHANCES = 3


@dataclass
class _Sighting:
    """A class on a coarse level."""

    energy: float
    chances: int = CHANCES


class CoarseScreening:
    """Collective throughout."""

    def __init__(self, level: Level, searcher: Searcher, same_energy: float) -> None:
        """Energies that differ by less than the share `same_energy` belong to one class."""
        self._functional, self._same_energy = level.functional, same_energy + UNCERTAIN
        self._steps: list[CoarseLevel] = level.functional.coarse_levels()
        if not self._steps and level.functional.dofs.size >= WORTH_SCOUTING:
            found = coarsen(level.model, level.functional)
            self._steps = [found[1]] if found else []
            for step in self._steps:
                step.functional.solver_choice = level.functional.solver_choice
        own = searcher.single_level
        self._levels: list[tuple[SingleLevelSolver, list[_Sighting]]] = [
            (SingleLevelSolver(step.functional, own.method, SCOUTING, own.symmetry), [])
            for step in reversed(self._steps)
        ]
        self._refusals = 0
        self._last: _Sighting | None = None

    def advises(self, outset: InitialData, pause: Callable[[], None]) -> bool:
        """Whether the search is worth making. `pause` is called now and then."""
        self._last = None
        try:
            promising = self._is_promising(outset, pause)
        except Error:  # the search itself will tell
            return True
        self._refusals += not promising
        return promising or self._refusals % DOUBT == 0

    def settle(self) -> None:
        """The search that it last saw has reached a solution, so the like are not needed."""
        if self._last:
            self._last.chances = 0

    def _is_promising(self, outset: InitialData, pause: Callable[[], None]) -> bool:
        def observe(_: Iteration, __: object) -> None:
            pause()

        shadows = CoarseProjections(outset, self._functional, self._steps) if self._levels else None
        for attempts, sightings in self._levels:
            if shadows and (held := shadows.on(attempts.functional, LOSS, seed=False)):
                space, _ = start.support_space(attempts.functional, held.support)
                outcome = attempts.search(held, space, observe)
                if outcome.status is not Status.CONVERGED or outcome.point is None:
                    return not sightings  # a level that has found nothing is no judge
                energy = outcome.point.energy
                slack = self._same_energy * abs(energy)
                alike = [each for each in sightings if abs(energy - each.energy) <= slack]
                sightings += [] if alike else [_Sighting(energy)]
                self._last = (alike or sightings)[-1]
                self._last.chances -= 1
                return self._last.chances >= 0
        return True
