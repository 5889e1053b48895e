"""The parts of an expression that a quadrature rule may miss: jumps, kinks and short scales."""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.expressions.algebra import add, negate, replace, subtract
from nwplmm_fenicsx.expressions.calculus import derivative
from nwplmm_fenicsx.expressions.intervals import Enclosures
from nwplmm_fenicsx.expressions.tree import ONE, ZERO, Node, walk

JUMPS, KINKS = ("<", "<=", "sign"), ("abs", "min", "max")
STEEP = ("exp", "sin", "cos", "tanh", "atan")
"""The functions whose scale is also watched where they depend on the fields alone."""
_SCALED = ("exp", "sinh", "cosh", "sin", "cos", "tan", "tanh", "atan", "log", "/", "^")
# A Gauss rule follows a function while its argument changes by less than this; or near a pole, by
# less than this many times its distance from the pole.
WIDEST, POLE_WIDTH = 3.0, 1.5
HIGH_POWER = 12.0  # up to this, a positive power has no short scale of its own
NEGLIGIBLE_EXPONENT = -45.0
MOST_BRANCHES = 32


class Features:
    """Those of some expressions in the coordinates, and in other names that vary smoothly."""

    def __init__(
        self, roots: Sequence[Node], coordinates: Collection[str], fields: Collection[str] = ()
    ) -> None:
        self._roots, self._coordinates = roots, frozenset(coordinates)
        self.variables = self._coordinates | frozenset(fields)
        self.level_sets: dict[Node, Node] = {}
        """Smooth functions among whose zeros are all jumps and kinks, each with the node that
        switches there. Kinks in the fields are left out: they cost a rule little."""
        self.profiles: dict[Node, list[Node]] = {}
        """The nodes that may have a short scale, by the inner function on which they depend."""
        for node in _outside_comparisons(roots):
            placed = bool(node.names & self._coordinates)
            if node.operation in JUMPS or (node.operation in KINKS and placed):
                for each in self._smooth_branches(_switching_function(node)):
                    if each.names & self.variables and negate(each) not in self.level_sets:
                        self.level_sets.setdefault(each, node)
            elif self._may_be_short(node):
                self.profiles.setdefault(self._inner_function(node), []).append(node)

    def __bool__(self) -> bool:
        return bool(self.level_sets or self.profiles)

    @cached_property
    def names(self) -> frozenset[str]:
        """All that is needed to locate them."""
        return frozenset[str]().union(
            *(x.names for x in (*self.level_sets, *chain(*self.profiles.values()), *self.data))
        )

    @cached_property
    def gradients(self) -> dict[Node, dict[str, Node]]:
        """The partial derivatives of each level-set function and inner function."""
        return {
            each: {name: derivative(each, name) for name in sorted(each.names & self.variables)}
            for each in (*self.level_sets, *self.profiles)
        }

    @cached_property
    def data(self) -> list[Node]:
        """The largest branches that vary with the coordinates alone."""
        fields = self.variables - self._coordinates
        mixed = (x for root in self._roots for x in walk(root) if x.names & fields)
        branches = (*self._roots, *(argument for node in mixed for argument in node.arguments))
        return [
            x
            for x in dict.fromkeys(branches)
            if x.names & self._coordinates and not x.names & fields
        ]

    def are_short(self, bounds: Enclosures, inner: Node | None = None) -> NDArray[np.bool_]:
        """For each box, whether any profile, or one of this inner function, is too short for it."""
        found = np.asarray(False)
        with np.errstate(all="ignore"):
            for node in self.profiles[inner] if inner else chain(*self.profiles.values()):
                found = found | _is_short(node, bounds)
        return found

    def _inner_function(self, node: Node) -> Node:
        """The innermost branch through which alone the node's argument depends on the place."""
        node = node.arguments[-1] if node.operation == "/" else node
        names = node.names & self._coordinates or self.variables
        while len(inner := [each for each in node.arguments if each.names & names]) == 1:
            node = inner[0]
        return node

    def _may_be_short(self, node: Node) -> bool:
        """Most quotients and powers are ruled out by their form, which saves all further work."""
        if node.operation not in _SCALED or not node.names & self._coordinates:
            return node.operation in STEEP and bool(node.names & self.variables)
        last = node.arguments[-1]
        if node.operation == "/":
            return bool(last.names & self._coordinates)
        return node.operation != "^" or last.value is None or not 0 <= last.value <= HIGH_POWER

    def _smooth_branches(self, function: Node) -> list[Node]:
        """The function with each abs, min, max or comparison in it replaced by either branch."""
        pending, done = [function], list[Node]()
        while pending:
            each = pending.pop()
            switches = (x for x in walk(each) if x.operation in JUMPS + KINKS)
            inner = next((x for x in switches if x.names & self.variables), None)
            if inner is None or len(pending) + len(done) >= MOST_BRANCHES:
                done.append(each)
            else:
                done += [_switching_function(inner)] if inner.operation in JUMPS else []
                pending += [replace(each, inner, branch) for branch in branches_of(inner)]
        return done


def branches_of(switch: Node) -> tuple[Node, ...]:
    """What a comparison, sign, abs, min or max is on either side."""
    match switch.operation:
        case "abs":
            return negate(switch.arguments[0]), switch.arguments[0]
        case "min" | "max":
            return switch.arguments
    return negate(ONE) if switch.operation == "sign" else ZERO, ONE


def _switching_function(switch: Node) -> Node:
    return subtract(*switch.arguments) if len(switch.arguments) == 2 else add(*switch.arguments)


def _outside_comparisons(roots: Iterable[Node]) -> list[Node]:
    """All nodes but those whose values are only compared."""
    found, pending = dict[Node, None](), list(roots)
    while pending:
        if (node := pending.pop()) not in found:
            found[node] = None
            pending += () if node.operation in (*JUMPS, "==", "!=") else node.arguments
    return list(found)


def _is_short(node: Node, bounds: Enclosures) -> NDArray[np.bool_]:
    a = bounds(node.arguments[-1 if node.operation == "/" else 0])
    match node.operation:
        case "exp":  # in a tail, a larger relative error does no harm
            return (a.width > WIDEST - np.minimum(a.high, 0) / 2) & (a.high > NEGLIGIBLE_EXPONENT)
        case "tanh":
            return (2 * a.width > WIDEST + 2 * a.nearest) & (2 * a.nearest < -NEGLIGIBLE_EXPONENT)
        case "atan":
            return a.width > POLE_WIDTH * np.hypot(a.nearest, 1)
        case "tan":
            return bounds(node).width > POLE_WIDTH * np.hypot(bounds(node).nearest, 1)
        case "log" | "/":
            return a.width > POLE_WIDTH * a.nearest
        case "^":
            exponent = bounds(node.arguments[1])
            near_a_pole = (exponent.low < 0) & (
                a.width * np.maximum(-exponent.low / 2, 1) > POLE_WIDTH * a.nearest
            )
            high = (exponent.high > HIGH_POWER) & (
                exponent.high * a.width > HIGH_POWER * a.farthest
            )
            growth = exponent.width * np.maximum(abs(np.log(a.nearest)), abs(np.log(a.farthest)))
            return near_a_pole | high | (growth > WIDEST)
    return a.width > WIDEST
