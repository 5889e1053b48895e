"""Reads a problem file, and checks all that can be checked without a mesh."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from importlib import resources
from pathlib import Path
from typing import Any

from nwplmm_fenicsx.errors import InputError, unknown
from nwplmm_fenicsx.expressions.parser import parse
from nwplmm_fenicsx.expressions.tokens import COORDINATES, NAME
from nwplmm_fenicsx.problem import values
from nwplmm_fenicsx.problem.keys import PARAMETER_WINS, misplaced, standard_tables, table_of
from nwplmm_fenicsx.problem.overrides import apply_override
from nwplmm_fenicsx.problem.search import Search, references
from nwplmm_fenicsx.problem.settings import METHOD_NAMES, Discretization, Equation, SolverSettings
from nwplmm_fenicsx.problem.toml_text import read_toml


@dataclass(frozen=True)
class ProblemFile:
    """The checked contents of a problem file."""

    domain: dict[str, Any]
    """The table [domain], with a `shape` or an absolute `file`. Other keys are not checked yet."""
    equation: Equation
    discretization: Discretization
    solver: SolverSettings
    searches: tuple[Search, ...]
    stored: dict[str, Path]
    """Earlier output folders, whose solutions the searches name as "label:solution"."""


def example_text() -> str:
    """Return the commented problem file that `nwplmm example` writes."""
    return resources.files("nwplmm_fenicsx.problem").joinpath("example.toml").read_text("utf-8")


def read_problem_file(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> ProblemFile:
    """Read a problem file, and apply each override KEY=VALUE in turn.

    The function does not communicate, and its result can be pickled and sent to other ranks.
    """
    tables = standard_tables(read_toml(Path(path)))
    for override in overrides:
        apply_override(tables, override)
    _refuse_settings_among_parameters(tables)
    # `SolverSettings` also takes a `Method` object from Python, but a file must give a name.
    values.keyword(tables["solver"].get("method", "auto"), "solver.method", METHOD_NAMES)
    folder = Path(path).absolute().parent
    problem = ProblemFile(
        domain=_domain(tables["domain"], folder),
        equation=Equation(
            **tables["equation"], parameters=tables["parameters"], measures=tables["measures"]
        ),
        discretization=Discretization(**tables["discretization"]),
        solver=SolverSettings(**tables["solver"]),
        searches=tuple(Search(**search) for search in tables["search"]),
        stored=_stored_folders(tables["stored"], folder),
    )
    _check_references(problem.searches, problem.stored)
    names = [*COORDINATES, *problem.equation.parameters]
    for search in problem.searches:
        for key in ("positive", "negative", "seed"):
            if (source := getattr(search, key)) is not None:
                parse(source, names, key=f"search.{search.name}.{key}", condition=key != "seed")
    return problem


def _refuse_settings_among_parameters(tables: dict[str, Any]) -> None:
    """Refuse a setting such as `degree = 1` under [parameters], unless an expression uses it."""
    sources = [
        *tables["measures"].values(),
        *(
            value
            for table in (tables["equation"], *tables["search"])
            for key, value in table.items()
            if key not in ("name", "support", "start", "base", "goal")
        ),
    ]
    used = set(NAME.findall(" ".join(map(str, sources))))
    for name in tables["parameters"]:
        if table_of(name) and name not in used and name not in PARAMETER_WINS:
            raise misplaced(name, "in [parameters], where no expression uses it")


def _domain(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Check that [domain] has either a shape or a file, and make the path of a file absolute."""
    if "shape" in table and "file" in table:
        raise InputError("[domain] has both a shape and a file; keep one of them")
    if "shape" in table:
        return table | {"shape": values.label(table["shape"], "domain.shape").lower()}
    if "file" in table:
        return table | {"file": str(_path(table["file"], "domain.file", folder))}
    message = '[domain] needs a shape, as in shape = "square", or a mesh file = "part.msh"'
    for key in table:
        if get_close_matches(key, ["shape", "file"]):
            raise InputError(f"{message}: {unknown('key', key, ['shape', 'file'])}")
    raise InputError(message)


def _stored_folders(table: dict[str, Any], folder: Path) -> dict[str, Path]:
    stored = {}
    for written, value in table.items():
        label = values.label(written, "a label in [stored]")
        if ":" in label:
            raise values.wrong("a label in [stored]", "free of colons", written)
        stored[label] = _path(value, f"stored.{label}", folder)
    return stored


def _path(value: Any, key: str, folder: Path) -> Path:
    """Check a path, which is relative to the problem file's folder."""
    if not (isinstance(value, str) and value.strip() and min(value.strip()) >= " "):
        raise values.wrong(key, "a path in quotes, with / between folders", value)
    # Path.expanduser would raise for a name such as "~mesh.msh".
    return folder / os.path.expanduser(value.strip())  # noqa: PTH111


def _check_references(searches: Sequence[Search], stored: Mapping[str, Path]) -> None:
    """Check that the searches have distinct names, and name only earlier or stored solutions."""
    earlier: dict[str, None] = {}
    for search in searches:
        if search.name in earlier:
            raise InputError(f"two searches are named {search.name!r}; give each its own name")
        if _is_stored(search.name, stored):
            raise InputError(f"the name {search.name!r} reads as a stored solution; change it")
        for key, entry in references(search):
            if (name := str(entry)) not in earlier and not _is_stored(name, stored):
                reason = _why_unavailable(name, searches, list(earlier), stored)
                raise InputError(f"search.{search.name}.{key}: {reason}")
        earlier[search.name] = None


def _is_stored(name: str, stored: Mapping[str, Path]) -> bool:
    """Whether a name has the form "label:solution", with a label of [stored]."""
    label, _, solution = name.partition(":")
    return label in stored and solution != ""


def _why_unavailable(
    name: str, searches: Sequence[Search], earlier: list[str], stored: Mapping[str, Path]
) -> str:
    if name == searches[len(earlier)].name:
        return f"{name!r} is this search itself; name an earlier one"
    if any(name == search.name for search in searches):
        return f"{name!r} is a later search; move it before this one"
    label, _, solution = name.partition(":")
    if label in stored:
        return f'name one of the solutions in {label!r}, as in "{label}:u1"'
    if solution:
        return str(unknown("label of [stored]", label, stored))
    return str(unknown("earlier search", name, earlier))
