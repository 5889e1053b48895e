"""Internal. MPI helpers: errors that reach all ranks, and the exchange of array rows."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.errors import Error

# How long a rank with an exception or a signal waits to see whether the others have one too.
PATIENCE_SECONDS = 5


def end_all_ranks(status: int) -> NoReturn:
    """End the whole job from one rank. If that rank only exited, the others might wait for ever."""
    if MPI.COMM_WORLD.size > 1:
        time.sleep(0.2)  # after an abort, the launcher drops the output that it has not yet read
        MPI.COMM_WORLD.Abort(status)
    os._exit(status)


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks the first `Error` that any rank meets in the block.

    Collective; the block itself must not communicate. Any other exception is a defect,
    and ends the job through the exception hook.
    """
    error = None
    try:
        yield
    except Error as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(error, root=first)
        raise error if error is not None and comm.rank == first else shared


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give all ranks its small result or its `Error`. Collective."""
    result = None
    with shared_errors(comm):
        if comm.rank == 0:
            result = work()
    return comm.bcast(result, root=0)


def idle_barrier(comm: MPI.Comm) -> None:
    """A barrier that sleeps while it waits. MPI's own barrier keeps the processor busy."""
    arrived = comm.Ibarrier()
    while not arrived.Test():
        time.sleep(0.002)


@contextmanager
def all_or_none(comm: MPI.Comm) -> Iterator[None]:
    """Let an exception out of the block only if every rank has one; else end the job.

    Collective. A caller that caught the exception on one rank would
    leave the others waiting for ever.
    """
    private = comm.Dup()
    try:
        yield
    except BaseException:
        arrived, deadline = private.Ibarrier(), time.monotonic() + PATIENCE_SECONDS
        while not arrived.Test():
            if time.monotonic() > deadline:
                print(f"rank {comm.rank} failed, which ends all ranks:", file=sys.stderr)
                traceback.print_exc()
                sys.stderr.flush()
                end_all_ranks(1)
            time.sleep(0.001)
        raise
    finally:
        private.Free()


class Exchange:
    """An all-to-all exchange: each row of an array goes to a given rank, which may send an answer.

    `destinations` holds the receiving rank of each row. All methods are collective.
    """

    def __init__(self, comm: MPI.Comm, destinations: NDArray) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def forth(self, items: NDArray) -> NDArray:
        """Send the rows, and return the rows that this rank receives."""
        return self._swap(items[self._order], self._sent, self._received)

    def back(self, answers: NDArray) -> NDArray:
        """Answer each received row, and return the answers to this rank's rows in their order."""
        arrived = self._swap(answers, self._received, self._sent)
        in_order = np.empty_like(arrived)
        in_order[self._order] = arrived
        return in_order

    def _swap(self, items: NDArray, sent: NDArray, received: NDArray) -> NDArray:
        width = int(np.prod(items.shape[1:]))
        arrived = np.empty((received.sum(), *items.shape[1:]), items.dtype)
        self._comm.Alltoallv(
            (np.ascontiguousarray(items), sent * width), (arrived, received * width)
        )
        return arrived


def fetched(comm: MPI.Comm, rows: NDArray, numbers: NDArray) -> NDArray:
    """The rows with the given global numbers, of an array that is distributed in blocks of rows.

    `rows` is this rank's block. Collective.
    """
    offsets = np.cumsum([0, *comm.allgather(len(rows))])
    exchange = Exchange(comm, np.searchsorted(offsets, numbers, side="right") - 1)
    return exchange.back(rows[exchange.forth(numbers) - offsets[comm.rank]])


def global_numbers(index_map: Any) -> NDArray[np.int64]:
    """The global numbers of this rank's entries in a DOLFINx index map, ghosts included."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
