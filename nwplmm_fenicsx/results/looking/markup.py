"""HTML from nested calls, in which all text is escaped unless it is already markup."""

import html
import re
from collections.abc import Iterable

_VOID = ("img", "meta")
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


class Markup(str):
    """Finished HTML."""


type Content = str | Iterable[Content]


def tag(name: str, /, *content: Content, **attributes: str) -> Markup:
    """An element. Write `class_` for the attribute class, and `http_equiv` for http-equiv."""
    settings = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_escaped(value)}"'
        for key, value in attributes.items()
    )
    ending = "" if name in _VOID else f"{_escaped(content)}</{name}>"
    return Markup(f"<{name}{settings}>{ending}")


def _escaped(content: Content) -> str:
    if isinstance(content, Markup):
        return content
    if isinstance(content, str):
        return html.escape(_UNPRINTABLE.sub("\ufffd", content))
    return "".join(map(_escaped, content))
