"""Compiles UFL forms and C kernels into a cache that survives a killed run, on any kind of disk.

Each module is built in a draft folder and then renamed. FFCx alone would build in the cache itself,
and other processes would wait ten seconds for a build that may have been killed.
"""

import ctypes
import hashlib
import math
import os
import platform
import re
import shlex
import shutil
import subprocess
import sysconfig
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import numpy as np
import ufl
from dolfinx import fem, jit, mesh

from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.parallel import shared_errors

# FFCx 0.10 and 0.11 need `one_point_rules_last`. Later versions are tested for the fault.
LAST_KNOWN_FAULTY_FFCX = (0, 11)
# A C compiler that takes longer than this is taken to hang.
COMPILER_SECONDS = 600
# The flag -ffast-math is left out, because a NaN has to stay a NaN.
FLAGS = ["-O3", "-fPIC", "-shared", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
# A kernel is built with the first set of further flags with which it compiles and loads.
TUNINGS = [["-march=native", "-DVECTOR_MATH", "-lmvec"], ["-march=native"], []]
# A draft folder of this age was left by a run that was killed.
ABANDONED_SECONDS = 24 * 3600


def compile_form(form: ufl.Form, comm: MPI.Comm, *, diagonal: bool = False) -> fem.Form:
    """Compile a UFL form, or load it from the cache. Collective.

    With `diagonal`, a bilinear form is compiled so that it assembles its matrix's diagonal.
    """
    version = tuple(map(int, re.findall(r"\d+", ffcx.__version__)[:2]))
    reorder = version <= LAST_KNOWN_FAULTY_FFCX or _in_turns(comm, ffcx_mixes_up_rules)
    return _compile_form(form, comm, {"part": "diagonal"} if diagonal else {}, reorder=reorder)


def _compile_form(
    form: ufl.Form, comm: MPI.Comm, options: dict[str, Any], *, reorder: bool
) -> fem.Form:
    """Compile or load a form. With `reorder`, FFCx runs under `one_point_rules_last`."""
    options = {"scalar_type": np.float64} | options
    with shared_errors(comm):
        # The folder's name covers all that FFCx names its module after, so that FFCx never adds a
        # module to a finished folder.
        platform_settings = sysconfig.get_config_vars("SOABI", "CFLAGS")
        settings = ffcx.get_options(options), jit.get_options(), reorder, platform_settings
        folder = cache_folder() / f"form_{_digest(form.signature(), ffcx.__version__, settings)}"

    def build() -> None:
        """Compile the form in a draft folder, and rename that, unless the cache has the form."""
        if any(folder.glob("*.cached")):
            return
        with _draft(folder) as draft:
            try:
                with one_point_rules_last() if reorder else nullcontext():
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

    # If a cached form fails to load, its folder is damaged. DOLFINx raises that on all ranks.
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
    name = f"kernel_{_digest(source, FLAGS, TUNINGS, processor_features())}.so"
    return _in_turns(comm, lambda: _load(source, cache_folder() / name))


def cache_folder() -> Path:
    """Return this package's folder within the cache of DOLFINx, and create it if it is missing."""
    folder = Path(jit.get_options()["cache_dir"]) / "nwplmm"
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


@cache
def ffcx_mixes_up_rules() -> bool:
    """Test whether the installed FFCx has the fault that `one_point_rules_last` avoids.

    Raises a `SolverError` if it has the fault and the remedy fails. Not collective.
    """
    interval = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    u = fem.Function(fem.functionspace(interval, ("Lagrange", 1)))
    u.interpolate(lambda x: x[0])
    form = u * ufl.dx(degree=1) + u**4 * ufl.dx(degree=4)

    def is_exact(*, reorder: bool) -> bool:
        value = fem.assemble_scalar(_compile_form(form, MPI.COMM_SELF, {}, reorder=reorder))
        return math.isclose(value, 1 / 2 + 1 / 5)

    if is_exact(reorder=False):
        return False
    if is_exact(reorder=True):
        return True
    raise SolverError(
        f"FFCx {ffcx.__version__} computes wrong integrals for forms with several quadrature "
        "rules. Install FFCx and DOLFINx 0.11."
    )


@contextmanager
def one_point_rules_last() -> Iterator[None]:
    """Make FFCx write the code of one-point quadrature rules after that of all other rules.

    FFCx takes whatever it evaluates at a single point to be constant in the cell, and reuses that
    value for every later rule of the kernel. So u * dx + u**4 * dx(degree=4) would come out wrong.
    """
    from ffcx.codegeneration.integral_generator import IntegralGenerator

    original = IntegralGenerator.generate

    def generate(self: Any, *arguments: Any) -> Any:
        by_rule = self.ir.expression.integrand
        for key in [key for key in by_rule if len(key[-1].weights) == 1]:
            by_rule[key] = by_rule.pop(key)
        return original(self, *arguments)

    IntegralGenerator.generate = generate
    try:
        yield
    finally:
        IntegralGenerator.generate = original


def _in_turns[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, then on one rank of each other machine, then on the rest. Collective.

    So each disk gets one compilation, however long that takes, and later turns find its result.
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
    """Load the shared library at `path`, and first compile it from the source if that fails."""
    with suppress(OSError):
        return ctypes.CDLL(str(path))
    compiler = shlex.split(os.environ.get("CC", "cc"))
    run = partial(subprocess.run, capture_output=True, text=True, check=True)
    with _draft(path) as draft:
        for number, tuning in enumerate(TUNINGS):
            built = draft / f"{number}.so"
            command = [*compiler, *FLAGS, "-o", str(built), "-x", "c", "-", *tuning, "-lm"]
            try:
                run(command, input=source, timeout=COMPILER_SECONDS)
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
    """Provide a private folder beside `target` to build in, and remove it afterwards.

    What is renamed out of the folder appears in the cache whole or not at all.
    """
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
    """Turn a failure to write in the cache into an error that names the remedy."""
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
def processor_features() -> str:
    """Describe the processor's instruction set, on which a tuned kernel depends."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.processor()
