"""Locates a fold or a branch point on a short arc, and tells which of the two it is."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nwplmm_fenicsx.branches.arcs import Arc, Gap, hermite, middle_root
from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.parametrized_problem import EPSILON, Point, Scale
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.symmetry.motions import neutral_modes

FOLD, BRANCH_POINT = "fold", "branch-point"
# An event is located to this share of its scale, or of its parameter if that is less.
LOCATED = 3e-9
# The last step to an event is taken on the eigenvalue's slope alone, and believed to this share.
LAST_STEP = 0.03
MOST_ITERATIONS = 12


@dataclass(frozen=True, eq=False)
class Singularity:
    """An event: a point of a branch at which the Hessian has a kernel."""

    turn: int
    """1 at a fold where λ is largest, -1 where it is least, and 0 at a branch point."""
    corrector: Corrector
    state: State
    kernel: range
    """The positions of the eigenvalues that are zero."""
    uncertainty: Scale
    """How far it may be from the event of the discrete problem."""
    nullity: int
    """That of the branch that met it. At the event itself, the `corrector` may have a lower one."""
    spacing: float
    """The length of the arc on which it was located."""
    from_the_side: bool = False
    """Whether it is a branch point at which the branch turns, as a pitchfork's does."""
    degenerate: bool = False
    """Whether it is another one at which no eigenvalue goes through zero at a positive rate."""

    @property
    def kind(self) -> str:
        return FOLD if self.turn else BRANCH_POINT


class Stop(NamedTuple):
    """A point of an arc. At an event it is another state as one arrives than as one leaves."""

    arriving: State
    leaving: State
    event: Singularity | None = None


def goal(arc: Arc, share: float) -> float:
    """The length to which an event at about this share is to be located."""
    value = arc.guess(share).parameter
    return LOCATED * float(np.clip(abs(value) / arc.scale.parameter, 1e-6, 1))


def crossing(arc: Arc, position: int, *, last_resort: bool) -> Stop | None:
    """The event at which an eigenvalue changes its sign, by Newton's method along the cubic.

    None if the cubic does not pass through a solution there. If the arc is the `last_resort`,
    rounding hides anything shorter, and its middle will do. Collective.
    """
    if (ends := arc.eigenvalue(position)) is None:
        return None
    share, rise = middle_root(hermite(*ends)), ends[1] - ends[0]
    turns, corrector = arc.a.heading != arc.b.heading, arc.corrector
    # The residual will tell how far off the cubic is, unless the equation is singular across it.
    regular = turns or corrector.excludes(arc.a.modes[position])
    allowed = math.inf if last_resort else 10 * max(goal(arc, share), arc.floor)
    if (arc.error / 30 if regular else arc.sag) > allowed:
        return None
    state = arc.interpolated(share)
    tolerance = 10 * (LOCATED if turns else goal(arc, share))
    for number in range(MOST_ITERATIONS):
        state = arc.interpolated(share, state) if number else state
        if len(state.values) <= position:
            return None
        value, slope = float(state.values[position]), float(state.slopes[position])
        if not slope * arc.length / rise > 0.2:
            return _on_the_arc(arc, state) if last_resort else None
        move = -value / slope
        if abs(value) <= arc.corrector.family.zero or (
            (number or arc.is_short) and abs(move) <= tolerance
        ):
            break
        if not -0.5 < (share := share + move / arc.length) < 1.5:
            return _on_the_arc(arc, state) if last_resort else None
    else:
        if not last_resort:
            return None
    kernel = _kernel(state, position)
    across = state.uncertainty if regular else arc.sag + arc.uncertainty
    if across > allowed or not (last_resort or _solves(arc, state, kernel)):
        return None
    nudge = arc.length / 100 + across
    steepness = corrector.steepness(
        state.place, state.tangent, arc.scale, state.modes[position], nudge
    )
    of_u = corrector.family.rms(state.tangent.u) / arc.scale.u
    spread = float(state.spreads[kernel].max())
    noise = corrector.family.zero + spread + across * steepness
    along = LAST_STEP * abs(move) + noise / abs(slope) + across * of_u
    along = min(along, max(arc.length, spread / abs(slope)))
    moved = replace(
        state, place=state.place + state.tangent * move, values=state.values + move * state.slopes
    )
    bend = abs(arc.b.tangent.parameter - arc.a.tangent.parameter) / arc.length
    of_parameter = along * (abs(state.tangent.parameter) + along * bend)
    of_parameter += across * arc.scale.parameter * of_u
    uncertainty = Scale(
        (along * of_u + across) * arc.scale.u,
        of_parameter + 4 * EPSILON * abs(moved.place.parameter),
    )
    return _stop(arc, moved, kernel, uncertainty, turns and _is_pushed(arc, state, kernel))


def degenerate(arc: Arc, share: float) -> Stop | None:
    """The branch point on an arc within rounding of it, where no eigenvalue changes its sign.

    None if the branch merely has a vertical tangent there. Collective.
    """
    for end in (arc.a, arc.b):
        k = end.softest
        if abs(end.values[k]) > end.noises[k] + 3 * arc.length * abs(end.slopes[k]):
            raise Gap  # no eigenvalue comes near zero, so a tangent must have been wrong
    stop = _on_the_arc(arc, arc.interpolated(share))
    assert stop.event is not None
    kernel = range(position := stop.event.state.softest, position + 1)
    turns = arc.a.heading != arc.b.heading
    return None if not turns and _is_pushed(arc, stop.event.state, kernel) else stop


def on_a_vertical_branch(arc: Arc) -> Stop | None:
    """The branch point at which the parameter's force along a vertical branch changes its sign."""

    def push(state: State) -> float:
        return float(arc.corrector.pushes(state, [state.tangent.u])[0])

    (low, below), (high, above) = (0.0, push(arc.a)), (1.0, push(arc.b))
    if not below * above < 0:
        return None
    for _ in range(MOST_ITERATIONS):
        share = (low * above - high * below) / (above - below)
        value, move = push(state := arc.interpolated(share)), abs(share - high) * arc.length
        if not value or move <= LOCATED:
            break
        low, below = (high, above) if value * above < 0 else (low, below / 2)
        high, above = share, value
    across = arc.error + arc.uncertainty
    # The force is a difference quotient, whose truncation moves its zero.
    uncertainty = Scale((move + across + 1e-3) * arc.scale.u, across * arc.scale.parameter)
    return _stop(arc, state, _kernel(state, state.softest), uncertainty, pushed=False)


def _on_the_arc(arc: Arc, state: State) -> Stop:
    """An event of which no more is known than that it lies on the arc, near this state."""
    family, across = arc.corrector.family, arc.error + arc.uncertainty
    reach = max(abs(end.place.parameter - state.place.parameter) for end in (arc.a, arc.b))
    if arc.a.heading != arc.b.heading:
        # A parabola's vertex is exact, and on a parabola the eigenvalue is one too.
        rates = (abs(end.slopes[end.softest]) * arc.length for end in (arc.a, arc.b))
        roots = (abs(end.values[end.softest]) ** 0.5 for end in (arc.a, arc.b))
        reach *= min(abs(sum(rates) / (2 * sum(roots) ** 2) - 1), 1.0)
    uncertainty = Scale((arc.length + across) * arc.scale.u, reach + across * arc.scale.parameter)
    pushed = _is_pushed(arc, state, range(state.softest, state.softest + 1))
    # The branch point may have more symmetry than the branch, and then fewer neutral modes.
    place = family.without_noise(state.place, uncertainty.u)
    nullity = arc.corrector.nullity and len(neutral_modes(family.at(place.parameter), place.u))
    own = Corrector(family, arc.corrector.context, place, 2 * uncertainty.u, nullity)
    state = own.state(
        own.in_class(place), state.tangent, arc.scale, arc.length, arc.a, (), arc.a.flat
    )
    small = 3 * max(abs(end.values[end.softest]) for end in (arc.a, arc.b)) + state.noises
    zeros = np.flatnonzero(abs(state.values) <= np.maximum(small, abs(state.values).min()))
    return _stop(arc, state, range(zeros[0], zeros[-1] + 1), uncertainty, pushed, own)


def _stop(
    arc: Arc,
    state: State,
    kernel: range,
    uncertainty: Scale,
    pushed: bool,
    corrector: Corrector | None = None,
) -> Stop:
    a, b = arc.a, arc.b
    turns = a.heading != b.heading
    is_fold = turns and pushed and a.index != b.index
    state = replace(state, place=arc.corrector.family.without_noise(state.place, uncertainty.u))
    values = np.where(np.isin(np.arange(len(state.values)), kernel), 0.0, state.values)
    arriving, leaving = (
        replace(
            state,
            values=values,
            index=min(max(end.index, kernel.start), kernel.stop),
            heading=end.heading,
            conditioning=end.conditioning,
        )
        for end in (a, b)
    )
    sideways = not is_fold and (turns or not a.heading)
    event = Singularity(
        a.heading * is_fold,
        corrector or arc.corrector,
        state,
        kernel,
        uncertainty,
        arc.corrector.nullity,
        arc.length,
        sideways,
        corrector is not None and not sideways,
    )
    return Stop(arriving, leaving, event)


def _kernel(state: State, position: int) -> range:
    together = np.flatnonzero(abs(state.values - state.values[position]) <= state.noises[position])
    return range(together[0], together[-1] + 1)


def _solves(arc: Arc, state: State, kernel: range) -> bool:
    """Whether the residual along the kernel is no more than the cubic's error explains.

    Two branches that nearly cross look like a crossing from afar, but leave a residual between.
    """
    family, modes = arc.corrector.family, [state.modes[k] for k in kernel]
    residual = np.linalg.norm([family.derivative(state.place).dot(mode) for mode in modes])
    across = 10 * (arc.sag + arc.uncertainty)
    push = np.linalg.norm(arc.corrector.pushes(state, modes)) * arc.scale.parameter
    curve = abs(state.slopes[kernel.start]) * arc.scale.u / family.rms(modes[0])
    return bool(residual <= 10 * family.rounding(state.place) + across * (push + across * curve))


def _is_pushed(arc: Arc, state: State, kernel: range) -> bool:
    """Whether λ acts along the kernel, as at a fold. At a branch point that force vanishes."""
    corrector, modes = arc.corrector, [state.modes[k] for k in kernel]
    here, *ends = (np.linalg.norm(corrector.pushes(each, modes)) for each in (state, arc.a, arc.b))
    vertical = abs(state.tangent.parameter) < arc.scale.parameter / 2
    return bool(vertical and here > max(ends) / 2)


def moved_to(stop: Stop, value: float) -> Stop:
    """The event at a value of λ from which it differs by less than its uncertainty."""
    assert stop.event is not None
    place = Point(stop.event.state.place.u, value)
    of_u, of_parameter = stop.event.uncertainty
    uncertainty = Scale(of_u, of_parameter + abs(value - stop.event.state.place.parameter))
    event = replace(stop.event, state=stop.event.state.at(place), uncertainty=uncertainty)
    return Stop(stop.arriving.at(place), stop.leaving.at(place), event)
