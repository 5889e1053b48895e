"""A whole diagram: from each start, and from each branch point, one branch of each class."""

import math
from collections.abc import Callable, Iterable, Iterator

from nwplmm_fenicsx.branches import audit, starting, stepping
from nwplmm_fenicsx.branches.arcs import Gap
from nwplmm_fenicsx.branches.continuation_state import ActiveEnd, PendingBranchPoint, TracedBranch
from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.diagram import Check, End, FailedCheck
from nwplmm_fenicsx.branches.events import moved_to
from nwplmm_fenicsx.branches.follower import Follower
from nwplmm_fenicsx.branches.parametrized_problem import Point
from nwplmm_fenicsx.branches.recorded_points import Departure, point_at, uncertainty_of
from nwplmm_fenicsx.branches.starting import Start, scale_at
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.branches.switching import Exit, Switch
from nwplmm_fenicsx.branches.trace_context import TraceContext
from nwplmm_fenicsx.errors import InputError, SolverError

type StartFinder = Callable[[float, list[Point]], Iterable[Point]]
"""Finds solutions at a value of the parameter, given those that are known there."""


class Tracer:
    """Traces all branches in turn. All methods are collective.

    It yields whenever the ledger has grown, with the track if one is done.
    """

    def __init__(self, survey: TraceContext, notify: Callable[[str], None]) -> None:
        self._survey, self._notify, self._stations = survey, notify, survey.stations
        self._family, self._ledger, self._plan = survey.family, survey.ledger, survey.plan
        self._first_states: dict[int, State] = {}
        """Those of the fronts that have yet to set out, by their half-branches."""

    def run(self, rounds: Iterable[tuple[float, StartFinder]]) -> Iterator[TracedBranch | None]:
        """A resumed trace does its last piece of work again, and drops what it knows already."""
        yield from self._follow()
        for number, (value, scout) in enumerate(rounds):
            if number >= len(self._ledger.searched_values):
                places = (
                    self._ledger.stored_points[each.point_key]
                    for each in self._ledger.recorded_points
                )
                found = scout(value, [each for each in places if each.parameter == value])
                # A start may move off its value, and every branch needs a station there too.
                for start in [*filter(None, map(self._prepared, found))]:
                    yield from self._start_at(start)
                self._ledger.searched_values.append(value)
            # Each adds finitely many, one level deeper.
            while junctions := [
                each
                for each in self._ledger.pending_branch_points
                if each.depth <= self._plan.depth
            ]:
                yield from self._switch_at(junction := min(junctions, key=lambda each: each.depth))
                self._ledger.pending_branch_points.remove(junction)
                yield None

    def _prepared(self, place: Point) -> Start | None:
        ledger, value = self._ledger, place.parameter
        if self._is_too_high(place):
            return None
        try:
            start = starting.prepared(self._survey, place)
        except (Gap, InputError, SolverError):
            start = None
        if start is None:
            ledger.report(
                FailedCheck.of(Check.START, None, value, "no branch was found through it")
            )
        elif not start.fold and start.state.place.parameter not in self._survey.marks:
            ledger.moved_start_values.append(start.state.place.parameter)
        return start

    def _is_too_high(self, place: Point) -> bool:
        too_high = point_at(self._family, place, 0).height > (self._plan.max_height or math.inf)
        if too_high and not self._ledger.searched_values:
            self._notify(
                f"a solution at {place.parameter:g} is above the greatest height, and is left out"
            )
        return too_high

    def _start_at(self, start: Start) -> Iterator[TracedBranch | None]:
        ledger, stations, state = self._ledger, self._stations, start.state
        if start.fold:
            yield from self._touch(start)
            return
        if stations.find(state) is not None:
            return
        track = self._track(
            None, 0, start.nullity, state.place, state.place, uncertainty_of(state).u
        )
        track.points.append(point_at(self._family, state.place, state.index))
        station = stations.add(state, track, listed=state.place.parameter in self._plan.at)
        for way in (state, state.reversed())[:: -1 if state.heading > 0 else 1]:
            behind = ledger.store(way.place - way.tangent * stepping.FIRST)
            half, _ = stations.attach(station, Departure.of(way))
            self._first_states[half] = way
            ledger.active_ends.append(
                ActiveEnd(
                    track.sample_keys[0],
                    behind,
                    0,
                    stepping.FIRST,
                    half,
                    None,
                    [*state.scale],
                    state.flat,
                )
            )
        yield from self._follow()

    def _touch(self, start: Start) -> Iterator[TracedBranch]:
        """Record a branch that has nothing but a fold within the range."""
        assert start.fold is not None
        value = min(self._plan.range, key=lambda end: abs(end - start.state.place.parameter))
        arriving, leaving, event = moved_to(start.fold, value)
        assert event is not None
        if self._stations.find_event(event) is not None:
            return
        best, place = self._survey.sharpened(event), event.state.place
        track = self._track(None, 0, start.nullity, place, place, event.uncertainty.u)
        track.begin = track.end = End.RANGE
        track.points.append(point_at(self._family, place, event.kernel.start))
        station = self._stations.add_event(event, best, track, self._plan.at)
        for way in (arriving.reversed(), leaving):
            self._stations.attach(station, Departure.of(way, event))
        yield track

    def _switch_at(self, junction: PendingBranchPoint) -> Iterator[TracedBranch | None]:
        """Follow the branches that leave a branch point, and look harder if some are missing."""
        family, ledger = self._family, self._ledger
        place = ledger.stored_points[ledger.recorded_points[junction.origin].point_key]
        uncertainty = self._stations.uncertainty(junction.origin).u
        try:
            family.fit(place)
            corrector = Corrector(family, self._survey.context, place, 0.0, junction.nullity)
            tangent, scale = (
                ledger.stored_points[junction.ahead_key] - place,
                scale_at(family, place),
            )
            state = corrector.state(
                place, tangent, scale, stepping.FIRST, guess=(), flat=junction.flat
            )
            kernel, sideways = range(*junction.kernel), junction.from_the_side
            if len(state.modes) < kernel.stop:
                return
            switch = Switch(self._survey, state, kernel, uncertainty, sideways=sideways)
            for exits in list(switch.exits()):
                yield from self._leave(junction, exits)
            if junction.degenerate or audit.of_the_branch_point(ledger, junction.origin):
                family.fit(place)
                for exits in list(switch.all_around()):
                    yield from self._leave(junction, exits)
        except (InputError, SolverError):
            return  # the audit tells what is missing

    def _leave(
        self, junction: PendingBranchPoint, exits: list[Exit]
    ) -> Iterator[TracedBranch | None]:
        """Follow the halves of a branch through a branch point, as far as they are new."""
        ledger, station = self._ledger, self._ledger.recorded_points[junction.origin]
        place, begin, taken = ledger.stored_points[station.point_key], End.BRANCH_POINT, []
        for each in exits:
            half, is_new = self._stations.attach(junction.origin, each.departure)
            if self._survey.leaves_the_range(place.parameter, each.first.heading):
                begin = End.RANGE
            elif is_new:
                taken.append((half, each))
        if not taken:
            return
        lead = taken[0][1]
        track = self._track(
            station.branch_name,
            junction.depth,
            lead.nullity,
            lead.first.place,
            lead.marked,
            lead.blur,
        )
        track.points.append(point_at(self._family, place, station.index))
        track.begin = begin if len(taken) == 1 else End.UNFINISHED
        for half, (first, *_) in taken:
            self._first_states[half] = first
            length = stepping.GROWTH * self._family.length(first.place - place, first.scale)
            ledger.active_ends.append(
                ActiveEnd(
                    ledger.store(first.place),
                    station.point_key,
                    0,
                    length,
                    half,
                    None,
                    [*first.scale],
                    first.flat,
                )
            )
        yield from self._follow()

    def _track(
        self,
        parent: str | None,
        depth: int,
        nullity: int,
        first: Point,
        marked: Point,
        uncertainty: float,
    ) -> TracedBranch:
        """A new track, which has the symmetry of the `marked` place."""
        ledger, kinship = self._ledger, self._survey.kinship
        symmetry, _ = kinship.symmetry(kinship.fingerprint(marked, uncertainty))
        name = f"b{len(ledger.branches) + 1}"
        ledger.branches.append(
            TracedBranch(name, parent, depth, nullity, symmetry, [ledger.store(first)] * 2)
        )
        return ledger.branches[-1]

    def _follow(self) -> Iterator[TracedBranch | None]:
        """Follow both ends of the newest track."""
        ledger = self._ledger
        while ledger.active_ends:
            follower = Follower(self._survey, track := ledger.branches[-1], ledger.active_ends[0])
            yield from follower.steps(
                self._first_states.pop(ledger.active_ends[0].half_branch, None)
            )
            track.end = follower.end or End.STALLED
            del ledger.active_ends[0]
            self._check_the_symmetry(track)
            if track.end == End.CLOSED:
                track.begin, ledger.active_ends = End.CLOSED, []
            if ledger.active_ends or (
                track.end == End.RANGE and track.begin not in (End.RANGE, End.BRANCH_POINT)
            ):
                track.reverse()
            known = (
                track.parent and len(track.points) == 1 and End.JOINED in (track.begin, track.end)
            )
            if not ledger.active_ends and known:
                ledger.branches.pop()
            elif not ledger.active_ends:
                yield track

    def _check_the_symmetry(self, track: TracedBranch) -> None:
        """A mesh that lacks a symmetry turns a branch point into a bend, where no index changes."""
        kinship, place = self._survey.kinship, self._ledger.stored_points[track.sample_keys[1]]
        if kinship.exact or track.notices or track.sample_keys[0] == track.sample_keys[1]:
            return
        name, _ = kinship.symmetry(kinship.fingerprint(place, 0.0))
        if name not in (None, track.symmetry):
            track.notices.append(
                f"symmetry changes: it is {name} at {place.parameter:.6g}, and {track.symmetry} "
                "where the branch was begun. A mesh without these symmetries hides the branch "
                "point between, and a branch with it. Use a mirrored mesh, or --explore."
            )
