"""The range of Morse indices that the errors of the Hessian's eigenvalues allow.

Three tests are tried, the cheapest first: a priori bounds, the residuals of a few modes, and the
eigenvalues in an enriched space. The change of an eigenvalue there holds all that the
discretization does to it: through the mode, through u, the quadrature rule and a curved boundary.
For a peak that slides almost freely, these parts nearly cancel.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nwplmm_fenicsx.assessing.level_spectra import LevelSpectra, SolutionSpectrum
from nwplmm_fenicsx.assessing.morse_index import without_morse_index
from nwplmm_fenicsx.errors import InputError, SolverError
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.notices import Kind, Notice
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.searching.solution import Solution, with_notice, without_notices
from nwplmm_fenicsx.spectra.eigenvalue_bounds import BoundedSpectrum
from nwplmm_fenicsx.spectra.spectrum import SLACK, ZERO
from nwplmm_fenicsx.timing import phase


@dataclass(frozen=True)
class IndexRangeThresholds:
    """The safety factors of the eigenvalues' errors, and the limits on the work to lower them."""

    bar_factor: float = 10.0
    """The error of u moves an eigenvalue by at most this times the bar over ‖u - constant‖²."""
    remaining: float = 2.0
    """An eigenvalue's error after an enrichment is taken as this multiple of its change."""
    max_residuals: int = 6
    """The residuals of more modes would cost as much as an enriched space."""
    max_spaces: int = 4
    """The bound on the number of enriched spaces for one solution."""
    max_growth: int = 20
    """The enriched spaces after the first have at most this multiple of the solution's unknowns."""
    few_unknowns: int = 20_000
    """A space with no more unknowns than this is cheap, and is allowed whatever its growth."""
    promising: float = 0.2
    """Without an `accuracy`, a further space needs an eigenvalue of this fraction of its error."""
    least_signed: float = SLACK * ZERO
    """Below this size, the eigensolver's own error hides an eigenvalue's sign in any space."""


THRESHOLDS = IndexRangeThresholds()


def with_index_range(
    solution: Solution,
    spectra: LevelSpectra,
    known: BoundedSpectrum | None,
    *,
    bar_was_sought: bool,
    meets_accuracy: Callable[[Solution], bool] | None,
    has_time: Callable[[], bool],
) -> Solution:
    """Add `morse_index_range` to a solution with a Morse index, and a notice if it is open.

    `known` holds the eigenvalues that gave the index, if they are still at hand. With the test
    `meets_accuracy`, the result may lie in an enriched space, where the range is narrower.
    Collective.
    """
    if (index := solution.morse_index) is None:
        return solution
    through_u = _error_through_u(solution, spectra, bar_was_sought=bar_was_sought)
    is_closed = solution.morse_index_range == (index, index)
    is_clear = abs(solution.nearest_eigenvalue or 0) > through_u
    if is_closed and is_clear and not spectra.has_underresolved_cells:
        return solution
    try:
        with phase("Morse index"):
            if known and not is_closed and _residuals_settle(solution, spectra, known, through_u):
                return replace(solution, morse_index_range=(index, index))
            return _narrowed(spectra.spectrum_of(solution), through_u, meets_accuracy, has_time)
    except SolverError as error:  # the solution is valid without an index
        return without_morse_index(solution, error)


def _error_through_u(solution: Solution, spectra: LevelSpectra, *, bar_was_sought: bool) -> float:
    """A bound on what the error of u does to an eigenvalue, from the energy's error bar."""
    if solution.energy_error is None:  # if no bar could be given, the error may be of any size
        return np.inf if bar_was_sought and not spectra.level.why_no_estimate else 0.0
    functional = spectra.level.functional
    u = vector_from(functional, solution.u)
    square = spectra.squared_variation(u)
    if functional.principal:
        square *= functional.principal.set_u(functional.values(u).copy())
    return THRESHOLDS.bar_factor * solution.energy_error / (square or np.inf)


def _residuals_settle(
    solution: Solution, spectra: LevelSpectra, known: BoundedSpectrum, through_u: float
) -> bool:
    """Whether the error bar and the residuals of a few modes make the Morse index certain."""
    functional, closed = spectra.level.functional, (solution.morse_index,) * 2
    if not (known.complete and solution.energy_error) or spectra.has_underresolved_cells:
        return False
    u = vector_from(functional, solution.u)
    if functional.principal or functional.with_norm_at(u) is not functional:
        return False
    # The smooth errors stand for those of the quadrature rule and of a curved boundary.
    rest = known.smooth_errors + known.pinning_given(through_u / THRESHOLDS.bar_factor) + through_u
    errors = known.discretization_errors + through_u
    unsure = range(*known.index_range(errors))
    if known.index_range(rest) != closed or len(unsure) > THRESHOLDS.max_residuals:
        return False
    try:
        pairs = [known.spectrum.modes[k] for k in unsure]
        measured = spectra.level.estimator.errors_of_eigenvalues(u, pairs)
    except SolverError:
        return False
    # The modes of neighbouring eigenvalues mix, so each gets the errors of all.
    errors[unsure] = rest[unsure] + math.hypot(*measured)
    return known.index_range(errors) == closed


def _narrowed(
    own: SolutionSpectrum,
    through_u: float,
    meets_accuracy: Callable[[Solution], bool] | None,
    has_time: Callable[[], bool],
) -> Solution:
    """The solution with the range that its eigenvalues in enriched spaces allow."""
    # A missing error bar gives no bound, but it means that an enriched space is needed.
    is_withheld = not np.isfinite(through_u)
    through_u = 0.0 if is_withheld else through_u
    allowed = own.eigenvalues.index_range(own.eigenvalues.discretization_errors + through_u)
    if allowed[0] == allowed[1] and not is_withheld:
        return _with_range(own, allowed, lost=False)
    must_settle = meets_accuracy is not None and meets_accuracy(own.solution)
    here, lost, level = own, False, own.on.level
    max_dofs = level.model.discretization.max_dofs
    later_limit = max(THRESHOLDS.max_growth * level.functional.dofs.size, THRESHOLDS.few_unknowns)
    for _ in range(THRESHOLDS.max_spaces):
        step, limit = here.on.step, max_dofs if here is own else min(max_dofs, later_limit)
        if not (step and step.estimated_dofs(here.on.level) <= limit and has_time()):
            break
        try:
            there = here.on.on_next_level(here, own.solution)
        except (InputError, SolverError):
            there = None
        if there is None:
            lost = here is own
            break
        errors = _discretization_errors(here.eigenvalues, there.eigenvalues, through_u)
        eager = must_settle or not here.eigenvalues.complete
        here, allowed = there, there.eigenvalues.index_range(errors)
        if not _may_narrow_further(here.eigenvalues, errors, eager=eager):
            break
    if meets_accuracy and must_settle and _width(here, allowed) < _width(own, allowed):
        refined = here.on.as_result(here)
        own = refined if meets_accuracy(refined.solution) else own
    return _with_range(own, allowed, lost=lost)


def _discretization_errors(
    coarse: BoundedSpectrum, fine: BoundedSpectrum, through_u: float
) -> Array:
    """The discretization errors of the fine eigenvalues, from their change since the coarse."""
    a_priori = fine.discretization_errors + through_u
    if not coarse.complete:  # a wave of two cells may be no better in the next space
        return a_priori
    # An eigenvalue that was not computed in the coarse space lies beyond the last that was.
    before = coarse.values[np.arange(len(fine.values)).clip(max=len(coarse.values) - 1)]
    # The change is small by chance where its parts cancel, so the smooth errors are added.
    measured = THRESHOLDS.remaining * np.abs(fine.values - before) + fine.smooth_errors
    return np.minimum(measured, a_priori)


def _may_narrow_further(eigenvalues: BoundedSpectrum, errors: Array, *, eager: bool) -> bool:
    """Whether a further space is likely to narrow the range; if `eager`, whether it can at all."""
    least, largest = eigenvalues.index_range(errors)
    if largest >= len(eigenvalues.values):  # the last stands for all those that were not computed
        return True
    sizes, errors = np.abs(eigenvalues.values[least:largest]), errors[least:largest]
    if eager:
        return bool((np.maximum(sizes, errors) > THRESHOLDS.least_signed).any())
    return bool((sizes > np.maximum(THRESHOLDS.promising * errors, THRESHOLDS.least_signed)).any())


def _index_and_range(here: SolutionSpectrum, allowed: tuple[int, int]) -> tuple[int, int, int]:
    """The Morse index on this level, and the ends of the allowed range, widened to hold it."""
    negative = int((here.eigenvalues.values < 0).sum())
    # An eigenvalue too small to be counted is counted after all where it is surely negative.
    index = max(here.eigenvalues.spectrum.morse_index, min(allowed[0], negative))
    return index, min(allowed[0], index), max(allowed[1], index)


def _width(here: SolutionSpectrum, allowed: tuple[int, int]) -> int:
    _, least, largest = _index_and_range(here, allowed)
    return largest - least


def _with_range(here: SolutionSpectrum, allowed: tuple[int, int], *, lost: bool) -> Solution:
    """The solution with its index and range. It is `lost` if no enriched space had it."""
    index, least, largest = _index_and_range(here, allowed)
    nearest = here.eigenvalues.spectrum.nearest
    solution = replace(
        without_notices(here.solution, Kind.NEARLY_DEGENERATE),
        morse_index=index,
        morse_index_range=(least, largest),
        nearest_eigenvalue=nearest,
    )
    if least == largest:
        return solution
    fields = {"least": least, "largest": largest, "nearest": nearest}
    reason = "lost" if lost else "small-eigenvalue"
    return with_notice(solution, Notice(Kind.NEARLY_DEGENERATE, reason=reason, **fields))
