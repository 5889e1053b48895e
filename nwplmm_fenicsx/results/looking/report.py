"""report.html: a whole run on one page, which needs no other file and no network."""

import base64
import json
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from nwplmm_fenicsx.landscape.solution import Solution
from nwplmm_fenicsx.results.looking.album import Album
from nwplmm_fenicsx.results.looking.markup import Content, Markup, tag
from nwplmm_fenicsx.results.looking.pictures import draw_missing
from nwplmm_fenicsx.results.looking.saving import save
from nwplmm_fenicsx.results.looking.stored_run import StoredRun
from nwplmm_fenicsx.results.looking.table import Column, columns, history_columns
from nwplmm_fenicsx.results.looking.wording import INCOMPLETE, copies_text, number, remarks

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(folder: Path, notify: Callable[[str], None]) -> Path:
    """Write the report of the run in a folder. Not collective: call it on one rank."""
    run, failures = StoredRun.read(folder), list[str]()
    draw_missing(run, failures.append)
    for failure in failures:
        notify(failure)
    path = folder / "report.html"
    save(path, [b"<!doctype html>\n", _page(Album(run), failures).encode()])
    return path


def _page(album: Album, failures: Sequence[str]) -> Markup:
    run = album.run
    title = f"{'Exploration' if run.explored else 'Solutions'}: {run.folder.resolve().name}"
    candidates: dict[str, list[Content]] = {
        "Problem": _problem(run.problem),
        "Landscape": _chart(album, album.landscape, "Energy against Morse index"),
        "Results": _results(run.solutions),
        "Gallery": _gallery(album),
        "Convergence": _convergence(album),
        "Versions": [_facts(run.problem["versions"])],
    }
    sections = {name: content for name, content in candidates.items() if content}
    warnings = [INCOMPLETE] * run.explored + [f"Notice: {failure}" for failure in failures]
    head = [
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("title", title),
        tag("style", Markup(resources.files(__package__).joinpath("report.css").read_text())),
    ]
    body: Content = [
        tag("h1", title),
        tag("p", _summary(run)),
        tag("nav", (tag("a", name, href=f"#{name}") for name in sections)),
        (tag("p", warning, class_="warning") for warning in warnings),
        (tag("section", tag("h2", name), part, id=name) for name, part in sections.items()),
    ]
    return tag("html", tag("head", head), tag("body", body), lang="en")


def _summary(run: StoredRun) -> str:
    layout, converged = run.layout, sum(each.converged for each in run.solutions)
    outcome = f"Searches that converged: {converged} of {len(run.solutions)}"
    if run.explored:
        outcome = f"Classes of solutions found: {converged}"
    unknowns = layout.dof_rows * layout.block_size
    return f"{outcome}. Mesh: {layout.cells:,} {layout.cell} cells, {unknowns:,} unknowns."


def _problem(problem: Mapping[str, Any]) -> list[Content]:
    entries = {key: value for key, value in problem.items() if key not in ("kind", "versions")}
    tables = {key: value for key, value in entries.items() if isinstance(value, Mapping)}
    tables["other"] = {key: value for key, value in entries.items() if key not in tables}
    cards = [
        tag("div", tag("h3", name), _facts(table), class_="card")
        for name, table in tables.items()
        if table
    ]
    equation = []
    if tables.get("equation", {}).keys() & {"f", "F"}:
        text = "−div(diffusion ∇u) + potential u = f,  where f = ∂F/∂u"
        equation.append(tag("p", text, class_="equation"))
    return [equation, tag("div", cards, class_="cards")]


def _results(solutions: Sequence[Solution]) -> list[Content]:
    if not solutions:
        return [tag("p", "No search has ended.")]
    names, *others = columns(solutions, {})
    links: list[str] = [_link(solutions, each.name) for each in solutions]
    notes = [
        tag("li", link, f": {remark}")
        for link, each in zip(links, solutions, strict=True)
        for remark in remarks(each)
    ]
    table = _table([Column(names.title, links, numeric=False), *others])
    return [table, tag("ul", notes) if notes else ""]


def _gallery(album: Album) -> list[Content]:
    solutions, cards = album.run.solutions, []
    for row, solution in enumerate(solutions, 1):
        path = album.portraits.get(solution)
        picture = _picture(album, path, solution.name) if path else []
        facts: dict[str, Any] = {} if picture else {"status": str(solution.status)}
        if solution.min is not None and solution.max is not None:
            facts["values"] = f"{solution.min:.5g} to {solution.max:.5g}"
        if solution.nearest_eigenvalue is not None:
            facts["nearest eigenvalue"] = number(solution.nearest_eigenvalue, ".3g")
        if album.run.explored:
            facts["symmetry"] = solution.symmetry
            facts["copies"] = copies_text(solution)
            facts["nodal domains"] = solution.nodal_domains
            facts["parent"] = solution.parent and _link(solutions, solution.parent)
        search = {key: value for key, value in solution.search.items() if key != "name"}
        search["method"] = solution.method
        card = [
            picture or tag("h3", solution.name),
            _facts(facts),
            [tag("p", tag("b", "How it was sought")), _facts(search)]
            if any(search.values())
            else [],
            [tag("p", remark, class_="warning") for remark in remarks(solution)],
        ]
        cards.append(tag("div", card, class_="card", id=f"solution-{row}"))
    layout = album.run.layout
    wide = layout.block_size > 1 or "mixed" in layout.element
    return [tag("div", cards, class_="cards wide" if wide else "cards")] if cards else []


def _convergence(album: Album) -> list[Content]:
    histories = [
        tag(
            "details",
            tag("summary", f"{each.name}: {each.status} at iteration {each.history[-1].index}"),
            _table(history_columns(each.history)),
        )
        for each in album.run.solutions
        if each.history
    ]
    return [*_chart(album, album.convergence, "Gradient norm against iteration"), *histories]


def _chart(album: Album, path: Path, description: str) -> list[Content]:
    return _picture(album, path, description, class_="chart")


def _picture(album: Album, path: Path, description: str, **attributes: str) -> list[Content]:
    if album.lacks(path):
        return []
    source = f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"
    return [tag("img", src=Markup(source), alt=description, **attributes)]


def _link(solutions: Sequence[Solution], name: str) -> str:
    for row, solution in enumerate(solutions, 1):
        if solution.name == name:
            style = "" if solution.converged else "failed"
            return tag("a", name, href=f"#solution-{row}", class_=style)
    return name


def _table(table: Sequence[Column]) -> Markup:
    def row(cell: str, texts: Sequence[str]) -> Markup:
        styles = [{"class_": "number"} if column.numeric else {} for column in table]
        return tag("tr", (tag(cell, text, **s) for text, s in zip(texts, styles, strict=True)))

    head = tag("thead", row("th", [column.title for column in table]))
    rows = zip(*(column.cells for column in table), strict=True)
    body = tag("tbody", (row("td", texts) for texts in rows))
    return tag("div", tag("table", head, body), class_="scrolling")


def _facts(table: Mapping[str, Any]) -> Markup:
    def shown(value: Any) -> str:
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    given = [(key, value) for key, value in table.items() if value not in (None, [], {})]
    return tag("dl", ([tag("dt", key), tag("dd", shown(value))] for key, value in given))
