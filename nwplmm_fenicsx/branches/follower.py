"""Follows one end of a branch for as long as it is new."""

from collections.abc import Generator, Iterator

from nwplmm_fenicsx.branches import stepping
from nwplmm_fenicsx.branches.arcs import Gap
from nwplmm_fenicsx.branches.continuation_state import ActiveEnd, RecordedPoint, TracedBranch
from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.detection import Detector
from nwplmm_fenicsx.branches.diagram import End
from nwplmm_fenicsx.branches.endings import Asymptote, coarseness
from nwplmm_fenicsx.branches.events import Stop
from nwplmm_fenicsx.branches.marks import marks_between, on_its_mark
from nwplmm_fenicsx.branches.parametrized_problem import Point, Scale
from nwplmm_fenicsx.branches.recording import Passed, Recorder
from nwplmm_fenicsx.branches.starting import scale_at
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.branches.switching import at_the_branch_point
from nwplmm_fenicsx.branches.trace_context import TraceContext
from nwplmm_fenicsx.errors import InputError, SolverError
from nwplmm_fenicsx.spectra.spectrum import MARGIN

MOST_POINTS = 5000
# A step that fails is shortened by this factor, up to so many times in a row.
SHORTER, MOST_FAILURES = 2.5, 25
# No step is shorter than this many times its uncertainty, or than this share of the longest.
SHORTEST, FINEST = 10.0, 1e-15
# The inner product serves badly with more Krylov steps than this, or more small eigenvalues.
MOST_ITERATIONS, MOST_SMALL = 25, 5
# Symmetries that move a point by less than this share of the last step are the branch's.
SYMMETRIC = 1e-4
# With less than this share in the tangent, u stands still.
STATIONARY = 1e-6


class Follower:
    """Follows one end of a branch by pseudo-arclength steps. All methods are collective.

    The ledger is whole whenever it yields, and whenever the context's `pause` raises.
    """

    def __init__(self, survey: TraceContext, track: TracedBranch, front: ActiveEnd) -> None:
        self._survey, self._track, self._front = survey, track, front
        self._family, self._ledger = survey.family, survey.ledger
        self._recorder = Recorder(survey, track, front)
        self.end: End | None = None

    def steps(self, first: State | None) -> Iterator[None]:
        """Until it has an `end`. Where it stalls, it starts afresh, as long as that gets it on.

        `first` is the state at the front's place, if that is at hand.
        """
        count, afresh = -1, False
        while self.end in (None, End.STALLED) and count < len(self._track.points) - 2 * afresh:
            afresh, count, self.end = self.end is not None, len(self._track.points), None
            if (state := self._first_state(None if afresh else first, afresh=afresh)) is None:
                self.end = End.STALLED
            else:
                self.end = self._set_out(state) or (yield from self._walk(state))

    def _first_state(self, known: State | None, *, afresh: bool) -> State | None:
        family, front, places = self._family, self._front, self._ledger.stored_points
        place, nullity = places[front.point_key], self._track.nullity
        try:
            (family.renew if afresh else family.fit)(place)
            if afresh or front.scale is None:
                front.scale, front.length = [*scale_at(family, place)], stepping.FIRST
            scale = Scale(*front.scale)
            guess = Point(0 * place.u, front.heading * scale.parameter)
            guess = guess if front.behind_key is None else place - places[front.behind_key]
            within = SYMMETRIC * scale.u * min(family.length(guess, scale), front.length)
            self._corrector = Corrector(family, self._survey.context, place, within, nullity)
            if known and known.renewals == family.renewals:
                self._corrector.flat_modes = known.flat_modes
                return known
            if front.flat:  # the tangent has to keep clear of those
                self._corrector.state(place, guess, scale, front.length, flat=front.flat)
            tangent = self._corrector.tangent(place, guess, scale, tight=True)
            return self._corrector.state(place, tangent, scale, front.length) if tangent else None
        except (InputError, SolverError):
            return None

    def _set_out(self, state: State) -> End | None:
        """Enter the way from a branch point to the first point beside it."""
        front = self._front
        if front.points_at_origin is not None:
            return None
        passed: list[Passed] = []
        if front.behind_key == self._last_station().point_key:
            origin = at_the_branch_point(
                self._family, self._ledger.stored_points[front.behind_key], state
            )
            try:
                passed = self._with_marks(origin, [Stop(state, state)])
            except (Gap, InputError, SolverError):
                return End.STALLED
        front.points_at_origin = len(self._track.points)
        return self._recorder.enter(passed)

    def _walk(self, state: State) -> Generator[None, None, End]:
        family, front, before = self._family, self._front, None
        asymptote, roughest = Asymptote(family, state), max(1.0, 1.3 * coarseness(family, state))
        failures, widest, unbounded = 0, state.scale, False
        while len(self._track.points) < MOST_POINTS:
            if self._survey.leaves_the_range(state.place.parameter, state.heading):
                return End.RANGE
            try:
                state = state if failures else self._with_fitting_norm(state)
                front.length = min(front.length, stepping.longest(family, state))
                new, passed = self._step(before, state)
            except (Gap, InputError, SolverError):
                failures, front.length = failures + 1, front.length / SHORTER
                if failures > MOST_FAILURES or front.length < SHORTEST * state.uncertainty:
                    break
                continue
            if end := self._recorder.enter(passed):
                return end
            before, failures = state, 0
            state, front.length = stepping.after_step(self._corrector, before, new, front.length)
            front.behind_key, front.point_key = front.point_key, self._ledger.store(new.place)
            front.scale, widest = [*state.scale], Scale(*map(max, widest, state.scale))
            front.flat = state.flat
            asymptote.add(state)
            yield
            if self._is_too_coarse(state, roughest):
                return End.TOO_COARSE
            # Below a greatest height it goes on, for as long as the numbers allow.
            unbounded = asymptote.is_reached(self._survey.marks) or (
                unbounded and state.heading == before.heading
            )
            if unbounded and not self._survey.plan.max_height:
                return End.UNBOUNDED
            if family.length(state.tangent, widest) * front.length < FINEST:
                break
        else:
            return End.STEPS
        return End.UNBOUNDED if unbounded else End.STALLED

    def _with_fitting_norm(self, state: State) -> State:
        """The state, computed again if the inner product had to be renewed."""
        family = self._family
        slow = family.at(state.place.parameter).solver.last_iterations > MOST_ITERATIONS
        crowded = (abs(state.values) < MARGIN).sum() > MOST_SMALL
        if state.renewals == family.renewals and not family.fit(
            state.place, state.probes, struggling=bool(slow or crowded)
        ):
            return state
        if family.rms(state.tangent.u) < STATIONARY * state.scale.u:
            # A u that does not move tells nothing of its scale, which has changed with the Hessian.
            state = state.with_scale(
                family, state.scale._replace(u=scale_at(family, state.place).u)
            )
        return self._corrector.state(
            state.place, state.tangent, state.scale, self._front.length, state
        )

    def _is_too_coarse(self, state: State, roughest: float) -> bool:
        """The test compares the Hessian with the inner product, which must not be out of date."""
        if coarseness(self._family, state) <= roughest:
            return False
        try:
            self._family.renew(state.place)
        except (InputError, SolverError):
            return True
        return coarseness(self._family, state) > roughest

    def _last_station(self) -> RecordedPoint:
        return self._ledger.recorded_points[
            self._ledger.half_branches[self._front.half_branch].origin
        ]

    def _step(self, before: State | None, state: State) -> tuple[State, list[Passed]]:
        """The next point, and all up to it. It changes nothing, so that it may be cut short."""
        if (new := stepping.step(self._corrector, before, state, self._front.length)) is None:
            raise Gap
        stops = Detector(self._corrector).between(state, new)
        stops = [on_its_mark(self._survey, each) for each in stops]
        return new, self._with_marks(state, [*stops, Stop(new, new)])

    def _with_marks(self, last: State, stops: list[Stop]) -> list[Passed]:
        """The stops and the marks between them, in order, as far as the branch's end."""
        survey, passed = self._survey, list[Passed]()
        # From one event to the next, λ only rises or only falls.
        behind = self._ledger.stored_points[self._last_station().point_key].parameter
        for number, stop in enumerate(stops):
            ahead = [each.arriving.place.parameter for each in stops[number:] if each.event][:1]
            marks = marks_between(survey, self._corrector, last, stop.arriving, (behind, *ahead))
            passed += marks
            if any(mark.end for mark in marks):
                break
            if event := stop.event:
                is_new = survey.stations.find_event(event) is None
                passed.append((stop, survey.sharpened(event) if is_new else None))
                behind = event.state.place.parameter
                if survey.leaves_the_range(behind, stop.leaving.heading):
                    break
            elif not (marks and marks[-1].state is stop.arriving):
                # Of the points that closed in on an event, one is enough to show the index.
                follows = isinstance(passed[-1], tuple) if passed else False
                if stop is stops[-1] or (follows and stops[number + 1].event):
                    passed.append(stop.arriving)
            last = stop.leaving
        return passed
