"""Turns a search's result into a regular point of a branch, also on a fold or a branch point."""

from typing import NamedTuple

import numpy as np

from nwplmm_fenicsx.branches.arcs import Arc, Gap
from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.detection import Detector
from nwplmm_fenicsx.branches.events import Stop
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.branches.recorded_points import uncertainty_of
from nwplmm_fenicsx.branches.scales import natural_scale
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.branches.stepping import FIRST
from nwplmm_fenicsx.branches.switching import Exit, Switch
from nwplmm_fenicsx.branches.trace_context import TraceContext
from nwplmm_fenicsx.symmetry.motions import neutral_modes

# A search's result may lie this many scales from its solution, if a constant has blunted its test.
REACH = 10.0
# A start is singular if an eigenvalue is below this share of its change over the scale, or if it
# changes its sign within this many times the uncertainty of u.
SINGULAR, CLEAR = 1e-4, 100.0


class Start(NamedTuple):
    state: State
    """A regular point, or one on a vertical branch."""
    nullity: int
    fold: Stop | None = None
    """The fold at an end of the range, if that is all that the branch has within the range."""


def scale_at(family: ParametrizedProblem, place: Point) -> Scale:
    """The scale at a function of which nothing else is known. Collective."""
    return natural_scale(family, place, family.probes[0])[0]


def prepared(survey: TraceContext, place: Point) -> Start | None:
    """A start from a rough solution; None if no branch is found through it. Collective."""
    family = survey.family
    family.fit(place)
    scale = scale_at(family, place)
    reach = REACH + family.variation(place) / scale.u
    plain = Corrector(family, survey.context, place, 0.0, 0)
    plain.nullity = len(neutral_modes(family.at(place.parameter), place.u))
    flat = _flat_modes(plain, place, scale)
    if not family.is_zero(place):
        rough, place = place, plain.correct(place, None, reach, scale, tight=True) or place
        if family.fit(place) or family.length(place - rough, scale) > SINGULAR / CLEAR:
            scale = scale_at(family, place)
    rising = Point(0 * place.u, scale.parameter)
    state = plain.state(place, rising, scale, FIRST, guess=(), flat=flat)
    mode, value = state.modes[state.softest], abs(state.values[state.softest])
    if value < 0.5:
        scale, change = natural_scale(family, place, mode)
        residual = abs(family.derivative(place).dot(mode)) + family.rounding(place)
        shift = Point(mode * (CLEAR * residual / max(value, family.zero)), 0.0)
        here, *beside = (family.curvatures(place + shift * way, [mode])[0] for way in (0, 1, -1))
        unsure = not max(abs(each - here) for each in beside) < value
        if unsure or value <= max(CLEAR * family.zero, SINGULAR * change):
            uncertainty = min(family.rms(shift.u) / CLEAR, SINGULAR * scale.u)
            return _beside(survey, state.with_scale(family, scale), uncertainty)
    if (tangent := plain.tangent(place, rising, scale, tight=True)) is None:
        return None
    state = plain.state(place, tangent, scale, FIRST, flat=state.flat)
    if state.uncertainty > FIRST / CLEAR:  # it is no solution
        return None
    return Start(state.at(family.without_noise(place, uncertainty_of(state).u)), plain.nullity)


def _flat_modes(corrector: Corrector, place: Point, scale: Scale) -> int:
    """The number of eigenvalues that are zero both at a start and a step from it."""
    family = corrector.family
    rising = Point(0 * place.u, scale.parameter * family.inwards(place.parameter))
    if not corrector.state(place, rising, scale, FIRST).flat:
        return 0
    beside = corrector.correct(place + rising * FIRST, None, 1.0, scale, tight=True)
    return corrector.state(beside, rising, scale, FIRST).flat if beside else 0


def _beside(survey: TraceContext, state: State, uncertainty: float) -> Start | None:
    """A point next to a singular one, on the branch through it along which λ changes most."""
    family, sizes = survey.family, abs(state.values)
    zeros = np.flatnonzero(sizes <= 2 * sizes.min() + CLEAR * family.zero)
    state = state.at(family.without_noise(state.place, uncertainty))
    switch = Switch(survey, state, range(zeros[0], zeros[-1] + 1), uncertainty, sideways=True)
    outside: list[Exit] = []
    for halves in switch.all_around():
        for half in halves:
            first = half.first
            if not first.heading:
                return Start(first.at(Point(first.place.u, state.place.parameter)), half.nullity)
            if family.low < first.place.parameter < family.high:
                return Start(first, half.nullity)
            if not survey.leaves_the_range(state.place.parameter, first.heading):
                return _within_a_narrow_range(survey, state.place, half)
        outside = outside or (halves if len(halves) == 2 else [])
    return _touching(survey, *outside) if outside else None


def _within_a_narrow_range(survey: TraceContext, origin: Point, half: Exit) -> Start | None:
    """The half-branch's point halfway to the end of the range, beyond which its first one lies."""
    family, first = survey.family, half.first
    corrector = Corrector(family, survey.context, first.place, 0.0, half.nullity)
    leaving = first.at(origin, half.departure.tangent)
    end = family.high if first.heading > 0 else family.low
    try:
        _, state = Arc(corrector, leaving, first).at_value((origin.parameter + end) / 2)
    except Gap:
        return None
    return Start(state, half.nullity)


def _touching(survey: TraceContext, one: Exit, other: Exit) -> Start | None:
    """The fold between two half-branches that both leave the range at once."""
    corrector = Corrector(survey.family, survey.context, one.first.place, 0.0, one.nullity)
    try:
        stops = Detector(corrector).between(one.first.reversed(), other.first)
    except Gap:
        return None
    fold = next((stop for stop in stops if stop.event), None)
    return fold and Start(fold.arriving, one.nullity, fold)
