"""Writes a run's results for other programs: CSV tables, and VTU files for ParaView."""

import csv
import io
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem
from numpy.typing import NDArray

from nwplmm_fenicsx.branches.diagram import Branch, Event
from nwplmm_fenicsx.display.formatting import component_names, index_range_text
from nwplmm_fenicsx.display.sampling import EquispacedNodes, exact_degree
from nwplmm_fenicsx.display.vtu import vtu_chunks
from nwplmm_fenicsx.parallel import on_root, shared_errors
from nwplmm_fenicsx.searching.solution import Solution, is_critical
from nwplmm_fenicsx.storage.safe_io import remove, write_file

_COLUMNS = (
    *("name", "status", "energy", "morse_index", "nearest_eigenvalue", "max", "min"),
    *("gradient_norm", "residual", "method", "support_dimension", "iterations", "linear_solves"),
    *("seconds", "same_as", "symmetry", "copies", "nodal_domains", "parent", "notices"),
    *("nullity", "energy_error", "dofs", "parameter", "branch", "morse_index_range"),
)
_POINT_COLUMNS = ("parameter", "energy", "max", "min")
_FORMULA_SIGNS = ("=", "+", "-", "@")


def write_exports(
    folder: Path,
    solutions: Sequence[Solution],
    comm: MPI.Comm,
    is_refined: Callable[[Solution], bool] = lambda _: False,
) -> None:
    """Write results.csv and solutions.vtu. A refined solution has a file of its own. Collective."""
    rows = [vars(each) | {"morse_index_range": index_range_text(each)} for each in solutions]
    on_root(comm, lambda: _write_csv(folder / "results.csv", _COLUMNS, rows))
    files: dict[Path, dict[str, fem.Function]] = {}
    shared = folder / "solutions.vtu"
    for row, each in enumerate(solutions, 1):
        if is_critical(each) and each.u is not None:
            path = folder / "refined" / f"{row:03d}.vtu" if is_refined(each) else shared
            files.setdefault(path, {})[each.name] = each.u

    def remove_outdated() -> None:
        numbered = [path for path in folder.glob("refined/*.vtu") if path.stem.isdigit()]
        remove(path for path in (shared, *numbered) if path not in files)

    on_root(comm, remove_outdated)
    for path, functions in files.items():
        _write_vtu(path, functions, comm)


def write_branches(folder: Path, branches: Sequence[Branch], events: Sequence[Event]) -> None:
    """Write branches.csv and events.csv. Not collective."""
    points = [{"branch": each.name, **vars(point)} for each in branches for point in each.points]
    _write_csv(folder / "branches.csv", ("branch", *_POINT_COLUMNS, "morse_index"), points)
    titles = "branch", "kind", *_POINT_COLUMNS, "parameter_error", "multiplicity", "notices"
    _write_csv(folder / "events.csv", titles, [*map(vars, events)])


def _write_vtu(path: Path, functions: Mapping[str, fem.Function], comm: MPI.Comm) -> None:
    space = next(iter(functions.values())).function_space
    nodes = EquispacedNodes(space, exact_degree(space))
    fields: dict[str, NDArray] = {}
    for name, u in functions.items():
        components = nodes.values(u)
        fields.update(zip(component_names(name, len(components)), components, strict=True))
    chunks = vtu_chunks(nodes, fields)
    with shared_errors(comm):
        try:
            if comm.rank == 0:
                write_file(path, chunks, derived=True)
        finally:
            # The iterator is exhausted also after a failed write, because the other ranks wait
            # until rank 0 has received their parts.
            deque(chunks, maxlen=0)


def _write_csv(path: Path, titles: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> None:
    """Write the columns with these titles, and then one column for each measure."""
    text, names = io.StringIO(), dict.fromkeys(name for row in rows for name in row["measures"])
    csv.writer(text).writerow([*titles, *(f"measures.{name}" for name in names)])
    csv.writer(text, quoting=csv.QUOTE_STRINGS).writerows(
        [*(_cell(row[title]) for title in titles), *map(row["measures"].get, names)] for row in rows
    )
    write_file(path, [text.getvalue().encode(errors="backslashreplace")], derived=True)


def _cell(value: object) -> object:
    """Join a list of notices, and keep a spreadsheet from taking any text for a formula."""
    if isinstance(value, tuple):
        value = " | ".join(value)
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_SIGNS):
        return f"'{value}"
    return value
