"""A solution without its function as a JSON table, and back."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, get_args

from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage.safe_io import FIRST_FORMAT, expect, plain
from nwplmm_fenicsx.storage.stored_notices import notice_data, read_notices, with_notice_kinds

_NOT_SCALAR = ("u", "notices", "search", "history", "measures", "morse_index_range")


def format_of(solution: Solution, *, own_mesh: bool) -> int:
    return (
        2 if own_mesh or solution.status in (Status.UNRESOLVED, Status.UNBOUNDED) else FIRST_FORMAT
    )


def summarize(solution: Solution) -> dict[str, Any]:
    """What results.json says of a solution."""
    names = [field.name for field in fields(solution) if field.name not in ("u", "history")]
    return plain(with_notice_kinds({name: getattr(solution, name) for name in names}))


def to_record(solution: Solution) -> dict[str, Any]:
    return {
        **summarize(solution),
        **notice_data(solution.notices),
        "history": plain([vars(iteration) for iteration in solution.history]),
        "has_coefficients": solution.u is not None,
    }


def from_record(record: dict[str, Any]) -> Solution:
    """Raises one of Python's own errors if the table is not a solution."""
    history = expect(record["history"], list, "history")
    measures = expect(record.get("measures", {}), dict, "measures")
    return Solution(
        measures={name: _scalar(value, float, name) for name, value in measures.items()},
        morse_index_range=_index_range(record.get("morse_index_range")),
        notices=read_notices(record),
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


def _scalars(kind: type, table: Mapping[str, Any]) -> dict[str, Any]:
    # A field that is younger than the file keeps its default.
    return {
        field.name: _scalar(table[field.name], field.type, field.name)
        for field in fields(kind)
        if field.name in table and field.name not in _NOT_SCALAR
    }


def _scalar(value: Any, annotation: Any, name: str) -> Any:
    kind, *optional = get_args(annotation) or (annotation,)
    if value is None and optional:
        return None
    if kind is Status:
        return Status(value)
    if kind is float and (value is None or type(value) is int):
        return math.nan if value is None else float(value)
    return expect(value, kind, name)
