"""Runs `solve`, `explore` or `trace` as a program: signals, errors, tables and the exit status."""

import argparse
import gc
import os
import signal
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

from nwplmm_fenicsx.api.explore import explore
from nwplmm_fenicsx.api.flags import EXPLORE_LIMITS, Parser, run_options
from nwplmm_fenicsx.api.overriding import ProblemFactory, overridden
from nwplmm_fenicsx.api.problems import AnyProblem
from nwplmm_fenicsx.api.solve import solve
from nwplmm_fenicsx.api.trace import trace
from nwplmm_fenicsx.branches.diagram import Diagram
from nwplmm_fenicsx.display.console import Console
from nwplmm_fenicsx.display.messages import DIAGRAM_FAILED_CHECKS
from nwplmm_fenicsx.errors import Error, InputError, SolverError
from nwplmm_fenicsx.parallel import PATIENCE_SECONDS, all_or_none, end_all_ranks
from nwplmm_fenicsx.problem.search import Search


def run_command(command: Callable[[], int]) -> NoReturn:
    """Run a command and exit with its status. An error or a signal prints one message."""
    gc.freeze()  # otherwise each garbage collection visits all objects of the imports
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


def perform(
    verb: str,
    problem: AnyProblem,
    searches: Sequence[Search],
    options: Mapping[str, Any],
    reference: Mapping[str, float] | None = None,
) -> int:
    """Call the function that `verb` names, print the final tables, and return the exit status."""
    if verb == "explore":
        results = explore(problem, **options)
    elif verb == "trace":  # events need the Morse indices, whatever the flags say
        results = trace(problem, searches, **{k: v for k, v in options.items() if k != "morse"})
    else:
        results = solve(problem, searches, **options)
    console = Console(MPI.COMM_WORLD)
    console.final_tables(results, reference)
    console.message(
        f"solved in {results.seconds['solve']:.2f} s; the results are in {options['out']}"
    )
    if isinstance(results, Diagram) and results.failed_checks:
        console.message(DIAGRAM_FAILED_CHECKS)
    copies = [each.copies for each in results if each.copies is not None]
    if verb == "explore" and 1 < len(copies) == len(results):
        console.message(f"{len(results)} classes hold {sum(copies)} solutions.")
    return 0 if (bool(results) if verb == "explore" else results.converged) else 1


def main(
    problem: AnyProblem | ProblemFactory,
    searches: Search | Sequence[Search] = (),
    *,
    reference: Mapping[str, float] | None = None,
    **settings: Any,
) -> NoReturn:
    """Make a script a command like `nwplmm solve`: read the flags, solve, print, and exit.

    `settings` are arguments of `solve`, which the flags override. With a limit of `explore` among
    them, such as `count`, it explores instead, and with a `parameter` it traces. `reference` holds
    published energies by name, to print beside the computed ones as long as `--set` leaves the
    problem as it is. `problem` may be a function that makes the problem; `--set` then changes its
    arguments. Collective.
    """
    verb = "solve" if settings.keys().isdisjoint(EXPLORE_LIMITS) else "explore"
    verb = "trace" if "parameter" in settings else verb
    listed = [searches] if isinstance(searches, Search) else list(searches)

    def command() -> int:
        if verb == "explore" and listed:
            raise InputError("an exploration chooses its own searches; give searches or a limit")
        parser = Parser(description=sys.modules["__main__"].__doc__)
        parser.formatter_class = argparse.RawDescriptionHelpFormatter
        parser.add_flags(verb, required=False)
        flags = parser.read(sys.argv[1:])
        task = overridden(problem, listed, settings, flags.set)
        defaults = {"out": Path("out") / Path(sys.argv[0]).stem, "verbose": True}
        options = defaults | dict(task.settings) | run_options(flags)
        if reference and task.altered:
            Console(MPI.COMM_WORLD).notice(
                "--set has changed the problem, so the reference energies are left out"
            )
        published = None if task.altered else reference
        return perform(verb, task.problem, task.searches, options, published)

    run_command(command)


def _stop(number: int, _: object) -> None:
    """The handler of SIGINT and SIGTERM. It prints one message and ends all ranks."""

    def leave(*_: object) -> NoReturn:
        # Every file is written atomically, so there is nothing to tidy.
        name = signal.Signals(number).name
        with suppress(OSError):
            os.write(2, f"\nstopped by {name}; add --resume to go on from what is saved\n".encode())
            os.close(2)  # otherwise MPI reports its abort as if it were a fault
        end_all_ranks(128 + number)

    if MPI.COMM_WORLD.rank == 0:
        leave()
    # Python handles no signal inside MPI, where rank 0 may be waiting for this rank. So this rank
    # continues, and ends the job itself only if rank 0 has not done so in time.
    signal.signal(signal.SIGALRM, leave)
    signal.alarm(PATIENCE_SECONDS)
