"""Compiles forms and kernels into a cache that survives a killed run, on any kind of disk.

FFCx would build in the cache itself, while others wait ten seconds for what may never come.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import numpy as np
import ufl
from dolfinx import fem, jit

from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.parallel import shared_errors

COMPILER_SECONDS = 600
# No -ffast-math: a NaN has to stay one.
FLAGS = ["-O3", "-fPIC", "-shared", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
# The first of these that compiles and loads is used.
TUNINGS = [["-march=native", "-DVECTOR_MATH", "-lmvec"], ["-march=native"], []]
# A draft this old was left by a run that was killed.
ABANDONED_SECONDS = 24 * 3600


def compile_form(form: ufl.Form, comm: MPI.Comm, *, diagonal: bool = False) -> fem.Form:
    """Compile a UFL form; with `diagonal`, a bilinear one into the vector of that. Collective."""
    options = {"scalar_type": np.float64} | ({"part": "diagonal"} if diagonal else {})
    with shared_errors(comm):
        # All that FFCx names its module after, so that it never adds one to a finished folder.
        settings = (
            ffcx.get_options(options),
            jit.get_options(),
            _single_points_last.__name__,
            sysconfig.get_config_vars("SOABI", "CFLAGS"),
        )
        folder = cache_folder() / f"form_{_digest(form.signature(), ffcx.__version__, settings)}"

    def build() -> None:
        if any(folder.glob("*.cached")):
            return
        with _draft(folder) as draft:
            try:
                with _single_points_last():
                    jit.ffcx_jit(MPI.COMM_SELF, form, options, {"cache_dir": draft})
            except Exception as error:  # FFCx raises many kinds
                raise SolverError(f"a form could not be compiled: {error}") from error
            for path in draft.glob("*.so"):
                with path.open("rb") as module:
                    os.fsync(module.fileno())
            if not any(folder.glob("*.cached")):
                shutil.rmtree(folder, ignore_errors=True)
            with suppress(OSError):  # another job was quicker
                draft.rename(folder)

    # DOLFINx shares among the ranks a failure to load, which means that a folder is damaged.
    if comm.allreduce(any(folder.glob("*.cached")), MPI.LAND):
        with suppress(Exception):
            return fem.form(form, np.float64, options, {"cache_dir": folder})
        shutil.rmtree(folder, ignore_errors=True)
        comm.barrier()
    _in_turns(comm, build)
    try:
        return fem.form(form, np.float64, options, {"cache_dir": folder})
    except Exception as error:
        raise SolverError(f"a compiled form could not be used: {error}") from error


def compile_library(source: str, comm: MPI.Comm) -> ctypes.CDLL:
    """Compile C source for this processor, and load it. Collective."""
    name = f"kernel_{_digest(source, FLAGS, TUNINGS, _processor())}.so"
    return _in_turns(comm, lambda: _load(source, cache_folder() / name))


def cache_folder() -> Path:
    folder = Path(jit.get_options()["cache_dir"]) / "nwplmm"
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def _single_points_last() -> Iterator[None]:
    """Make FFCx write the code of one-point rules after that of the other rules.

    It takes what it evaluates at a single point for constant in the cell, and uses that for every
    later rule of the kernel. So u * dx + u**4 * dx(degree=4) would come out wrong.
    """
    from unittest.mock import patch

    from ffcx.codegeneration.integral_generator import IntegralGenerator

    original = IntegralGenerator.generate

    def generate(self: Any, *arguments: Any) -> Any:
        by_rule = self.ir.expression.integrand
        for key in [key for key in by_rule if len(key[-1].weights) == 1]:
            by_rule[key] = by_rule.pop(key)
        return original(self, *arguments)

    with patch.object(IntegralGenerator, "generate", generate):
        yield


def _in_turns[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Rank 0 works first, then one rank of each other node, and then the rest.

    So each disk gets one compilation, however long that takes, and later turns find it there.
    """
    node = comm.Split_type(MPI.COMM_TYPE_SHARED, comm.rank)
    my_turn = 0 if comm.rank == 0 else 1 if node.rank == 0 else 2
    node.Free()
    for turn in range(3):
        with shared_errors(comm):
            if turn == my_turn:
                result = work()
    return result


def _load(source: str, path: Path) -> ctypes.CDLL:
    with suppress(OSError):
        return ctypes.CDLL(str(path))
    compiler = shlex.split(os.environ.get("CC", "cc"))
    with _draft(path) as draft:
        for number, tuning in enumerate(TUNINGS):
            built = draft / f"{number}.so"
            command = [*compiler, *FLAGS, "-o", str(built), "-x", "c", "-", *tuning, "-lm"]
            try:
                subprocess.run(
                    command,
                    input=source,
                    capture_output=True,
                    text=True,
                    timeout=COMPILER_SECONDS,
                    check=True,
                )
                # The linker accepts a vector function that this system's libmvec lacks.
                library = ctypes.CDLL(str(built))
            except subprocess.CalledProcessError as error:
                reason = error.stderr[-500:]
            except (OSError, subprocess.TimeoutExpired) as error:
                reason = str(error)
            else:
                built.replace(path)
                return library
    raise SolverError(f"the C compiler {compiler[0]!r} (set CC for another) failed: {reason}")


@contextmanager
def _draft(target: Path) -> Iterator[Path]:
    """A folder of one's own to build in. What is renamed out of it appears whole or not at all."""
    for old in target.parent.glob("draft_*"):
        with suppress(OSError):
            if time.time() - old.stat().st_mtime > ABANDONED_SECONDS:
                shutil.rmtree(old)
    draft = target.parent / f"draft_{uuid.uuid4().hex}"
    try:
        with _writing(target.parent):
            draft.mkdir()
            yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SolverError(
            f"cannot write the form cache {folder}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder that you can write."
        ) from error


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@cache
def _processor() -> str:
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.processor()
