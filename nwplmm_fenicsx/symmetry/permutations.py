"""Finds the permutation of the unknowns that a reflection or rotation of the mesh brings about.

Each unknown gets a hash of its position, and so does its image. Sorting both lists matches them.
The hash also chooses the rank that does the matching, so no rank holds the whole mesh.
"""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.parallel import Exchange
from nwplmm_fenicsx.spaces.dofs import Dofs

# Points are hashed by their boxes in a grid of this many per unit. The offset keeps the points of
# a regular mesh off the boxes' edges.
BOXES, OFFSET = 2**19, 0.2718281828
# The multipliers of the hash, one for each axis, are large odd numbers with mixed bits.
MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)


class Permutations:
    """Matches the unknowns of one space with their images. All methods are collective."""

    def __init__(self, dofs: Dofs, points: Array) -> None:
        """`points` are the own unknowns' coordinates, centred and scaled into the unit ball."""
        self._dofs, self._points = dofs, points
        # Only unknowns of one component, and under the same kind of condition, may be exchanged.
        kinds = dofs.zeros().astype(np.uint64)
        for index, component in enumerate(dofs.components):
            kinds[component.positions] = 4 * index
        kinds[dofs.dirichlet] += np.uint64(1)
        if dofs.periodic:
            periodic = dofs.spread(dofs.accumulated(np.arange(len(kinds)) < dofs.owned)) > 1
            kinds[periodic] += np.uint64(2)
        self._kinds = kinds[: dofs.owned]
        self._layout = dofs.vector(dofs.zeros())
        self._keys, self._numbers = self._sorted_hashes(points)

    def scatter(self, matrix: Array) -> PETSc.Scatter | None:
        """The scatter that takes u to u ∘ matrix⁻¹; None if the matrix does not keep the mesh."""
        keys, numbers = self._sorted_hashes(matrix @ self._points)
        matched = np.array_equal(keys, self._keys) and bool(np.diff(keys).all())
        if not self._dofs.comm.allreduce(matched, op=MPI.LAND):
            return None
        source, target = (
            PETSc.IS().createGeneral(indices, comm=MPI.COMM_SELF)
            for indices in (numbers, self._numbers)
        )
        if self._dofs.comm.size == 1:
            return PETSc.Scatter().create(self._layout, source, self._layout, target)
        # The matches lie on the ranks that the keys chose. Send each to the owner of its target.
        sources = self._layout.duplicate()
        sources.setValues(self._numbers, numbers)
        sources.assemble()
        source = PETSc.IS().createGeneral(sources.array.astype(PETSc.IntType), comm=self._dofs.comm)
        return PETSc.Scatter().create(self._layout, source, self._layout, None)

    def _sorted_hashes(self, points: Array) -> tuple[NDArray[np.uint64], np.ndarray]:
        """The sorted hashes that fall to this rank, and the global numbers of their unknowns."""
        comm, keys = self._dofs.comm, self._kinds.copy()
        for axis, mixer in zip(points, MIXERS, strict=True):
            keys ^= keys >> np.uint64(29)
            keys = keys * mixer + ((axis + 2) * BOXES + OFFSET).astype(np.uint64)
        numbers = np.arange(*self._layout.getOwnershipRange(), dtype=PETSc.IntType)
        if comm.size > 1:
            homes = ((keys * MIXERS[0] >> np.uint64(40)) % np.uint64(comm.size)).astype(np.int32)
            exchange = Exchange(comm, homes)
            keys, numbers = exchange.forth(keys), exchange.forth(numbers)
        order = np.argsort(keys)
        return keys[order], numbers[order]
