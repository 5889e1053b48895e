"""Collects the nodes, elements and sets that the cards of an Abaqus file define."""

import re
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.files.readers import text
from nwplmm_fenicsx.domains.files.readers.abaqus_cards import REEXPORT, Card
from nwplmm_fenicsx.domains.files.readers.abaqus_elements import ElementType, element_type
from nwplmm_fenicsx.domains.files.readers.abaqus_keywords import in_full, normalized
from nwplmm_fenicsx.errors import InputError

type Members = list[tuple["Body", NDArray | range]]
"""The members of a set, as runs: arrays or ranges of labels (numbers in the file) of one body."""


@dataclass(frozen=True, eq=False)
class Elements:
    """The elements of one *ELEMENT card."""

    type: ElementType
    labels: NDArray
    node_labels: NDArray


@dataclass(eq=False)
class Body:
    """An instance of a part, or all that stands outside the instances."""

    name: str = ""
    labels: list[int] = field(default_factory=list)
    points: list[list[float]] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    left_out: list[int] = field(default_factory=list)
    """The labels of the body's masses, springs and the like."""
    sets: dict[tuple[str, str], Members] = field(default_factory=dict)
    """The members of each set, by NSET or ELSET and by its normalized name."""
    surfaces: dict[str, list[Card]] = field(default_factory=dict)
    """The cards of each surface, by its normalized name."""


class Model:
    """All bodies of a file, to which the cards are added one by one."""

    def __init__(self) -> None:
        self.bodies = {"": Body()}
        self.notices: list[str] = []
        self.names: dict[tuple[Body, str, str], str] = {}
        """The spelling of each name, by (body, NSET or ELSET or SURFACE, normalized name)."""
        self._undefined: dict[tuple[Body, str, str], str] = {}

    def add(self, body: Body, card: Card) -> None:
        """Add what a card defines to a body."""
        if card.keyword == "NODE":
            self._add_nodes(body, card)
        elif card.keyword == "ELEMENT":
            self._add_elements(body, card)
        elif card.keyword in ("NSET", "ELSET"):
            name = card.required(card.keyword)
            self._extend_set(body, card.keyword, name, self._listed_members(body, card))
        elif card.keyword == "SURFACE":
            key = self._register_name(body, "SURFACE", card.required("NAME"))
            body.surfaces.setdefault(key, []).append(card)

    def members(self, body: Body, kind: str, entry: str) -> Members:
        """Resolve a label or a set's name, which may be preceded by the name of an instance."""
        body, entry = self.locate(body, entry)
        if entry.isdigit():
            return [(body, np.array([int(entry)]))]
        if (kind, normalized(entry)) not in body.sets:
            if re.fullmatch(r"[-+.\d\s]+", entry):
                raise InputError(
                    f"one of its sets lists {entry[:60]!r}; separate whole numbers by commas"
                )
            self._undefined[body, kind, normalized(entry)] = entry[:60]
        return list(body.sets.get((kind, normalized(entry)), ()))

    def locate(self, body: Body, entry: str) -> tuple[Body, str]:
        """The body that an entry refers to, and the entry without that body's name."""
        instance, _, rest = entry.partition(".")
        if rest and instance and normalized(instance) in self.bodies:
            return self.bodies[normalized(instance)], rest.strip()
        return body, entry

    def check_references(self) -> None:
        """Check that each set, node and element that was referred to is defined, and only once."""
        for key, name in self._undefined.items():
            if key in self.names:
                raise InputError(f"it uses the set {name!r} before defining it; move that set up")
            self.notices.append(f"it refers to a set {name!r} whose members it does not list")
        for body in self.bodies.values():
            _refuse_redefined_elements(body)
            elements = np.concatenate([body.left_out, *(each.labels for each in body.elements)])
            held = {"NSET": np.array(body.labels), "ELSET": elements}
            # A range may have gaps, but a label that is listed singly should exist.
            for kind, labels in held.items():
                listed = [
                    run
                    for home in self.bodies.values()
                    for key, members in home.sets.items()
                    for owner, run in members
                    if key[0] == kind and owner is body and not isinstance(run, range)
                ]
                if listed and len(missing := np.setdiff1d(np.concatenate(listed), labels)):
                    what = "node" if kind == "NSET" else "element"
                    self.notices.append(
                        f"its sets list {what}s that it does not hold, such as {missing[0]:.0f}"
                    )

    def _add_nodes(self, body: Body, card: Card) -> None:
        system = card.options.get("SYSTEM", "R")
        if in_full(system, ["RECTANGULAR"]) != "RECTANGULAR":
            raise InputError(
                f"its nodes are not in Cartesian coordinates (SYSTEM={system[:20]}); {REEXPORT}"
            )
        # A normal may follow the coordinates.
        if long := next((row for row in card.rows if any(row[7:])), None):
            raise InputError(f"its node {long[0][:20]} has more numbers than a *NODE line holds")
        labels = [int(row[0]) for row in card.rows]
        body.labels += labels
        body.points += [triple(row[1:4]) for row in card.rows]
        if "NSET" in card.options:
            self._extend_set(body, "NSET", card.options["NSET"], [(body, np.array(labels, int))])

    def _add_elements(self, body: Body, card: Card) -> None:
        name, labels = normalized(card.required("TYPE")), np.zeros(0, int)
        if kind := element_type(name):
            rows = card.rows
            # A beam may have one more node, to orient it. meshio writes a curved edge so.
            if name.startswith("B") and {len(row) for row in rows} == {kind.nodes + 2}:
                rows = [row[:-1] for row in rows]
                self.notices.append(f"the last node of its {name} beams is left out")
            table = _element_table(kind, rows)
            labels = table[:, 0]
            body.elements.append(Elements(kind, labels, table[:, 1:]))
            if "AX" in name:
                self.notices.append(f"its axisymmetric {name} elements are taken for plane ones")
        else:
            body.left_out += [int(row[0]) for row in card.rows if row[0].isdigit()]
            self.notices.append(f"its {name} elements are no part of a body, and are left out")
        if "ELSET" in card.options:
            self._extend_set(body, "ELSET", card.options["ELSET"], [(body, labels)])

    def _register_name(self, body: Body, kind: str, name: str) -> str:
        first = self.names.setdefault((body, kind, normalized(name)), name)
        if first.upper() != name.upper():
            # They are two names if they stand in quotation marks, and otherwise one.
            raise InputError(f"its names {first!r} and {name!r} differ only in blanks; rename one")
        return normalized(name)

    def _extend_set(self, body: Body, kind: str, name: str, members: Members) -> None:
        body.sets.setdefault((kind, self._register_name(body, kind, name)), []).extend(members)

    def _listed_members(self, body: Body, card: Card) -> Members:
        if "INSTANCE" in card.options:
            body = self._instance(card.options["INSTANCE"])
        members: Members = []
        if card.keyword == "NSET" and "ELSET" in card.options:
            members += [
                (owner, each.node_labels[is_in(each.labels, labels)].ravel())
                for owner, labels in self.members(body, "ELSET", card.required("ELSET"))
                for each in owner.elements
            ]
        if "GENERATE" in card.options:
            return members + [(body, _label_range(row)) for row in card.rows if any(row)]
        words = card.words
        members.append((body, np.array([int(word) for word in words if word.isdigit()], int)))
        others = (word for word in words if not word.isdigit())
        return members + [run for word in others for run in self.members(body, card.keyword, word)]

    def _instance(self, name: str) -> Body:
        if normalized(name) not in self.bodies:
            raise InputError(f"it refers to an instance {name[:60]!r}, which it does not define")
        return self.bodies[normalized(name)]


def is_in(labels: NDArray, run: NDArray | range) -> NDArray:
    """Which labels belong to a run of members. A range may be far longer than the mesh."""
    if isinstance(run, range):
        return (run.start <= labels) & (labels < run.stop) & ((labels - run.start) % run.step == 0)
    return np.isin(labels, run)


def triple(words: list[str]) -> list[float]:
    """Convert up to three words to three coordinates, with zeros for those that are missing."""
    values = [float(word.upper().replace("D", "E") or 0) for word in words]
    return values + [0.0] * (3 - len(values))


def _label_range(row: list[str]) -> range:
    words = [word for word in row if word]
    if len(words) in (2, 3) and all(map(str.isdigit, words)) and int(words[0]) <= int(words[1]):
        first, last, step, *_ = (*map(int, words), 1)
        return range(first, last + 1, step or 1)
    raise InputError(
        f"a set with GENERATE has the line {', '.join(row)[:60]!r}, which is not a first label, "
        "a last label and a step"
    )


def _element_table(kind: ElementType, rows: list[list[str]]) -> NDArray:
    """Parse each element's label and nodes. An element begins a line, and may take several."""
    width = 1 + kind.nodes
    words = [word for row in rows for word in row if word]
    line_ends = np.cumsum([len(row) - row.count("") for row in rows])
    if len(words) % width or not np.isin(np.arange(width, len(words), width), line_ends).all():
        raise InputError(
            f"it is damaged or cut short: a {kind.name} does not have {kind.nodes} nodes"
        )
    return text.numbers(words, "elements").astype(np.int64).reshape(-1, width)


def _refuse_redefined_elements(body: Body) -> None:
    """Refuse two different elements with one label, which a set could not tell apart."""
    every = np.concatenate([np.zeros(0, int), *(each.labels for each in body.elements)])
    labels, counts = np.unique(every, return_counts=True)
    repeated, first = labels[counts > 1], dict[int, list[int]]()
    for each in body.elements:
        again = np.isin(each.labels, repeated)
        for label, nodes in zip(each.labels[again], each.node_labels[again].tolist(), strict=True):
            if first.setdefault(label, nodes) != nodes:
                raise InputError(f"it defines element {label} twice; give each its own label")
