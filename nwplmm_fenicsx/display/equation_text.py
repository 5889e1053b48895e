"""A stored problem, written out as the equation that its user had in mind."""

import re
from collections.abc import Mapping
from typing import Any

_SIMPLE = re.compile(r"[\w.]+")
_DEFAULTS = {"dirichlet": {"value": 0}, "neumann": {"flux": 0}}


def statement(problem: Mapping[str, Any]) -> list[str]:
    """The equation or the energy, and then a line each for its boundary and its parameters."""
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
        "{} ≤ {name} ≤ {}".format(*map(_number, varying["range"]), name=name)
        if name == varying.get("parameter")
        else f"{name} = {_number(value)}"
        for name, value in problem.get("parameters", {}).items()
    ]
    periodic = problem.get("domain", {}).get("periodic")
    lines = (
        _boundary(equation.get("boundary", "dirichlet"), diffusion, periodic),
        ",  ".join(values),
    )
    return [f"{left} = {right}", *filter(None, lines)]


def _boundary(given: Any, diffusion: str, periodic: Any) -> str:
    parts = dict(given) if isinstance(given, Mapping) else {"default": given}
    conditions = {
        name: next(iter((_DEFAULTS[each] if isinstance(each, str) else each).items()))
        for name, each in parts.items()
    }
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
    """As it stands before u: nothing for 1."""
    text = _number(expression).strip()
    return "" if text == "1" else f"{text} " if _SIMPLE.fullmatch(text) else f"({text}) "


def _number(value: Any) -> str:
    if isinstance(value, Mapping):
        places = {name: "elsewhere" if name == "default" else f"in {name}" for name in value}
        return " and ".join(f"{_number(value[name])} {place}" for name, place in places.items())
    return value if isinstance(value, str) else f"{value:.15g}"
