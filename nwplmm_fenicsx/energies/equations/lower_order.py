"""The terms of an equation that have no gradient: potential u - f(x, u), or a boundary flux."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nwplmm_fenicsx.energies.coefficients import Coefficients
from nwplmm_fenicsx.energies.equations.nonlinearity import Nonlinearity, integral_of_primitive
from nwplmm_fenicsx.energies.kernel import Density, FieldTable, Kernel
from nwplmm_fenicsx.energies.thresholds import THRESHOLDS
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.expressions.algebra import add, apply, divide, multiply, negate, subtract
from nwplmm_fenicsx.expressions.calculus import substitute, switch_of
from nwplmm_fenicsx.expressions.terms import linear_coefficients
from nwplmm_fenicsx.expressions.to_ufl import to_ufl
from nwplmm_fenicsx.expressions.tree import ONE, ZERO, Node, name, number, walk
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.dofs import Dofs, Range
from nwplmm_fenicsx.spaces.quadrature import Quadrature

# These names cannot clash with a user's. They stand for the shift in the inner product, and for
# the value that a trace's parameter keeps there.
SHIFT, FROZEN = "(shift)", "(frozen)"

type Symbols = Mapping[str, Expr]


class LowerOrderData(NamedTuple):
    """The formulas on the cells or on some facets, as the user wrote them."""

    key: str
    """The name of the formula in messages."""
    nonlinearity: Nonlinearity
    potential: Node
    rules: Sequence[Quadrature]
    measure: ufl.Measure
    coefficients: Coefficients
    dofs: Dofs

    @property
    def force(self) -> Node:
        """The expression f - potential u."""
        return subtract(self.nonlinearity.f, multiply(self.potential, name("u")))

    def zeros(self) -> Iterator[Range]:
        """Yield the values of u at which linear parts of the force vanish. Collective."""
        for slope, intercept in _linear_parts(self.force):
            if found := self.range(ZERO if intercept is ZERO else negate(divide(intercept, slope))):
                yield found

    def integral(self, node: Node) -> float:
        """Integrate an expression without u. Collective."""
        parts = (x.jacobians * x.weights * self.coefficients.on(node, x) for x in self.rules)
        return float(self.dofs.comm.allreduce(sum(each.sum() for each in parts)))

    def range(self, node: Node) -> Range | None:
        """Return an expression's range, or None if it is not finite everywhere. Collective."""
        values = [self.coefficients.on(node, rule) for rule in self.rules]
        ends = np.array([end for each in values if each.size for end in (each.min(), each.max())])
        low, high = self.dofs.range(np.where(np.isfinite(ends), ends, np.inf))
        return None if high == np.inf else (low, high)

    def constant_energy(self, value: float) -> Array:
        """Return a constant u's energy, its error and the size of its terms. Collective."""
        F, u = self.nonlinearity.F, number(value)
        terms = [multiply(number(0.5), self.potential, u, u)]
        terms += [] if F is None else [negate(substitute(F, "u", u))]
        size = sum(self.integral(apply("abs", each)) for each in terms)
        closed = np.array([self.integral(add(*terms)), THRESHOLDS.closed_form_error * size, size])
        numerical = np.zeros(3)
        for rule in self.rules if F is None else ():
            values = np.full((rule.cell_count, len(rule.weights)), value)
            numerical += integral_of_primitive(self.nonlinearity.f, values, rule, self.coefficients)
        return np.asarray(closed + [-1, 1, 1] * self.dofs.comm.allreduce(numerical))


class LowerOrderTerm:
    """The integral of potential u² / 2 - F(x, u), where u leaves out the baseline.

    The inner product takes the potential's positive part and a constant `shift`. The kernels take
    all the rest, so the energy does not depend on the shift. All methods are collective.
    """

    def __init__(self, data: LowerOrderData, varying: str | None, baseline: float, centre: float):
        """`varying` names a trace's parameter. The shift is fitted to f′ at u = `centre`."""
        self.data, self._dofs, self._baseline = data, data.dofs, baseline
        self._varying, parameters = [varying] if varying else [], data.coefficients.parameters
        self.nonlinearity = data.nonlinearity.about(baseline, data.potential, parameters)
        self._damping = negate(substitute(self.nonlinearity.df, "u", number(centre)))
        self.shift = sum(max(bound, 0.0) for bound in data.range(self._damping) or ()) / 2
        """The shift starts as the size of a negative f′, such as a Robin coefficient."""
        self.positive_only = False
        """Whether f is undefined for u < 0. `kernels` finds this out."""

    def growth(self) -> float:
        """Return the mean of f′(x, centre) - potential if that is finite and positive, else 0."""
        node = negate(add(self._damping, self.data.potential))
        if not (bounds := self.data.range(node)) or bounds[1] <= 0:
            return 0.0
        return max(self.data.integral(node) / self.data.integral(ONE), 0.0)

    def kernels(self) -> list[Kernel]:
        """Compile a kernel for each quadrature rule. The shift must be final."""
        own, dofs, coefficients = self.nonlinearity, self._dofs, self._shifted_coefficients()
        linear = subtract(self._weight(), self.data.potential)
        density, kernels = Density(["u"], own.F, [own.f], [own.df], linear), []
        for rule in self.data.rules:
            field = FieldTable.of(dofs.components[0], rule)
            values_of = partial(coefficients.on, quadrature=rule)
            kernels.append(Kernel(dofs.comm, rule, density, [field], values_of, self._varying))
        if not dofs.comm.allreduce(all(each.has_finite_data for each in kernels), MPI.LAND):
            raise InputError(
                f"a coefficient in {self.data.key} is infinite or undefined somewhere on the mesh"
            )
        # If a trace varies p in u^p, f must not change its form at the whole numbers.
        tested = list(kernels)
        for key in self._varying:
            if any("u" in base.names and key in power.names for base, power in self._powers()):
                value = float(coefficients.parameters[key])
                beside = value + THRESHOLDS.exponent_step * (abs(value) or 1.0)
                tested += [each.at(beside) for each in kernels]
        undefined = any(each.is_undefined_below_zero() for each in tested)
        self.positive_only = dofs.comm.allreduce(undefined, MPI.LOR)
        for kernel in kernels if self.positive_only else ():
            kernel.continue_by_zero()
        return kernels

    def numerical_primitive(self, values: Array, coefficients: Coefficients) -> Array:
        """Return `integral_of_primitive` at a local array, or zeros if F has a closed form."""
        sums, element = np.zeros(3), self._dofs.space.ufl_element()
        for rule in self.data.rules if self.nonlinearity.F is None else ():
            u = values[self._dofs.components[0].dofs_in(rule.cells)] @ rule.table(element)
            u = u.clip(0) if self.positive_only else u
            sums += integral_of_primitive(self.nonlinearity.f, u, rule, coefficients)
        return np.asarray(self._dofs.comm.allreduce(sums))

    def inner_product(self, u: Expr, v: Expr) -> ufl.Form:
        """Return this term's part of the inner product in UFL."""
        symbols = self._shifted_coefficients().ufl_symbols()
        return self._form(to_ufl(self._weight(), symbols) * u * v)

    def energy(self, u: Expr, symbols: Symbols) -> ufl.Form:
        """Return this term's energy in UFL, including that of the baseline."""
        density = self.nonlinearity.density(self._where_defined(u, u), symbols)
        potential = to_ufl(self.data.potential, symbols)
        if self._baseline:  # the error estimate must see this part's error of quadrature too
            constant = fem.Constant(self._dofs.space.mesh, np.float64(self._baseline))
            density += self.data.nonlinearity.density(constant, symbols)
            density -= 0.5 * potential * constant * constant
        return self._form(0.5 * potential * u * u - density)

    def derivative(self, u: Expr, test: Expr, symbols: Symbols) -> ufl.Form:
        """Return the derivative of this term's energy in UFL."""
        # UFL's own derivative of F would be 0/0 where u is 0, and slow where F is a sum of f's.
        force = self._where_defined(u, to_ufl(self.nonlinearity.f, {**symbols, "u": u}))
        return self._form((to_ufl(self.data.potential, symbols) * u - force) * test)

    def _form(self, integrand: Expr) -> ufl.Form:
        is_zero = isinstance(integrand, ufl.classes.Zero)
        return ufl.Form([]) if is_zero else integrand * self.data.measure

    def _weight(self) -> Node:
        """Return the coefficient of u v in the inner product."""
        weight = apply("max", self.data.potential, ZERO)
        for key in self._varying:
            weight = substitute(weight, key, name(FROZEN))
        return add(weight, name(SHIFT)) if self.shift or self._damping is not ZERO else weight

    def _shifted_coefficients(self) -> Coefficients:
        coefficients = self.data.coefficients
        frozen = coefficients.parameters[self._varying[0]] if self._varying else 0.0
        return coefficients.updated({FROZEN: frozen, SHIFT: self.shift})

    def _powers(self) -> list[Sequence[Node]]:
        """Return the base and the exponent of each power in f."""
        return [each.arguments for each in walk(self.nonlinearity.f) if each.operation == "^"]

    def _where_defined(self, u: Expr, value: Expr) -> Expr:
        """Return the value, but zero for u < 0 if f is undefined there.

        With a parameter in an exponent, a constant makes the choice, so one form serves both cases.
        """
        if not (self.positive_only or any(exponent.names for _, exponent in self._powers())):
            return value
        lowest = np.float64(0 if self.positive_only else -np.inf)
        return ufl.conditional(ufl.gt(u, fem.Constant(self._dofs.space.mesh, lowest)), value, 0.0)


def _linear_parts(node: Node) -> Iterator[tuple[Node, Node]]:
    """Yield k and c for each subexpression k u + c, also where it is only a part of a sum."""
    seen = []
    for part in (each for each in walk(node) if "u" in each.names):
        if switch := switch_of(part):
            seen.append(switch[0])
        elif part.operation == "+":
            seen.append(add(*(x for x in part.arguments if linear_coefficients(x, "u"))))
        elif part.operation != "*" or sum("u" in each.names for each in part.arguments) > 1:
            seen += part.arguments
    lines = (linear_coefficients(each, "u") for each in dict.fromkeys(seen) if "u" in each.names)
    return filter(None, lines)
