"""The one way in which `solve`, `explore` and `trace` assess a solution that they have found."""

from collections.abc import Callable, Mapping, Sequence

from dolfinx import fem

from nwplmm_fenicsx.assessing.adaptive_refinement import AdaptiveRefinement, Callbacks
from nwplmm_fenicsx.assessing.error_bar import with_error_bar, with_resolution_check
from nwplmm_fenicsx.assessing.index_range import with_index_range
from nwplmm_fenicsx.assessing.level_spectra import LevelSpectra
from nwplmm_fenicsx.assessing.morse_index import with_morse_index
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.notices import Kind, has_notice
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.solution import Solution, is_credible
from nwplmm_fenicsx.spectra.eigenvalue_bounds import BoundedSpectrum
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.timing import Clock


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
            search = search or Search(solution.name)
            with self._clock("solve"):
                stage = self._refinement.refine(solution, search, known or {}, callbacks)
            self._clock.move(stage.seconds, "solve", "error")  # that estimate drove no refinement
            solution, unsaved = stage.solution, True
            if stage.level is not self.level:
                spectra = LevelSpectra(stage.level, stage.searcher, self.settings)
        elif not (self._error or is_stored) and solution.energy_error is None:
            with self._clock("solve"):
                solution = with_resolution_check(solution, self.level)

        # An index that was stored without a nullity may count neutral modes.
        if self._morse and is_credible(solution) and solution.nullity is None:
            solution = callbacks.save(solution) if unsaved else solution
            solution, _ = self.with_morse_index(solution, level=spectra.level)
            unsaved = True
        # The level on which an earlier run has refined a stored solution no longer exists.
        if solution.dofs != spectra.level.functional.dofs.size:
            return solution

        has_no_bar = has_notice(solution.notices, Kind.NO_ERROR_BAR) and not is_stored
        if self._error and solution.converged and solution.energy_error is None:
            solution = callbacks.save(solution) if unsaved else solution
            solution = solution if has_no_bar else self.with_error_bar(solution)
        # A stored index may have no range, or an open one that an accuracy can narrow.
        ends = solution.morse_index_range
        lacks_range = self._morse and (ends is None or (self.refines and ends[0] < ends[1]))
        if is_stored and solution is given and not lacks_range:
            return solution
        (u, spectrum), self._last_spectrum = self._last_spectrum, (None, None)
        with self._clock("morse"):
            return with_index_range(
                solution,
                spectra,
                spectrum if u is solution.u else None,
                bar_was_sought=self._error or self.refines,
                meets_accuracy=self._refinement.meets_accuracy if self._refinement else None,
                has_time=callbacks.has_time,
            )

    def with_morse_index(
        self,
        solution: Solution,
        check_interrupt: Callable[[], None] = lambda: None,
        level: Level | None = None,
    ) -> tuple[Solution, Sequence[Eigenpair]]:
        """The step of `assess` that adds the Morse index. It also returns the eigenpairs."""
        functional = (level or self.level).functional
        with self._clock("morse"):
            solution, found = with_morse_index(solution, functional, check_interrupt)
        # Only an open range needs the eigenvectors again, and they take much memory.
        self._last_spectrum = solution.u, None if solution.morse_index_range else found
        return solution, found.spectrum.pairs if found else ()

    def with_error_bar(self, solution: Solution) -> Solution:
        """The step of `assess` that adds the error bar, if that is wanted."""
        with self._clock("error"):
            return with_error_bar(solution, self.level)[0] if self._error else solution
