"""The corrector of Keller's pseudo-arclength continuation, and the tangent of a branch.

A point (u, λ) is corrected on a plane through the prediction. That is Newton's method with one
border: λ is one more unknown, and the plane is one more equation. At a fixed λ it has no border.
A further scalar equation would be a second `Border` in `_Plane.linearize`, with its residual as the
border's `right`. The plane's own residual is always zero, since every iterate lies on the plane.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.branches.parametrized_problem import EPSILON, ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.minimax.bordered import Border, BorderedSystem, BorderedVector, solve_bordered
from nwplmm_fenicsx.minimax.newton import newton
from nwplmm_fenicsx.minimax.protocol import RankOne
from nwplmm_fenicsx.minimax.subspace import Subspace, norm
from nwplmm_fenicsx.symmetry.distance import THRESHOLDS as SAME_SOLUTION


@dataclass(frozen=True)
class CorrectorThresholds:
    """The stopping tests of the corrector, and the accuracies of its inexact linear solves.

    A pair holds the value for an ordinary step, and then that for a `tight` one near an event.
    """

    tolerances: tuple[float, float] = (1e-6, 1e-10)
    """The error that a correction may leave, as a fraction of the distance that it may move."""
    max_steps: tuple[int, int] = (10, 25)
    """A correction fails on reaching this step. Near an event, convergence may be only linear."""
    tangent_accuracies: tuple[float, float] = (1e-3, 1e-6)
    """The relative accuracy of the linear solve for the tangent."""
    rounding_of_guess: float = 1 / 30
    """A guess needs no step if its residual is this fraction of the generous bound on rounding."""
    stagnant: float = 1e-3
    """Steps below this fraction of the allowed distance that no longer shrink are rounding."""
    shrinking: float = 0.7
    """A step has shrunk if it is below this fraction of the last, or has halved the residual."""
    far: float = 0.03
    """After a step above this fraction of the allowed distance, a fine solve would be wasted."""
    aim: float = 0.3
    """The last linear solve aims at this fraction of the tolerance, to end safely below it."""
    loosest_solve: float = 3e-3
    """Every Newton step has at least this relative accuracy."""
    far_solve: float = 1e-3
    """Far from the solution, the linear model is worth no finer accuracy than this."""
    tight_solve: float = 1e-5
    """With this accuracy, two steps of a tight correction reach its tolerance."""
    finest_solve: float = 1e-9
    """Rounding keeps GMRES from a finer accuracy than this."""
    soft_solve: float = 0.1
    """A solve coarser than this fraction of `Conditioning.softness` misses the softest mode."""
    quasilinear_solve: float = 1e-3
    """Solves for a quasilinear energy are finer by this factor. One step may turn its stiff and
    soft directions, which the preconditioner then confuses."""
    tangent_safety: float = 10.0
    """The error of a tangent is at most this many times the accuracy of its solve."""
    vertical: float = 1e-6
    """A branch may be vertical if the λ-part of its unit tangent is below this."""
    singular: float = 1e3
    """A branch may be vertical if its softness is within this factor of rounding."""
    outside_subspace: float = 0.1
    """The fixed-point subspace is given up if it holds less than this fraction of the residual."""
    above_rounding: float = 100.0
    """The fixed-point subspace is kept while the residual is within this many rounding errors."""
    breaks_symmetry: float = 1e-2
    """A mode breaks a symmetry if less than this fraction lies in the fixed-point subspace."""
    difference_steps: tuple[float, float] = (1e-4, 0.05)
    """The least and the largest step of a difference quotient in λ, relative to its scale."""


THRESHOLDS = CorrectorThresholds()


class Conditioning(NamedTuple):
    """How well a point of a branch is determined. Lengths are relative to its scale."""

    uncertainty: float = 0.0
    """The point's distance from the discrete branch, through its residual and through rounding."""
    rounding: float = 0.0
    """The part of the uncertainty that no further Newton step would remove."""
    amplification: float = 0.0
    """The distance from the branch for each unit of the residual's norm; 0 if that is not known."""
    softness: float = 1.0
    """The least singular value of the bordered Hessian, relative to the inner product."""


UNKNOWN = Conditioning()


class CorrectorContext(NamedTuple):
    """What all correctors of a trace have in common."""

    check_interrupt: Callable[[], None]
    """This function is called now and then, and may raise to end the work."""
    mesh_is_symmetric: bool
    """Whether the mesh has all symmetries of the problem, and so splits no multiple eigenvalue."""


class Corrector:
    """Computes the points of one branch. All methods are collective.

    `nullity` is the number of the branch's neutral modes, which come from continuous symmetries.
    It is kept here for the eigenvalue computations of state.py.

    The points stay in the fixed-point subspace of those symmetries that move a `typical` point of
    the branch by less than the `symmetry_tolerance`. With the tolerance 0, no symmetry is imposed.
    """

    def __init__(
        self,
        problem: ParametrizedProblem,
        context: CorrectorContext,
        typical: Point,
        symmetry_tolerance: float = 0.0,
        nullity: int = 0,
    ) -> None:
        self.problem, self.context, self.nullity = problem, context, nullity
        self.iterations = 0
        """The number of Newton steps of the last correction."""
        self.flat_modes: Sequence[PETSc.Vec] = ()
        """Modes whose eigenvalues stay near zero without a symmetry. No step moves along them."""
        self._project = None
        if problem.symmetries and symmetry_tolerance and not problem.is_zero(typical):
            # At one value the equation may have more symmetries than along the branch.
            functional, u = problem.at(problem.generic), typical.u
            nonlinear_term = functional.dual(u) - functional.derivative(u)
            bound = symmetry_tolerance * math.sqrt(functional.dofs.free)  # in the Euclidean norm
            self._project = problem.symmetries.projection(
                [u, nonlinear_term], Subspace(functional), bound
            )
        if self._project:
            # A map may keep both of those vectors, and yet be no symmetry of the equation.
            image = problem.hessian(typical) @ self._project(problem.probes[-1])
            if not (self._project(image) - image).norm() <= SAME_SOLUTION.converged * image.norm():
                self._project = None

    def correct(
        self,
        guess: Point,
        normal: Point | None,
        max_distance: float,
        scale: Scale,
        near: Conditioning = UNKNOWN,
        *,
        tight: bool = False,
    ) -> Point | None:
        """Return the solution on a plane through the guess; None if none is within `max_distance`.

        Without a `normal`, the plane is that of the guess's λ. `near` is the conditioning of a
        neighbouring point, and spares a last Newton step. A `tight` point lies near an event, and
        has to be as accurate as possible.
        """
        problem, max_steps = self.problem, THRESHOLDS.max_steps[tight]
        previous = guess = self.symmetrized(guess)
        plane = _Plane(self, normal and self.symmetrized(normal), scale, near, max_distance / 2)
        goal, rounding = (
            THRESHOLDS.tolerances[tight] * max_distance,
            problem.residual_rounding(guess),
        )
        amplification, short = near.amplification, THRESHOLDS.stagnant * max_distance
        last_length = last_residual = residual = math.inf
        for count, (point, length) in enumerate(newton(plane, guess, max_steps)):
            if count:  # judge the step that was taken from the previous point, with its residual
                stagnates = length > THRESHOLDS.shrinking * last_length
                if stagnates and last_length <= short and residual > last_residual / 2:
                    return previous
                diverges = length > max(last_length, short) and residual > last_residual
                if (diverges and not tight) or count == max_steps:
                    return None
                if problem.length(point - guess, scale) > max_distance:
                    return None
                amplification = max(amplification, length / residual)
            self.context.check_interrupt()
            self.iterations, previous, last_length, last_residual = count, point, length, residual
            if not math.isfinite((derivative := problem.derivative(point)).norm()):
                return None
            residual = problem.dual_norm(derivative)
            error = residual * amplification if amplification else math.inf
            if error <= goal or residual <= rounding * (
                1 if count else THRESHOLDS.rounding_of_guess
            ):
                return point
            is_outside = self._lies_outside(derivative, THRESHOLDS.outside_subspace)
            if is_outside and residual > THRESHOLDS.above_rounding * rounding:
                self._project = None  # the problem has these symmetries only nearly
            is_far = THRESHOLDS.far * max_distance < length < math.inf
            plane.accuracy = _forcing_term(error, goal, tight=tight, is_far=is_far)
        return None

    def tangent(
        self,
        point: Point,
        guess: Point,
        scale: Scale,
        near: Conditioning = UNKNOWN,
        *,
        tight: bool = False,
    ) -> Point | None:
        """Return the unit tangent at a solution that points the way of a guess; None on failure.

        The tangent t solves J t = 0, where J is the Jacobian of E′ in (u, λ). Each solve removes
        the error of the guess across the guess itself. `correct` explains the arguments.
        """
        problem, tangent = self.problem, self.symmetrized(guess)
        self.parameter_derivative(point, scale, near, precise=True)  # the solves reuse this
        accuracy = THRESHOLDS.tangent_accuracies[tight]
        for _ in range(3):  # next to a fold, it takes further solves to tell which way λ goes
            tangent *= 1 / problem.length(tangent, scale)
            system = _Plane(self, tangent, scale, near, accuracy=accuracy).linearize(point)
            right = system.hessian @ tangent.u + system.borders[0].column * tangent.parameter
            is_singular = near.softness < THRESHOLDS.singular * problem.eigenvalue_rounding
            if is_singular or abs(tangent.parameter) < THRESHOLDS.vertical * scale.parameter:
                # Along a vertical branch J t is only rounding, for which there is no solution.
                noise = problem.eigenvalue_rounding * norm(problem.at(point.parameter), tangent.u)
                right *= float(problem.dual_norm(right) > noise)
            if (solution := solve_bordered(system._replace(right=right))) is None:
                return None
            tangent -= (step := _as_point(solution))
            error = THRESHOLDS.tangent_safety * accuracy * problem.length(step, scale)
            if error <= abs(tangent.parameter) / scale.parameter + EPSILON:
                break
        return tangent * (1 / problem.length(tangent, scale))

    def parameter_derivative(
        self, point: Point, scale: Scale, near: Conditioning, *, precise: bool = False
    ) -> PETSc.Vec:
        """Return ∂E′/∂λ, by a difference whose step balances its truncation against the noise."""
        fraction = float(np.clip(near.rounding ** (1 / 3) / 3, *THRESHOLDS.difference_steps))
        return self.problem.parameter_derivative(point, fraction * scale.parameter, precise=precise)

    def breaks_symmetry(self, mode: PETSc.Vec) -> bool:
        """Whether a mode breaks a symmetry of the branch, so that no error lies along it."""
        return self._lies_outside(mode, THRESHOLDS.breaks_symmetry)

    def project(self, vector: PETSc.Vec) -> PETSc.Vec:
        """Project a vector onto the fixed-point subspace of the branch."""
        return self._project(vector) if self._project else vector

    def symmetrized(self, point: Point) -> Point:
        """Project a point or a direction onto the fixed-point subspace of the branch."""
        return Point(self._project(point.u), point.parameter) if self._project else point

    def _lies_outside(self, vector: PETSc.Vec, fraction: float) -> bool:
        return bool(self._project and self._project(vector).norm() < fraction * vector.norm())


def _forcing_term(error: float, goal: float, *, tight: bool, is_far: bool) -> float:
    """Return the accuracy of the next linear solve: what reaches the goal, if the model holds."""
    if tight:
        finest = THRESHOLDS.far_solve if is_far else THRESHOLDS.tight_solve
    else:
        finest = min(error, THRESHOLDS.far_solve)
    return min(max(THRESHOLDS.aim * goal / error, finest), THRESHOLDS.loosest_solve)


def _as_point(vector: BorderedVector) -> Point:
    """The correction of (u, λ). λ is the unknown of the first border, and is fixed without one."""
    return Point(vector.main, float(vector.scalars[0]) if len(vector.scalars) else 0.0)


@dataclass
class _Plane:
    """The `NewtonSystem` E′(u, λ) = 0 on a plane with this normal, or with None, at a fixed λ."""

    corrector: Corrector
    normal: Point | None
    scale: Scale
    near: Conditioning
    max_step: float = math.inf
    accuracy: float = THRESHOLDS.loosest_solve
    """The relative accuracy of the next linear solve."""

    def linearize(self, point: Point) -> BorderedSystem:
        corrector, problem, scale = self.corrector, self.corrector.problem, self.scale
        residual, borders = problem.derivative(point), []
        weights = problem.weights / scale.u / scale.u
        if self.normal is not None:
            unit = self.normal * (1 / problem.length(self.normal, scale))
            column = corrector.parameter_derivative(point, scale, self.near)
            corner = unit.parameter / scale.parameter / scale.parameter
            borders.append(Border(column, weights * unit.u, [corner], unit=scale.parameter))
        functional, hessian = problem.at(point.parameter), problem.hessian(point)
        # These shift the eigenvalues of the flat modes from 0 to 1.
        shifts = [(dual, dual) for dual in map(functional.dual, corrector.flat_modes)]
        accuracy = min(self.accuracy, THRESHOLDS.soft_solve * self.near.softness)
        accuracy *= THRESHOLDS.quasilinear_solve if problem.quasilinear else 1
        accuracy = max(accuracy, THRESHOLDS.finest_solve)

        def solve(updates: Sequence[RankOne], right: PETSc.Vec) -> PETSc.Vec | None:
            right = corrector.project(right)
            x = functional.solver.solve_updated(hessian, [*shifts, *updates], right, accuracy)
            return None if x is None else corrector.project(x)

        return BorderedSystem(hessian, residual, solve, borders, weights)

    def length(self, correction: BorderedVector) -> float:
        return self.corrector.problem.length(_as_point(correction), self.scale)

    def max_length(self, point: Point) -> float:
        return self.max_step

    def subtract(self, point: Point, correction: BorderedVector, damping: float) -> Point:
        return point - _as_point(correction) * damping
