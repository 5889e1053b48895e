"""Finds a solution again on an enriched level, which has a higher degree or a finer mesh.

Adaptive refinement, the range of the Morse index and the confirmation of an explored solution all
take this step.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.levels.hierarchy import Level, RefinementStep
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.single_level import renumbered
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.symmetry.distance import THRESHOLDS as SAME_SOLUTION
from nwplmm_fenicsx.symmetry.distance import is_same_solution


class EnrichedLevel:
    """A level above a given one, with its own searcher. All methods are collective."""

    def __init__(self, below: Level, step: RefinementStep, settings: SolverSettings) -> None:
        self.level, self._step = step.level(), step
        self._dofs_below = below.functional.dofs
        # In tiny cells, rounding alone would break a bound on the pointwise residual.
        settings = replace(settings, method="auto", residual_tolerance=None)
        self.searcher = Searcher(self.level.functional, settings)

    def prolong(self, u: fem.Function) -> fem.Function:
        """A function of the level below, as a function of this level."""
        return self._step.prolong(u, self.level.functional.dofs.space)

    def prolong_eigenpairs(self, pairs: Sequence[Eigenpair]) -> list[Eigenpair]:
        """Eigenpairs of the level below, as the eigensolver's initial guess on this level."""
        dofs = self.level.functional.dofs
        return [
            (value, dofs.vector(self.prolong(self._dofs_below.function(x)).x.array))
            for value, x in pairs
        ]

    def follow(
        self,
        solution: Solution,
        relative_tolerance: float,
        check_interrupt: Callable[[], None] = lambda: None,
    ) -> Solution:
        """Newton's method on this level, from a solution of the level below.

        It stops once ‖g‖ / ‖u‖ is below `relative_tolerance`; 0 stands for the usual tolerance.
        """
        guess = self.prolong(solution.u)
        found = self.searcher.follow(
            solution.name, guess, lambda *_: check_interrupt(), relative_tolerance
        )
        PETSc.garbage_cleanup(self.level.functional.comm)
        return found

    def has_moved(self, old: Solution, new: Solution) -> bool:
        """Whether a solution of this level is far from the old one of the level below."""
        u, v = self.searcher.vector(new), self.searcher.vector(self.prolong(old.u))
        return not is_same_solution(self.level.functional, u, v, SAME_SOLUTION.enriched)


def energy_change(old: Solution, new: Solution) -> float:
    return abs((new.energy or 0) - (old.energy or 0))


def continued(old: Solution, new: Solution) -> Solution:
    """The old solution with the function and the numbers of the new one, and both histories."""
    later = (renumbered(record, old.history[-1], old.linear_solves) for record in new.history)
    history = (*old.history, *later)
    measured = ("u", "energy", "dofs", "gradient_norm", "residual", "max", "min", "measures")
    return replace(
        old,
        **{name: getattr(new, name) for name in measured},
        history=history,
        iterations=len(history) - 1,
        linear_solves=old.linear_solves + new.linear_solves,
    )
