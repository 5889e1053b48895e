"""results.json: the table of a run, derived from its stored files."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage import safe_io
from nwplmm_fenicsx.storage.layout import Layout
from nwplmm_fenicsx.storage.records import summarize

SUMMARY = "results.json"
NO_SECONDS: Mapping[str, float | None] = {"mesh": None, "solve": None, "total": None}


_NO_FINDINGS: Mapping[str, Mapping[str, Any]] = {
    "explore": {"index_sum": None},
    "trace": {"branches": [], "events": [], "failed_checks": []},
}


def position(solution: Solution, problem: Mapping[str, Any]) -> float:
    """The key of a stable sort from the order of first saving into that of the table."""
    if problem.get("kind") != "explore":
        return 0.0
    energy = solution.energy
    return energy if energy is not None and math.isfinite(energy) else math.inf


def listed_files(folder: Path) -> set[str]:
    """The solution files that results.json names. Refuses a newer format, forgives damage."""
    try:
        document = safe_io.peek(folder / SUMMARY)
        return {safe_io.expect(entry["file"], str, "file") for entry in document["solutions"]}
    except (KeyError, TypeError):
        return set()


class Summary:
    """Keeps each entry as text, since a long run rewrites the table after every solution."""

    def __init__(self, problem: Mapping[str, Any], layout: Layout, ranks: int) -> None:
        self._problem = problem
        dofs = layout.dof_rows * layout.block_size
        self._head = {"cells": layout.cells, "dofs": dofs, "ranks": ranks}
        self._entries: dict[str, tuple[float, str]] = {}
        self._format = safe_io.FIRST_FORMAT
        self.findings: Mapping[str, Any] = _NO_FINDINGS.get(problem.get("kind", ""), {})
        """What a kind of run has besides its solutions."""

    def add(self, solution: Solution, file: str, version: int) -> None:
        self._format = max(self._format, version)
        text = json.dumps({**summarize(solution), "file": file}, allow_nan=False)
        self._entries[solution.name] = (position(solution, self._problem), text)

    def write(self, folder: Path, seconds: Mapping[str, float | None] = NO_SECONDS) -> None:
        table = {"format": self._format, **self._head, "seconds": seconds}
        table |= self.findings
        head = json.dumps(table, allow_nan=False).removesuffix("}")
        entries = sorted(self._entries.values(), key=lambda entry: entry[0])
        lines = ",".join(f"\n  {text}" for _, text in entries)
        safe_io.write_text(folder / SUMMARY, f'{head},\n "solutions": [{lines}\n]}}\n')
