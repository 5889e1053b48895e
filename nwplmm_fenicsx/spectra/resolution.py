"""How well a mesh resolves a function."""

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.quadrature import CHUNK

# A constant solution may vary by this many times its relative ‖g‖, or its rounding errors,
# up to this share of its value.
NOISE, ROUNDING, MOST_NOISE = 100.0, 1e-12, 1e-3


def roughness(
    functional: FiniteElementFunctional, u: PETSc.Vec, *, direction: bool = False
) -> float:
    """The largest change between neighbouring nodes, relative to the largest value. Collective."""
    has_jumps, dofs = functional.has_jumps, functional.dofs
    local = dofs.local(u) if direction else functional.values(u)
    height = np.abs(local).max(initial=1e-300)
    if has_jumps:  # no mesh resolves those, and they are all in the lift
        local = dofs.local(u)
    largest = np.array([_largest_step(dofs, local), height])
    dofs.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    return float(largest[0] / largest[1])


def steepness(functional: FiniteElementFunctional, u: PETSc.Vec, gradient_norm: float) -> float:
    """The largest change between neighbouring nodes, relative to the `amplitude`. Collective."""
    dofs, scale = functional.dofs, amplitude(functional, u, gradient_norm)
    local = dofs.local(u) if functional.has_jumps else functional.values(u)
    return float(dofs.comm.allreduce(_largest_step(dofs, local), MPI.MAX) / scale)


def variation(functional: FiniteElementFunctional, u: PETSc.Vec) -> Array:
    """The local array of u, less each component's mean on its Dirichlet boundary or overall.

    A constant that is added to u does not change it. Collective.
    """
    values, components = functional.values(u).copy(), functional.dofs.components
    constants = functional.constants_in(values) if components else ()
    for component, constant in zip(components, constants, strict=True):
        values[component.positions] -= constant
    return values


def amplitude(functional: FiniteElementFunctional, u: PETSc.Vec, gradient_norm: float) -> float:
    """The largest size of the `variation` of u, but no less than the solver's noise. Collective."""
    relative_gradient = gradient_norm / (functional.size(u) or 1.0)
    noise = min(NOISE * max(relative_gradient, ROUNDING), MOST_NOISE)
    own = np.abs(variation(functional, u)).max(initial=1e-300)
    own = max(own, noise * np.abs(functional.values(u)).max(initial=0.0))
    return float(functional.comm.allreduce(own, MPI.MAX))


def _largest_step(dofs: Dofs, local: Array) -> float:
    """The largest change between neighbouring nodes of this rank."""
    jump = 0.0
    for component in dofs.components:
        values, cells = local[component.positions], component.space.dofmap.list
        a, b = neighbours(component.space.ufl_element()).T
        for first in range(0, len(cells), CHUNK):
            nodes = values[cells[first : first + CHUNK].T]
            jump = max(jump, np.abs(nodes[a] - nodes[b]).max(initial=0.0))
    return jump


def pull(functional: FiniteElementFunctional, hessian: PETSc.Mat) -> PETSc.Vec:
    """How strongly the energy beside the inner product pulls on each node. Collective.

    Once that is comparable with the matrix's diagonal, a mode fits between two nodes.
    """
    dofs, total = functional.dofs, functional.dofs.vector(functional.dofs.zeros())
    for component in dofs.components:
        ones = dofs.zeros()
        ones[component.positions] = 1.0
        total += abs(functional.dual(constant := dofs.vector(ones)) - hessian @ constant)
    return total


def short_wave_ratio(functional: FiniteElementFunctional, hessian: PETSc.Mat) -> float:
    """The size of the Hessian on the mesh's short waves, over the inner product's. Collective."""
    noise = next(functional.dofs.noise())
    return abs(float(noise.dot(hessian @ noise) / noise.dot(functional.dual(noise))))


def neighbours(element: basix.ufl._ElementBase) -> NDArray[np.intp]:
    """The pairs of an element's nodes that are one step apart in its lattice."""
    lattice = np.round(element.basix_element.points * element.degree)
    steps = lattice[:, None] - lattice
    if element.cell_type in (basix.CellType.quadrilateral, basix.CellType.hexahedron):
        return np.argwhere(np.triu(np.abs(steps).sum(axis=-1) == 1))
    return np.argwhere(np.triu(np.abs(steps).sum(axis=-1) + np.abs(steps.sum(axis=-1)) == 2))
