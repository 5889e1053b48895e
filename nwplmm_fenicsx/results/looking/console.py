"""Progress and the final table: a live line in a terminal, plain lines in a batch log."""

import os
import signal
import sys
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic

from mpi4py import MPI

from nwplmm_fenicsx.landscape.solution import Solution
from nwplmm_fenicsx.minimax.record import Iteration
from nwplmm_fenicsx.results.looking.table import Column, columns
from nwplmm_fenicsx.results.looking.terminal import reaches_terminal
from nwplmm_fenicsx.results.looking.wording import energy_text, printable, remarks, shortened

_LIVE_SECONDS = 0.1
_LOG_SECONDS = 10.0
_ERASE_LINE = "\r\x1b[K"
# A live line that wrapped could not be erased, and behind a launcher the width is unknown.
_UNWRAPPED = "\x1b[?7l{}\x1b[?7h"


class Console:
    """Prints on rank 0, or nowhere if `quiet`. No call communicates, and none fails."""

    def __init__(self, comm: MPI.Comm, quiet: bool = False) -> None:
        self._silent = quiet or comm.rank != 0 or sys.stdout is None
        self._live = not self._silent and reaches_terminal()
        self._pause = _LIVE_SECONDS if self._live else _LOG_SECONDS
        self._shown_at = monotonic()
        self._line_is_open = False

    def message(self, text: str) -> None:
        self._print(*text.split("\n"))

    def notice(self, text: str) -> None:
        self.message(f"Notice: {text}")

    def begin(self, name: str) -> None:
        """A search starts."""
        if self._live:
            self._progress(name, "starting")
        self._shown_at = monotonic()

    def iteration(self, name: str, record: Iteration) -> None:
        """Show an iterate, unless one was shown a moment ago."""
        if self._silent or monotonic() - self._shown_at < self._pause:
            return
        self._progress(
            name,
            f"{record.phase} iteration {record.index}, energy {energy_text(record.energy)}, "
            f"gradient {record.gradient_norm:.1e}, {record.seconds:.1f} s",
        )
        self._shown_at = monotonic()

    def solution(self, solution: Solution) -> None:
        """A search has ended."""
        facts = [str(solution.status)]
        if solution.energy is not None:
            facts.append(f"energy {energy_text(solution.energy)}")
        if solution.morse_index is not None:
            facts.append(f"Morse index {solution.morse_index}")
        if solution.iterations:
            plural = "" if solution.iterations == 1 else "s"
            facts.append(f"{solution.iterations} iteration{plural}, {solution.seconds:.2f} s")
        self._print(
            f"{solution.name}: {', '.join(facts)}",
            *(f"    {remark}" for remark in remarks(solution)),
        )

    def table(
        self, solutions: Sequence[Solution], reference: Mapping[str, float] | None = None
    ) -> None:
        """The final table. `reference` gives published energies by name."""
        if self._silent or not solutions:
            return
        aligned = [_aligned(column) for column in columns(solutions, reference or {})]
        self._print("", *("  ".join(row).rstrip() for row in zip(*aligned, strict=True)), "")

    def close(self) -> None:
        """Remove the live line, so that what follows starts on a clean one."""
        self._write("")

    def _progress(self, name: str, state: str) -> None:
        if self._live:
            self._write(_UNWRAPPED.format(f"{shortened(name, 24)}: {state}"))
            self._line_is_open = True
        else:
            self._print(f"{name}: {state}")

    def _print(self, *lines: str) -> None:
        self._write("".join(f"{printable(line)}\n" for line in lines))

    def _write(self, text: str) -> None:
        if self._silent:
            return
        if self._line_is_open:
            text, self._line_is_open = _ERASE_LINE + text, False
        _survive_broken_pipes()
        try:
            sys.stdout.write(_encodable(text))
            sys.stdout.flush()
        except (OSError, ValueError):
            self._silent = True
            _discard_output()


def _aligned(column: Column) -> list[str]:
    texts = [_encodable(text) for text in (column.title, *column.cells)]
    width = max(map(_width, texts))
    gaps = [" " * (width - _width(text)) for text in texts]
    title, *cells = (
        gap + text if column.numeric else text + gap for text, gap in zip(texts, gaps, strict=True)
    )
    return [title, "-" * width, *cells]


def _width(text: str) -> int:
    letters = [letter for letter in text if not unicodedata.combining(letter)]
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in letters)


def _encodable(text: str) -> str:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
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
