"""The error bar of an event's parameter, from locating it again in richer spaces."""

import math
from contextlib import suppress
from typing import NamedTuple, TypeGuard

from nwplmm_fenicsx.branches.arcs import Gap
from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.detection import Detector
from nwplmm_fenicsx.branches.events import Singularity
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.energies.models import FormModel
from nwplmm_fenicsx.errors import Error
from nwplmm_fenicsx.levels.hierarchy import Level, RefinementStep
from nwplmm_fenicsx.searching.diagnosis import NO_BAR

MOST_LEVELS = 8
# An event is sought within this share of the scale, and then ever more widely, up to the reach.
NUDGE, WIDER, REACH = 1e-3, 5.0, 0.3
LOST = f"{NO_BAR}it was not found in a richer space, so it may be an artefact of the mesh"
ROUGH = f"{NO_BAR}the data jump or vary on a scale that the mesh does not resolve"
SHORT = "unresolved: a space with max_dofs unknowns does not locate it to the accuracy"


class EventEstimate(NamedTuple):
    event: Singularity
    """On the last space if there is an `accuracy`, and else as it was."""
    error: float | None
    notices: tuple[str, ...] = ()


class EventErrorEstimator:
    """Keeps its spaces from one event to the next. Collective throughout."""

    def __init__(self, family: ParametrizedProblem) -> None:
        self._families, self._links = [family], list[RefinementStep]()
        level = family.level_at(family.generic)
        self._goal, self._obstacle = (
            level.model.discretization,
            level.why_no_refinement or level.why_no_estimate,
        )
        if isinstance(level.model, FormModel) and _moves_its_values(family):
            self._obstacle = (
                "a Dirichlet condition in UFL cannot take the parameter to other spaces"
            )

    def sharpened(self, event: Singularity) -> EventEstimate:
        if self._obstacle:
            return EventEstimate(event, None, (f"{NO_BAR}{self._obstacle}",))
        accuracy, best = self._goal.accuracy, EventEstimate(event, None, (LOST,))
        for number in range(MOST_LEVELS):
            try:
                if not self._has_level(number + 1, event.state.place.parameter):
                    limit = f"{NO_BAR}a richer space would have more than max_dofs unknowns"
                    return best._replace(notices=(SHORT if number else limit,))
                richer = self._on(number + 1, event)
                hidden = self._hidden_by_the_data(number + 1, richer) if richer else 0.0
            except Error:
                richer = None
            if richer is None:
                return best._replace(notices=(SHORT,)) if number else best
            value, degree = richer.state.place.parameter, self._families[number].first.dofs.degree
            # At a singularity the error falls only like a power of 1 / degree.
            error = (1 + min(degree, 3)) * abs(value - event.state.place.parameter) + hidden
            noise = event.uncertainty.parameter + richer.uncertainty.parameter
            best = EventEstimate(richer if accuracy else event, float(error + noise))
            # A parameter that may be 0 has no size of its own.
            size = abs(value) if abs(value) > error + noise else event.state.scale.parameter
            if not hidden <= REACH * event.state.scale.parameter:
                best = best._replace(error=None, notices=(ROUGH,))
            if accuracy is None or error <= accuracy * size:
                return best
            event = richer
        return best._replace(notices=(SHORT,))

    def _hidden_by_the_data(self, number: int, event: Singularity) -> float:
        """How far data that its space does not resolve may move an event's parameter."""
        family, state = self._families[number], event.state
        level, worst = family.level_at(state.place.parameter), 0.0
        for k in event.kernel if level.data.is_underresolved_at(state.place.u) else ():
            amplitude = state.scale.u / family.rms(state.modes[k])
            move = state.modes[k] * amplitude
            if hidden := level.data.quadrature_error_bounds(state.place.u, [move, -move]).sum():
                # Over the scale, the parameter changes the energy of that move by this much.
                worst = max(worst, hidden / max(abs(state.slopes[k]) * amplitude**2 / 2, 1e-300))
        return worst * state.scale.parameter

    def _has_level(self, number: int, value: float) -> bool:
        if number == len(self._families):
            last = self._families[-1]
            level = last.level_at(value)
            if (rung := level.after_resolving_data(Level.enriched)).estimated_dofs(
                level
            ) > self._goal.max_dofs:
                return False
            self._families.append(
                ParametrizedProblem(rung.level(), (last.low, last.high), last.settings)
            )
            self._links.append(rung)
        return True

    def _on(self, number: int, event: Singularity) -> Singularity | None:
        """The event in the next space, between two points on either side of where it was."""
        below, family, old = self._families[number - 1], self._families[number], event.corrector

        def up(place: Point) -> Point:
            u = self._links[number - 1].prolong(below.function(place), family.first.dofs.space)
            return family.place(u, place.parameter)

        state, scale = event.state, event.state.scale
        guess = up(state.place)
        tangent = (up(state.place + state.tangent * NUDGE) - guess) * (1 / NUDGE)
        origin = up(Point(0 * state.place.u, guess.parameter))
        pairs = [(value, (up(Point(x, guess.parameter)) - origin).u) for value, x in state.pairs]
        family.fit(guess)
        within = NUDGE * scale.u + 2 * event.uncertainty.u * event.from_the_side
        like = guess + tangent * event.from_the_side
        corrector = Corrector(family, old.context, like, within, event.nullity)
        reach = max(
            REACH, REACH * family.variation(guess) / scale.u, 3 * event.uncertainty.u / scale.u
        )

        corrector.flat_modes = [
            (up(Point(x, guess.parameter)) - origin).u for x in state.flat_modes
        ]

        def beside(length: float) -> State:
            start = guess + tangent * length
            place = corrector.correct(start, tangent, reach, scale, tight=True)
            if not (place and (own := corrector.tangent(place, tangent, scale, tight=True))):
                raise Gap
            return corrector.state(place, own, scale, abs(length), guess=pairs, flat=state.flat)

        width = max(
            min(event.spacing, NUDGE / max(*abs(state.slopes), 1)),
            3 * event.uncertainty.u / scale.u * (not event.turn),
        )
        width = min(width, reach)
        while width <= reach:
            needed = WIDER * width
            with suppress(Gap):
                a, b = beside(-width), beside(width)
                clear = not (a.singular or b.singular) or not (a.heading or b.heading)
                stops = Detector(corrector).between(a, b) if clear else []
                if found := [stop.event for stop in stops if _is_like(stop.event, event)]:
                    return min(
                        found, key=lambda each: family.length(each.state.place - guess, scale)
                    )
                if event.kernel.start < len(a.values) and (slope := a.slopes[event.kernel.start]):
                    needed = max(needed, 1.5 * abs(a.values[event.kernel.start] / slope))
            width = min(needed, reach) if width < reach else math.inf
        return None


def _is_like(found: Singularity | None, event: Singularity) -> TypeGuard[Singularity]:
    return bool(found and found.turn == event.turn and set(found.kernel) & set(event.kernel))


def _moves_its_values(family: ParametrizedProblem) -> bool:
    lift = family.function(Point(0 * next(family.first.dofs.noise()), family.generic))
    return not family.at((family.low + family.high) / 2).has_boundary_values(lift)
