"""Evaluates expression trees on NumPy arrays."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.expressions.tree import Node, bottom_up, walk


def _power(base: Any, exponent: Any) -> Any:
    """Compute small whole powers by products, since pow is slow, above all for a negative base."""
    if np.ndim(base) and not np.ndim(exponent) and exponent in (3, 4, 5, 6, 7, 8):
        half = _power(base, exponent // 2)
        return half * half * base if exponent % 2 else half * half
    return np.power(base, exponent)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: reduce(np.add, terms),
    "*": lambda *factors: reduce(np.multiply, factors),
    "/": np.divide,
    "^": _power,
    "guarded": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    "<": np.less,
    "<=": np.less_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "min": np.minimum,
    "max": np.maximum,
}


def _function(operation: str) -> Callable[..., Any]:
    return _OPERATIONS.get(operation) or getattr(np, operation)


def compute(operation: str, arguments: Sequence[Any]) -> NDArray[np.float64]:
    """Apply one operation to numbers or arrays. Undefined results are NaN, without a warning."""
    with np.errstate(all="ignore"):
        return np.asarray(_function(operation)(*arguments), dtype=np.float64)


@lru_cache(maxsize=512)
def _program(node: Node) -> list[tuple[Node, list[Node]]]:
    """Return the steps that evaluate a tree, each with the results that no later step needs.

    The steps are cached, because a continuation evaluates the same trees at every parameter value.
    """
    order = list(walk(node))
    last_use = {argument: step for step in order for argument in step.arguments}
    return [(step, [each for each in step.arguments if last_use[each] is step]) for step in order]


def evaluate(node: Node, values: Mapping[str, float | NDArray[Any]]) -> NDArray[np.float64]:
    """Evaluate a tree as a new array, of the shape to which all `values` broadcast.

    A condition has the value 0.0 or 1.0.
    """
    results: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for step, spent in _program(node):
            if step.arguments:
                result = _function(step.operation)(*[results[each] for each in step.arguments])
            else:
                result = values[step.text] if step.text else step.value
            results[step] = np.asarray(result, np.float64)
            for argument in spent:  # the arrays may be as large as the mesh
                results.pop(argument, None)
    shape = np.broadcast_shapes(*(np.shape(x) for x in values.values() if not isinstance(x, float)))
    if node.arguments and results[node].shape == shape:
        return results[node]
    return np.broadcast_to(results[node], shape).copy()


class Evaluator:
    """Evaluates many trees at the same values, and each subtree that they share only once.

    Unlike `evaluate`, it keeps every intermediate result in `known`, and does not broadcast.
    """

    def __init__(self, values: Mapping[str, NDArray[np.float64]]) -> None:
        self._values, self.known = values, dict[Node, NDArray[np.float64]]()

    def __call__(self, node: Node) -> NDArray[np.float64]:
        return bottom_up(node, self._rule, self.known)

    def _rule(self, node: Node, arguments: list[NDArray[np.float64]]) -> NDArray[np.float64]:
        if arguments:
            return compute(node.operation, arguments)
        return np.asarray(self._values[node.text] if node.text else node.value)
