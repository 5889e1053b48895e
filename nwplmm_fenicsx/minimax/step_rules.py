"""The normalized step-size rules of the local minimax method.

A rule is any callable `rule(line, memory)` that returns α > 0, or None if it finds no step.
`memory` is a dict that is empty when a search starts or restarts. φ(α) is the energy after a step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from nwplmm_fenicsx.minimax.curve import Curve
from nwplmm_fenicsx.minimax.directions import Memory

type StepRule = Callable[[Line, Memory], float | None]


class Line:
    """The curve φ(α) = E(p(v(α))), as a step rule sees it. Trials are collective.

    Attributes:
        natural_step: A well-scaled first trial: 1/t moves the iterate by d itself.
    """

    def __init__(self, curve: Curve) -> None:
        self._curve, self.natural_step = curve, curve.natural_step

    def change(self, step: float) -> float:
        """Return φ(α) - φ(0), which is infinite where the peak is lost."""
        return self._curve.change(step)

    def slope(self, step: float) -> float:
        """Return φ′(α), which is NaN where the peak is lost."""
        return self._curve.slope(step)


@dataclass(frozen=True)
class LineSearchThresholds:
    """The safeguards of the line searches. The rules' own parameters are the user's to choose."""

    max_trials: int = 60
    """After so many halvings, a step is below rounding."""
    max_interpolations: int = 20
    """More interpolations are needed only where the branch of peaks ends, and do not help there."""
    margin: float = 0.1
    """A trial keeps this fraction of its bracket from both ends, so that the bracket shrinks."""
    max_extrapolation: float = 4.0
    """Until there is a bracket, each trial is at most this many times the last."""
    exact_slopes: tuple[float, ...] = (1e-6, 1e-4, 1e-2)
    """An exact search asks for each |φ′(α) / φ′(0)| in turn, since rounding may forbid one."""
    max_secant: float = 1e3
    """A Barzilai-Borwein step is at most this many times the natural step."""


THRESHOLDS = LineSearchThresholds()


def _require(condition: bool, requirement: str) -> None:
    if not condition:
        raise ValueError(f"a step rule needs {requirement}")


def _backtrack(line: Line, step: float, shrink: float, sigma: float, slack: float) -> float | None:
    """Shrink a step until φ(α) ≤ φ(0) + slack + σ α φ′(0); None if that never holds."""
    for _ in range(THRESHOLDS.max_trials):
        if line.change(step) <= slack + sigma * step * line.slope(0.0):
            return step
        step *= shrink
    return None


@dataclass(frozen=True, kw_only=True)
class Armijo:
    """The normalized Armijo rule: the largest α = λ ρ^m with φ(α) ≤ φ(0) + σ α φ′(0).

    λ is `first`, and ρ is `shrink`.
    """

    sigma: float = 1e-4
    first: float = 0.1
    shrink: float = 0.5

    def __post_init__(self) -> None:
        _require(0 < self.sigma < 1 and 0 < self.shrink < 1, "sigma and shrink in (0, 1)")
        _require(self.first > 0, "first > 0")

    def __call__(self, line: Line, memory: Memory) -> float | None:
        return _backtrack(line, self.first, self.shrink, self.sigma, 0.0)


@dataclass(frozen=True, kw_only=True)
class Goldstein:
    """The normalized Goldstein rule: an α with σ2 α φ′(0) ≤ φ(α) - φ(0) ≤ σ1 α φ′(0)."""

    sigma1: float = 0.2
    sigma2: float = 0.8

    def __post_init__(self) -> None:
        _require(0 < self.sigma1 < self.sigma2 < 1, "0 < sigma1 < sigma2 < 1")

    def __call__(self, line: Line, memory: Memory) -> float | None:
        short, long, step = 0.0, math.inf, line.natural_step
        for _ in range(THRESHOLDS.max_trials):
            ratio = line.change(step) / (step * line.slope(0.0))
            if ratio < self.sigma1:
                long = step
            elif ratio > self.sigma2:
                short = step
            else:
                return step
            step = min(2 * step, (short + long) / 2)
        return None


@dataclass(frozen=True, kw_only=True)
class Wolfe:
    """The normalized Wolfe-Powell rule of Liu, Xie and Yi.

    It finds an α with φ(α) ≤ φ(0) + σ1 α φ′(0) and φ′(α) ≥ σ2 φ′(0), by cubic interpolation.
    """

    sigma1: float = 1e-4
    sigma2: float = 0.4

    def __post_init__(self) -> None:
        _require(0 < self.sigma1 < self.sigma2 < 1, "0 < sigma1 < sigma2 < 1")

    def __call__(self, line: Line, memory: Memory) -> float | None:
        initial = line.slope(0.0)
        # `short` decreases enough and slopes down, and an acceptable step lies before `long`.
        before, short, long, step = 0.0, 0.0, math.inf, line.natural_step
        for _ in range(THRESHOLDS.max_interpolations):
            decreases = line.change(step) <= self.sigma1 * step * initial
            if decreases and self._flat_enough(line.slope(step), initial):
                return step
            if decreases and line.slope(step) < 0:
                before, short = short, step
            else:
                long = step
            if long < math.inf:
                margin = (long - short) * THRESHOLDS.margin
                step = _interpolate(line, short, long, short + margin, long - margin)
            else:
                least, most = 1 + THRESHOLDS.margin, THRESHOLDS.max_extrapolation
                step = _interpolate(line, before, short, least * short, most * short)
        return None

    def _flat_enough(self, slope: float, initial: float) -> bool:
        return slope >= self.sigma2 * initial


@dataclass(frozen=True, kw_only=True)
class StrongWolfe(Wolfe):
    """The normalized strong Wolfe-Powell rule of Liu, Xie and Yi.

    It finds an α with φ(α) ≤ φ(0) + σ1 α φ′(0) and |φ′(α)| ≤ σ2 |φ′(0)|, by cubic interpolation.
    """

    def _flat_enough(self, slope: float, initial: float) -> bool:
        return abs(slope) <= -self.sigma2 * initial


@dataclass(frozen=True)
class Exact:
    """The exact line search: a local minimizer of φ, to |φ′(α)| ≤ 1e-6 |φ′(0)| or to rounding."""

    def __call__(self, line: Line, memory: Memory) -> float | None:
        for flatness in THRESHOLDS.exact_slopes:
            if step := StrongWolfe(sigma1=flatness / 10, sigma2=flatness)(line, memory):
                return step
        return None


@dataclass(frozen=True, kw_only=True)
class BarzilaiBorwein:
    """The Barzilai-Borwein step (s, s) / (s, y), for steepest descent.

    Zhang and Hager's nonmonotone rule safeguards it: the energy has to fall below an average of
    the past energies, whose weights decay by `decay`.
    """

    sigma: float = 1e-4
    decay: float = 0.85

    def __post_init__(self) -> None:
        _require(0 < self.sigma < 1 and 0 <= self.decay < 1, "sigma in (0, 1), decay in [0, 1)")

    def __call__(self, line: Line, memory: Memory) -> float | None:
        slack, weight = memory.get("slack", 0.0), memory.get("weight", 1.0)
        longest = THRESHOLDS.max_secant * line.natural_step
        first = min(memory.get("secant", line.natural_step), longest)
        step = _backtrack(line, first, 0.5, self.sigma, slack)
        if step is not None:
            memory["weight"] = self.decay * weight + 1
            memory["slack"] = (slack - line.change(step)) * (1 - 1 / memory["weight"])
            # With s along the last direction, (s, s) / (s, y) is the secant step of φ′.
            bend = line.slope(step) - line.slope(0.0)
            memory["secant"] = -step * line.slope(0.0) / bend if bend > 0 else 2 * step
        return step


def _interpolate(line: Line, a: float, b: float, least: float, most: float) -> float:
    """Return the minimizer of the cubic that matches φ and φ′ at a < b, kept within the bounds."""
    slope_a, slope_b = line.slope(a), line.slope(b)
    mean = slope_a + slope_b - 3 * (line.change(b) - line.change(a)) / (b - a)
    # The slopes are made free of units, so that their squares neither overflow nor vanish.
    unit = max(abs(slope_a), abs(slope_b), abs(mean)) or 1.0
    slope_a, slope_b, mean = slope_a / unit, slope_b / unit, mean / unit
    square = mean * mean - slope_a * slope_b
    if square >= 0 and (below := slope_b - slope_a + 2 * math.sqrt(square)) > 0:
        minimizer = b - (b - a) * (slope_b + math.sqrt(square) - mean) / below
        return min(max(minimizer, least), most)
    return (least + most) / 2
