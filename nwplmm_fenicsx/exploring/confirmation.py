"""Detects artefacts of the mesh: follows a solution to an enriched space and back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from nwplmm_fenicsx.assessing.assessor import Assessor
from nwplmm_fenicsx.assessing.enrichment import EnrichedLevel, energy_change
from nwplmm_fenicsx.assessing.morse_index import with_morse_index
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.exploring.catalogue import Catalogue
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.notices import Kind, Notice
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.solution import Solution, with_notice, without_notices
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.timing import phase


@dataclass(frozen=True)
class ConfirmationThresholds:
    """How precisely a solution is followed, and what marks it as an artefact of the mesh."""

    precision: float = 2e-3
    """The relative precision to which u is computed in the enriched space."""
    eigenvalue_precision: float = 0.2
    """The relative precision of the eigenvalue nearest zero in the enriched space."""
    faded: float = 0.3
    """The mesh may have caused an eigenvalue that enrichment reduces to this fraction of itself."""
    nearly_degenerate: float = 1e-3
    """Only an eigenvalue that ends below this size is suspected of being caused by the mesh."""
    spike: float = 0.7
    """A spike is unresolved if u changes by this fraction of max abs(u) between two nodes."""
    settling: float = 0.25
    """A spike is kept if its energy's second change is below this fraction of the first change."""


THRESHOLDS = ConfirmationThresholds()


class Confirmer:
    """Checks that solutions persist in an enriched space. All methods are collective."""

    def __init__(self, assessor: Assessor, catalogue: Catalogue) -> None:
        self._level, self._searcher = assessor.level, assessor.searcher
        self._settings, self._catalogue = assessor.settings, catalogue

    def confirmed(
        self, solution: Solution, pairs: Sequence[Eigenpair], check_interrupt: Callable[[], None]
    ) -> Solution | None:
        """The solution, with a notice if it is in doubt; None if it is an artefact.

        `pairs` are its eigenpairs, if they are known.
        """
        solution = without_notices(solution, Kind.UNCONFIRMED, Kind.INDEX_UNCERTAIN)
        if isinstance(enriched := self._enriched, Notice):
            return with_notice(solution, enriched)
        nearest = abs(solution.nearest_eigenvalue or 0)
        tolerance = 0.0 if solution.nullity else THRESHOLDS.precision * nearest
        try:
            with phase("confirmation"):
                fine = back = enriched.follow(solution, tolerance, check_interrupt)
                if fine.converged:
                    back = self._searcher.follow(
                        solution.name, fine.u, lambda *_: check_interrupt(), tolerance
                    )
        except SolverError as error:
            notice = Notice(Kind.UNCONFIRMED, reason="solver-failed", detail=str(error))
            return with_notice(solution, notice)
        if not back.converged:
            return with_notice(solution, Notice(Kind.UNCONFIRMED, reason="lost"))
        # If the class vanishes or merges in the enriched space, the way back ends at another class.
        if not self._catalogue.are_copies(back, solution):
            return None
        u, change = self._searcher.vector(solution), energy_change(solution, fine)
        is_spike = roughness(self._level.functional, u) >= THRESHOLDS.spike
        if is_spike and not self._energy_settles(fine, change, check_interrupt):
            return None
        fine, _ = with_morse_index(
            replace(fine, support_dimension=max((solution.morse_index or 0) - 1, 0)),
            enriched.level.functional,
            check_interrupt,
            enriched.prolong_eigenpairs(pairs),
            THRESHOLDS.eigenvalue_precision,
        )
        return _with_spectra_compared(solution, fine)

    def _energy_settles(
        self, fine: Solution, first_change: float, check_interrupt: Callable[[], None]
    ) -> bool:
        """Whether a second enrichment changes the energy far less than the first; yes if unsure."""
        try:
            with phase("confirmation"):
                if isinstance(twice := self._enriched_twice, Notice):
                    return True
                finer = twice.follow(fine, THRESHOLDS.precision, check_interrupt)
        except SolverError:
            return True
        return finer.converged and energy_change(fine, finer) < THRESHOLDS.settling * first_change

    @cached_property
    def _enriched(self) -> EnrichedLevel | Notice:
        return _level_above(self._level, self._settings)

    @cached_property
    def _enriched_twice(self) -> EnrichedLevel | Notice:
        assert isinstance(self._enriched, EnrichedLevel)
        return _level_above(self._enriched.level, self._settings)


def _level_above(level: Level, settings: SolverSettings) -> EnrichedLevel | Notice:
    """The level of the next degree, or the notice that says why it cannot be built."""
    if level.why_no_refinement:
        return Notice(Kind.UNCONFIRMED, reason="unavailable", detail=level.why_no_refinement)
    step, max_dofs = level.enriched(), level.model.discretization.max_dofs
    if step.estimated_dofs(level) > max_dofs:
        return Notice(Kind.UNCONFIRMED, reason="max-dofs", max_dofs=max_dofs)
    return EnrichedLevel(level, step, settings)


def _with_spectra_compared(solution: Solution, fine: Solution) -> Solution:
    """Add notices where the Hessian in the enriched space disagrees with the solution's own."""
    if solution.morse_index is None:
        return solution
    if fine.morse_index is None:
        return with_notice(solution, Notice(Kind.INDEX_UNCERTAIN, reason="not-found"))
    if fine.morse_index != solution.morse_index:
        notice = Notice(Kind.INDEX_UNCERTAIN, reason="differs", index=fine.morse_index)
        solution = with_notice(solution, notice)
    before, after = abs(solution.nearest_eigenvalue or 0), abs(fine.nearest_eigenvalue or 0)
    if after >= min(THRESHOLDS.faded * before, THRESHOLDS.nearly_degenerate):
        return solution
    notice = Notice(Kind.UNCONFIRMED, reason="held-by-mesh", coarse=before, fine=after)
    return with_notice(solution, notice)
