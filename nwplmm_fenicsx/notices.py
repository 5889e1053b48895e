"""Internal. Notices: the warnings that a solution, a branch or an event carries, as data.

A notice has a kind and a few fields, and code decides by those alone. Its sentence is written in
display/notices.py, which registers itself here so that imports keep pointing one way.
"""

from collections.abc import Callable, Iterable, Mapping
from enum import StrEnum
from functools import singledispatch
from typing import Any, Self


class Kind(StrEnum):
    """The kinds of notices. The values are stored, and users' scripts test them."""

    MESH_FILE = "mesh-file"
    DEPENDENT_SUPPORT = "dependent-support"
    BEGAN_DOWNHILL = "began-downhill"
    REACHED_ZERO = "reached-zero"
    MAYBE_NO_SOLUTION = "maybe-no-solution"
    UNDEFINED_NEARBY = "undefined-nearby"
    STRATEGIES_TRIED = "strategies-tried"
    MESH_TOO_COARSE = "mesh-too-coarse"
    NO_ERROR_BAR = "no-error-bar"
    UNRESOLVED = "unresolved"
    MOVED = "moved"
    NO_MORSE_INDEX = "no-morse-index"
    NEARLY_DEGENERATE = "nearly-degenerate"
    UNEXPECTED_INDEX = "unexpected-index"
    UNCONFIRMED = "unconfirmed"
    INDEX_UNCERTAIN = "index-uncertain"
    TOO_CLOSE = "too-close"
    SYMMETRY_CHANGES = "symmetry-changes"
    OTHER = "other"
    """A plain string in place of a notice, or a stored kind that this release does not know."""


@singledispatch
def sentence_of(kind: object, fields: Mapping[str, Any]) -> str:
    """The sentence for a notice of this kind. display/notices.py registers the implementation."""
    raise TypeError(f"{kind!r} is no kind of notice")


class Notice(str):
    """A warning with a `kind` and `fields`. As a string, it is the sentence that people read.

    Where a kind has several causes, the field `reason` names the cause by a short code. All fields
    are numbers, text or lists, so that they can be stored as JSON.
    """

    kind: Kind
    fields: Mapping[str, Any]

    def __new__(cls, kind: Kind, /, **fields: Any) -> Self:
        return cls.with_sentence(sentence_of(kind, fields), kind, fields)

    @classmethod
    def with_sentence(cls, sentence: str, kind: Kind, fields: Mapping[str, Any]) -> Self:
        """A notice that keeps the sentence with which it was stored."""
        notice = super().__new__(cls, sentence)
        notice.kind, notice.fields = kind, fields
        return notice

    def __reduce__(self) -> tuple[Callable[..., Self], tuple[Any, ...]]:
        # Copying and MPI's pickling would otherwise pass the sentence to `__new__`.
        return self.with_sentence, (str(self), self.kind, self.fields)


def kind_of(notice: str) -> Kind:
    """The kind of a notice. A user may have put a plain string among the notices of a result."""
    return notice.kind if isinstance(notice, Notice) else Kind.OTHER


def fields_of(notice: str) -> Mapping[str, Any]:
    return notice.fields if isinstance(notice, Notice) else {}


def kinds_of(notices: Iterable[str]) -> tuple[str, ...]:
    """The kind of each notice, as plain strings for users."""
    return tuple(kind_of(notice).value for notice in notices)


def has_notice(notices: Iterable[str], kind: Kind, reason: str | None = None) -> bool:
    """Whether one of the notices is of this kind, and has this reason if one is given."""
    return any(
        kind_of(notice) is kind and reason in (None, fields_of(notice).get("reason"))
        for notice in notices
    )
