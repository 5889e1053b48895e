"""Builds the tables of a run as columns of text. The console, the report and notebooks show them.

To add a column, add one line to the list of its table. A column without any value is left out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from nwplmm_fenicsx.branches.diagram import Branch, Diagram, Event, by_index
from nwplmm_fenicsx.display.formatting import (
    ABSENT,
    bar_text,
    copies_text,
    energy_format,
    energy_text,
    index_text,
    measure_names,
    number_text,
    parameter_text,
    printable,
    shortened,
)
from nwplmm_fenicsx.display.notices import heading_of
from nwplmm_fenicsx.minimax.record import Iteration
from nwplmm_fenicsx.searching.solution import Solution

_MOST_HISTORY_ROWS = 100


@dataclass(frozen=True)
class Column:
    """A column of a table. Numeric columns are aligned on the right."""

    title: str
    cells: list[str]
    numeric: bool = True


def tables(
    results: Sequence[Solution], reference: Mapping[str, float] | None = None
) -> dict[str, list[Column]]:
    """Build the tables "branches", "events" and "solutions", as far as they have rows.

    `reference` gives published energies by the names of the solutions.
    """
    found = {}
    if isinstance(results, Diagram) and results.branches:
        found["branches"] = _branch_columns(results.branches)
    if isinstance(results, Diagram) and results.events:
        found["events"] = _event_columns(results.events)
    return found | ({"solutions": _solution_columns(results, reference or {})} if results else {})


def _solution_columns(
    solutions: Sequence[Solution], reference: Mapping[str, float]
) -> list[Column]:
    bars = [each.energy_error for each in solutions]
    digits = energy_format((each.energy for each in solutions), bars)
    sizes_differ = len({each.dofs for each in solutions} - {None}) > 1
    table = [
        _texts(solutions, "name", "name"),
        _texts(solutions, "branch", "branch"),
        _numbers(solutions, "parameter", "parameter", ".10g"),
        _numbers(solutions, "energy", "energy", digits),
        Column("error", [bar_text(bar) for bar in bars]),
        Column("reference", [_reference_text(reference.get(each.name)) for each in solutions]),
        Column("difference", [_difference(each, reference) for each in solutions]),
        Column("Morse index", [index_text(each) for each in solutions]),
        *[_numbers(solutions, "nullity", "nullity")] * any(each.nullity for each in solutions),
        *_measures(solutions),
        _texts(solutions, "symmetry", "symmetry"),
        Column("copies", [copies_text(each) for each in solutions]),
        _numbers(solutions, "nodal domains", "nodal_domains"),
        *[_numbers(solutions, "unknowns", "dofs", ",")] * sizes_differ,
        _numbers(solutions, "iterations", "iterations"),
        _numbers(solutions, "gradient", "gradient_norm", ".1e"),
        _numbers(solutions, "residual", "residual", ".1e"),
        _texts(solutions, "status", "status"),
        _texts(solutions, "same as", "same_as"),
        _cautions(solutions),
    ]
    return _without_empty(table)


def _branch_columns(branches: Sequence[Branch]) -> list[Column]:
    def indices(branch: Branch) -> str:
        return ", ".join(str(index) for index, _ in by_index(branch))

    table = [
        _texts(branches, "branch", "name"),
        _texts(branches, "parent", "parent"),
        _texts(branches, "symmetry", "symmetry"),
        Column("Morse indices", [shortened(indices(each), 40) for each in branches], numeric=False),
        *[_numbers(branches, "nullity", "nullity")] * any(each.nullity for each in branches),
        Column("points", [str(len(each.points)) for each in branches]),
        _numbers([each.points[0] for each in branches], "from", "parameter", ".6g"),
        _numbers([each.points[-1] for each in branches], "to", "parameter", ".6g"),
        _texts(branches, "begin", "begin"),
        _texts(branches, "end", "end"),
        _cautions(branches),
    ]
    return _without_empty(table)


def _event_columns(events: Sequence[Event]) -> list[Column]:
    table = [
        _texts(events, "event", "kind"),
        _texts(events, "branch", "branch"),
        Column("parameter", [parameter_text(each) for each in events]),
        Column("error", [bar_text(each.parameter_error) for each in events]),
        _numbers(events, "multiplicity", "multiplicity"),
        _numbers(events, "energy", "energy", energy_format(each.energy for each in events)),
        _numbers(events, "height", "max_abs", ".7g"),
        *_measures(events),
        _cautions(events),
    ]
    return _without_empty(table)


def history_columns(history: Sequence[Iteration]) -> list[Column]:
    """Build the table of a search's iterations. Of a long search, only every k-th is shown."""
    shown = [*history[: -1 : 1 + len(history) // _MOST_HISTORY_ROWS], history[-1]]
    table = [
        _numbers(shown, "iteration", "index"),
        _texts(shown, "phase", "phase"),
        _numbers(shown, "energy", "energy", "#.12g"),
        _numbers(shown, "gradient", "gradient_norm", ".2e"),
        _numbers(shown, "residual", "residual", ".2e"),
        _numbers(shown, "step", "step", ".3g"),
        _numbers(shown, "evaluations", "evaluations"),
        _numbers(shown, "linear solves", "linear_solves"),
        _numbers(shown, "seconds", "seconds", ".3f"),
    ]
    return _without_empty(table)


def _numbers(rows: Sequence[object], title: str, attribute: str, spec: str = "") -> Column:
    return Column(title, [number_text(getattr(row, attribute), spec) for row in rows])


def _texts(rows: Sequence[object], title: str, attribute: str) -> Column:
    cells = [printable(getattr(row, attribute) or ABSENT) for row in rows]
    return Column(title, cells, numeric=False)


def _measures(rows: Sequence[Solution] | Sequence[Event]) -> list[Column]:
    return [
        Column(printable(name), [number_text(each.measures.get(name), ".8g") for each in rows])
        for name in measure_names(rows)
    ]


def _without_empty(table: list[Column]) -> list[Column]:
    """Keep the first column, and every other column that has a value."""
    return [table[0], *(column for column in table[1:] if set(column.cells) != {ABSENT})]


def _cautions(rows: Sequence[Solution | Event | Branch]) -> Column:
    """List the headings of those notices that put a number in doubt."""
    headings = (dict.fromkeys(filter(None, map(heading_of, row.notices))) for row in rows)
    return Column("caution", [", ".join(each) or ABSENT for each in headings], numeric=False)


def _reference_text(energy: float | None) -> str:
    """Write a published energy with the digits that its source gives, which is often four."""
    if energy is not None and round(energy, 4) == energy:
        return f"{energy:.4f}"
    is_rounded = energy is not None and float(f"{energy:.12g}") == energy
    return repr(energy) if is_rounded else energy_text(energy)


def _difference(solution: Solution, reference: Mapping[str, float]) -> str:
    if solution.energy is None or solution.name not in reference:
        return ABSENT
    return f"{solution.energy - reference[solution.name]:+.1e}"
