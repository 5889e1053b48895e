"""Stores the continuation state of a trace: trace.json, and a file for each point's function."""

from collections.abc import Callable, Mapping
from typing import Any

from dolfinx import fem

from nwplmm_fenicsx.branches.continuation_state import ContinuationState
from nwplmm_fenicsx.parallel import on_root
from nwplmm_fenicsx.storage import migration, safe_io
from nwplmm_fenicsx.storage.records import notices_from_json, notices_to_json
from nwplmm_fenicsx.storage.store import STORED, Store
from nwplmm_fenicsx.storage.stored_space import StoredSpace

_TABLE, _TABLE_FORMAT, _POINT_FORMAT = "trace", 3, 2
_REMEDY = "trace again without --resume"


def write_trace(
    store: Store, progress: ContinuationState, new: Mapping[int, fem.Function], space: StoredSpace
) -> None:
    """Write a continuation state, and the functions of its `new` points. Collective.

    New files are written before trace.json and old ones are deleted after it. So trace.json
    never names a missing file, at whatever moment the run is killed.
    """
    table = progress.table()
    stored = on_root(store.comm, lambda: safe_io.json_value(_converted(table, notices_to_json)))
    for key, u in new.items():
        with store.create_hdf5(_point_file(key), _POINT_FORMAT) as file:
            space.write_function(file, u)
    store.write_table(_TABLE, stored, _TABLE_FORMAT)
    needed = {store.folder / _point_file(int(key)) for key in table["places"]}
    present = store.folder.glob(f"{STORED}/point-*.h5")
    on_root(store.comm, lambda: safe_io.remove(set(present) - needed))


def read_trace(store: Store) -> tuple[ContinuationState, dict[int, float]]:
    """Read a continuation state without its functions, and the parameter of each point by its key.

    In trace.json, the points are called `places` and the branches `tracks`. Collective.
    """
    if (table := store.read_table(_TABLE, _REMEDY)) is None:
        return ContinuationState(), {}
    with safe_io.reading(store.table_path(_TABLE), _REMEDY):
        values = {int(key): float(value) for key, value in table["places"].items()}
        table = _converted(migration.trace_table(table), notices_from_json)
        return ContinuationState.parse(table), values


def verify_trace(store: Store) -> None:
    """Raise `StorageError` if a file of the trace is damaged or missing. Collective."""
    for key in read_trace(store)[1]:
        with store.read_hdf5(_point_file(key), _REMEDY):
            pass  # Opening a file verifies its checksum.


def read_point(store: Store, key: int, space: StoredSpace) -> fem.Function:
    """Read the function u of the point with this key. Collective."""
    with store.read_hdf5(_point_file(key), _REMEDY) as file:
        return space.read_function(file)


def _converted(
    table: Mapping[str, Any], convert: Callable[[Mapping[str, Any]], dict[str, Any]]
) -> dict[str, Any]:
    """Apply `convert` to the records that have notices, which are the branches and the events."""
    return {**table, **{key: [*map(convert, table[key])] for key in ("tracks", "events")}}


def _point_file(key: int) -> str:
    return f"{STORED}/point-{key:06d}.h5"
