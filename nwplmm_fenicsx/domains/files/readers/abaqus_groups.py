"""Turns the sets and surfaces of an Abaqus model into named groups of cells, facets and nodes."""

import itertools
from collections import Counter
from collections.abc import Callable
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.files.raw_mesh import DIMENSIONS, Block, block, face_type
from nwplmm_fenicsx.domains.files.readers import text
from nwplmm_fenicsx.domains.files.readers.abaqus_cards import Card
from nwplmm_fenicsx.domains.files.readers.abaqus_elements import BOTTOM, FACETS, TOP
from nwplmm_fenicsx.domains.files.readers.abaqus_keywords import in_full, normalized
from nwplmm_fenicsx.domains.files.readers.abaqus_model import Body, Elements, Members, Model, is_in
from nwplmm_fenicsx.errors import InputError

_TO_VTK = {("interval", 3): [0, 2, 1], ("hexahedron", 27): [*range(20), 26, 24, 23, 25, 21, 22, 20]}
# The types of surface that are given by a formula, and are no part of the mesh.
_ANALYTICAL = ("SEGMENTS", "CYLINDER", "REVOLUTION", "USER")
_COMBINATIONS: dict[str, Callable[[NDArray, NDArray], NDArray]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}
_NONE = np.zeros(0, int)

type Selection = dict[tuple[Elements, int] | None, NDArray]
"""Maps (elements of one card, face) to the selected rows, and None to the selected points."""


class Groups:
    """Numbers the points of all bodies in one list, and finds what each name selects."""

    def __init__(self, model: Model) -> None:
        self._model = model
        bodies = list(model.bodies.values())
        starts = itertools.accumulate((len(body.points) for body in bodies), initial=0)
        self._first_point = dict(zip(bodies, starts, strict=False))
        self.points = np.array([point for body in bodies for point in body.points])
        self._cells = {each: self._block(body, each) for body in bodies for each in body.elements}
        self._free: dict[Elements, NDArray] = {}
        self._surfaces: dict[tuple[Body, str], Selection] = {}

    def named(self) -> tuple[list[Block], dict[str, NDArray]]:
        """Make the blocks of all elements and of the surfaces' faces, and the sets of nodes."""
        facets, node_groups = [], dict[str, NDArray]()
        for (body, kind, key), names in self._names().items():
            if kind == "SURFACE":
                pieces = [self._surface_card(body, card) for card in body.surfaces[key]]
                selection = self._surfaces[body, key] = _combined("UNION", pieces)
            elif kind == "NSET":
                selection = self._nodes(body.sets[kind, key])
            else:
                rows = self._rows(body.sets[kind, key])
                selection = {(each, TOP): rows[each] for each in rows}
            for part, chosen in selection.items():
                if part is None:
                    _add_to_groups(node_groups, names, chosen)
                elif len(chosen) and part[1] in (BOTTOM, TOP):
                    _add_to_groups(self._cells[part[0]].groups, names, chosen)
                elif len(chosen):
                    cells = self._cells[part[0]]
                    corners = FACETS[cells.cell_type][part[1]]
                    facets.append(block(face_type(len(corners)), cells.nodes[chosen][:, corners]))
                    _add_to_groups(facets[-1].groups, names, np.arange(len(chosen)))
        return [*self._cells.values(), *facets], node_groups

    def _block(self, body: Body, elements: Elements) -> Block:
        nodes = self._first_point[body] + text.positions(elements.node_labels, body.labels)
        order = _TO_VTK.get((elements.type.cell_type, elements.type.nodes), slice(None))
        return block(elements.type.cell_type, nodes[:, order])

    def _names(self) -> dict[tuple[Body, str, str], list[str]]:
        """The names by which a user can refer to each set and surface.

        A name within an instance can be preceded by the instance's name, and must be if it is
        ambiguous.
        """
        given = self._model.names
        uses = Counter(name for _, name in {(key[0], n.upper()) for key, n in given.items()})
        spellings: dict[str, str] = {}
        names = {}
        for key, spelt in given.items():
            instance, name = key[0].name, spellings.setdefault(spelt.upper(), spelt)
            names[key] = [name] if not instance or uses[name.upper()] == 1 else []
            if instance and (len(self._model.bodies) > 2 or not names[key]):
                names[key].append(f"{instance}.{name}")
        return names

    def _nodes(self, members: Members) -> Selection:
        found = [
            self._first_point[body] + np.flatnonzero(is_in(np.array(body.labels, int), run))
            for body, run in _merged(members)
        ]
        return {None: np.unique(np.concatenate([_NONE, *found]))}

    def _rows(self, members: Members) -> dict[Elements, NDArray]:
        rows: dict[Elements, NDArray] = {}
        for body, run in _merged(members):
            for each in body.elements:
                if len(found := np.flatnonzero(is_in(each.labels, run))):
                    rows[each] = np.union1d(rows.get(each, _NONE), found)
        return rows

    def _surface_card(self, body: Body, card: Card) -> Selection:
        name = card.options["NAME"][:60]
        if "COMBINE" in card.options:
            return self._combination(body, card)
        kind = in_full(card.options.get("TYPE", "ELEMENT"), ("ELEMENT", "NODE", *_ANALYTICAL))
        if kind in _ANALYTICAL:
            return {}
        if kind not in ("ELEMENT", "NODE"):
            raise InputError(
                f"its *SURFACE {name!r} has TYPE={kind[:40]}, which is not read; give it by the "
                "faces of elements, or delete it"
            )
        by_face: dict[str, Members] = {}
        for entry, *rest in card.rows:
            if any(rest[1:]):
                raise InputError(f"a line of its *SURFACE {name!r} has more than two entries")
            # A node is followed by its area or weight, and an element by its face.
            members = by_face.setdefault(normalized(rest[0]) if rest and kind != "NODE" else "", [])
            if entry:
                members += self._model.members(body, "NSET" if kind == "NODE" else "ELSET", entry)
            elif kind == "ELEMENT":  # no set stands for all elements
                owners = [body] if body.name else self._model.bodies.values()
                members += [(owner, each.labels) for owner in owners for each in owner.elements]
        if kind == "NODE":
            return self._nodes(by_face.get("", []))
        if "" in by_face and normalized(card.options.get("TRIM", "")).startswith("Y"):
            self._model.notices.append(f"its surface {name!r} keeps all free faces despite TRIM")
        faces = [
            self._faces(name, elements, rows, face)
            for face, members in by_face.items()
            for elements, rows in self._rows(members).items()
            if elements.type.cell_type in FACETS  # the other cells are refused later
        ]
        return _combined("UNION", faces)

    def _combination(self, body: Body, card: Card) -> Selection:
        name, how = card.options["NAME"][:60], in_full(card.options["COMBINE"], _COMBINATIONS)
        if how not in _COMBINATIONS:
            raise InputError(f"its *SURFACE {name!r} has COMBINE={how[:40]}, which is not known")
        parts = []
        for owner, entry in (self._model.locate(body, word) for word in card.words):
            if (owner, normalized(entry)) not in self._surfaces:
                raise InputError(
                    f"its *SURFACE {name!r} combines {entry[:60]!r}, which is not defined before it"
                )
            parts.append(self._surfaces[owner, normalized(entry)])
        return _combined(how, parts)

    def _faces(self, surface: str, elements: Elements, rows: NDArray, label: str) -> Selection:
        """Select the faces of some elements that a line of a surface names by its `label`."""
        kind = elements.type
        if label in kind.faces:
            return {(elements, kind.faces[label]): rows}
        if not label and not kind.is_continuum:  # what is free of a shell is its two sides
            return {(elements, BOTTOM): rows, (elements, TOP): rows}
        dimension = DIMENSIONS[kind.cell_type]
        if not label or (label, dimension) == ("EDGE", 2) or label == "INTERIOR":
            wanted = self._free_facets(elements)[rows] != (label == "INTERIOR")
            return {(elements, facet): rows[column] for facet, column in enumerate(wanted.T)}
        raise InputError(
            f"its *SURFACE {surface!r} names the face {label[:20]} of {kind.name} elements, of "
            f"which only {', '.join(kind.faces)} are read; correct or delete that line"
        )

    def _free_facets(self, elements: Elements) -> NDArray:
        """Which facets of these elements belong to no other element, as (elements, facets)."""
        if elements not in self._free:
            cell_type = elements.type.cell_type
            corners = np.array(FACETS[cell_type])
            alike = [each for each in self._cells if each.type.cell_type == cell_type]
            cells = np.vstack([self._cells[each].nodes[:, : corners.max() + 1] for each in alike])
            facets = np.sort(cells[:, corners], axis=2).reshape(-1, corners.shape[1])
            labels = np.unique(facets, axis=0, return_inverse=True)[1].reshape(len(cells), -1)
            # An element that is listed twice is one cell, and does not cover its own facets.
            _, distinct = np.unique(np.sort(cells, axis=1), axis=0, return_index=True)
            free = np.bincount(labels[distinct].ravel(), minlength=labels.max() + 1)[labels] == 1
            ends = np.cumsum([len(each.labels) for each in alike])
            self._free |= zip(alike, np.split(free, ends[:-1]), strict=True)
        return self._free[elements]


def _merged(members: Members) -> Members:
    """Merge each body's labels into one array, since a surface may list them one by one."""
    lists: dict[Body, list[NDArray]] = {}
    ranges: Members = []
    for body, run in members:
        if isinstance(run, range):
            ranges.append((body, run))
        else:
            lists.setdefault(body, []).append(run)
    return [*ranges, *((body, np.concatenate(runs)) for body, runs in lists.items())]


def _combined(how: str, selections: list[Selection]) -> Selection:
    parts = dict.fromkeys(part for each in selections for part in each)
    return {
        part: reduce(_COMBINATIONS[how], (each.get(part, _NONE) for each in selections))
        for part in parts
    }


def _add_to_groups(groups: dict[str, NDArray], names: list[str], rows: NDArray) -> None:
    for name in names:
        groups[name] = np.union1d(groups.get(name, rows), rows)
