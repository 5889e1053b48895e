"""The state of a point on a branch: its tangent, its lowest eigenvalues and its Morse index."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.branches.corrector import THRESHOLDS as CORRECTOR
from nwplmm_fenicsx.branches.corrector import UNKNOWN, Conditioning, Corrector
from nwplmm_fenicsx.branches.parametrized_problem import EPSILON, ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import dots
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.spectra.spectrum import MARGIN, PRECISION, ZERO, spectrum
from nwplmm_fenicsx.symmetry.motions import neutral_modes


@dataclass(frozen=True)
class StateThresholds:
    """How the eigenvalues along a branch are computed, grouped and trusted."""

    loose_precision: float = 0.1
    """Away from events, this relative error in the eigenvalue nearest zero is enough."""
    difference_step: float = 2e-3
    """An eigenvalue's slope is a difference quotient over this fraction of the `spacing`."""
    far: float = 1.5
    """An eigenvalue beyond this cannot reach zero within a step, and needs no slope."""
    soft: float = 0.03
    """Above this `Conditioning.softness`, rounding is too small to be measured again."""
    sensitive: float = 100.0
    """An eigenvalue within this many uncertainties of zero feels the error of the point."""
    safety: float = 4.0
    """A point's error moves an eigenvalue by at most this many times the first-order estimate."""
    event_margin: float = 30.0
    """The uncertainty along a branch is an estimate, so an event may lie this many times as far."""
    together: float = 1e-5
    """Eigenvalues that cross zero within this fraction of the scale are one multiple eigenvalue."""
    splitting: float = 1 / 4
    """A mesh splits a multiple eigenvalue by at most this times roughness^(2 degree)."""
    least_splitting: float = 1 / 300
    """At corners, a mesh of any degree may split an eigenvalue by this times roughness²."""
    flat: float = 10.0
    """An eigenvalue that stays within this many times `zero_bound` is that of a flat mode."""
    was_flat: float = 1e4
    """An eigenvalue above this many times `zero_bound` a step earlier is only passing zero."""
    across: float = 0.1
    """A mode lies across the branch if its cosine with the tangent is below this."""


THRESHOLDS = StateThresholds()


@dataclass(frozen=True, eq=False)
class State:
    """A solution on a branch, with its tangent and the lower end of its spectrum."""

    point: Point
    tangent: Point
    """The tangent of length 1 in the direction of travel."""
    scale: Scale
    conditioning: Conditioning
    eigenvalues: Array
    """The Hessian's lowest eigenvalues, rising. The parts of a multiple one have their mean."""
    slopes: Array
    """The derivatives of the eigenvalues along the tangent."""
    zero_bound: float
    """Rounding or the mesh decides on the sign of an eigenvalue that is smaller than this."""
    eigenvalue_errors: Array
    """For each eigenvalue, `zero_bound` plus the effect of the uncertainty of the point."""
    splittings: Array
    """How far the mesh has moved each part of a multiple eigenvalue from the parts' mean."""
    modes: Sequence[PETSc.Vec]
    """The eigenvectors that belong to the eigenvalues."""
    pairs: Sequence[Eigenpair]
    """Approximate eigenpairs, the neutral modes included, as a start for a neighbour's spectrum."""
    flat_modes: Sequence[PETSc.Vec]
    """Modes whose eigenvalues stay at 0, such as the moves of a spike far from the boundary."""
    probe_curvatures: Array
    """The second derivative of the energy along each of the problem's probe vectors."""
    probe_slopes: Array
    """The derivatives of the probe curvatures along the tangent."""
    renewals: int
    """Which of the problem's inner products the eigenvalues and the curvatures are relative to."""
    index: int
    """The Morse index."""
    heading: int
    """The way in which λ goes: 1 if it rises, -1 if it falls, and 0 on a vertical branch."""

    @property
    def flat_count(self) -> int:
        return len(self.flat_modes)

    @property
    def uncertainty(self) -> float:
        return self.conditioning.uncertainty

    @property
    def singular(self) -> bool:
        """Whether an eigenvalue is zero within its error."""
        return bool((abs(self.eigenvalues) <= self.eigenvalue_errors).any())

    @property
    def uncertainty_along(self) -> float:
        """How far along the branch a point with exactly this λ may lie. Near a fold that is far."""
        pace = abs(self.tangent.parameter) / self.scale.parameter
        return self.uncertainty / max(pace, math.sqrt(self.uncertainty))

    @property
    def may_be_an_event(self) -> bool:
        """Whether an eigenvalue is zero somewhere within the `uncertainty_along` the branch."""
        change = THRESHOLDS.event_margin * self.uncertainty_along * abs(self.slopes)
        return bool((abs(self.eigenvalues) <= self.eigenvalue_errors + change).any())

    @property
    def softest(self) -> int:
        """The position of the eigenvalue nearest zero."""
        return int(np.abs(self.eigenvalues).argmin())

    def at(self, point: Point, tangent: Point | None = None) -> "State":
        """Return this state at another point, which is so near that it has the same spectrum."""
        return replace(self, point=point, tangent=tangent or self.tangent)

    def reversed(self) -> "State":
        """Return this state for travel in the opposite direction."""
        return replace(self._with_tangent_times(-1), heading=-self.heading)

    def with_scale(self, problem: ParametrizedProblem, scale: Scale) -> "State":
        """Return this state with lengths relative to another scale. Collective."""
        factor, old = 1 / problem.length(self.tangent, scale), self.conditioning
        stretch = max(self.scale.u / scale.u, self.scale.parameter / scale.parameter)
        lengths = (x * stretch for x in (old.uncertainty, old.rounding, old.amplification))
        new = Conditioning._make([*lengths, old.softness])
        return replace(self._with_tangent_times(factor), scale=scale, conditioning=new)

    def _with_tangent_times(self, factor: float) -> "State":
        slopes, of_probes = self.slopes * factor, self.probe_slopes * factor
        return replace(self, tangent=self.tangent * factor, slopes=slopes, probe_slopes=of_probes)


def compute_state(
    corrector: Corrector,
    point: Point,
    tangent: Point,
    scale: Scale,
    spacing: float,
    before: State | None = None,
    pairs: Sequence[Eigenpair] | None = None,
    flat_count: int | None = None,
) -> State:
    """Add the lowest eigenvalues to a solution, and tell the corrector its flat modes. Collective.

    `spacing` is about the distance to the neighbouring points. Where an eigenvalue has no certain
    sign, the index and the heading are those of the state `before`. With initial `pairs`, even an
    empty list, the eigenvalue nearest zero is precise. Flat modes are counted unless that is given.
    """
    problem, near = corrector.problem, before.conditioning if before else UNKNOWN
    tangent *= 1 / problem.length(tangent, scale)
    problem.follow_principal_part(point)
    if before is None or before.renewals != problem.renewals or near.softness < THRESHOLDS.soft:
        problem.measure_noise(point, scale)
    functional = problem.at(point.parameter)
    found = spectrum(
        functional,
        point.u,
        before.index if before else 1,
        corrector.context.check_interrupt,
        neutral_modes(functional, point.u, corrector.nullity),
        pairs or (),
        THRESHOLDS.loose_precision if pairs is None else PRECISION,
        with_modes=True,
        zero=before.zero_bound if before and pairs is None else problem.eigenvalue_rounding,
    )
    lowest = found.modes[: sum(value < MARGIN for value, _ in found.modes) + 1]
    raw, modes = np.array([value for value, _ in lowest]), [x for _, x in lowest]

    # A Rayleigh quotient has less rounding error than the eigensolver's value, and gives the slope.
    close, slopes = np.flatnonzero(abs(raw) < THRESHOLDS.far), np.zeros(len(raw))
    directions, probes = [*problem.probes, *(modes[k] for k in close)], len(problem.probes)
    heading = 1 if tangent.parameter > 0 else -1
    step = THRESHOLDS.difference_step * spacing * problem.inwards(point.parameter) * heading
    here, there = (problem.curvatures(x, directions) for x in (point, point + tangent * step))
    rates = np.nan_to_num((there - here) / step, posinf=0, neginf=0)
    raw[close], slopes[close] = here[probes:], rates[probes:]
    zero = max(problem.eigenvalue_rounding, ZERO * min(abs(rates).max(), 1))

    if flat_count is None:  # a flat mode lies across the branch, and its eigenvalue stays small
        small = [modes[k] for k in np.flatnonzero(abs(raw) <= THRESHOLDS.flat * zero)]
        cosines = (problem.dot(tangent, _unit_direction(problem, x, scale), scale) for x in small)
        flat_count = sum(abs(cosine) < THRESHOLDS.across for cosine in cosines)
        if before:
            were_small = int((abs(before.eigenvalues) <= THRESHOLDS.was_flat * zero).sum())
            flat_count = min(flat_count, before.flat_count + were_small)
    dropped, kept = map(np.sort, np.split(np.argsort(abs(raw)), [min(flat_count, len(raw) - 1)]))
    corrector.flat_modes = [modes[k] for k in dropped]
    raw, slopes, modes = raw[kept], slopes[kept], [modes[k] for k in kept]
    values = _merge_multiple(corrector, point, raw, slopes, modes)

    conditioning = _conditioning(corrector, point, scale, near, values, slopes, modes)
    errors, uncertainty = np.full(len(values), zero), conditioning.uncertainty
    for k in np.flatnonzero(abs(values) < THRESHOLDS.sensitive * uncertainty):
        step = THRESHOLDS.difference_step * spacing + uncertainty
        rate = eigenvalue_sensitivity(problem, point, tangent, scale, modes[k], step)
        errors[k] += THRESHOLDS.safety * uncertainty * rate
    index, unsure = int((values < -errors).sum()), int((abs(values) <= errors).sum())
    if unsure and before:
        index, heading = min(max(before.index, index), index + unsure), before.heading
    elif unsure and abs(tangent.parameter) <= CORRECTOR.vertical * scale.parameter:
        heading = 0
    PETSc.garbage_cleanup(functional.comm)
    return State(
        point=point,
        tangent=tangent,
        scale=scale,
        conditioning=conditioning,
        eigenvalues=values,
        slopes=slopes,
        zero_bound=zero,
        eigenvalue_errors=errors,
        splittings=abs(values - raw),
        modes=modes,
        pairs=found.pairs,
        flat_modes=corrector.flat_modes,
        probe_curvatures=here[:probes],
        probe_slopes=rates[:probes],
        renewals=problem.renewals,
        index=index,
        heading=heading,
    )


def transversality(corrector: Corrector, state: State, modes: Sequence[PETSc.Vec]) -> Array:
    """Return ∂E′/∂λ on each mode, which on a kernel is 0 only at a branch point. Collective."""
    near = state.conditioning
    return dots(corrector.parameter_derivative(state.point, state.scale, near, precise=True), modes)


def eigenvalue_sensitivity(
    problem: ParametrizedProblem,
    point: Point,
    tangent: Point,
    scale: Scale,
    mode: PETSc.Vec,
    step: float,
) -> float:
    """Return the rate at which a mode's eigenvalue changes across the branch, where errors lie.

    It is a difference quotient over this step, in the plane of the mode and λ. Collective.
    """
    along = _unit_direction(problem, mode, scale)
    normal = along * (tangent.parameter / scale.parameter)
    normal -= Point(0 * mode, scale.parameter * problem.dot(tangent, along, scale))
    sign = 1 if normal.parameter * problem.inwards(point.parameter) >= 0 else -1
    here, there = (problem.curvatures(x, [mode])[0] for x in (point, point + normal * sign * step))
    return float(np.nan_to_num(abs(there - here), posinf=0)) / step


def _unit_direction(problem: ParametrizedProblem, mode: PETSc.Vec, scale: Scale) -> Point:
    return Point(mode * (scale.u / problem.rms(mode)), 0.0)


def _merge_multiple(
    corrector: Corrector, point: Point, values: Array, slopes: Array, modes: Sequence[PETSc.Vec]
) -> Array:
    """Return the eigenvalues, with the parts of each multiple one replaced by their mean."""
    widths = THRESHOLDS.together * np.minimum(abs(slopes[1:]), 1)
    if not corrector.context.mesh_is_symmetric:
        functional = corrector.problem.at(point.parameter)
        for k in np.flatnonzero(abs(values[1:]) + abs(values[:-1]) < MARGIN).tolist():
            # A mesh splits a pair of eigenvalues by a small fraction of what it moves them.
            jump = roughness(functional, modes[k], direction=True)
            smooth = THRESHOLDS.splitting * jump ** (2 * functional.dofs.degree)
            widths[k] = max(widths[k], smooth, THRESHOLDS.least_splitting * jump**2)
    groups = np.split(values, np.flatnonzero(np.diff(values) > widths) + 1)
    return np.concatenate([np.full(len(each), each.mean()) for each in groups])


def _conditioning(
    corrector: Corrector,
    point: Point,
    scale: Scale,
    near: Conditioning,
    values: Array,
    slopes: Array,
    modes: Sequence[PETSc.Vec],
) -> Conditioning:
    """Estimate how well a point is determined.

    The part of E′ = 0 along each soft mode is one scalar equation in that mode and λ. Its residual
    over its gradient is the distance from the branch.
    """
    problem = corrector.problem
    rounding, derivative = problem.residual_rounding(point), problem.derivative(point)
    lambda_derivative = corrector.parameter_derivative(point, scale, near)
    amplification = problem.rms(problem.probes[0]) / scale.u
    from_rounding, softness = rounding * amplification, 1.0
    uncertainty = from_rounding + problem.dual_norm(derivative) * amplification
    for k in np.flatnonzero(abs(values) < MARGIN).tolist():
        mode = modes[k]
        if corrector.breaks_symmetry(mode):
            continue
        amplitude, by_parameter = scale.u / problem.rms(mode), abs(lambda_derivative.dot(mode))
        noise = rounding + EPSILON * abs(point.parameter) * by_parameter
        residual = abs(derivative.dot(mode)) + noise
        by_mode = max(abs(values[k]), problem.eigenvalue_rounding) * amplitude
        gradient = max(
            math.hypot(by_mode, by_parameter * scale.parameter),
            math.sqrt(residual * abs(slopes[k]) * amplitude),  # at a double root
        )
        uncertainty = max(uncertainty, residual / gradient)
        from_rounding = max(from_rounding, noise / gradient)
        amplification = max(amplification, 1 / gradient)
        softness = min(softness, gradient / amplitude)
    ulp = EPSILON * (1 + abs(point.parameter) / scale.parameter)  # the last digit of the point
    return Conditioning(2 * uncertainty + ulp, 2 * from_rounding + ulp, amplification, softness)
