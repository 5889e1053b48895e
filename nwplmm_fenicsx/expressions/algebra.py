"""Builds simplified nodes, by computing with numbers and applying identities of real arithmetic."""

import math
from collections.abc import Callable, Iterable, Iterator

from nwplmm_fenicsx.expressions.to_numpy import compute
from nwplmm_fenicsx.expressions.tree import ONE, ZERO, Node, bottom_up, compound, joined, number

COMPARISONS = ("<", "<=", "==", "!=")


def add(*terms: Node) -> Node:
    """Return the sum of the terms, with like terms collected."""
    scales: dict[Node, float] = {}
    for term in _flattened("+", terms):
        scale, rest = split_scale(term)
        scales[rest] = scales.get(rest, 0.0) + scale
    return joined("+", [_scaled(scale, rest) for rest, scale in scales.items() if scale != 0])


def subtract(left: Node, right: Node) -> Node:
    return add(left, negate(right))


def negate(node: Node) -> Node:
    return multiply(number(-1), node)


def multiply(*factors: Node) -> Node:
    """Return the product of the factors, with the number first and whole powers merged."""
    scale = 1.0
    counts: dict[Node, float] = {}
    for factor in _flattened("*", factors):
        if factor.value is not None:
            scale *= factor.value
            continue
        base, exponent = split_power(factor)
        # Other powers are not merged: u^0.5 u^0.5 is undefined for u < 0, unlike u.
        base, count = (base, exponent.value) if is_natural(exponent) else (factor, 1.0)
        counts[base] = counts.get(base, 0.0) + (count or 0.0)
    return _scaled(scale, joined("*", [power(base, number(n)) for base, n in counts.items()]))


def guarded(left: Node, right: Node) -> Node:
    """Return the product that is 0 where a factor is 0, even if the other is not finite."""
    (left_scale, left), (right_scale, right) = split_scale(left), split_scale(right)
    both = multiply(left, right) if ONE in (left, right) else compound("guarded", left, right)
    return multiply(number(left_scale * right_scale), both)


def if_else(condition: Node, if_true: Node, if_false: Node) -> Node:
    """Return a tree that chooses between two others, even if the unused one is undefined."""
    return add(guarded(condition, if_true), guarded(subtract(ONE, condition), if_false))


def divide(numerator: Node, denominator: Node) -> Node:
    """Return the quotient. Division by the number 0 gives NaN."""
    if denominator is ZERO:
        return number(math.nan)
    if denominator is ONE or numerator is ZERO:
        return numerator
    return _computed_if_constant("/", numerator, denominator)


def power(base: Node, exponent: Node) -> Node:
    """Return the power, with `abs` introduced or dropped where an exponent is even."""
    if exponent is ZERO:
        return ONE
    if exponent is ONE or (base.operation in COMPARISONS and is_natural(exponent)):
        return base
    if base.operation == "^":
        inner, inner_exponent = base.arguments
        # sqrt(u^2) becomes abs(u), whose derivative does not divide 0 by 0.
        if inner.operation == "abs" or _is_even(inner_exponent):
            base, exponent = apply("abs", inner), multiply(inner_exponent, exponent)
    if base.operation == "abs" and _is_even(exponent):
        base = base.arguments[0]
    return base if exponent is ONE else _computed_if_constant("^", base, exponent)


def square(node: Node) -> Node:
    return power(node, number(2))


_BUILDERS: dict[str, Callable[..., Node]]
_BUILDERS = {"+": add, "*": multiply, "/": divide, "^": power, "guarded": guarded}


def apply(operation: str, *arguments: Node) -> Node:
    """Return the simplified node for any operation on these arguments."""
    if operation in _BUILDERS:
        return _BUILDERS[operation](*arguments)
    if operation == "abs" == arguments[0].operation:
        return arguments[0]
    return _computed_if_constant(operation, *arguments)


def replace(root: Node, old: Node, new: Node) -> Node:
    """Return the tree with every occurrence of `old` replaced by `new`, simplified again."""

    def rebuilt(node: Node, arguments: list[Node]) -> Node:
        return node if tuple(arguments) == node.arguments else apply(node.operation, *arguments)

    return bottom_up(root, rebuilt, {old: new})


def factors_of(node: Node) -> tuple[Node, ...]:
    """Return a product's factors, or else the node itself as the only factor."""
    return node.arguments if node.operation == "*" else (node,)


def split_scale(node: Node) -> tuple[float, Node]:
    """Split a node into a numerical factor and the rest."""
    first, *rest = factors_of(node)
    return (1.0, node) if first.value is None else (first.value, joined("*", rest))


def split_power(node: Node) -> tuple[Node, Node]:
    """Split a node into a base and an exponent, which is 1 unless the node is a power."""
    return (node.arguments[0], node.arguments[1]) if node.operation == "^" else (node, ONE)


def is_natural(node: Node) -> bool:
    """Whether a node is a positive whole number."""
    return node.value is not None and node.value > 0 and node.value.is_integer()


def _is_even(node: Node) -> bool:
    return node.value is not None and node.value % 2 == 0


def _scaled(scale: float, node: Node) -> Node:
    if scale == 0 or node is ONE:
        return number(scale)
    return node if scale == 1 else compound("*", number(scale), *factors_of(node))


def _flattened(operation: str, nodes: Iterable[Node]) -> Iterator[Node]:
    for node in nodes:
        yield from node.arguments if node.operation == operation else (node,)


def _computed_if_constant(operation: str, *arguments: Node) -> Node:
    values = [argument.value for argument in arguments]
    if None in values:
        return compound(operation, *arguments)
    return number(float(compute(operation, values)))
