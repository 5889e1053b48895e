"""Converts the content of files from earlier releases to the present form, in memory.

This is the only module that recognizes a notice by its sentence.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from nwplmm_fenicsx.notices import Kind, Notice

type Table = dict[str, Any]

# Releases 0.1.0 and 0.2.0 stored only the sentence of a notice. A sentence has one of these
# beginnings, unless it is about a mesh file, in which case it begins with that file's name.
_BEGINNINGS = {
    "dropped ": Kind.DEPENDENT_SUPPORT,
    "the energy has no peak along the seed": Kind.BEGAN_DOWNHILL,
    "the minimum is u = 0": Kind.REACHED_ZERO,
    "the pass is u = 0": Kind.REACHED_ZERO,
    "No solution was found": Kind.MAYBE_NO_SOLUTION,
    "f overflows or is undefined": Kind.UNDEFINED_NEARBY,
    "mesh too coarse: ": Kind.MESH_TOO_COARSE,
    "no error bar: ": Kind.NO_ERROR_BAR,
    "unresolved: ": Kind.UNRESOLVED,
    "moved: ": Kind.MOVED,
    "no Morse index: ": Kind.NO_MORSE_INDEX,
    "nearly degenerate: ": Kind.NEARLY_DEGENERATE,
    "degenerate": Kind.NEARLY_DEGENERATE,
    "the Morse index ": Kind.UNEXPECTED_INDEX,
    "unconfirmed: ": Kind.UNCONFIRMED,
    "index uncertain: ": Kind.INDEX_UNCERTAIN,
    "too close: ": Kind.TOO_CLOSE,
    "symmetry changes: ": Kind.SYMMETRY_CHANGES,
}
_FILE_NAME = re.compile(r"[^:]+\.[A-Za-z]\w*: ")
_OUT_OF_TIME = "unconfirmed: the time was up. Resume the run."


def notice_from_sentence(sentence: str) -> Notice:
    """Find the kind of a notice that was stored as a sentence alone.

    The notice gets only the one field that resuming needs.
    """
    if _FILE_NAME.match(sentence):
        return Notice.with_sentence(sentence, Kind.MESH_FILE, {})
    kinds = (kind for beginning, kind in _BEGINNINGS.items() if sentence.startswith(beginning))
    fields = {"reason": "out-of-time"} if sentence == _OUT_OF_TIME else {}
    return Notice.with_sentence(sentence, next(kinds, Kind.OTHER), fields)


def trace_table(table: Table) -> Table:
    """Convert the table of trace.json to format 3.

    Format 2 has `stretches`, each of which joins two recorded points (`stations`). Format 3 has a
    half-branch at each end of a stretch, and one for each active end (`fronts`).
    """
    if "stretches" not in table:
        return table

    def value(point: int) -> float:
        return float(table["places"][str(point)])

    def leaving(station: int, towards: float | None, index: int | None) -> Table:
        """The half-branch with this Morse index that leaves a point towards a parameter value."""
        here = value(table["stations"][station]["place"])
        side = None if towards is None else int(np.sign(towards - here)) or None
        return {"station": station, "side": side, "index": index}

    halves, fronts = [], []
    for a, b, index, _ in table["stretches"]:  # the number -1 stands for an open end
        for near, far in ((a, b), (b, a)):
            if near >= 0 and far >= 0:
                towards = value(table["stations"][far]["place"])
                halves.append(leaving(near, towards, index) | {"other": far})
            elif near >= 0:
                halves.append(leaving(near, None, index))
    for front in table["fronts"]:
        index = None if front["since"] is None else table["tracks"][-1]["points"][-1]["morse_index"]
        half = leaving(front["station"], value(front["place"]), index)
        halves.append(half | {"side": half["side"] or front["heading"] or None})
        fronts.append(_without(front, "station") | {"half_branch": len(halves) - 1})
    return _without(table, "stretches") | {
        "tracks": [_without(each, "floor") for each in table["tracks"]],
        "junctions": [_without(each, "floor") for each in table["junctions"]],
        "half_branches": halves,
        "fronts": fronts,
        **{key: [] for key in ("mishaps", "failed_checks", "marks")},
    }


def _without(table: Mapping[str, Any], key: str) -> Table:
    return {name: value for name, value in table.items() if name != key}
