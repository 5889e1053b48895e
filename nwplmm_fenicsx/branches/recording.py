"""Enters the points, stations and events that one end of a branch passes in the ledger."""

from collections.abc import Sequence

from nwplmm_fenicsx.branches.continuation_state import ActiveEnd, TracedBranch
from nwplmm_fenicsx.branches.diagram import Check, End, FailedCheck
from nwplmm_fenicsx.branches.endings import relative_jump
from nwplmm_fenicsx.branches.event_errors import LOST, EventEstimate
from nwplmm_fenicsx.branches.events import Stop
from nwplmm_fenicsx.branches.marks import Mark
from nwplmm_fenicsx.branches.parametrized_problem import Point
from nwplmm_fenicsx.branches.recorded_points import Departure, point_at, uncertainty_of
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.branches.trace_context import TraceContext

# From this change between two nodes on, a branch ends at an event that a richer space lacks.
SUSPECT = 0.12
# Nearer to an event than this share of the scale, a solution is no good sample of its branch.
BESIDE_AN_EVENT = 0.02

type Passed = State | Mark | tuple[Stop, EventEstimate | None]
"""A plain point, a mark, or an event with its error estimate if it is new."""


class Recorder:
    """Records one end of a branch, and tells where it meets what is known. Collective."""

    def __init__(self, survey: TraceContext, track: TracedBranch, front: ActiveEnd) -> None:
        self._survey, self._track, self._front = survey, track, front
        self._family, self._ledger, self._stations = survey.family, survey.ledger, survey.stations

    def enter(self, passed: Sequence[Passed]) -> End | None:
        """Record these in order, until the branch ends at one of them."""
        for item in passed:
            if isinstance(item, State):
                self._add(item)
            elif end := self._mark(item) if isinstance(item, Mark) else self._event(*item):
                return end
        return None

    def _mark(self, mark: Mark) -> End | None:
        state, stations = mark.state, self._stations
        state = state.at(self._family.without_noise(state.place, uncertainty_of(state).u))
        self._add(state)
        if mark.end is End.MAX_HEIGHT:
            return mark.end
        if mark.end and state.singular and state.heading:  # there was no way past it
            self._report(Check.DEGENERATE, state)
        if (known := stations.find(state)) is None:
            known = stations.add(state, self._track, listed=mark.listed)
        end = self._arrive(known, Departure.of(state.reversed()), state)
        return end or mark.end or self._leave(known, Departure.of(state))

    def _event(self, stop: Stop, best: EventEstimate | None) -> End | None:
        (arriving, leaving, event), stations, track = stop, self._stations, self._track
        assert event is not None
        place = event.state.place
        if best and LOST in best.notices and relative_jump(self._family, event.state) > SUSPECT:
            return End.TOO_COARSE
        if (known := stations.find_event(event)) is None:
            best = best or EventEstimate(event, None)
            known = stations.add_event(event, best, track, self._survey.plan.at)
        place = Point(place.u, self._ledger.point_of(known).parameter)
        track.points.append(point_at(self._family, place, min(arriving.index, leaving.index)))
        for junction in self._ledger.pending_branch_points:
            if junction.origin == known:
                junction.depth = min(junction.depth, track.depth + 1)
        end = self._arrive(known, Departure.of(arriving.reversed(), event), arriving)
        end = end or self._leave(known, Departure.of(leaving, event))
        outwards = self._survey.leaves_the_range(place.parameter, leaving.heading)
        return end or (End.RANGE if outwards else None)

    def _arrive(self, station: int, back: Departure, state: State) -> End | None:
        """Join the last station to this one, unless the way back from here is a known one."""
        ledger, front = self._ledger, self._front
        number, is_new = self._stations.attach(station, back)
        left_by, came_by = ledger.half_branches[front.half_branch], ledger.half_branches[number]
        closes = any(number == other.half_branch for other in ledger.active_ends[1:])
        if is_new or closes:
            left_by.destination, came_by.destination = station, left_by.origin
            front.half_branch, front.points_at_origin = number, len(self._track.points)
            return End.CLOSED if closes else None
        if came_by.destination == left_by.origin:
            left_by.merged = True
            del self._track.points[front.points_at_origin :]
        else:
            self._report(Check.REPEATED, state)
        return End.JOINED

    def _leave(self, station: int, onwards: Departure) -> End | None:
        """Go on from a station, unless that way is known: as a mirror image of the last, say."""
        number, is_new = self._stations.attach(station, onwards)
        if is_new:
            self._front.half_branch = number
            return None
        return End.BRANCH_POINT if number == self._front.half_branch else End.JOINED

    def _report(self, check: Check, state: State) -> None:
        self._ledger.report(FailedCheck.of(check, self._track.name, state.place.parameter))

    def _add(self, state: State) -> None:
        family, track, kinship = self._family, self._track, self._survey.kinship
        track.points.append(point_at(family, state.place, state.index))
        if family.is_zero(family.without_noise(state.place, uncertainty_of(state).u)):
            return
        if track.symmetry is None:
            shape = kinship.fingerprint(state.place, uncertainty_of(state).u)
            track.symmetry = kinship.symmetry(shape)[0]
        k = state.softest
        beside_an_event = abs(state.values[k]) < BESIDE_AN_EVENT * min(abs(state.slopes[k]), 1)
        if not beside_an_event or state.place.parameter in self._survey.plan.range:
            track.sample_keys[1] = self._ledger.store(state.place)
