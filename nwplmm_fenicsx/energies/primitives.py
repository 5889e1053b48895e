"""Computes F(x, u) = ∫ f(x, s) ds over (0, u) numerically, where it has no closed form."""

import numpy as np

from nwplmm_fenicsx.energies.coefficients import COORDINATES, Coefficients
from nwplmm_fenicsx.expressions.algebra import factors_of, multiply
from nwplmm_fenicsx.expressions.integration import integrals
from nwplmm_fenicsx.expressions.tree import Node, hoist
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.quadrature import Quadrature


def _gauss_rule_in_the_root(points: int) -> Array:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    roots = (nodes + 1) / 2
    return np.ascontiguousarray(np.column_stack([roots**2, roots * weights]))


PRIMITIVE_RULE = _gauss_rule_in_the_root(10)
"""The fixed rule that a search uses for F(u) = u ∫ f(s u) ds over (0, 1): rows of s and a weight.

It is Gauss's rule in √s, which copes with the fractional powers of u that f often has at 0.
"""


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
