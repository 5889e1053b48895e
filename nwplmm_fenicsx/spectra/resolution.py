"""Measures how well a mesh resolves a function, or the modes of a Hessian."""

from collections.abc import Iterator

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import TINY, Array
from nwplmm_fenicsx.spaces.components import Component
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.quadrature import CHUNK

# If the exact solution is constant, the computed one may vary by this many times ‖g‖ / ‖u‖.
NOISE_PER_GRADIENT = 100.0
# Rounding leaves an error in u as if ‖g‖ / ‖u‖ were at least this.
LEAST_GRADIENT = 1e-12
# A larger relative variation than this is never taken for noise.
MAX_NOISE = 1e-3


def roughness(
    functional: FiniteElementFunctional, u: PETSc.Vec, *, direction: bool = False
) -> float:
    """Return the largest change between neighbouring nodes, over max abs(u). Collective.

    A `direction`, such as a mode, is taken as it is, without the boundary values of a solution.
    """
    has_jumps, dofs = functional.has_jumps, functional.dofs
    local = dofs.local(u) if direction else functional.values(u)
    max_abs = np.abs(local).max(initial=TINY)
    if has_jumps:  # no mesh resolves jumps of the boundary values, which are all in the lift
        local = dofs.local(u)
    largest = np.array([_largest_step(dofs, local), max_abs])
    dofs.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
    return float(largest[0] / largest[1])


def steepness(functional: FiniteElementFunctional, u: PETSc.Vec, gradient_norm: float) -> float:
    """Return the largest change between neighbouring nodes, over the `amplitude`. Collective."""
    dofs, scale = functional.dofs, amplitude(functional, u, gradient_norm)
    local = dofs.local(u) if functional.has_jumps else functional.values(u)
    return float(dofs.comm.allreduce(_largest_step(dofs, local), MPI.MAX) / scale)


def variation(functional: FiniteElementFunctional, u: PETSc.Vec) -> Array:
    """Return the local array of u, less each component's mean on its Dirichlet boundary or overall.

    A constant that is added to u does not change the result. Collective.
    """
    values, components = functional.values(u).copy(), functional.dofs.components
    constants = functional.dofs.constants_in(values) if components else ()
    for component, constant in zip(components, constants, strict=True):
        values[component.positions] -= constant
    return values


def amplitude(functional: FiniteElementFunctional, u: PETSc.Vec, gradient_norm: float) -> float:
    """Return max abs of the `variation` of u, but no less than the solver's noise. Collective."""
    relative_gradient = gradient_norm / (functional.size(u) or 1.0)
    noise = NOISE_PER_GRADIENT * max(relative_gradient, LEAST_GRADIENT)
    noise = min(noise, MAX_NOISE)
    own = np.abs(variation(functional, u)).max(initial=TINY)
    own = max(own, noise * np.abs(functional.values(u)).max(initial=0.0))
    return float(functional.comm.allreduce(own, MPI.MAX))


def _largest_step(dofs: Dofs, local: Array) -> float:
    """Return the largest change between neighbouring nodes of this rank."""
    jump = 0.0
    for component in dofs.components:
        values, cells = local[component.positions], component.space.dofmap.list
        a, b = neighbours(component.space.ufl_element()).T
        for first in range(0, len(cells), CHUNK):
            nodes = values[cells[first : first + CHUNK].T]
            jump = max(jump, np.abs(nodes[a] - nodes[b]).max(initial=0.0))
    return jump


def unit_constants(dofs: Dofs) -> Iterator[tuple[Component, PETSc.Vec]]:
    """Yield each component with the vector that is 1 on its free unknowns, and 0 elsewhere."""
    for component in dofs.components:
        ones = dofs.zeros()
        ones[component.positions] = 1.0
        yield component, dofs.vector(ones)


def reaction_strength(functional: FiniteElementFunctional, hessian: PETSc.Mat) -> PETSc.Vec:
    """Return the absolute row sums of the inner product less the Hessian. Collective.

    For a semilinear equation, they are abs(f′(u)) times each node's mass. Once that is comparable
    with the diagonal of the inner product's matrix, a mode fits between two nodes.
    """
    total = functional.dofs.vector(functional.dofs.zeros())
    for _, constant in unit_constants(functional.dofs):
        total += abs(functional.dual(constant) - hessian @ constant)
    return total


def short_wave_ratio(functional: FiniteElementFunctional, hessian: PETSc.Mat) -> float:
    """Return the ratio of the Hessian to the inner product on the shortest waves. Collective."""
    noise = next(functional.dofs.noise())
    return float(noise.dot(hessian @ noise) / noise.dot(functional.dual(noise)))


def neighbours(element: basix.ufl._ElementBase) -> NDArray[np.intp]:
    """Return the pairs of an element's nodes that are one step apart in its lattice."""
    lattice = np.round(element.basix_element.points * element.degree)
    steps = lattice[:, None] - lattice
    if element.cell_type in (basix.CellType.quadrilateral, basix.CellType.hexahedron):
        return np.argwhere(np.triu(np.abs(steps).sum(axis=-1) == 1))
    return np.argwhere(np.triu(np.abs(steps).sum(axis=-1) + np.abs(steps.sum(axis=-1)) == 2))
