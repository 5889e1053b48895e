"""Splits the text of an expression into tokens, and makes errors that point into that text."""

import re
from typing import NamedTuple

from nwplmm_fenicsx.errors import InputError

COORDINATES = ("x", "y", "z", "r")
VARIABLES = ("u", *COORDINATES)
KEYWORDS = ("and", "or", "not", "true", "false")

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_FROM_SUPERSCRIPT = str.maketrans(_SUPERSCRIPTS + "⁺⁻", "0123456789+-")
NAME = re.compile(rf"[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*")
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<superscript>[⁺⁻]?[{_SUPERSCRIPTS}]+)
    |(?P<name>{NAME.pattern})
    |(?P<operator>\*\*|[<>=!]=|[-+*/^<>(),])""",
    re.VERBOSE,
)
# Each typographic sign becomes one plain character, so that positions are kept.
_PLAIN = str.maketrans("−–‐‑×·⋅∙∗÷", "----*****/")
_SYNONYMS = {"**": "^", "π": "pi", "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!="}
_REMEDIES = {
    "=": "compare with ==, <= or >=, and give only the right-hand side of a formula",
    "|": "write abs(u) for |u|, and 'or' between conditions",
    "&": "write 'and' between conditions",
    "!~": "write 'not' before a condition",
    "[]{}": "group with ( ), and write the coordinates as x, y and z",
    ".": "a point belongs in a number; functions need no prefix, and powers and products no dot",
    "√": "write sqrt(...)",
    "\\": "write names without a backslash",
    "\"'“”‘’": "an expression holds no quotes",
}


class Token(NamedTuple):
    """A number, name or operator in its plain spelling, with its position in the text."""

    kind: str
    """One of "number", "superscript", "name", "operator" and "end"."""
    text: str
    position: int


def tokenize(source: str, key: str) -> list[Token]:
    """Return the tokens of a text, the last of kind "end". Messages call the expression `key`."""
    plain = source.translate(_PLAIN)
    tokens = []
    position = 0
    while position < len(plain):
        if match := _TOKEN.match(plain, position):
            kind, text = str(match.lastgroup), match.group()
        elif plain[position] in _SYNONYMS:
            kind, text = "operator", plain[position]
        else:
            remedies = (remedy for signs, remedy in _REMEDIES.items() if plain[position] in signs)
            remedy = next(remedies, "remove or retype it")
            raise error_at(source, position, f"{key}: cannot read {plain[position]!r}; {remedy}")
        if kind != "space":
            spelling = _SYNONYMS.get(text, text.translate(_FROM_SUPERSCRIPT))
            tokens.append(Token(kind, spelling, position))
        position += len(text)
    return [*tokens, Token("end", "", len(plain.rstrip()))]


def error_at(line: str, position: int, message: str) -> InputError:
    """Return an error that shows the message, the line, and a caret under the position."""
    start, end = max(0, position - 50), position + 30
    before = ("..." if start else "") + line[start:position]
    after = line[position:end] + ("..." if end < len(line) else "")
    shown = "".join(letter if letter.isprintable() else " " for letter in before + after)
    return InputError(f"{message}\n    {shown}\n    {' ' * len(before)}^")
