"""What makes a call a command: its flags, PETSc's options, signals, errors and the exit status."""

import argparse
import gc
import os
import re
import signal
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

from petsc4py import PETSc

from nwplmm_fenicsx.api.run import AnyProblem
from nwplmm_fenicsx.api.solve import solve
from nwplmm_fenicsx.errors import Error, InputError, SolverError
from nwplmm_fenicsx.landscape.solution import Results
from nwplmm_fenicsx.parallel import all_or_none
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.problem.settings import METHOD_NAMES
from nwplmm_fenicsx.results.looking.console import Console

PETSC_OPTION = re.compile(r"-[a-z]\w+")


class Parser(argparse.ArgumentParser):
    """Speaks once however many ranks there are, and passes PETSc its options."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def print_help(self, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super().print_help(file)

    def add_run_flags(self) -> None:
        self.epilog = "Options with one dash, such as -ksp_monitor, go to PETSc. Put them last."
        self.add_argument("--out", type=Path, metavar="DIR", help="default: out/ and the name")
        self.add_argument("--method", metavar="NAME", help=", ".join(METHOD_NAMES))
        self.add_argument("--resume", action="store_true", help="go on with the run in DIR")
        self.add_argument("--no-plots", action="store_true", help="make no pictures")

    def read(self, arguments: Sequence[str]) -> argparse.Namespace:
        ours, database, option = [], PETSc.Options(), None
        for word in arguments:
            if word in ("-out", "-method", "-resume", "-set", "-seconds", "-count", "-help"):
                self.error(f"write -{word}, with two dashes")
            if PETSC_OPTION.fullmatch(word):
                database[option := word] = None
            elif option and not word.startswith("--"):
                database[option], option = word, None
            else:
                ours.append(word)
                option = None
        if "log_view" in database:
            PETSc.Log.begin()
        return self.parse_args(ours)


def run_command(command: Callable[[], int]) -> NoReturn:
    """Exit with the command's status, or with one message for an error or a signal."""
    gc.freeze()  # or the collector walks all that the imports made, again and again
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    try:
        with all_or_none(MPI.COMM_WORLD):
            status = command()
    except Error as error:
        if MPI.COMM_WORLD.rank == 0:
            print(f"error: {error}", file=sys.stderr, flush=True)
        status = 1 if isinstance(error, SolverError) else 2
    sys.exit(status)


def conclude(results: Results, out: Path, reference: Mapping[str, float] | None = None) -> int:
    """Print the table, and return the exit status."""
    console = Console(MPI.COMM_WORLD)
    console.table(list(results), reference)
    console.message(f"solved in {results.seconds['solve']:.2f} s; the results are in {out}")
    return 0 if results.converged else 1


def main(
    problem: AnyProblem,
    searches: Search | Sequence[Search] = (),
    *,
    reference: Mapping[str, float] | None = None,
    **settings: Any,
) -> NoReturn:
    """Make a script a command like `nwplmm solve`: read the flags, solve, print, and exit.

    `settings` are arguments of `solve`, which the flags override. `reference` holds published
    energies by name, to print beside the computed ones. Collective.
    """

    def command() -> int:
        parser = Parser(description=sys.modules["__main__"].__doc__)
        parser.formatter_class = argparse.RawDescriptionHelpFormatter
        parser.add_run_flags()
        parser.add_argument("--no-morse", action="store_true", help="compute no Morse indices")
        flags = parser.read(sys.argv[1:])
        options: dict[str, Any] = {"out": Path("out") / Path(sys.argv[0]).stem, "verbose": True}
        options |= settings | run_options(flags) | ({"morse": False} if flags.no_morse else {})
        return conclude(solve(problem, searches, **options), options["out"], reference)

    run_command(command)


def run_options(flags: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `solve` and `explore` that `add_run_flags` sets."""
    given = {key: value for key in ("out", "method", "resume") if (value := getattr(flags, key))}
    return given | ({"plots": False} if flags.no_plots else {})


def _stop(number: int, _: object) -> None:
    # Every file is written atomically, so there is nothing to tidy and no rank to wait for.
    if MPI.COMM_WORLD.rank == 0:
        name = signal.Signals(number).name
        os.write(2, f"\nstopped by {name}; add --resume to go on from what is saved\n".encode())
    else:
        time.sleep(0.5)  # the launcher ends rank 0 as soon as any rank exits
    os._exit(128 + number)
