"""Reads and writes arbitrary rows of an array that is distributed over the ranks.

Each rank holds one contiguous block of rows, and the blocks have nearly equal lengths.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.parallel import Exchange

BATCH = 1 << 16
"""The number of items that a rank handles at once, which bounds its temporary memory."""


def block_offsets(total: int, comm: MPI.Comm) -> NDArray[np.int64]:
    """Give the first row of each rank's block, and then the total number of rows."""
    return np.arange(comm.size + 1, dtype=np.int64) * total // comm.size


def index_type(total: int) -> type[np.signedinteger]:
    """Choose the smaller integer type that can count up to `total`."""
    return np.int32 if total < 2**31 else np.int64


def batches(count: int, comm: MPI.Comm) -> Iterator[slice]:
    """Cut this rank's items into batches. All ranks get equally many batches. Collective."""
    for start in range(0, comm.allreduce(count, op=MPI.MAX), BATCH):
        yield slice(min(start, count), min(start + BATCH, count))


class RowSelection:
    """The rows that this rank selects from an array of `total` rows. All methods are collective."""

    def __init__(self, comm: MPI.Comm, total: int, rows: NDArray) -> None:
        offsets = block_offsets(total, comm)
        self._length = offsets[comm.rank + 1] - offsets[comm.rank]
        self._exchange = None
        self._requested = rows
        """The rows of this rank's block that any rank has selected."""
        if comm.size > 1:
            self._exchange = Exchange(comm, np.searchsorted(offsets, rows, side="right") - 1)
            self._requested = self._exchange.forth(rows) - offsets[comm.rank]

    def take(self, block: NDArray) -> NDArray:
        """Fetch the selected rows. Each rank passes its own block of the array."""
        answers = block.take(self._requested, axis=0)
        return self._exchange.back(answers) if self._exchange else answers

    def put(self, values: NDArray) -> NDArray:
        """Put `values` into the selected rows of an array of zeros. Each rank gets its block."""
        block = np.zeros((self._length, *values.shape[1:]), values.dtype)
        block[self._requested] = self._exchange.forth(values) if self._exchange else values
        return block
