"""Defines expressions as immutable trees, in which equal subtrees are one object.

A node's operation is one of:

    number  name                      the leaves
    +  *                              of two or more arguments
    /  ^  min  max                    of two; a square root is the power 1/2
    guarded                           the product of two, but 0 wherever either is 0
    <  <=  ==  !=                     1 where true and 0 where false
    abs  sign                         of one
    exp  log  sin  ...                the elementary functions, which functions.py lists

A condition is thus a number like any other: `and` is a minimum or a product, `or` a maximum.
"""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakValueDictionary


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A node of an expression tree. Only `number`, `name` and `compound` may make one."""

    operation: str
    arguments: tuple["Node", ...] = ()
    value: float | None = None
    """The value of a number; None for all other nodes."""
    text: str = ""
    """The text of a name; empty for all other nodes."""
    names: frozenset[str] = frozenset()
    """All names that occur in the tree."""

    def __reduce__(self) -> tuple[Callable[..., "Node"], tuple[object, ...]]:
        if self.arguments:
            return compound, (self.operation, *self.arguments)
        return (name, (self.text,)) if self.value is None else (number, (self.value,))

    def __repr__(self) -> str:
        def show(node: Node, shown: list[str]) -> str:
            # The text is cut short, because shared subtrees can make it exponentially long.
            inner = ", ".join(shown)
            inner = inner if len(inner) <= 400 else inner[:400] + "..."
            return f"{node.operation}({inner})" if shown else node.text or repr(node.value)

        return bottom_up(self, show)


# Every living node, by its contents. The table only makes equal nodes identical.
_existing: WeakValueDictionary[tuple[object, ...], Node] = WeakValueDictionary()


def number(value: float) -> Node:
    """Return the leaf for a number."""
    value = float(value) + 0.0  # -0.0 becomes 0.0
    return _existing.setdefault(("number", value.hex()), Node("number", value=value))


def name(text: str) -> Node:
    """Return the leaf for a variable or a parameter."""
    return _existing.setdefault(("name", text), Node("name", text=text, names=frozenset([text])))


def compound(operation: str, *arguments: Node) -> Node:
    """Return the node for an operation as it is written. `algebra.apply` also simplifies."""
    names = frozenset[str]().union(*(argument.names for argument in arguments))
    return _existing.setdefault((operation, *arguments), Node(operation, arguments, names=names))


ZERO, ONE = number(0), number(1)


def joined(operation: str, parts: Sequence[Node]) -> Node:
    """Return the sum or product of any number of nodes, as it is written."""
    if not parts:
        return ZERO if operation == "+" else ONE
    return compound(operation, *parts) if len(parts) > 1 else parts[0]


def walk(root: Node, known: Container[Node] = ()) -> Iterator[Node]:
    """Yield each node that is not `known`, once and after its arguments, without recursion."""
    seen = set()
    stack = [(root, False)]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node not in seen and node not in known:
            seen.add(node)
            stack.append((node, True))
            stack.extend((argument, False) for argument in reversed(node.arguments))


def bottom_up[T](
    root: Node, rule: Callable[[Node, list[T]], T], results: dict[Node, T] | None = None
) -> T:
    """Compute a result for a tree, by applying `rule` to each node and its arguments' results.

    This is the one traversal behind all translations. Given `results` are reused and extended.
    """
    results = {} if results is None else results
    for node in walk(root, results):
        results[node] = rule(node, [results[argument] for argument in node.arguments])
    return results[root]


def pairwise[T](combine: Callable[[T, T], T], items: Sequence[T]) -> T:
    """Combine items as a balanced tree, whose depth is the logarithm of their number."""
    if len(items) == 1:
        return items[0]
    middle = (len(items) + 1) // 2
    return combine(pairwise(combine, items[:middle]), pairwise(combine, items[middle:]))


def hoist(nodes: Sequence[Node], *variables: str) -> tuple[list[Node], dict[str, Node]]:
    """Name the subtrees that are free of the variables, so that each is computed only once.

    Returns the trees with these placeholder names, and what each name stands for. Numbers stay in
    the trees, so that r^6 u^4 / 4, r^6 u^3 and 3 r^6 u^2 share one placeholder.
    """
    placeholders: dict[Node, str] = {}
    factored: dict[Node, _Factored] = {}

    def varies(node: Node) -> bool:
        return not node.names.isdisjoint(variables)

    def placeholder(node: Node) -> Node:
        if node.value is not None:
            return node
        return name(placeholders.setdefault(node, f"_c{len(placeholders)}"))

    def rewritten(node: Node) -> Node:
        if not varies(node):
            return placeholder(node)
        scale, fixed, varying = factored[node]
        return _product([number(scale), placeholder(fixed), varying])

    def factor(node: Node, parts: list[_Factored]) -> _Factored:
        if node.value:
            return _Factored(node.value, ONE, ONE)
        if node.operation in ("*", "/") and all(part.scale for part in parts):
            return _combined(node.operation, parts)
        if not varies(node):
            return _Factored(1.0, node, ONE)
        arguments = list(node.arguments)
        fixed = [argument for argument in arguments if not varies(argument)]
        if node.operation == "+" and len(fixed) > 1:
            arguments = [compound("+", *fixed), *filter(varies, arguments)]
        varying = compound(node.operation, *map(rewritten, arguments)) if arguments else node
        return _Factored(1.0, ONE, varying)

    for node in nodes:
        bottom_up(node, factor, factored)
    hoisted = [rewritten(node) for node in nodes]
    return hoisted, {text: node for node, text in placeholders.items()}


class _Factored(NamedTuple):
    """A node as the product of a number, a part without the variables, and the rest."""

    scale: float
    fixed: Node
    varying: Node


def _combined(operation: str, parts: list[_Factored]) -> _Factored:
    """Return the product or the quotient of factored nodes, part by part."""
    scales, fixed, varying = zip(*parts, strict=True)
    if operation == "/":
        return _Factored(scales[0] / scales[1], _quotient(*fixed), _quotient(*varying))
    return _Factored(pairwise(float.__mul__, scales), _product(fixed), _product(varying))


def _product(factors: Iterable[Node]) -> Node:
    return joined("*", [factor for factor in factors if factor is not ONE])


def _quotient(numerator: Node, denominator: Node) -> Node:
    return numerator if denominator is ONE else compound("/", numerator, denominator)
