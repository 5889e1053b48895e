"""Parses Nastran's bulk data: free, small and large fields, continuation and replication."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

from nwplmm_fenicsx.domains.files.readers.nastran_names import DEFINING, ELEMENTS
from nwplmm_fenicsx.domains.limits import check_cell_count
from nwplmm_fenicsx.errors import InputError

_FIELDS_A_LINE = 8
_MESH_CARD = re.compile(rf"(?m)^[ \t]*({'|'.join(sorted(DEFINING))})\*?[ \t,]+\d")
_MISSING_E = re.compile(r"(?<=[\d.])(?=[+-])")
_REPETITION = re.compile(r"=(\d+)|=\((\d+)\)")
_REPLICATING = re.compile(r"[=*]")
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[ED][+-]?\d+|[+-]\d+)?"
_INCREMENT = re.compile(rf"\*({_NUMBER})|\*\(({_NUMBER})\)")
_WRITE_IN_FULL = "write those cards in full, as Nastran does with ECHO = PUNCH"


@dataclass(slots=True)
class Card:
    """One entry of the bulk data, or one line of it."""

    name: str
    """The first field. For a continuation line it is blank, or begins with + or *."""
    fields: list[str]
    mark: str = ""
    """The last field of the card's last line, which may name the line that continues it."""

    def __str__(self) -> str:
        return ",".join([self.name, *self.fields]).rstrip(",")[:60]


def read_cards(content: str) -> tuple[Iterator[Card], list[str]]:
    """Parse the cards of the bulk data, and give a notice if a mesh follows their end."""
    parts = re.split(r"\n[ \t]*BEGIN\b(.*)", f"\n{content.upper()}")
    if len(parts) > 3:
        raise InputError("it holds superelements or modules; write the whole mesh as bulk data")
    if len(parts) > 1 and (early := _MESH_CARD.search(parts[0])):
        raise InputError(
            f"it has {early[1]} cards before BEGIN{parts[1].rstrip()[:30]}; write the whole mesh "
            "after one BEGIN BULK"
        )
    bulk, *rest = re.split(r"\n[ \t]*ENDDATA", parts[-1], maxsplit=1)
    if re.search(r"\n[ \t]*INCLUDE", bulk):
        raise InputError("it includes other files; write the whole mesh into one")
    if not rest:
        raise InputError("it is cut short: ENDDATA is missing")
    late = _MESH_CARD.search(rest[0])
    notices = [f"its {late[1]} cards after ENDDATA are not read"] if late else []
    lines = (line.partition("$")[0].expandtabs(8).rstrip() for line in bulk.split("\n"))
    kept = [_split_line(line) for line in lines if line and not line.startswith(("#", "//"))]
    return _replicated(_continued(kept)), notices


def real(field: str) -> str:
    """Rewrite a real number as Python writes it. Nastran may leave out the E, as in 1.5-3."""
    return field if "E" in field else _MISSING_E.sub("E", field.replace("D", "E")) or "0"


def _split_line(line: str) -> Card:
    name = line.partition(",")[0][:8].strip()
    if not name and (indented := _MESH_CARD.match(line)) and indented[1] in ELEMENTS:
        raise InputError(f"its card {line.strip()[:60]!r} does not begin in the first field")
    width = 16 if "*" in name and not name.startswith("=") else 8
    if "," not in line:
        fields = [line[start : start + width].strip() for start in range(8, 72, width)]
        if not name.startswith("=") or not any(" " in field for field in (name, *fields)):
            return Card(_card_name(name, line), fields, line[72:80].strip())
    # Free fields are separated by a comma, or by blanks.
    first, *fields = re.split(r"\s*,\s*|\s+", line.strip()) if name else line.split(",")
    fields, count, mark = [field.strip() for field in fields], 64 // width, ""
    if len(fields) == count + 1 and not fields[-1][:1].isdigit():
        mark = fields.pop()
    fields += [""] * (-len(fields) % count if fields else count)
    return Card(_card_name(first, line) if name else "", fields, mark)


def _card_name(field: str, line: str) -> str:
    if field.isalnum() or field.startswith(("+", "*")):
        return field
    # meshio marks a curved solid with an underscore.
    name, *others = field.rstrip("*_").split() or [""]
    if others and name.rstrip("*") in DEFINING:
        raise InputError(
            f"its card {line[:60]!r} keeps neither to fields of 8 or 16 columns, nor to commas"
        )
    return name


def _continued(lines: list[Card]) -> list[Card]:
    """Join each card's lines. A continuation with a mark may stand anywhere in the bulk data."""
    marks = {_label(line.mark) for line in lines} - {""}
    cards: list[Card] = []
    detached: dict[str, Card] = {}
    last = Card("", [])
    for line in lines:
        if line.name[:1] not in ("", "+", "*"):
            cards.append(last := line)
        elif (label := _label(line.name)) in marks and label != _label(last.mark):
            if detached.setdefault(label, last := line) is not line:
                raise InputError(f"several of its continuation lines begin with {line.name}")
        elif last.name:
            last.fields += line.fields
            last.mark = line.mark
        elif any(line.fields):
            raise InputError(f"its bulk data begin with {str(line)!r}, which continues no card")
    for card in cards:
        while more := detached.pop(_label(card.mark), None):
            card.fields += more.fields
            card.mark = more.mark
    if detached:
        raise InputError(f"its line {str(next(iter(detached.values())))!r} continues no card")
    return cards


def _label(mark: str) -> str:
    """The part of a mark that pairs it with its continuation line, whatever the fields' width."""
    return mark.lstrip("+*").strip()


def _replicated(cards: list[Card]) -> Iterator[Card]:
    """Yield the cards, and expand the mesh's cards that are given by =, ==, *(x) and =(n)."""
    before, rule, total = Card("", []), None, 0
    for card in cards:
        name = before.name if card.name.startswith("=") else card.name
        if not name:
            raise InputError(f"its bulk data begin with {str(card)!r}, which replicates no card")
        if name not in DEFINING:
            before, rule = Card(name, []), None
            yield before
            continue
        if name == card.name and not _REPLICATING.search("".join(card.fields)):
            before, rule = card, None
            yield card
            continue
        times = 1
        if repetition := _REPETITION.fullmatch(card.name):
            times = int(repetition[1] or repetition[2])
            rule = card.fields if any(card.fields) else rule
        else:
            rule = card.fields if card.name in ("=", name) else None
        if rule is None or before.name not in DEFINING:
            raise InputError(f"its replication {str(card)!r} cannot be followed; {_WRITE_IN_FULL}")
        # Nastran replicates line by line, so the rule has to say what becomes of each line.
        if any(before.fields[len(rule) :]):
            raise InputError(
                f"its replication {str(card)!r} leaves out the continuation line of a "
                f"{before.name}; {_WRITE_IN_FULL}"
            )
        check_cell_count(total := total + times, 1)
        for _ in range(times):
            before = Card(name, _next_replica(before.fields, rule))
            yield before


def _next_replica(before: list[str], rule: list[str]) -> list[str]:
    """The fields that a replication makes from those of the card before it."""
    fields, copying = [], False
    olds = itertools.chain(before, itertools.repeat(""))
    for place, (new, old) in enumerate(zip(rule, olds, strict=False)):
        copying = new == "==" or (copying and place % _FIELDS_A_LINE > 0)
        if (copying and new in ("", "==")) or new == "=":
            fields.append(old)
        elif (increment := _INCREMENT.fullmatch(new)) and re.fullmatch(_NUMBER, old or "0"):
            # Decimal sums gather no rounding, and keep whole numbers whole.
            fields.append(str(Decimal(real(old)) + Decimal(real(increment[1] or increment[2]))))
        elif re.search(r"[=*%/()]", new):
            raise InputError(
                f"the field {new[:30]!r} of a replication is not known; {_WRITE_IN_FULL}"
            )
        else:
            fields.append(new)
    return fields
