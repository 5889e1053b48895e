"""Writes report.html: a whole run on one page, which needs no other file and no network."""

import base64
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nwplmm_fenicsx.display.equation_text import equation_lines
from nwplmm_fenicsx.display.formatting import copies_text, number_text
from nwplmm_fenicsx.display.messages import (
    LIST_MAY_BE_INCOMPLETE,
    diagram_warnings,
    failed_check_warnings,
    index_sum_text,
    solution_warnings,
)
from nwplmm_fenicsx.display.pictures.picture_files import PictureFiles
from nwplmm_fenicsx.display.pictures.updating import complete_pictures
from nwplmm_fenicsx.display.stored_run import StoredRun
from nwplmm_fenicsx.display.tables import (
    history_columns,
    tables,
)
from nwplmm_fenicsx.display.templates import template
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage.safe_io import write_file

_TITLES = {"explore": "Exploration", "trace": "Branches"}
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


@dataclass(frozen=True)
class Card:
    """What the report's gallery shows of one solution."""

    solution: Solution
    anchor: str
    picture: str | None
    facts: Mapping[str, object]
    search: Mapping[str, object]
    warnings: Sequence[str]


def write_report(folder: Path, notify: Callable[[str], None]) -> Path:
    """Write the report of the run in a folder. Not collective: call it on one rank."""
    files, path = PictureFiles(StoredRun.read(folder)), folder / "report.html"
    failures = complete_pictures(files)
    for failure in failures:
        notify(failure)
    page = _UNPRINTABLE.sub("\ufffd", _page(files, failures)).lstrip()
    write_file(path, [page.encode()], derived=True)
    return path


def _page(files: PictureFiles, failures: Sequence[str]) -> str:
    run, total = files.run, files.run.solutions.index_sum
    problem, layout = run.description.problem, run.description.layout
    cards = [_card(files, row, solution) for row, solution in enumerate(run.solutions, 1)]
    heading = _TITLES.get(problem.get("kind", ""), "Solutions")
    return template("report.html").render(
        title=f"{heading}: {run.folder.resolve().name}",
        summary=_summary(run),
        warnings=[
            *[LIST_MAY_BE_INCOMPLETE] * run.is_exploration,
            *failed_check_warnings(run.solutions),
            *([] if total is None else [index_sum_text(total)]),
            *(f"Notice: {failure}" for failure in failures),
        ],
        problem=_problem_tables(problem),
        landscape=_picture(files, files.landscape),
        diagram=_picture(files, files.diagram),
        equation=equation_lines(problem),
        tables=tables(run.solutions),
        diagram_warnings=diagram_warnings(run.solutions),
        cards=cards,
        by_name={card.solution.name: card for card in cards},
        wide=layout.block_size > 1 or "mixed" in layout.element,
        convergence=_picture(files, files.convergence),
        histories={each: history_columns(each.history) for each in run.solutions if each.history},
        versions=run.description.versions,
    )


def _summary(run: StoredRun) -> str:
    layout, converged = run.description.layout, sum(each.converged for each in run.solutions)
    outcome = f"Searches that converged: {converged} of {len(run.solutions)}"
    if run.is_exploration:
        outcome = f"Classes of solutions found: {len(run.solutions)}"
    if (diagram := run.diagram) is not None:
        outcome = f"Branches: {len(diagram.branches)}. Events: {len(diagram.events)}"
    return f"{outcome}. Mesh: {layout.cells:,} {layout.cell} cells, {layout.dofs:,} unknowns."


def _problem_tables(problem: Mapping[str, Any]) -> dict[str, Mapping[str, object]]:
    """Give the problem's tables, and a table "other" for the keys that are in none of them."""
    entries = {key: value for key, value in problem.items() if key != "kind"}
    inner = {key: value for key, value in entries.items() if isinstance(value, Mapping)}
    return inner | {"other": {key: value for key, value in entries.items() if key not in inner}}


def _card(files: PictureFiles, row: int, solution: Solution) -> Card:
    picture = _picture(files, files.of_solutions.get(solution))
    facts: dict[str, object] = (
        {} if picture and solution.converged else {"status": str(solution.status)}
    )
    if solution.min is not None and solution.max is not None:
        facts["values"] = f"{solution.min:.5g} to {solution.max:.5g}"
    if files.run.is_refined(solution):
        facts["unknowns"] = f"{solution.dofs:,}, on its own refined mesh"
    if solution.nearest_eigenvalue is not None:
        facts["nearest eigenvalue"] = number_text(solution.nearest_eigenvalue, ".3g")
    if files.run.is_exploration:
        facts["symmetry"] = solution.symmetry
        facts["copies"] = copies_text(solution)
        facts["nodal domains"] = solution.nodal_domains
    search = {key: value for key, value in solution.search.items() if key != "name"}
    search["method"] = solution.method
    return Card(solution, f"solution-{row}", picture, facts, search, solution_warnings(solution))


def _picture(files: PictureFiles, path: Path | None) -> str | None:
    """Encode a picture as a data URL. A missing or outdated picture gives None."""
    if path is None or files.is_outdated(path):
        return None
    return f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"
