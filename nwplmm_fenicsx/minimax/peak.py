"""The peak selection p(v) of Li and Zhou: a local maximum of E on the half space [L, v].

The half space has only a few dimensions, so this is a trust-region ascent on small NumPy arrays.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nwplmm_fenicsx.minimax.protocol import TINY, Array, Expansion


@dataclass(frozen=True)
class PeakThresholds:
    """How peaks are found and followed. Lengths are relative to the norm of the current point."""

    max_step: float = 0.25
    """A longer step than this may land on another branch of peaks."""
    last_step: float = 1e-5
    """The ascent ends with a step below this, which leaves the square of it as the error."""
    safe_step: float = 1e-3
    """A step below this is accepted unchecked, as rounding hides its change of the energy."""
    max_prediction: float = 0.05
    """A Taylor model is followed at most this far without a look at the energy."""
    max_path: float = 25.0
    """The ascent gives up when its steps could have covered this length."""
    max_approach: float = 0.75
    """One step covers at most this fraction of the distance to L, and so stays in [L, v]."""
    collapsed: float = 1e-6
    """The ascent has fallen into L at this distance from it."""
    unbounded: float = 1e4
    """The energy has no maximum that way once the norm has grown by this factor."""
    flat: float = 1e-9
    """A curvature below this fraction of the most negative one is rounding, and not convex."""
    clear_entry: float = 0.1
    """An entry of a unit vector above this has a sign that rounding does not change."""
    max_turn: float = 0.4
    """The vector v turns by at most this angle at a time, which keeps the peak on one branch."""
    peak_error: float = 1e-3
    """A method with inexact gradients can bear an error in the peak of this fraction of ‖g‖."""
    first_t: float = 1 / 32
    """The first ascent starts at this fraction of the peak's t, as t = 1 does in the paper."""
    first_max_step: float = 0.07
    """The first ascent chooses the branch of peaks, so its relative steps are this short."""
    nearly_in_support: float = 0.99
    """A seed with this fraction of its squared norm in L gives a nearly singular Gram matrix."""
    downhill_steps: int = 16
    """At most so many gradient steps lead from u = 0 towards the minimum below it."""
    downhill_accuracy: float = 1e-3
    """The accuracy of the Riesz solves in steps that only choose a ray, which need no more."""


THRESHOLDS = PeakThresholds()


class Peak(NamedTuple):
    """A local maximum on a half space, and the energy there to second order."""

    coefficients: Array
    expansion: Expansion


def select_peak(
    expand: Callable[[Array], Expansion],
    gram: Array,
    span: Array,
    guess: Array,
    max_step: float = THRESHOLDS.max_step,
    last_step: float = THRESHOLDS.last_step,
) -> Peak | None:
    """Ascend to a local maximum on a half space; None if there is none that way. Collective.

    All points, also the result, are coefficients in one basis, which may span more than [L, v].

    Args:
        expand: Gives the energy to second order at a point.
        gram: The inner products of the basis.
        span: Its columns are the basis (L, v) of the half space.
        guess: The point of the half space where the ascent starts.
        max_step: The shorter this is, the closer the ascent keeps to the flow of the gradient.
        last_step: A step below this is taken on the Taylor model alone, and ends the ascent.
    """
    # Gram-Schmidt on the columns makes the last coordinate the distance from L.
    frame = span @ np.linalg.inv(np.linalg.cholesky(span.T @ gram @ span)).T
    position = frame.T @ (gram @ guess)
    first_size = _length(position)
    here = expand(frame @ position)
    for _ in range(round(THRESHOLDS.max_path / max_step)):
        size = _length(position)
        collapsed = position[-1] <= THRESHOLDS.collapsed * max(size, first_size)
        if collapsed or size > THRESHOLDS.unbounded * first_size or not here.finite:
            return None
        gradient, hessian = here.gradient @ frame, frame.T @ here.hessian @ frame
        step, concave = _ascent_step(gradient, hessian, size, max_step)
        if concave and _length(step) <= last_step * size:
            return Peak(frame @ (position + step), _recentred(here, frame @ step))
        if step[-1] < (lowest := -THRESHOLDS.max_approach * position[-1]):
            step *= lowest / step[-1]
        there = expand(frame @ (position + step))
        while _length(step) > THRESHOLDS.safe_step * size and not there.energy > here.energy:
            step /= 4
            there = expand(frame @ (position + step))
        position, here = position + step, there
    return None


def predict_peak(peak: Peak, gram: Array, span: Array, guess: Array) -> Array:
    """Improve a guess for the peak on a half space that lies next to that of a known peak.

    The result is the maximum of the known peak's Taylor model, if that is near the guess.
    """
    model = peak.expansion
    gradient = (model.gradient + model.hessian @ (guess - peak.coefficients)) @ span
    try:
        correction = span @ np.linalg.solve(span.T @ model.hessian @ span, -gradient)
    except np.linalg.LinAlgError:
        return guess
    near = correction @ gram @ correction <= THRESHOLDS.max_prediction**2 * (guess @ gram @ guess)
    return guess + correction if near else guess


def _length(vector: Array) -> float:
    return math.hypot(*vector.tolist())


def _ascent_step(
    gradient: Array, hessian: Array, size: float, max_step: float
) -> tuple[Array, bool]:
    """Return Newton's step with each curvature made negative, and whether all were negative."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = gradient @ axes
    # This damping bounds the step, and vanishes fast enough to keep the convergence quadratic.
    step = slopes / np.hypot(curvatures, _length(slopes) / (max_step * size) + TINY)
    concave = bool(curvatures[-1] < THRESHOLDS.flat * abs(curvatures[0]))
    if not concave and _length(step) < THRESHOLDS.safe_step * size:
        # The point is a saddle of the half space. Rounding must not choose the way off it.
        axis = axes[:, -1]
        leading = axis[np.flatnonzero(np.abs(axis) > THRESHOLDS.clear_entry)[0]]
        sign = slopes[-1] if abs(step[-1]) > THRESHOLDS.last_step * size else leading
        step[-1] = math.copysign(10 * THRESHOLDS.safe_step * size, sign)
    return axes @ step, concave


def _recentred(model: Expansion, step: Array) -> Expansion:
    """Return the same quadratic model, expanded about the point after a step."""
    change = model.hessian @ step
    gain = (model.gradient + change / 2) @ step
    return Expansion(model.energy + float(gain), model.gradient + change, model.hessian)
