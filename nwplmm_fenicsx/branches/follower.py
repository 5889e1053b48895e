"""The continuation loop, which follows one end of a branch for as long as the branch is new.

Each pass makes a step (stepping.py), finds the events on it (event_detection.py) and records what
it has passed (recording.py). Then it tests whether the branch ends (endings.py).
"""

from collections.abc import Generator

from nwplmm_fenicsx.branches import endings, stepping
from nwplmm_fenicsx.branches.continuation_state import ActiveEnd, TracedBranch
from nwplmm_fenicsx.branches.diagram import End
from nwplmm_fenicsx.branches.event_detection import detect_events
from nwplmm_fenicsx.branches.parametrized_problem import Point, Scale
from nwplmm_fenicsx.branches.recording import PassedPoint, Recorder
from nwplmm_fenicsx.branches.scales import initial_scale
from nwplmm_fenicsx.branches.segments import Segment, StepRejected
from nwplmm_fenicsx.branches.state import State, compute_state
from nwplmm_fenicsx.branches.stepping import THRESHOLDS
from nwplmm_fenicsx.branches.switching import state_at_origin
from nwplmm_fenicsx.branches.trace_context import TraceContext
from nwplmm_fenicsx.errors import InputError, SolverError
from nwplmm_fenicsx.spectra.spectrum import MARGIN


class Follower:
    """Follows one end of a branch by pseudo-arclength steps. All methods are collective.

    The continuation state can be stored whenever `steps` yields, or is interrupted.
    """

    def __init__(self, context: TraceContext, branch: TracedBranch, active: ActiveEnd) -> None:
        self._context, self._branch, self._active = context, branch, active
        self._problem, self._progress = context.problem, context.progress
        self._recorder = Recorder(context, branch, active)

    def steps(self, first: State | None) -> Generator[None, None, End]:
        """Yield after each step, and return why the branch ends.

        `first` is the state at the active end, if that is at hand. A branch that stalls is
        restarted with a new scale and inner product, for as long as that adds points.
        """
        for restarts in range(THRESHOLDS.max_points):
            count = len(self._branch.points)
            if (state := self._first_state(first, restart=restarts > 0)) is None:
                end = End.STALLED
            else:
                end = self._record_departure(state) or (yield from self._continue_from(state))
            if end is not End.STALLED or len(self._branch.points) <= count + 2 * (restarts > 0):
                break
        return end

    def _first_state(self, known: State | None, *, restart: bool) -> State | None:
        """Make the corrector, and return the state at the active end; None if that fails."""
        problem, active, points = self._problem, self._active, self._progress.stored_points
        point, nullity = points[active.point_key], self._branch.nullity
        try:
            (problem.renew_inner_product if restart else problem.update_inner_product)(point)
            if restart or active.scale is None:
                active.scale = [*initial_scale(problem, point)]
                active.length = THRESHOLDS.first_length
            scale, length = Scale(*active.scale), active.length
            guess = Point(0 * point.u, active.heading * scale.parameter)
            guess = guess if active.behind_key is None else point - points[active.behind_key]
            tolerance = THRESHOLDS.symmetric * scale.u * min(problem.length(guess, scale), length)
            self._corrector = corrector = self._context.corrector(point, tolerance, nullity)
            if known and not restart and known.renewals == problem.renewals:
                corrector.flat_modes = known.flat_modes
                return known
            if active.flat_count:  # find the flat modes, of which the tangent has to keep clear
                compute_state(corrector, point, guess, scale, length, flat_count=active.flat_count)
            tangent = corrector.tangent(point, guess, scale, tight=True)
            return compute_state(corrector, point, tangent, scale, length) if tangent else None
        except (InputError, SolverError):
            return None

    def _record_departure(self, state: State) -> End | None:
        """Record the way from a branch point to the first point beside it, unless that is done."""
        active, origin, passed = self._active, self._recorder.origin, list[PassedPoint]()
        if active.points_at_origin is not None:
            return None
        if active.behind_key == self._progress.recorded_points[origin].point_key:
            leaving = state_at_origin(self._problem, self._progress.point_of(origin), state)
            try:
                passed = self._recorder.passed_points(self._corrector, leaving, [], state)
            except (StepRejected, InputError, SolverError):
                return End.STALLED
        active.points_at_origin = len(self._branch.points)
        return self._recorder.record(passed)

    def _continue_from(self, state: State) -> Generator[None, None, End]:
        """Make steps from a state until the branch ends or stalls."""
        problem, active, plan = self._problem, self._active, self._context.plan
        asymptote = endings.AsymptoteTest(problem, state)
        coarsest = max(1.0, endings.THRESHOLDS.worsening * endings.coarseness(problem, state))
        before, rejections, largest_scale, unbounded = None, 0, state.scale, False
        while len(self._branch.points) < THRESHOLDS.max_points:
            if plan.leaves_the_range(state.point.parameter, state.heading):
                return End.RANGE
            try:
                state = state if rejections else self._with_fitting_inner_product(state)
                active.length = min(active.length, stepping.longest_step(problem, state))
                if (new := stepping.step(self._corrector, before, state, active.length)) is None:
                    raise StepRejected
                splits = detect_events(self._corrector, state, new)
                passed = self._recorder.passed_points(self._corrector, state, splits, new)
            except (StepRejected, InputError, SolverError):
                rejections, active.length = rejections + 1, active.length / THRESHOLDS.shortening
                too_short = active.length < THRESHOLDS.safety * state.uncertainty
                if too_short or rejections > THRESHOLDS.max_rejections:
                    break
                continue
            if end := self._recorder.record(passed):
                return end
            before, rejections, segment = state, 0, Segment(self._corrector, state, new)
            state, active.length = stepping.adapt_step(segment, active.length)
            active.behind_key, active.point_key = active.point_key, self._progress.store(new.point)
            active.scale, active.flat_count = [*state.scale], state.flat_count
            asymptote.add(state)
            yield
            if self._is_too_coarse(state, coarsest):
                return End.TOO_COARSE
            unbounded = unbounded and state.heading == before.heading
            unbounded = unbounded or asymptote.is_unbounded(self._context.target_values)
            # With a `max_height`, an unbounded branch goes on for as long as the numbers allow.
            if unbounded and not plan.max_height:
                return End.UNBOUNDED
            largest_scale = Scale(*map(max, largest_scale, state.scale))
            if problem.length(state.tangent, largest_scale) * active.length < THRESHOLDS.shortest:
                break
        else:
            return End.STEPS
        return End.UNBOUNDED if unbounded else End.STALLED

    def _with_fitting_inner_product(self, state: State) -> State:
        """The state, computed again if the inner product has ceased to resemble the Hessian."""
        problem = self._problem
        iterations = problem.at(state.point.parameter).solver.last_iterations
        crowded = (abs(state.eigenvalues) < MARGIN).sum() > THRESHOLDS.many_small_eigenvalues
        struggling = bool(crowded or iterations > THRESHOLDS.many_krylov_steps)
        is_current = state.renewals == problem.renewals
        if is_current and not problem.update_inner_product(
            state.point, state.probe_curvatures, struggling=struggling
        ):
            return state
        if problem.rms(state.tangent.u) < THRESHOLDS.stationary * state.scale.u:
            # A u that does not move tells nothing of its scale, which has changed with the Hessian.
            scale = state.scale._replace(u=initial_scale(problem, state.point).u)
            state = state.with_scale(problem, scale)
        corrector, length = self._corrector, self._active.length
        return compute_state(corrector, state.point, state.tangent, state.scale, length, state)

    def _is_too_coarse(self, state: State, coarsest: float) -> bool:
        """Whether the `coarseness` of a state exceeds a limit, also with a new inner product."""
        if endings.coarseness(self._problem, state) <= coarsest:
            return False
        try:
            self._problem.renew_inner_product(state.point)
        except (InputError, SolverError):
            return True
        return endings.coarseness(self._problem, state) > coarsest
