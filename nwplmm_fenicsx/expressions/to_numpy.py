"""Evaluates expressions on arrays."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.expressions.tree import Node, walk


def _power(base: Any, exponent: Any) -> Any:
    """Small whole powers by products, as pow is slow, and very slow for a negative base."""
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
    """One operation on numbers or arrays: NaN where it is undefined, and no warning."""
    with np.errstate(all="ignore"):
        return np.asarray(_function(operation)(*arguments), dtype=np.float64)


@lru_cache(maxsize=512)
def _program(node: Node) -> list[tuple[Node, list[Node]]]:
    """The steps, each with the results that no later one needs. A trace repeats them often."""
    order = list(walk(node))
    last_use = {argument: step for step in order for argument in step.arguments}
    return [(step, [each for each in step.arguments if last_use[each] is step]) for step in order]


def evaluate(node: Node, values: Mapping[str, float | NDArray[Any]]) -> NDArray[np.float64]:
    """A new array, of the shape to which all `values` broadcast. A condition is 0.0 or 1.0."""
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
