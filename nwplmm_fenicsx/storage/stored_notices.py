"""Converts the notices of a solution, a branch or an event to JSON and back.

In JSON the notices are three lists of equal length: `notices` has the sentences, as it had in
all releases, and `notice_kinds` and `notice_fields` have the data.
"""

from collections.abc import Mapping
from typing import Any

from nwplmm_fenicsx.notices import Kind, Notice, fields_of, kinds_of
from nwplmm_fenicsx.storage.migration import notice_from_sentence
from nwplmm_fenicsx.storage.safe_io import expect

_ENTRY_TYPES: dict[str, type] = {"notices": str, "notice_kinds": str, "notice_fields": dict}


def with_notice_kinds(record: Mapping[str, Any]) -> dict[str, Any]:
    """Add `notice_kinds` to a record that has `notices`. This is the form in results.json."""
    return {**record, "notice_kinds": kinds_of(record["notices"])}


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
