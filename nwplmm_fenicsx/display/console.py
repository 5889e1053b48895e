"""Prints a run's progress and its final tables.

In a terminal, progress is one live line that is overwritten. In a file or a pipe it is a plain
line from time to time.
"""

import os
import signal
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic

from mpi4py import MPI

from nwplmm_fenicsx.branches.diagram import ComputedPoint
from nwplmm_fenicsx.display.formatting import energy_text, main_facts, printable, shortened
from nwplmm_fenicsx.display.messages import solution_warnings
from nwplmm_fenicsx.display.tables import Column, tables
from nwplmm_fenicsx.display.terminal import terminal_width
from nwplmm_fenicsx.minimax.record import Iteration
from nwplmm_fenicsx.searching.solution import Solution

# The shortest pause between two progress lines, in a terminal and in a log.
_LIVE_SECONDS = 0.1
_LOG_SECONDS = 10.0
_ERASE_LINE = "\r\x1b[2K"


class Console:
    """Prints on rank 0, or nowhere if `quiet`. No method communicates, and none raises."""

    def __init__(self, comm: MPI.Comm, quiet: bool = False) -> None:
        self._silent = quiet or comm.rank != 0 or sys.stdout is None
        self._width = None if self._silent else terminal_width()
        """The width of the terminal, or None if the output goes to a file or a pipe."""
        self._pause = _LIVE_SECONDS if self._width else _LOG_SECONDS
        self._shown_at = monotonic()
        self._noticed: set[str] = set()
        self._has_live_line = False

    def message(self, text: str) -> None:
        self._print(*text.split("\n"))

    def notice(self, text: str) -> None:
        """Print a warning, which `solution` then leaves out of the warnings that it prints."""
        self._noticed.add(text)
        self.message(f"Notice: {text}")

    def begin(self, name: str) -> None:
        """Show that a search starts."""
        if self._width:
            self._progress(name, "starting")
        self._shown_at = monotonic()

    def iteration(self, name: str, record: Iteration) -> None:
        """Show an iterate, unless progress was shown a moment ago."""
        if self._is_due():
            self._progress(
                name,
                f"{record.phase} iteration {record.index}, energy {energy_text(record.energy)}, "
                f"gradient {record.gradient_norm:.1e}, {record.seconds:.1f} s",
            )

    def following(self, name: str, points: Sequence[ComputedPoint]) -> None:
        """Show a branch's last point, unless progress was shown a moment ago."""
        if self._is_due():
            value, index = points[-1].parameter, points[-1].morse_index
            self._progress(name, f"following, now at {value:.6g} with Morse index {index}")

    def refining(self, solution: Solution) -> None:
        """Print the result on one level of an adaptive refinement, before the next level."""
        energy = energy_text(solution.energy, solution.energy_error)
        self._print(f"{solution.name}: energy {energy} with {solution.dofs:,} unknowns; refining")

    def solution(self, solution: Solution) -> None:
        """Print the outcome of a search, with its warnings."""
        facts = [str(solution.status), *main_facts(solution)]
        if solution.iterations:
            plural = "" if solution.iterations == 1 else "s"
            facts.append(f"{solution.iterations} iteration{plural}, {solution.seconds:.2f} s")
        warnings = [each for each in solution_warnings(solution) if each not in self._noticed]
        self._print(f"{solution.name}: {', '.join(facts)}", *(f"    {each}" for each in warnings))

    def final_tables(
        self, solutions: Sequence[Solution], reference: Mapping[str, float] | None = None
    ) -> None:
        """Print the final tables. `reference` gives published energies by name."""
        if not self._silent and (shown := tables(solutions, reference).values()):
            self._print(*(line for table in shown for line in ("", *_laid_out(table))), "")

    def close(self) -> None:
        """Remove the live line, so that later output starts on an empty line."""
        if self._has_live_line:
            self._has_live_line = False
            self._write(_ERASE_LINE)

    def _is_due(self) -> bool:
        return not self._silent and monotonic() - self._shown_at >= self._pause

    def _progress(self, name: str, state: str) -> None:
        if self._width:
            from rich.cells import set_cell_size

            # A line that is wider than the terminal would wrap, and could not be erased.
            text = set_cell_size(_encodable(f"{shortened(name, 24)}: {state}"), self._width)
            self._has_live_line = True
            self._write(_ERASE_LINE + text.rstrip())
        else:
            self._print(f"{name}: {state}")
        self._shown_at = monotonic()

    def _print(self, *lines: str) -> None:
        self.close()
        self._write(_encodable("".join(f"{printable(line)}\n" for line in lines)))

    def _write(self, text: str) -> None:
        """Write to standard output. If that is closed or full, stay silent from now on."""
        if self._silent:
            return
        # PETSc aborts on SIGPIPE, and may set its handler at any time. Only the main thread can
        # give the signal back to Python, which ignores it.
        with suppress(ValueError):
            signal.signal(signal.SIGPIPE, signal.SIG_IGN)
        try:
            print(text, end="", flush=True)
        except (OSError, ValueError):
            self._silent = True
            # Python flushes once more on exit, and a failure there would change the exit status.
            with suppress(OSError, ValueError), Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), sys.stdout.fileno())


def _laid_out(table: Sequence[Column]) -> list[str]:
    """Lay out a table as lines of text: the titles, a rule and the rows."""
    from rich.cells import cell_len  # some characters are twice as wide as others

    padded = []
    for column in table:
        title, *cells = map(_encodable, (column.title, *column.cells))
        width = max(map(cell_len, (title, *cells)))
        gaps = ((text, " " * (width - cell_len(text))) for text in (title, "-" * width, *cells))
        padded.append([gap + text if column.numeric else text + gap for text, gap in gaps])
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def _encodable(text: str) -> str:
    """Replace the characters that standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for sign, plain in (("±", "+/-"), ("–", "-")):
        if not sign.encode(encoding, "ignore"):
            text = text.replace(sign, plain)
    return text.encode(encoding, "backslashreplace").decode(encoding)
