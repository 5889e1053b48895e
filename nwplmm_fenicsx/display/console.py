"""Progress and the final table: a live line in a terminal, plain lines in a batch log."""

import io
import os
import signal
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING

from mpi4py import MPI

from nwplmm_fenicsx.branches.diagram import ComputedPoint
from nwplmm_fenicsx.display.formatting import energy_text, main_facts, printable, shortened
from nwplmm_fenicsx.display.messages import solution_warnings
from nwplmm_fenicsx.display.tables import Column, tables
from nwplmm_fenicsx.display.terminal import terminal_width
from nwplmm_fenicsx.minimax.record import Iteration
from nwplmm_fenicsx.searching.solution import Solution

if TYPE_CHECKING:
    from rich.live import Live

_LIVE_SECONDS = 0.1
_LOG_SECONDS = 10.0
_NEVER_WRAPPED = 100_000


class Console:
    """Prints on rank 0, or nowhere if `quiet`. No call communicates, and none fails."""

    def __init__(self, comm: MPI.Comm, quiet: bool = False) -> None:
        self._silent = quiet or comm.rank != 0 or sys.stdout is None
        self._width = None if self._silent else terminal_width()
        self._pause = _LIVE_SECONDS if self._width else _LOG_SECONDS
        self._shown_at = monotonic()
        self._noticed: set[str] = set()
        self._line: Live | None = None

    def message(self, text: str) -> None:
        self._print(*text.split("\n"))

    def notice(self, text: str) -> None:
        self._noticed.add(text)
        self.message(f"Notice: {text}")

    def begin(self, name: str) -> None:
        """A search starts."""
        if self._width:
            self._progress(name, "starting")
        self._shown_at = monotonic()

    def iteration(self, name: str, record: Iteration) -> None:
        """Show an iterate, unless one was shown a moment ago."""
        if self._is_due():
            self._progress(
                name,
                f"{record.phase} iteration {record.index}, energy {energy_text(record.energy)}, "
                f"gradient {record.gradient_norm:.1e}, {record.seconds:.1f} s",
            )

    def following(self, name: str, points: Sequence[ComputedPoint]) -> None:
        """Show a branch's last point, unless one was shown a moment ago."""
        if self._is_due():
            place, index = points[-1].parameter, points[-1].morse_index
            self._progress(name, f"following, now at {place:.6g} with Morse index {index}")

    def refining(self, solution: Solution) -> None:
        """A level is done, and a finer one follows."""
        energy = energy_text(solution.energy, solution.energy_error)
        self._print(f"{solution.name}: energy {energy} with {solution.dofs:,} unknowns; refining")

    def solution(self, solution: Solution) -> None:
        """A search has ended."""
        facts = [str(solution.status), *main_facts(solution)]
        if solution.iterations:
            plural = "" if solution.iterations == 1 else "s"
            facts.append(f"{solution.iterations} iteration{plural}, {solution.seconds:.2f} s")
        self._print(
            f"{solution.name}: {', '.join(facts)}",
            *(
                f"    {remark}"
                for remark in solution_warnings(solution)
                if remark not in self._noticed
            ),
        )

    def table(
        self, solutions: Sequence[Solution], reference: Mapping[str, float] | None = None
    ) -> None:
        """The final tables. `reference` gives published energies by name."""
        if not self._silent and (shown := tables(solutions, reference).values()):
            self._print(*(line for table in shown for line in ("", *_laid_out(table))), "")

    def close(self) -> None:
        """Remove the live line, so that what follows starts on a clean one."""
        if line := self._line:
            self._line = None
            self._safely(line.stop)

    def _is_due(self) -> bool:
        return not self._silent and monotonic() - self._shown_at >= self._pause

    def _progress(self, name: str, state: str) -> None:
        if self._width:
            self._safely(lambda: self._show_live(f"{shortened(name, 24)}: {state}"))
        else:
            self._print(f"{name}: {state}")
        self._shown_at = monotonic()

    def _show_live(self, text: str) -> None:
        # Rich takes a while to load, and a batch job needs it only for the final table.
        from rich.console import Console as Screen
        from rich.live import Live
        from rich.text import Text

        if self._line is None:
            screen = Screen(force_terminal=True, force_interactive=True, width=self._width)
            self._line = Live(
                console=screen,
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._line.start()
            screen.show_cursor()  # a rank that is killed could not bring it back
        self._line.update(Text(_encodable(text), no_wrap=True, overflow="crop"), refresh=True)

    def _print(self, *lines: str) -> None:
        self.close()
        text = "".join(f"{printable(line)}\n" for line in lines)
        self._safely(lambda: print(_encodable(text), end="", flush=True))

    def _safely(self, write: Callable[[], None]) -> None:
        if self._silent:
            return
        _survive_broken_pipes()
        try:
            write()
        except (OSError, ValueError, SystemExit):  # Rich exits on a broken pipe
            self._silent = True
            _discard_output()


def _laid_out(shown: Sequence[Column]) -> list[str]:
    from rich.console import Console as Screen
    from rich.rule import Rule
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for column in shown:
        table.add_column(
            Text(_encodable(column.title)), justify="right" if column.numeric else "left"
        )
    table.add_row(*(Rule(characters="-") for _ in shown))
    for row in zip(*(column.cells for column in shown), strict=True):
        table.add_row(*(Text(_encodable(cell)) for cell in row))
    screen = Screen(file=io.StringIO(), width=_NEVER_WRAPPED)
    lines = screen.render_lines(table, pad=False)
    return ["".join(segment.text for segment in line).rstrip() for line in lines]


def _encodable(text: str) -> str:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for sign, plain in (("±", "+/-"), ("–", "-")):
        if not sign.encode(encoding, "ignore"):
            text = text.replace(sign, plain)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _survive_broken_pipes() -> None:
    # PETSc aborts on this signal, and may set its handler at any time. Only the main thread can
    # give the signal back to Python, which ignores it.
    with suppress(ValueError):
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)


def _discard_output() -> None:
    # Python flushes once more on exit, and a failure there would change the exit status.
    with suppress(OSError, ValueError), Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
