"""Notices in JSON: three lists of one length, with their sentences, kinds and fields."""

from collections.abc import Mapping, Sequence
from typing import Any

from nwplmm_fenicsx.notices import Kind, Notice, fields_of, kinds_of
from nwplmm_fenicsx.storage import migration
from nwplmm_fenicsx.storage.safe_io import expect, plain

DATA_KEYS = ("notice_kinds", "notice_fields")


def with_notice_kinds(table: Mapping[str, Any]) -> dict[str, Any]:
    """A table of results.json that has the key `notices`, with `notice_kinds` added."""
    return {**table, "notice_kinds": kinds_of(table["notices"])}


def notice_data(notices: Sequence[str]) -> dict[str, Any]:
    """The keys that a stored table has beside `notices`."""
    data = kinds_of(notices), [fields_of(each) for each in notices]
    return plain(dict(zip(DATA_KEYS, data, strict=True)))


def read_notices(table: Mapping[str, Any]) -> tuple[Notice, ...]:
    """The notices of a stored table. Raises one of Python's own errors if they are malformed."""
    sentences = [
        expect(each, str, "a notice") for each in expect(table["notices"], list, "notices")
    ]
    if "notice_kinds" not in table:
        return tuple(map(migration.notice_from_sentence, sentences))
    kinds, fields = (expect(table[key], list, key) for key in DATA_KEYS)
    return tuple(
        Notice.with_sentence(
            sentence,
            Kind(kind) if kind in Kind else Kind.OTHER,
            expect(data, dict, "notice_fields"),
        )
        for sentence, kind, data in zip(sentences, kinds, fields, strict=True)
    )
