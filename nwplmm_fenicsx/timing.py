"""Internal. Named phases of a run, for the benchmarks and for PETSc's -log_view."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from petsc4py import PETSc

seconds: dict[str, float] = Counter()  # type: ignore[assignment]
"""The time this rank has spent in each phase, without that of the phases within it."""
_nested: list[float] = [0.0]


@cache
def _event(name: str) -> PETSc.LogEvent:
    return PETSc.Log.Event(name)


@contextmanager
def phase(name: str) -> Iterator[None]:
    event, started = _event(name), time.perf_counter()
    event.begin()
    _nested.append(0.0)
    try:
        yield
    finally:
        event.end()
        elapsed = time.perf_counter() - started
        seconds[name] += elapsed - _nested.pop()
        _nested[-1] += elapsed
