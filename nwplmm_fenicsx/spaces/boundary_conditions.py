"""Dirichlet conditions: makes them from facets, and recovers their facets and values."""

from collections.abc import Sequence
from functools import reduce

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.local_mesh import cell_vertices, own_cell_count
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.parallel import Exchange, global_numbers
from nwplmm_fenicsx.spaces.cells import exterior_facets
from nwplmm_fenicsx.spaces.components import scalar_parts
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.quadrature import CHUNK

# The odd multiplier of Fibonacci hashing, which is 2⁶⁴ over the golden ratio.
HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def boundary_vertices(mesh: Mesh) -> NDArray[np.int32]:
    """Return this rank's boundary vertices, much faster than by numbering all facets. Collective.

    Each facet gets a pseudo-random key from its vertices. An inner facet belongs to two cells, so
    the exclusive or of all keys around an inner vertex is 0.
    """
    vertex_map, topology = mesh.topology.index_map(0), mesh.topology
    keys = (global_numbers(vertex_map).astype(np.uint64) + np.uint64(1)) * HASH_MULTIPLIER
    keys = (keys ^ keys >> np.uint64(31)) * HASH_MULTIPLIER
    keys = keys ^ keys >> np.uint64(29) | np.uint64(1)
    cells, sums = cell_vertices(mesh)[: own_cell_count(mesh)], 0 * keys
    facets = reference_cell.facets(topology.cell_name())
    around = [np.flatnonzero((facets == corner).any(axis=1)) for corner in range(cells.shape[1])]
    for first in range(0, len(cells), CHUNK):
        corners = np.ascontiguousarray(cells[first : first + CHUNK].T, np.intp)
        own = keys[corners]
        of_facets = [reduce(np.multiply, (own[k] for k in facet)) for facet in facets]
        for vertices, sides in zip(corners, around, strict=True):
            np.bitwise_xor.at(sums, vertices, reduce(np.bitwise_xor, (of_facets[k] for k in sides)))
    count, exchange = vertex_map.size_local, Exchange(mesh.comm, vertex_map.owners)
    ghosted = exchange.forth(vertex_map.ghosts) - vertex_map.local_range[0]
    np.bitwise_xor.at(sums, ghosted, exchange.forth(sums[count:]))
    sums[count:] = exchange.back(sums[ghosted])
    return np.flatnonzero(sums).astype(np.int32)


def dirichlet_conditions(
    space: fem.FunctionSpace, facets: Sequence[NDArray[np.int32]]
) -> list[fem.DirichletBC]:
    """Return the conditions that each component is 0 on its own list of facets. Collective."""
    dimension, conditions = space.mesh.topology.dim - 1, []
    for part, own in zip(scalar_parts(space), facets, strict=True):
        if space.mesh.comm.allreduce(len(own)):
            space.mesh.topology.create_connectivity(dimension, dimension + 1)
            dofs = fem.locate_dofs_topological(part, dimension, own)
            conditions.append(fem.dirichletbc(np.float64(0), dofs, part))
    return conditions


def dirichlet_facets(dofs: Dofs) -> list[NDArray[np.int32]] | None:
    """Return each component's Dirichlet facets, or None if single nodes are fixed. Collective."""
    facets = exterior_facets(dofs.space.mesh)
    flags, covered = fixed_on_facets(dofs, facets)
    if not covered:
        facet_map = dofs.space.mesh.topology.index_map(dofs.space.mesh.topology.dim - 1)
        facets = np.arange(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
        flags, covered = fixed_on_facets(dofs, facets)
    return [facets[each] for each in flags] if covered else None


def fixed_on_facets(dofs: Dofs, facets: NDArray[np.int32]) -> tuple[NDArray[np.bool_], bool]:
    """Find out on which of these facets all unknowns of a component are fixed. Collective.

    Returns a row of flags for each component, and whether those facets cover all Dirichlet nodes.
    """
    fixed = dofs.local(dofs.ones()) == 0
    flags, touched = np.zeros((len(dofs.components), len(facets)), bool), dofs.zeros()
    for row, component in zip(flags, dofs.components, strict=True):
        indices = np.arange(len(fixed))[component.positions][component.on_facets(facets)[1]]
        row[:] = fixed[indices].all(axis=1)
        touched[indices[row]] = 1
    covered = bool(dofs.spread(dofs.accumulated(touched))[dofs.dirichlet].all())
    return flags, dofs.comm.allreduce(covered, MPI.LAND)


def dirichlet_values(dofs: Dofs, bcs: Sequence[fem.DirichletBC]) -> Array | None:
    """Return the Dirichlet values as a local array, or None if all are zero. Collective."""
    values, counts = dofs.zeros(), dofs.zeros()
    for bc in bcs:
        bc.set(values)
        counts[bc.dof_indices()[0]] = 1
    if not dofs.comm.allreduce(int(values.any())):
        return None
    if dofs.comm.allreduce(int(not np.isfinite(values).all())):
        raise InputError("a Dirichlet value is infinite or undefined")
    return dofs.mean(values, counts)


def with_values(
    bcs: Sequence[fem.DirichletBC], values: fem.Function | None
) -> Sequence[fem.DirichletBC]:
    """Return conditions that fix the same unknowns as `bcs`, but at a function's values."""
    if values is None:
        return bcs
    nodes = np.unique(np.concatenate([np.zeros(0, np.int32), *(x.dof_indices()[0] for x in bcs)]))
    # This form of the call takes single unknowns of a vector's space, and not whole nodes.
    return [fem.dirichletbc(values, [nodes, nodes], values.function_space)]
