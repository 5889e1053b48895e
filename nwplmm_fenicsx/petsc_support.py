"""Helpers for petsc4py: temporary options, readable errors, freeing memory, Python operators."""

import re
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from nwplmm_fenicsx.errors import SolverError

type Action = Callable[[PETSc.Vec, PETSc.Vec], None]
"""A function `action(x, result)` that applies a linear operator to x."""

_VIEWER = re.compile(r"(^|_)(monitor|view|converged_(reason|rate)|eps_error)(_|$)")
# For each owner that `free_after` was given: the owner, and PETSc's copy of its communicator.
_owners: list[tuple[weakref.ref[Any], PETSc.Comm]] = []


def free_after(owner: object, comm: MPI.Comm) -> None:
    """Have the PETSc objects on a communicator freed, some time after their owner is gone.

    On several ranks petsc4py frees only on request, one communicator at a time, and each mesh has
    its own. So each call here cleans up after earlier owners. Collective.
    """
    if comm.size == 1:
        return
    for entry in list(_owners):
        reference, earlier = entry
        if MPI.Comm.Compare(earlier.tompi4py(), comm) in (MPI.IDENT, MPI.CONGRUENT):
            gone = comm.allreduce(reference() is None, MPI.LAND)
            PETSc.garbage_cleanup(earlier)
            if gone:
                _owners[:] = [other for other in _owners if other is not entry]
                earlier.destroy()
    _owners.append((weakref.ref(owner), PETSc.Comm(comm).duplicate()))


@contextmanager
def petsc_options(chosen: Mapping[str, Any], defaults: Mapping[str, Any]) -> Iterator[None]:
    """Set PETSc options within a block. The command line beats `chosen`, which beats `defaults`."""
    database = PETSc.Options()
    merged = {key.lstrip("-"): value for key, value in {**defaults, **chosen}.items()}
    # PETSc takes the value of a monitor or a viewer for the name of a file, even "true" or "false".
    wanted = (key for key in merged if merged[key] is not False or not _VIEWER.search(key))
    added = [key for key in wanted if key not in database]
    for key in added:
        database[key] = None if merged[key] is True else merged[key]
    try:
        yield
    finally:
        for key in added:
            del database[key]


@contextmanager
def petsc_errors(what: str) -> Iterator[None]:
    """Turn an error of PETSc within a block into a `SolverError` that says `what` has failed."""
    try:
        yield
    except (PETSc.Error, SystemError) as error:  # slepc4py wraps the first in the second
        cause: BaseException = error
        while isinstance(cause, PETSc.Error | SystemError) and cause.__cause__:
            cause = cause.__cause__
        if not isinstance(cause, PETSc.Error):
            raise cause from None  # the error came from Python code that PETSc called
        lines = [line.split("] ", 1)[-1] for line in str(cause).splitlines() if " at /" not in line]
        raise SolverError(f"{what} failed in PETSc: {'; '.join(lines)}") from error


class Operator:
    """Makes an action the Python context of a matrix or a preconditioner."""

    def __init__(self, action: Action) -> None:
        self._action = action

    def mult(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._action(x, y)

    apply = mult


def precondition_with(ksp: PETSc.KSP, action: Action) -> None:
    """Make an action the preconditioner of a Krylov method."""
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Operator(action))
