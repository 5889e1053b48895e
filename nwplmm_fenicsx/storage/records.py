"""Converts a solution, without its function, to a JSON table and back.

The table is called the solution's record. Its keys are the fields of `Solution`.
"""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, get_args

from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage.safe_io import FIRST_FORMAT, expect, json_value
from nwplmm_fenicsx.storage.stored_notices import notices_from_json, notices_to_json

_NOT_SCALAR = ("u", "notices", "search", "history", "measures", "morse_index_range")


def format_of(solution: Solution, *, own_mesh: bool) -> int:
    """Give the oldest format that can hold this solution."""
    needs_2 = own_mesh or solution.status in (Status.UNRESOLVED, Status.UNBOUNDED)
    return 2 if needs_2 else FIRST_FORMAT


def main_fields(solution: Solution) -> dict[str, Any]:
    """Give all fields of a solution but the two large ones, which are `u` and `history`."""
    names = [field.name for field in fields(solution) if field.name not in ("u", "history")]
    return {name: getattr(solution, name) for name in names}


def to_record(solution: Solution) -> dict[str, Any]:
    history = [vars(iteration) for iteration in solution.history]
    large = {"history": history, "has_coefficients": solution.u is not None}
    return json_value(notices_to_json(main_fields(solution)) | large)


def from_record(record: dict[str, Any]) -> Solution:
    """Parse a record. A malformed one raises `KeyError`, `TypeError` or `ValueError`."""
    history = expect(record["history"], list, "history")
    measures = expect(record.get("measures", {}), dict, "measures")
    return Solution(
        measures={name: _scalar(value, float, name) for name, value in measures.items()},
        morse_index_range=_index_range(record.get("morse_index_range")),
        notices=tuple(notices_from_json(record)["notices"]),
        search=expect(record["search"], dict, "search"),
        history=tuple(Iteration(**_scalars(Iteration, row)) for row in history),
        **_scalars(Solution, record),
    )


def _index_range(value: Any) -> tuple[int, int] | None:
    if value is None:
        return None
    name = "morse_index_range"
    least, largest = (expect(end, int, name) for end in expect(value, list, name))
    return least, largest


def _scalars(dataclass: type, table: Mapping[str, Any]) -> dict[str, Any]:
    """Read the scalar fields of a dataclass. A field that an old file lacks keeps its default."""
    return {
        field.name: _scalar(table[field.name], field.type, field.name)
        for field in fields(dataclass)
        if field.name in table and field.name not in _NOT_SCALAR
    }


def _scalar(value: Any, annotation: Any, name: str) -> Any:
    """Check a JSON value against a field's type, and convert it to that type."""
    kind, *optional = get_args(annotation) or (annotation,)
    if value is None and optional:
        return None
    if kind is Status:
        return Status(value)
    if kind is float and (value is None or type(value) is int):
        return math.nan if value is None else float(value)
    return expect(value, kind, name)
