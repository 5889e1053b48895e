"""The nonlinearity F, f = F′ and f′, from whichever of f and F was given."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from ufl.core.expr import Expr

from nwplmm_fenicsx.energies.baseline import translated
from nwplmm_fenicsx.energies.coefficients import COORDINATES, Coefficients, Parameters
from nwplmm_fenicsx.expressions.algebra import add, factors_of, multiply, subtract
from nwplmm_fenicsx.expressions.calculus import derivative, substitute
from nwplmm_fenicsx.expressions.integration import integrals
from nwplmm_fenicsx.expressions.primitives import primitive
from nwplmm_fenicsx.expressions.terms import expand
from nwplmm_fenicsx.expressions.to_ufl import to_ufl
from nwplmm_fenicsx.expressions.tree import ZERO, Node, hoist, name, number, walk
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.problem.settings import Equation
from nwplmm_fenicsx.spaces.quadrature import Quadrature

GAUSS_POINTS = 10


@dataclass(frozen=True)
class Nonlinearity:
    primitive: Node | None
    """None where F has no closed form."""
    value: Node
    slope: Node
    is_given: bool = False
    """Whether F is the user's own."""

    @classmethod
    def of(cls, equation: Equation, coefficients: Coefficients) -> Self:
        if equation.F is not None:
            given = coefficients.parse(equation.F, "equation.F", unknown=True)
            value = derivative(given, "u")
            return cls(given, value, derivative(value, "u"), is_given=True)
        return cls.with_value(coefficients.parse(equation.f or 0.0, "equation.f", unknown=True))

    @classmethod
    def with_value(cls, value: Node) -> Self:
        return cls(primitive(value, "u"), value, derivative(value, "u"))

    def about(self, baseline: float, potential: Node, parameters: Parameters) -> Self:
        """That of the equation in u - baseline, which takes in the potential times the baseline."""
        if not baseline:
            return self
        pull = multiply(number(baseline), potential)
        value = subtract(translated(self.value, baseline, parameters), pull)
        if add(name("u"), number(baseline)) in walk(value):
            # Powers of the user's u cancel. Multiplied out, they do so once and not as noise.
            value = add(*(multiply(scale, part) for part, scale in expand(value, "u").items()))
        if self.primitive is None or not self.is_given:
            return self.with_value(value)
        moved = translated(self.primitive, baseline, parameters)
        moved = subtract(moved, add(substitute(moved, "u", ZERO), multiply(pull, name("u"))))
        return type(self)(moved, value, derivative(value, "u"), is_given=True)

    def density(self, u: Expr, symbols: Mapping[str, Expr]) -> Expr:
        """F(x, u) in UFL."""
        if self.primitive is not None:
            return to_ufl(self.primitive, {**symbols, "u": u})
        return u * sum(
            float(weight) * to_ufl(self.value, {**symbols, "u": float(node) * u})
            for node, weight in primitive_rule(1)
        )


def integral_of_primitive(f: Node, u: Array, rule: Quadrature, coefficients: Coefficients) -> Array:
    """∫ F(x, u) on this rank, from u at a rule's points, by integrating f adaptively from 0.

    The three numbers are the value, a bound on its error, and the same integral with |f| for f.
    """
    sums, weights = np.zeros(3), rule.jacobians * rule.weights
    # With the factors in x set apart, all points mostly share one function of u.
    for term in f.arguments if f.operation == "+" and _varies(f, coefficients) else [f]:
        part = multiply(*(each for each in factors_of(term) if "u" in each.names))
        scale = multiply(*(each for each in factors_of(term) if "u" not in each.names))
        (hoisted,), fixed = hoist([part], "u")
        data = {key: coefficients.on(node, rule) for key, node in fixed.items()}
        data = {k: np.broadcast_to(x, u.shape).ravel() if x.ndim else x for k, x in data.items()}
        factors = np.broadcast_to(weights * coefficients.on(scale, rule), u.shape).ravel()
        values, *bounds = integrals(hoisted, u.ravel(), data)
        sums += [factors @ values, *(np.abs(factors) @ each for each in bounds)]
    return sums


def _varies(node: Node, coefficients: Coefficients) -> bool:
    return not node.names.isdisjoint([*COORDINATES, *coefficients.regional])


@cache
def primitive_rule(panels: int) -> Array:
    """Rows of a node s and a weight, for F(u) = u ∫ f(s u) ds over (0, 1).

    The rule is Gauss's in √s, which copes with the fractional powers of u that f often has at 0.
    With no panels it is empty, and gives F = 0.
    """
    nodes, weights = np.polynomial.legendre.leggauss(GAUSS_POINTS)
    roots = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return np.column_stack([roots.ravel() ** 2, (roots * weights / panels).ravel()])
