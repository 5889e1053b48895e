"""Tells a solution from an artefact of the mesh, by following it to a richer space and back."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from dolfinx import fem

from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.exploring.catalogue import Catalogue
from nwplmm_fenicsx.levels.hierarchy import Level, RefinementStep
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.diagnosis import (
    NEARLY_DEGENERATE,
    noted,
    with_spectrum,
    without_notices,
)
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.timing import phase

UNCONFIRMED, OTHER_INDEX = "unconfirmed: ", "index uncertain: "
# An eigenvalue that falls to this share of itself came from the mesh.
FADED = 0.3
# The relative precision that a solution is followed to, and that of an eigenvalue there.
PLACE, ROUGH_EIGENVALUE = 2e-3, 0.2
# A peak that falls by this share from one node to the next may be as narrow as any mesh allows.
# It is believed if a second richer space changes its energy by this share of what the first did.
NEEDLE, SETTLING = 0.7, 0.25


class Confirmer:
    """Collective throughout."""

    def __init__(
        self, level: Level, searcher: Searcher, settings: SolverSettings, catalogue: Catalogue
    ) -> None:
        self._level, self._searcher, self._catalogue = level, searcher, catalogue
        self._settings = replace(settings, method="auto", residual_tolerance=None)

    def confirmed(
        self, solution: Solution, pairs: Sequence[Eigenpair], pause: Callable[[], None]
    ) -> Solution | None:
        """None for an artefact, and with a notice if in doubt. `pause` is called now and then."""
        solution = without_notices(solution, UNCONFIRMED, OTHER_INDEX)
        if obstacle := self._obstacle:
            return noted(solution, f"{UNCONFIRMED}{obstacle}")
        name, richer = solution.name, self._richer
        roughly = 0.0 if solution.nullity else PLACE * abs(solution.nearest_eigenvalue or 0)
        try:
            with phase("confirmation"):
                there = back = richer.follow(
                    name, self._up(solution.u), lambda *_: pause(), roughly
                )
                if there.converged:
                    back = self._searcher.follow(name, there.u, lambda *_: pause(), roughly)
        except SolverError as error:
            return noted(solution, f"{UNCONFIRMED}in a richer space, {error}")
        if not back.converged:
            return noted(
                solution,
                f"{UNCONFIRMED}it could not be followed to a richer space and back, so it may "
                "be an artefact. Confirm it on a finer mesh.",
            )
        # Where it vanishes or merges, Newton's method ends at another class, and returns to that.
        if not self._catalogue.are_copies(back, solution):
            return None
        change = _change(solution, there)
        if self._is_needle(solution) and not self._further.settles(there, change, pause):
            return None
        there = replace(there, support_dimension=max((solution.morse_index or 0) - 1, 0))
        below, above = self._level.functional.dofs, richer.functional.dofs
        guess = [(value, above.vector(self._up(below.function(x)).x.array)) for value, x in pairs]
        return _compared(
            solution, with_spectrum(there, richer.functional, pause, guess, ROUGH_EIGENVALUE)[0]
        )

    def _is_needle(self, solution: Solution) -> bool:
        return roughness(self._searcher.functional, self._searcher.vector(solution)) >= NEEDLE

    def settles(self, solution: Solution, change: float, pause: Callable[[], None]) -> bool:
        """Whether the richer space changes its energy by far less than that; yes if unsure."""
        if self._obstacle:
            return True
        try:
            with phase("confirmation"):
                there = self._richer.follow(
                    solution.name, self._up(solution.u), lambda *_: pause(), PLACE
                )
        except SolverError:
            return True
        return there.converged and _change(solution, there) < SETTLING * change

    @cached_property
    def _further(self) -> "Confirmer":
        return Confirmer(self._next_level, self._richer, self._settings, self._catalogue)

    @cached_property
    def _next_level(self) -> Level:
        return self._rung.level()

    def _up(self, u: fem.Function) -> fem.Function:
        return self._rung.link.function(u, self._richer.functional.dofs.space)

    @cached_property
    def _obstacle(self) -> str | None:
        level = self._level
        if level.no_finer:
            return f"the problem cannot be posed in a richer space: {level.no_finer}"
        if self._rung.unknowns(level) > (most := level.model.discretization.max_dofs):
            return f"a richer space would have more than max_dofs = {most:,} unknowns"
        return None

    @cached_property
    def _rung(self) -> RefinementStep:
        return self._level.richer()

    @cached_property
    def _richer(self) -> Searcher:
        return Searcher(self._next_level.functional, self._settings)


def _change(a: Solution, b: Solution) -> float:
    return abs((a.energy or 0) - (b.energy or 0))


def _compared(solution: Solution, richer: Solution) -> Solution:
    """Adds what the two Hessians leave in doubt."""
    if solution.morse_index is None:
        return solution
    if (index := richer.morse_index) != solution.morse_index:
        found = "could not be found" if index is None else f"is {index}"
        solution = noted(solution, f"{OTHER_INDEX}in a richer space the Morse index {found}")
    before, after = (abs(each.nearest_eigenvalue or 0) for each in (solution, richer))
    if index is None or after >= min(FADED * before, NEARLY_DEGENERATE):
        return solution
    return noted(
        solution,
        f"{UNCONFIRMED}the mesh may be what holds it in place, as an eigenvalue falls from "
        f"{before:.1e} to {after:.1e} in a richer space. Confirm it on a finer mesh.",
    )
