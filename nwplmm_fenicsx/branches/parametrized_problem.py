"""The discrete equation E′(u, λ) = 0 on one space, for all values of the parameter λ.

This file gives a continuation method what it needs: the residual, its derivatives in u and in λ,
its rounding error, and lengths in the space of points (u, λ).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.searcher import Searcher

EPSILON = float(np.finfo(float).eps)
# The golden section divides a range at a value that no user would choose.
GOLDEN_SECTION = 0.381966
# The functionals for so many values are kept: those at a point, and at two difference steps.
CACHED_VALUES = 3


@dataclass(frozen=True)
class ParametrizedThresholds:
    """When the inner product is renewed, and how ∂E′/∂λ and the rounding error are estimated.

    A curvature is the Hessian's Rayleigh quotient at a probe vector, relative to the inner product.
    """

    high_frequency_drift: float = 1.6
    """The inner product is renewed if the oscillating probe's curvature changes by this factor."""
    low_frequency_drift: float = 8.0
    """The inner product is renewed once the smoothest probe's curvature grows by this factor."""
    small_drift: float = 0.25
    """This relative change renews an inner product that serves badly, or a quasilinear one."""
    crowded: float = 0.3
    """Below this `spread_of` the eigenvalues, the inner product serves badly."""
    gap_factor: float = 5.0
    """This factor turns the gap between two smooth probes into the spread of the eigenvalues."""
    difference_error: float = 3e-4
    """The relative error wanted of a first-order difference in λ. Three times it is accepted."""
    shortening_factors: tuple[float, float] = 1e-2, 1 / 3
    """The step of a difference in λ is shortened by a factor between these two, or not at all."""
    difference_noise: float = 10.0
    """A shortened step keeps the truncation error so many times above the rounding error."""
    least_step: float = 64 * EPSILON
    """The least step of a difference, as a fraction of |λ|, keeps two digits of the step."""
    noise_step: float = 1e-8
    """Over this fraction of the scale, E′ is linear except for its rounding errors."""
    noise_margin: float = 3.0
    """A measured rounding error is only one sample, so it gets this safety factor."""
    eigenvalue_rounding: float = 4 * EPSILON
    """An eigenvalue's rounding, relative to the Rayleigh quotient of the Gram matrix's diagonal."""


THRESHOLDS = ParametrizedThresholds()


@dataclass(frozen=True, eq=False)
class Point:
    """A point (u, λ), or a direction between two points."""

    u: PETSc.Vec
    parameter: float

    def __add__(self, other: Self) -> "Point":
        return Point(self.u + other.u, self.parameter + other.parameter)

    def __sub__(self, other: Self) -> "Point":
        return Point(self.u - other.u, self.parameter - other.parameter)

    def __mul__(self, factor: float) -> "Point":
        return Point(self.u * float(factor), self.parameter * float(factor))


class Scale(NamedTuple):
    """A change of u, as a root mean square, and one of λ: units of length, or uncertainties."""

    u: float
    parameter: float


def spread_of(curvatures: Array) -> float:
    """Estimate the size of the Hessian's lowest eigenvalues from the curvatures of the `probes`.

    The result is small if a shift in the inner product has pressed them all together near zero.
    """
    smoothest, smooth, _ = curvatures
    return float(max(abs(smoothest), min(THRESHOLDS.gap_factor * abs(smoothest - smooth), 1)))


class ParametrizedProblem:
    """A problem whose model has a `varying` parameter. All methods are collective.

    Whatever a method returns for one value of the parameter stays valid for that value. The inner
    product is renewed along a branch, but a vector always stands for the same function.
    """

    def __init__(self, level: Level, bounds: tuple[float, float], settings: SolverSettings) -> None:
        self.low, self.high = bounds
        self.span, self.settings = self.high - self.low, settings
        self.generic = self.low + GOLDEN_SECTION * self.span
        """A value at which the problem has only the symmetries that it has at all values."""
        self.generic_functional = level.functional.at(self.generic)
        """The functional at the generic value, with the first inner product."""
        dofs = self.generic_functional.dofs
        self._ones = dofs.ones()
        self.weights = dofs.weighted(self._ones)
        """The fraction of the domain that each unknown stands for."""
        self.weights.scale(1 / self.weights.sum())
        principal = self.generic_functional.principal
        self.quasilinear = bool(principal and principal.varies)
        self.renewals = 0
        """How often the inner product has been renewed."""
        self._is_nonlinear_in_parameter, self._smooth_source = True, next(dofs.waves())
        self.symmetries = Searcher(self.generic_functional, settings).single_level.symmetries
        self._use(level, level.functional)

    def _use(self, level: Level, functional: FiniteElementFunctional) -> None:
        """Work in the inner product of this functional from now on."""
        level.functional.generic = functional.generic = self.generic_functional
        self._level, self._functional = level, functional
        self._at = lru_cache(CACHED_VALUES)(functional.at)
        self._level_at = lru_cache(CACHED_VALUES)(level.at)  # a level keeps its error estimator
        self._hessian: tuple[Point, PETSc.Mat] | None = None
        self._derivatives: WeakKeyDictionary[Point, PETSc.Vec] = WeakKeyDictionary()
        # ∂E′/∂λ at a point, and whether it is of second order.
        self._lambda_slopes: WeakKeyDictionary[Point, tuple[PETSc.Vec, bool]] = WeakKeyDictionary()
        bump, smooth = map(functional.solver.precondition, (self.weights, self._smooth_source))
        smooth -= bump * (smooth.dot(functional.dual(bump)) / bump.dot(functional.dual(bump)))
        vectors = bump, smooth, next(functional.dofs.noise())
        self.probes = [x / (math.sqrt(abs(x.dot(functional.dual(x)))) or 1.0) for x in vectors]
        """Vectors of norm 1: the smoothest function, another smooth one and an oscillating one."""
        # The probes' curvatures, and E″ times the first probe, when the inner product was made.
        self._at_renewal, self._probe_image = np.ones(3), functional.dual(self.probes[0])
        diagonal, bump = functional.gram.getDiagonal() * self._ones, self.probes[0]
        self._rounding, self._noise = EPSILON * self.dual_norm(diagonal), 0.0
        self.eigenvalue_rounding = THRESHOLDS.eigenvalue_rounding * float(bump.dot(diagonal * bump))
        """The rounding error of the Hessian's lowest eigenvalues."""

    def at(self, value: float) -> FiniteElementFunctional:
        """Return the functional for a value of the parameter."""
        return self._at(value)

    def level_at(self, value: float) -> Level:
        """Return the level for a value of the parameter, from which other levels can be made."""
        return self._level_at(value)

    def searcher_at(self, value: float) -> Searcher:
        """Return a searcher for a value of the parameter."""
        return Searcher(self._level.functional.at(value), self.settings)

    def update_inner_product(
        self, point: Point, curvatures: Array | None = None, *, struggling: bool = False
    ) -> bool:
        """Renew the inner product if it is no longer like the Hessian, and tell whether it was.

        `curvatures` are those of the `probes` at the point, if they are known. If the caller's
        linear solves or eigensolves are `struggling`, a smaller change is enough.
        """
        curvatures = self.curvatures(point, self.probes) if curvatures is None else curvatures
        (low, _, high), (old_low, _, old_high), limits = curvatures, self._at_renewal, THRESHOLDS
        struggling = struggling or spread_of(curvatures) < limits.crowded
        size, most = max(abs(old_low), 1.0), limits.high_frequency_drift
        stale = bool(
            not 1 / most <= high / old_high <= most
            or abs(low) > limits.low_frequency_drift * size
            or (struggling and abs(low - old_low) > limits.small_drift * size)
        )
        if stale:
            self.renew_inner_product(point)
        return stale

    def renew_inner_product(self, point: Point) -> None:
        """Make an inner product that suits the point. Raises `InputError` if there is none."""
        functional = self.at(point.parameter)
        centre = functional.dofs.constants_in(functional.values(point.u))
        level = Level(self._level.model.at(point.parameter, centre))
        level.functional.adopt_lifting(self.generic_functional)
        Searcher(level.functional, self.settings)  # this sets the linear solver up
        self._fit_to(level, point)

    def follow_principal_part(self, point: Point) -> None:
        """Keep a quasilinear energy's inner product close to its Hessian, for the eigenvalues."""
        if self.quasilinear:
            change = self.hessian(point) @ self.probes[0] - self._probe_image
            if not self.dual_norm(change) <= THRESHOLDS.small_drift:
                self._fit_to(self._level, point)

    def _fit_to(self, level: Level, point: Point) -> None:
        functional = level.functional
        if self.quasilinear:
            functional = functional.at(point.parameter).with_norm_at(point.u)
        self._use(level, functional)
        self._at_renewal = self.curvatures(point, self.probes)
        self._probe_image = self.hessian(point) @ self.probes[0]
        self.renewals += 1

    def derivative(self, point: Point) -> PETSc.Vec:
        """Return the residual E′(u, λ). The caller must not change it."""
        if point not in self._derivatives:
            self._derivatives[point] = self.at(point.parameter).derivative(point.u)
        return self._derivatives[point]

    def parameter_derivative(
        self, point: Point, step: float, *, precise: bool = False
    ) -> PETSc.Vec:
        """Return ∂E′/∂λ, by a one-sided difference within the range, over at most this step.

        The difference is of second order if it has to be `precise`, or if E′ is nonlinear in λ.
        """
        precise, limits = precise or self._is_nonlinear_in_parameter, THRESHOLDS
        if point in self._lambda_slopes and self._lambda_slopes[point][1] >= precise:
            return self._lambda_slopes[point][0]
        value, derivative = point.parameter, self.derivative(point)
        step = min(step, self.span / 4)  # two steps inwards then stay within the range
        least_factor, largest_factor = limits.shortening_factors

        def quotient(step: float) -> PETSc.Vec:
            other = value + max(step, limits.least_step * abs(value)) * self.inwards(value)
            return (self.at(other).derivative(point.u) - derivative) / (other - value)

        slope = quotient(step)
        for count in range(4 if precise else 0):
            error, wanted = quotient(2 * step) - slope, limits.difference_error * slope.norm()
            self._is_nonlinear_in_parameter = not error.norm() <= wanted or count > 0
            if not largest_factor * error.norm() > wanted:
                break
            rounding = limits.difference_noise * self.residual_rounding(point)
            noise = rounding / (self.dual_norm(error) * step)
            factor = max(wanted / error.norm(), math.sqrt(noise), least_factor)
            if factor > largest_factor:
                break
            slope = quotient(step := step * factor)
        else:
            error = 0 * slope
        self._lambda_slopes[point] = slope - error, precise
        return self._lambda_slopes[point][0]

    def hessian(self, point: Point) -> PETSc.Mat:
        """Return E″(u, λ), the derivative of the residual with respect to u."""
        if self._hessian is None or self._hessian[0] is not point:
            self._hessian = point, self.at(point.parameter).hessian(point.u)
        return self._hessian[1]

    def curvatures(self, point: Point, directions: Sequence[PETSc.Vec]) -> Array:
        """Return the second derivative of the energy along each direction."""
        hessian = self.hessian(point)
        return np.array([x.dot(hessian @ x) for x in directions])

    def inwards(self, value: float) -> int:
        """Return the sign of the direction from a value to the farther end of the range."""
        return 1 if value - self.low < self.high - value else -1

    def residual_rounding(self, point: Point) -> float:
        """Return a bound on the norm of the rounding error in E′."""
        return self._rounding * self.max_abs(point) + self._noise

    def measure_noise(self, point: Point, scale: Scale) -> None:
        """Let `residual_rounding` include the cancellation in the user's formulas near a point."""
        size = THRESHOLDS.noise_step * scale.u / self.rms(self.probes[0])
        # With equal steps to both sides, the rounding errors could cancel.
        step, back = Point(self.probes[0] * size, 0.0), round(1 - GOLDEN_SECTION, 3)
        above, below = (self.derivative(point + step * factor) for factor in (1, -back))
        noise = self.dual_norm(back * above + below - (1 + back) * self.derivative(point))
        self._noise = THRESHOLDS.noise_margin * noise if math.isfinite(noise) else 0.0

    def dual_norm(self, residual: PETSc.Vec) -> float:
        """Return the norm of a residual in the dual of the inner product, approximately."""
        return math.sqrt(abs(residual.dot(self._functional.solver.precondition(residual))))

    def rms(self, u: PETSc.Vec) -> float:
        """Return the root mean square of a vector over the domain."""
        return math.sqrt(u.dot(self.weights * u))

    def dot(self, a: Point, b: Point, scale: Scale) -> float:
        """Return the inner product of two directions, with u and λ in the units of the scale."""
        of_u = a.u.dot(self.weights * b.u) / scale.u / scale.u
        return float(of_u + (a.parameter / scale.parameter) * (b.parameter / scale.parameter))

    def length(self, direction: Point, scale: Scale) -> float:
        """Return the length of a direction, with u and λ in the units of the scale."""
        return math.hypot(self.rms(direction.u) / scale.u, direction.parameter / scale.parameter)

    def angle(self, a: Point, b: Point, scale: Scale) -> float:
        """Return the angle between two directions, accurately also where it is small."""
        first, second = (each * (1 / (self.length(each, scale) or 1.0)) for each in (a, b))
        return 2 * math.asin(min(self.length(first - second, scale) / 2, 1.0))

    def max_abs(self, point: Point) -> float:
        """Return the largest value of |u|."""
        least, largest = self.at(point.parameter).bounds(point.u)
        return max(largest, -least)

    def variation(self, point: Point) -> float:
        """Return how much u varies over the domain, as a root mean square."""
        return self.rms(self.at(point.parameter).variation(point.u))

    def function(self, point: Point) -> fem.Function:
        """Return the finite element function of a point, with its Dirichlet values."""
        return self.at(point.parameter).function(point.u)

    def point_of(self, u: fem.Function, value: float) -> Point:
        """Return the point of a function on this space. This is the inverse of `function`."""
        return Point(self.at(value).vector(u.x.array), value)

    def is_zero(self, point: Point) -> bool:
        """Tell whether the function of a point is exactly 0."""
        return self.at(point.parameter).boundary_values is None and not point.u.norm() > 0

    def without_noise(self, point: Point, uncertainty: float) -> Point:
        """Return the point with u = 0 if u is 0 within the uncertainty, and else unchanged."""
        may_vanish = self.at(point.parameter).boundary_values is None
        vanishes = may_vanish and self.rms(point.u) <= uncertainty
        return Point(0 * point.u, point.parameter) if vanishes else point
