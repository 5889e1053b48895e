"""Translates expression trees to C99 statements without branches, which can be vectorised."""

import math
import re
from collections.abc import Mapping

from nwplmm_fenicsx.expressions.algebra import COMPARISONS
from nwplmm_fenicsx.expressions.tree import Node, bottom_up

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
    temporaries: dict[str, str] = {}  # by their code, so that equal expressions share one

    def define(code: str) -> str:
        return temporaries.setdefault(code, f"{prefix}{len(temporaries)}")

    def power(base: str, exponent: float) -> str:
        """Compute a whole or half-integer power by repeated squaring."""
        if exponent < 0:
            return define(f"1.0 / {power(base, -exponent)}")
        if exponent <= 1:
            return base if exponent == 1 else define(f"sqrt({base})")
        part = exponent % 1 or exponent % 2 or exponent / 2
        return define(f"{power(base, exponent - part)} * {power(base, part)}")

    def rule(node: Node, arguments: list[str]) -> str:
        if node.value is not None:
            return _literal(node.value)
        if node.text:
            return define(symbols[node.text])
        if node.operation in ("+", "*"):
            return define(f" {node.operation} ".join(arguments))
        exponent = node.arguments[1].value if node.operation == "^" else None
        if exponent and abs(exponent) <= _MAX_UNROLLED_POWER and (2 * exponent).is_integer():
            return power(arguments[0], exponent)
        return define(_TEMPLATES.get(node.operation, node.operation + "({0})").format(*arguments))

    written: dict[Node, str] = {}
    results = {output: bottom_up(node, rule, written) for output, node in outputs.items()}
    definitions = [(variable, code) for code, variable in temporaries.items()]
    return [f"const double {left} = {right};" for left, right in [*definitions, *results.items()]]


def _literal(value: float) -> str:
    text = repr(value).replace("inf", "INFINITY").replace("nan", "NAN")
    return f"({text})" if math.copysign(1, value) < 0 else text
