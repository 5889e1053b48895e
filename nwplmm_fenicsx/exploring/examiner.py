"""What an exploration finds out about a new class: its index, whether it is real, and its error."""

from collections.abc import Callable, Sequence

from nwplmm_fenicsx.exploring.catalogue import Catalogue
from nwplmm_fenicsx.exploring.confirmation import UNCONFIRMED, Confirmer
from nwplmm_fenicsx.exploring.screening import CoarseScreening
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching import diagnosis
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.timing import Clock

LATE = f"{UNCONFIRMED}the time was up. Resume the run."
ARTEFACT = (
    f"{UNCONFIRMED}it is an artefact of the mesh. In a richer space it vanishes, or merges with "
    "another class."
)


class OutOfTime(Exception):
    """What a `pause` raises to end the work."""


class Examiner:
    """Collective throughout."""

    def __init__(
        self,
        level: Level,
        searcher: Searcher,
        settings: SolverSettings,
        clock: Clock,
        *,
        confirm: bool,
        error: bool,
    ) -> None:
        self.searcher, self.catalogue = searcher, Catalogue(searcher)
        self.scout = CoarseScreening(level, searcher, self.catalogue.classifier.same_energy)
        self._level, self._clock, self._error = level, clock, error
        self._confirmer = Confirmer(level, searcher, settings, self.catalogue) if confirm else None

    def indexed(
        self, solution: Solution, pause: Callable[[], None] = lambda: None
    ) -> tuple[Solution, Sequence[Eigenpair]]:
        with self._clock("morse"):
            return diagnosis.with_spectrum(solution, self._level.functional, pause)

    def checked(
        self,
        solution: Solution,
        pairs: Sequence[Eigenpair] = (),
        pause: Callable[[], None] = lambda: None,
    ) -> Solution | None:
        """The solution with its error bar and any doubts; None for an artefact."""
        if self._confirmer:
            try:
                confirmed = self._confirmer.confirmed(solution, pairs, pause)
            except OutOfTime:
                confirmed = diagnosis.noted(solution, LATE)
            if confirmed is None:
                return None
            solution = confirmed
        return self._with_bar(solution)

    def completed(self, stored: Solution) -> Solution:
        """A resumed class with what it lacks. An artefact stays, since it was handed out."""
        if stored.nullity is None:  # then its index may count neutral modes
            stored, _ = self.indexed(stored)
        if stored.energy_error is not None and LATE not in stored.notices:
            return stored
        return self.checked(stored) or diagnosis.noted(self._with_bar(stored), ARTEFACT)

    def _with_bar(self, solution: Solution) -> Solution:
        with self._clock("error"):
            return diagnosis.with_error_bar(solution, self._level)[0] if self._error else solution
