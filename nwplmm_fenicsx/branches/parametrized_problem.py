"""One problem at all values of a parameter, on one space."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.energies.models import Centre
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.searcher import Searcher

EPSILON = float(np.finfo(float).eps)
# The inner product is made anew once the curvature of short waves has changed by the first factor,
# or that of long waves has grown by the second. If it serves badly, the third share is enough.
DRIFT, LONG_DRIFT, MOVED = 1.6, 8.0, 0.25
# A share of the range that is no special value, where the problem has no more symmetry than usual.
GENERIC = 0.381966
CROWDED = 0.3  # below this `spread_of` the eigenvalues, the inner product serves badly
# Over this share of the scale E′ is linear, but for its rounding errors.
RIPPLE = 1e-8
# The step of a difference quotient is shortened until its first order is good to this share.
STRAIGHT, MOST_SHORTENINGS = 3e-4, 4


@dataclass(frozen=True, eq=False)
class Point:
    """A function with a value of the parameter, or a direction between two such."""

    u: PETSc.Vec
    parameter: float

    def __add__(self, other: Self) -> "Point":
        return Point(self.u + other.u, self.parameter + other.parameter)

    def __sub__(self, other: Self) -> "Point":
        return Point(self.u - other.u, self.parameter - other.parameter)

    def __mul__(self, factor: float) -> "Point":
        return Point(self.u * float(factor), self.parameter * float(factor))


class Scale(NamedTuple):
    """A change of u, as a root mean square over the domain, and a change of the parameter."""

    u: float
    parameter: float


def spread_of(curvatures: Array) -> float:
    """The size of the lowest eigenvalues, from the curvatures of a family's probes.

    It is small if a shift in the inner product has pressed them all together near zero.
    """
    long, smooth, _ = curvatures
    return float(max(abs(long), min(5 * abs(long - smooth), 1)))


class ParametrizedProblem:
    """A problem whose model has a `varying` parameter. All methods are collective."""

    def __init__(self, level: Level, bounds: tuple[float, float], settings: SolverSettings) -> None:
        self.low, self.high = bounds
        self.span, self.settings = self.high - self.low, settings
        self.generic = self.low + GENERIC * self.span
        self.first = level.functional
        """Its vectors stand for the same functions as those of all later functionals."""
        dofs = self.first.dofs
        self._ones = dofs.vector(dofs.zeros() + 1)
        self.weights = dofs.weighted(self._ones)
        """Each unknown's share of the domain."""
        self.weights.scale(1 / self.weights.sum())
        self.quasilinear = bool(self.first.principal and self.first.principal.varies)
        self.renewals, self._bends = 0, True
        self._smooth = next(dofs.waves())
        self.symmetries = Searcher(self.first, settings).symmetries
        self._take(level, self.first)

    def _take(self, level: Level, functional: FiniteElementFunctional) -> None:
        self._hessian: tuple[Point, PETSc.Mat] | None = None
        self._level, self._functional = level, functional
        self._derivatives: WeakKeyDictionary[Point, PETSc.Vec] = WeakKeyDictionary()
        self._slopes: WeakKeyDictionary[Point, tuple[PETSc.Vec, bool]] = WeakKeyDictionary()
        long, smooth = map(functional.solver.precondition, (self.weights, self._smooth))
        smooth -= long * (smooth.dot(functional.dual(long)) / long.dot(functional.dual(long)))
        waves = long, smooth, next(functional.dofs.noise())
        self.probes = [x / (math.sqrt(abs(x.dot(functional.dual(x)))) or 1.0) for x in waves]
        """The longest wave, another smooth one and a short one, of norm 1 in the inner product."""
        self._fitted, self._image = np.ones(3), functional.dual(self.probes[0])
        diagonal, bump = functional.matrix.getDiagonal() * self._ones, self.probes[0]
        self._rounding, self._noise = EPSILON * self.dual_norm(diagonal), 0.0
        self.zero = 4 * EPSILON * float(bump.dot(diagonal * bump))
        """The rounding error of the Hessian's lowest eigenvalues."""

    def at(self, value: float) -> FiniteElementFunctional:
        """The one functional, which is good for this value until the next call."""
        self._functional.set_parameter(value)
        return self._functional

    def level_at(self, value: float) -> Level:
        """The problem at a value, for work that may pose it on other spaces."""
        self._level.functional.set_parameter(value)
        self._level.model = self._level.model.at(value, self._level.model.centre)
        return self._level

    def searcher_at(self, value: float) -> Searcher:
        return Searcher(self.level_at(value).functional, self.settings)

    def fit(
        self, place: Point, curvatures: Array | None = None, *, struggling: bool = False
    ) -> bool:
        """Renew the inner product if it is no longer like the Hessian, and tell whether it was.

        `curvatures` are those of the `probes` at the place, if they are known.
        """
        curvatures = self.curvatures(place, self.probes) if curvatures is None else curvatures
        long, _, short = curvatures
        struggling = struggling or spread_of(curvatures) < CROWDED
        size = max(abs(self._fitted[0]), 1.0)
        drifted = not 1 / DRIFT <= short / self._fitted[2] <= DRIFT or abs(long) > LONG_DRIFT * size
        moved = abs(long - self._fitted[0]) > MOVED * size
        if stale := bool(drifted or (struggling and moved)):
            self.renew(place)
        return stale

    def renew(self, place: Point) -> None:
        """Make an inner product for the place. Raises `InputError` if there is none."""
        level = Level(self._level.model.at(place.parameter, self._centre(place)))
        level.functional.lifter = self.first
        Searcher(level.functional, self.settings)  # which sets its solver up
        self._fit_to(level, place)

    def follow_the_principal_part(self, place: Point) -> None:
        """Keep a quasilinear energy's inner product like its Hessian, as its eigenvalues need."""
        if self.quasilinear:
            change = self.hessian(place) @ self.probes[0] - self._image
            if not self.dual_norm(change) <= MOVED:
                self._fit_to(self._level, place)

    def _fit_to(self, level: Level, place: Point) -> None:
        level.functional.set_parameter(place.parameter)
        self._take(level, level.functional.normed_at(place.u))
        self._fitted = self.curvatures(place, self.probes)
        self._image = self.hessian(place) @ self.probes[0]
        self.renewals += 1

    def _centre(self, place: Point) -> Centre:
        functional = self.at(place.parameter)
        return functional.constants_in(functional.values(place.u))

    def derivative(self, place: Point) -> PETSc.Vec:
        if place not in self._derivatives:
            self._derivatives[place] = self.at(place.parameter).derivative(place.u)
        return self._derivatives[place]

    def slope(self, place: Point, step: float, *, precise: bool = False) -> PETSc.Vec:
        """∂E′/∂λ by a one-sided difference within the range, over at most this step.

        It is of second order if it has to be `precise`, or if E′ was found to bend with λ.
        """
        precise = precise or self._bends
        if place in self._slopes and self._slopes[place][1] >= precise:
            return self._slopes[place][0]
        value, derivative = place.parameter, self.derivative(place)
        step, shortened = min(step, self.span / 4), 1.0

        def quotient(step: float) -> PETSc.Vec:
            other = value + max(step, 64 * EPSILON * abs(value)) * self.inwards(value)
            return (self.at(other).derivative(place.u) - derivative) / (other - value)

        slope = quotient(step)
        for _ in range(MOST_SHORTENINGS if precise else 0):
            error = quotient(2 * step) - slope
            self._bends = not error.norm() <= STRAIGHT * slope.norm() or shortened < 1
            if not error.norm() > 3 * STRAIGHT * slope.norm():
                break
            noise = 10 * self.rounding(place) / (self.dual_norm(error) * step)
            shortened = max(STRAIGHT * slope.norm() / error.norm(), math.sqrt(noise), 1e-2)
            if shortened > 1 / 3:
                break
            slope = quotient(step := step * shortened)
        else:
            error = 0 * slope
        self._slopes[place] = slope - error, precise
        return self._slopes[place][0]

    def curvatures(self, place: Point, directions: Sequence[PETSc.Vec]) -> Array:
        """The second derivative of the energy along each direction."""
        hessian = self.hessian(place)
        return np.array([x.dot(hessian @ x) for x in directions])

    def hessian(self, place: Point) -> PETSc.Mat:
        """E″ at a place, which is good until the functional is set to another value."""
        functional = self.at(place.parameter)
        if self._hessian is None or self._hessian[0] is not place:
            self._hessian = place, functional.hessian(place.u)
        return self._hessian[1]

    def inwards(self, value: float) -> int:
        """The way from a value to the farther end of the range."""
        return 1 if value - self.low < self.high - value else -1

    def rounding(self, place: Point) -> float:
        """A bound on the norm of the rounding error in E′."""
        least, largest = self.at(place.parameter).bounds(place.u)
        return self._rounding * max(largest, -least) + self._noise

    def measure_the_noise(self, place: Point, scale: Scale) -> None:
        """Let `rounding` include the cancellation within the user's own formulas near a place."""
        ripple = Point(self.probes[0] * (RIPPLE * scale.u / self.rms(self.probes[0])), 0.0)
        above, below = (self.derivative(place + ripple * way) for way in (1, -0.618))
        noise = self.dual_norm(0.618 * above + below - 1.618 * self.derivative(place))
        self._noise = 3 * noise if math.isfinite(noise) else 0.0

    def dual_norm(self, residual: PETSc.Vec) -> float:
        return math.sqrt(abs(residual.dot(self._functional.solver.precondition(residual))))

    def rms(self, u: PETSc.Vec) -> float:
        """The root mean square over the domain."""
        return math.sqrt(u.dot(self.weights * u))

    def dot(self, a: Point, b: Point, scale: Scale) -> float:
        """The inner product of two directions, in which both parts of the scale have length 1."""
        of_u = a.u.dot(self.weights * b.u) / scale.u / scale.u
        return float(of_u + (a.parameter / scale.parameter) * (b.parameter / scale.parameter))

    def length(self, direction: Point, scale: Scale) -> float:
        return math.hypot(self.rms(direction.u) / scale.u, direction.parameter / scale.parameter)

    def angle(self, a: Point, b: Point, scale: Scale) -> float:
        first, second = (each * (1 / (self.length(each, scale) or 1.0)) for each in (a, b))
        return 2 * math.asin(min(self.length(first - second, scale) / 2, 1.0))

    def variation(self, place: Point) -> float:
        """How much u changes over the domain."""
        return self.rms(self.at(place.parameter).variation(place.u))

    def function(self, place: Point) -> fem.Function:
        return self.at(place.parameter).function(place.u)

    def place(self, u: fem.Function, value: float) -> Point:
        """The converse of `function`, for a function on the same space."""
        return Point(self.at(value).vector(u.x.array), value)

    def is_zero(self, place: Point) -> bool:
        return self.at(place.parameter).boundary_values is None and not place.u.norm() > 0

    def without_noise(self, place: Point, uncertainty: float) -> Point:
        """The place, or u = 0 if it is that within its uncertainty."""
        vanishes = (
            self.at(place.parameter).boundary_values is None and self.rms(place.u) <= uncertainty
        )
        return Point(0 * place.u, place.parameter) if vanishes else place
