"""Writes results.json, the table of a run for users' scripts. It is derived from stored/."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage import safe_io
from nwplmm_fenicsx.storage.layout import Layout
from nwplmm_fenicsx.storage.records import main_fields, with_notice_kinds

RESULTS_JSON = "results.json"
NO_SECONDS: Mapping[str, float | None] = {"mesh": None, "solve": None, "total": None}
_EMPTY_SUMMARIES: Mapping[str, Mapping[str, Any]] = {
    "explore": {"index_sum": None},
    "trace": {"branches": [], "events": [], "failed_checks": []},
}


def sort_key(solution: Solution, problem: Mapping[str, Any]) -> float:
    """Give the key that sorts solutions as results.json lists them.

    An exploration is listed by rising energy. In other runs all keys are equal, so a stable sort
    keeps the order of first saving.
    """
    if problem.get("kind") != "explore":
        return 0.0
    energy = solution.energy
    return energy if energy is not None and math.isfinite(energy) else math.inf


def listed_files(folder: Path) -> set[str]:
    """Read which solution files results.json names. A damaged results.json names none."""
    try:
        document = safe_io.read_unverified(folder / RESULTS_JSON)
        return {safe_io.expect(entry["file"], str, "file") for entry in document["solutions"]}
    except (KeyError, TypeError):
        return set()


class ResultsJson:
    """The content of results.json during a run. Only rank 0 needs to fill and write it.

    Each solution is kept as finished text, because a long run rewrites the file after every
    solution.
    """

    def __init__(self, problem: Mapping[str, Any], layout: Layout, ranks: int) -> None:
        self._problem = problem
        self._sizes = {"cells": layout.cells, "dofs": layout.dofs, "ranks": ranks}
        self._entries: dict[str, tuple[float, str]] = {}
        self._format = safe_io.FIRST_FORMAT
        self.summary: Mapping[str, Any] = _EMPTY_SUMMARIES.get(problem.get("kind", ""), {})
        """The keys that an exploration or a trace has besides its solutions, as JSON values."""

    def add(self, solution: Solution, file: str, version: int) -> None:
        """Enter a solution, in place of any of its name. `version` is the format of its `file`."""
        self._format = max(self._format, version)
        entry = safe_io.json_value(with_notice_kinds(main_fields(solution)) | {"file": file})
        text = json.dumps(entry, allow_nan=False)
        self._entries[solution.name] = (sort_key(solution, self._problem), text)

    def write(self, folder: Path, seconds: Mapping[str, float | None] = NO_SECONDS) -> None:
        table = {"format": self._format, **self._sizes, "seconds": seconds, **self.summary}
        head = json.dumps(table, allow_nan=False).removesuffix("}")
        entries = sorted(self._entries.values(), key=lambda entry: entry[0])
        lines = ",".join(f"\n  {text}" for _, text in entries)
        safe_io.write_text(folder / RESULTS_JSON, f'{head},\n "solutions": [{lines}\n]}}\n')
