"""Converts a solution without its function, and the notices of any result, to JSON and back.

A "record" is the table of one solution, branch or event. Its keys are the fields of that class.
In a stored record the notices are three lists of equal length: `notices` has the sentences, as it
had in all releases, and `notice_kinds` and `notice_fields` have the data.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any, get_args

from nwplmm_fenicsx.branches.diagram import Diagram
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.notices import Kind, Notice, fields_of, kinds_of
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage.migration import notice_from_sentence
from nwplmm_fenicsx.storage.safe_io import FIRST_FORMAT, expect, json_value

_NOT_SCALAR = ("u", "notices", "search", "history", "measures", "morse_index_range")
_ENTRY_TYPES: dict[str, type] = {"notices": str, "notice_kinds": str, "notice_fields": dict}


def format_of(solution: Solution, *, own_mesh: bool) -> int:
    """Give the oldest format that can hold this solution. A refined one has its `own_mesh`."""
    needs_2 = own_mesh or solution.status in (Status.UNRESOLVED, Status.UNBOUNDED)
    return 2 if needs_2 else FIRST_FORMAT


def main_fields(solution: Solution) -> dict[str, Any]:
    """Give all fields of a solution but the two large ones, which are `u` and `history`."""
    names = [field.name for field in fields(solution) if field.name not in ("u", "history")]
    return {name: getattr(solution, name) for name in names}


def to_record(solution: Solution) -> dict[str, Any]:
    history = [vars(iteration) for iteration in solution.history]
    more = {"history": history, "has_coefficients": solution.u is not None}
    return json_value(notices_to_json(main_fields(solution)) | more)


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
    # JSON has no inf or nan, so None was stored for them.
    if kind is float and (value is None or type(value) is int):
        return math.nan if value is None else float(value)
    return expect(value, kind, name)


def with_notice_kinds(record: Mapping[str, Any]) -> dict[str, Any]:
    """Add `notice_kinds` to a record that has `notices`. This is the form in results.json."""
    return {**record, "notice_kinds": kinds_of(record["notices"])}


def diagram_summary(diagram: Diagram) -> dict[str, Any]:
    """Give the keys that results.json has for a trace."""
    return {
        "branches": [with_notice_kinds(asdict(each)) for each in diagram.branches],
        "events": [with_notice_kinds(asdict(each)) for each in diagram.events],
        "failed_checks": [asdict(each) for each in diagram.failed_checks],
    }


def notices_to_json(record: Mapping[str, Any]) -> dict[str, Any]:
    """Add `notice_kinds` and `notice_fields` to a record. This is the form in stored/."""
    return with_notice_kinds(record) | {"notice_fields": [*map(fields_of, record["notices"])]}


def notices_from_json(record: Mapping[str, Any]) -> dict[str, Any]:
    """Replace the three lists of a stored record by one list `notices` of `Notice` objects.

    Each notice keeps its stored sentence. Malformed data raise `KeyError`, `TypeError` or
    `ValueError`, so that the whole file is refused.
    """

    def entries(key: str) -> list[Any]:
        listed = expect(record[key], list, key)
        if len(listed) != len(record["notices"]):
            raise ValueError(f"{key} and notices differ in length")
        return [expect(each, _ENTRY_TYPES[key], f"an entry of {key}") for each in listed]

    if record.keys().isdisjoint(("notice_kinds", "notice_fields")):
        notices = [*map(notice_from_sentence, entries("notices"))]
    else:
        notices = [
            # A later release may have kinds that this one does not know.
            Notice.with_sentence(sentence, Kind(kind) if kind in Kind else Kind.OTHER, fields)
            for sentence, kind, fields in zip(*map(entries, _ENTRY_TYPES), strict=True)
        ]
    return {key: record[key] for key in record if key not in _ENTRY_TYPES} | {"notices": notices}
