"""Lists the tables and keys of a problem file, and brings their spelling to a standard form."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

from nwplmm_fenicsx.errors import InputError, unknown
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.problem.settings import Discretization, Equation, SolverSettings
from nwplmm_fenicsx.problem.values import as_tuple, table

TABLES = (
    *("domain", "equation", "parameters", "measures"),
    *("discretization", "solver", "stored", "search"),
)
USER_NAMED = ("parameters", "measures", "stored")
"""The tables whose keys are the user's own names."""
PARAMETER_WINS = ("accuracy", "max_dofs", "periodic", "goal", "base", "index")
"""If a parameter has the name of one of these keys, `--set NAME=...` means the parameter.

The keys are newer than version 0.1.0, so an older problem file may have such a parameter.
"""


def _fields(settings: type) -> tuple[str, ...]:
    return tuple(field.name for field in fields(settings) if field.name not in TABLES)


KEYS = {
    # Each shape has further options, which the domain itself checks.
    "domain": ("shape", "file", "cells", "size", "refine", "periodic"),
    "equation": _fields(Equation),
    "discretization": _fields(Discretization),
    "solver": _fields(SolverSettings),
    "search": _fields(Search),
}
"""The keys of each table. All but those of [domain] are the fields of a dataclass."""


def standard_form(key: str) -> str:
    """Return a key or a table's name in its standard form. Only f and F differ by case."""
    word = key.strip()
    word = word if word == "F" else word.lower().replace("-", "_").replace(" ", "_")
    return "discretization" if word == "discretisation" else word


def table_of(key: str) -> str | None:
    """Return the name of the table that has this key, or None if no table has it."""
    return next((name for name, keys in KEYS.items() if standard_form(key) in keys), None)


def table_name(written: str) -> str:
    """Return the standard form of a table's name, or raise an `InputError`."""
    if standard_form(written) in TABLES:
        return standard_form(written)
    if table_of(written):
        raise misplaced(written, "outside a table")
    raise unknown("table", written, TABLES)


def key_name(written: str, name: str) -> str:
    """Return the standard form of a key of the table `name`, or raise an `InputError`."""
    key, its_table = standard_form(written), table_of(written)
    if name in USER_NAMED:
        return written
    if its_table not in (name, None):
        raise misplaced(written, f"in {_header(name)}")
    if key in TABLES:
        raise InputError(f"{_header(key)} is a table of its own, not a key of {_header(name)}")
    if its_table is None and name != "domain":
        hint = "; a constant of your own goes in [parameters]" if name == "equation" else ""
        raise InputError(f"{_header(name)}: {unknown('key', written, KEYS[name])}{hint}")
    return key


def misplaced(key: str, place: str) -> InputError:
    """Return the error for a key that stands in the wrong table."""
    return InputError(f"the key {key!r} is {place}, but belongs in {_header(str(table_of(key)))}")


def standard_tables(document: Mapping[str, Any]) -> dict[str, Any]:
    """Return every table with its keys in standard form. "search" is a list of named tables."""
    given = _with_standard_keys(document, table_name)

    def standard(name: str, content: Any) -> dict[str, Any]:
        return _with_standard_keys(table(content, _header(name)), lambda key: key_name(key, name))

    searches = as_tuple(given.get("search", [])) or ({},)
    tables = {name: standard(name, given.get(name, {})) for name in TABLES if name != "search"}
    named = [{"name": f"u{k}"} | standard("search", each) for k, each in enumerate(searches, 1)]
    return {**tables, "search": named}


def _with_standard_keys(given: Mapping[str, Any], standard: Callable[[str], str]) -> dict[str, Any]:
    """Return a table with its keys in standard form, and refuse two spellings of one key."""
    result = {}
    for written, value in given.items():
        if (key := standard(written)) in result:
            raise InputError(f"{key!r:.80} is given twice, once as {written!r:.80}; keep one")
        result[key] = value
    return result


def _header(name: str) -> str:
    return "[[search]]" if name == "search" else f"[{name}]"
