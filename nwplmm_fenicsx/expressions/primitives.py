"""Finds closed-form primitives in a variable u, in forms that do not lose digits.

Each rule `_of_...` returns the primitive that vanishes at 0, or None if it does not apply.
"""

import math

from nwplmm_fenicsx.expressions.algebra import (
    add,
    apply,
    divide,
    factors_of,
    guarded,
    if_else,
    multiply,
    negate,
    power,
    replace,
    split_power,
    subtract,
)
from nwplmm_fenicsx.expressions.calculus import CarefulProduct, substitute, switch_of
from nwplmm_fenicsx.expressions.terms import expand, homogeneity, linear_coefficients
from nwplmm_fenicsx.expressions.tree import ONE, ZERO, Node, name, number, walk

# A term may have so many jumps and kinks. Each one doubles the size of its primitive.
_MAX_SWITCHES = 4
# For |k u| / 2 below this radius, the series of this degree in `_of_tanh` is exact to rounding.
_SERIES_RADIUS, _SERIES_DEGREE = 0.05, 13


def primitive(node: Node, variable: str) -> Node | None:
    """Return the primitive that vanishes at 0, or None if no rule gives it."""
    pieces, others = [], []
    for term in node.arguments if node.operation == "+" else [node]:
        # Multiplied out, (u > c) (u - c)^3 would cancel where it is small.
        if _has_shifted_power(term, variable) and (piece := _of_piecewise(term, variable)):
            pieces.append(piece)
        else:
            others.append(term)
    for part, scale in expand(add(*others) if pieces else node, variable).items():
        rules = _of_homogeneous, _of_linear_argument, _of_tanh, _of_piecewise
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
    """Integrate a homogeneous h of degree d > -1, whose primitive is u h(u) / (d + 1)."""
    if (degree := homogeneity(node, variable)) is None:
        return None
    # Should a parameter make the integral diverge, the result is not finite either.
    divisor = apply("max", add(degree, ONE), ZERO)
    if divisor is ZERO:
        return None
    return divide(CarefulProduct(variable)(name(variable), node), divisor)


def _of_linear_argument(node: Node, variable: str) -> Node | None:
    """Integrate g(k u + c), where g is exp, sin, cos, sinh, cosh or a power of max(·, 0)."""
    base, exponent = split_power(node)
    is_ramp = base.operation == "max" and ZERO in base.arguments
    if not is_ramp and node.operation not in ("exp", "sin", "cos", "sinh", "cosh"):
        return None
    (argument,) = (part for part in base.arguments if part is not ZERO)
    if not (line := linear_coefficients(argument, variable)) or variable in exponent.names:
        return None
    slope, intercept = line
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
        rise = multiply(number(2), apply(node.operation, add(half, intercept)), wave)
    return _divided_by_slope(rise, slope, at_zero, variable)


def _of_tanh(node: Node, variable: str) -> Node | None:
    """Integrate tanh(k u + c), whose primitive is (log cosh(k u + c) - log cosh c) / k."""
    if node.operation != "tanh" or not (line := linear_coefficients(node.arguments[0], variable)):
        return None
    slope, intercept = line
    half = multiply(number(0.5), slope, name(variable))
    # For small k u the difference would cancel. It equals 2 artanh y, whose series is then short.
    y = multiply(apply("tanh", add(half, intercept)), apply("tanh", half))
    degrees = range(1, _SERIES_DEGREE + 1, 2)
    series = add(*(multiply(number(2 / n), power(y, number(n))) for n in degrees))
    ends = [apply("abs", each) for each in (node.arguments[0], intercept)]
    tails = [add(ONE, apply("exp", multiply(number(-2), end))) for end in ends]
    difference = add(subtract(*ends), apply("log", divide(*tails)))
    is_small = apply("<", apply("abs", half), number(_SERIES_RADIUS))
    rise = if_else(is_small, series, difference)
    return _divided_by_slope(rise, slope, apply("tanh", intercept), variable)


def _divided_by_slope(rise: Node, slope: Node, at_zero: Node, variable: str) -> Node:
    """Return rise / k, or u times the integrand `at_zero` if a parameter makes the slope k zero."""
    flat = apply("==", slope, ZERO)
    return add(divide(rise, add(slope, flat)), multiply(flat, at_zero, name(variable)))


def _of_piecewise(node: Node, variable: str) -> Node | None:
    """Integrate a term that switches between two formulas where some k u + c is 0."""
    switches = [(x, found) for x in walk(node) if variable in x.names and (found := switch_of(x))]
    if not 0 < len(switches) <= _MAX_SWITCHES:
        return None
    (innermost, (argument, below, above)), u = switches[0], name(variable)
    if (line := linear_coefficients(argument, variable)) is None:
        return None
    slope, intercept = line
    if innermost.operation == "sign" and slope.value is None:  # sign(0) is neither formula
        steps = subtract(apply("<", ZERO, argument), apply("<", argument, ZERO))
        return primitive(replace(node, innermost, steps), variable)
    # If a parameter makes k zero, both ends lie on one side, and any switch point will do.
    switch_point = negate(divide(intercept, add(slope, apply("==", slope, ZERO))))
    pieces = []
    for formula, is_above in ((below, False), (above, True)):
        holds = _holds(innermost, argument, is_above=is_above)
        holds_at_zero = substitute(holds, variable, ZERO)
        start, end = if_else(holds_at_zero, ZERO, switch_point), if_else(holds, u, switch_point)
        # Integrating from the start spares a difference of two large primitives.
        moved = substitute(replace(node, innermost, formula), variable, add(start, u))
        piece = primitive(moved, variable)
        if piece is None or not all(math.isfinite(each.value or 0) for each in walk(piece)):
            return None
        reached = ONE if holds_at_zero is ONE else apply("max", holds, holds_at_zero)
        pieces.append(guarded(reached, substitute(piece, variable, subtract(end, start))))
    return add(*pieces)


def _holds(switch: Node, argument: Node, *, is_above: bool) -> Node:
    """Return the condition under which one of a switch's two formulas applies.

    One of the two includes equality, since a parameter may make the argument 0 for all u.
    """
    if is_above:
        return apply("<=" if switch.operation == "<" else "<", ZERO, argument)
    return apply("<" if switch.operation == "<" else "<=", argument, ZERO)
