"""How well a mesh resolves a function."""

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.fem.dofs import Dofs
from nwplmm_fenicsx.fem.quadrature import CHUNK


def roughness(dofs: Dofs, u: PETSc.Vec) -> float:
    """The largest change between neighbouring nodes, relative to the largest value. Collective."""
    local, jump = dofs.local(u), 0.0
    for component in dofs.components:
        values, cells = local[component.positions], component.space.dofmap.list
        a, b = neighbours(component.space.ufl_element()).T
        for first in range(0, len(cells), CHUNK):
            nodes = values[cells[first : first + CHUNK].T]
            jump = max(jump, np.abs(nodes[a] - nodes[b]).max(initial=0.0))
    return float(dofs.comm.allreduce(jump, op=MPI.MAX) / u.norm(PETSc.NormType.INFINITY))


def neighbours(element: basix.ufl._ElementBase) -> NDArray[np.intp]:
    """The pairs of an element's nodes that are one step apart in its lattice."""
    lattice = np.round(element.basix_element.points * element.degree)
    steps = lattice[:, None] - lattice
    if element.cell_type in (basix.CellType.quadrilateral, basix.CellType.hexahedron):
        return np.argwhere(np.triu(np.abs(steps).sum(axis=-1) == 1))
    return np.argwhere(np.triu(np.abs(steps).sum(axis=-1) + np.abs(steps.sum(axis=-1)) == 2))
