"""Decides which products in a derivative need a guard against 0 times infinity."""

from enum import IntEnum
from typing import NamedTuple

from nwplmm_fenicsx.expressions.algebra import COMPARISONS, guarded, multiply
from nwplmm_fenicsx.expressions.tree import Node, fold


class _Sign(IntEnum):
    """What a node's form shows about its sign. A larger member says more."""

    UNKNOWN = 0
    NONNEGATIVE = 1
    POSITIVE = 2


class _Behaviour(NamedTuple):
    """What a node's form shows about its sign and its poles."""

    sign: _Sign
    singular: bool
    """Whether the node may have a pole at some value of the variable."""


class CarefulProduct:
    """Multiplies two nodes, with a guard only where one may be infinite and the other zero."""

    def __init__(self, variable: str) -> None:
        self._variable = variable
        self._known: dict[Node, _Behaviour] = {}

    def __call__(self, left: Node, right: Node) -> Node:
        one, other = (fold(node, self._behaviour, self._known) for node in (left, right))
        return guarded(left, right) if one.singular or other.singular else multiply(left, right)

    def _behaviour(self, node: Node, parts: list[_Behaviour]) -> _Behaviour:
        pole = _vanishing_argument(node)
        singular = (
            pole is not None
            and self._variable in node.arguments[pole].names
            and parts[pole].sign < _Sign.POSITIVE
        )
        sign = _sign(node, [part.sign for part in parts])
        return _Behaviour(sign, singular or any(part.singular for part in parts))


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
