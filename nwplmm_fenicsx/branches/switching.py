"""Branch switching: finds one branch of each class that leaves a singular point.

The method is Keller's: the corrector starts a short step along the kernel, on a plane that the
known branch does not cross. The first directions tried are the lines of the kernel that symmetries
fix, where the equivariant branching lemma promises a branch.
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.branches.recorded_points import THRESHOLDS as RECORDING
from nwplmm_fenicsx.branches.scales import natural_scale
from nwplmm_fenicsx.branches.state import State, compute_state
from nwplmm_fenicsx.branches.trace_context import TraceContext
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import combination, dot_table, dots, norm
from nwplmm_fenicsx.symmetry.fingerprints import Fingerprint
from nwplmm_fenicsx.symmetry.motions import neutral_modes


@dataclass(frozen=True)
class SwitchingThresholds:
    """The thresholds of branch switching. Steps are fractions of the scale."""

    steps: tuple[float, ...] = tuple(0.04 * 4.0**power for power in (0, -1, -2, -3, 2))
    """The steps tried in turn: the usual one, shorter ones, and a long one to outgrow rounding."""
    reach: float = 3.0
    """The corrector may move this many times the step, since the branch may be oblique."""
    widest_angles: tuple[float, float] = (0.2, 0.35)
    """The widest angle between chord and new tangent: up to the usual step, and beyond it."""
    wanted_margin: float = 100.0
    """A step is lengthened until all eigenvalues are this many times their errors from zero."""
    least_margin: float = 3.0
    """The sign of an eigenvalue is believed if it is this many times its error from zero."""
    lengthening: float = 4.0
    """The factor by which a step is lengthened."""
    gap_factor: float = 5.0
    """Over the scale, a kernel's eigenvalue changes by at most this times the least other one."""
    directions: int = 12
    """So many directions search one plane, for the branches that no symmetry points to."""
    same_angle: float = 0.01
    """A trial within this angle of a half-branch that was found before is given up."""
    fixed_line: float = 0.05
    """Symmetries fix a line of the kernel if they move its unit vector by less than this."""
    same_line: float = 0.999
    """Two fixed lines are one if the cosine of their angle is above this."""
    leading_entry: float = 0.1
    """A line is oriented by its first entry above this, whose sign rounding cannot change."""
    difference_step: float = 1e-4
    """The step of the difference quotient for ∂E′/∂λ."""
    slope_accuracy: float = 1e-6
    """The relative accuracy of the linear solve for du/dλ."""


THRESHOLDS = SwitchingThresholds()


class Departure(NamedTuple):
    """How a half-branch leaves a singular point."""

    first: State
    """The first regular point of the half-branch."""
    leaving: State
    """The singular point, with the tangent and the Morse index of the half-branch."""
    nullity: int
    """The number of neutral modes on the half-branch."""
    fingerprint: Fingerprint
    """The fingerprint of a point far along the tangent, which shows the symmetries plainly."""


class _KnownClass(Exception):
    """A trial has led to a class of half-branches that was found before."""


class BranchSwitching:
    """Finds the half-branches that leave a singular point, the origin. All methods are collective.

    The eigenvalues of the `state` at these `positions` are zero, and its u has the `uncertainty`.
    Its tangent is that of a known branch, and gives du/dλ unless it is a `vertical_tangent`.
    """

    def __init__(
        self,
        context: TraceContext,
        state: State,
        positions: range,
        uncertainty: float,
        *,
        vertical_tangent: bool,
    ) -> None:
        self._context, self._problem, self._origin = context, context.problem, state.point
        self._state, self._positions, self._uncertainty = state, positions, uncertainty
        problem, modes = self._problem, [state.modes[k] for k in positions]
        self.kernel = _orthonormal_basis(problem, modes)
        du, dlambda, mode = state.tangent.u, state.tangent.parameter, self.kernel[0]
        slope = _du_dlambda(problem, state, modes) if vertical_tangent else du / dlambda
        gap = np.abs(np.delete(state.eigenvalues, positions)).min(initial=1.0)
        mode = mode / norm(problem.at(state.point.parameter), mode)
        scale, _ = natural_scale(problem, state.point, mode, slope, THRESHOLDS.gap_factor * gap)
        self._kernel_scale, self._vertical_tangent = scale.u, vertical_tangent
        self._with_lambda = Point(slope * scale.parameter, scale.parameter)
        """The direction (du/dλ, 1), times the scale of λ."""
        self._scale = scale._replace(u=max(scale.u, problem.rms(self._with_lambda.u)))
        """The scale of the steps. Its u is the larger of the moves in the kernel and with λ."""
        self._symmetry_tolerance = 2 * uncertainty + RECORDING.mode_error * scale.u
        self._seen, self._steps_that_served = list[Fingerprint](), set[float]()

    def crossing_branches(self) -> Iterator[list[Departure]]:
        """Each branch that crosses the known one, by one half or by both."""
        count, steps = len(self.kernel), THRESHOLDS.steps
        if self._vertical_tangent:
            normal = self._normal(self._with_lambda, self._state.tangent)
            yield self._both_halves(self._with_lambda, normal, steps)
            if count == 1:
                return
        lines = self._fixed_lines() or [*np.eye(count)]
        # A continuous symmetry turns every line of a two-dimensional kernel into every other.
        planes = count - 1 if count > 1 + self._context.equivalence.continuous else 0
        random_lines = np.random.default_rng(0).normal(size=(THRESHOLDS.directions * planes, count))
        for number, line in enumerate([*lines, *random_lines]):
            if number == len(lines):
                # Most random lines have no branch near them, and trying every step would be waste.
                steps = tuple(each for each in steps if each in self._steps_that_served) or steps
            along = self._in_the_kernel(line)
            normal = self._normal(along, self._with_lambda)
            if found := self._both_halves(along, normal, steps, only_new=True):
                yield found
                # A linear problem has a vertical branch in every direction of its kernel.
                if not found[0].first.heading and number + 1 >= count:
                    return

    def branches_in_all_directions(self) -> Iterator[list[Departure]]:
        """The branches in many directions of the kernel and λ, however degenerate the origin is."""
        count, per_plane = len(self.kernel), THRESHOLDS.directions
        angles = np.pi * np.arange(per_plane) / per_plane
        ways = np.column_stack([np.sin(angles), np.cos(angles)])
        if count > 1:
            ways = np.random.default_rng(1).normal(size=(2 * per_plane * count, count + 1))
            ways[0] = np.eye(count + 1)[-1]
        for *coefficients, last in ways / np.linalg.norm(ways, axis=1, keepdims=True):
            direction = Point(combination(coefficients, self.kernel) * self._kernel_scale, 0.0)
            direction += self._with_lambda * last
            yield self._both_halves(direction, direction, THRESHOLDS.steps)

    def _both_halves(
        self, direction: Point, normal: Point, steps: Sequence[float], *, only_new: bool = False
    ) -> list[Departure]:
        """The half-branches along a direction and against it; with `only_new`, of new classes."""
        found: list[Departure] = []
        with suppress(_KnownClass):
            if first := self._half(direction, normal, steps, only_new):
                found.append(first)
                # The second half starts against the first one's tangent, to stay on its branch.
                tangent, dot = first.leaving.tangent, partial(self._problem.dot, scale=self._scale)
                direction = tangent * (dot(direction, normal) / dot(tangent, normal))
            found += filter(None, [self._half(direction * -1, normal, steps, only_new)])
        return found

    def _half(
        self, direction: Point, normal: Point, steps: Sequence[float], only_new: bool
    ) -> Departure | None:
        """The half-branch through a plane across the normal, a short step in this direction."""
        if only_new:
            self._raise_if_known(direction)
        attempt = partial(self._attempt, direction, normal)
        tried = ((attempt(each, only_new), each) for each in steps)
        found, step = next((each for each in tried if each[0]), (None, 0.0))
        if found is None:
            return None
        self._steps_that_served.add(step)
        longer = step
        for _ in range(6):
            if _has_margin(near := found.first, THRESHOLDS.wanted_margin):
                break
            if (farther := attempt(longer := longer * THRESHOLDS.lengthening)) is None:
                break
            if (far := farther.first).singular:
                continue
            differs = (near.index, near.heading) != (far.index, far.heading)
            if differs and _has_margin(near, THRESHOLDS.least_margin):
                break  # the longer step has passed another event
            found, step = farther, longer
        found = self._before_any_fold(found, direction, normal, step)
        self._seen.append(found.fingerprint)
        return found

    def _before_any_fold(
        self, found: Departure, direction: Point, normal: Point, step: float
    ) -> Departure:
        """A nearer first point, if the half-branch sets out one way in λ and has turned back.

        A steep crossing has such a fold beside it, and looks like a pitchfork from beyond that.
        """
        trial: Departure | None = found
        for _ in range(4):
            if trial is None or trial.first.singular:
                break
            if trial.first.heading != found.first.heading:
                return trial
            leaving, there = trial.leaving.tangent.parameter, trial.first.tangent.parameter
            if leaving * there >= 0:
                break
            fraction = float(leaving / (leaving - there)) / 2  # halfway to the parabola's vertex
            if not _has_margin(trial.first, THRESHOLDS.least_margin / fraction**2):
                break  # rounding would hide the fold
            trial = self._attempt(direction, normal, step := step * fraction)
        return found

    def _attempt(
        self, direction: Point, normal: Point, step: float, only_new: bool = False
    ) -> Departure | None:
        """One predictor-corrector step from the singular point; None if it is rejected."""
        problem, origin, usual = self._problem, self._origin, THRESHOLDS.steps[0]
        scale = Scale(*(each * max(step / usual, 1) for each in self._scale))
        typical = Point(origin.u + direction.u, origin.parameter)
        corrector = self._context.corrector(typical, self._symmetry_tolerance)
        corrector.flat_modes = flat_modes = self._state.flat_modes
        reach = THRESHOLDS.reach * min(step, usual) * max(problem.length(direction, self._scale), 1)
        point = corrector.correct(origin + direction * step, normal, reach, scale, tight=True)
        if point is None:
            return None
        chord, widest = point - origin, THRESHOLDS.widest_angles[step > usual]
        if only_new:
            self._raise_if_known(chord * (1 / step))
        tangent = corrector.tangent(point, chord, scale, tight=True)
        if tangent is None or problem.angle(tangent, chord, scale) > widest:
            return None
        magnified = self._magnified(chord * (1 / step))
        corrector.nullity = len(neutral_modes(problem.at(origin.parameter), magnified.u))
        length = problem.length(chord, scale)
        first = compute_state(corrector, point, tangent, scale, length, flat_count=len(flat_modes))
        if not self._positions.start <= first.index <= self._positions.stop:
            return None  # the step has passed another event
        leaving = state_at_origin(problem, origin, first)
        return Departure(first, leaving, corrector.nullity, self._fingerprint(magnified))

    def _in_the_kernel(self, coefficients: Array) -> Point:
        """The direction in the kernel with these coefficients, as long as the kernel's scale."""
        factor = self._kernel_scale / np.linalg.norm(coefficients)
        return Point(combination(coefficients * factor, self.kernel), 0.0)

    def _normal(self, direction: Point, known: Point) -> Point:
        """The normal of a plane parallel to the known branch, so that no corrector falls back."""
        problem, scale = self._problem, self._scale
        overlap = problem.dot(direction, known, scale) / problem.length(known, scale) ** 2
        return direction - known * overlap

    def _magnified(self, direction: Point) -> Point:
        """The origin, moved so far along a direction's part in the kernel that its class shows."""
        problem, origin = self._problem, self._origin
        inside = direction - self._with_lambda * (direction.parameter / self._with_lambda.parameter)
        coefficients = dots(problem.weights * inside.u, self.kernel)
        if np.linalg.norm(coefficients) < RECORDING.mode_error * self._kernel_scale:
            return Point(origin.u + direction.u, origin.parameter)
        size = max(self._kernel_scale, RECORDING.variation_fraction * problem.variation(origin))
        return origin + self._in_the_kernel(coefficients) * (size / self._kernel_scale)

    def _fingerprint(self, magnified: Point) -> Fingerprint:
        return self._context.equivalence.fingerprint(magnified, self._symmetry_tolerance)

    def _raise_if_known(self, direction: Point) -> None:
        own = self._fingerprint(self._magnified(direction))
        slack = THRESHOLDS.same_angle * self._kernel_scale
        if any(self._context.equivalence.are_copies(own, each, slack) for each in self._seen):
            raise _KnownClass

    def _fixed_lines(self) -> list[Array]:
        """The lines of a multiple kernel that one or two symmetries fix, by their coefficients."""
        count, equivalence, lines = len(self.kernel), self._context.equivalence, list[Array]()
        if count == 1:
            return lines
        actions = equivalence.actions(self._origin, self._uncertainty, self.kernel)
        moves = [each.T - np.eye(count) for each in actions]
        for pair in itertools.combinations_with_replacement(moves, min(count - 1, 2)):
            _, sizes, axes = np.linalg.svd(np.vstack(pair))
            line = axes[-1] * np.sign(axes[-1][np.abs(axes[-1]) > THRESHOLDS.leading_entry][0])
            is_new = not any(line @ other > THRESHOLDS.same_line for other in lines)
            if sizes[-1] < THRESHOLDS.fixed_line < sizes[-2] and is_new:
                lines.append(line)
        return lines


def state_at_origin(problem: ParametrizedProblem, origin: Point, first: State) -> State:
    """The state with which a branch leaves a point, on the parabola to `first`. Collective."""
    chord, scale = first.point - origin, first.scale
    tangent = chord * (2 / problem.length(chord, scale)) - first.tangent
    return first.at(origin, tangent * (1 / problem.length(tangent, scale)))


def _has_margin(state: State, factor: float) -> bool:
    """Whether all eigenvalues of a state are this many times their errors from zero."""
    return bool((abs(state.eigenvalues) > factor * state.eigenvalue_errors).all())


def _du_dlambda(problem: ParametrizedProblem, state: State, modes: list[PETSc.Vec]) -> PETSc.Vec:
    """du/dλ across the kernel, from the Hessian with the kernel's eigenvalues put at 1."""
    point, modes = state.point, [*modes, *state.flat_modes]
    step = THRESHOLDS.difference_step * state.scale.parameter
    right = -problem.parameter_derivative(point, step, precise=True)
    functional = problem.at(point.parameter)
    duals, hessian = [functional.dual(x) for x in modes], functional.hessian(point.u)
    updates = [(dual, dual) for dual in duals]
    slope = functional.solver.solve_updated(hessian, updates, right, THRESHOLDS.slope_accuracy)
    if slope is None:
        raise SolverError("the Hessian is singular across its kernel")
    return slope - combination(dots(slope, duals), modes)


def _orthonormal_basis(problem: ParametrizedProblem, modes: list[PETSc.Vec]) -> list[PETSc.Vec]:
    """An L²-orthonormal basis of the modes' span, which does not depend on the choice of modes.

    The basis is aligned with some fixed smooth loads, so it is the same on any number of MPI ranks.
    """
    loads = itertools.islice(problem.generic_functional.dofs.waves(), len(modes))
    gram = dot_table((problem.weights * x for x in modes), modes)
    frame = np.linalg.inv(np.linalg.cholesky(gram))
    rotation, upper = np.linalg.qr(frame @ dot_table(loads, modes).T)
    return [combination(row, modes) for row in (rotation * np.sign(upper.diagonal())).T @ frame]
