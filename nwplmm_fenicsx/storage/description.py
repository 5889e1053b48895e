"""Reads run.json, which describes a stored run, and compares a stored problem with a new one."""

import functools
import importlib
import importlib.metadata
import json
import platform
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from nwplmm_fenicsx.storage import safe_io
from nwplmm_fenicsx.storage.layout import Layout

_LIBRARIES = ("dolfinx", "basix", "ufl", "ffcx", "petsc4py", "slepc4py", "mpi4py", "numpy", "h5py")
# A resumed run may change these keys of a problem, and the whole table `solver`.
_FREE_KEYS = {"domain": ["file"], "discretization": ["accuracy", "max_dofs"], "energy": ["text"]}


@dataclass(frozen=True)
class Description:
    """The content of run.json."""

    run: str
    """A random identifier. Each HDF5 file repeats it, so a file of another run is noticed."""
    problem: dict[str, Any]
    versions: dict[str, str]
    layout: Layout

    @classmethod
    def read(cls, path: Path) -> Self:
        table = safe_io.read_json(path)
        with safe_io.reading(path):
            return cls(
                safe_io.expect(table["run"], str, "run"),
                safe_io.expect(table["problem"], dict, "problem"),
                safe_io.expect(table["versions"], dict, "versions"),
                Layout.parse(safe_io.expect(table["layout"], dict, "layout")),
            )


@functools.cache
def versions() -> dict[str, str]:
    """Find the versions of Python, of this package and of its libraries."""
    found = {"python": platform.python_version()}
    with suppress(importlib.metadata.PackageNotFoundError):
        found["nwplmm-fenicsx"] = importlib.metadata.version("nwplmm-fenicsx")
    for name in _LIBRARIES:
        with suppress(ImportError):
            found[name] = importlib.import_module(name).__version__
    return found


def differences(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """Compare two nested tables, and describe each key in which they differ."""
    old, new = dict(_flatten(stored)), dict(_flatten(given))
    return [
        f"{key} is {_show(old.get(key))} in the folder and {_show(new.get(key))} in this run"
        for key in old | new
        if old.get(key) != new.get(key)
    ]


def fixed_keys(problem: Mapping[str, Any]) -> dict[str, Any]:
    """Keep those keys of a problem that must stay the same when a run is resumed."""
    return {
        name: {key: value for key, value in table.items() if key not in _FREE_KEYS.get(name, ())}
        if isinstance(table, Mapping)
        else table
        for name, table in problem.items()
        if name != "solver"
    }


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """List the values of nested tables under dotted names, such as domain.cells."""
    for key, value in table.items():
        name = prefix + (json.dumps(key) if "." in key else key)
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{name}.")
        else:
            yield name, value


def _show(value: Any) -> str:
    text = "not set" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 200 else f"{text[:200]}..."
