"""The range of Morse indices that the errors of the Hessian's eigenvalues allow.

Three tests are tried, the cheapest first: a priori bounds, the residuals of a few modes, and the
eigenvalues on an enriched level. The change of an eigenvalue there holds all that the
discretization does to it: through the mode, through u, the quadrature rule and a curved boundary.
For a bump that slides almost freely, these parts nearly cancel. A range is *open* if it holds more
than one index. Throughout, `from_u` is the error of an eigenvalue that the error of u causes.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nwplmm_fenicsx.assessing.level_spectra import LevelSpectra, SolutionSpectrum
from nwplmm_fenicsx.assessing.morse_index import without_morse_index
from nwplmm_fenicsx.assessing.thresholds import THRESHOLDS
from nwplmm_fenicsx.errors import InputError, SolverError
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.notices import Kind, Notice
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.searching.solution import Solution, with_notice, without_notices
from nwplmm_fenicsx.spectra.eigenvalue_bounds import BoundedSpectrum
from nwplmm_fenicsx.spectra.spectrum import SLACK, ZERO
from nwplmm_fenicsx.timing import phase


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
    `meets_accuracy`, the result may lie on an enriched level, where the range is narrower.
    Collective.
    """
    if (index := solution.morse_index) is None:
        return solution
    from_u = _error_from_u(solution, spectra, bar_was_sought=bar_was_sought)
    is_closed = solution.morse_index_range == (index, index)
    is_clear = abs(solution.nearest_eigenvalue or 0) > from_u
    if is_closed and is_clear and not spectra.has_underresolved_cells:
        return solution
    try:
        with phase("Morse index"):
            if known and not is_closed and _residuals_settle(solution, spectra, known, from_u):
                return replace(solution, morse_index_range=(index, index))
            return _narrowed(spectra.spectrum_of(solution), from_u, meets_accuracy, has_time)
    except SolverError as error:  # the solution is valid without an index
        return without_morse_index(solution, error)


def _error_from_u(solution: Solution, spectra: LevelSpectra, *, bar_was_sought: bool) -> float:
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
    solution: Solution, spectra: LevelSpectra, known: BoundedSpectrum, from_u: float
) -> bool:
    """Whether the error bar and the residuals of a few modes make the Morse index certain."""
    functional, closed = spectra.level.functional, (solution.morse_index,) * 2
    if not (known.complete and solution.energy_error) or spectra.has_underresolved_cells:
        return False
    u = vector_from(functional, solution.u)
    if functional.principal or functional.with_norm_at(u) is not functional:
        return False
    # The smooth errors stand for those of the quadrature rule and of a curved boundary.
    rest = known.smooth_errors + known.pinning_given(from_u / THRESHOLDS.bar_factor) + from_u
    errors = known.discretization_errors + from_u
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
    original: SolutionSpectrum,
    from_u: float,
    meets_accuracy: Callable[[Solution], bool] | None,
    has_time: Callable[[], bool],
) -> Solution:
    """The solution with the range that its eigenvalues on enriched levels allow."""
    # A missing error bar gives no bound, but it means that an enriched level is needed.
    lacks_bar = not np.isfinite(from_u)
    from_u = 0.0 if lacks_bar else from_u
    allowed = original.eigenvalues.index_range(original.eigenvalues.discretization_errors + from_u)
    if allowed[0] == allowed[1] and not lacks_bar:
        return _with_range(original, allowed, lost=False)
    must_settle = meets_accuracy is not None and meets_accuracy(original.solution)
    here, lost, level = original, False, original.spectra.level
    max_dofs = level.model.discretization.max_dofs
    later_limit = max(THRESHOLDS.max_growth * level.functional.dofs.size, THRESHOLDS.few_unknowns)
    for _ in range(THRESHOLDS.max_enrichments):
        step = here.spectra.next_step
        limit = max_dofs if here is original else min(max_dofs, later_limit)
        if not (step and step.estimated_dofs(here.spectra.level) <= limit and has_time()):
            break
        try:
            there = here.spectra.on_next_level(here, original.solution)
        except (InputError, SolverError):
            there = None
        if there is None:
            lost = here is original
            break
        errors = _discretization_errors(here.eigenvalues, there.eigenvalues, from_u)
        at_any_cost = must_settle or not here.eigenvalues.complete
        here, allowed = there, there.eigenvalues.index_range(errors)
        if not _may_narrow_further(here.eigenvalues, errors, at_any_cost=at_any_cost):
            break
    widths = [np.ptp(_index_and_range(each, allowed)) for each in (here, original)]
    if meets_accuracy and must_settle and widths[0] < widths[1]:
        refined = here.spectra.solved_fully(here)
        original = refined if meets_accuracy(refined.solution) else original
    return _with_range(original, allowed, lost=lost)


def _discretization_errors(coarse: BoundedSpectrum, fine: BoundedSpectrum, from_u: float) -> Array:
    """The discretization errors of the fine eigenvalues, from their change since the coarse."""
    a_priori = fine.discretization_errors + from_u
    if not coarse.complete:  # a wave of two cells may be no better on the next level
        return a_priori
    # An eigenvalue that was not computed on the coarse level lies beyond the last that was.
    before = coarse.values[np.arange(len(fine.values)).clip(max=len(coarse.values) - 1)]
    # The change is small by chance where its parts cancel, so the smooth errors are added.
    measured = THRESHOLDS.remaining * np.abs(fine.values - before) + fine.smooth_errors
    return np.minimum(measured, a_priori)


def _may_narrow_further(eigenvalues: BoundedSpectrum, errors: Array, *, at_any_cost: bool) -> bool:
    """Whether a further level is likely to narrow the range, or `at_any_cost` can do so at all."""
    least, largest = eigenvalues.index_range(errors)
    if largest >= len(eigenvalues.values):  # the last stands for all those that were not computed
        return True
    sizes, errors = np.abs(eigenvalues.values[least:largest]), errors[least:largest]
    # Below SLACK * ZERO, the eigensolver's error hides an eigenvalue's sign on any level.
    if at_any_cost:
        return bool((np.maximum(sizes, errors) > SLACK * ZERO).any())
    return bool((sizes > np.maximum(THRESHOLDS.promising * errors, SLACK * ZERO)).any())


def _index_and_range(here: SolutionSpectrum, allowed: tuple[int, int]) -> tuple[int, int, int]:
    """The Morse index on this level, and the ends of the allowed range, widened to hold it."""
    negative = int((here.eigenvalues.values < 0).sum())
    # An eigenvalue too small to be counted is counted after all where it is surely negative.
    index = max(here.eigenvalues.spectrum.morse_index, min(allowed[0], negative))
    return index, min(allowed[0], index), max(allowed[1], index)


def _with_range(here: SolutionSpectrum, allowed: tuple[int, int], *, lost: bool) -> Solution:
    """The solution with its index and range. It is `lost` if no enriched level had it."""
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
