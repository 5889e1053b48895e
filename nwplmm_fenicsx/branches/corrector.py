"""The corrector of Keller's pseudo-arclength continuation: Newton's method with one border."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.branches.parametrized_problem import EPSILON, ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.branches.state import UNKNOWN, Conditioning, State
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import Subspace, dots
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.spectra.spectrum import MARGIN, PRECISION, ZERO, spectrum
from nwplmm_fenicsx.symmetry.distance import THRESHOLDS as SAME_SOLUTION
from nwplmm_fenicsx.symmetry.motions import neutral_modes

# The error that a correction may leave, as a share of its reach: in a step, and near an event.
TOLERANCE, TIGHT = 1e-6, 1e-10
MOST_STEPS, MOST_TIGHT_STEPS = 10, 25
# Newton steps below this share of the reach that no longer shrink are rounding noise.
STAGNANT = 1e-3
TANGENT_ACCURACY, FINEST_ACCURACY, ROUGH_EIGENVALUE = 1e-3, 1e-9, 0.1
# One step may turn a quasilinear energy's stiff and soft directions, which the preconditioner then
# confuses. Its solves are finer by this factor.
QUASILINEAR = 1e-3
# The least and the largest step of a difference quotient in λ, as a share of its scale.
DIFFERENCE = 1e-4, 0.05
# The step of the difference that gives the eigenvalues' slopes, as a share of the step or arc.
NUDGE = 2e-3
FAR = 1.5  # an eigenvalue beyond this cannot reach zero within a step
# Eigenvalues that pass through zero within this share of the scale are one multiple eigenvalue.
TOGETHER = 1e-5
SOFT = 0.03  # above this `softness`, rounding is far from mattering
FLAT = 10.0  # an eigenvalue that stays within this many times its noise is that of a flat mode


class Context(NamedTuple):
    """What all correctors of a trace share."""

    pause: Callable[[], None]
    """Is called now and then, and may raise to end the work."""
    exact: bool
    """Whether the mesh has all symmetries of the problem, and so splits no multiple eigenvalue."""


class Corrector:
    """Computes the points of one branch, within its symmetry class. All methods are collective."""

    def __init__(
        self,
        family: ParametrizedProblem,
        context: Context,
        like: Point,
        within: float,
        nullity: int,
    ) -> None:
        """The class is that of the symmetries which move `like` by less than `within`."""
        self.family, self.context, self.nullity = family, context, nullity
        self.iterations = 0
        """The Newton steps of the last correction."""
        self.flat_modes: Sequence[PETSc.Vec] = ()
        """Those of the last state. Nothing fixes a point along them, so no step moves there."""
        self._project = None
        if family.symmetries and within and not family.is_zero(like):
            # At one value the equation may have more symmetries than along the branch.
            functional = family.at(family.generic)
            force = functional.dual(like.u) - functional.derivative(like.u)
            self._project = family.symmetries.projection(
                [like.u, force], Subspace(functional), within * math.sqrt(functional.dofs.free)
            )
        if self._project:
            # A map may keep this solution and its force, and yet not be one of the equation's.
            image = family.hessian(like) @ self._project(family.probes[-1])
            if not (self._project(image) - image).norm() <= SAME_SOLUTION.converged * image.norm():
                self._project = None

    def correct(
        self,
        guess: Point,
        normal: Point | None,
        reach: float,
        scale: Scale,
        near: Conditioning = UNKNOWN,
        *,
        tight: bool = False,
    ) -> Point | None:
        """The solution on the plane through the guess, or with no `normal`, at its λ.

        None if there is none within `reach` of the guess. `near` is that of a neighbour.
        """
        family = self.family
        place = guess = self.in_class(guess)
        normal = normal and self.in_class(normal)
        goal, rounding = (TIGHT if tight else TOLERANCE) * reach, family.residual_rounding(guess)
        amplification, before, last = near.amplification, math.inf, math.inf
        for self.iterations in range(MOST_TIGHT_STEPS if tight else MOST_STEPS):
            self.context.pause()
            if not math.isfinite((derivative := family.derivative(place)).norm()):
                return None
            residual = family.dual_norm(derivative)
            error = residual * amplification if amplification else math.inf
            # The bound on the rounding error is generous, so a first step may still gain much.
            if error <= goal or residual <= rounding / (1 if self.iterations else 30):
                return place
            outside = self._project and self._project(derivative).norm() < 0.1 * derivative.norm()
            if outside and residual > 100 * rounding:
                self._project = None  # the problem has those symmetries only nearly
            finest = 1e-5 if tight else min(error, 1e-3)
            far = tight and 30 * STAGNANT * reach < last < math.inf  # a fine solve would be wasted
            accuracy = max(0.3 * goal / error, 1e-3 if far else finest)
            step = self._across(place, normal, scale, near, min(accuracy, 3e-3))
            if step is None:
                return None
            size = family.length(step, scale)
            if size > 0.7 * last and residual > before / 2 and last <= STAGNANT * reach:
                return place
            if size > max(last, STAGNANT * reach) and residual > before and not tight:
                return None
            amplification, before, last = max(amplification, size / residual), residual, size
            place -= step * (reach / 2 / max(size, reach / 2))
            if family.length(place - guess, scale) > reach:
                return None
        return None

    def tangent(
        self,
        place: Point,
        guess: Point,
        scale: Scale,
        near: Conditioning = UNKNOWN,
        *,
        tight: bool = False,
    ) -> Point | None:
        """The tangent at a solution that points the way of the guess."""
        family, tangent = self.family, self.in_class(guess)
        self._slope(place, scale, near, precise=True)
        accuracy = TANGENT_ACCURACY**2 if tight else TANGENT_ACCURACY
        for _ in range(3):
            tangent *= 1 / family.length(tangent, scale)
            step = self._across(place, tangent, scale, near, accuracy, of_the_normal=True)
            if step is None:
                return None
            tangent -= step
            # Next to a fold, it takes a second solve to tell which way λ goes.
            error = 10 * accuracy * family.length(step, scale)
            if error <= abs(tangent.parameter) / scale.parameter + EPSILON:
                break
        return tangent * (1 / family.length(tangent, scale))

    def state(
        self,
        place: Point,
        tangent: Point,
        scale: Scale,
        spacing: float,
        before: State | None = None,
        guess: Sequence[Eigenpair] | None = None,
        flat: int | None = None,
    ) -> State:
        """Add the spectrum to a point, which lies about `spacing` from the point `before` it.

        With a `guess`, which may be empty, the eigenvalue nearest zero is computed precisely.
        `flat` is the number of flat modes, unless that is to be found out.
        """
        family, near = self.family, before.conditioning if before else UNKNOWN
        tangent *= 1 / family.length(tangent, scale)
        family.follow_principal_part(place)
        if before is None or before.renewals != family.renewals or near.softness < SOFT:
            family.measure_noise(place, scale)
        functional = family.at(place.parameter)
        found = spectrum(
            functional,
            place.u,
            before.index if before else 1,
            self.context.pause,
            neutral_modes(functional, place.u, self.nullity),
            guess or (),
            ROUGH_EIGENVALUE if guess is None else PRECISION,
            with_modes=True,
            zero=before.zero if before and guess is None else family.eigenvalue_rounding,
        )
        pairs = found.modes[: sum(value < MARGIN for value, _ in found.modes) + 1]
        raw, modes = np.array([value for value, _ in pairs]), [x for _, x in pairs]
        close, slopes = np.flatnonzero(abs(raw) < FAR), np.zeros(len(raw))
        waves = [*family.probes, *(modes[k] for k in close)]
        nudge = NUDGE * spacing * family.inwards(place.parameter)
        nudge *= 1 if tangent.parameter > 0 else -1
        here, there = (family.curvatures(each, waves) for each in (place, place + tangent * nudge))
        rates = np.nan_to_num((there - here) / nudge, posinf=0, neginf=0)
        raw[close], slopes[close] = here[3:], rates[3:]  # which has the least rounding error
        zero = max(family.eigenvalue_rounding, ZERO * min(abs(rates).max(), 1))
        if flat is None:
            flat = self._count_flat(raw, modes, tangent, scale, zero, before)
        dropped, kept = map(np.sort, np.split(np.argsort(abs(raw)), [min(flat, len(raw) - 1)]))
        self.flat_modes = [modes[k] for k in dropped]
        raw, slopes, modes = raw[kept], slopes[kept], [modes[k] for k in kept]
        values = self._merged(place, raw, slopes, modes)
        conditioning = self._conditioning(place, scale, near, values, slopes, modes)
        noises, uncertainty = np.full(len(values), zero), conditioning.uncertainty
        for k in np.flatnonzero(abs(values) < 100 * uncertainty):
            nudge = NUDGE * spacing + uncertainty
            noises[k] += 4 * uncertainty * self.steepness(place, tangent, scale, modes[k], nudge)
        index, unsure = int((values < -noises).sum()), int((abs(values) <= noises).sum())
        heading = 1 if tangent.parameter > 0 else -1
        if unsure and before:
            index, heading = min(max(before.index, index), index + unsure), before.heading
        elif unsure and abs(tangent.parameter) <= TANGENT_ACCURACY**2 * scale.parameter:
            heading = 0
        PETSc.garbage_cleanup(functional.comm)
        return State(
            place=place,
            tangent=tangent,
            scale=scale,
            conditioning=conditioning,
            values=values,
            slopes=slopes,
            zero=zero,
            noises=noises,
            spreads=abs(values - raw),
            modes=modes,
            pairs=found.pairs,
            flat_modes=self.flat_modes,
            probes=here[:3],
            probe_slopes=rates[:3],
            renewals=family.renewals,
            index=index,
            heading=heading,
        )

    def pushes(self, state: State, modes: Sequence[PETSc.Vec]) -> Array:
        """The force of the parameter along each mode: ∂E′/∂λ applied to it."""
        slope = self._slope(state.place, state.scale, state.conditioning, precise=True)
        return dots(slope, modes)

    def steepness(
        self, place: Point, tangent: Point, scale: Scale, mode: PETSc.Vec, nudge: float
    ) -> float:
        """The rate at which a mode's curvature changes across the branch, where errors lie."""
        family, along = self.family, Point(mode * (scale.u / self.family.rms(mode)), 0.0)
        normal = along * (tangent.parameter / scale.parameter)
        normal -= Point(0 * mode, scale.parameter * family.dot(tangent, along, scale))
        way = 1 if normal.parameter * family.inwards(place.parameter) >= 0 else -1
        here, there = (
            family.curvatures(x, [mode])[0] for x in (place, place + normal * way * nudge)
        )
        return float(np.nan_to_num(abs(there - here), posinf=0)) / nudge

    def excludes(self, mode: PETSc.Vec) -> bool:
        """Whether a mode breaks a symmetry of the branch, so that no error lies along it."""
        return bool(self._project and self._project(mode).norm() < 1e-2 * mode.norm())

    def in_class(self, place: Point) -> Point:
        return Point(self._project(place.u), place.parameter) if self._project else place

    def _count_flat(
        self,
        values: Array,
        modes: Sequence[PETSc.Vec],
        tangent: Point,
        scale: Scale,
        zero: float,
        before: State | None,
    ) -> int:
        """The number of modes across the branch whose eigenvalues stay as good as zero."""
        family, count = self.family, 0
        for k in np.flatnonzero(abs(values) <= FLAT * zero).tolist():
            along = Point(modes[k] * (scale.u / family.rms(modes[k])), 0.0)
            count += abs(family.dot(tangent, along, scale)) < 0.1
        if before is None:
            return count
        # One that has merely been caught at its zero was not small a step earlier.
        return min(count, before.flat + int((abs(before.values) <= FLAT**4 * zero).sum()))

    def _slope(
        self, place: Point, scale: Scale, near: Conditioning, *, precise: bool = False
    ) -> PETSc.Vec:
        """∂E′/∂λ, by a difference whose step balances its truncation against the noise."""
        share = float(np.clip(near.floor ** (1 / 3) / 3, *DIFFERENCE))
        return self.family.parameter_derivative(place, share * scale.parameter, precise=precise)

    def _merged(
        self, place: Point, values: Array, slopes: Array, modes: Sequence[PETSc.Vec]
    ) -> Array:
        """The eigenvalues, with the parts of each multiple one replaced by their mean."""
        gaps = np.diff(values)
        widths = TOGETHER * np.minimum(abs(slopes[1:]), 1)
        if not self.context.exact:
            functional = self.family.at(place.parameter)
            for k in np.flatnonzero(abs(values[1:]) + abs(values[:-1]) < MARGIN).tolist():
                # A mesh splits a pair of eigenvalues by a small share of what it moves them.
                jump = roughness(functional, modes[k], direction=True)
                widths[k] = max(widths[k], jump ** (2 * functional.dofs.degree) / 4, jump**2 / 300)
        groups = np.split(values, np.flatnonzero(gaps > widths) + 1)
        return np.concatenate([np.full(len(each), each.mean()) for each in groups])

    def _conditioning(
        self,
        place: Point,
        scale: Scale,
        near: Conditioning,
        values: Array,
        slopes: Array,
        modes: Sequence[PETSc.Vec],
    ) -> Conditioning:
        """From the equation's part along each mode, which is one equation in u and λ."""
        family, rounding = self.family, self.family.residual_rounding(place)
        derivative, slope = family.derivative(place), self._slope(place, scale, near)
        amplification = family.rms(family.probes[0]) / scale.u
        floor, softness = rounding * amplification, 1.0
        uncertainty = floor + family.dual_norm(derivative) * amplification
        for k in np.flatnonzero(abs(values) < MARGIN).tolist():
            mode = modes[k]
            if self.excludes(mode):
                continue
            amplitude, push = scale.u / family.rms(mode), abs(slope.dot(mode))
            noise = rounding + EPSILON * abs(place.parameter) * push
            residual = abs(derivative.dot(mode)) + noise
            gradient = max(
                math.hypot(
                    max(abs(values[k]), family.eigenvalue_rounding) * amplitude,
                    push * scale.parameter,
                ),
                math.sqrt(residual * abs(slopes[k]) * amplitude),  # at a double root
            )
            uncertainty, floor = max(uncertainty, residual / gradient), max(floor, noise / gradient)
            amplification = max(amplification, 1 / gradient)
            softness = min(softness, gradient / amplitude)
        digits = EPSILON * (1 + abs(place.parameter) / scale.parameter)
        return Conditioning(2 * uncertainty + digits, 2 * floor + digits, amplification, softness)

    def _across(
        self,
        place: Point,
        normal: Point | None,
        scale: Scale,
        near: Conditioning,
        accuracy: float,
        *,
        of_the_normal: bool = False,
    ) -> Point | None:
        """The z across the normal with J z = E′, or J z = J normal; J is E′'s Jacobian in (u, λ).

        A reflection takes the functions at fixed λ to that plane, which leaves the Hessian plus an
        operator of rank one. So the usual preconditioner serves, also at a fold.
        """
        family, right = self.family, self.family.derivative(place)
        slope = None if normal is None else self._slope(place, scale, near)
        functional, hessian = family.at(place.parameter), family.hessian(place)
        additions = [(dual, dual) for dual in map(functional.dual, self.flat_modes)]
        if normal is not None and slope is not None:
            if of_the_normal:
                right = hessian @ normal.u + slope * normal.parameter
                # Along a vertical branch that is only rounding, which has no solution.
                noise = family.eigenvalue_rounding * math.sqrt(
                    normal.u.dot(functional.dual(normal.u))
                )
                if (
                    near.softness < 1e3 * family.eigenvalue_rounding
                    or abs(normal.parameter) < 1e-6 * scale.parameter
                ):
                    right *= float(family.dual_norm(right) > noise)
            unit = normal * (1 / family.length(normal, scale))
            mirror = Point(unit.u, unit.parameter + math.copysign(scale.parameter, unit.parameter))
            gauge = family.weights * mirror.u * (2 / (family.length(mirror, scale) * scale.u) ** 2)
            additions.append((-(hessian @ mirror.u + slope * mirror.parameter), gauge))
        # A rougher solve would overlook the softest mode.
        accuracy = min(accuracy, near.softness / 10) * (QUASILINEAR if family.quasilinear else 1)
        right = self._project(right) if self._project else right
        x = functional.solver.solve_updated(
            hessian, additions, right, max(accuracy, FINEST_ACCURACY)
        )
        if x is None:
            return None
        step = self.in_class(Point(x, 0.0))
        return step if normal is None else step - mirror * step.u.dot(gauge)
