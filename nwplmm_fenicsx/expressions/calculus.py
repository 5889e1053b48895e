"""Derivatives and primitives of expressions."""

import math
from collections.abc import Callable

from nwplmm_fenicsx.expressions.algebra import (
    COMPARISONS,
    add,
    apply,
    divide,
    factors_of,
    guarded,
    is_natural,
    multiply,
    negate,
    power,
    replace,
    split_power,
    subtract,
)
from nwplmm_fenicsx.expressions.singularities import CarefulProduct
from nwplmm_fenicsx.expressions.terms import degree, expand, linear_coefficients
from nwplmm_fenicsx.expressions.tree import ONE, ZERO, Node, fold, name, number, pairwise, walk

_TWO = number(2)
# Each switch in one term doubles the size of its primitive.
_MOST_SWITCHES = 4
_OUTER_DERIVATIVES: dict[str, Callable[[Node], Node]] = {
    "abs": lambda a: apply("sign", a),
    "exp": lambda a: apply("exp", a),
    "log": lambda a: divide(ONE, a),
    "sin": lambda a: apply("cos", a),
    "cos": lambda a: negate(apply("sin", a)),
    "tan": lambda a: add(ONE, power(apply("tan", a), _TWO)),
    "sinh": lambda a: apply("cosh", a),
    "cosh": lambda a: apply("sinh", a),
    "tanh": lambda a: subtract(ONE, power(apply("tanh", a), _TWO)),
    "atan": lambda a: divide(ONE, add(ONE, power(a, _TWO))),
}

type _Jet = tuple[Node, Node]
"""A value and its derivative."""


def substitute(node: Node, variable: str, replacement: Node) -> Node:
    return replace(node, name(variable), replacement)


def derivative(node: Node, variable: str) -> Node:
    """The derivative. Jumps are ignored, and the corner of max(u, 0) counts as its flat side."""
    result = _Differentiation(variable).of(node)
    sign = apply("sign", name(variable))
    if sign in walk(node):
        # With sign(0) = 0, sign(u) sinh|u| would get slope 0 there. Take the limit from above.
        from_above = subtract(multiply(_TWO, apply("<=", ZERO, name(variable))), ONE)
        return replace(result, sign, from_above)
    return result


class _Differentiation:
    def __init__(self, variable: str) -> None:
        self.variable = variable
        self.times = CarefulProduct(variable)
        self.slopes: dict[Node, Node] = {}

    def of(self, node: Node) -> Node:
        return fold(node, self.rule, self.slopes)

    def rule(self, node: Node, slopes: list[Node]) -> Node:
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
                return self.extremum(node)
            case operation, (inner,) if operation in _OUTER_DERIVATIVES:
                return self.times(_OUTER_DERIVATIVES[operation](inner), slopes[0])
        assert node.operation in ("sign", *COMPARISONS)
        return ZERO

    def product_rule(self, left: _Jet, right: _Jet) -> _Jet:
        slope = add(self.times(left[1], right[0]), self.times(left[0], right[1]))
        return multiply(left[0], right[0]), slope

    def jets(self, factors: tuple[Node, ...]) -> list[_Jet]:
        """A product's factors, with the powers of a, |a| and sign(a) taken as one."""
        groups: dict[Node, list[Node]] = {}
        for factor in factors:
            groups.setdefault(self.core(factor), []).append(factor)
        return [
            (multiply(*group), self.signed_power(core, group))
            if len(group) > 1
            else (group[0], self.slopes[group[0]])
            for core, group in groups.items()
        ]

    def core(self, factor: Node) -> Node:
        """The a of a factor a^n, sign(a)^n or |a|^q; otherwise the factor itself."""
        base, exponent = split_power(factor)
        if base.operation == "abs" and self.variable not in exponent.names:
            return base.arguments[0]
        if not is_natural(exponent):
            return factor
        return base.arguments[0] if base.operation == "sign" else base

    def signed_power(self, core: Node, factors: list[Node]) -> Node:
        """The derivative of their product, sign(a)^k |a|^q, which has no pole if q >= 1."""
        exponents, signs = [], 0.0
        for factor in factors:
            base, exponent = (core, ONE) if factor is core else split_power(factor)
            if base is core or base.operation == "abs":
                exponents.append(exponent)
            if base is core or base.operation == "sign":
                signs += exponent.value or 0
        total = add(*exponents)
        size = power(apply("abs", core), subtract(total, ONE))
        lowered = size if signs % 2 else multiply(apply("sign", core), size)
        return self.times(self.times(total, lowered), self.slopes[core])

    def extremum(self, node: Node) -> Node:
        # A tie goes to the second, so that must be the flat one if there is one.
        first, second = sorted(node.arguments, key=lambda part: self.slopes[part] is ZERO)
        order = (first, second) if node.operation == "min" else (second, first)
        chosen = apply("<", *order)
        rest = guarded(subtract(ONE, chosen), self.slopes[second])
        return add(guarded(chosen, self.slopes[first]), rest)


def primitive(node: Node, variable: str) -> Node | None:
    """The primitive that vanishes at 0, or None if no rule gives it."""
    pieces, others = [], []
    for term in node.arguments if node.operation == "+" else [node]:
        # Multiplied out, (u > c) (u - c)^3 would cancel where it is small.
        if _has_shifted_power(term, variable) and (piece := _of_pieces(term, variable)):
            pieces.append(piece)
        else:
            others.append(term)
    for part, scale in expand(add(*others) if pieces else node, variable).items():
        rules = _of_homogeneous, _of_linear_argument, _of_tanh, _of_pieces
        if (piece := next(filter(None, (rule(part, variable) for rule in rules)), None)) is None:
            return None
        pieces.append(multiply(scale, piece))
    return add(*pieces)


def _has_shifted_power(node: Node, variable: str) -> bool:
    """Whether some k u + c with c other than 0 is multiplied by more of u."""
    factors = [split_power(each) for each in factors_of(node) if variable in each.names]
    lines = (linear_coefficients(base, variable) for base, _ in factors)
    return len(factors) > 1 and any(line and line[1] is not ZERO for line in lines)


def _of_homogeneous(node: Node, variable: str) -> Node | None:
    """Any h of degree d > -1 has the primitive u h(u) / (d + 1)."""
    found = degree(node, variable)
    if found is None:
        return None
    # Should a parameter make the integral diverge, the result is not finite either.
    divisor = apply("max", add(found, ONE), ZERO)
    if divisor is ZERO:
        return None
    return divide(CarefulProduct(variable)(name(variable), node), divisor)


def _of_linear_argument(node: Node, variable: str) -> Node | None:
    """The primitive of g(k u + c), for an exponential, a wave or a power of max(k u + c, 0)."""
    base, exponent = split_power(node)
    is_ramp = base.operation == "max" and ZERO in base.arguments
    if not is_ramp and node.operation not in ("exp", "sin", "cos", "sinh", "cosh"):
        return None
    (argument,) = (part for part in base.arguments if part is not ZERO)
    coefficients = linear_coefficients(argument, variable)
    if coefficients is None or variable in exponent.names:
        return None
    slope, intercept = coefficients
    at_zero = substitute(node, variable, ZERO)
    half = multiply(number(0.5), slope, name(variable))
    # `rise` is k times the primitive, as a product where a difference would cancel for small k u.
    if is_ramp:
        may_cancel = slope.value is None and apply("max", intercept, ZERO) is not ZERO
        if may_cancel or (exponent.value or 0) < 0:
            return None
        ends = subtract(multiply(argument, node), multiply(intercept, at_zero))
        rise = divide(ends, add(exponent, ONE))
    elif node.operation == "exp":
        rise = multiply(add(node, at_zero), apply("tanh", half))
    else:
        wave = apply("sin" if node.operation in ("sin", "cos") else "sinh", half)
        rise = multiply(_TWO, apply(node.operation, add(half, intercept)), wave)
    flat = apply("==", slope, ZERO)  # a parameter may make k zero, and `rise` with it
    return add(divide(rise, add(slope, flat)), multiply(flat, at_zero, name(variable)))


def _of_tanh(node: Node, variable: str) -> Node | None:
    """The primitive of tanh(k u + c), which is (log cosh(k u + c) - log cosh c) / k."""
    if node.operation != "tanh" or not (line := linear_coefficients(node.arguments[0], variable)):
        return None
    slope, intercept = line
    half = multiply(number(0.5), slope, name(variable))
    # For small k u the difference would cancel. It equals 2 artanh y, whose series is then short.
    y = multiply(apply("tanh", add(half, intercept)), apply("tanh", half))
    series = add(*(multiply(number(2 / n), power(y, number(n))) for n in range(1, 14, 2)))
    ends = [apply("abs", each) for each in (node.arguments[0], intercept)]
    tails = [add(ONE, apply("exp", multiply(number(-2), end))) for end in ends]
    difference = add(subtract(*ends), apply("log", divide(*tails)))
    rise = _either(apply("<", apply("abs", half), number(0.05)), series, difference)
    flat = apply("==", slope, ZERO)
    at_zero = apply("tanh", intercept)
    return add(divide(rise, add(slope, flat)), multiply(flat, at_zero, name(variable)))


def _of_pieces(node: Node, variable: str) -> Node | None:
    """The primitive of a term that switches between two formulas where some k u + c is 0."""
    switches = [(x, found) for x in walk(node) if variable in x.names and (found := switch_of(x))]
    if not 0 < len(switches) <= _MOST_SWITCHES:
        return None
    (innermost, (argument, below, above)), u = switches[0], name(variable)
    if (line := linear_coefficients(argument, variable)) is None:
        return None
    slope, intercept = line
    if innermost.operation == "sign" and slope.value is None:  # sign(0) is neither formula
        steps = subtract(apply("<", ZERO, argument), apply("<", argument, ZERO))
        return primitive(replace(node, innermost, steps), variable)
    # If a parameter makes k zero, both ends of the integral lie on one side, and any number does.
    threshold = negate(divide(intercept, add(slope, apply("==", slope, ZERO))))
    pieces = []
    for formula, is_above in ((below, False), (above, True)):
        holds = _holds(innermost, argument, is_above=is_above)
        holds_at_zero = substitute(holds, variable, ZERO)
        start, end = _either(holds_at_zero, ZERO, threshold), _either(holds, u, threshold)
        # Integrating from the start spares a difference of two large primitives.
        moved = substitute(replace(node, innermost, formula), variable, add(start, u))
        piece = primitive(moved, variable)
        if piece is None or not all(math.isfinite(each.value or 0) for each in walk(piece)):
            return None
        reached = ONE if holds_at_zero is ONE else apply("max", holds, holds_at_zero)
        pieces.append(guarded(reached, substitute(piece, variable, subtract(end, start))))
    return add(*pieces)


def switch_of(node: Node) -> tuple[Node, Node, Node] | None:
    """For a node with a jump or a corner: an a, and the node's formulas for a < 0 and a > 0."""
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


def _holds(switch: Node, argument: Node, *, is_above: bool) -> Node:
    """Where one of a switch's formulas applies. A parameter may make the argument 0 for all u."""
    if is_above:
        return apply("<=" if switch.operation == "<" else "<", ZERO, argument)
    return apply("<" if switch.operation == "<" else "<=", argument, ZERO)


def _either(condition: Node, if_true: Node, if_false: Node) -> Node:
    return add(guarded(condition, if_true), guarded(subtract(ONE, condition), if_false))
