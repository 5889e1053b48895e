"""Nested iteration: a search on coarse levels, and a Newton correction on each finer level.

The result has to be the one that a search on the finest level would find. So a coarse solution is
trusted only once two levels have found it, and only as long as the corrections keep shrinking.
If there is a single coarse level, its solution must instead be smooth and far from degenerate.
Below, w is an iterate and g is its gradient.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import Error
from nwplmm_fenicsx.minimax import start
from nwplmm_fenicsx.minimax.iterate import Iterate
from nwplmm_fenicsx.minimax.monitor import Tolerances
from nwplmm_fenicsx.minimax.subspace import norm
from nwplmm_fenicsx.searching.initial_data import CoarseProjections, InitialData
from nwplmm_fenicsx.searching.single_level import SingleLevelSolver, joined
from nwplmm_fenicsx.searching.solver_state import Observer, Outcome
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.spectra.spectrum import Spectrum, spectrum
from nwplmm_fenicsx.symmetry.motions import neutral_modes


@dataclass(frozen=True)
class NestedIterationThresholds:
    """When a solution on a coarse level is taken to stand for the one on the finest level."""

    max_difference: float = 0.3
    """Two levels hold the same function if it differs by less than this fraction of its norm."""
    max_iterations: int = 60
    """A coarse search that takes more iterations is sensitive to its mesh."""
    max_corrections: int = 6
    """A correction that takes more Newton steps is sensitive to its starting point."""
    coarse_tolerance: float = 1e-4
    """On a coarse level, a correction ends at this ‖g‖ / ‖w‖, as the level's error is larger."""
    slight: float = 1e-4
    """A change of the energy by this fraction of ‖w‖² is too small to divert a search."""
    eigenvalue_fall: float = 2.0
    """If the eigenvalue nearest zero falls by this factor, a finer level may change its sign."""
    smooth: float = 0.06
    """With a single coarse level, its solution may have at most this `roughness`."""
    first_change: float = smooth**2
    """The first correction may change the energy by this fraction of ‖w‖², which is the error of a
    `smooth` solution."""
    least_eigenvalue: float = 0.03
    """With a single coarse level, its solution's eigenvalues must be at least this far from 0."""


THRESHOLDS = NestedIterationThresholds()

type Iterates = list[tuple[FiniteElementFunctional, Callable[[], PETSc.Vec]]]
"""For each record of a history, the iterate's level and the function that computes the iterate."""


@dataclass(frozen=True, eq=False)
class _LevelSolution:
    """A solution on one level, with the iterates of all levels that have led to it."""

    functional: FiniteElementFunctional
    outcome: Outcome
    point: Iterate
    iterates: Iterates
    change: float
    """The change of the energy from the level below; 0 if that level has no solution."""

    @cached_property
    def spectrum(self) -> Spectrum:
        u = self.point.u
        return spectrum(self.functional, u, 1, neutral=neutral_modes(self.functional, u))


class NestedIteration:
    """Searches from the coarsest level of a functional upwards. All methods are collective."""

    def __init__(self, finest: SingleLevelSolver) -> None:
        # A bound on the pointwise residual would mean something else on each mesh.
        most = min(finest.tolerances.max_iterations, THRESHOLDS.max_iterations)
        limits = Tolerances(finest.tolerances.gradient, None, most)
        self._finest, self._steps = finest, finest.functional.coarse_levels()
        self._coarse = [
            SingleLevelSolver(step.functional, finest.method, limits, finest.symmetry)
            for step in reversed(self._steps)
        ]

    def search(self, data: InitialData, dimension: int, observe: Observer) -> Outcome | None:
        """The solution on the finest level; None if the search has to be made on that level.

        `dimension` is the dimension of the support space L, which the search's known solutions
        span on the finest level.
        """
        if not math.isfinite(data.seed.norm()):
            return None
        found, is_trusted = None, False
        projections = CoarseProjections(data, self._finest.functional, self._steps)
        for level in (*self._coarse, self._finest):
            below = found
            try:
                found = self._corrected(level, below) if below and is_trusted else None
                if found is None and level is not self._finest:
                    projected = projections.on(level.functional, THRESHOLDS.max_difference)
                    found = _searched(level, projected, dimension, below) if projected else None
                    is_trusted = found is not None and self._deserves_trust(found, below)
            except Error:  # if the error is true on the finest level too, that level raises it
                found = None
        if found is None:
            return None
        # Only now is it known which iterates have led to the solution.
        for record, iterate in zip(found.outcome.history, found.iterates, strict=True):
            observe(record, partial(self._on_finest_level, *iterate))
        return found.outcome

    def _deserves_trust(self, found: _LevelSolution, below: _LevelSolution | None) -> bool:
        """Whether finer levels may correct this solution, instead of searching from the seed."""
        functional, point = found.functional, found.point
        if len(self._coarse) == 1:
            is_smooth = roughness(functional, point.u) <= THRESHOLDS.smooth
            return is_smooth and abs(found.spectrum.nearest) >= THRESHOLDS.least_eigenvalue
        if below is None or not _is_near(functional, point, _prolonged(functional, below)):
            return False
        # Near a bifurcation point, a finer level may lie on the other side of it.
        here, there = found.spectrum, below.spectrum
        is_steady = abs(there.nearest) < THRESHOLDS.eigenvalue_fall * abs(here.nearest)
        return here.morse_index == there.morse_index and is_steady

    def _corrected(self, level: SingleLevelSolver, below: _LevelSolution) -> _LevelSolution | None:
        """Correct the solution of the level below by Newton's method; None if it changes much."""
        functional, iterates, limits = level.functional, [*below.iterates], self._finest.tolerances
        left = min(limits.max_iterations - len(iterates), THRESHOLDS.max_corrections)
        if level is not self._finest:
            limits = Tolerances(relative=THRESHOLDS.coarse_tolerance)
        guess, limits = _prolonged(functional, below), replace(limits, max_iterations=left)
        new = level.correct(guess, limits, lambda _, u: iterates.append((functional, u)))
        if left < 0 or not new.converged or (point := new.point) is None:
            return None
        # A change of the energy that grows means that this level resolves something new.
        change, square = point.energy - below.point.energy, point.norm**2
        most = max(
            abs(below.change) or THRESHOLDS.first_change * square, THRESHOLDS.slight * square
        )
        if abs(change) > most or not _is_near(functional, point, guess):
            return None
        return _LevelSolution(functional, joined(below.outcome, new), point, iterates, change)

    def _on_finest_level(
        self, functional: FiniteElementFunctional, iterate: Callable[[], PETSc.Vec]
    ) -> PETSc.Vec:
        """Compute an iterate on the level of `functional`, and prolong it to the finest level."""
        u, is_above = iterate(), False
        for step in reversed(self._steps):
            if is_above := is_above or step.functional is functional:
                u = step.prolong(u)
        return u


def _searched(
    level: SingleLevelSolver, data: InitialData, dimension: int, below: _LevelSolution | None
) -> _LevelSolution | None:
    """Search from the seed on a coarse level; None if that fails or L loses a dimension there."""
    functional, iterates = level.functional, []
    space, _ = start.support_space(functional, data.support)
    if len(space) != dimension:
        return None
    outcome = level.search(data, space, lambda _, u: iterates.append((functional, u)))
    if not outcome.converged or outcome.point is None:
        return None
    change = outcome.point.energy - below.point.energy if below else 0.0
    return _LevelSolution(functional, outcome, outcome.point, iterates, change)


def _prolonged(functional: FiniteElementFunctional, below: _LevelSolution) -> PETSc.Vec:
    assert functional.coarser is not None
    return functional.coarser.prolong(below.point.u)


def _is_near(functional: FiniteElementFunctional, point: Iterate, other: PETSc.Vec) -> bool:
    return norm(functional, point.u - other) <= THRESHOLDS.max_difference * point.norm
