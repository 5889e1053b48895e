"""The exceptions that users are meant to see. Each is raised on all ranks at once."""

import difflib
from collections.abc import Iterable


class Error(Exception):
    """The base of this package's errors. The message names the cause, and needs no traceback."""


class InputError(Error, ValueError):
    """The problem, the mesh or a setting cannot be used."""


class SolverError(Error, RuntimeError):
    """A linear solver, an eigensolver or the compiler failed."""


class StorageError(Error):
    """An output folder cannot be written or read."""


def unknown(what: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a misspelt name. Its message suggests the nearest valid name."""
    names = list(valid)
    message = f"unknown {what} {str(name)[:80]!r}"
    if not names:
        return InputError(f"{message}; there are none to choose from")
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name)[:80].lower(), by_lower_case, n=1, cutoff=0.0)
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return InputError(f"{message}; the nearest is {by_lower_case[nearest[0]]!r} (valid: {listed})")
