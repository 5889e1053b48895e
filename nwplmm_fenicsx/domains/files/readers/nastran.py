"""Reads the points and elements of Nastran's bulk data. An element's tag is its property ID."""

from pathlib import Path

import numpy as np

from nwplmm_fenicsx.domains.files.raw_mesh import DIMENSIONS, RawMesh, block
from nwplmm_fenicsx.domains.files.readers import nastran_names, text, unknown_cards
from nwplmm_fenicsx.domains.files.readers.nastran_cards import Card, read_cards, real
from nwplmm_fenicsx.domains.files.readers.nastran_names import AXISYMMETRIC, DEFINING, ELEMENTS
from nwplmm_fenicsx.errors import InputError

# Nastran lists a hexahedron's upright edges before its top ones, and VTK after them.
_TO_VTK = {20: [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]}


def read_nastran(path: Path) -> RawMesh:
    cards, notices = read_cards(text.read_text(path))
    labels, points, unknown = [], [], []
    kinds: dict[tuple[str, int], list[list[int]]] = {}
    for card in cards:
        name = card.name
        try:
            if name in ("GRID", "GRDSET"):
                _check_point(card)
            if name == "GRID":
                labels.append(int(card.fields[0]))
                points.append([float(real(field)) for field in (*card.fields, "")[2:5]])
            elif name in ELEMENTS:
                nodes, tag = _nodes(card), int(card.fields[1] or 0)
                kinds.setdefault((ELEMENTS[name][0], len(nodes)), []).append([tag, *nodes])
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"its card {str(card)!r} cannot be read ({error})") from None
        if name in AXISYMMETRIC:
            notices.append(f"its axisymmetric {name} elements are taken for plane ones")
        elif name not in DEFINING and not nastran_names.is_harmless(name):
            _refuse_mesh_card(name)
            unknown.append(name)
    # The bulk data have no order, so where an unknown card stands says nothing about it.
    notices = [*dict.fromkeys(notices), *unknown_cards.check(unknown, DEFINING)]
    blocks = []
    for (cell_type, count), rows in kinds.items():
        listed = np.array(rows)
        numbers = text.positions(listed[:, 1:], labels)[:, _TO_VTK.get(count, slice(None))]
        blocks.append(block(cell_type, numbers, listed[:, 0]))
    return RawMesh(np.array(points), blocks, notices, may_lack_body=True)


def _check_point(card: Card) -> None:
    if int(system := card.fields[1] or "0"):
        raise InputError(
            f"its points lie in the coordinate system {system}; write them in the basic one"
        )
    if any(card.fields[8:]):
        raise InputError(f"its card {str(card)!r} has more fields than a {card.name} takes")


def _nodes(card: Card) -> list[int]:
    """The labels of an element's nodes, with the vertices first."""
    name, (cell_type, most) = card.name, ELEMENTS[card.name]
    if DIMENSIONS[cell_type] == 3 and any(card.fields[2 + most :]):
        raise InputError(f"a {name} has more than Nastran's {most} nodes; write it as .msh")
    listed = [int(field or 0) for field in card.fields[2 : 2 + most]]
    if name in AXISYMMETRIC and any(listed[3:]):
        listed = listed[::2] + listed[1::2]
    nodes = [label for label in listed if label]
    if nodes != listed[: len(nodes)]:
        raise InputError(
            f"its {name} {card.fields[0]} leaves out some of its nodes; list the middles of all "
            "its edges or of none"
        )
    return nodes


def _refuse_mesh_card(name: str) -> None:
    """Raise an `InputError` if a card that is not read would change the mesh."""
    if name in nastran_names.CHANGING:
        raise InputError(
            f"its {name} cards make, move or remove points or elements, and are not read; have a "
            "preprocessor write it again with only GRID cards and elements"
        )
    if name.startswith("C"):  # as the cards of all elements do
        raise InputError(f"its elements of type {name} cannot be used; write it as .msh or .inp")
