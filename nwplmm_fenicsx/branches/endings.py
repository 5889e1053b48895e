"""Two reasons to end a branch: the mesh no longer resolves it, or it goes to infinity."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from petsc4py import PETSc

from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.spectra.resolution import reaction_strength, roughness


@dataclass(frozen=True)
class EndingThresholds:
    """The thresholds for ending a branch as too coarse or as unbounded."""

    unresolved_jump: float = 0.5
    """A mesh no longer resolves a solution with this `relative_jump`."""
    suspect_jump: float = 0.12
    """From this jump on, an event that an enriched level lacks is an artefact of the mesh."""
    least_variation: float = 1e4
    """The variation of u counts as at least this many uncertainties, so that noise is no jump."""
    worsening: float = 1.3
    """A branch that starts unresolved is followed until its `coarseness` grows by this factor."""
    window: int = 3
    """An asymptote is judged by the recent window of so many steps, and the window before it."""
    slowing: float = 0.9
    """Near an asymptote, λ's change in the recent window is at most this times the earlier."""
    least_progress: float = 0.02
    """u has a limit if the recent window holds less than this fraction of its whole path."""
    noise: float = 10.0
    """λ is constant if it changes by less than this many times its uncertainty."""
    target_margin: float = 3.0
    """A target value may be passed within this many times the estimated rest of λ's change."""
    limit: float = 1e-5
    """λ is at its limit once the rest of its change is this fraction of λ and of its path."""
    zero_limit: float = 1e-12
    """A limit of 0 has no size of its own, so there the rest is this fraction of λ's path."""
    vertical_length: float = 30.0
    """A branch with a constant λ is followed until u has moved by this many initial scales."""


THRESHOLDS = EndingThresholds()


def relative_jump(problem: ParametrizedProblem, state: State) -> float:
    """The largest change of u from one node to the next, relative to its variation. Collective."""
    functional, u = problem.at(state.point.parameter), state.point.u
    least, largest = functional.bounds(u)
    max_abs = max(largest, -least)
    noise = THRESHOLDS.least_variation * state.uncertainty * state.scale.u
    return roughness(functional, u) * max_abs / max(min(max_abs, largest - least), noise)


def coarseness(problem: ParametrizedProblem, state: State) -> float:
    """A number that is above 1 if the mesh no longer resolves the solution. Collective.

    That is so if u jumps between nodes, or if the nonlinearity outweighs the stiffness of a node.
    """
    functional = problem.at(state.point.parameter)
    reaction = reaction_strength(functional, problem.hessian(state.point))
    ratios = reaction / functional.gram.getDiagonal()
    # For a quasilinear energy, the inner product says nothing of a node's stiffness.
    strongest = 0.0 if functional.principal else ratios.norm(PETSc.NormType.INFINITY)
    return max(relative_jump(problem, state) / THRESHOLDS.unresolved_jump, strongest)


class AsymptoteTest:
    """Watches the steps of one end of a branch for a u that grows while λ tends to a limit."""

    def __init__(self, problem: ParametrizedProblem, first: State) -> None:
        self._problem, self._first_scale, self._last = problem, first.scale, first
        self._steps = deque[tuple[float, float]](maxlen=2 * THRESHOLDS.window)
        self._path_of_u = self._path_of_parameter = 0.0

    def add(self, state: State) -> None:
        """Take note of the step to the next state. Collective."""
        step = state.point - self._last.point
        if state.heading != self._last.heading:
            self._steps.clear()
        self._steps.append((self._problem.rms(step.u), abs(step.parameter)))
        self._path_of_u += self._steps[-1][0]
        self._path_of_parameter += abs(step.parameter)
        self._last = state

    def is_unbounded(self, targets: Sequence[float]) -> bool:
        """Whether u grows on, while λ will pass none of the target values any more."""
        state, steps, window = self._last, list(self._steps), THRESHOLDS.window
        is_far = self._path_of_u > THRESHOLDS.vertical_length * self._first_scale.u
        if not state.heading:
            return is_far
        if len(steps) < 2 * window:
            return False
        u_before, before = map(sum, zip(*steps[:window], strict=True))
        u_now, now = map(sum, zip(*steps[window:], strict=True))
        if u_now < max(u_before / 2, THRESHOLDS.least_progress * self._path_of_u):
            return False  # the branch is closing in on a point
        if now <= THRESHOLDS.noise * state.uncertainty * state.scale.parameter:
            return is_far
        if now > THRESHOLDS.slowing * before:
            return False
        # The rest of λ's change is estimated as the sum of a geometric series.
        rest, path = now * now / (before - now), self._path_of_parameter
        value = state.point.parameter
        ahead = ((target - value) * state.heading for target in targets if target)
        if any(0 < distance < THRESHOLDS.target_margin * rest for distance in ahead):
            return False
        return rest <= max(THRESHOLDS.limit * min(path, abs(value)), THRESHOLDS.zero_limit * path)
