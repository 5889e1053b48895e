"""Translates expression trees to UFL."""

import math
import operator
from collections.abc import Callable, Mapping

import ufl
from ufl.core.expr import Expr

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.expressions.algebra import COMPARISONS
from nwplmm_fenicsx.expressions.functions import ELEMENTARY
from nwplmm_fenicsx.expressions.tree import Node, bottom_up, pairwise

# UFL recurses through a form, and would exhaust Python's stack at about 190 levels.
MAX_DEPTH = 150

# UFL's own sign, min_value and max_value would turn NaN into a number.
_OPERATIONS: dict[str, Callable[..., Expr]] = {
    "+": lambda *terms: pairwise(operator.add, terms),
    "*": lambda *factors: pairwise(operator.mul, factors),
    "/": operator.truediv,
    "guarded": lambda a, b: ufl.conditional(ufl.Or(ufl.eq(a, 0.0), ufl.eq(b, 0.0)), 0.0, a * b),
    "<": lambda a, b: ufl.conditional(ufl.lt(a, b), 1.0, 0.0),
    "<=": lambda a, b: ufl.conditional(ufl.le(a, b), 1.0, 0.0),
    "==": lambda a, b: ufl.conditional(ufl.eq(a, b), 1.0, 0.0),
    "!=": lambda a, b: ufl.conditional(ufl.ne(a, b), 1.0, 0.0),
    "min": lambda a, b: ufl.conditional(ufl.Or(ufl.lt(a, b), ufl.ne(a, a)), a, b),
    "max": lambda a, b: ufl.conditional(ufl.Or(ufl.gt(a, b), ufl.ne(a, a)), a, b),
    "sign": lambda a: ufl.conditional(
        ufl.gt(a, 0.0), 1.0, ufl.conditional(ufl.lt(a, 0.0), -1.0, a)
    ),
    "abs": abs,
    **{key: getattr(ufl, each.ufl_name) for key, each in ELEMENTARY.items()},
}
_CONDITIONAL = ("guarded", "min", "max", "sign", *COMPARISONS)


def to_ufl(node: Node, symbols: Mapping[str, Expr]) -> Expr:
    """Translate a tree to a scalar UFL expression. `symbols` gives the UFL for each name.

    A condition becomes 0 or 1, and the number 0 becomes UFL's `Zero`.
    """
    if bottom_up(node, _depth) > MAX_DEPTH:
        raise InputError(
            "an expression or its derivative is nested too deeply for the form compiler; "
            f"the limit is {MAX_DEPTH} operations"
        )

    def rule(part: Node, arguments: list[Expr]) -> Expr:
        if part.text:
            return ufl.as_ufl(symbols[part.text])
        if part.value is not None:
            if not math.isfinite(part.value):
                raise InputError("a constant derived from an expression overflows; rescale it")
            return ufl.as_ufl(part.value)
        if part.operation == "^":
            return _power(*arguments, literal=part.arguments[1].value)
        return ufl.as_ufl(_OPERATIONS[part.operation](*arguments))

    return bottom_up(node, rule)


def _depth(node: Node, depths: list[int]) -> int:
    """Return the depth of a node's UFL expression, given the depths of its arguments."""
    if node.operation in ("+", "*"):
        return pairwise(lambda left, right: 1 + max(left, right), depths)
    return max(depths, default=0) + (3 if node.operation in _CONDITIONAL else 1)


def _power(base: Expr, exponent: Expr, *, literal: float | None) -> Expr:
    """Return a UFL power. `literal` is the exponent's value if that is a plain number."""
    if literal == 0.5:
        return ufl.as_ufl(ufl.sqrt(base))
    if literal is not None and literal.is_integer() and abs(literal) < 2**31:
        return base ** int(literal)
    return base**exponent
