"""Finds out whether this process's output ends on a terminal, also behind an MPI launcher."""

import os
import stat
import sys
from pathlib import Path

_LAUNCHERS = ("mpirun", "mpiexec", "hydra_pmi_proxy", "orterun", "orted", "prterun", "prted")
_DEEPEST_LAUNCH = 8


def reaches_terminal() -> bool:
    """Whether a person sees standard output as it is written. In doubt, no.

    A launcher stands between a rank and the real output: MPICH gives the rank a pipe even in
    a terminal, and Open MPI a pseudo-terminal even in a batch job. So the launcher's own
    output decides.
    """
    if os.environ.get("TERM", "dumb") == "dumb":
        return False
    try:
        own = sys.stdout.fileno()
        launcher = _outermost_launcher()
        if launcher is None:
            return os.isatty(own) and "OMPI_COMM_WORLD_SIZE" not in os.environ
        forwarded = os.isatty(own) or stat.S_ISFIFO(os.fstat(own).st_mode)
        target = str((launcher / "fd" / "1").readlink())
    except (AttributeError, OSError, ValueError):
        return False
    return forwarded and target.startswith(("/dev/pts/", "/dev/tty"))


def _outermost_launcher() -> Path | None:
    """The /proc folder of the last ancestor in an unbroken line of launcher processes."""
    launcher = None
    process = Path("/proc", str(os.getppid()))
    for _ in range(_DEEPEST_LAUNCH):
        try:
            # The line reads: pid (name) state parent ...
            head, _, tail = (process / "stat").read_text(errors="replace").rpartition(")")
        except OSError:
            break
        if not head.partition("(")[2].startswith(_LAUNCHERS):
            break
        launcher, process = process, Path("/proc", tail.split()[1])
    return launcher
