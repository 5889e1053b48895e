"""Runs programs under MPI for the tests."""

import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

from mpi4py import MPI

import cores

ROOT = Path(__file__).parent.parent
OPEN_MPI = MPI.get_vendor()[0] == "Open MPI"
MPIRUN = ["mpirun", "--oversubscribe", "--allow-run-as-root"] if OPEN_MPI else ["mpirun"]
# Some tests start more ranks than there are cores, so one that waits has to give its core away.
YIELDING = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}


def start(ranks, *command, cwd=None, env=None):
    """Start a command on some ranks, in a process group of its own."""
    if ranks > 1:
        cores.take_all()
    launcher = [*MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    # This process has started MPI, and its variables would confuse the child's launcher.
    inherited = {
        key: value
        for key, value in os.environ.items()
        if not key.startswith(("OMPI_", "PMIX_", "PMI_"))
    }
    return subprocess.Popen(
        [*launcher, *map(str, command)],
        cwd=cwd,
        env={**inherited, **(YIELDING if ranks > 2 else {}), **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process, timeout=200):
    """Wait for a started command. A hang fails the test."""
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except BaseException:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run(ranks, *command, timeout=200, **options):
    return finish(start(ranks, *command, **options), timeout)


def run_python(ranks, code, *arguments, **options):
    """Run Python code that has to succeed on every rank, and return what it printed."""
    program = [sys.executable, "-m", "mpi4py", "-c", textwrap.dedent(code)]
    done = run(ranks, *program, *arguments, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
