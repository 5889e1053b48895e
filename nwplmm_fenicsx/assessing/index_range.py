"""The range of Morse indices that the errors of the Hessian's eigenvalues allow.

Where a priori bounds leave a sign open, the solution is followed to a richer space. The change of
an eigenvalue there holds all that the discretization does to it: through the mode, through u, the
quadrature rule and a curved boundary. For a peak that slides almost freely, these nearly cancel.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.assessing.adaptive_refinement import BARS, NEAR, continued
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import InputError, SolverError
from nwplmm_fenicsx.levels.hierarchy import Level, RefinementStep
from nwplmm_fenicsx.levels.parent_cells import ParentCellChain, ParentCellMap
from nwplmm_fenicsx.linear_algebra.assembly import action_of
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import norm
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching import diagnosis
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.spectra.eigenvalue_bounds import BoundedSpectrum, bounded_spectrum
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.spectra.resolution import variation
from nwplmm_fenicsx.spectra.spectrum import SLACK, ZERO
from nwplmm_fenicsx.symmetry.motions import neutral_modes
from nwplmm_fenicsx.timing import phase

# Through u, an eigenvalue errs by at most this many times the energy's bar over ‖u - constant‖².
BAR_FACTOR = 10.0
# Below this share of the norm of u, its variation is taken for noise.
LEAST_VARIATION = 1e-3
# The error that is left in the richer space is at most this many times the change on the way there.
REMAINING = 2.0
# The richer solution's ‖g‖ / ‖u‖ is this share of the eigenvalue nearest zero, down to rounding.
TOLERANCE, LEAST_TOLERANCE = 1e-3, 1e-11
# At most so many spaces are tried. After the first, their unknowns stay below this multiple of the
# solution's own, or below this number.
MOST_SPACES, MOST_GROWTH, FEW_UNKNOWNS = 4, 20, 20_000
# Without an `accuracy`, another is tried only for an eigenvalue that is this share of its error.
PROMISING = 0.2
MOST_RESIDUALS = 6  # more would cost as much as a richer level
MOST_MODES = 3  # on which rough data are tried
# Below this size, the eigensolver's own error hides the sign in any space.
LEAST_SIGNED = SLACK * ZERO

NEARLY_DEGENERATE = "nearly degenerate: "
NOT_FOLLOWED = ". It could not be followed to a richer space, so it may be an artefact."


@dataclass(frozen=True, eq=False)
class _Sample:
    """A solution in one space, with its eigenvalues there."""

    solution: Solution
    eigenvalues: BoundedSpectrum
    space: "IndexRanges"


class _NotFollowed(Exception):
    """Newton's method did not find the solution in a richer space."""


class IndexRanges:
    """Finds the `morse_index_range` of solutions on one level. All methods are collective."""

    def __init__(self, level: Level, settings: SolverSettings) -> None:
        self.level = level
        # In tiny cells, rounding alone would break a bound on the pointwise residual.
        self._settings = replace(settings, method="auto", residual_tolerance=None)

    def with_range(
        self,
        solution: Solution,
        *,
        error: bool,
        accepts: Callable[[Solution], bool] | None = None,
        go_on: Callable[[], bool] = lambda: True,
    ) -> Solution:
        """Adds the range to a solution that has its Morse index, and a notice if that is open.

        `error` tells whether its bar was sought. `accepts` is the test of an `accuracy`: with it,
        the result may lie in a richer space, where the range is narrower.
        """
        if solution.morse_index is None:
            return solution
        through_u = self._error_through_u(solution, error=error)
        is_closed = solution.morse_index_range == (solution.morse_index, solution.morse_index)
        is_clear = abs(solution.nearest_eigenvalue or 0) > through_u
        if is_closed and is_clear and not self._has_rough_cells:
            return solution
        try:
            with phase("Morse index"):
                if self._residuals_settle(solution, through_u):
                    return replace(solution, morse_index_range=(solution.morse_index,) * 2)
                return self._narrowed(solution, through_u, accepts, go_on)
        except SolverError as reason:  # the solution is good without it
            return diagnosis.without_index(solution, reason)

    def _residuals_settle(self, solution: Solution, through_u: float) -> bool:
        """Whether the bar and the residuals of a few modes make the index certain."""
        functional, closed = self.level.functional, (solution.morse_index,) * 2
        known = diagnosis.undecided_spectrum(solution, functional)
        if not (known and known.complete and solution.energy_error) or self._has_rough_cells:
            return False
        u = vector_from(functional, solution.u)
        if functional.principal or functional.normed_at(u) is not functional:
            return False
        # The smooth errors stand for those of the quadrature rule and of a curved boundary.
        rest = known.smooth_errors + known.pinning_given(through_u / BAR_FACTOR) + through_u
        errors = known.discretization_errors + through_u
        unsure = range(*known.index_range(errors))
        if known.index_range(rest) != closed or len(unsure) > MOST_RESIDUALS:
            return False
        try:
            pairs = [known.spectrum.modes[k] for k in unsure]
            measured = self.level.estimator.errors_of_eigenvalues(u, pairs)
        except SolverError:
            return False
        # The modes of neighbouring eigenvalues mix, so each gets the errors of all.
        errors[unsure] = rest[unsure] + math.hypot(*measured)
        return known.index_range(errors) == closed

    def _error_through_u(self, solution: Solution, *, error: bool) -> float:
        """A bound on what the error of u does to an eigenvalue, from the energy's bar."""
        if solution.energy_error is None:  # one that was withheld is as bad as any
            return np.inf if error and not self.level.no_estimate else 0.0
        functional = self.level.functional
        u = vector_from(functional, solution.u)
        square = _square_of_variation(functional, u) + (LEAST_VARIATION * functional.size(u)) ** 2
        if functional.principal:
            square *= functional.principal.move_to(functional.values(u).copy())
        return BAR_FACTOR * solution.energy_error / (square or np.inf)

    def _narrowed(
        self,
        solution: Solution,
        through_u: float,
        accepts: Callable[[Solution], bool] | None,
        go_on: Callable[[], bool],
    ) -> Solution:
        own = here = self._sample(solution)
        # A withheld bar says nothing of the eigenvalues, but that they need a closer look.
        withheld = not np.isfinite(through_u)
        through_u = 0.0 if withheld else through_u
        allowed = own.eigenvalues.index_range(own.eigenvalues.discretization_errors + through_u)
        if allowed[0] == allowed[1] and not withheld:
            return _with_range(own, allowed, lost=False)
        settling, lost = accepts is not None and accepts(solution), False
        try:
            for there in self._richer_samples(own, go_on):
                errors = _errors(here.eigenvalues, there.eigenvalues, through_u)
                eager = settling or not here.eigenvalues.complete
                here, allowed = there, there.eigenvalues.index_range(errors)
                if not _is_worth_going_on(here.eigenvalues, errors, eager=eager):
                    break
        except _NotFollowed:
            lost = here is own
        if accepts and settling and _width(here, allowed) < _width(own, allowed):
            refined = here.space.as_result(here)
            own = refined if accepts(refined.solution) else own
        return _with_range(own, allowed, lost=lost)

    def _richer_samples(self, first: _Sample, go_on: Callable[[], bool]) -> Iterator[_Sample]:
        """The solution in richer and richer spaces, within the limits on their sizes."""
        here, limit = first, self.level.model.discretization.max_dofs
        for _ in range(MOST_SPACES):
            rung = here.space.rung
            if not (rung and rung.unknowns(here.space.level) <= limit and go_on()):
                return
            try:
                here = here.space.richer.followed(here, rung.link, first.solution)
            except (InputError, SolverError) as error:
                raise _NotFollowed from error
            yield here
            limit = min(limit, max(MOST_GROWTH * self.level.functional.dofs.size, FEW_UNKNOWNS))

    @cached_property
    def rung(self) -> RefinementStep | None:
        """The way to the richer space, if the problem can be posed there."""
        level = self.level
        if level.no_finer:
            return None
        # In a cell with a centre of symmetry, the next degree may add nothing, for its parity.
        simplex = level.domain.mesh.topology.cell_name() in ("triangle", "tetrahedron")
        return level.past_its_data(Level.richer if simplex else Level.refined)

    @cached_property
    def richer(self) -> "IndexRanges":
        assert self.rung is not None
        return IndexRanges(self.rung.level(), self._settings)

    @cached_property
    def searcher(self) -> Searcher:
        return Searcher(self.level.functional, self._settings)

    def followed(
        self, below: _Sample, link: ParentCellMap | ParentCellChain, original: Solution
    ) -> _Sample:
        """The sample in this space, from that at the link's other end."""
        functional, old = self.level.functional, below.solution
        near = link.function(old.u, functional.dofs.space)
        tolerance = max(TOLERANCE * abs(below.eigenvalues.spectrum.nearest), LEAST_TOLERANCE)
        new = self.searcher.follow(old.name, near, lambda *_: None, tolerance)
        if not (new.converged and self._is_same(new, self.searcher.vector(near), original)):
            raise _NotFollowed
        PETSc.garbage_cleanup(functional.comm)
        # A space that may lack a mode gives no start for the eigensolver.
        pairs = below.eigenvalues.spectrum.pairs if below.eigenvalues.complete else ()
        coarse, fine = below.space.level.functional.dofs, functional.dofs
        guess = [
            (value, fine.vector(link.function(coarse.function(x), fine.space).x.array))
            for value, x in pairs
        ]
        return self._sample(continued(old, new), guess)

    def as_result(self, sample: _Sample) -> _Sample:
        """A sample of this space, solved to the user's tolerance and with its error bar."""
        old = sample.solution
        new = self.searcher.follow(old.name, old.u, lambda *_: None)
        solution = replace(continued(old, new), status=new.status)
        return replace(sample, solution=diagnosis.with_error_bar(solution, self.level)[0])

    def _is_same(self, new: Solution, near: PETSc.Vec, original: Solution) -> bool:
        u, functional = self.searcher.vector(new), self.level.functional
        change = abs((new.energy or 0) - (original.energy or 0))
        is_near = norm(functional, u - near) <= NEAR * functional.size(u)
        # A peak may slide far at no cost in energy.
        return is_near or change <= BARS * (original.energy_error or 0)

    def _sample(self, solution: Solution, guess: Sequence[Eigenpair] = ()) -> _Sample:
        functional = self.level.functional
        u = vector_from(functional, solution.u)
        neutral = neutral_modes(functional, u, solution.nullity)
        eigenvalues = bounded_spectrum(
            functional,
            u,
            solution.gradient_norm or 0.0,
            solution.morse_index or 0,
            lambda: None,
            neutral,
            guess,
            cuts_cells=lambda: bool(self.level.no_estimate) or self._has_rough_cells,
        )
        if self._has_rough_cells:
            errors = eigenvalues.algebraic_errors + self._hidden_by_the_data(u, eigenvalues)
            eigenvalues = replace(eigenvalues, algebraic_errors=errors)
        return _Sample(solution, eigenvalues, self)

    @cached_property
    def _has_rough_cells(self) -> bool:
        level = self.level
        if level.no_estimate or not level.data.may_be_rough:
            return False
        return bool(level.functional.comm.allreduce(int(level.data.rough_cells().sum())))

    def _hidden_by_the_data(self, u: PETSc.Vec, eigenvalues: BoundedSpectrum) -> Array:
        """How far data that the rule misses may move each eigenvalue. u need not feel them."""
        functional, values = self.level.functional, eigenvalues.values
        least = LEAST_VARIATION * functional.size(u)
        size = math.sqrt(_square_of_variation(functional, u) + least**2) or 1.0
        tried = np.argsort(abs(values))[:MOST_MODES].tolist()
        moves = [eigenvalues.spectrum.modes[k][1] * size for k in tried]
        shifts = np.nan_to_num(2 * self.level.data.hidden_changes(u, moves) / size**2, nan=np.inf)
        errors = np.full(len(values), shifts.max())
        errors[tried] = shifts
        return errors


def _errors(coarse: BoundedSpectrum, fine: BoundedSpectrum, through_u: float) -> Array:
    """The discretization errors of the fine eigenvalues."""
    a_priori = fine.discretization_errors + through_u
    if not coarse.complete:  # a wave of two cells may be no better in the next space
        return a_priori
    # An eigenvalue that was not computed in the coarse space lies beyond the last that was.
    before = coarse.values[np.arange(len(fine.values)).clip(max=len(coarse.values) - 1)]
    # The change is small by chance where its parts cancel, so it is not believed below this.
    measured = REMAINING * np.abs(fine.values - before) + fine.smooth_errors
    return np.minimum(measured, a_priori)


def _is_worth_going_on(eigenvalues: BoundedSpectrum, errors: Array, *, eager: bool) -> bool:
    """Whether a still richer space is likely to narrow the range."""
    least, largest = eigenvalues.index_range(errors)
    if largest >= len(eigenvalues.values):  # the last stands for all those that were not computed
        return True
    sizes, errors = np.abs(eigenvalues.values[least:largest]), errors[least:largest]
    if eager:
        return bool((np.maximum(sizes, errors) > LEAST_SIGNED).any())
    return bool((sizes > np.maximum(PROMISING * errors, LEAST_SIGNED)).any())


def _including_own(sample: _Sample, allowed: tuple[int, int]) -> tuple[int, int, int]:
    """The sample's own Morse index, and the range widened to hold it."""
    values = sample.eigenvalues.values
    # An eigenvalue too small to be counted is counted after all where it is surely negative.
    index = max(sample.eigenvalues.spectrum.morse_index, min(allowed[0], int((values < 0).sum())))
    return index, min(allowed[0], index), max(allowed[1], index)


def _width(sample: _Sample, allowed: tuple[int, int]) -> int:
    _, least, largest = _including_own(sample, allowed)
    return largest - least


def _with_range(sample: _Sample, allowed: tuple[int, int], *, lost: bool) -> Solution:
    index, least, largest = _including_own(sample, allowed)
    nearest = sample.eigenvalues.spectrum.nearest
    solution = replace(
        diagnosis.without_notices(sample.solution, NEARLY_DEGENERATE),
        morse_index=index,
        morse_index_range=(least, largest),
        nearest_eigenvalue=nearest,
    )
    if least == largest:
        return solution
    return diagnosis.noted(
        solution,
        f"{NEARLY_DEGENERATE}the Morse index may be {least} to {largest}, given the errors of the "
        f"Hessian's eigenvalues, of which {nearest:.1e} is nearest zero{NOT_FOLLOWED * lost}",
    )


def _square_of_variation(functional: FiniteElementFunctional, u: PETSc.Vec) -> float:
    """‖u - constant‖². Collective."""
    dofs, values = functional.dofs, variation(functional, u)
    if functional.given is None:
        return norm(functional, dofs.vector(values)) ** 2
    shares = action_of(functional.forms().inner_product, dofs)(values)
    return float(dofs.comm.allreduce(shares @ values))
