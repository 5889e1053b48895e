"""High-index saddle dynamics: go up along the Hessian's k lowest modes, and down along all others.

The flow is that of Yin, Zhang and Zhang. Its stable points are the critical points of Morse index
k, and for k = 0 it is a descent. Unlike the local minimax method it needs no peak along a ray, so
it serves where the energy is bounded below. Each step is a trust-region step on a subspace that
holds the modes, their corrections, the gradient and the last step. That improves the modes as
LOBPCG does, and the point as conjugate gradients do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.minimax import descent
from nwplmm_fenicsx.minimax.iterate import Evaluator, Iterate, Step, iterate_at
from nwplmm_fenicsx.minimax.monitor import Monitor
from nwplmm_fenicsx.minimax.newton_search import newton_search
from nwplmm_fenicsx.minimax.protocol import TINY, Array
from nwplmm_fenicsx.minimax.rayleigh_ritz import rayleigh_ritz
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.minimax.subspace import Subspace, combination


@dataclass(frozen=True)
class DynamicsThresholds:
    """The trust region and the tests of saddle dynamics. Lengths are relative to max ‖w‖."""

    first_radius: float = 0.2
    """The trust region starts with this radius."""
    descent_radius: float = 2.0
    """A descent, which cannot overshoot far, has at most this radius."""
    climb_radius: float = 0.3
    """A search for a saddle point has at most this radius, since the modes turn along a step."""
    push: float = 0.05
    """A step off a critical point of another index has at least this length."""
    max_model_error: float = 0.5
    """A step is rejected if the gradient misses the quadratic model's by this fraction."""
    small_model_error: float = 0.2
    """The radius doubles after a step whose gradient misses the model's by less than this."""
    mode_residual: float = 0.05
    """The modes count as converged once their residuals are below this."""
    max_warm_up: int = 12
    """The modes get at most so many iterations before the first step."""
    correction_accuracy: float = 0.25
    """The Riesz solve for a mode's correction is only a preconditioner, and has this accuracy."""
    flat: float = 1e-3
    """A curvature below this has a sign that the mesh may have decided."""
    idle: float = 1e-9
    """A step is idle if it reverses the energy's trend, or changes E by less than this part."""
    patience: int = 25
    """The search has stalled after so many idle steps without halving ‖g‖ / ‖w‖."""
    max_growth: float = 1e20
    """The search has run away once ‖w‖ has grown by this factor."""
    max_slope: float = 1e8
    """The search has run away once ‖g‖ / ‖w‖ is this many times the first curvatures."""
    negligible: float = 1e-6
    """An iterate or a step below this length counts as zero."""
    flat_ray: float = 1e-4
    """The energy is flat along the ray of w if its curvature there is below this."""
    long_ray_step: float = 1e-2
    """A flat ray holds no solution at w if Newton's step along it is this fraction of ‖w‖."""


THRESHOLDS = DynamicsThresholds()


class _QuadraticModel:
    """The energy near a point to second order, on a subspace, in the basis of its Ritz vectors."""

    def __init__(self, point: Iterate, vectors: Sequence[PETSc.Vec]) -> None:
        self._evaluator = point.evaluator
        self._space = space = reduce(Subspace.extended, vectors, point.half_space)
        self._here = np.eye(len(space))[0]
        here = self._evaluator.expand(space, self._here)
        # Where the second derivative is undefined, the inner product stands in for it.
        hessian = here.hessian if here.finite else space.gram
        self.curvatures, self._axes = rayleigh_ritz(hessian, space.gram)
        self.slopes = here.gradient @ self._axes

    def vector(self, step: Array) -> PETSc.Vec:
        """Return the combination of the Ritz vectors with the coefficients `step`."""
        return combination(self._axes @ step, self._space.vectors)

    def modes(self, count: int) -> list[PETSc.Vec]:
        """Return the Ritz vectors of the lowest curvatures."""
        return [self.vector(axis) for axis in np.eye(len(self.slopes))[:count]]

    def error(self, step: Array) -> float:
        """Return the relative error of the model's gradient after a step; NaN if E is undefined."""
        there = self._evaluator.expand(self._space, self._here + self._axes @ step)
        if not there.finite:
            return math.nan
        change = self.curvatures * step
        gap = there.gradient @ self._axes - self.slopes - change
        return math.hypot(*gap) / max(math.hypot(*self.slopes), math.hypot(*change), TINY)


class SaddleDynamics:
    """One search by high-index saddle dynamics. All methods are collective.

    `guesses` approximate the Hessian's lowest modes. There is one more than the Morse index sought.
    """

    def __init__(
        self, evaluator: Evaluator, monitor: Monitor, guesses: Sequence[PETSc.Vec]
    ) -> None:
        self._evaluator, self._monitor, self._index = evaluator, monitor, len(guesses) - 1
        self._modes, self._orientation = [*map(evaluator.symmetrized, guesses)], guesses[0]
        self._modes_converged, self._radius, self._max_norm = False, 0.0, 0.0

    def run(self, point: Iterate) -> tuple[Iterate, Status]:
        """Search from an iterate that `iterate_at` has made, and finish by Newton's method."""
        for _ in range(THRESHOLDS.max_warm_up):
            model = self._next_model(point)
            if self._modes_converged:
                break
        first = self._max_norm = point.norm or point.gradient_norm
        first_slope = max(1, *abs(model.curvatures), point.gradient_norm / first)
        self._radius, near = THRESHOLDS.first_radius * first, descent.THRESHOLDS.near
        idle_steps, goal, rise = 0, math.inf, 0.0
        # The monitor bounds the steps.
        while (status := self._monitor.check(point, "dynamics")) is not Status.MAX_ITERATIONS:
            slope = point.gradient_norm / (point.norm or first)
            wrong = self._wrong_axis(model) if status or slope <= near else None
            if wrong is None and status:
                return point, _verified_status(point)
            if wrong is None and slope <= near and self._modes_converged:
                finish, outcome = newton_search(point, self._monitor)
                if outcome is not Status.STALLED or descent.is_at_rounding(finish):
                    converged = outcome is Status.CONVERGED
                    return finish, _verified_status(finish) if converged else outcome
                near = slope * descent.THRESHOLDS.nearer
            if slope < goal:
                goal, idle_steps = slope / 2, 0
            too_steep = slope > THRESHOLDS.max_slope * first_slope
            if too_steep or point.norm > THRESHOLDS.max_growth * first:
                return point, Status.UNBOUNDED
            is_zero = point.norm < THRESHOLDS.negligible * self._max_norm
            if is_zero and not self._evaluator.functional.derivative(0 * point.u).norm() > 0:
                return point, Status.COLLAPSED
            moved = None if idle_steps > THRESHOLDS.patience else self._step(point, model, wrong)
            if moved is None:
                return point, Status.STALLED
            before, rise = rise, moved.energy - point.energy
            idle_steps += math.copysign(1, before) * rise <= THRESHOLDS.idle * abs(point.energy)
            point, model = moved, self._next_model(moved)
        return point, status

    def _next_model(self, point: Iterate) -> _QuadraticModel:
        """Build the quadratic model at a point, and replace the modes by its Ritz vectors."""
        evaluator, corrections, squares = self._evaluator, [], [0.0]
        hessian = evaluator.functional.hessian(point.u)
        for mode in self._modes:
            residual, dual = hessian @ mode, evaluator.functional.dual(mode)
            square = mode.dot(dual) or 1.0
            residual.axpy(-(curvature := mode.dot(residual) / square), dual)
            if math.isfinite(curvature):
                correction = evaluator.riesz(residual, THRESHOLDS.correction_accuracy)
                corrections.append(evaluator.symmetrized(correction))
                squares.append(corrections[-1].dot(residual) / square / max(1, curvature**2))
        last = [point.step.direction] if point.step else []
        model = _QuadraticModel(point, [*self._modes, *corrections, point.gradient, *last])
        self._modes = model.modes(self._index + 1)
        self._modes_converged = max(squares) <= THRESHOLDS.mode_residual**2
        return model

    def _wrong_axis(self, model: _QuadraticModel) -> int | None:
        """Return a Ritz vector whose curvature has another sign than the Morse index calls for."""
        index, curvatures = self._index, model.curvatures
        if (curvatures[:index] > THRESHOLDS.flat).any():
            return min(index, len(curvatures)) - 1
        return index if (curvatures[index:] < -THRESHOLDS.flat).any() else None

    def _step(self, point: Iterate, model: _QuadraticModel, wrong: int | None) -> Iterate | None:
        """Take one step, with a push along the `wrong` axis; None if every step is rejected."""
        flow = np.where(np.arange(len(model.slopes)) < self._index, 1.0, -1.0) * model.slopes
        self._max_norm = max(self._max_norm, point.norm)
        largest = THRESHOLDS.climb_radius if self._index else THRESHOLDS.descent_radius
        self._radius = min(self._radius, largest * self._max_norm)
        for _ in range(60):  # each rejection divides the radius by 3, so 60 reach below rounding
            # The damping bounds the step, and vanishes fast enough to leave Newton's step.
            step = flow / np.hypot(model.curvatures, math.hypot(*flow) / self._radius + TINY)
            if wrong is not None:
                step[wrong] = self._push(wrong, step[wrong])
            if (error := model.error(step)) <= THRESHOLDS.max_model_error:
                self._radius *= 2 if error <= THRESHOLDS.small_model_error else 1
                direction = model.vector(step)
                return iterate_at(self._evaluator, point.u + direction, Step(1.0, direction, 1.0))
            self._radius = min(self._radius, math.hypot(*step)) / 3 or self._radius
        return None

    def _push(self, axis: int, step: float) -> float:
        """Lengthen a step off a critical point, with a sign that rounding does not choose."""
        has_sign = abs(step) > THRESHOLDS.negligible * self._max_norm
        sign = step if has_sign else self._modes[axis].dot(self._orientation)
        length = min(max(abs(step), THRESHOLDS.push * self._max_norm), self._radius)
        return math.copysign(length, sign)


def _verified_status(point: Iterate) -> Status:
    """Tell whether an iterate that passes the stopping test is a critical point.

    ‖g‖ / ‖w‖ also becomes small on the way to a degenerate zero, or down a steady slope. Then the
    energy is flat along the ray of w, and Newton's step along that ray is not short.
    """
    _, (slope,), ((curvature,),) = point.evaluator.expand(point.half_space, np.ones(1))
    is_flat = abs(curvature) < THRESHOLDS.flat_ray * point.half_space.gram[0, 0]
    if is_flat and abs(slope) > THRESHOLDS.long_ray_step * abs(curvature):
        return Status.UNBOUNDED if slope < 0 else Status.COLLAPSED
    return Status.CONVERGED
