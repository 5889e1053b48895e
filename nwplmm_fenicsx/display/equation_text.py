"""Writes a stored problem in mathematical notation, for the top of the report."""

import re
from collections.abc import Mapping
from typing import Any

_ONE_TERM = re.compile(r"[\w.]+")
# The conditions that the two keywords stand for.
_HOMOGENEOUS = {"dirichlet": {"value": 0}, "neumann": {"flux": 0}}


def equation_lines(problem: Mapping[str, Any]) -> list[str]:
    """Write the equation or the energy, then the boundary conditions, then the parameters."""
    if text := problem.get("energy", {}).get("text"):
        return [f"E′(u) = 0,  where E(u) = {text}"]
    equation = problem.get("equation", {})
    if not equation.keys() & {"f", "F"}:
        return []
    diffusion, potential = (
        _factor(equation.get(key, usual)) for key, usual in (("diffusion", 1), ("potential", 0))
    )
    left = "−Δu" if diffusion == "" else f"−div({diffusion}∇u)"
    left += "" if potential == "0 " else f" + {potential}u"
    right = equation["f"] if "f" in equation else f"∂/∂u ({equation['F']})"
    varying = problem.get("trace", {})
    values = [
        "{} ≤ {name} ≤ {}".format(*map(_value_text, varying["range"]), name=name)
        if name == varying.get("parameter")
        else f"{name} = {_value_text(value)}"
        for name, value in problem.get("parameters", {}).items()
    ]
    periodic = problem.get("domain", {}).get("periodic")
    lines = (
        _boundary(equation.get("boundary", "dirichlet"), diffusion, periodic),
        ",  ".join(values),
    )
    return [f"{left} = {right}", *filter(None, lines)]


def _boundary(given: Any, diffusion: str, periodic: Any) -> str:
    """Write the boundary conditions, including the implied one on the rest of the boundary."""
    parts = dict(given) if isinstance(given, Mapping) else {"default": given}
    conditions = {
        name: next(iter((_HOMOGENEOUS[each] if isinstance(each, str) else each).items()))
        for name, each in parts.items()
    }
    # If all named parts have one kind of condition, the rest of the boundary has the other kind.
    if len(kinds := {kind for kind, _ in conditions.values()}) == 1:
        conditions.setdefault("default", ("flux" if "value" in kinds else "value", 0))
    rest = "the rest of the boundary, if any" if len(conditions) > 1 or periodic else "the boundary"
    phrases = [
        f"{'u' if kind == 'value' else f'{diffusion}∂u/∂n'} = {formula} "
        f"on {rest if name == 'default' else name}"
        for name, (kind, formula) in conditions.items()
    ]
    axes = f" in {' and '.join(periodic)}" if isinstance(periodic, list) else ""
    return ",  ".join([f"periodic{axes}"] * bool(periodic) + phrases)


def _factor(expression: str | float) -> str:
    """Write a coefficient as a factor in front of u. The coefficient 1 gives no text."""
    text = _value_text(expression).strip()
    return "" if text == "1" else f"{text} " if _ONE_TERM.fullmatch(text) else f"({text}) "


def _value_text(value: Any) -> str:
    """Write a number, a formula, or a table that has a value for each region."""
    if isinstance(value, Mapping):
        regions = {name: "elsewhere" if name == "default" else f"in {name}" for name in value}
        return " and ".join(
            f"{_value_text(value[name])} {where}" for name, where in regions.items()
        )
    return value if isinstance(value, str) else f"{value:.15g}"
