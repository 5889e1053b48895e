"""Examines each new class of an exploration: its Morse index, its confirmation, its error bar."""

from collections.abc import Callable, Sequence

from nwplmm_fenicsx.assessing.assessor import Assessor
from nwplmm_fenicsx.exploring.catalogue import Catalogue
from nwplmm_fenicsx.exploring.confirmation import Confirmer
from nwplmm_fenicsx.exploring.screening import CoarseScreening
from nwplmm_fenicsx.notices import Kind, Notice, has_notice
from nwplmm_fenicsx.searching.solution import Solution, with_notice
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair


class OutOfTime(Exception):
    """Raised by a `check_interrupt` callback to end the work."""


class Examiner:
    """Runs the steps of an assessment that decide whether a class is listed.

    `Assessor.assess` does the rest once the class is listed. All methods are collective.
    """

    def __init__(self, assessor: Assessor, *, confirm: bool) -> None:
        self.assessor, self.searcher = assessor, assessor.searcher
        self.catalogue = Catalogue(self.searcher)
        same_energy = self.catalogue.classifier.energy_tolerance
        self.screening = CoarseScreening(assessor.level, self.searcher, same_energy)
        self._confirmer = Confirmer(assessor, self.catalogue) if confirm else None

    def checked(
        self,
        solution: Solution,
        pairs: Sequence[Eigenpair] = (),
        check_interrupt: Callable[[], None] = lambda: None,
    ) -> Solution | None:
        """Confirm a solution that has its Morse index, and add its error bar.

        Returns None for an artefact of the mesh. `pairs` are its eigenpairs, if they are known.
        """
        if self._confirmer:
            try:
                confirmed = self._confirmer.confirmed(solution, pairs, check_interrupt)
            except OutOfTime:
                confirmed = with_notice(solution, Notice(Kind.UNCONFIRMED, reason="out-of-time"))
            if confirmed is None:
                return None
            solution = confirmed
        return self.assessor.with_error_bar(solution)

    def completed(self, stored: Solution) -> Solution:
        """Add all that a stored class lacks. An artefact is kept, since it was listed before."""
        if stored.nullity is None:  # then its index may count neutral modes
            stored, _ = self.assessor.with_morse_index(stored)
        was_cut_short = has_notice(stored.notices, Kind.UNCONFIRMED, "out-of-time")
        if stored.energy_error is not None and not was_cut_short:
            return stored
        if checked := self.checked(stored):
            return checked
        notice = Notice(Kind.UNCONFIRMED, reason="artefact")
        return with_notice(self.assessor.with_error_bar(stored), notice)
