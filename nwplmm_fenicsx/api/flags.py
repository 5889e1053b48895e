"""The command-line flags of `nwplmm` and of scripts that call `main`, and PETSc's options."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from mpi4py import MPI

from petsc4py import PETSc

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.problem.settings import METHOD_NAMES

LIMITS = ("seconds", "count", "max_energy", "max_index")
TRACING = ("parameter", "range", "max_height", "depth", "explore", "at")
OPTIONAL = ("plots", "morse", "error", "confirm")
# If a user typed one of these flags with a single dash, PETSc would get it and ignore it.
MISTAKEN = ("out", "method", "resume", "set", "seconds", "count", "help", *TRACING)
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
        """Add a verb's flags. A script sets `required` to False, as it has values of its own."""
        self._add_run_flags()
        if verb == "explore":
            self._add_exploring_flags()
        elif verb == "trace":
            self._add_tracing_flags(required)
        else:
            self.add_argument("--no-morse", action="store_true", help="compute no Morse indices")

    def _add_exploring_flags(self) -> None:
        self.add_argument(
            "--no-confirm", action="store_true", help="do not check for mesh artefacts"
        )
        self.add_argument("--seconds", type=float, help="time limit (default: 60 if no limit)")
        self.add_argument("--count", type=int, help="stop after this many classes")
        self.add_argument(
            "--max-energy", type=float, metavar="E", help="leave out solutions of higher energy"
        )
        self.add_argument(
            "--max-index", type=int, metavar="N", help="leave out solutions of higher Morse index"
        )

    def _add_tracing_flags(self, required: bool) -> None:
        self.add_argument(
            "--no-morse", action="store_true", help="ignored: events need the indices"
        )
        self.add_argument(
            "--parameter", required=required, metavar="NAME", help="the parameter to vary"
        )
        self.add_argument("--range", required=required, nargs=2, metavar=("LOW", "HIGH"))
        self.add_argument(
            "--max-height", type=float, metavar="H", help="end a branch where max |u| exceeds H"
        )
        self.add_argument(
            "--depth",
            type=int,
            metavar="N",
            help="switch branches up to N times in a row (default: 2)",
        )
        self.add_argument(
            "--explore", action="store_true", default=None, help="also look for isolated branches"
        )
        self.add_argument(
            "--at",
            nargs="+",
            action="extend",
            metavar="V",
            help="list the solutions at the value V",
        )
        self.add_argument("--seconds", type=float, help="time limit")

    def _add_run_flags(self) -> None:
        self.epilog = "Options with one dash, such as -ksp_monitor, go to PETSc. Put them last."
        self.add_argument(
            "--out", type=Path, metavar="DIR", help="the output folder (default: out/NAME)"
        )
        self.add_argument("--method", metavar="NAME", help=", ".join(METHOD_NAMES))
        self.add_argument("--resume", action="store_true", help="continue the run in DIR")
        self.add_argument("--no-error", action="store_true", help="compute no error bars")
        self.add_argument("--no-plots", action="store_true", help="make no pictures")
        self.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override a key or a parameter, as in --set domain.cells=64",
        )

    def read(self, arguments: Sequence[str]) -> argparse.Namespace:
        """Put PETSc's options into its database, and parse the other arguments."""
        ours, database, option = [], PETSc.Options(), None
        for word in arguments:
            if word[:1] == "-" and word[1:] in MISTAKEN:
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
    options |= {key: given[key] for key in (*LIMITS, *TRACING) if given.get(key) is not None}
    return options | {key: False for key in OPTIONAL if given.get(f"no_{key}")}
