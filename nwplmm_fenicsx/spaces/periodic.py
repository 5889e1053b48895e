"""Ties the unknowns of periodic sides together."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.periods import MATCHING, Period, lattice
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.spaces.dofs import (
    Component,
    Dofs,
    PeriodicConstraints,
    components_of,
    dof_numbers,
)


def periodic_constraints_for(
    space: fem.FunctionSpace, domain: Domain
) -> PeriodicConstraints | None:
    """Every rank matches all nodes of the sides, which are few beside the rest. Collective."""
    if not domain.periods:
        return None
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if not (components := components_of(space)):
        raise InputError("periodic sides need Lagrange elements")
    numbers = dof_numbers(space)
    pairs = np.hstack([
        _pairs(component, numbers[component.positions], domain, period)
        for component in components
        for period in domain.periods
    ])  # fmt: skip
    tied, links = np.unique(pairs, return_inverse=True)
    graph = coo_array((np.ones(pairs.shape[1]), tuple(links.reshape(2, -1))), (len(tied),) * 2)
    nodes = connected_components(graph, directed=False)[1]
    first, last = np.multiply(space.dofmap.index_map.local_range, space.dofmap.index_map_bs)
    leaders, own = np.arange(first, last), (first <= tied) & (tied < last)
    leaders[tied[own] - first] = tied[np.unique(nodes, return_index=True)[1]][nodes[own]]
    led = np.flatnonzero(leaders != np.arange(first, last))
    matrix = _one_in_each_row(space, leaders, np.ones(len(leaders)))
    return PeriodicConstraints(matrix, led, domain.periodic_facets(), lattice(domain.periods))


def tied_matrix(matrix: PETSc.Mat, dofs: Dofs) -> PETSc.Mat:
    """A bilinear form's matrix on the periodic functions, with the identity on fixed unknowns."""
    assert dofs.ties is not None
    free, spread = dofs.vector(dofs.zeros() + 1), dofs.ties.matrix.copy()
    spread.diagonalScale(None, free)
    result = matrix.ptap(spread)
    identity = _one_in_each_row(dofs.space, dof_numbers(dofs.space)[: dofs.owned], 1 - free.array)
    result.axpy(1.0, identity, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return result


def _pairs(component: Component, numbers: NDArray, domain: Domain, period: Period) -> NDArray:
    """The global numbers of one side's unknowns, and those of their images."""
    from scipy.spatial import KDTree

    def side(name: str) -> tuple[NDArray, NDArray]:
        places = np.unique(component.on_facets(domain.boundaries[name])[1])
        parts = domain.mesh.comm.allgather((numbers[places], component.points.T[places]))
        found, points = map(np.concatenate, zip(*parts, strict=True))
        found, first = np.unique(found, return_index=True)
        return found, points[first]

    (sources, points), (images, places) = side(period.source), side(period.image)
    gaps, twins = KDTree(places).query(points @ period.matrix.T + period.shift)
    size = np.ptp(np.vstack([points, places]), axis=0).max()
    if len(sources) != len(images) or not (gaps <= 10 * MATCHING * size).all():
        raise InputError(
            f"the nodes of the periodic sides {period.source!r} and {period.image!r} do not "
            "match. They need the same mesh and continuous elements, and must not be moved."
        )
    return np.array([sources, images[twins]])


def _one_in_each_row(space: fem.FunctionSpace, columns: NDArray, entries: NDArray) -> PETSc.Mat:
    rows = np.arange(len(columns) + 1, dtype=PETSc.IntType), columns.astype(PETSc.IntType), entries
    return PETSc.Mat().createAIJ([(len(columns), None)] * 2, csr=rows, comm=space.mesh.comm)
