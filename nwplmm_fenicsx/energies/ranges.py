"""The least and the largest entry of arrays that are spread over the ranks."""

from mpi4py import MPI

import numpy as np

from nwplmm_fenicsx.minimax.protocol import Array

type Range = tuple[float, float]
"""A least and a largest value."""


def global_range(comm: MPI.Comm, values: Array) -> Range:
    """Return the range of all ranks' values, or (inf, -inf) if there are none. Collective."""
    ends = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    return float(0 - ends[0]), float(ends[1])


def max_abs(comm: MPI.Comm, values: Array) -> float:
    """Return the largest absolute value on all ranks, or 0 if there is none. Collective."""
    return float(comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX))
