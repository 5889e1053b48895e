"""Branch switching: finds one branch of each class that leaves a singular point.

The method is Keller's: the corrector starts a short step along the kernel, on a plane that the
known branch does not cross. The first directions tried are the lines of the kernel that symmetries
fix, where the equivariant branching lemma promises a branch.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.branches import recorded_points
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.branches.scales import natural_scale
from nwplmm_fenicsx.branches.stability import compute_state
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.branches.trace_context import TraceContext
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import combination, dots
from nwplmm_fenicsx.symmetry.fingerprints import Fingerprint
from nwplmm_fenicsx.symmetry.motions import neutral_modes


@dataclass(frozen=True)
class SwitchingThresholds:
    """The thresholds of branch switching. Steps are fractions of the scale."""

    steps: tuple[float, ...] = tuple(0.04 * 4.0**power for power in (0, -1, -2, -3, 2))
    """The steps that are tried in turn. The first is the usual one."""
    reach: float = 3.0
    """The corrector may move this many times the step, since the branch may be oblique."""
    widest_angles: tuple[float, float] = (0.2, 0.35)
    """The widest angle of a step's chord to the tangent at its end; and that of a longer step."""
    clear: float = 100.0
    """A step is lengthened until all eigenvalues are this many times their noise from zero."""
    trusted: float = 3.0
    """From this many times their noise on, the signs of eigenvalues are believed."""
    lengthening: float = 4.0
    """The factor by which a step is lengthened."""
    max_lengthenings: int = 6
    """The most times that a step is lengthened."""
    max_shortenings: int = 4
    """The most times that a step is shortened to end before a fold."""
    gaps: float = 5.0
    """Over the scale, the kernel's eigenvalues change by at most so many gaps to the next one."""
    trials: int = 12
    """Not every branch has a symmetry, so this many directions are tried for each dimension."""
    same_angle: float = 0.01
    """A trial within this angle of a half-branch that was found before is given up."""
    fixed_line: float = 0.05
    """MeshSymmetries fix a line of the kernel if they move its unit vector by less than this."""
    same_line: float = 0.999
    """Two such lines are one if the cosine of their angle is above this."""
    leading_entry: float = 0.1
    """A line is oriented by its first entry above this, whose sign rounding cannot change."""
    difference_step: float = 1e-4
    """The step of the difference quotient for ∂E′/∂λ."""
    drift_accuracy: float = 1e-6
    """The relative accuracy of the linear solve for du/dλ."""


THRESHOLDS = SwitchingThresholds()


class Departure(NamedTuple):
    """How a half-branch leaves a singular point."""

    first: State
    """The first regular point of the half-branch."""
    leaving: State
    """The singular point, with the tangent and the Morse index of the half-branch."""
    nullity: int
    magnified: Fingerprint
    """A point far along that tangent, which shows the symmetries more plainly than `first`."""


class _KnownClass(Exception):
    """A trial has led to a class of half-branches that was found before."""


class BranchSwitching:
    """Finds the half-branches that leave one singular point. All methods are collective."""

    def __init__(
        self,
        context: TraceContext,
        state: State,
        positions: range,
        uncertainty: float,
        *,
        from_the_side: bool,
    ) -> None:
        """Prepare the switching at a state whose eigenvalues at these `positions` are zero.

        `uncertainty` is that of the state's u. Unless the point was met `from_the_side`, the
        state's tangent is that of a known branch along which λ changes.
        """
        self._context, self._problem, self._origin = context, context.problem, state.point
        self._state, self._positions, self._uncertainty = state, positions, uncertainty
        problem, modes = self._problem, [state.modes[k] for k in positions]
        self.kernel = _orthonormal_basis(problem, modes)
        tangent, mode = state.tangent, self.kernel[0]
        drift = _drift(problem, state, modes) if from_the_side else tangent.u / tangent.parameter
        gap = np.abs(np.delete(state.eigenvalues, positions)).min(initial=1.0)
        mode = mode / math.sqrt(mode.dot(problem.at(state.point.parameter).dual(mode)))
        scale, _ = natural_scale(problem, state.point, mode, drift, THRESHOLDS.gaps * gap)
        self._amplitude, self._from_the_side = scale.u, from_the_side
        self._onwards = Point(drift * scale.parameter, scale.parameter)
        """The direction in which λ changes and the kernel plays no part."""
        self._scale = scale._replace(u=max(scale.u, problem.rms(self._onwards.u)))
        self._magnified_error = 2 * uncertainty + recorded_points.THRESHOLDS.mode_error * scale.u
        self._seen, self._steps_that_served = list[Fingerprint](), set[float]()

    def crossing_branches(self) -> Iterator[list[Departure]]:
        """Each branch that crosses the known one, by one half or by both."""
        count, steps = len(self.kernel), THRESHOLDS.steps
        if self._from_the_side:
            yield self._both_halves(self._onwards, self._normal(self._onwards, self._state.tangent))
            if count == 1:
                return
        lines = self._fixed_lines() or [*np.eye(count)]
        random = (
            THRESHOLDS.trials * (count - 1) * (count > 1 + self._context.equivalence.continuous)
        )
        for number, line in enumerate(
            [*lines, *np.random.default_rng(0).normal(size=(random, count))]
        ):
            if number == len(lines):
                # Most random directions fail for their direction, which no other step would mend.
                steps = tuple(each for each in steps if each in self._steps_that_served) or steps
            along = self._in_the_kernel(line)
            normal = self._normal(along, self._onwards)
            if found := self._both_halves(along, normal, steps, only_new=True):
                yield found
                # A linear problem has a vertical branch in every direction of its kernel.
                if not found[0].first.heading and number + 1 >= count:
                    return

    def branches_in_all_directions(self) -> Iterator[list[Departure]]:
        """The branches in many directions of the kernel and λ. This assumes no expansion."""
        count, trials = len(self.kernel), THRESHOLDS.trials
        angles = np.pi * np.arange(trials) / trials
        ways = np.column_stack([np.sin(angles), np.cos(angles)])
        if count > 1:
            ways = np.random.default_rng(1).normal(size=(2 * trials * count, count + 1))
            ways[0] = np.eye(count + 1)[-1]
        for *coefficients, last in ways / np.linalg.norm(ways, axis=1, keepdims=True):
            direction = Point(combination(coefficients, self.kernel) * self._amplitude, 0.0)
            direction += self._onwards * last
            yield self._both_halves(direction, direction)

    def _both_halves(
        self,
        direction: Point,
        normal: Point,
        steps: Sequence[float] = THRESHOLDS.steps,
        *,
        only_new: bool = False,
    ) -> list[Departure]:
        """The half-branches along a direction and against it; with `only_new`, of new classes."""
        found: list[Departure] = []
        with suppress(_KnownClass):
            if first := self._half(direction, normal, steps, only_new):
                found.append(first)
                # The tangent of the first half keeps the second from a third branch.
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
        for _ in range(THRESHOLDS.max_lengthenings):
            if _is_clear(near := found.first, THRESHOLDS.clear):
                break
            if (farther := attempt(longer := longer * THRESHOLDS.lengthening)) is None:
                break
            if (far := farther.first).singular:
                continue
            differs = (near.index, near.heading) != (far.index, far.heading)
            if differs and _is_clear(near, THRESHOLDS.trusted):
                break  # the longer step has passed another event
            found, step = farther, longer
        found = self._before_any_fold(found, direction, normal, step)
        self._seen.append(found.magnified)
        return found

    def _before_any_fold(
        self, found: Departure, direction: Point, normal: Point, step: float
    ) -> Departure:
        """A nearer first point, if the half-branch sets out one way in λ and has turned back.

        A steep crossing has such a fold beside it, and looks like a pitchfork from beyond that.
        """
        trial: Departure | None = found
        for _ in range(THRESHOLDS.max_shortenings):
            if trial is None or trial.first.singular:
                break
            if trial.first.heading != found.first.heading:
                return trial
            leaving, there = trial.leaving.tangent.parameter, trial.first.tangent.parameter
            if leaving * there >= 0:
                break
            fraction = float(leaving / (leaving - there)) / 2  # halfway to the parabola's vertex
            if not _is_clear(trial.first, THRESHOLDS.trusted / fraction**2):
                break  # rounding would hide the fold
            trial = self._attempt(direction, normal, step := step * fraction)
        return found

    def _attempt(
        self, direction: Point, normal: Point, step: float, only_new: bool = False
    ) -> Departure | None:
        """One predictor-corrector step from the singular point; None if it is rejected."""
        problem, origin, usual = self._problem, self._origin, THRESHOLDS.steps[0]
        scale = Scale(*(each * max(step / usual, 1) for each in self._scale))
        like = Point(origin.u + direction.u, origin.parameter)
        corrector = self._context.corrector(like, self._magnified_error)
        corrector.flat_modes = self._state.flat_modes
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
        first = compute_state(corrector, point, tangent, scale, length, flat=self._state.flat)
        if not self._positions.start <= first.index <= self._positions.stop:
            return None  # the step has passed another event
        leaving = state_at_origin(problem, origin, first)
        return Departure(first, leaving, corrector.nullity, self._fingerprint(magnified))

    def _in_the_kernel(self, coefficients: Array) -> Point:
        """The direction in the kernel that has these coefficients, as long as the scale of u."""
        factor = self._amplitude / np.linalg.norm(coefficients)
        return Point(combination(coefficients * factor, self.kernel), 0.0)

    def _normal(self, direction: Point, known: Point) -> Point:
        """The normal of a plane parallel to the known branch, so that no corrector falls back."""
        problem, scale = self._problem, self._scale
        overlap = problem.dot(direction, known, scale) / problem.length(known, scale) ** 2
        return direction - known * overlap

    def _magnified(self, direction: Point) -> Point:
        """The singular point, moved along a direction's part in the kernel until classes differ."""
        problem, origin, limits = self._problem, self._origin, recorded_points.THRESHOLDS
        inside = direction - self._onwards * (direction.parameter / self._onwards.parameter)
        coefficients = dots(problem.weights * inside.u, self.kernel)
        if np.linalg.norm(coefficients) < limits.mode_error * self._amplitude:
            return Point(origin.u + direction.u, origin.parameter)
        size = max(self._amplitude, limits.amplitude_of_variation * problem.variation(origin))
        return origin + self._in_the_kernel(coefficients) * (size / self._amplitude)

    def _fingerprint(self, magnified: Point) -> Fingerprint:
        return self._context.equivalence.fingerprint(magnified, self._magnified_error)

    def _raise_if_known(self, direction: Point) -> None:
        own = self._fingerprint(self._magnified(direction))
        slack = THRESHOLDS.same_angle * self._amplitude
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


def _is_clear(state: State, factor: float) -> bool:
    """Whether all eigenvalues of a state are this many times their noise from zero."""
    return bool((abs(state.eigenvalues) > factor * state.eigenvalue_errors).all())


def _drift(problem: ParametrizedProblem, state: State, modes: list[PETSc.Vec]) -> PETSc.Vec:
    """du/dλ across the kernel, from the Hessian with the kernel's eigenvalues put at 1."""
    point, modes = state.point, [*modes, *state.flat_modes]
    slope = problem.parameter_derivative(
        point, THRESHOLDS.difference_step * state.scale.parameter, precise=True
    )
    functional = problem.at(point.parameter)
    duals, hessian = [functional.dual(x) for x in modes], functional.hessian(point.u)
    updates = [(dual, dual) for dual in duals]
    drift = functional.solver.solve_updated(hessian, updates, -slope, THRESHOLDS.drift_accuracy)
    if drift is None:
        raise SolverError("the Hessian is singular across its kernel")
    return drift - combination(dots(drift, duals), modes)


def _orthonormal_basis(problem: ParametrizedProblem, modes: list[PETSc.Vec]) -> list[PETSc.Vec]:
    """A basis of the modes' span, orthonormal in L², whatever the eigensolver and the ranks."""
    waves = itertools.islice(problem.generic_functional.dofs.waves(), len(modes))
    gram = np.array([dots(problem.weights * x, modes) for x in modes])
    frame = np.linalg.inv(np.linalg.cholesky(gram))
    rotation, upper = np.linalg.qr(frame @ np.array([dots(wave, modes) for wave in waves]).T)
    return [combination(row, modes) for row in (rotation * np.sign(upper.diagonal())).T @ frame]
