"""Takes an expression apart into terms that have a known primitive."""

import itertools
import math

from nwplmm_fenicsx.expressions.algebra import (
    COMPARISONS,
    add,
    divide,
    is_natural,
    multiply,
    subtract,
)
from nwplmm_fenicsx.expressions.tree import ONE, ZERO, Node, bottom_up, name

# A product with more terms is not multiplied out, since its terms would cancel and lose digits.
_MAX_TERMS = 64

type Terms = dict[Node, Node]
"""A sum of terms c h(u), as a map from each h to its c. The constant term has h = 1."""


def expand(root: Node, variable: str) -> Terms:
    """Return the terms of a tree in a variable, with its small products multiplied out."""

    def rule(node: Node, parts: list[Terms]) -> Terms:
        if variable not in node.names:
            return {ONE: node}
        match node.operation, node.arguments:
            case "+", _:
                return _collected([term for part in parts for term in part.items()])
            case "*", _:
                return _multiplied(parts) or {node: ONE}
            case "/", (_, below) if variable not in below.names:
                return {part: divide(scale, below) for part, scale in parts[0].items()}
            case "^", (_, count) if is_natural(count) and (count.value or 0) <= _MAX_TERMS:
                return _multiplied([parts[0]] * int(count.value or 0)) or {node: ONE}
        return {node: ONE}

    return bottom_up(root, rule)


def linear_coefficients(node: Node, variable: str) -> tuple[Node, Node] | None:
    """Return the slope and the intercept of a tree, or None if it is not linear in the variable."""
    terms = expand(node, variable)
    slope, intercept = terms.pop(name(variable), ZERO), terms.pop(ONE, ZERO)
    return None if terms else (slope, intercept)


def homogeneity(root: Node, variable: str) -> Node | None:
    """Return the d with h(t u) = t^d h(u) for all t > 0, or None unless the form of h shows it."""

    def rule(node: Node, found: list[Node | None]) -> Node | None:
        if variable not in node.names:
            return ZERO
        degrees = [each for each in found if each is not None]
        if len(degrees) < len(found):
            return None
        match node.operation:
            case "name":
                return ONE
            case "*" | "guarded":
                return add(*degrees)
            case "/":
                return subtract(*degrees)
            case "^" if variable not in node.arguments[1].names:
                return multiply(degrees[0], node.arguments[1])
        # The number 0 has every degree.
        shared = {d for d, part in zip(degrees, node.arguments, strict=True) if part is not ZERO}
        if len(shared) == 1 and node.operation in ("+", "abs", "min", "max"):
            return shared.pop()
        return ZERO if len(shared) == 1 and node.operation in ("sign", *COMPARISONS) else None

    return bottom_up(root, rule)


def _collected(terms: list[tuple[Node, Node]]) -> Terms:
    """Add up the coefficients of equal parts."""
    scales: dict[Node, list[Node]] = {}
    for part, scale in terms:
        scales.setdefault(part, []).append(scale)
    return {part: add(*each) for part, each in scales.items()}


def _multiplied(sums: list[Terms]) -> Terms | None:
    """Multiply sums out, or return None if that gives too many terms."""
    if math.prod(map(len, sums)) > _MAX_TERMS:
        return None
    choices = itertools.product(*(terms.items() for terms in sums))
    pairs = (zip(*choice, strict=True) for choice in choices)
    return _collected([(multiply(*parts), multiply(*scales)) for parts, scales in pairs])
