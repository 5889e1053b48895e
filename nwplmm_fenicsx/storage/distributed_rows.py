"""Access by row number to arrays of which each rank holds an even, contiguous share."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.parallel import Exchange

BATCH = 1 << 16


def even_offsets(total: int, comm: MPI.Comm) -> NDArray[np.int64]:
    """The first row of each rank's share, and then the total."""
    return np.arange(comm.size + 1, dtype=np.int64) * total // comm.size


def index_type(total: int) -> type[np.signedinteger]:
    return np.int32 if total < 2**31 else np.int64


def batches(count: int, comm: MPI.Comm) -> Iterator[slice]:
    """Cut this rank's items into as many bounded batches as any rank needs. Collective."""
    for start in range(0, comm.allreduce(count, op=MPI.MAX), BATCH):
        yield slice(min(start, count), min(start + BATCH, count))


class Selection:
    """The rows that this rank wants of an array with `total` rows. All is collective."""

    def __init__(self, comm: MPI.Comm, total: int, rows: NDArray) -> None:
        offsets = even_offsets(total, comm)
        self._length = offsets[comm.rank + 1] - offsets[comm.rank]
        self._route = None
        self._asked = rows
        if comm.size > 1:
            self._route = Exchange(comm, np.searchsorted(offsets, rows, side="right") - 1)
            self._asked = self._route.forth(rows) - offsets[comm.rank]

    def take(self, share: NDArray) -> NDArray:
        """The selected rows, from each rank's share."""
        answers = share.take(self._asked, axis=0)
        return self._route.back(answers) if self._route else answers

    def put(self, values: NDArray) -> NDArray:
        """This rank's share of the array that has `values` in the selected rows, else zeros."""
        share = np.zeros((self._length, *values.shape[1:]), values.dtype)
        share[self._asked] = self._route.forth(values) if self._route else values
        return share
