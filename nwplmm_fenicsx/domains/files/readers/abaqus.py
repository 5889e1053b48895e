"""Reads the .inp files of Abaqus and CalculiX: parts, their instances, sets and surfaces."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.files.raw_mesh import RawMesh
from nwplmm_fenicsx.domains.files.readers import text
from nwplmm_fenicsx.domains.files.readers.abaqus_cards import Card, check_cards, read_cards
from nwplmm_fenicsx.domains.files.readers.abaqus_groups import Groups
from nwplmm_fenicsx.domains.files.readers.abaqus_keywords import normalized
from nwplmm_fenicsx.domains.files.readers.abaqus_model import Body, Model, triple
from nwplmm_fenicsx.errors import InputError

_SECTIONS = ("PART", "INSTANCE", "ASSEMBLY")


def read_abaqus(path: Path) -> RawMesh:
    (cards, notices), model = read_cards(path), Model()
    for opening, contents in _cards_by_instance(cards):
        notices += check_cards(contents, in_a_part=opening is not None)
        name = opening.required("NAME") if opening else ""
        if name and normalized(name) in model.bodies:
            raise InputError(f"two of its instances or parts are named {name[:60]!r}")
        body = model.bodies.setdefault(normalized(name), Body(name))
        for card in contents:
            model.add(body, card)
        if opening and opening.rows and body.points:
            body.points = _positioned(np.array(body.points), opening).tolist()
    groups = Groups(model)
    blocks, node_groups = groups.named()
    model.check_references()
    last = cards[-1] if cards else Card("", {})
    open_ended = last.is_last and last.keyword == "ELEMENT"
    notices = list(dict.fromkeys(notices + model.notices))
    notices += text.unfinished_line(text.read_text(path)) if open_ended else []
    return RawMesh(groups.points, blocks, notices, node_groups, open_ended, may_lack_body=True)


def _cards_by_instance(cards: list[Card]) -> Iterator[tuple[Card | None, list[Card]]]:
    """Yield each instance's card with the cards that define it, and last the cards outside them."""
    sections: list[tuple[Card, list[Card]]] = []
    outside: list[Card] = []
    opened: list[tuple[Card, list[Card]]] = []
    for card in cards:
        if card.keyword in _SECTIONS:
            opened.append((card, outside if card.keyword == "ASSEMBLY" else []))
            sections.append(opened[-1])
        (opened[-1][1] if opened else outside).append(card)
        if opened and card.keyword == f"END {opened[-1][0].keyword}":
            opened.pop()
    if opened:
        raise InputError(f"it is cut short: *End {opened[-1][0].keyword.title()} is missing")
    parts = [section for section in sections if section[0].keyword == "PART"]
    instances = [section for section in sections if section[0].keyword == "INSTANCE"]
    if len(parts) > 1 and not instances:
        raise InputError("it has several parts, and no assembly that places them; is it cut short?")
    defined = {normalized(card.required("NAME")): contents for card, contents in parts}
    if len(defined) < len(parts):
        raise InputError("two of its parts have the same name")
    for card, contents in instances:
        if (part := normalized(card.options.get("PART", ""))) not in defined:
            raise InputError(f"the part of its instance {card.required('NAME')!r} is not in it")
        yield card, defined[part] + contents
    yield from [] if instances else parts
    yield None, outside


def _positioned(points: NDArray, instance: Card) -> NDArray:
    """Shift the points of an instance, and then rotate them about the axis through two points."""
    # The line of a shift by nothing may be blank.
    shift, *turns = [["0"]] * any(instance.rows[0][3:]) + instance.rows
    if len(turns) > 1 or any(len(row) < 7 or any(row[7:]) for row in turns):
        raise InputError(
            f"the lines of its *INSTANCE {instance.options['NAME'][:60]!r} are not a shift of "
            "three numbers and a rotation of seven"
        )
    points = points + triple(shift[:3])
    if not turns:
        return points
    from scipy.spatial.transform import Rotation

    start, end, (degrees, *_) = (np.array(triple(turns[0][k : k + 3])) for k in (0, 3, 6))
    turn = degrees * (end - start) / np.linalg.norm(end - start) if degrees else np.zeros(3)
    return start + Rotation.from_rotvec(turn, degrees=True).apply(points - start)
