"""Options, errors and Python operators in PETSc."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from nwplmm_fenicsx.errors import SolverError

type VectorFunction = Callable[[PETSc.Vec], PETSc.Vec]


@contextmanager
def petsc_options(chosen: Mapping[str, Any], defaults: Mapping[str, Any]) -> Iterator[None]:
    """Add options for a while. The command line wins over `chosen`, and that over `defaults`."""
    database = PETSc.Options()
    merged = {key.lstrip("-"): value for key, value in {**defaults, **chosen}.items()}
    added = [key for key in merged if key not in database]
    for key in added:
        database[key] = merged[key]
    try:
        yield
    finally:
        for key in added:
            del database[key]


@contextmanager
def petsc_errors(what: str) -> Iterator[None]:
    try:
        yield
    except (PETSc.Error, SystemError) as error:  # slepc4py wraps the first in the second
        cause: BaseException = error
        while isinstance(cause, PETSc.Error | SystemError) and cause.__cause__:
            cause = cause.__cause__
        if not isinstance(cause, PETSc.Error):
            raise cause from None  # it came from Python code that PETSc called
        lines = [line.split("] ", 1)[-1] for line in str(cause).splitlines() if " at /" not in line]
        raise SolverError(f"{what} failed in PETSc: {'; '.join(lines)}") from error


class Operator:
    """A function that returns a new vector, as the context of a matrix or a preconditioner."""

    def __init__(self, function: VectorFunction) -> None:
        self._function = function

    def mult(self, _: PETSc.Object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        result = self._function(x)
        result.copy(y)
        result.destroy()  # on several ranks, dropping it would not free it

    apply = mult


def precondition_with(ksp: PETSc.KSP, function: VectorFunction) -> None:
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Operator(function))
