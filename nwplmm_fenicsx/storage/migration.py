"""Brings the tables of earlier formats to the present one, in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nwplmm_fenicsx.notices import Kind, Notice

type Table = dict[str, Any]

# Releases 0.1.0 and 0.2.0 stored only the sentence of a notice. These are all its beginnings.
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
    "degenerate: ": Kind.NEARLY_DEGENERATE,
    "the Morse index ": Kind.UNEXPECTED_INDEX,
    "unconfirmed: ": Kind.UNCONFIRMED,
    "index uncertain: ": Kind.INDEX_UNCERTAIN,
    "symmetry changes: ": Kind.SYMMETRY_CHANGES,
}
_OUT_OF_TIME = "unconfirmed: the time was up. Resume the run."


def notice_from_sentence(sentence: str) -> Notice:
    """A notice that was stored without its kind. It gets only the field that resuming needs."""
    kinds = (kind for beginning, kind in _BEGINNINGS.items() if sentence.startswith(beginning))
    fields = {"reason": "out-of-time"} if sentence == _OUT_OF_TIME else {}
    return Notice.with_sentence(sentence, next(kinds, Kind.OTHER), fields)


def trace_table(table: Table) -> Table:
    """The table of trace.json in format 3. Format 2 has `stretches` in place of half-branches."""
    if "stretches" not in table:
        return table

    def value(place: int) -> float:
        return float(table["places"][str(place)])

    def leaving(station: int, towards: float | None, index: int | None) -> Table:
        here = value(table["stations"][station]["place"])
        side = None if towards is None else int(np.sign(towards - here)) or None
        return {"station": station, "side": side, "index": index}

    halves, fronts = [], []
    for a, b, index, _ in table["stretches"]:  # the station -1 stands for an open end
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
