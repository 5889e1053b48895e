"""Parses Abaqus's .inp files into cards: keyword lines with their parameters and data lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from nwplmm_fenicsx.domains.files.readers import abaqus_keywords as keywords
from nwplmm_fenicsx.domains.files.readers import text, unknown_cards
from nwplmm_fenicsx.domains.files.readers.abaqus_keywords import DEFINING, in_full, normalized
from nwplmm_fenicsx.errors import InputError

REEXPORT = "let Abaqus/CAE import it and write it again, with all nodes and elements listed"
_DEEPEST_INCLUSION = 10


@dataclass
class Card:
    """A keyword line with its data lines."""

    keyword: str
    """The keyword in upper case, and in full if it is known."""
    options: dict[str, str]
    """The parameters' values. Names are in upper case, and in full if the card defines the mesh."""
    rows: list[list[str]] = field(default_factory=list)
    is_last: bool = False
    """Whether nothing follows the card's data, not even a comment."""

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row if word]

    def required(self, parameter: str) -> str:
        if not self.options.get(parameter):
            raise InputError(f"one of its *{self.keyword} cards lacks the parameter {parameter}")
        return self.options[parameter]


def read_cards(path: Path) -> tuple[list[Card], list[str]]:
    """Parse a file into cards, and give a notice if there is text before the first card."""
    cards = [Card("", {})]
    for line in _lines(path, 0):
        cards[-1].is_last = not line.startswith("*")
        if not line.startswith("*"):
            cards[-1].rows.append(_entries(line.removesuffix(",")))
        elif not line.startswith("**"):
            cards.append(_card(line))
    stray = [", ".join(row)[:60] for row in cards[0].rows[:1]]
    return cards[1:], [f"its lines before the first keyword are not read: {s!r}" for s in stray]


def check_cards(cards: list[Card], in_a_part: bool) -> list[str]:
    """Refuse the cards that would change the mesh unread, and give a notice of unknown ones."""
    names = []
    for card in cards:
        if card.keyword in DEFINING:
            _check_data(card)
        elif card.keyword in keywords.HARMLESS or _changes_nothing(card):
            names.append("")
            continue
        elif card.keyword in keywords.GENERATING:
            raise InputError(f"it defines its mesh through *{card.keyword}; {REEXPORT}")
        elif card.keyword in keywords.REMOVING:
            raise InputError(
                f"its *{card.keyword} changes which elements belong to the model; delete that "
                "card, and the elements that are not meant"
            )
        elif in_a_part:
            raise unknown_cards.refusal(f"*{card.keyword}")
        names.append(card.keyword or "(no keyword)")
    return unknown_cards.check_in_order(names, DEFINING, "*")


def _changes_nothing(card: Card) -> bool:
    """Whether this is a harmless use of a keyword that can change the mesh."""
    if card.keyword == "RESTART":
        return not any("READ".startswith(name) for name in card.options)
    if card.keyword == "MODEL CHANGE":
        kinds = (value for name, value in card.options.items() if "TYPE".startswith(name))
        return any(normalized(kind)[:1] == "C" for kind in kinds) or not card.rows  # CONTACT PAIR
    # Abaqus/CAE writes a bare *SYSTEM, which returns to the global coordinates.
    return card.keyword in keywords.GENERATING and not card.rows and not card.options


def _check_data(card: Card) -> None:
    for row in (list(card.options.values()), *card.rows):
        if "<" in (line := ",".join(row)) and (name := re.search(r"<\w+>", line)):
            raise InputError(
                f"its *{card.keyword} uses {name[0][:60]} from *PARAMETER, which is not "
                "evaluated; write the value in its place"
            )
    if card.rows and card.keyword.startswith(("PART", "ASSEMBLY", "END")):
        raise InputError(
            f"its *{card.keyword} takes no data, but is followed by "
            f"{', '.join(card.rows[0])[:60]!r}; is a keyword line missing?"
        )


def _lines(path: Path, depth: int) -> Iterator[str]:
    """Yield the lines that are not empty, with the lines of included files in their place."""
    if depth > _DEEPEST_INCLUSION:
        raise InputError(f"its files include each other more than {_DEEPEST_INCLUSION} deep")
    for line in _joined(text.read_text(path)):
        if not line.startswith("*") or line.startswith("**"):
            yield line
            continue
        card = _card(line)
        if card.keyword != "INCLUDE":
            yield line
        if card.keyword == "INCLUDE" or (card.keyword in DEFINING and "INPUT" in card.options):
            included = path.parent / card.required("INPUT").replace("\\", "/")
            if not included.is_file():
                raise InputError(f"the file {included}, which it includes, does not exist")
            yield from _lines(included, depth + 1)


def _joined(content: str) -> list[str]:
    """List the lines that are not empty, with each keyword line joined to its continuations."""
    lines: list[str] = []
    unfinished = None
    for line in filter(None, map(str.strip, content.split("\n"))):
        if line.startswith("**"):
            lines.append(line)
            continue
        if unfinished is not None and _continues(lines[unfinished], line):
            lines[unfinished] += line
        else:
            unfinished = len(lines) if line.startswith("*") else None
            lines.append(line)
        if not line.endswith(","):
            unfinished = None
    return lines


def _continues(keyword_line: str, line: str) -> bool:
    """Whether a line continues a keyword line that ends in a comma, or else begins its data."""
    if not line[0].isalpha():
        return False
    known = DEFINING.get(keywords.keyword_in_full(_entries(keyword_line[1:])[0]), ())
    switches = [normalized(name) for name in known if not name.endswith("=")]
    first = normalized(_entries(line)[0])
    return "=" in line or any(name.startswith(first) for name in switches)


def _card(line: str) -> Card:
    given, *entries = _entries(line[1:])
    card = Card(keywords.keyword_in_full(given), {})
    takes_a_value = {name.rstrip("="): "=" in name for name in DEFINING.get(card.keyword, ())}
    for key, _, value in (entry.partition("=") for entry in entries if entry):
        name, value = in_full(key, takes_a_value), value.strip()
        if card.keyword in DEFINING:
            unknown_cards.refuse_parameters(f"*{card.keyword}", [name], takes_a_value)
            if value and not takes_a_value[name]:
                raise InputError(f"the parameter {name} of its *{card.keyword} takes no value")
            if card.options.get(name, value) != value:
                raise InputError(f"one of its *{card.keyword} cards has two values of {name}")
        card.options[name] = value
    return card


def _entries(line: str) -> list[str]:
    parts = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line) if '"' in line else line.split(",")
    return [part.replace('"', "").strip() for part in parts]
