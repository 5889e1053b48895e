"""Builds the prolongation matrices, which take a function from a coarser space to a finer one."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.domains.domain import VertexWeights
from nwplmm_fenicsx.domains.local_mesh import cell_vertices, locate_in_table
from nwplmm_fenicsx.parallel import fetched
from nwplmm_fenicsx.spaces.cells import basis
from nwplmm_fenicsx.spaces.components import Component, components_of
from nwplmm_fenicsx.spaces.dofs import dof_numbers

type Rows = tuple[NDArray, NDArray, NDArray]
"""Some own rows of a matrix, and their columns and entries as (rows, terms)."""

_ROUNDING = 1e-12  # a basis function's value below this is a zero that rounding has spoilt


def prolongation(
    coarse: fem.FunctionSpace, fine: fem.FunctionSpace, parents: VertexWeights | None
) -> PETSc.Mat:
    """Build the matrix that interpolates the coarse space in the fine one. Collective.

    Either both spaces lie on one mesh, or both have degree 1 and `parents` relates their vertices.
    """
    numbers, owned, parts = dof_numbers(coarse).astype(PETSc.IntType), _owned(fine), []
    positions = np.arange(owned + fine.dofmap.index_map.num_ghosts * fine.dofmap.index_map_bs)
    for low, high in zip(components_of(coarse), components_of(fine), strict=True):
        sources, rows = numbers[low.positions], positions[high.positions]
        if parents is None:
            rows, columns, weights = _between_degrees(low, high, sources, rows)
        else:
            rows, columns, weights = _between_meshes(low, high, sources, rows, parents)
        parts.append((rows, columns, np.where(np.abs(weights) > _ROUNDING, weights, 0.0)))
    columns, weights = _in_order(parts, owned)
    kept = weights != 0
    starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))]).astype(PETSc.IntType)
    sizes = (owned, None), (_owned(coarse), None)
    return PETSc.Mat().createAIJ(
        sizes, csr=(starts, columns[kept], weights[kept]), comm=fine.mesh.comm
    )


def _between_degrees(low: Component, high: Component, sources: NDArray, rows: NDArray) -> Rows:
    """The rows of one component, for two degrees on the same mesh."""
    dofmap = high.space.dofmap
    cells, positions = locate_in_table(dofmap.list, dofmap.index_map.size_local)
    elements = [each.space.ufl_element().basix_element for each in (low, high)]
    table = basis(elements[0], elements[1].points)[0]
    return rows[: len(cells)], sources[low.space.dofmap.list[cells]], table[positions]


def _between_meshes(
    low: Component, high: Component, sources: NDArray, rows: NDArray, parents: VertexWeights
) -> Rows:
    """The rows of one component, for degree 1 on two meshes."""
    columns = fetched(low.space.mesh.comm, sources[_at_vertices(low)], parents.sources)
    return rows[_at_vertices(high)], columns[parents.columns], parents.weights


def _at_vertices(component: Component) -> NDArray | slice:
    """The number of the component's unknown at each own vertex."""
    mesh, dofs = component.space.mesh, component.space.dofmap.list
    vertices, vertex_map = cell_vertices(mesh), mesh.topology.index_map(0)
    if np.array_equal(vertices, dofs):
        return slice(vertex_map.size_local)
    unknowns = np.empty(vertex_map.size_local + vertex_map.num_ghosts, np.int32)
    unknowns[vertices] = dofs
    return unknowns[: vertex_map.size_local]


def _in_order(parts: list[Rows], count: int) -> tuple[NDArray, NDArray]:
    """Merge the rows of all components into one table of columns and one of entries."""
    if np.array_equal(parts[0][0], np.arange(count)):
        return parts[0][1:]
    width = max(columns.shape[1] for _, columns, _ in parts)
    all_columns, all_weights = np.zeros((count, width), PETSc.IntType), np.zeros((count, width))
    for rows, columns, weights in parts:
        all_columns[rows, : columns.shape[1]] = columns
        all_weights[rows, : columns.shape[1]] = weights
    return all_columns, all_weights


def _owned(space: fem.FunctionSpace) -> int:
    return int(space.dofmap.index_map.size_local * space.dofmap.index_map_bs)
