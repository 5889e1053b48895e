"""Computes the `State` of a point on a branch: its eigenvalues, their errors and its Morse index.

All functions are collective.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.branches.corrector import THRESHOLDS as CORRECTOR
from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.parametrized_problem import EPSILON, ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.branches.state import UNKNOWN, Conditioning, State
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import dots
from nwplmm_fenicsx.spectra.lobpcg import Eigenpair
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.spectra.spectrum import MARGIN, PRECISION, ZERO, spectrum
from nwplmm_fenicsx.symmetry.motions import neutral_modes


@dataclass(frozen=True)
class StabilityThresholds:
    """How the eigenvalues along a branch are computed, grouped and trusted."""

    rough_precision: float = 0.1
    """Away from events, this relative error in the eigenvalue nearest zero is enough."""
    difference_step: float = 2e-3
    """The difference for the eigenvalues' slopes is over this fraction of the step."""
    far: float = 1.5
    """An eigenvalue beyond this cannot reach zero within a step, and needs no slope."""
    soft: float = 0.03
    """Above this softness, rounding is far from mattering, and is not measured again."""
    sensitive: float = 100.0
    """An eigenvalue within this many uncertainties of zero feels the error of the point."""
    safety: float = 4.0
    """The effect of that error is taken to be this many times its first-order estimate."""
    together: float = 1e-5
    """Eigenvalues that cross zero within this fraction of the scale are one multiple eigenvalue."""
    splitting: float = 1 / 4
    """A mesh splits a multiple eigenvalue by at most this times roughness^(2 degree)."""
    least_splitting: float = 1 / 300
    """At corners, a mesh of any degree may split one by this times the square of the roughness."""
    flat: float = 10.0
    """An eigenvalue that stays within this many times its noise is that of a flat mode."""
    was_flat: float = 1e4
    """An eigenvalue above this many times its noise a step earlier is only passing zero."""
    across: float = 0.1
    """A mode lies across the branch if its cosine with the tangent is below this."""


THRESHOLDS = StabilityThresholds()


def compute_state(
    corrector: Corrector,
    point: Point,
    tangent: Point,
    scale: Scale,
    spacing: float,
    before: State | None = None,
    guess: Sequence[Eigenpair] | None = None,
    flat: int | None = None,
) -> State:
    """Add the lower end of the spectrum to a solution, and tell the corrector its flat modes.

    Args:
        corrector: The corrector of the branch.
        point: The solution.
        tangent: The tangent there, of any length.
        scale: The changes of u and of λ that have length 1.
        spacing: About the distance to the neighbouring points.
        before: The previous state. It decides where an eigenvalue has no certain sign.
        guess: With this start, which may be empty, the eigenvalue nearest zero is made precise.
        flat: The number of flat modes, unless that is to be found out.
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
        guess or (),
        THRESHOLDS.rough_precision if guess is None else PRECISION,
        with_modes=True,
        zero=before.zero if before and guess is None else problem.eigenvalue_rounding,
    )
    pairs = found.modes[: sum(value < MARGIN for value, _ in found.modes) + 1]
    raw, modes = np.array([value for value, _ in pairs]), [x for _, x in pairs]

    # A Rayleigh quotient has less rounding error than the eigensolver's value, and gives the slope.
    close, slopes = np.flatnonzero(abs(raw) < THRESHOLDS.far), np.zeros(len(raw))
    directions, probes = [*problem.probes, *(modes[k] for k in close)], len(problem.probes)
    heading = 1 if tangent.parameter > 0 else -1
    step = THRESHOLDS.difference_step * spacing * problem.inwards(point.parameter) * heading
    here, there = (problem.curvatures(x, directions) for x in (point, point + tangent * step))
    rates = np.nan_to_num((there - here) / step, posinf=0, neginf=0)
    raw[close], slopes[close] = here[probes:], rates[probes:]
    zero = max(problem.eigenvalue_rounding, ZERO * min(abs(rates).max(), 1))

    if flat is None:
        small = [modes[k] for k in np.flatnonzero(abs(raw) <= THRESHOLDS.flat * zero)]
        flat = _count_flat(problem, small, tangent, scale, zero, before)
    dropped, kept = map(np.sort, np.split(np.argsort(abs(raw)), [min(flat, len(raw) - 1)]))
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
        zero=zero,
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
    """Return ∂E′/∂λ applied to each mode. On a kernel it vanishes at a branch point, not a fold."""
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

    It is a difference quotient over this step, in the plane of the mode and λ.
    """
    along = _unit_direction(problem, mode, scale)
    normal = along * (tangent.parameter / scale.parameter)
    normal -= Point(0 * mode, scale.parameter * problem.dot(tangent, along, scale))
    sign = 1 if normal.parameter * problem.inwards(point.parameter) >= 0 else -1
    here, there = (problem.curvatures(x, [mode])[0] for x in (point, point + normal * sign * step))
    return float(np.nan_to_num(abs(there - here), posinf=0)) / step


def _unit_direction(problem: ParametrizedProblem, mode: PETSc.Vec, scale: Scale) -> Point:
    return Point(mode * (scale.u / problem.rms(mode)), 0.0)


def _count_flat(
    problem: ParametrizedProblem,
    small: Sequence[PETSc.Vec],
    tangent: Point,
    scale: Scale,
    zero: float,
    before: State | None,
) -> int:
    """Count the modes of `small` eigenvalues that lie across the branch, and were small before."""
    cosines = (problem.dot(tangent, _unit_direction(problem, x, scale), scale) for x in small)
    count = sum(abs(cosine) < THRESHOLDS.across for cosine in cosines)
    if before is None:
        return count
    were_small = int((abs(before.eigenvalues) <= THRESHOLDS.was_flat * zero).sum())
    return min(count, before.flat + were_small)


def _merge_multiple(
    corrector: Corrector, point: Point, values: Array, slopes: Array, modes: Sequence[PETSc.Vec]
) -> Array:
    """Return the eigenvalues, with the parts of each multiple one replaced by their mean."""
    widths = THRESHOLDS.together * np.minimum(abs(slopes[1:]), 1)
    if not corrector.context.exact:
        functional = corrector.problem.at(point.parameter)
        for k in np.flatnonzero(abs(values[1:]) + abs(values[:-1]) < MARGIN).tolist():
            # A mesh splits a pair of eigenvalues by a small fraction of what it moves them.
            step = roughness(functional, modes[k], direction=True)
            smooth = THRESHOLDS.splitting * step ** (2 * functional.dofs.degree)
            widths[k] = max(widths[k], smooth, THRESHOLDS.least_splitting * step**2)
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
    slope = corrector.parameter_derivative(point, scale, near)
    amplification = problem.rms(problem.probes[0]) / scale.u
    floor, softness = rounding * amplification, 1.0
    uncertainty = floor + problem.dual_norm(derivative) * amplification
    for k in np.flatnonzero(abs(values) < MARGIN).tolist():
        mode = modes[k]
        if corrector.excludes(mode):
            continue
        amplitude, by_parameter = scale.u / problem.rms(mode), abs(slope.dot(mode))
        noise = rounding + EPSILON * abs(point.parameter) * by_parameter
        residual = abs(derivative.dot(mode)) + noise
        by_mode = max(abs(values[k]), problem.eigenvalue_rounding) * amplitude
        gradient = max(
            math.hypot(by_mode, by_parameter * scale.parameter),
            math.sqrt(residual * abs(slopes[k]) * amplitude),  # at a double root
        )
        uncertainty, floor = max(uncertainty, residual / gradient), max(floor, noise / gradient)
        amplification = max(amplification, 1 / gradient)
        softness = min(softness, gradient / amplitude)
    digits = EPSILON * (1 + abs(point.parameter) / scale.parameter)
    return Conditioning(2 * uncertainty + digits, 2 * floor + digits, amplification, softness)
