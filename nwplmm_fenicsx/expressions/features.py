"""Finds the parts of an expression that a quadrature rule may miss: jumps, kinks, thin layers."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.expressions.algebra import add, negate, replace, subtract
from nwplmm_fenicsx.expressions.calculus import derivative
from nwplmm_fenicsx.expressions.functions import ELEMENTARY
from nwplmm_fenicsx.expressions.intervals import Enclosures
from nwplmm_fenicsx.expressions.tree import ONE, ZERO, Node, walk

JUMPS, KINKS = ("<", "<=", "sign"), ("abs", "min", "max")
STEEP = tuple(key for key, each in ELEMENTARY.items() if each.is_steep)
"""The functions that may form a thin layer even if their argument has no coordinates."""
_MAY_BE_SHORT = (*ELEMENTARY, "/", "^")


@dataclass(frozen=True)
class FeatureThresholds:
    """The numbers that decide whether a Gauss rule can follow a function over a box."""

    max_change: float = 3.0
    """The argument of exp, sin and their like may change by this much: about half a period."""
    pole_width: float = 1.5
    """Near a pole, the argument may change by this many times its distance from the pole."""
    high_power: float = 12.0
    """A positive power up to this exponent is like a polynomial, and has no short scale."""
    negligible_exponent: float = -45.0
    """An exponential with an argument below this is far smaller than the rounding of 1."""
    max_branches: int = 32
    """Nested switches are split into at most so many smooth functions; each doubles the count."""


THRESHOLDS = FeatureThresholds()


class Features:
    """The jumps, kinks and possible short scales of some trees. It is false if they have none.

    The trees depend on the `coordinates`, and on `fields`: the names of finite element functions,
    such as u. A scale is short if a Gauss rule on a given box cannot follow it.
    """

    def __init__(
        self, roots: Sequence[Node], coordinates: Collection[str], fields: Collection[str] = ()
    ) -> None:
        self._roots, self._coordinates = roots, frozenset(coordinates)
        self.variables = self._coordinates | frozenset(fields)
        self.level_sets: dict[Node, Node] = {}
        """Smooth functions among whose zeros are all jumps and kinks, each with the node that
        switches there. Kinks in the fields are left out: they cost a rule little."""
        self.profiles: dict[Node, list[Node]] = {}
        """The nodes g(s) that may have a short scale, by their inner function s. For example, the
        profile tanh(100 s) has the inner function s = x + y."""
        for node in _outside_comparisons(roots):
            in_coordinates = bool(node.names & self._coordinates)
            if node.operation in JUMPS or (node.operation in KINKS and in_coordinates):
                for each in self._smooth_branches(_switching_function(node)):
                    if each.names & self.variables and negate(each) not in self.level_sets:
                        self.level_sets.setdefault(each, node)
            elif self._may_be_short(node):
                self.profiles.setdefault(self._inner_function(node), []).append(node)

    def __bool__(self) -> bool:
        return bool(self.level_sets or self.profiles)

    @cached_property
    def names(self) -> frozenset[str]:
        """The names whose values are needed to locate the features."""
        nodes = chain(self.level_sets, *self.profiles.values(), self.coefficients)
        return frozenset[str]().union(*(node.names for node in nodes))

    @cached_property
    def gradients(self) -> dict[Node, dict[str, Node]]:
        """The partial derivatives of each level-set function and inner function."""
        return {
            each: {name: derivative(each, name) for name in sorted(each.names & self.variables)}
            for each in (*self.level_sets, *self.profiles)
        }

    @cached_property
    def coefficients(self) -> list[Node]:
        """The largest subtrees that vary with the coordinates alone."""
        fields = self.variables - self._coordinates
        mixed = (x for root in self._roots for x in walk(root) if x.names & fields)
        subtrees = (*self._roots, *(argument for node in mixed for argument in node.arguments))
        without_fields = (x for x in dict.fromkeys(subtrees) if not x.names & fields)
        return [x for x in without_fields if x.names & self._coordinates]

    def has_short_scale(self, bounds: Enclosures, inner: Node | None = None) -> NDArray[np.bool_]:
        """For each box, whether it is too large for any profile, or for a profile of `inner`."""
        found = np.asarray(False)
        with np.errstate(all="ignore"):
            for node in self.profiles[inner] if inner else chain(*self.profiles.values()):
                found = found | _is_short(node, bounds)
        return found

    def _inner_function(self, node: Node) -> Node:
        """Return the innermost subtree through which alone the node depends on the position."""
        node = node.arguments[-1] if node.operation == "/" else node
        names = node.names & self._coordinates or self.variables
        while len(inner := [each for each in node.arguments if each.names & names]) == 1:
            node = inner[0]
        return node

    def _may_be_short(self, node: Node) -> bool:
        """Whether the node's form allows a short scale. Most quotients and powers have none."""
        if node.operation not in _MAY_BE_SHORT or not node.names & self._coordinates:
            return node.operation in STEEP and bool(node.names & self.variables)
        last = node.arguments[-1]
        if node.operation == "/":
            return bool(last.names & self._coordinates)
        is_low_power = last.value is not None and 0 <= last.value <= THRESHOLDS.high_power
        return not (node.operation == "^" and is_low_power)

    def _smooth_branches(self, function: Node) -> list[Node]:
        """Return the versions of a function in which each switch is replaced by one branch."""
        pending, done = [function], list[Node]()
        while pending:
            each = pending.pop()
            switches = (x for x in walk(each) if x.operation in JUMPS + KINKS)
            inner = next((x for x in switches if x.names & self.variables), None)
            if inner is None or len(pending) + len(done) >= THRESHOLDS.max_branches:
                done.append(each)
            else:
                done += [_switching_function(inner)] if inner.operation in JUMPS else []
                pending += [replace(each, inner, branch) for branch in branches_of(inner)]
        return done


def branches_of(switch: Node) -> tuple[Node, ...]:
    """Return the two formulas between which a comparison, sign, abs, min or max switches."""
    match switch.operation:
        case "abs":
            return negate(switch.arguments[0]), switch.arguments[0]
        case "min" | "max":
            return switch.arguments
    return negate(ONE) if switch.operation == "sign" else ZERO, ONE


def _switching_function(switch: Node) -> Node:
    """Return the function at whose zeros a comparison, sign, abs, min or max switches."""
    return subtract(*switch.arguments) if len(switch.arguments) == 2 else add(*switch.arguments)


def _outside_comparisons(roots: Iterable[Node]) -> list[Node]:
    """Return all nodes of the trees, except those whose values are only compared."""
    found, pending = dict[Node, None](), list(roots)
    while pending:
        if (node := pending.pop()) not in found:
            found[node] = None
            pending += () if node.operation in (*JUMPS, "==", "!=") else node.arguments
    return list(found)


def _is_short(node: Node, bounds: Enclosures) -> NDArray[np.bool_]:
    """For each box, whether the node varies on a scale that is too short for a Gauss rule."""
    max_change, pole_width = THRESHOLDS.max_change, THRESHOLDS.pole_width
    negligible, high_power = THRESHOLDS.negligible_exponent, THRESHOLDS.high_power
    a = bounds(node.arguments[-1 if node.operation == "/" else 0])
    match node.operation:
        case "exp":  # in a tail, a larger relative error does no harm
            return (a.width > max_change - np.minimum(a.high, 0) / 2) & (a.high > negligible)
        case "tanh":  # it approaches ±1 like exp(-2 |a|)
            return (2 * a.width > max_change + 2 * a.min_abs) & (2 * a.min_abs < -negligible)
        case "atan":  # its singularities are at ±i
            return a.width > pole_width * np.hypot(a.min_abs, 1)
        case "tan":
            return bounds(node).width > pole_width * np.hypot(bounds(node).min_abs, 1)
        case "log" | "/":
            return a.width > pole_width * a.min_abs
        case "^":
            exponent = bounds(node.arguments[1])
            weighted_width = a.width * np.maximum(-exponent.low / 2, 1)
            near_a_pole = (exponent.low < 0) & (weighted_width > pole_width * a.min_abs)
            top = exponent.high
            steep = (top > high_power) & (top * a.width > high_power * a.max_abs)
            growth = exponent.width * np.maximum(abs(np.log(a.min_abs)), abs(np.log(a.max_abs)))
            return near_a_pole | steep | (growth > max_change)
    return a.width > max_change
