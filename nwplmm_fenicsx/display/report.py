"""Writes report.html: a whole run on one page, which needs no other file and no network."""

import base64
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from nwplmm_fenicsx.display.equation_text import equation_lines
from nwplmm_fenicsx.display.formatting import copies_text
from nwplmm_fenicsx.display.messages import (
    LIST_MAY_BE_INCOMPLETE,
    diagram_warnings,
    failed_check_warnings,
    index_sum_text,
    solution_warnings,
)
from nwplmm_fenicsx.display.pictures.updating import complete_pictures
from nwplmm_fenicsx.display.stored_run import StoredRun
from nwplmm_fenicsx.display.tables import history_columns, tables
from nwplmm_fenicsx.display.templates import template
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage.safe_io import write_file

_TITLES = {"explore": "Exploration", "trace": "Branches"}
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def write_report(folder: Path, notify: Callable[[str], None]) -> Path:
    """Write the report of the run in a folder. Not collective: call it on one rank."""
    run, path = StoredRun(folder), folder / "report.html"
    failures = complete_pictures(run)
    for failure in failures:
        notify(failure)
    page = _UNPRINTABLE.sub("\ufffd", _page(run, failures)).lstrip()
    write_file(path, [page.encode()], derived=True)
    return path


def _page(run: StoredRun, failures: Sequence[str]) -> str:
    total = run.solutions.index_sum
    problem, layout = run.description.problem, run.description.layout
    cards = [_card(run, row, solution) for row, solution in enumerate(run.solutions, 1)]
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
        landscape=_data_url(run, run.landscape_png),
        diagram=_data_url(run, run.diagram_png),
        equation=equation_lines(problem),
        tables=tables(run.solutions),
        diagram_warnings=diagram_warnings(run.solutions),
        cards=cards,
        by_name={card["solution"].name: card for card in cards},
        wide=layout.block_size > 1 or "mixed" in layout.element,
        convergence=_data_url(run, run.convergence_png),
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


def _card(run: StoredRun, row: int, solution: Solution) -> dict[str, Any]:
    """Collect what the gallery in templates/report.html shows of one solution."""
    picture = _data_url(run, run.solution_pngs.get(solution))
    facts: dict[str, object] = {}
    if not (picture and solution.converged):
        facts["status"] = str(solution.status)
    if solution.min is not None and solution.max is not None:
        facts["values"] = f"{solution.min:.5g} to {solution.max:.5g}"
    if run.is_refined(solution):
        facts["unknowns"] = f"{solution.dofs:,}, on its own refined mesh"
    if solution.nearest_eigenvalue is not None:
        facts["nearest eigenvalue"] = f"{solution.nearest_eigenvalue:.3g}"
    if run.is_exploration:
        facts["symmetry"] = solution.symmetry
        facts["copies"] = copies_text(solution)
        facts["nodal domains"] = solution.nodal_domains
    search = {key: value for key, value in solution.search.items() if key != "name"}
    search["method"] = solution.method
    return {
        "solution": solution,
        "anchor": f"solution-{row}",
        "picture": picture,
        "facts": facts,
        "search": search,
        "warnings": solution_warnings(solution),
    }


def _data_url(run: StoredRun, path: Path | None) -> str | None:
    """Encode a picture as a data URL. A missing or outdated picture gives None."""
    if path is None or run.is_outdated(path):
        return None
    return f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"
