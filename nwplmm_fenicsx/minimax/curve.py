"""The curve φ(α) = E(p(v(α))) that a step rule searches along."""

import math

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.minimax.iterate import Iterate, Step
from nwplmm_fenicsx.minimax.peak import THRESHOLDS, Peak, predict_peak, select_peak
from nwplmm_fenicsx.minimax.subspace import combination


class Curve:
    """The function φ(α) = E(p(v(α))), with v(α) = (v + α d) / ‖v + α d‖.

    The whole curve lies in span(L, v, d), so no trial needs a linear solve. Trials are
    collective, and are remembered.
    """

    def __init__(self, point: Iterate, direction: PETSc.Vec) -> None:
        self._point, self._evaluator = point, point.evaluator
        self._subspace = point.half_space.extended(direction)
        self._length = math.sqrt(max(self._subspace.gram[-1, -1], 0.0))
        here = np.append(point.coefficients, 0.0)
        self._peaks: dict[float, Peak | None] = {
            0.0: Peak(here, self._evaluator.expand(self._subspace, here))
        }
        error = THRESHOLDS.peak_error * point.gradient_norm if self._evaluator.inexact else 0.0
        self._last_step = max(THRESHOLDS.last_step, math.sqrt(error / point.norm))
        self.natural_step = 1 / max(point.t, self._length)

    def change(self, step: float) -> float:
        """Return φ(α) - φ(0), which is infinite where the peak is lost.

        Near a solution this difference sinks below the rounding of E. There it is taken from
        the slopes, by the trapezoidal rule, which gives Hager and Zhang's approximate conditions.
        """
        peak, origin = self._peak(step), self._peak(0.0)
        if peak is None or origin is None:
            return math.inf
        change = peak.expansion.energy - origin.expansion.energy
        scale = max(abs(origin.expansion.energy), self._point.norm**2)
        by_slopes = step * (self.slope(0.0) + self.slope(step)) / 2
        noise = self._evaluator.functional.resolution * scale
        return float(by_slopes if abs(change - by_slopes) <= noise else change)

    def slope(self, step: float) -> float:
        """Return φ′(α) = t̂ ⟨E′(p(v(α))), d⟩, which is NaN where the peak is lost."""
        peak = self._peak(step)
        if peak is None:
            return math.nan
        return float(peak.coefficients[-2] * peak.expansion.gradient[-1])

    def _peak(self, step: float) -> Peak | None:
        """Return p(v(α)) in the basis (L, v, d), where the coefficient of v is the paper's t̂."""
        if step not in self._peaks:
            reached = {known: peak for known, peak in self._peaks.items() if peak is not None}
            last = max(known for known in reached if known < step) if step > 0 else 0.0
            first_angle, angle = math.atan(last * self._length), math.atan(step * self._length)
            turns = math.ceil((angle - first_angle) / THRESHOLDS.max_turn)
            angles = (first_angle + (angle - first_angle) * k / turns for k in range(1, turns))
            peak: Peak | None = reached[last]
            for stage in [*(math.tan(each) / self._length for each in angles), step]:
                peak = self._follow(peak, last, stage) if peak else None
                last = stage
            self._peaks[step] = peak
        return self._peaks[step]

    def _follow(self, peak: Peak, last: float, step: float) -> Peak | None:
        """Ascend from the paper's guess t v(α) + w^L, with t and w^L from the peak at `last`."""
        span = np.eye(len(self._subspace))[:, :-1]
        span[-1, -1] = step
        guess = peak.coefficients[:-1].copy()
        guess[-1] *= self._stretch(last) / self._stretch(step)
        return select_peak(
            lambda coefficients: self._evaluator.expand(self._subspace, coefficients),
            self._subspace.gram,
            span,
            predict_peak(peak, self._subspace.gram, span, span @ guess),
            last_step=self._last_step,
        )

    def _stretch(self, step: float) -> float:
        """Return ‖v + α d‖."""
        return math.sqrt(self._subspace.gram[-2, -2] + (step * self._length) ** 2)

    def advance(self, step: float) -> Iterate | None:
        """Return the next iterate p(v(α)); None if the peak is lost there."""
        peak = self._peak(step)
        if peak is None:
            return None
        v, direction = self._subspace.vectors[-2:]
        stretch, t_hat = self._stretch(step), float(peak.coefficients[-2])
        moved = combination([1 / stretch, step / stretch], [v, direction])
        return Iterate(
            self._evaluator,
            self._subspace.first(len(self._subspace) - 2).extended(moved),
            np.append(peak.coefficients[:-2], t_hat * stretch),
            peak.expansion.energy,
            Step(step, direction, t_hat),
        )
