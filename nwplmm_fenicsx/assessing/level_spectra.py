"""A solution's eigenvalues with their error bounds, on its own level and on enriched ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.assessing.enrichment import EnrichedLevel, continued, energy_change
from nwplmm_fenicsx.assessing.error_bar import with_error_bar
from nwplmm_fenicsx.assessing.thresholds import THRESHOLDS
from nwplmm_fenicsx.levels.hierarchy import Level, RefinementStep
from nwplmm_fenicsx.linear_algebra.assembly import action_of
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import norm
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.spectra.eigenvalue_bounds import BoundedSpectrum, bounded_spectrum
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.spectra.resolution import variation
from nwplmm_fenicsx.symmetry.motions import neutral_modes


@dataclass(frozen=True, eq=False)
class SolutionSpectrum:
    """A solution on one level, with its eigenvalues there."""

    solution: Solution
    eigenvalues: BoundedSpectrum
    spectra: "LevelSpectra"


class LevelSpectra:
    """Computes the eigenvalues of solutions on one level. All methods are collective.

    The next level is built when it is first needed, and then serves all solutions.
    """

    def __init__(self, level: Level, searcher: Searcher, settings: SolverSettings) -> None:
        self.level, self._searcher, self._settings = level, searcher, settings

    def spectrum_of(self, solution: Solution, guess: Sequence[Eigenpair] = ()) -> SolutionSpectrum:
        """The eigenvalues of a solution of this level. `guess` starts the eigensolver."""
        functional = self.level.functional
        u = vector_from(functional, solution.u)
        eigenvalues = bounded_spectrum(
            functional,
            u,
            solution.gradient_norm or 0.0,
            solution.morse_index or 0,
            lambda: None,
            neutral_modes(functional, u, solution.nullity),
            guess,
            cuts_cells=lambda: bool(self.level.why_no_estimate) or self.has_underresolved_cells,
        )
        if self.has_underresolved_cells:
            errors = eigenvalues.algebraic_errors + self._errors_from_quadrature(u, eigenvalues)
            eigenvalues = replace(eigenvalues, algebraic_errors=errors)
        return SolutionSpectrum(solution, eigenvalues, self)

    @cached_property
    def next_step(self) -> RefinementStep | None:
        """The refinement step to the next level; None if the problem cannot be refined."""
        if self.level.why_no_refinement:
            return None
        # In a cell with a centre of symmetry, parity may make the next degree add nothing.
        is_simplex = self.level.domain.mesh.topology.cell_name() in ("triangle", "tetrahedron")
        return self.level.after_resolving_data(Level.enriched if is_simplex else Level.refined)

    def on_next_level(self, here: SolutionSpectrum, original: Solution) -> SolutionSpectrum | None:
        """Follow a solution of this level to the next one; None if it is lost on the way.

        `original` is the same solution on the first level, which has the error bar.
        """
        (enriched, spectra), old = self._next, here.solution
        tolerance = THRESHOLDS.enriched_tolerance * abs(here.eigenvalues.spectrum.nearest)
        new = enriched.follow(old, max(tolerance, THRESHOLDS.least_tolerance))
        if not new.converged:
            return None
        # A narrow bump may slide far at no cost in energy, and is still the same solution.
        allowed = THRESHOLDS.error_bars * (original.energy_error or 0)
        if energy_change(original, new) > allowed and enriched.has_moved(old, new):
            return None
        # A level that may lack a mode gives no start for the eigensolver.
        pairs = here.eigenvalues.spectrum.pairs if here.eigenvalues.complete else ()
        return spectra.spectrum_of(continued(old, new), enriched.prolong_eigenpairs(pairs))

    def solved_fully(self, here: SolutionSpectrum) -> SolutionSpectrum:
        """Solve to the user's tolerance on this level, and add the error bar."""
        old = here.solution
        new = self._searcher.follow(old.name, old.u, lambda *_: None)
        solution, _ = with_error_bar(replace(continued(old, new), status=new.status), self.level)
        return replace(here, solution=solution)

    @cached_property
    def has_underresolved_cells(self) -> bool:
        """Whether the problem's data jump inside some cell, or vary on a shorter scale."""
        level = self.level
        if level.why_no_estimate or not level.data_oscillation.may_be_underresolved:
            return False
        return bool(
            level.functional.comm.allreduce(int(level.data_oscillation.underresolved_cells().sum()))
        )

    def squared_variation(self, u: PETSc.Vec) -> float:
        """The squared norm of u without its constant part, but no less than the noise in u."""
        functional = self.level.functional
        dofs, values = functional.dofs, variation(functional, u)
        if functional.boundary_values is None:
            square = norm(functional, dofs.vector(values)) ** 2
        else:
            dual = action_of(functional.forms().inner_product, dofs)(values)
            square = float(dofs.comm.allreduce(dual @ values))
        return square + (THRESHOLDS.least_variation * functional.size(u)) ** 2

    @cached_property
    def _next(self) -> tuple[EnrichedLevel, "LevelSpectra"]:
        assert self.next_step is not None
        enriched = EnrichedLevel(self.level, self.next_step, self._settings)
        return enriched, LevelSpectra(enriched.level, enriched.searcher, self._settings)

    def _errors_from_quadrature(self, u: PETSc.Vec, eigenvalues: BoundedSpectrum) -> Array:
        """How far data that the quadrature rule misses may move each eigenvalue.

        A mode may be large where u is small, so the energy's error bar does not cover this.
        """
        size = math.sqrt(self.squared_variation(u)) or 1.0
        tried = np.argsort(abs(eigenvalues.values))[: THRESHOLDS.max_modes].tolist()
        moves = [eigenvalues.spectrum.modes[k][1] * size for k in tried]
        shifts = np.nan_to_num(
            2 * self.level.data_oscillation.quadrature_error_bounds(u, moves) / size**2, nan=np.inf
        )
        errors = np.full(len(eigenvalues.values), shifts.max())
        errors[tried] = shifts
        return errors
