"""The strategies of a search, as an ordered list, and the loop that tries them in turn.

The user's search may give a `seed` (a direction) or a `start` (nearly a solution); `data.seed`
holds either. A `base` is a solution that takes the place of u = 0, and the support space L is the
span of the `support`. A search that gives nothing is *plain*. A *peak* or a *valley* is a maximum
or a minimum of the energy along a ray. docs/landscapes.md explains each strategy.

To add a strategy, write a function that takes a `SearchContext` and returns an `Outcome`, and
give it an entry in `STRATEGIES` and a row in that page. All functions here are collective, so a
condition may use only numbers that all ranks share.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from petsc4py import PETSc

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.notices import Kind, Notice
from nwplmm_fenicsx.searching.diagnosis import NoStartingPoint, no_peak
from nwplmm_fenicsx.searching.landscape import Landscape, max_abs, unit
from nwplmm_fenicsx.searching.search_context import LOST, SearchContext
from nwplmm_fenicsx.searching.solver_state import IN_THE_SUPPORT, Outcome, SolverState
from nwplmm_fenicsx.searching.thresholds import THRESHOLDS


@dataclass(frozen=True)
class Strategy:
    """One way to reach a solution, and the condition under which a search tries it."""

    name: str
    applies: Callable[[SearchContext], bool]
    """The condition. `context.status` is None, or the `Status` of an earlier strategy's failure."""
    run: Callable[[SearchContext], Outcome | None]
    """The function that iterates. Without a result, it returns None or raises `NoStartingPoint`."""
    supersedes: bool = False
    """Whether this strategy's failure replaces an earlier one as `context.failure`."""


def try_in_turn(context: SearchContext, strategies: Sequence[Strategy]) -> Outcome:
    """Run each strategy that applies, until one converges.

    If none converges, the result is the failure with a notice of the strategies that were tried.
    If none can even begin, `NoStartingPoint` gives the reason.
    """
    tried, refusal = [], None
    for strategy in strategies:
        if not strategy.applies(context):
            continue
        tried.append(strategy.name)
        context.state.evaluator.symmetrize = None
        try:
            outcome = strategy.run(context)
        except InputError as error:
            if context.failure is None and not isinstance(error, NoStartingPoint):
                raise
            outcome, refusal = None, NoStartingPoint(str(error))
        if outcome and outcome.converged:
            return outcome
        if outcome:
            context.record_failure(outcome, supersedes=strategy.supersedes)
    if (failure := context.explained_failure()) is None:
        raise refusal or no_peak(context.functional, context.unit_seed)
    notice = Notice(Kind.STRATEGIES_TRIED, strategies=tried)
    return replace(failure, notices=(*failure.notices, notice))


def newton_from_start(context: SearchContext) -> Outcome:
    """Newton's method from the user's `start`, within the fixed-point subspace of that function."""
    state, space = context.state, context.support_space
    _refuse_start_in_support(context)
    outcome = state.newton(state.keep_symmetric(context.data.seed, space, near_solution=True))
    return replace(outcome, dimension=len(space))


def minimax_from_start(context: SearchContext) -> Outcome:
    """The local minimax method, with the user's `start` as the guess of the first peak."""
    _refuse_start_in_support(context)
    start, base = context.data.seed, context.data.base
    if base is not None:
        return _minimax_around(context, base, start - base)
    return context.state.minimax(context.support_and_modes, start, [])


def _refuse_start_in_support(context: SearchContext) -> None:
    data, space = context.data, context.support_space
    if data.base is None and len(space) and space.new_direction(data.seed) is None:
        raise InputError(IN_THE_SUPPORT)


def minimax_from_base(context: SearchContext, base: PETSc.Vec | None = None) -> Outcome:
    """The local minimax method with a solution in the place of 0: by default, the user's `base`."""
    base = context.data.base if base is None else base
    if (peak := context.step_to_peak_off_modes(base)) is None:
        raise NoStartingPoint("the energy has no peak along the seed, seen from the base")
    return _minimax_around(context, base, peak)


def _minimax_around(context: SearchContext, base: PETSc.Vec, seed: PETSc.Vec) -> Outcome:
    """Run the local minimax method from a base, whose unstable modes join the support."""
    support = [*context.landscape.modes_at(base), *context.support_from(base)]
    return context.state.minimax_from(base, support, seed, context.peak_guesses(base))


def dynamics_from_base(context: SearchContext) -> Outcome:
    """Saddle dynamics from beside the `base`, for a given index or an energy bounded below."""
    state, landscape, base = context.state, context.landscape, context.data.base
    # An interface between two phases of u may slide almost freely, and use up the iterations that
    # "saddle dynamics to the index" needs next. Only the default method, with `newton`, is limited.
    is_limited = context.may_restart and landscape.bounded_below and state.method.newton
    with state.within_iterations(THRESHOLDS.first_climb if is_limited else 1.0):
        if context.data.index is not None:
            return dynamics_to_index(context, base)
        if context.support_from(base) or (peak := context.step_to_peak_off_modes(base)) is None:
            guesses = context.peak_guesses(base)
            return dynamics_to_index(context, base + guesses[0] if guesses else base)
        nudge = THRESHOLDS.nudge * max_abs(peak) * landscape.asymmetric_shapes(1)[0]
        return context.dynamics(base + peak + nudge)


def dynamics_to_index(
    context: SearchContext, base: PETSc.Vec | None = None, index: int | None = None
) -> Outcome:
    """Saddle dynamics from one step along the seed; by default from 0, and to the wanted index."""
    landscape, seed = context.landscape, context.asymmetric_seed
    index = context.wanted_index if index is None else index
    if base is None and context.data.has_default_seed:
        if not index and context.has_source:
            return _descent_from_zero(context.state, landscape)
        modes = landscape.modes_at(landscape.zero) if index and landscape.zero_solves else []
        if len(modes) > index:
            # The branch that leaves 0 along a mode has one unstable direction for each lower mode.
            seed = unit(modes[index]) + THRESHOLDS.nudge * seed
    step = context.first_step(base, seed, climbing=index > 0)
    return context.dynamics(step if base is None else base + step, index)


def local_minimax(context: SearchContext) -> Outcome:
    """The local minimax method from u = 0. The unstable modes of u = 0, if any, join L."""
    assert context.first_peak is not None
    peak, notices = context.first_peak
    outcome = context.state.minimax(context.support_and_modes, peak, context.peak_guesses())
    return replace(outcome, notices=notices)


def dynamics_in_fixed_subspace(context: SearchContext) -> Outcome:
    """Saddle dynamics with the seed's symmetries. The index is the dimension of L within them."""
    state, space = context.state, context.support_space
    u = state.keep_symmetric(context.first_step(None, context.unit_seed, climbing=False), space)
    # The trace of the projection on L counts the directions of L within the fixed-point subspace.
    project, pairs = state.evaluator.symmetrized, zip(space.vectors, space.duals, strict=True)
    return context.dynamics(u, round(sum(dual.dot(project(vector)) for vector, dual in pairs)))


def minimax_from_lowest(context: SearchContext) -> Outcome:
    """The local minimax method from the solution that lies downhill from u = 0."""
    lowest = context.lowest_solution()
    if not lowest.converged or lowest.point is None:
        cause = Notice(Kind.MAYBE_NO_SOLUTION)
        raise NoStartingPoint(f"it has no solution to set out from. {cause}")
    return minimax_from_base(context, lowest.point.u)


def minimax_along_force(context: SearchContext) -> Outcome | None:
    """The local minimax method from the direction in which the nonlinear term pushes the seed.

    An asymmetric problem thus chooses its own seed, and its mirror image the mirrored seed.
    The result is None if that seed has a symmetry, or leads to no solution of the expected index.
    """
    functional, state, landscape = context.functional, context.state, context.landscape
    if (peak := context.step_to_peak_off_modes()) is None:
        return None
    modes, u = context.support_and_modes, context.unit_seed * max_abs(peak)
    force = functional.hessian(landscape.zero) @ u - functional.derivative(u)
    across = modes.new_direction(functional.riesz(force, THRESHOLDS.shape_accuracy))
    if across is None or (seed := state.step_to_peak(None, unit(across))) is None:
        return None
    state.keep_symmetric(seed, modes)
    if state.evaluator.symmetrize is not None:
        return None
    outcome = state.minimax(modes, seed, [])
    found = outcome.point if outcome.converged else None
    return outcome if found and len(landscape.modes_at(found.u)) <= len(modes) + 1 else None


def minimax_across_modes(context: SearchContext) -> Outcome:
    """The local minimax method from the seed's part that is orthogonal to the modes of u = 0."""
    if (peak := context.step_to_peak_off_modes()) is None:
        raise no_peak(context.functional, context.unit_seed)
    return context.state.minimax(context.support_and_modes, peak, context.peak_guesses())


def lowest_solution(state: SolverState, landscape: Landscape) -> Outcome:
    """The minimum below u = 0, or else the saddle nearest to it. u = 0 must not be a solution."""
    outcome = _descent_from_zero(state, landscape)
    return (outcome.status is Status.UNBOUNDED and _nearest_saddle(state, landscape)) or outcome


def _descent_from_zero(state: SolverState, landscape: Landscape) -> Outcome:
    """Descend from the valley in the direction of the source, or else from u = 0."""
    functional = state.functional
    step = state.step_to_valley(None, functional.riesz(landscape.source, THRESHOLDS.shape_accuracy))
    starts = [landscape.zero if step is None else step]
    if functional.lift is not None and landscape.bounded_below:
        # The lift may put u between two minima of the potential, where u would split into phases.
        starts.append(functional.harmonic_extension())
    return state.dynamics(min(starts, key=functional.energy), landscape.asymmetric_shapes(1))


def _nearest_saddle(state: SolverState, landscape: Landscape) -> Outcome | None:
    """Saddle dynamics from u = 0 to the index that the Hessian has there, unless that is 0."""
    if not (modes := landscape.modes_at(landscape.zero)):
        return None
    return state.dynamics(landscape.zero, [*modes, *landscape.asymmetric_shapes(1)])


STRATEGIES = (
    # The search has a `start`. Of the named methods, only "auto" has `method.newton`.
    Strategy(
        "saddle dynamics from the start",
        lambda c: c.has_start and c.data.index is not None,
        lambda c: c.dynamics(c.data.seed),
    ),
    Strategy(
        "Newton's method from the start",
        lambda c: c.has_start and c.data.index is None and c.state.method.newton,
        newton_from_start,
    ),
    Strategy(
        "local minimax from the start",
        lambda c: c.has_start and c.data.index is None and c.status in (None, *LOST),
        minimax_from_start,
        supersedes=True,
    ),
    # The search has a `base` or an `index`. Methods other than "auto" try the minimax first.
    Strategy(
        "local minimax from the base",
        lambda c: (
            c.has_base
            and c.data.index is None
            and not (c.landscape.bounded_below and c.state.method.newton)
        ),
        minimax_from_base,
    ),
    Strategy(
        "saddle dynamics from the base",
        lambda c: (
            c.has_base
            and (c.data.index is not None or c.landscape.bounded_below)
            and c.status in (None, *LOST)
        ),
        dynamics_from_base,
        supersedes=True,
    ),
    Strategy(
        "saddle dynamics to the index",
        lambda c: c.has_index_only or (c.may_restart and c.may_try_more),
        dynamics_to_index,
    ),
    Strategy(
        # The remaining iterations go to the climb that `dynamics_from_base` has cut short.
        "continued saddle dynamics",
        lambda c: c.status is Status.MAX_ITERATIONS and c.may_try_more,
        lambda c: c.dynamics(c.failure.point.u) if c.failure and c.failure.point else None,
        supersedes=True,
    ),
    # The search has at most a seed and a support.
    Strategy("local minimax", lambda c: c.first_peak is not None, local_minimax),
    Strategy(
        "descent to a minimum",
        lambda c: c.lacks_mountain_pass and c.is_plain and (c.has_source or c.has_minimum),
        lambda c: dynamics_to_index(c, index=0),
    ),
    Strategy(
        "saddle dynamics from u = 0",
        lambda c: c.is_plain and Status.UNBOUNDED in c.statuses and c.has_source,
        lambda c: _nearest_saddle(c.state, c.landscape),
    ),
    Strategy(
        # Where a source has taken the valley away, a mountain pass may be left on its other side.
        "saddle dynamics to index 1",
        lambda c: c.is_plain and Status.UNBOUNDED in c.statuses and c.has_source,
        lambda c: dynamics_to_index(c, index=1),
    ),
    Strategy(
        "saddle dynamics in the fixed-point subspace",
        lambda c: c.lacks_mountain_pass and not c.is_plain and c.has_minimum and not c.failure,
        dynamics_in_fixed_subspace,
    ),
    Strategy(
        "local minimax from the lowest solution",
        lambda c: c.lacks_mountain_pass and not c.is_plain and c.has_source and not c.has_minimum,
        minimax_from_lowest,
    ),
    Strategy(
        "local minimax along the nonlinear force",
        lambda c: c.lacks_mountain_pass and c.is_plain and c.is_indefinite,
        minimax_along_force,
    ),
    Strategy(
        "local minimax across the unstable modes",
        lambda c: c.lacks_mountain_pass and c.is_indefinite,
        minimax_across_modes,
    ),
    # The other strategies avoid the vector 0. With a baseline c, that is the solution u = c.
    Strategy(
        "the constant solution",
        lambda c: c.status is not Status.MAX_ITERATIONS and c.accepts_constant,
        lambda c: c.state.newton(c.landscape.zero),
        supersedes=True,
    ),
)
