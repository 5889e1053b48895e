"""Applies the overrides KEY=VALUE of the flag --set to a problem file's tables."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

from nwplmm_fenicsx.errors import InputError, unknown
from nwplmm_fenicsx.problem import keys
from nwplmm_fenicsx.problem.search import START_KINDS
from nwplmm_fenicsx.problem.toml_text import load
from nwplmm_fenicsx.problem.values import table

# In each of these tables, setting a key of one group drops those of the others.
_ALTERNATIVES: dict[str, tuple[tuple[str, ...], ...]] = {
    "domain": (("shape",), ("file",)),
    "equation": (("f",), ("F",)),
    "search": START_KINDS,
}


def apply_override(tables: dict[str, Any], override: str) -> None:
    """Apply one override KEY=VALUE to the `standard_tables`, in place."""
    path, value = key_and_value(override)
    with _errors_with(override):
        _set(tables, path if "." in path else _full_path(tables, path), value)


def key_and_value(override: str) -> tuple[str, Any]:
    """Split an override KEY=VALUE, and read its value."""
    path, _, text = (part.strip() for part in override.partition("="))
    with _errors_with(override):
        if not text or not path.rpartition(".")[2]:
            raise InputError("write KEY=VALUE, as in domain.cells=64")
        return path, _value(text)


@contextmanager
def _errors_with(override: str) -> Iterator[None]:
    """Put the override in front of the message of any `InputError` in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"the override {override!r:.80}: {error}") from None


def _set(tables: dict[str, Any], path: str, value: Any) -> None:
    """Set the key at a path such as solver.method. The value "none" removes the key."""
    written, _, rest = path.partition(".")
    name = keys.table_name(written)
    if name == "search":
        search, _, rest = rest.rpartition(".")
        target = _search(tables["search"], search, rest)
    else:
        target = tables[name]
    written, _, entry = (rest, "", "") if name in ("stored", "measures") else rest.partition(".")
    key = keys.key_name(written, name)
    if name == "parameters" and key not in target:
        raise unknown("parameter", rest, target)
    if entry:
        target[key] = {**_inner_table(target, key, f"{name}.{key}"), entry: value}
    elif value == "none":
        if key not in (known := [*keys.KEYS.get(name, ()), *target]):
            raise unknown("key", written, known)
        target.pop(key, None)
    else:
        groups = _ALTERNATIVES.get(name, ())
        if any(key in group for group in groups):
            for other in (other for group in groups if key not in group for other in group):
                target.pop(other, None)
        target[key] = value


def _inner_table(target: dict[str, Any], key: str, path: str) -> dict[str, Any]:
    """Return a copy of the table under a key, in which an override will set one entry."""
    if key == "boundary" and isinstance(kind := target.get(key, "dirichlet"), str):
        return {"default": kind}  # the other parts stay as they were
    return dict(table(target.get(key, {}), path))


def _search(searches: list[dict[str, Any]], name: str, key: str) -> dict[str, Any]:
    """Return the table of the named search. The name may be empty if there is only one search."""
    names = [str(search.get("name")).strip() for search in searches]
    if not name and len(searches) > 1:
        raise InputError(f"say which search, as in search.{names[-1]}.{key}")
    if name and name not in names:
        raise unknown("search", name, names)
    return searches[names.index(name) if name else 0]


def _full_path(tables: dict[str, Any], key: str) -> str:
    """Return the path TABLE.KEY of a key that is given without its table, if that is unique."""
    standard = keys.standard_form(key)
    its_table = "domain" if standard in tables["domain"] else keys.table_of(key)
    is_parameter = key in tables["parameters"]
    if is_parameter and key in keys.PARAMETER_WINS:
        its_table = None
    if is_parameter and its_table:
        raise InputError(f"that is ambiguous; write parameters.{key} or {its_table}.{key}")
    if is_parameter or its_table:
        return f"{its_table or 'parameters'}.{key}"
    if standard in keys.TABLES:
        raise InputError(f"that is a table; set one of its keys, as {standard}.KEY=VALUE")
    known = [*tables["parameters"], *tables["domain"], *chain(*keys.KEYS.values())]
    error = unknown("key or parameter", key, dict.fromkeys(known))
    raise InputError(f"{error}; a shape's other options are set as domain.KEY")


def _value(text: str) -> Any:
    """Read a TOML value, or else keep the text itself, because shells remove quotes."""
    try:
        document = load(f"value = {text}")
    except tomllib.TOMLDecodeError:
        document = {}
    if len(document) == 1:
        return document["value"]
    if text.startswith("[") and text.endswith("]"):
        return [entry.strip() for entry in text[1:-1].split(",")]
    return text
