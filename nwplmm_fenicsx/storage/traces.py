"""A trace's ledger in stored/: its tables in trace.json, and a file for each function."""

from collections.abc import Mapping
from typing import Any

from dolfinx import fem

from nwplmm_fenicsx.branches.continuation_state import ContinuationState
from nwplmm_fenicsx.parallel import on_root
from nwplmm_fenicsx.storage import hdf5, migration, safe_io
from nwplmm_fenicsx.storage.shared_rows import Selection
from nwplmm_fenicsx.storage.store import STORED, Store, own_rows, read_function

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
        return ContinuationState.parse(migration.trace_table(table)), values


def read_point(
    store: Store, number: int, space: fem.FunctionSpace, rows: Selection
) -> fem.Function:
    """Collective."""
    with hdf5.read(
        store.folder / _file(number), store.comm, store.description.run, _REMEDY
    ) as file:
        return read_function(file, space, rows)


def _file(number: int) -> str:
    return f"{STORED}/point-{number:06d}.h5"
