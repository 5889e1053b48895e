"""Reads and writes HDF5 files that carry a checksum.

Only rank 0 touches a file. It exchanges large arrays with the other ranks in pieces of bounded
size, so neither parallel HDF5 nor a shared file system is needed.
"""

import hashlib
import io
import json
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nwplmm_fenicsx.parallel import on_root, shared_errors
from nwplmm_fenicsx.storage import safe_io
from nwplmm_fenicsx.storage.distributed_rows import block_offsets

# HDF5 leaves this many bytes at the start of the file to us, for the checksum of the rest.
USER_BLOCK = 512
PIECE_BYTES = 1 << 23


def _user_block(file: io.FileIO) -> bytes:
    """Compute the checksum of a file, as the bytes with which the file has to begin."""
    file.seek(USER_BLOCK)
    digest = hashlib.file_digest(file, "sha256").hexdigest()
    return f"sha256 {digest}\n".encode().ljust(USER_BLOCK, b"\0")


def _pieces(offsets: NDArray, width: int, rank: int) -> Iterator[tuple[slice, slice, list[int]]]:
    """Cut a distributed array into pieces of at most `PIECE_BYTES`.

    For each piece, give its rows in the file, the rows of this rank's block that belong to it,
    and how many numbers each rank has in it. `offsets` has the first row of each rank's block.
    """
    total, step = int(offsets[-1]), max(1, PIECE_BYTES // (8 * width))
    for start in range(0, total, step):
        stop = min(start + step, total)
        own = np.clip([start, stop], offsets[rank], offsets[rank + 1]) - offsets[rank]
        counts = np.diff(offsets.clip(start, stop)) * width
        yield slice(start, stop), slice(*own), counts.tolist()


class _ErrorHidingFile(io.FileIO):
    """A file that hides a failed write from HDF5, and keeps the error in `failure`.

    After a failed write, HDF5 cannot close the file, and may crash.
    """

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def readinto(self, buffer: Any) -> int:
        # HDF5 may read back what was not written. It expects zeros there, and h5py leaves noise.
        view = memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        return count

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


class Writer:
    """An HDF5 file that is being written. All methods are collective."""

    def __init__(self, comm: MPI.Comm, hdf5: Any) -> None:
        self._comm, self._hdf5 = comm, hdf5

    def write_whole(self, name: str, value: NDArray | dict[str, Any]) -> None:
        """Store a small array that rank 0 has, or a table as a string of JSON."""
        if self._comm.rank == 0:
            is_table = isinstance(value, dict)
            self._hdf5[name] = json.dumps(value, allow_nan=False) if is_table else value

    def write_rows(self, name: str, rows: NDArray) -> None:
        """Store the rows of all ranks, one rank after the other."""
        comm, width = self._comm, rows.shape[1]
        offsets = np.cumsum([0, *comm.allgather(len(rows))])
        if comm.rank == 0:
            dataset = self._hdf5.create_dataset(name, (offsets[-1], width), rows.dtype)
        for stored, own, counts in _pieces(offsets, width, comm.rank):
            mine = np.ascontiguousarray(rows[own])
            if comm.rank == 0:
                piece = np.empty((stored.stop - stored.start, width), rows.dtype)
                comm.Gatherv(mine, (piece, counts))
                dataset[stored] = piece
            else:
                comm.Gatherv(mine, None)


@contextmanager
def create(
    path: Path, comm: MPI.Comm, run: str, version: int = safe_io.FIRST_FORMAT
) -> Iterator[Writer]:
    """Write a file atomically, and flush it. `run` is the run's identifier. Collective."""
    hdf5 = None
    with ExitStack() as cleanup:
        with shared_errors(comm), safe_io.writing(path):
            if comm.rank == 0:
                import h5py

                cleanup.callback(safe_io.discard, path)
                file = cleanup.enter_context(_ErrorHidingFile(safe_io.temporary(path), "w+"))
                hdf5 = h5py.File(file, "w", userblock_size=USER_BLOCK, libver=("earliest", "v108"))
                cleanup.enter_context(hdf5).attrs.update(format=version, run=run)
        yield Writer(comm, hdf5)
        with shared_errors(comm), safe_io.writing(path):
            if hdf5 is not None:
                hdf5.close()
                block = _user_block(file)
                file.seek(0)
                file.write(block)
                if file.failure:
                    raise file.failure
                os.fsync(file.fileno())
                file.close()
                safe_io.publish(path)


class Reader:
    """An open HDF5 file whose checksum has been verified. All methods are collective."""

    def __init__(self, path: Path, comm: MPI.Comm, hdf5: Any, remedy: str) -> None:
        self.path, self._comm, self._hdf5, self._remedy = path, comm, hdf5, remedy

    def read_table(self, name: str) -> Any:
        """Read a string of JSON, and give every rank its value."""
        text = self._on_root(lambda: self._hdf5[name][()].decode())
        with safe_io.reading(self.path, self._remedy):
            return json.loads(text)

    def read_whole(self, name: str, dtype: DTypeLike, shape: tuple[int | None, int]) -> NDArray:
        """Give every rank the whole of a small array. None in `shape` allows any length."""
        return self._on_root(lambda: self._dataset(name, dtype, shape)[()].astype(dtype))

    def read_rows(
        self, name: str, dtype: DTypeLike, shape: tuple[int, int], below: int | None = None
    ) -> NDArray:
        """Give each rank its block of an array. With `below`, all entries must be in [0, below)."""
        comm, (total, width) = self._comm, shape
        with shared_errors(comm), safe_io.reading(self.path, self._remedy):
            dataset = self._dataset(name, dtype, shape) if comm.rank == 0 else None
        offsets = block_offsets(total, comm)
        block = np.empty((offsets[comm.rank + 1] - offsets[comm.rank], width), dtype)
        for stored, own, counts in _pieces(offsets, width, comm.rank):
            source = None
            with shared_errors(comm), safe_io.reading(self.path, self._remedy):
                if dataset is not None:
                    piece = dataset[stored]
                    if below is not None and not 0 <= piece.min() <= piece.max() < below:
                        raise ValueError(f"{name} holds an index out of range")
                    source = (piece.astype(dtype, copy=False), counts)
            comm.Scatterv(source, block[own])
        return block

    def _on_root[T](self, read: Callable[[], T]) -> T:
        return on_root(self._comm, safe_io.reading(self.path, self._remedy)(read))

    def _dataset(self, name: str, dtype: DTypeLike, shape: tuple[int | None, int]) -> Any:
        dataset = self._hdf5[name]
        expected = (len(dataset) if shape[0] is None else shape[0], shape[1])
        if dataset.shape != expected or dataset.dtype.kind != np.dtype(dtype).kind:
            raise ValueError(
                f"{name} holds {dataset.dtype} in the shape {dataset.shape}, "
                f"not {np.dtype(dtype)} in the shape {expected}"
            )
        return dataset


@contextmanager
def read(
    path: Path, comm: MPI.Comm, run: str, remedy: str = safe_io.START_AGAIN
) -> Iterator[Reader]:
    """Open a file, which must belong to the run with the identifier `run`. Collective."""
    hdf5 = None
    with ExitStack() as cleanup:
        with shared_errors(comm), safe_io.reading(path, remedy):
            if comm.rank == 0:
                import h5py

                # The checksum and HDF5 use one descriptor, because a live run may replace the
                # file. The checksum is verified first, because damaged metadata can crash HDF5.
                file = cleanup.enter_context(io.FileIO(path))
                if file.read(USER_BLOCK) != _user_block(file):
                    raise ValueError("its checksum does not match")
                hdf5 = cleanup.enter_context(h5py.File(file, "r"))
                safe_io.refuse_newer(path, {"format": int(hdf5.attrs["format"])})
                if hdf5.attrs["run"] != run:
                    raise ValueError("it belongs to another run")
        yield Reader(path, comm, hdf5, remedy)
