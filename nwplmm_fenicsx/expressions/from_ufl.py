"""Reads a scalar UFL expression as an expression tree."""

from collections.abc import Callable
from functools import cache

from ufl import Form, classes
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr

from nwplmm_fenicsx.expressions.algebra import apply, if_else, subtract
from nwplmm_fenicsx.expressions.functions import ELEMENTARY
from nwplmm_fenicsx.expressions.tree import ONE, Node, number

_OPERATIONS = {
    classes.Sum: "+",
    classes.Product: "*",
    classes.Division: "/",
    classes.Power: "^",
    classes.Abs: "abs",
    classes.MinValue: "min",
    classes.MaxValue: "max",
    classes.LT: "<",
    classes.LE: "<=",
    classes.EQ: "==",
    classes.NE: "!=",
    classes.AndCondition: "*",
    classes.OrCondition: "max",
    **{getattr(classes, each.ufl_name.title()): key for key, each in ELEMENTARY.items()},
}
_REVERSED = {classes.GT: "<", classes.GE: "<="}


class Untranslatable(Exception):
    """A UFL expression has a part that an expression tree cannot hold."""


def lowered[T: (Expr, Form)](expression: T) -> T:
    """Carry out the derivatives and write tensor algebra in indices, or raise `Untranslatable`."""
    try:
        return remove_complex_nodes(strip_variables(expand_derivatives(expression)))
    except RecursionError as error:
        raise Untranslatable from error


def from_ufl(expression: Expr, leaf: Callable[[Expr, tuple[int, ...]], Node]) -> Node:
    """Read a `lowered` scalar UFL expression as a tree, or raise `Untranslatable`.

    `leaf` gives the tree for one entry of a terminal or of its gradient. It too may raise
    `Untranslatable`.
    """
    try:
        expanded = expand_indices(expression)
    except (ValueError, NotImplementedError, RecursionError) as error:
        raise Untranslatable from error

    @cache
    def read(part: Expr) -> Node:
        if isinstance(part, classes.Indexed):
            tensor, indices = part.ufl_operands
            return leaf(tensor, tuple(map(int, indices)))
        if isinstance(part, classes.RealValue | classes.Zero):
            return number(float(part))
        if not part.ufl_operands:
            return leaf(part, ())
        return _operation(type(part), [read(each) for each in part.ufl_operands])

    try:
        return read(expanded)
    except RecursionError as error:
        raise Untranslatable from error


def _operation(kind: type, arguments: list[Node]) -> Node:
    if kind in _OPERATIONS:
        return apply(_OPERATIONS[kind], *arguments)
    if kind in _REVERSED:
        return apply(_REVERSED[kind], *arguments[::-1])
    if kind is classes.Sqrt:
        return apply("^", *arguments, number(0.5))
    if kind is classes.NotCondition:
        return subtract(ONE, *arguments)
    if kind is classes.Conditional:
        return if_else(*arguments)
    raise Untranslatable
