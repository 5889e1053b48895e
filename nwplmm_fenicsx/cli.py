"""Internal. The `nwplmm` program: it reads the arguments, and runs the command they name."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mpi4py import MPI

from nwplmm_fenicsx.api.domains import domain_from_table
from nwplmm_fenicsx.api.flags import Parser, run_options
from nwplmm_fenicsx.api.problems import Problem
from nwplmm_fenicsx.api.program import perform, run_command
from nwplmm_fenicsx.display.console import Console
from nwplmm_fenicsx.errors import InputError, unknown
from nwplmm_fenicsx.parallel import on_root
from nwplmm_fenicsx.problem.problem_file import ProblemFile, example_text, read_problem_file
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.storage.loading import load

COMM = MPI.COMM_WORLD
# A verb is a command that calls the public function of the same name on a problem file.
VERBS = {
    "solve": "Run the searches that a problem file lists.",
    "explore": "Find solutions from the equation and the domain alone.",
    "trace": "Follow the solutions as a parameter varies, and draw their branches.",
}


def main() -> None:
    """Run the command that `sys.argv` names, and exit with its status. Collective."""

    def command() -> int:
        flags = _parser().read(sys.argv[1:])
        return int(flags.command(flags))

    run_command(command)


def _parser() -> Parser:
    parser = Parser(prog="nwplmm", description="Unstable solutions of nonlinear elliptic PDEs.")
    parser.add_argument("--version", action="version", version=version("nwplmm-fenicsx"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, summary: str | None, function: Callable[..., int]) -> Parser:
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(command=function)
        return command

    for verb, summary in VERBS.items():
        command = add(verb, summary, partial(_perform, verb))
        command.add_argument("problem", type=Path, help="a problem file")
        command.add_flags(verb, required=True)
    report = add("report", _report.__doc__, _report)
    report.add_argument("folder", type=Path, metavar="DIR", help="an output folder")
    example = add("example", _example.__doc__, _example)
    example.add_argument("file", type=Path, nargs="?", default=Path("problem.toml"))
    return parser


def _perform(verb: str, flags: argparse.Namespace) -> int:
    """Solve, explore or trace the problem of a file, and return the exit status."""
    file = on_root(COMM, lambda: read_problem_file(flags.problem, flags.set))
    domain = on_root(COMM, lambda: domain_from_table(file.domain))
    problem = Problem(domain, **asdict(file.equation), **asdict(file.discretization))
    options = {"out": Path("out") / flags.problem.stem, "verbose": True, **asdict(file.solver)}
    searches = [] if verb == "explore" else _with_stored(file)
    return perform(verb, problem, searches, options | run_options(flags))


def _report(flags: argparse.Namespace) -> int:
    """Write DIR/report.html."""
    from nwplmm_fenicsx.display.report import write_report

    console = Console(COMM)
    console.message(f"wrote {on_root(COMM, lambda: write_report(flags.folder, console.notice))}")
    return 0


def _example(flags: argparse.Namespace) -> int:
    """Write a commented problem file to start from."""

    def write() -> None:
        try:
            with flags.file.open("x", encoding="utf-8") as file:
                file.write(example_text())
        except OSError as error:
            raise InputError(f"cannot write {flags.file}: {error.strerror}") from error

    on_root(COMM, write)
    Console(COMM).message(f"wrote {flags.file}; now run: nwplmm solve {flags.file}")
    return 0


def _with_stored(file: ProblemFile) -> list[Search]:
    """Give the file's searches, in which "label:name" becomes a solution of a [stored] folder."""
    if not file.stored:
        return list(file.searches)
    stored = {
        f"{label}:{solution.name}": replace(solution, name=f"{label}:{solution.name}")
        for label, folder in file.stored.items()
        for solution in load(folder)
    }
    own = {None, *(search.name for search in file.searches)}

    def resolve(entry: Any) -> Any:
        if entry not in own and entry not in stored:
            raise unknown("stored solution", entry, stored)
        return entry if entry in own else stored[entry]

    return [
        replace(
            search,
            support=[*map(resolve, search.support)],
            start=resolve(search.start),
            base=resolve(search.base),
        )
        for search in file.searches
    ]
