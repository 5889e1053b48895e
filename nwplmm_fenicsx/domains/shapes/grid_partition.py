"""Partitions a structured grid of bricks, so that each rank gets one compact block of them."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.domain import VertexWeights

# The MPI tag with which DOLFINx finds the neighbouring ranks.
_TAG = 1301


def bisect_grid(spans: Sequence[range], ranks: int) -> list[list[range]]:
    """Find each rank's block by recursive coordinate bisection, which cuts the longest side."""
    if ranks == 1:
        return [list(spans)]
    axis = max(reversed(range(len(spans))), key=lambda axis: len(spans[axis]))
    half = ranks // 2
    cut = round(len(spans[axis]) * half / ranks)
    lower, upper = list(spans), list(spans)
    lower[axis], upper[axis] = spans[axis][:cut], spans[axis][cut:]
    return bisect_grid(lower, half) + bisect_grid(upper, ranks - half)


def block_vertices(
    comm: MPI.Comm, counts: Sequence[int], ranks: int
) -> tuple[list[range], NDArray, IndexMap]:
    """Find this rank's bricks, and the grid indices and owners of their vertices. Collective.

    Only the first `ranks` get bricks. A vertex belongs to the brick above it in every axis, or
    to the last brick. The owned vertices come first, with x running fastest.
    """
    all_blocks = _all_blocks(comm, counts, ranks)
    bricks = all_blocks[comm.rank]
    ends = np.array([span.stop for span in _owned_vertices(bricks, counts)])
    closure = _grid_indices([range(span.start, span.stop + all(bricks)) for span in bricks])
    foreign = (closure >= ends).any(axis=1)
    ghosts = closure[foreign]
    numbers, owners = _numbers_and_owners(ghosts, all_blocks, counts)
    vertex_map = IndexMap(comm, len(closure) - len(ghosts), numbers, owners, tag=_TAG)
    return bricks, np.concatenate([closure[~foreign], ghosts]), vertex_map


def block_vertex_weights(
    comm: MPI.Comm, fine: Sequence[int], coarse: Sequence[int], ranks: int
) -> VertexWeights:
    """The weights of multilinear interpolation between two grids of a box, nested or not."""
    own = _owned_vertices(_all_blocks(comm, fine, ranks)[comm.rank], fine)
    columns, weights = np.zeros((1, 1), np.int32), np.ones((1, 1))
    needed: list[range] = []
    for span, fine_count, coarse_count in zip(own, fine, coarse, strict=True):
        places = np.array(span, np.int64) * coarse_count
        below = (places // fine_count).clip(max=coarse_count - 1)
        fraction = (places - below * fine_count) / fine_count
        first, stride = below.min(initial=coarse_count), math.prod(map(len, needed))
        needed.append(range(first, below.max(initial=0) + 2))
        ends = ((below[:, None] - first + [0, 1]) * stride).astype(np.int32)
        # The earlier axes run faster.
        shape = (len(span) * len(columns), 2 * columns.shape[1])
        columns = (ends[:, None, :, None] + columns[:, None]).reshape(shape)
        weights = np.kron(np.column_stack([1 - fraction, fraction]), weights).reshape(shape)
    sources, _ = _numbers_and_owners(
        _grid_indices(needed), _all_blocks(comm, coarse, ranks), coarse
    )
    return VertexWeights(sources, columns, weights)


def _all_blocks(comm: MPI.Comm, counts: Sequence[int], ranks: int) -> list[list[range]]:
    """The block of every rank. Only the first `ranks` ranks get bricks."""
    idle = [[range(0)] * len(counts)] * (comm.size - ranks)
    return bisect_grid([range(count) for count in counts], ranks) + idle


def _numbers_and_owners(
    indices: NDArray, all_blocks: Sequence[Sequence[range]], counts: Sequence[int]
) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    numbers, owners = np.empty(len(indices), np.int64), np.empty(len(indices), np.int32)
    low, high, first = indices.min(axis=0, initial=max(counts)), indices.max(axis=0, initial=0), 0
    for rank, bricks in enumerate(all_blocks):
        spans = _owned_vertices(bricks, counts)
        shape, starts = np.array([*map(len, spans)]), np.array([span.start for span in spans])
        if shape.all() and (starts <= high).all() and (starts + shape > low).all():
            local = indices - starts
            owned = ((local >= 0) & (local < shape)).all(axis=1)
            numbers[owned] = first + local[owned] @ (np.cumprod(shape) // shape)
            owners[owned] = rank
        first += math.prod(shape)
    return numbers, owners


def _owned_vertices(bricks: Sequence[range], counts: Sequence[int]) -> list[range]:
    return [
        range(span.start, span.stop + (bool(span) and span.stop == count))
        for span, count in zip(bricks, counts, strict=True)
    ]


def _grid_indices(spans: Sequence[range]) -> NDArray:
    indices = np.indices([*map(len, reversed(spans))]).reshape(len(spans), -1)
    return indices[::-1].T + [span.start for span in spans]
