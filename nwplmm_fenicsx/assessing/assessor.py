"""The one way in which `solve`, `explore` and `trace` assess a solution that they have found."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from dolfinx import fem

from nwplmm_fenicsx.assessing.adaptive_refinement import AdaptiveRefinement, Stage
from nwplmm_fenicsx.assessing.error_bar import with_error_bar, with_resolution_check
from nwplmm_fenicsx.assessing.index_range import with_index_range
from nwplmm_fenicsx.assessing.level_spectra import LevelSpectra
from nwplmm_fenicsx.assessing.morse_index import with_morse_index
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.notices import Kind, has_notice
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.solution import Solution, is_credible
from nwplmm_fenicsx.searching.solver_state import Observer
from nwplmm_fenicsx.spectra.eigenvalue_bounds import BoundedSpectrum
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.timing import Clock


@dataclass(frozen=True)
class Callbacks:
    """How an assessment reports its progress. By default it reports nothing, and has no end."""

    observer: Callable[[FiniteElementFunctional], Observer] = lambda _: lambda *_: None
    """Gives the observer for the iterates on a refined level."""
    on_refining: Callable[[Solution], None] = lambda _: None
    """Gets the solution on each level that still misses the accuracy."""
    save: Callable[[Solution], Solution] = lambda solution: solution
    """Gets the solution before each further costly step, and returns it as it was saved."""
    has_time: Callable[[], bool] = lambda: True
    """Tells whether a further level may be built. All ranks must get the same answer."""


class Assessor:
    """Adds the Morse index, the error bar and the notices to the solutions of one level.

    `morse` and `error` tell whether the index and the error bar are wanted. A problem with an
    `accuracy` always gets error bars. All methods are collective.
    """

    def __init__(
        self,
        level: Level,
        searcher: Searcher,
        settings: SolverSettings,
        clock: Clock | None = None,
        *,
        morse: bool = True,
        error: bool = True,
    ) -> None:
        self.level, self.searcher, self.settings = level, searcher, settings
        self._clock = clock or Clock("solve", "morse", "error")
        self._morse, self._error = morse, error
        self._spectra = LevelSpectra(level, searcher, settings)
        self._refinement = None
        if level.model.discretization.accuracy:
            self._refinement = AdaptiveRefinement(level, searcher, settings)
        # The last spectrum with its function, kept until the range of that index is found.
        self._last_spectrum: tuple[fem.Function, BoundedSpectrum | None] = None, None

    @property
    def refines(self) -> bool:
        """Whether the problem has an `accuracy`."""
        return self._refinement is not None

    def misses_accuracy(self, solution: Solution) -> bool:
        return self._refinement is not None and not self._refinement.meets_accuracy(solution)

    def assess(
        self,
        solution: Solution,
        search: Search | None = None,
        known: Mapping[str, Solution] | None = None,
        callbacks: Callbacks | None = None,
        *,
        is_stored: bool = False,
    ) -> Solution:
        """Refine a converged solution to the accuracy, and add all that it still lacks.

        The steps are adaptive refinement, the Morse index, the error bar, and the index's range.
        `search` found the solution from the `known` ones, and is repeated if a finer level loses
        it. A solution that `is_stored` has been assessed before, perhaps with other settings. If
        it lacks nothing, the same object is returned.
        """
        given, callbacks = solution, callbacks or Callbacks()
        spectra, unsaved = self._spectra, not is_stored
        if self._refinement and (not is_stored or self.misses_accuracy(solution)):
            stage = self._refined(solution, search or Search(solution.name), known or {}, callbacks)
            solution, unsaved = stage.solution, True
            if stage.level is not self.level:
                spectra = LevelSpectra(stage.level, stage.searcher, self.settings)
        elif not (self._error or is_stored) and solution.energy_error is None:
            with self._clock("solve"):
                solution = with_resolution_check(solution, self.level)

        # An index that was stored without a nullity may count neutral modes.
        if self._morse and is_credible(solution) and solution.nullity is None:
            solution = callbacks.save(solution) if unsaved else solution
            solution, _ = self._with_morse_index(solution, spectra.level)
            unsaved = True
        # A stored solution that was refined has no level to work on.
        if solution.dofs != spectra.level.functional.dofs.size:
            return solution

        was_withheld = has_notice(solution.notices, Kind.NO_ERROR_BAR) and not is_stored
        if self._error and solution.converged and solution.energy_error is None:
            solution = callbacks.save(solution) if unsaved else solution
            solution = solution if was_withheld else self.with_error_bar(solution)
        if not is_stored or solution is not given or self._lacks_range(solution):
            solution = self._with_index_range(solution, spectra, callbacks.has_time)
        return solution

    def with_morse_index(
        self, solution: Solution, check_interrupt: Callable[[], None] = lambda: None
    ) -> tuple[Solution, Sequence[Eigenpair]]:
        """The step of `assess` that adds the Morse index. It also returns the eigenpairs."""
        return self._with_morse_index(solution, self.level, check_interrupt)

    def with_error_bar(self, solution: Solution) -> Solution:
        """The step of `assess` that adds the error bar, if that is wanted."""
        with self._clock("error"):
            return with_error_bar(solution, self.level)[0] if self._error else solution

    def _refined(
        self,
        solution: Solution,
        search: Search,
        known: Mapping[str, Solution],
        callbacks: Callbacks,
    ) -> Stage:
        assert self._refinement is not None
        with self._clock("solve"):
            for stage in self._refinement.stages(solution, search, known, callbacks.observer):
                if stage.is_last or not callbacks.has_time():
                    break
                callbacks.on_refining(stage.solution)
        self._clock.move(stage.seconds, "solve", "error")  # that estimate drove no refinement
        return stage

    def _with_morse_index(
        self, solution: Solution, level: Level, check_interrupt: Callable[[], None] = lambda: None
    ) -> tuple[Solution, Sequence[Eigenpair]]:
        with self._clock("morse"):
            solution, found = with_morse_index(solution, level.functional, check_interrupt)
        # Only an open range needs the eigenvectors again, and they take much memory.
        self._last_spectrum = solution.u, None if solution.morse_index_range else found
        return solution, found.spectrum.pairs if found else ()

    def _lacks_range(self, stored: Solution) -> bool:
        """Whether a stored index has no range, or an open one that an accuracy may narrow."""
        ends = stored.morse_index_range
        return self._morse and (ends is None or (self.refines and ends[0] < ends[1]))

    def _with_index_range(
        self, solution: Solution, spectra: LevelSpectra, has_time: Callable[[], bool]
    ) -> Solution:
        (u, known), self._last_spectrum = self._last_spectrum, (None, None)
        with self._clock("morse"):
            return with_index_range(
                solution,
                spectra,
                known if u is solution.u else None,
                bar_was_sought=self._error or self.refines,
                meets_accuracy=self._refinement.meets_accuracy if self._refinement else None,
                has_time=has_time,
            )
