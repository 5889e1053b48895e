"""Counts the nodal domains of a function."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.spectra.resolution import neighbours, roughness

LOWEST_DOMAIN = 1e-2  # relative to the maximum; a lower one is an artefact of the mesh


class NodeGraph:
    """Each Lagrange node, joined to its nearest neighbours in each cell. Collective throughout."""

    def __init__(self, functional: FiniteElementFunctional) -> None:
        self._functional = functional
        self._dofs = dofs = functional.dofs
        places = np.arange(len(dofs.zeros()))
        self._components = [places[component.positions] for component in dofs.components]
        edges = [
            positions[component.space.dofmap.list[:, neighbours(component.space.ufl_element())]]
            for component, positions in zip(dofs.components, self._components, strict=True)
        ]
        self._edges = np.concatenate([each.reshape(-1, 2) for each in edges]).T
        first = dofs.comm.exscan(dofs.owned) or 0
        self._numbers = dofs.local(dofs.vector(dofs.zeros() + places + first + 1)).copy()

    def nodal_domains(self, u: PETSc.Vec) -> int:
        """The number of connected sets on which a component of u keeps its sign."""
        # Where nodal lines cross, the error of the discretization must not join two domains.
        zero = min(roughness(self._functional, u) ** 2 / 20, LOWEST_DOMAIN / 2)
        inside = self._dofs.vector(self._functional.values(u))
        if not inside.norm() > 0:  # the baseline itself
            return 1
        values = self._dofs.local(inside) / inside.norm(PETSc.NormType.INFINITY)
        signs = np.where(np.abs(values) > zero, np.sign(values), 0.0)
        for positions in self._components:
            part = values[positions]
            present = np.array([(sign * part > LOWEST_DOMAIN).any() for sign in (1, -1)], int)
            self._dofs.comm.Allreduce(MPI.IN_PLACE, present, MPI.MAX)
            if present.sum() == 1:
                # It has one sign, so the far tails between its peaks are no nodal lines.
                signs[positions] = self._numbers[positions] > 0
        return self._count(signs, np.abs(values) > LOWEST_DOMAIN)

    def _count(self, signs: np.ndarray, high: NDArray[np.bool_]) -> int:
        """Join the nodes on each rank, and then the ranks' pieces through the nodes they share."""
        a, b = self._edges[:, signs[self._edges[0]] * signs[self._edges[1]] > 0]
        pieces = _connected(a, b, len(signs))
        # A piece is named by the number of one of its nodes.
        names = self._numbers[np.unique(pieces, return_index=True)[1]][pieces]
        owners = self._dofs.local(self._dofs.vector(names))
        shared = np.unique(np.array([names, owners])[:, (signs != 0) & (names != owners)], axis=1)
        gathered = self._dofs.comm.allgather((shared, np.unique(names[high])))
        links, tall = (np.concatenate(parts, axis=-1) for parts in zip(*gathered, strict=True))
        known = np.union1d(links, tall)
        a, b = np.searchsorted(known, links)
        return len(np.unique(_connected(a, b, len(known))[np.searchsorted(known, tall)]))


def _connected(a: np.ndarray, b: np.ndarray, size: int) -> np.ndarray:
    graph = coo_array((np.ones(len(a), bool), (a, b)), shape=(size + 1, size + 1))
    return connected_components(graph, directed=False)[1][:size]
