"""Fills in report.html: a whole run on one page, which needs no other file and no network."""

import base64
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nwplmm_fenicsx.display.equation_text import statement
from nwplmm_fenicsx.display.formatting import copies_text, number_text
from nwplmm_fenicsx.display.messages import (
    LIST_MAY_BE_INCOMPLETE,
    diagram_warnings,
    failed_check_warnings,
    index_sum_text,
    solution_warnings,
)
from nwplmm_fenicsx.display.pictures.picture_files import PictureList
from nwplmm_fenicsx.display.pictures.updating import draw_missing
from nwplmm_fenicsx.display.saving import save
from nwplmm_fenicsx.display.stored_run import StoredRun
from nwplmm_fenicsx.display.tables import (
    history_columns,
    tables,
)
from nwplmm_fenicsx.display.templates import template
from nwplmm_fenicsx.searching.solution import Solution

_TITLES = {"explore": "Exploration", "trace": "Branches"}
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


@dataclass(frozen=True)
class Card:
    """A solution's place in the gallery."""

    solution: Solution
    anchor: str
    picture: str | None
    facts: Mapping[str, object]
    search: Mapping[str, object]
    remarks: Sequence[str]


def write_report(folder: Path, notify: Callable[[str], None]) -> Path:
    """Write the report of the run in a folder. Not collective: call it on one rank."""
    run, notices = StoredRun.read(folder), list[str]()
    draw_missing(run, notices.append)
    for notice in notices:
        notify(notice)
    path = folder / "report.html"
    save(path, [_UNPRINTABLE.sub("\ufffd", _page(PictureList(run), notices)).lstrip().encode()])
    return path


def _page(album: PictureList, notices: Sequence[str]) -> str:
    run, total = album.run, album.run.solutions.index_sum
    cards = [_card(album, row, solution) for row, solution in enumerate(run.solutions, 1)]
    heading = _TITLES.get(run.problem.get("kind", ""), "Solutions")
    return template("report.html").render(
        title=f"{heading}: {run.folder.resolve().name}",
        summary=_summary(run),
        warnings=[
            *[LIST_MAY_BE_INCOMPLETE] * run.explored,
            *failed_check_warnings(run.solutions),
            *([] if total is None else [index_sum_text(total)]),
            *(f"Notice: {notice}" for notice in notices),
        ],
        problem=_tables(run.problem),
        landscape=_picture(album, album.landscape),
        diagram=_picture(album, album.diagram),
        equation=statement(run.problem),
        tables=tables(run.solutions),
        doubts=diagram_warnings(run.solutions),
        cards=cards,
        by_name={card.solution.name: card for card in cards},
        wide=run.layout.block_size > 1 or "mixed" in run.layout.element,
        convergence=_picture(album, album.convergence),
        histories={each: history_columns(each.history) for each in run.solutions if each.history},
        versions=run.problem["versions"],
    )


def _summary(run: StoredRun) -> str:
    layout, converged = run.layout, sum(each.converged for each in run.solutions)
    outcome = f"Searches that converged: {converged} of {len(run.solutions)}"
    if run.explored:
        outcome = f"Classes of solutions found: {len(run.solutions)}"
    if (diagram := run.diagram) is not None:
        outcome = f"Branches: {len(diagram.branches)}. Events: {len(diagram.events)}"
    unknowns = layout.dof_rows * layout.block_size
    return f"{outcome}. Mesh: {layout.cells:,} {layout.cell} cells, {unknowns:,} unknowns."


def _tables(problem: Mapping[str, Any]) -> dict[str, Mapping[str, object]]:
    entries = {key: value for key, value in problem.items() if key not in ("kind", "versions")}
    inner = {key: value for key, value in entries.items() if isinstance(value, Mapping)}
    return inner | {"other": {key: value for key, value in entries.items() if key not in inner}}


def _card(album: PictureList, row: int, solution: Solution) -> Card:
    picture = _picture(album, album.portraits.get(solution))
    facts: dict[str, object] = (
        {} if picture and solution.converged else {"status": str(solution.status)}
    )
    if solution.min is not None and solution.max is not None:
        facts["values"] = f"{solution.min:.5g} to {solution.max:.5g}"
    if album.run.is_refined(solution):
        facts["unknowns"] = f"{solution.dofs:,}, on its own refined mesh"
    if solution.nearest_eigenvalue is not None:
        facts["nearest eigenvalue"] = number_text(solution.nearest_eigenvalue, ".3g")
    if album.run.explored:
        facts["symmetry"] = solution.symmetry
        facts["copies"] = copies_text(solution)
        facts["nodal domains"] = solution.nodal_domains
    search = {key: value for key, value in solution.search.items() if key != "name"}
    search["method"] = solution.method
    return Card(solution, f"solution-{row}", picture, facts, search, solution_warnings(solution))


def _picture(album: PictureList, path: Path | None) -> str | None:
    """The picture as an address that holds it; None if there is none that is up to date."""
    if path is None or album.lacks(path):
        return None
    return f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"
