"""Counts the nodal domains of a function: the connected sets on which it keeps its sign."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.spectra.resolution import neighbours, roughness
from nwplmm_fenicsx.symmetry.facets import connected_labels

# A domain in which u stays below this fraction of max abs(u) is an artefact of the mesh.
LOWEST_DOMAIN = 1e-2
# A fraction of max abs(u) below this multiple of the squared roughness is within the error of 0.
ZERO_PER_ROUGHNESS_SQUARED = 1 / 20


class NodeGraph:
    """The graph that joins each Lagrange node to its neighbours. All methods are collective."""

    def __init__(self, functional: FiniteElementFunctional) -> None:
        self._functional = functional
        self._dofs = dofs = functional.dofs
        nodes = np.arange(len(dofs.zeros()))
        self._components = [nodes[component.positions] for component in dofs.components]
        edges = [
            positions[component.space.dofmap.list[:, neighbours(component.space.ufl_element())]]
            for component, positions in zip(dofs.components, self._components, strict=True)
        ]
        self._edges = np.concatenate([each.reshape(-1, 2) for each in edges]).T
        first = dofs.comm.exscan(dofs.owned) or 0
        self._numbers = dofs.local(dofs.vector(dofs.zeros() + nodes + first + 1)).copy()
        """The global number of each local node, from 1; a Dirichlet node has 0."""

    def nodal_domains(self, u: PETSc.Vec) -> int:
        """The number of connected sets on which a component of u keeps its sign."""
        # Where nodal lines cross, the error of the discretization must not join two domains.
        error = ZERO_PER_ROUGHNESS_SQUARED * roughness(self._functional, u) ** 2
        inside = self._dofs.vector(self._functional.values(u))
        if not inside.norm() > 0:  # u is constant
            return 1
        values = self._dofs.local(inside) / inside.norm(PETSc.NormType.INFINITY)
        is_high = np.abs(values) > LOWEST_DOMAIN
        signs = np.where(np.abs(values) > min(error, LOWEST_DOMAIN / 2), np.sign(values), 0.0)
        for positions in self._components:
            high = values[positions][is_high[positions]]
            counts = self._dofs.comm.allreduce(np.array([(high > 0).sum(), (high < 0).sum()]))
            if np.count_nonzero(counts) == 1:
                # This component has one sign, so the low tails between its peaks separate nothing.
                signs[positions] = self._numbers[positions] > 0
        return self._count(signs, is_high)

    def _count(self, signs: NDArray, is_high: NDArray[np.bool_]) -> int:
        """Count the connected sets of one sign on which u rises above `LOWEST_DOMAIN`.

        Each rank joins its own nodes into pieces. The pieces are then joined through the nodes
        that several ranks hold.
        """
        a, b = self._edges[:, signs[self._edges[0]] * signs[self._edges[1]] > 0]
        pieces = connected_labels(a, b, len(signs))
        # A piece is named by the number of one of its nodes.
        names = self._numbers[np.unique(pieces, return_index=True)[1]][pieces]
        owners = self._dofs.local(self._dofs.vector(names))
        own_links = np.array([names, owners])[:, (signs != 0) & (names != owners)]
        gathered = self._dofs.comm.allgather(
            (np.unique(own_links, axis=1), np.unique(names[is_high]))
        )
        links, high = (np.concatenate(parts, axis=-1) for parts in zip(*gathered, strict=True))
        known = np.union1d(links, high)
        a, b = np.searchsorted(known, links)
        return len(np.unique(connected_labels(a, b, len(known))[np.searchsorted(known, high)]))
