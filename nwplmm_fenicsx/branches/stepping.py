"""One predictor-corrector step of Keller's pseudo-arclength continuation, and step-size control.

The step length follows the bend of the branch, and the change of the Hessian's lowest eigenvalues.
"""

import math
from dataclasses import dataclass

import numpy as np

from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.diagram import is_logarithmic
from nwplmm_fenicsx.branches.event_detection import eigenvalue_defect
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point, spread_of
from nwplmm_fenicsx.branches.scales import TINY, scale_after_step
from nwplmm_fenicsx.branches.segments import Segment
from nwplmm_fenicsx.branches.state import State, compute_state


@dataclass(frozen=True)
class StepControlThresholds:
    """The thresholds of step-size control, also in follower.py. Lengths are relative to scale."""

    first_length: float = 0.1
    """The length of the first step of a branch."""
    largest_move: float = 0.25
    """The largest change of u and of λ in one step."""
    axis_fraction: float = 0.09
    """A step spans at most this fraction of the range, so that there are enough points to draw."""
    eigenvalue_change: float = 0.5
    """The most that a step changes an eigenvalue; for one above 1, relatively."""
    least_spread: float = 0.05
    """Eigenvalues that crowd near 0 change relative to their `spread_of`, or to this if larger."""
    growth: float = 2.4
    """The largest ratio of a step to the one before. The least is 1/2."""
    target_angle: float = 0.17
    """The angle between two tangents, in radians, at which the step length aims."""
    target_defect: float = 0.06
    """The steps grow no further from this `eigenvalue_defect` on."""
    many_iterations: int = 6
    """The steps grow no further if the corrector takes this many iterations."""
    extrapolation: float = 3.0
    """The predictor is the cubic up to this many lengths of the last step, then the tangent."""
    widest_angle: float = 0.4
    """A step is rejected if the new tangent or the chord is at a wider angle to the old tangent."""
    reach: float = 0.25
    """The corrector may move this fraction of the step. A longer move may be a jump."""
    largest_uncertainty: float = 1e-3
    """The largest uncertainty of a new point, as a fraction of the step."""
    safety: float = 10.0
    """The factor by which a length exceeds its uncertainty, or by which conditioning may worsen."""
    overshoot: tuple[float, float] = (0.2, 1.6)
    """A step that ends on an event or the range's end is redone within these multiples of it."""
    shortening: float = 2.5
    """A rejected step is shortened by this factor."""
    max_rejections: int = 25
    """The branch has stalled after more rejected steps in a row."""
    shortest: float = 1e-15
    """A branch has stalled at this step, relative to its largest scale so far: that is rounding."""
    max_points: int = 5000
    """The most points of one branch."""
    many_krylov_steps: int = 25
    """The inner product serves badly if a linear solve takes more iterations than this."""
    many_small_eigenvalues: int = 5
    """The inner product serves badly if the Hessian has more small eigenvalues than this."""
    symmetric: float = 1e-4
    """A symmetry of the branch moves a point by less than this fraction of the last step."""
    stationary: float = 1e-6
    """u stands still if its part in the unit tangent is smaller than this."""


THRESHOLDS = StepControlThresholds()


def step(corrector: Corrector, before: State | None, state: State, length: float) -> State | None:
    """The next state, or None if the step is rejected. `before` precedes `state`. Collective.

    The step ends on the end of the range if that is nearer. But an event is located from both
    sides, so a step that would end on one is lengthened, even beyond the range.
    """
    problem, (least, most) = corrector.problem, THRESHOLDS.overshoot
    guess, _ = _predict(corrector, before, state, length)
    new = _predict_and_correct(corrector, before, state, length, clipped=bool(state.heading))
    if new is None and (end := _clipped(problem, guess)) != guess.parameter:
        inside = (end - state.point.parameter) / (guess.parameter - state.point.parameter)
        length *= max(2 * inside, least)
    elif new is not None and new.may_be_an_event and not state.may_be_an_event:
        taken = problem.length(new.point - state.point, state.scale)
        length = min(max(2 * taken, least * length), most * length)
    else:
        return new
    beyond = _predict_and_correct(corrector, before, state, length, clipped=False)
    return new if beyond and beyond.may_be_an_event else beyond


def adapt_step(segment: Segment, length: float) -> tuple[State, float]:
    """The state that a step has reached, with its new scale, and the next length. Collective."""
    problem, corrector, state = segment.problem, segment.corrector, segment.b
    angle = problem.angle(segment.a.tangent, state.tangent, state.scale)
    factor = min(
        max(THRESHOLDS.target_angle / max(angle, TINY), 1 / 2),
        max((THRESHOLDS.target_defect / max(eigenvalue_defect(segment), TINY)) ** (1 / 3), 1),
        1 if corrector.iterations >= THRESHOLDS.many_iterations else THRESHOLDS.growth,
    )
    scale = scale_after_step(segment)
    length *= factor * problem.length(state.tangent, scale)
    return state.with_scale(problem, scale), length


def longest_step(problem: ParametrizedProblem, state: State) -> float:
    """The length of the longest step that may be made from a state. Collective."""
    value, pace = state.point.parameter, abs(state.tangent.parameter)
    widest = THRESHOLDS.axis_fraction * problem.span
    if is_logarithmic(problem.low, problem.high):
        exponent = math.copysign(THRESHOLDS.axis_fraction, problem.low)
        ratio = min((problem.high / problem.low) ** exponent, 2)
        widest = abs(value) * (ratio - 1 if value * state.heading > 0 else 1 - 1 / ratio)
    values = np.concatenate([state.eigenvalues, state.probe_curvatures])
    rates = abs(np.concatenate([state.slopes, state.probe_slopes])) / np.maximum(abs(values), 1)
    spread = max(spread_of(state.probe_curvatures), THRESHOLDS.least_spread)
    crowding = abs(state.probe_slopes[0]) / spread
    return 1 / max(
        problem.rms(state.tangent.u) / state.scale.u / THRESHOLDS.largest_move,
        pace / min(state.scale.parameter * THRESHOLDS.largest_move, widest),
        float(max(rates.max(), crowding)) / THRESHOLDS.eigenvalue_change,
    )


def _predict(
    corrector: Corrector, before: State | None, state: State, length: float
) -> tuple[Point, Point]:
    """The predictor: the next solution and its tangent, on the last cubic or on the tangent."""
    last = before and Segment(corrector, before, state)
    if last and last.length > length / THRESHOLDS.extrapolation:
        t = 1 + length / last.length
        return last.predict(t), last.direction(t)
    return state.point + state.tangent * length, state.tangent


def _predict_and_correct(
    corrector: Corrector, before: State | None, state: State, length: float, *, clipped: bool
) -> State | None:
    """One attempt at a step; None if it is rejected. A `clipped` step stays within the range."""
    problem, scale, near = corrector.problem, state.scale, state.conditioning
    reach = THRESHOLDS.reach * length
    guess, direction = _predict(corrector, before, state, length)
    point: Point | None = guess
    if not clipped or _clipped(problem, guess) == guess.parameter:
        # A point of a vertical branch cannot be improved later, at its own value of λ.
        point = corrector.correct(guess, state.tangent, reach, scale, near, tight=not state.heading)
    if point and clipped and (end := _clipped(problem, point)) != point.parameter:
        chord = point - state.point
        inside = state.point + chord * ((end - state.point.parameter) / chord.parameter)
        point = corrector.correct(Point(inside.u, end), None, reach, scale, tight=True)
    if point is None or (tangent := corrector.tangent(point, direction, scale, near)) is None:
        return None
    angles = (problem.angle(state.tangent, each, scale) for each in (tangent, point - state.point))
    if max(angles) > THRESHOLDS.widest_angle:
        return None
    new = compute_state(corrector, point, tangent, scale, length, state)
    rounding = THRESHOLDS.safety * new.conditioning.rounding
    if new.uncertainty > THRESHOLDS.largest_uncertainty * length + rounding:
        return None  # the conditioning of the last point was no guide to that of this one
    if new.conditioning.softness < near.softness / THRESHOLDS.safety and not new.singular:
        # The new point lies far nearer to a branch point than the tolerances allowed for.
        near = new.conditioning
        point = corrector.correct(point, tangent, reach, scale, near, tight=True)
        if not (point and (tangent := corrector.tangent(point, tangent, scale, near, tight=True))):
            return None
        return compute_state(corrector, point, tangent, scale, length, state)
    return new


def _clipped(problem: ParametrizedProblem, point: Point) -> float:
    """The value within the range that is nearest to the λ of a point."""
    return min(max(point.parameter, problem.low), problem.high)
