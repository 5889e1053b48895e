"""Finds the terminal on which this process's output ends, also behind an MPI launcher."""

import os
import stat
import sys
from contextlib import suppress

_LAUNCHERS = ("mpirun", "mpiexec", "hydra_pmi_proxy", "orterun", "orted", "prterun", "prted")
_USUAL_WIDTH = 80


def terminal_width() -> int | None:
    """Find the width of the terminal that shows standard output. None means that there is none.

    A launcher stands between a rank and the real output: MPICH gives the rank a pipe even in
    a terminal, and Open MPI a pseudo-terminal even in a batch job. So the launcher's own
    output decides. If that output cannot be examined, the result is None.
    """
    if os.environ.get("TERM", "dumb") == "dumb":
        return None
    try:
        own = sys.stdout.fileno()
        if not (os.isatty(own) or stat.S_ISFIFO(os.fstat(own).st_mode)):
            return None
        if (launcher := _outermost_launcher()) is None:
            return None if "OMPI_COMM_WORLD_SIZE" in os.environ else _width(own)
        # psutil lists only the regular files that a process has open.
        target = os.path.realpath(f"/proc/{launcher}/fd/1")
        if not target.startswith(("/dev/pts/", "/dev/tty")):
            return None
        with os.fdopen(os.open(target, os.O_WRONLY | os.O_NOCTTY), "wb") as terminal:
            return _width(terminal.fileno())
    except (AttributeError, OSError, ValueError):
        return None


def _width(descriptor: int) -> int:
    return os.get_terminal_size(descriptor).columns or _USUAL_WIDTH


def _outermost_launcher() -> int | None:
    """Follow this process's ancestors while they are MPI launchers, and give the last one's id."""
    import psutil

    launcher = None
    with suppress(psutil.Error):
        for process in psutil.Process().parents():
            if not process.name().startswith(_LAUNCHERS):
                break
            launcher = process.pid
    return launcher
