"""What acts on u at each point: the potential and f inside, a flux on the boundary."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nwplmm_fenicsx.energies.baseline import Range, lines_in
from nwplmm_fenicsx.energies.coefficients import Coefficients, Parameters
from nwplmm_fenicsx.energies.kernel import Density, Field, Kernel
from nwplmm_fenicsx.energies.nonlinearity import Nonlinearity, integral_of_primitive
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.expressions.algebra import add, apply, divide, multiply, negate, subtract
from nwplmm_fenicsx.expressions.calculus import substitute
from nwplmm_fenicsx.expressions.to_ufl import to_ufl
from nwplmm_fenicsx.expressions.tree import ZERO, Node, name, number, walk
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.quadrature import Quadrature

# Names that no user can give: a constant in the inner product, and a varying one's value there.
SHIFT, FROZEN = "(shift)", "(frozen)"
# The relative error of a closed primitive, whose terms may be some times larger than their sum.
ROUNDING = 1e-14

type Symbols = dict[str, Expr]


class Source(NamedTuple):
    """The terms of an equation on some cells or facets, as the user wrote them."""

    key: str
    nonlinearity: Nonlinearity
    potential: Node
    rules: Sequence[Quadrature]
    measure: ufl.Measure

    @property
    def force(self) -> Node:
        return subtract(self.nonlinearity.value, multiply(self.potential, name("u")))

    def landmarks(self, coefficients: Coefficients, comm: MPI.Comm) -> Iterator[Range]:
        """The values of u at which linear parts of the force vanish. Collective."""
        for slope, intercept in lines_in(self.force):
            zero = ZERO if intercept is ZERO else negate(divide(intercept, slope))
            if found := self.range(zero, coefficients, comm):
                yield found

    def integral(self, node: Node, coefficients: Coefficients) -> float:
        """This rank's share, for an expression that is free of u."""
        parts = (x.jacobians * x.weights * coefficients.on(node, x) for x in self.rules)
        return float(sum(each.sum() for each in parts))

    def range(self, node: Node, coefficients: Coefficients, comm: MPI.Comm) -> Range | None:
        """The least and the largest value; None if one is infinite or undefined. Collective."""
        largest = np.array([0.0, -np.inf, -np.inf])
        for values in (coefficients.on(node, rule) for rule in self.rules):
            own = (
                not np.isfinite(values).all(),
                (-values).max(initial=-np.inf),
                values.max(initial=-np.inf),
            )
            largest = np.fmax(largest, own)
        comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return None if largest[0] else (-float(largest[1]), float(largest[2]))


class Load:
    """The integral of potential u² / 2 - F(x, u) over cells or facets. Collective throughout.

    The inner product takes the potential's positive part and a constant `shift`, and the kernels
    take the rest.
    """

    def __init__(
        self,
        source: Source,
        dofs: Dofs,
        parameters: Parameters,
        baseline: float,
        centre: float,
    ) -> None:
        """Its u is the user's less the `baseline`. The `shift` is fitted to f′ at u = `centre`."""
        self._key, _, self.potential, self._rules, self.measure = self._source = source
        nonlinearity = source.nonlinearity.about(baseline, source.potential, parameters)
        self.nonlinearity, self._baseline = nonlinearity, baseline
        self._dofs, self._parameters = dofs, parameters
        self._coefficients = Coefficients(dofs.space.mesh, parameters)
        self._varying = {
            key: each for key, each in parameters.items() if isinstance(each, fem.Constant)
        }
        self._frozen = {FROZEN: sum(float(each.value) for each in self._varying.values())}
        self._damping = negate(substitute(nonlinearity.slope, "u", number(centre)))
        self.shift = sum(max(bound, 0.0) for bound in self.range(self._damping) or ()) / 2
        """At first it stands for a damping that is written into f, or for a Robin condition."""
        self.positive_only = False
        self._kernels: list[Kernel] = []

    def range(self, node: Node) -> Range | None:
        """The least and the largest value; None if one is infinite or undefined."""
        return self._source.range(node, self._coefficients, self._dofs.comm)

    def growth(self) -> float:
        """The mean of f′(x, centre) - potential, if that is finite and positive; else 0."""
        node = negate(add(self._damping, self.potential))
        if not (bounds := self.range(node)) or bounds[1] <= 0:
            return 0.0
        weights = [rule.jacobians * rule.weights for rule in self._rules]
        values = (self._coefficients.on(node, rule) for rule in self._rules)
        sums = sum(np.array([(w * v).sum(), w.sum()]) for w, v in zip(weights, values, strict=True))
        return max(float(np.divide(*self._dofs.comm.allreduce(sums))), 0.0)

    def kernels(self) -> list[Kernel]:
        parts, dofs, coefficients = self.nonlinearity, self._dofs, self._shifted()
        linear = subtract(self._weight(), self.potential)
        density = Density(["u"], parts.primitive, [parts.value], [parts.slope], linear)
        kernels = self._kernels
        for rule in self._rules:
            field = Field(dofs.components[0].dofs_on(rule), rule.table(dofs.space.ufl_element()))
            values_of = partial(coefficients.on, quadrature=rule)
            kernels.append(Kernel(dofs.comm, rule, density, [field], values_of))
        if not dofs.comm.allreduce(all(each.has_finite_data for each in kernels), MPI.LAND):
            raise InputError(
                f"a coefficient in {self._key} is infinite or undefined somewhere on the mesh"
            )
        self._continue_by_zero()
        return kernels

    def refresh(self) -> None:
        """After the varying parameter has changed."""
        for kernel in self._kernels:
            kernel.vary({key: float(each.value) for key, each in self._varying.items()})
        if not self.positive_only and self._varies_a_power:
            self._continue_by_zero()

    @cached_property
    def _varies_a_power(self) -> bool:
        """Whether the parameter is an exponent of u, which may leave f undefined for u < 0."""
        powers = (each.arguments for each in walk(self.nonlinearity.value) if each.operation == "^")
        return any(
            "u" in base.names and power.names & self._varying.keys() for base, power in powers
        )

    def _continue_by_zero(self) -> None:
        undefined = any(each.is_undefined_below_zero() for each in self._kernels)
        self.positive_only = self._dofs.comm.allreduce(undefined, MPI.LOR)
        for kernel in self._kernels if self.positive_only else ():
            kernel.continue_by_zero()

    def numerical_primitive(self, values: Array) -> Array:
        """This rank's integral of F at a local array, where F has no closed form.

        The three numbers are the value, a bound on its error, and the integral of |f| likewise.
        """
        sums, element = np.zeros(3), self._dofs.space.ufl_element()
        for rule in self._rules if self.nonlinearity.primitive is None else ():
            u = values[self._dofs.components[0].dofs_on(rule)] @ rule.table(element)
            u = u.clip(0) if self.positive_only else u
            sums += integral_of_primitive(self.nonlinearity.value, u, rule, self._coefficients)
        return sums

    def at_the_baseline(self) -> Array:
        """The same three numbers for this rank's energy of the baseline, which is a constant."""
        source, coefficients = self._source, self._coefficients
        f, value = source.nonlinearity, number(self._baseline)
        terms = [multiply(number(0.5), source.potential, value, value)]
        terms += [] if f.primitive is None else [negate(substitute(f.primitive, "u", value))]
        size = sum(source.integral(apply("abs", each), coefficients) for each in terms)
        sums = np.array([source.integral(add(*terms), coefficients), ROUNDING * size, size])
        for rule in self._rules if f.primitive is None else ():
            u = np.full((rule.cells, len(rule.weights)), self._baseline)
            sums += np.array([-1, 1, 1]) * integral_of_primitive(f.value, u, rule, coefficients)
        return sums

    def inner_product(self, u: Expr, v: Expr) -> ufl.Form:
        return self._integral(to_ufl(self._weight(), self._shifted().ufl_symbols()) * u * v)

    def energy(self, u: Expr, symbols: Symbols) -> ufl.Form:
        density = self.nonlinearity.density(self._where_defined(u, u), symbols)
        potential = to_ufl(self.potential, symbols)
        if self._baseline:  # its rule and its domain are no more exact than those of the rest
            constant = fem.Constant(self._dofs.space.mesh, np.float64(self._baseline))
            density += self._source.nonlinearity.density(constant, symbols)
            density -= 0.5 * potential * constant * constant
        return self._integral(0.5 * potential * u * u - density)

    def derivative(self, u: Expr, test: Expr, symbols: Symbols) -> ufl.Form:
        # UFL's own derivative of F would be 0/0 where u is 0, and slow where F is a sum of f's.
        force = self._where_defined(u, to_ufl(self.nonlinearity.value, {**symbols, "u": u}))
        return self._integral((to_ufl(self.potential, symbols) * u - force) * test)

    def _integral(self, integrand: Expr) -> ufl.Form:
        return ufl.Form([]) if isinstance(integrand, ufl.classes.Zero) else integrand * self.measure

    def _weight(self) -> Node:
        weight = apply("max", self.potential, ZERO)
        for varying in self._varying:
            weight = substitute(weight, varying, name(FROZEN))
        return add(weight, name(SHIFT)) if self.shift or self._damping is not ZERO else weight

    def _shifted(self) -> Coefficients:
        return Coefficients(
            self._dofs.space.mesh, {**self._parameters, **self._frozen, SHIFT: self.shift}
        )

    def _where_defined(self, u: Expr, value: Expr) -> Expr:
        """Zero for u < 0, if f is undefined there. A parameter decides that without compiling."""
        nodes = walk(self.nonlinearity.value)
        exponents = (node.arguments[1] for node in nodes if node.operation == "^")
        if not (self.positive_only or any(exponent.names for exponent in exponents)):
            return value
        lowest = np.float64(0 if self.positive_only else -np.inf)
        return ufl.conditional(ufl.gt(u, fem.Constant(self._dofs.space.mesh, lowest)), value, 0.0)
