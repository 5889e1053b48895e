"""Internal. Time measurement.

A `Clock` measures the times that a run reports to its user. A `phase` is a finer division, for the
benchmarks and for PETSc's -log_view.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from time import perf_counter

from petsc4py import PETSc

seconds: defaultdict[str, float] = defaultdict(float)
"""The time this rank has spent in each phase, without the time of the phases within it."""
entries: defaultdict[str, int] = defaultdict(int)
"""How often this rank has entered each phase."""
# For each open phase: its starting time, and the time of its inner phases.
_open_phases: list[list[float]] = [[0.0, 0.0]]


class _Phase:
    def __init__(self, name: str) -> None:
        self._name, self._event = name, PETSc.Log.Event(name)

    def __enter__(self) -> None:
        self._event.begin()
        _open_phases.append([perf_counter(), 0.0])

    def __exit__(self, *exception: object) -> None:
        started, inner = _open_phases.pop()
        elapsed = perf_counter() - started
        seconds[self._name] += elapsed - inner
        entries[self._name] += 1
        _open_phases[-1][1] += elapsed
        self._event.end()


@cache
def phase(name: str) -> _Phase:
    """A context manager whose time counts towards the phase with this name."""
    return _Phase(name)


class Clock:
    """Measures a run's times by name. In nested blocks, only the innermost name gets the time."""

    def __init__(self, *names: str) -> None:
        self.started = self._since = perf_counter()
        self._seconds = dict.fromkeys(names, 0.0)
        self._name: str | None = None

    @contextmanager
    def __call__(self, name: str | None) -> Iterator[None]:
        """Count the block's time towards this name. With None, it counts only towards the total."""
        outer = self._switch(name)
        try:
            yield
        finally:
            self._switch(outer)

    def move(self, seconds: float, source: str, target: str) -> None:
        """Count some time that was measured under the name `source` towards `target` instead."""
        self._seconds[source] -= seconds
        self._seconds[target] += seconds

    def read(self) -> dict[str, float]:
        return {**self._seconds, "total": perf_counter() - self.started}

    def _switch(self, name: str | None) -> str | None:
        """Count the time from now on towards `name`, and return the name that counted so far."""
        outer, now = self._name, perf_counter()
        if outer is not None:
            self._seconds[outer] += now - self._since
        self._name, self._since = name, now
        return outer
