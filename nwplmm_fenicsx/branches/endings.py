"""Tells whether a branch has left what the mesh resolves, or goes to infinity."""

from collections import deque
from collections.abc import Sequence

from petsc4py import PETSc

from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.spectra.resolution import reaction_strength, roughness

# A mesh no longer resolves u where it changes by this share of its variation from one node to the
# next, or where a node is pulled by this share of its stiffness.
NEEDLE, PULLED = 0.5, 1.0
# An asymptote shows in two runs of so many steps, in which λ slows down by at least the factor.
WINDOW, SHRINKING = 3, 0.9
# λ stands still once all that it has yet to change is this share of its value and of its change so
# far. A limit of 0 has no size of its own, so there it is the second share of that change.
STILL, STILL_AT_ZERO = 1e-5, 1e-12
# A vertical branch is followed for this many of its first scales.
FARTHEST = 30.0


def relative_jump(family: ParametrizedProblem, state: State) -> float:
    """The largest change of u from one node to the next, relative to its variation. Collective."""
    functional, u = family.at(state.place.parameter), state.place.u
    least, largest = functional.bounds(u)
    height = max(largest, -least)
    variation = max(min(height, largest - least), 1e4 * state.uncertainty * state.scale.u)
    return roughness(functional, u) * height / variation


def coarseness(family: ParametrizedProblem, state: State) -> float:
    """Above 1, the mesh no longer resolves the solution. Collective."""
    functional = family.at(state.place.parameter)
    pulled = (
        reaction_strength(functional, family.hessian(state.place)) / functional.matrix.getDiagonal()
    )
    # For a quasilinear energy, the inner product says nothing of a node's stiffness.
    strongest = 0.0 if functional.principal else pulled.norm(PETSc.NormType.INFINITY)
    return max(relative_jump(family, state) / NEEDLE, strongest / PULLED)


class Asymptote:
    """Watches the steps of one end of a branch for a u that grows while λ comes to a halt."""

    def __init__(self, family: ParametrizedProblem, first: State) -> None:
        self._family, self._first, self._last = family, first, first
        self._steps = deque[tuple[float, float]](maxlen=2 * WINDOW)
        self._travelled = self._extent = 0.0

    def add(self, state: State) -> None:
        """Collective."""
        step: Point = state.place - self._last.place
        if state.heading != self._last.heading:
            self._steps.clear()
        self._steps.append((self._family.rms(step.u), abs(step.parameter)))
        self._travelled += self._steps[-1][0]
        self._extent += abs(step.parameter)
        self._last = state

    def is_reached(self, marks: Sequence[float]) -> bool:
        """Whether u grows on, while λ will pass none of the marks any more."""
        state = self._last
        if not state.heading:
            return self._travelled > FARTHEST * self._first.scale.u
        if len(self._steps) < 2 * WINDOW:
            return False
        steps = list(self._steps)
        (u_before, before), (u_now, now) = (
            map(sum, zip(*each, strict=True)) for each in (steps[:WINDOW], steps[WINDOW:])
        )
        if u_now < max(u_before / 2, self._travelled / 50):  # it is closing in on a point
            return False
        if now <= 10 * state.uncertainty * state.scale.parameter:
            return self._travelled > FARTHEST * self._first.scale.u
        if now > SHRINKING * before:
            return False
        rest, value = now * now / (before - now), state.place.parameter
        if any(0 < (mark - value) * state.heading < 3 * rest for mark in marks if mark):
            return False
        return rest <= max(STILL * min(self._extent, abs(value)), STILL_AT_ZERO * self._extent)
