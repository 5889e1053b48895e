"""Checks single settings, and converts the various ways in which people write them.

Each check takes the value and the key that messages name. It returns the value in its standard
form, or raises an `InputError`.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from nwplmm_fenicsx.errors import InputError, unknown
from nwplmm_fenicsx.expressions.parser import parse

MAX_NAME_LENGTH = 200

_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_FLAGS |= {"1": True, "0": False}


def wrong(key: str, wanted: str, value: object) -> InputError:
    """Return the error for a key whose value is not what is `wanted`."""
    return InputError(f"{key} must be {wanted}, not {value!r:.80}")


def assign(settings: object, **values: object) -> None:
    """Store converted values in a frozen dataclass, from its `__post_init__`."""
    for field, value in values.items():
        object.__setattr__(settings, field, value)


def checked_by(check: Callable[..., Any], *limits: Any) -> dict[str, Any]:
    """Return the metadata of a dataclass field that `check(value, key, *limits)` converts."""
    return {"check": lambda value, key: check(value, key, *limits)}


def check_fields(settings: Any, table_name: str) -> None:
    """Convert and check each field of a frozen dataclass that has a `checked_by`.

    A field whose default is None may stay None.
    """
    for field in fields(settings):
        value = getattr(settings, field.name)
        if "check" in field.metadata and not (value is None and field.default is None):
            converted = field.metadata["check"](value, f"{table_name}.{field.name}")
            object.__setattr__(settings, field.name, converted)


def real(value: Any, key: str) -> float:
    """Check a finite number, which may be written as a constant expression: "8", "1/3", "2*pi"."""
    is_word = isinstance(value, str) and value.strip().lower() in ("true", "false")
    if is_word or isinstance(value, bool) or not isinstance(value, str | int | float | np.number):
        raise wrong(key, "a number", value)
    number = parse(value.item() if isinstance(value, np.number) else value, (), key=key).value
    assert number is not None
    return number


def positive(value: Any, key: str) -> float:
    if (number := real(value, key)) <= 0:
        raise wrong(key, "positive", value)
    return number


def whole(value: Any, key: str, lowest: int, highest: int) -> int:
    number = real(value, key)
    if not (number.is_integer() and lowest <= number <= highest):
        raise wrong(key, f"a whole number from {lowest} to {highest:,}", value)
    return int(number)


def flag(value: Any, key: str) -> bool:
    """Check a truth value, which may also be written as yes, no, on, off, 1 or 0."""
    word = str(value).strip().lower()
    if word not in _FLAGS:
        raise wrong(key, "true or false", value)
    return _FLAGS[word]


def keyword(value: Any, key: str, valid: Collection[str]) -> str:
    """Check one of the `valid` words, written in any case, and with _ or a space for -."""
    if not isinstance(value, str):
        raise wrong(key, f"one of {', '.join(valid)}", value)
    word = "-".join(value.lower().replace("_", " ").split())
    if word not in valid:
        raise unknown(key, value, valid)
    return word


def label(value: Any, what: str) -> str:
    """Check a name that a user chose. It is never executed, so it may hold any printable text."""
    if not isinstance(value, str):
        raise wrong(what, "text in quotes", value)
    text = value.strip()
    if not (0 < len(text) <= MAX_NAME_LENGTH and text.isprintable()):
        raise wrong(what, f"1 to {MAX_NAME_LENGTH} printable characters", value)
    return text


def table(value: Any, key: str) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise wrong(key, "a table", value)
    return value


def list_of(value: Any, key: str, check: Callable[[Any, str], Any]) -> tuple[Any, ...]:
    """Check each entry of a list. A single value counts as a list of one entry."""
    return tuple(check(entry, key) for entry in as_tuple(value))


def as_tuple(value: Any) -> tuple[Any, ...]:
    """Return the entries of a list. Any other value counts as a list of one entry."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    is_list = isinstance(value, Sequence) and not isinstance(value, str)
    return tuple(value) if is_list else (value,)
