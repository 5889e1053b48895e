"""The nonlinearity f of an equation, with its primitive F and its derivative f′."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from ufl.core.expr import Expr

from nwplmm_fenicsx.energies.coefficients import COORDINATES, Coefficients, Parameters
from nwplmm_fenicsx.energies.kernel import PRIMITIVE_RULE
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


@dataclass(frozen=True)
class Nonlinearity:
    """The expressions F, f = F′ and f′, derived from whichever of f and F the user gave."""

    F: Node | None
    """The primitive of f, or None if it has no closed form."""
    f: Node
    df: Node
    is_given_by_primitive: bool = False

    @classmethod
    def of(cls, equation: Equation, coefficients: Coefficients) -> Self:
        """Parse an equation's f or F."""
        if equation.F is None:
            return cls.from_f(coefficients.parse(equation.f or 0.0, "equation.f", unknown=True))
        F = coefficients.parse(equation.F, "equation.F", unknown=True)
        f = derivative(F, "u")
        return cls(F, f, derivative(f, "u"), is_given_by_primitive=True)

    @classmethod
    def from_f(cls, f: Node) -> Self:
        """Integrate and differentiate f."""
        return cls(primitive(f, "u"), f, derivative(f, "u"))

    def about(self, baseline: float, potential: Node, parameters: Parameters) -> Self:
        """Return the nonlinearity for u - baseline, which includes -potential · baseline."""
        if not baseline:
            return self
        constant = multiply(number(baseline), potential)
        f = subtract(translated(self.f, baseline, parameters), constant)
        if add(name("u"), number(baseline)) in walk(f):
            # Large powers of the user's u cancel. Multiplied out, they cancel once, without noise.
            f = add(*(multiply(scale, part) for part, scale in expand(f, "u").items()))
        if self.F is None or not self.is_given_by_primitive:
            return self.from_f(f)
        F = translated(self.F, baseline, parameters)
        F = subtract(F, add(substitute(F, "u", ZERO), multiply(constant, name("u"))))
        return type(self)(F, f, derivative(f, "u"), is_given_by_primitive=True)

    def density(self, u: Expr, symbols: Mapping[str, Expr]) -> Expr:
        """Return F(x, u) in UFL."""
        if self.F is not None:
            return to_ufl(self.F, {**symbols, "u": u})
        return u * sum(
            float(weight) * to_ufl(self.f, {**symbols, "u": float(node) * u})
            for node, weight in PRIMITIVE_RULE
        )


def translated(node: Node, baseline: float, parameters: Parameters) -> Node:
    """Substitute u + baseline for u. With a baseline of 1000, u - 1000 becomes exactly u."""
    if not baseline:
        return node
    for key in sorted(node.names & parameters.keys()):
        if isinstance(value := parameters[key], int | float) and abs(value) == abs(baseline):
            node = substitute(node, key, number(value))
    return substitute(node, "u", add(name("u"), number(baseline)))


def integral_of_primitive(f: Node, u: Array, rule: Quadrature, coefficients: Coefficients) -> Array:
    """Integrate F(x, u) over this rank's cells, with F from adaptive quadrature of f.

    `u` has the values at the rule's points. The result holds three numbers: the integral, a bound
    on its error, and the same integral with |f| in the place of f.
    """
    sums, weights = np.zeros(3), rule.jacobians * rule.weights
    depends_on_x = not f.names.isdisjoint([*COORDINATES, *coefficients.regional])
    # With the factors in x set apart, all points mostly have the same function of u.
    for term in f.arguments if f.operation == "+" and depends_on_x else [f]:
        part = multiply(*(each for each in factors_of(term) if "u" in each.names))
        scale = multiply(*(each for each in factors_of(term) if "u" not in each.names))
        (hoisted,), fixed = hoist([part], "u")
        data = {key: coefficients.on(node, rule) for key, node in fixed.items()}
        data = {k: np.broadcast_to(x, u.shape).ravel() if x.ndim else x for k, x in data.items()}
        factors = np.broadcast_to(weights * coefficients.on(scale, rule), u.shape).ravel()
        values, *bounds = integrals(hoisted, u.ravel(), data)
        sums += [factors @ values, *(np.abs(factors) @ each for each in bounds)]
    return sums
