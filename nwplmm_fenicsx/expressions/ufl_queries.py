"""Answers questions about the structure of a UFL expression, without evaluating it."""

import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal


def contains(expression: Expr, *kinds: type) -> bool:
    """Whether the expression has a node of one of these UFL classes."""
    return any(isinstance(node, kinds) for node in unique_pre_traversal(expression))


def has_condition_on_coordinates(expression: Expr) -> bool:
    """Whether the expression compares functions of the coordinates, so that it may jump."""
    return any(
        isinstance(node, ufl.classes.Condition) and contains(node, ufl.SpatialCoordinate)
        for node in unique_pre_traversal(expression)
    )


def may_have_poles(expression: Expr) -> bool:
    """Whether the expression divides by a function of the coordinates, or takes its logarithm."""

    def is_pole(node: Expr) -> bool:
        if isinstance(node, ufl.classes.Power):
            base, exponent = node.ufl_operands
            number = exponent.value if isinstance(exponent, fem.Constant) else exponent
            is_known = isinstance(exponent, fem.Constant | ufl.classes.RealValue)
            return not (is_known and float(number) >= 0) and contains(base, ufl.SpatialCoordinate)
        is_singular = isinstance(node, ufl.classes.Division | ufl.classes.Ln)
        return is_singular and contains(node.ufl_operands[-1], ufl.SpatialCoordinate)

    return any(map(is_pole, unique_pre_traversal(expression)))
