"""Splits the text of an expression into tokens, and makes errors that point into that text."""

import re
from typing import NamedTuple

from nwplmm_fenicsx.errors import InputError

COORDINATES = ("x", "y", "z", "r")
VARIABLES = ("u", *COORDINATES)
KEYWORDS = ("and", "or", "not", "true", "false")

_RAISED_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED_DIGITS + "⁺⁻", "0123456789+-")
NAME = re.compile(rf"[^\W\d{_RAISED_DIGITS}][^\W{_RAISED_DIGITS}]*")
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<superscript>[⁺⁻]?[{_RAISED_DIGITS}]+)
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
            raise error_at(source, position, f"{key}: {_refusal(plain[position])}")
        if kind != "space":
            tokens.append(Token(kind, _SYNONYMS.get(text, text.translate(_LOWERED)), position))
        position += len(text)
    return [*tokens, Token("end", "", len(plain.rstrip()))]


def error_at(line: str, position: int, message: str) -> InputError:
    """Return an error that shows the message, the line, and a caret under the position."""
    start, end = max(0, position - 50), position + 30
    before = ("..." if start else "") + line[start:position]
    after = line[position:end] + ("..." if end < len(line) else "")
    shown = "".join(letter if letter.isprintable() else " " for letter in before + after)
    return InputError(f"{message}\n    {shown}\n    {' ' * len(before)}^")


def _refusal(character: str) -> str:
    """Say that a character cannot be read, and what to write instead."""
    remedies = (remedy for characters, remedy in _REMEDIES.items() if character in characters)
    return f"cannot read {character!r}; {next(remedies, 'remove or retype it')}"
