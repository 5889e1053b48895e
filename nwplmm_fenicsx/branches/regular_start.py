"""Turns a rough solution into a regular point from which a branch can be followed.

A start that lies on a fold or on a branch point is moved onto a branch beside it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nwplmm_fenicsx.branches import stepping
from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.event_detection import detect_events
from nwplmm_fenicsx.branches.event_location import SplitPoint
from nwplmm_fenicsx.branches.parametrized_problem import Point, Scale
from nwplmm_fenicsx.branches.recorded_points import uncertainty_of
from nwplmm_fenicsx.branches.scales import initial_scale, natural_scale
from nwplmm_fenicsx.branches.segments import Segment
from nwplmm_fenicsx.branches.stability import compute_state
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.branches.switching import BranchSwitching, Departure
from nwplmm_fenicsx.branches.trace_context import TraceContext
from nwplmm_fenicsx.symmetry.motions import neutral_modes


@dataclass(frozen=True)
class StartThresholds:
    """The thresholds for telling a regular start from a singular one."""

    reach: float = 10.0
    """A search may stop this many scales from its solution, if a constant has blunted its test."""
    small_eigenvalue: float = 0.5
    """A start is examined further if it has an eigenvalue below this."""
    singular: float = 1e-4
    """It is singular if that eigenvalue is below this fraction of its change over the scale."""
    clear: float = 100.0
    """It is also singular if the eigenvalue vanishes within this many uncertainties."""


THRESHOLDS = StartThresholds()


class Start(NamedTuple):
    """The point at which the continuation of a branch begins."""

    state: State
    """A regular point, or one on a vertical branch."""
    nullity: int
    fold: SplitPoint | None = None
    """The fold at an end of the range, if that is all that the branch has within the range."""


def regular_start(context: TraceContext, point: Point) -> Start | None:
    """The start for a rough solution. Collective.

    If no branch is found through the solution, it returns None or raises `StepRejected`.
    """
    problem, clear, length = context.problem, THRESHOLDS.clear, stepping.THRESHOLDS.first_length
    problem.update_inner_product(point)
    scale = initial_scale(problem, point)
    reach = THRESHOLDS.reach + problem.variation(point) / scale.u
    nullity = len(neutral_modes(problem.at(point.parameter), point.u))
    corrector = context.corrector(point, nullity=nullity)
    flat = _count_flat_modes(corrector, point, scale)
    if not problem.is_zero(point):
        rough, point = point, corrector.correct(point, None, reach, scale, tight=True) or point
        if (
            problem.update_inner_product(point)
            or problem.length(point - rough, scale) > THRESHOLDS.singular / clear
        ):
            scale = initial_scale(problem, point)
    rising = Point(0 * point.u, scale.parameter)
    state = compute_state(corrector, point, rising, scale, length, guess=(), flat=flat)
    mode, value = state.modes[state.softest], abs(state.eigenvalues[state.softest])
    if value < THRESHOLDS.small_eigenvalue:
        scale, change = natural_scale(problem, point, mode)
        residual = abs(problem.derivative(point).dot(mode)) + problem.residual_rounding(point)
        shift = Point(mode * (clear * residual / max(value, problem.eigenvalue_rounding)), 0.0)
        here, *beside = (problem.curvatures(point + shift * way, [mode])[0] for way in (0, 1, -1))
        is_uncertain = not max(abs(each - here) for each in beside) < value
        if is_uncertain or value <= max(
            clear * problem.eigenvalue_rounding, THRESHOLDS.singular * change
        ):
            uncertainty = min(problem.rms(shift.u) / clear, THRESHOLDS.singular * scale.u)
            return _beside_singular_point(context, state.with_scale(problem, scale), uncertainty)
    if (tangent := corrector.tangent(point, rising, scale, tight=True)) is None:
        return None
    state = compute_state(corrector, point, tangent, scale, length, flat=state.flat)
    if state.uncertainty > length / clear:  # the point is no solution
        return None
    return Start(state.at(problem.without_noise(point, uncertainty_of(state).u)), nullity)


def _count_flat_modes(corrector: Corrector, point: Point, scale: Scale) -> int:
    """The number of eigenvalues that are zero both at a start and a step from it."""
    length = stepping.THRESHOLDS.first_length
    inwards = Point(0 * point.u, scale.parameter * corrector.problem.inwards(point.parameter))
    if not compute_state(corrector, point, inwards, scale, length).flat:
        return 0
    beside = corrector.correct(point + inwards * length, None, 1.0, scale, tight=True)
    return compute_state(corrector, beside, inwards, scale, length).flat if beside else 0


def _beside_singular_point(context: TraceContext, state: State, uncertainty: float) -> Start | None:
    """A start next to a singular point, on the branch through it along which λ changes most."""
    problem, sizes, value = context.problem, abs(state.eigenvalues), state.point.parameter
    zeros = np.flatnonzero(
        sizes <= 2 * sizes.min() + THRESHOLDS.clear * problem.eigenvalue_rounding
    )
    state = state.at(problem.without_noise(state.point, uncertainty))
    kernel, outside = range(zeros[0], zeros[-1] + 1), list[Departure]()
    switching = BranchSwitching(context, state, kernel, uncertainty, from_the_side=True)
    for halves in switching.branches_in_all_directions():
        for first, leaving, nullity, _ in halves:
            if not first.heading:
                return Start(first.at(Point(first.point.u, value)), nullity)
            if problem.low < first.point.parameter < problem.high:
                return Start(first, nullity)
            if not context.plan.leaves_the_range(value, first.heading):
                # The range is so narrow that the first point lies beyond it: go halfway to its end.
                segment = Segment(context.corrector(first.point, nullity=nullity), leaving, first)
                end = problem.high if first.heading > 0 else problem.low
                return Start(segment.at_parameter((value + end) / 2)[1], nullity)
        outside = outside or (halves if len(halves) == 2 else [])
    if not outside:
        return None
    # Both halves leave the range at once, so there should be a fold between them.
    one, other = outside
    corrector = context.corrector(one.first.point, nullity=one.nullity)
    splits = detect_events(corrector, one.first.reversed(), other.first)
    return next((Start(each.arriving, one.nullity, each) for each in splits if each.event), None)
