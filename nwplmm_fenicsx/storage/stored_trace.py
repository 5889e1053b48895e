"""A trace's ledger in stored/: its tables in trace.json, and a file for each function."""

from collections.abc import Callable, Mapping
from typing import Any

from dolfinx import fem

from nwplmm_fenicsx.branches.continuation_state import ContinuationState
from nwplmm_fenicsx.parallel import on_root
from nwplmm_fenicsx.storage import hdf5, migration, safe_io
from nwplmm_fenicsx.storage.distributed_rows import Selection
from nwplmm_fenicsx.storage.store import STORED, Store, own_rows, read_function
from nwplmm_fenicsx.storage.stored_notices import DATA_KEYS, notice_data, read_notices

TABLE, TABLE_FORMAT, POINT_FORMAT = "trace", 3, 2
_REMEDY = "trace again without --resume"


def write_ledger(
    store: Store, table: dict[str, Any], new: Mapping[int, fem.Function], rows: Selection | None
) -> None:
    """The functions come first and go last, so the table never names a missing one. Collective."""
    for number, u in new.items():
        with hdf5.create(
            store.folder / _file(number), store.comm, store.description.run, POINT_FORMAT
        ) as file:
            file.rows("coefficients", rows.put(own_rows(u)) if rows else own_rows(u))
    store.write_table(TABLE, table, TABLE_FORMAT)

    def remove_the_rest() -> None:
        named = {store.folder / _file(int(number)) for number in table["places"]}
        with safe_io.writing(store.folder / STORED):
            for path in set((store.folder / STORED).glob("point-*.h5")) - named:
                path.unlink()

    on_root(store.comm, remove_the_rest)


def read_ledger(store: Store) -> tuple[ContinuationState, dict[int, float]]:
    """Without its places, but with the parameter's value at each. Collective."""
    if (table := store.read_table(TABLE, _REMEDY)) is None:
        return ContinuationState(), {}
    with safe_io.reading(store.folder / STORED / f"{TABLE}.json", _REMEDY):
        values = {int(number): float(value) for number, value in table["places"].items()}
        table = _with_records(migration.trace_table(table), _with_notices_read)
        return ContinuationState.parse(table), values


def read_point(
    store: Store, number: int, space: fem.FunctionSpace, rows: Selection
) -> fem.Function:
    """Collective."""
    with hdf5.read(
        store.folder / _file(number), store.comm, store.description.run, _REMEDY
    ) as file:
        return read_function(file, space, rows)


def with_notice_data(table: Mapping[str, Any]) -> dict[str, Any]:
    """The table of a continuation state, with the kinds and fields of all its notices."""
    return _with_records(table, lambda record: {**record, **notice_data(record["notices"])})


def _with_notices_read(record: Mapping[str, Any]) -> dict[str, Any]:
    rest = {key: value for key, value in record.items() if key not in DATA_KEYS}
    return rest | {"notices": list(read_notices(record))}


def _with_records(
    table: Mapping[str, Any], change: Callable[[Mapping[str, Any]], dict[str, Any]]
) -> dict[str, Any]:
    """The table with a change applied to each record that has notices."""
    return {**table, **{key: [*map(change, table[key])] for key in ("tracks", "events")}}


def _file(number: int) -> str:
    return f"{STORED}/point-{number:06d}.h5"
