"""Event location: finds a fold or a branch point on a short segment, and tells which it is.

The corrector is singular at a branch point, so an event is sought on the segment's cubic. At a fold
∂E′/∂λ has a part along the Hessian's kernel, and at a branch point it has none.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.parametrized_problem import EPSILON, Point, Scale
from nwplmm_fenicsx.branches.segments import Segment, StepRejected, hermite, middle_root
from nwplmm_fenicsx.branches.state import (
    State,
    compute_state,
    eigenvalue_sensitivity,
    transversality,
)
from nwplmm_fenicsx.root_finding import Bracket
from nwplmm_fenicsx.symmetry.motions import neutral_modes


@dataclass(frozen=True)
class LocationThresholds:
    """The thresholds of event location. Lengths are relative to the scale."""

    tolerance: float = 3e-9
    """An event is located to this length, or to this fraction of its λ if that is less."""
    least_parameter: float = 1e-6
    """In the tolerance a smaller λ counts as this, since an event may lie at 0."""
    max_iterations: int = 12
    """The most steps of Newton's method or of regula falsi."""
    safety: float = 10.0
    """The factor by which an error may exceed its tolerance or its estimate."""
    overestimate: float = 30.0
    """The factor by which `Segment.error_estimate` is usually too large."""
    least_slope: float = 0.2
    """Newton's method gives up where the eigenvalue has less than this of its mean slope."""
    overshoot: float = 0.5
    """Newton's method gives up beyond this fraction of the segment outside either end."""
    last_step_error: float = 0.03
    """The relative error of the last Newton step, which is taken on the slope alone."""
    difference_divisor: float = 100.0
    """The segment's length over the step of a difference quotient across the branch."""
    truncation: float = 1e-3
    """How far the truncation of a difference quotient in λ may move the zero of ∂E′/∂λ."""
    near_zero: float = 3.0
    """An eigenvalue may vanish on a segment within this many times its change along it."""


THRESHOLDS = LocationThresholds()


@dataclass(frozen=True, eq=False)
class LocatedEvent:
    """A point of a branch at which the Hessian has a kernel."""

    turn: int
    """1 at a fold where λ is largest, -1 at one where it is least, and 0 at a branch point."""
    corrector: Corrector
    state: State
    kernel: range
    """The positions of the eigenvalues that are zero."""
    uncertainty: Scale
    """How far the point may be from the event of the discrete problem."""
    nullity: int
    """The nullity of the branch that met the event. That of the `corrector` may be lower."""
    segment_length: float
    """The length of the segment on which the event was located."""
    vertical_tangent: bool = False
    """Whether it is a branch point where dλ/ds = 0, as for the side branch of a pitchfork."""
    degenerate: bool = False
    """Whether no eigenvalue goes through zero at a positive rate, without a vertical tangent."""

    @property
    def switching_modes(self) -> list[PETSc.Vec]:
        """The eigenvectors along which other branches leave: the kernel, unless it is a fold."""
        return [] if self.turn else [self.state.modes[k] for k in self.kernel]


class SplitPoint(NamedTuple):
    """A point that subdivides a segment. An event has another Morse index on each of its sides."""

    arriving: State
    leaving: State
    event: LocatedEvent | None = None

    @classmethod
    def regular(cls, state: State) -> Self:
        """A split point that is no event."""
        return cls(state, state)

    def moved_to(self, value: float) -> "SplitPoint":
        """This event at a value of λ from which it differs by less than its uncertainty."""
        assert self.event is not None
        state, (of_u, of_parameter) = self.event.state, self.event.uncertainty
        point = Point(state.point.u, value)
        uncertainty = Scale(of_u, of_parameter + abs(value - state.point.parameter))
        event = replace(self.event, state=state.at(point), uncertainty=uncertainty)
        return SplitPoint(self.arriving.at(point), self.leaving.at(point), event)


def locate_crossing(segment: Segment, position: int, *, last_resort: bool) -> SplitPoint | None:
    """The event at which an eigenvalue changes its sign, by Newton's method along the cubic.

    Returns None if the cubic does not pass through a solution there. With `last_resort`, rounding
    hides any shorter segment, and a less certain location will do. Collective.
    """
    ends, corrector = segment.eigenvalue(position), segment.corrector
    assert ends is not None
    t, rise = middle_root(hermite(*ends)), ends[1] - ends[0]
    zero = segment.problem.eigenvalue_rounding
    relative = abs(segment.predict(t).parameter) / segment.scale.parameter
    goal = THRESHOLDS.tolerance * float(np.clip(relative, THRESHOLDS.least_parameter, 1))
    turns = segment.turns
    # The residual will tell how far off the cubic is, unless the equation is singular across it.
    regular = turns or corrector.breaks_symmetry(segment.a.modes[position])
    allowed = math.inf if last_resort else THRESHOLDS.safety * max(goal, segment.rounding)
    expected = segment.error_estimate / THRESHOLDS.overestimate if regular else segment.error_bound
    if expected > allowed:
        return None
    tolerance, state = THRESHOLDS.safety * (THRESHOLDS.tolerance if turns else goal), None
    for iteration in range(THRESHOLDS.max_iterations):
        state = segment.interpolated(t, state)
        if len(state.eigenvalues) <= position:
            return None
        value, slope = float(state.eigenvalues[position]), float(state.slopes[position])
        if not slope * segment.length / rise > THRESHOLDS.least_slope:
            return _somewhere_on(segment, state) if last_resort else None
        move = -value / slope
        if abs(value) <= zero or ((iteration or segment.is_short) and abs(move) <= tolerance):
            break
        t += move / segment.length
        if not -THRESHOLDS.overshoot < t < 1 + THRESHOLDS.overshoot:
            return _somewhere_on(segment, state) if last_resort else None
    else:
        if not last_resort:
            return None
    assert state is not None
    kernel = _kernel(state, position)
    across = state.uncertainty if regular else segment.error_bound + segment.uncertainty
    if across > allowed or not (last_resort or _is_solution(segment, state, kernel)):
        return None
    point, values = state.point + state.tangent * move, state.eigenvalues + move * state.slopes
    uncertainty = _uncertainty(segment, state, position, move, across)
    transversal = turns and _is_transversal(segment, state, kernel)
    state = replace(state, point=point, eigenvalues=values)
    return _event(segment, state, kernel, uncertainty, transversal)


def locate_tangency(segment: Segment, t: float) -> list[SplitPoint]:
    """The branch point near t at which an eigenvalue touches zero, on a segment too short to split.

    The list is empty if the branch merely has a vertical tangent there. Collective.
    """
    for end in (segment.a, segment.b):
        k = end.softest
        change = THRESHOLDS.near_zero * segment.length * abs(end.slopes[k])
        if abs(end.eigenvalues[k]) > end.eigenvalue_errors[k] + change:
            raise StepRejected  # no eigenvalue comes near zero, so a tangent must have been wrong
    found = _somewhere_on(segment, segment.interpolated(t))
    assert found.event is not None
    state = found.event.state
    return [] if not segment.turns and _is_transversal(segment, state, [state.softest]) else [found]


def locate_on_vertical_branch(segment: Segment) -> list[SplitPoint]:
    """The branch point, if any, on a segment along which λ is constant. Collective.

    An eigenvalue is zero all along such a branch, so the test function is ∂E′/∂λ on the tangent.
    """

    def test_function(state: State) -> float:
        return float(transversality(segment.corrector, state, [state.tangent.u])[0])

    bracket = Bracket(0.0, test_function(segment.a), 1.0, test_function(segment.b))
    if not bracket.older_value * bracket.newest_value < 0:
        return []
    for _ in range(THRESHOLDS.max_iterations):
        value = test_function(state := segment.interpolated(t := bracket.next_point()))
        move = abs(t - bracket.newest) * segment.length
        if not value or move <= THRESHOLDS.tolerance:
            break
        bracket = bracket.narrowed(t, value)
    across, scale = segment.error_estimate + segment.uncertainty, segment.scale
    uncertainty = Scale((move + across + THRESHOLDS.truncation) * scale.u, across * scale.parameter)
    return [_event(segment, state, _kernel(state, state.softest), uncertainty, transversal=False)]


def _uncertainty(
    segment: Segment, state: State, position: int, move: float, across: float
) -> Scale:
    """The uncertainty of the zero of an eigenvalue, which lies a last Newton `move` from a state.

    `across` bounds the state's distance from the branch, and `along` the error in arclength.
    """
    problem, scale, tangent = segment.problem, segment.scale, state.tangent
    step = segment.length / THRESHOLDS.difference_divisor + across
    mode, slope = state.modes[position], abs(float(state.slopes[position]))
    sensitivity = eigenvalue_sensitivity(problem, state.point, tangent, scale, mode, step)
    u_speed = problem.rms(tangent.u) / scale.u
    splitting = float(state.splittings[_kernel(state, position)].max())
    noise = problem.eigenvalue_rounding + splitting + across * sensitivity
    along = THRESHOLDS.last_step_error * abs(move) + noise / slope + across * u_speed
    along = min(along, max(segment.length, splitting / slope))
    bend = abs(segment.b.tangent.parameter - segment.a.tangent.parameter) / segment.length
    of_parameter = along * (abs(tangent.parameter) + along * bend)
    of_parameter += across * scale.parameter * u_speed
    rounding = 4 * EPSILON * abs(state.point.parameter + tangent.parameter * move)
    return Scale((along * u_speed + across) * scale.u, of_parameter + rounding)


def _somewhere_on(segment: Segment, state: State) -> SplitPoint:
    """An event of which no more is known than that it lies on the segment, near this state."""
    problem, scale, ends = segment.problem, segment.scale, (segment.a, segment.b)
    across = segment.error_estimate + segment.uncertainty
    extent = max(abs(end.point.parameter - state.point.parameter) for end in ends)
    if segment.turns:
        # The vertex is exact as far as the eigenvalue is a parabola that touches zero.
        rates = (abs(end.slopes[end.softest]) * segment.length for end in ends)
        roots = (abs(end.eigenvalues[end.softest]) ** 0.5 for end in ends)
        extent *= min(abs(sum(rates) / (2 * sum(roots) ** 2) - 1), 1.0)
    uncertainty = Scale((segment.length + across) * scale.u, extent + across * scale.parameter)
    transversal = _is_transversal(segment, state, [state.softest])
    # The branch point may have more symmetry than the branch, and then fewer neutral modes.
    point, old = problem.without_noise(state.point, uncertainty.u), segment.corrector
    nullity = old.nullity and len(neutral_modes(problem.at(point.parameter), point.u))
    own = Corrector(problem, old.context, point, 2 * uncertainty.u, nullity)
    point, a = own.symmetrized(point), segment.a
    state = compute_state(own, point, state.tangent, scale, segment.length, a, (), a.flat_count)
    small = THRESHOLDS.near_zero * max(abs(end.eigenvalues[end.softest]) for end in ends)
    sizes = abs(state.eigenvalues)
    kernel = span_of(sizes <= np.maximum(small + state.eigenvalue_errors, sizes.min()))
    return _event(segment, state, kernel, uncertainty, transversal, own)


def _event(
    segment: Segment,
    state: State,
    kernel: range,
    uncertainty: Scale,
    transversal: bool,
    own_corrector: Corrector | None = None,
) -> SplitPoint:
    """Classify the event at a state. Only an event from `_somewhere_on` has its own corrector."""
    a, b = segment.a, segment.b
    is_fold = segment.turns and transversal and a.index != b.index
    state = replace(state, point=segment.problem.without_noise(state.point, uncertainty.u))
    values = np.where(np.isin(np.arange(len(state.eigenvalues)), kernel), 0.0, state.eigenvalues)
    singular = replace(state, eigenvalues=values)

    def towards(end: State) -> State:
        index = min(max(end.index, kernel.start), kernel.stop)
        return replace(singular, index=index, heading=end.heading, conditioning=end.conditioning)

    vertical_tangent = not is_fold and (segment.turns or not a.heading)
    event = LocatedEvent(
        turn=a.heading * is_fold,
        corrector=own_corrector or segment.corrector,
        state=state,
        kernel=kernel,
        uncertainty=uncertainty,
        nullity=segment.corrector.nullity,
        segment_length=segment.length,
        vertical_tangent=vertical_tangent,
        degenerate=own_corrector is not None and not vertical_tangent,
    )
    return SplitPoint(towards(a), towards(b), event)


def _kernel(state: State, position: int) -> range:
    """The positions of the eigenvalues that equal the one at a position, within its error."""
    values = state.eigenvalues
    return span_of(abs(values - values[position]) <= state.eigenvalue_errors[position])


def span_of(is_zero: NDArray[np.bool_]) -> range:
    """The positions from the first to the last eigenvalue that is marked as zero."""
    positions = np.flatnonzero(is_zero)
    return range(positions[0], positions[-1] + 1)


def _is_solution(segment: Segment, state: State, kernel: range) -> bool:
    """Whether the residual along the kernel is no more than the cubic's error explains.

    Two branches that nearly cross look like a crossing from afar, but leave a residual between.
    """
    problem, scale, modes = segment.problem, segment.scale, [state.modes[k] for k in kernel]
    residual = np.linalg.norm([problem.derivative(state.point).dot(mode) for mode in modes])
    across = THRESHOLDS.safety * (segment.error_bound + segment.uncertainty)
    force = np.linalg.norm(transversality(segment.corrector, state, modes)) * scale.parameter
    curvature = abs(state.slopes[kernel.start]) * scale.u / problem.rms(modes[0])
    rounding = THRESHOLDS.safety * problem.residual_rounding(state.point)
    return bool(residual <= rounding + across * (force + across * curvature))


def _is_transversal(segment: Segment, state: State, kernel: Iterable[int]) -> bool:
    """Whether ∂E′/∂λ has a part along the kernel, as at a fold, and the tangent is near vertical.

    At a branch point that part vanishes, and so is much smaller than at the segment's ends.
    """
    modes, states = [state.modes[k] for k in kernel], (state, segment.a, segment.b)
    here, *ends = (np.linalg.norm(transversality(segment.corrector, x, modes)) for x in states)
    vertical = abs(state.tangent.parameter) < segment.scale.parameter / 2
    return bool(vertical and here > max(ends) / 2)
