"""Translates expression trees to C99 statements without branches, which can be vectorised."""

import math
import re
from collections.abc import Mapping

from nwplmm_fenicsx.expressions.algebra import COMPARISONS
from nwplmm_fenicsx.expressions.tree import Node, fold

# Higher powers would gather more rounding from repeated squaring than pow() does.
_MAX_UNROLLED_POWER = 64

# The second argument of min and max is usually a number, whose test for NaN the compiler drops.
_TEMPLATES = {
    "/": "{0} / {1}",
    "^": "pow({0}, {1})",
    # GCC does not vectorise a choice between 0 and the product.
    "guarded": "({1} == 0.0 ? 0.0 : {0}) * ({0} == 0.0 ? 0.0 : {1})",
    "min": "(({1} < {0}) | ({1} != {1})) ? {1} : {0}",
    "max": "(({1} > {0}) | ({1} != {1})) ? {1} : {0}",
    "sign": "{0} > 0.0 ? 1.0 : {0} < 0.0 ? -1.0 : {0}",
    "abs": "fabs({0})",
    **{relation: f"{{0}} {relation} {{1}} ? 1.0 : 0.0" for relation in COMPARISONS},
}


def to_c(outputs: Mapping[str, Node], symbols: Mapping[str, str]) -> list[str]:
    """Return statements that define a `const double` for each output. They need <math.h>.

    `symbols` gives the C expression for each name. The temporaries are t0, t1, ..., with
    underscores after the t if an output or a symbol uses such a name.
    """
    taken = " ".join([*outputs, *symbols.values()])
    prefix = "t"
    while re.search(rf"\b{prefix}\d+\b", taken):
        prefix += "_"
    block = _Block(prefix, symbols)
    written: dict[Node, str] = {}
    results = {output: fold(node, block.rule, written) for output, node in outputs.items()}
    definitions = [(variable, code) for code, variable in block.temporaries.items()]
    return [f"const double {left} = {right};" for left, right in [*definitions, *results.items()]]


class _Block:
    """A block of C code under construction, in which equal expressions share one temporary."""

    def __init__(self, prefix: str, symbols: Mapping[str, str]) -> None:
        self.prefix, self.symbols = prefix, symbols
        self.temporaries: dict[str, str] = {}

    def define(self, code: str) -> str:
        """Return the name of the temporary that holds the value of some code."""
        return self.temporaries.setdefault(code, f"{self.prefix}{len(self.temporaries)}")

    def rule(self, node: Node, arguments: list[str]) -> str:
        """Return the C expression for a node, given those for its arguments."""
        if node.value is not None:
            return _literal(node.value)
        if node.text:
            return self.define(self.symbols[node.text])
        if node.operation in ("+", "*"):
            return self.define(f" {node.operation} ".join(arguments))
        exponent = node.arguments[1].value if node.operation == "^" else None
        if exponent and abs(exponent) <= _MAX_UNROLLED_POWER and (2 * exponent).is_integer():
            return self.power(arguments[0], exponent)
        template = _TEMPLATES.get(node.operation, node.operation + "({0})")
        return self.define(template.format(*arguments))

    def power(self, base: str, exponent: float) -> str:
        """Return a temporary for a whole or half-integer power, computed by repeated squaring."""
        if exponent < 0:
            return self.define(f"1.0 / {self.power(base, -exponent)}")
        if exponent <= 1:
            return base if exponent == 1 else self.define(f"sqrt({base})")
        part = exponent % 1 or exponent % 2 or exponent / 2
        return self.define(f"{self.power(base, exponent - part)} * {self.power(base, part)}")


def _literal(value: float) -> str:
    text = repr(value).replace("inf", "INFINITY").replace("nan", "NAN")
    return f"({text})" if math.copysign(1, value) < 0 else text
