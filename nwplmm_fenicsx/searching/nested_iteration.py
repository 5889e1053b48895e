"""Coarse to fine: a search on coarse levels, and a Newton correction on each finer one.

The result has to be the one that a search on the finest level would find. So a coarse solution is
trusted only once two levels have found it, and only as long as the corrections keep shrinking.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import Error
from nwplmm_fenicsx.minimax import start
from nwplmm_fenicsx.minimax.iterate import Iterate
from nwplmm_fenicsx.minimax.monitor import Tolerances
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.minimax.subspace import norm
from nwplmm_fenicsx.searching.initial_data import CoarseProjections, InitialData
from nwplmm_fenicsx.searching.single_level import Outcome, SingleLevelSolver, later
from nwplmm_fenicsx.searching.solver_state import Observer
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.spectra.spectrum import Spectrum, spectrum
from nwplmm_fenicsx.symmetry.motions import neutral_modes

# Two levels hold the same function if it differs by less than this share of its norm.
NEAR = 0.3
# A search that takes longer is sensitive to its mesh, and a correction to its start.
MOST_ITERATIONS, MOST_CORRECTIONS = 60, 6
# Below the finest level, a correction ends with ‖g‖ at this share of ‖w‖.
ROUGHLY = 1e-4
# A change of the energy by this share of ‖w‖² is too small to divert a search.
SLIGHT = 1e-4
# Where there is only one coarse level, its solution has to be so smooth and so far from degenerate.
SMOOTH, FIRM = 0.06, 0.03

type Trail = tuple[tuple[Iteration, Callable[[], PETSc.Vec]], ...]


@dataclass(frozen=True, eq=False)
class _Found:
    """A solution on some level, and the way there."""

    functional: FiniteElementFunctional
    outcome: Outcome
    point: Iterate
    trail: Trail
    change: float = 0.0
    """Of the energy, from the level below."""

    @cached_property
    def spectrum(self) -> Spectrum:
        u = self.point.u
        return spectrum(self.functional, u, 1, neutral=neutral_modes(self.functional, u))


class NestedIteration:
    """For a functional with coarser levels. Collective throughout."""

    def __init__(self, finest: SingleLevelSolver) -> None:
        # A bound on the pointwise residual means something else on each mesh.
        limits = finest.tolerances
        coarse = Tolerances(limits.gradient, None, min(limits.max_iterations, MOST_ITERATIONS))
        below = [step.functional for step in finest.functional.coarse_levels()]
        self._functionals = [*reversed(below), finest.functional]
        self._levels = [
            *(
                SingleLevelSolver(each, finest.method, coarse, finest.symmetry)
                for each in self._functionals[:-1]
            ),
            finest,
        ]

    def search(self, outset: InitialData, dimension: int, observe: Observer) -> Outcome | None:
        """None if the search has to be made on the finest level. `dimension` is that of L."""
        found, trusted = None, False
        if not math.isfinite(outset.seed.norm()):
            return None
        finest = self._functionals[-1]
        shadows = CoarseProjections(outset, finest, finest.coarse_levels())
        for number, level in enumerate(self._functionals):
            below = found
            try:
                found = self._corrected(number, below) if below and trusted else None
                if found is None and level is not finest and (held := shadows.on(level, NEAR)):
                    found = self._searched(number, held, dimension, below)
                    trusted = found is not None and self._deserves_trust(found, below)
            except Error:  # the finest level will tell, if it is true there too
                found = None
        if found is None:
            return None
        # Only now is it known which iterates led to the solution.
        for record, iterate in found.trail:
            observe(record, iterate)
        return replace(found.outcome, history=[record for record, _ in found.trail])

    def _searched(
        self, number: int, outset: InitialData, dimension: int, below: _Found | None
    ) -> _Found | None:
        level, trail = self._levels[number], []
        space, _ = start.support_space(level.functional, outset.support)
        if len(space) != dimension:
            return None
        outcome = level.search(outset, space, lambda *seen: trail.append(seen))
        if outcome.status is not Status.CONVERGED or outcome.point is None:
            return None
        change = outcome.point.energy - below.point.energy if below else 0.0
        return _Found(level.functional, outcome, outcome.point, self._lifted(number, trail), change)

    def _deserves_trust(self, found: _Found, below: _Found | None) -> bool:
        functional, point = found.functional, found.point
        if len(self._levels) == 2:
            smooth = roughness(functional, point.u) <= SMOOTH
            return smooth and abs(found.spectrum.nearest) >= FIRM
        if below is None or not _is_near(functional, point, _up(functional, below.point.u)):
            return False
        # Near a bifurcation, a finer level may lie on its other side.
        here, there = found.spectrum, below.spectrum
        return here.morse_index == there.morse_index and abs(there.nearest) < 2 * abs(here.nearest)

    def _corrected(self, number: int, below: _Found) -> _Found | None:
        level, (last, _), steps = self._levels[number], below.trail[-1], []
        limits = self._levels[-1].tolerances
        left = min(limits.max_iterations - last.index - 1, MOST_CORRECTIONS)
        if level is not self._levels[-1]:
            limits = Tolerances(relative=ROUGHLY)
        near = _up(level.functional, below.point.u)
        limits = replace(limits, max_iterations=left)
        new = level.correct(near, limits, lambda *seen: steps.append(seen))
        if left < 0 or new.status is not Status.CONVERGED or (point := new.point) is None:
            return None
        # A change that grows means that this level sees something new.
        change = point.energy - below.point.energy
        most = max(abs(below.change) or SMOOTH**2 * point.norm**2, SLIGHT * point.norm**2)
        if abs(change) > most or not _is_near(level.functional, point, near):
            return None
        solves = below.outcome.linear_solves
        steps = [(later(record, last, solves), iterate) for record, iterate in steps]
        outcome = replace(below.outcome, point=point, linear_solves=solves + new.linear_solves)
        trail = (*below.trail, *self._lifted(number, steps))
        return _Found(level.functional, outcome, point, trail, change)

    def _lifted(
        self, number: int, steps: Sequence[tuple[Iteration, Callable[[], PETSc.Vec]]]
    ) -> Trail:
        """The iterates of a level, as functions of the finest one."""

        def lift(iterate: Callable[[], PETSc.Vec]) -> PETSc.Vec:
            u = iterate()
            for functional in self._functionals[number + 1 :]:
                u = _up(functional, u)
            return u

        return tuple((record, partial(lift, iterate)) for record, iterate in steps)


def _up(functional: FiniteElementFunctional, u: PETSc.Vec) -> PETSc.Vec:
    assert functional.coarser is not None
    return functional.coarser.up(u)


def _is_near(functional: FiniteElementFunctional, point: Iterate, other: PETSc.Vec) -> bool:
    return norm(functional, point.u - other) <= NEAR * point.norm
