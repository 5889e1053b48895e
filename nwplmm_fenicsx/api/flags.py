"""The command-line flags of `nwplmm` and of scripts that call `main`, and PETSc's options."""

import argparse
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

from petsc4py import PETSc

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.problem.settings import METHOD_NAMES

# The arguments that only `explore` or only `trace` has, and those that a flag --no-NAME turns off.
EXPLORE_LIMITS = ("seconds", "count", "max_energy", "max_index")
TRACE_ARGUMENTS = ("parameter", "range", "max_height", "depth", "explore", "at")
SWITCHES = ("plots", "morse", "error", "confirm")
# If a user typed one of these flags with a single dash, PETSc would get it and ignore it.
NEED_TWO_DASHES = ("out", "method", "resume", "set", "seconds", "count", "help", *TRACE_ARGUMENTS)
NEGATIVE_NUMBER = re.compile(r"-[\d.]+[eE][-+]?\d+")
PETSC_OPTION = re.compile(r"-[a-z]\w+")


class Parser(argparse.ArgumentParser):
    """An argument parser that prints on rank 0 only, and passes single-dash options to PETSc."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def print_help(self, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super().print_help(file)

    def add_flags(self, verb: str, *, required: bool) -> None:
        """Add the flags of the `verb` "solve", "explore" or "trace".

        `required` says whether a trace needs --parameter and --range. A script has its own values.
        """
        self.epilog = "Options with one dash, such as -ksp_monitor, go to PETSc. Put them last."
        add, switch = self.add_argument, partial(self.add_argument, action="store_true")
        add("--out", type=Path, metavar="DIR", help="the output folder (default: out/NAME)")
        add("--method", metavar="NAME", help=", ".join(METHOD_NAMES))
        switch("--resume", help="continue the run in DIR")
        switch("--no-error", help="compute no error bars")
        switch("--no-plots", help="make no pictures")
        text = "override a key or a parameter, as in --set domain.cells=64"
        add("--set", action="append", default=[], metavar="KEY=VALUE", help=text)
        if verb == "solve":
            switch("--no-morse", help="compute no Morse indices")
        elif verb == "explore":
            switch("--no-confirm", help="do not check for mesh artefacts")
            add("--seconds", type=float, help="time limit (default: 60 if no limit)")
            add("--count", type=int, help="stop after this many classes")
            text = "leave out solutions of higher"
            add("--max-energy", type=float, metavar="E", help=f"{text} energy")
            add("--max-index", type=int, metavar="N", help=f"{text} Morse index")
        else:
            switch("--no-morse", help="ignored: events need the indices")
            add("--parameter", required=required, metavar="NAME", help="the parameter to vary")
            add("--range", required=required, nargs=2, metavar=("LOW", "HIGH"))
            text = "end a branch where max |u| exceeds H"
            add("--max-height", type=float, metavar="H", help=text)
            text = "switch branches up to N times in a row (default: 2)"
            add("--depth", type=int, metavar="N", help=text)
            switch("--explore", default=None, help="also look for isolated branches")
            text = "list the solutions at the value V"
            add("--at", nargs="+", action="extend", metavar="V", help=text)
            add("--seconds", type=float, help="time limit")

    def read(self, arguments: Sequence[str]) -> argparse.Namespace:
        """Put PETSc's options into its database, and parse the other arguments."""
        ours, database, option = [], PETSc.Options(), None
        for word in arguments:
            if word[:1] == "-" and word[1:] in NEED_TWO_DASHES:
                self.error(f"write -{word}, with two dashes")
            if PETSC_OPTION.fullmatch(word):
                database[option := word] = None
            elif option and not word.startswith("--"):
                database[option], option = word, None
            else:
                # Without the space, argparse would take a number such as -1e-3 for a flag.
                ours.append(f" {word}" if NEGATIVE_NUMBER.fullmatch(word) else word)
                option = None
        if "log_view" in database:
            PETSc.Log.begin()
        return self.parse_args(ours)


def run_options(flags: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `solve`, `explore` or `trace` that the flags set."""
    given = vars(flags)
    options = {key: given[key] for key in ("out", "method", "resume") if given[key]}
    of_verbs = (*EXPLORE_LIMITS, *TRACE_ARGUMENTS)
    options |= {key: given[key] for key in of_verbs if given.get(key) is not None}
    return options | {key: False for key in SWITCHES if given.get(f"no_{key}")}
