"""Differentiates expression trees, also where they have kinks or 0 meets a pole."""

from enum import IntEnum

from nwplmm_fenicsx.expressions.algebra import (
    COMPARISONS,
    add,
    apply,
    divide,
    guarded,
    if_else,
    is_natural,
    multiply,
    negate,
    power,
    replace,
    split_power,
    subtract,
)
from nwplmm_fenicsx.expressions.functions import ELEMENTARY
from nwplmm_fenicsx.expressions.tree import ONE, ZERO, Node, bottom_up, name, number, pairwise, walk

type _Jet = tuple[Node, Node]
"""A value and its derivative."""


def substitute(node: Node, variable: str, replacement: Node) -> Node:
    """Return the tree with a variable replaced by another tree."""
    return replace(node, name(variable), replacement)


def derivative(node: Node, variable: str) -> Node:
    """Return the derivative of a tree with respect to a variable.

    Jumps are ignored, and the kink of max(u, 0) has the slope of its flat side.
    """
    rules = _Differentiation(variable)
    result = bottom_up(node, rules.rule, rules.slopes)
    sign = apply("sign", name(variable))
    if sign in walk(node):
        # With sign(0) = 0, sign(u) sinh|u| would get slope 0 there. Take the limit from above.
        from_above = subtract(multiply(number(2), apply("<=", ZERO, name(variable))), ONE)
        return replace(result, sign, from_above)
    return result


class _Differentiation:
    """The rules of differentiation by one variable. `slopes` keeps the derivatives found so far."""

    def __init__(self, variable: str) -> None:
        self.variable = variable
        self.times = CarefulProduct(variable)
        self.slopes: dict[Node, Node] = {}

    def rule(self, node: Node, slopes: list[Node]) -> Node:
        """Return a node's derivative, given those of its arguments."""
        if self.variable not in node.names:
            return ZERO
        match node.operation, node.arguments:
            case "name", _:
                return ONE
            case "+", _:
                return add(*slopes)
            case "*", factors:
                return pairwise(self.product_rule, self.jets(factors))[1]
            case "guarded", (left, right):
                return add(guarded(slopes[0], right), guarded(left, slopes[1]))
            case "/", (_, below):
                return divide(subtract(slopes[0], self.times(node, slopes[1])), below)
            case "^", (base, exponent):
                lowered = self.times(exponent, power(base, subtract(exponent, ONE)))
                growth = self.times(node, apply("log", base)) if slopes[1] is not ZERO else ZERO
                return add(self.times(lowered, slopes[0]), self.times(growth, slopes[1]))
            case "min" | "max", _:
                return self.of_min_or_max(node)
            case "abs", (inner,):
                return self.times(apply("sign", inner), slopes[0])
            case operation, (inner,) if operation in ELEMENTARY:
                return self.times(ELEMENTARY[operation].derivative(inner), slopes[0])
        assert node.operation in ("sign", *COMPARISONS)
        return ZERO

    def product_rule(self, left: _Jet, right: _Jet) -> _Jet:
        slope = add(self.times(left[1], right[0]), self.times(left[0], right[1]))
        return multiply(left[0], right[0]), slope

    def jets(self, factors: tuple[Node, ...]) -> list[_Jet]:
        """Return the factors with their derivatives, joining powers of a, |a| and sign(a)."""
        groups: dict[Node, list[Node]] = {}
        for factor in factors:
            groups.setdefault(self.core(factor), []).append(factor)
        return [
            (multiply(*group), self.of_signed_power(core, group))
            if len(group) > 1
            else (group[0], self.slopes[group[0]])
            for core, group in groups.items()
        ]

    def core(self, factor: Node) -> Node:
        """Return the a of a factor a^n, sign(a)^n or |a|^q, and otherwise the factor itself."""
        base, exponent = split_power(factor)
        if base.operation == "abs" and self.variable not in exponent.names:
            return base.arguments[0]
        if not is_natural(exponent):
            return factor
        return base.arguments[0] if base.operation == "sign" else base

    def of_signed_power(self, core: Node, factors: list[Node]) -> Node:
        """Differentiate a product of the form sign(a)^k |a|^q, without a pole if q >= 1."""
        exponents, signs = [], 0.0
        for factor in factors:
            base, exponent = (core, ONE) if factor is core else split_power(factor)
            if base is core or base.operation == "abs":
                exponents.append(exponent)
            if base is core or base.operation == "sign":
                signs += exponent.value or 0
        total = add(*exponents)
        magnitude = power(apply("abs", core), subtract(total, ONE))
        lowered = magnitude if signs % 2 else multiply(apply("sign", core), magnitude)
        return self.times(self.times(total, lowered), self.slopes[core])

    def of_min_or_max(self, node: Node) -> Node:
        # A tie goes to the second argument, so a constant argument has to come second.
        first, second = sorted(node.arguments, key=lambda part: self.slopes[part] is ZERO)
        order = (first, second) if node.operation == "min" else (second, first)
        return if_else(apply("<", *order), self.slopes[first], self.slopes[second])


def switch_of(node: Node) -> tuple[Node, Node, Node] | None:
    """Describe a switch, which is a node with a jump or a kink. Return None for any other node.

    The result is a function a, the node's formula for a < 0, and its formula for a > 0.
    """
    match node.operation, node.arguments:
        case "<" | "<=", (left, right):
            return subtract(left, right), ONE, ZERO
        case "min", (left, right):
            return subtract(left, right), left, right
        case "max", (left, right):
            return subtract(left, right), right, left
        case "abs", (inner,):
            return inner, negate(inner), inner
        case "sign", (inner,):
            return inner, negate(ONE), ONE
    return None


class _Sign(IntEnum):
    """What a node's form shows about its sign. A larger member says more."""

    UNKNOWN = 0
    NONNEGATIVE = 1
    POSITIVE = 2


class CarefulProduct:
    """Multiplies two nodes, and uses the `guarded` product only if one of them may have a pole."""

    def __init__(self, variable: str) -> None:
        self._variable = variable
        self._known: dict[Node, tuple[_Sign, bool]] = {}

    def __call__(self, left: Node, right: Node) -> Node:
        poles = (bottom_up(node, self._sign_and_pole, self._known)[1] for node in (left, right))
        return guarded(left, right) if any(poles) else multiply(left, right)

    def _sign_and_pole(self, node: Node, parts: list[tuple[_Sign, bool]]) -> tuple[_Sign, bool]:
        """A node's sign, and whether it may have a pole at some value of the variable."""
        signs, pole = [sign for sign, _ in parts], any(pole for _, pole in parts)
        if (k := _vanishing_argument(node)) is not None:
            pole |= self._variable in node.arguments[k].names and signs[k] < _Sign.POSITIVE
        return _sign(node, signs), pole


def _vanishing_argument(node: Node) -> int | None:
    """Return the index of the argument whose zeros may be poles of the node, if there is one."""
    if node.operation == "^":
        exponent = node.arguments[1].value
        return 0 if exponent is None or exponent < 0 else None
    return {"/": 1, "log": 0}.get(node.operation)


def _sign(node: Node, signs: list[_Sign]) -> _Sign:
    """Return what is known about the sign of a node, given the signs of its arguments."""
    if node.value is not None:
        return _Sign((node.value >= 0) + (node.value > 0))
    match node.operation:
        case "exp" | "cosh":
            return _Sign.POSITIVE
        case "+":
            return max(signs) if min(signs) else _Sign.UNKNOWN
        case "*" | "/" | "min":
            return min(signs)
        case "max":
            return max(signs)
        case "^" if node.arguments[1].value is None or node.arguments[1].value % 2 == 1:
            return signs[0]
        case "^" | "abs":
            return max(signs[0], _Sign.NONNEGATIVE)
    return _Sign.NONNEGATIVE if node.operation in COMPARISONS else _Sign.UNKNOWN
