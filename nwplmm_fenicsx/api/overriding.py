"""Applies `--set KEY=VALUE` to a problem that is stated in a Python script."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from nwplmm_fenicsx.api.domains import domain_from_table
from nwplmm_fenicsx.api.problems import AnyProblem, Problem
from nwplmm_fenicsx.errors import InputError, unknown
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.parallel import on_root
from nwplmm_fenicsx.problem import values
from nwplmm_fenicsx.problem.keys import KEYS
from nwplmm_fenicsx.problem.overrides import apply_override, key_and_value
from nwplmm_fenicsx.problem.search import Search

type ProblemFactory = Callable[..., AnyProblem]
"""A function that makes a problem. `--set` changes its arguments, which all have defaults."""


@dataclass(frozen=True)
class Task:
    """The problem, the searches and the settings that a script gives to `main`."""

    problem: AnyProblem
    searches: Sequence[Search]
    settings: Mapping[str, Any]
    altered: bool = False
    """Whether `--set` has changed the problem or a search."""


def overridden(
    problem: AnyProblem | ProblemFactory,
    searches: Sequence[Search],
    settings: Mapping[str, Any],
    overrides: Sequence[str],
) -> Task:
    """The script's task, changed by each KEY=VALUE in turn. Collective."""
    if callable(problem):
        changes = _changed_arguments(problem, overrides)
        return Task(problem(**changes), searches, settings, bool(changes))
    task = Task(problem, searches, settings)
    if not overrides:
        return task
    if not isinstance(problem, Problem):
        raise InputError(
            "--set cannot change a finished UFL energy. Give `main` a function that makes the "
            "problem, and --set changes its arguments."
        )
    return _through_tables(problem, task, overrides)


def _changed_arguments(factory: ProblemFactory, overrides: Sequence[str]) -> dict[str, Any]:
    """The arguments of the function that `--set` gives other values than their defaults."""
    defaults = {name: each.default for name, each in inspect.signature(factory).parameters.items()}
    arguments = {}
    for key, value in map(key_and_value, overrides):
        if key not in defaults:
            raise unknown("key", key, defaults)
        if type(defaults[key]) is float:
            value = values.real(value, key)
        elif type(defaults[key]) is int:
            value = values.whole(value, key, -(2**53), 2**53)
        arguments[key] = value
    return {key: value for key, value in arguments.items() if value != defaults[key]}


def _through_tables(problem: Problem, task: Task, overrides: Sequence[str]) -> Task:
    """Write the task as a problem file's tables, override those, and read it back."""
    model, solver_keys = implementation_of(problem), KEYS["solver"]
    source, equation = model.source, asdict(model.equation)
    # All options of a shape are listed, so that --set knows them. None stands for the default.
    options = dict.fromkeys(on_root(model.comm, source.describe)) if source else {}
    tables: dict[str, Any] = {
        "domain": options | dict(source.given if source else {}),
        "parameters": equation.pop("parameters"),
        "measures": equation.pop("measures"),
        "equation": equation,
        "discretization": asdict(model.discretization),
        "solver": {key: value for key, value in task.settings.items() if key in solver_keys},
        "stored": {},
        "search": [dict(vars(search)) for search in task.searches or [Search()]],
    }
    before = [dict(table) for table in tables["search"]]
    for override in overrides:
        apply_override(tables, override)
    if tables["stored"]:
        raise InputError("[stored] belongs to a problem file; in Python, `load` the solutions")
    domain = {key: value for key, value in tables["domain"].items() if value is not None}
    changed = Problem(
        on_root(model.comm, lambda: domain_from_table(domain)) if domain else model.domain().mesh,
        **tables["equation"],
        **tables["discretization"],
        parameters=tables["parameters"],
        measures=tables["measures"],
        comm=model.comm,
    )
    others = {key: value for key, value in task.settings.items() if key not in solver_keys}
    searches = [Search(**table) for table in tables["search"]]
    is_same_problem = implementation_of(changed).describe() == model.describe()
    altered = not is_same_problem or tables["search"] != before
    return Task(changed, searches, others | tables["solver"], altered)
