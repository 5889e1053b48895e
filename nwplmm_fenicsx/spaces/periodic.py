"""Makes the constraints that tie the unknowns of periodic sides together, and applies them."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.periods import MATCH_TOLERANCE, Period, lattice
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.spaces.components import Component, components_of
from nwplmm_fenicsx.spaces.dofs import Dofs, PeriodicConstraints, dof_numbers


def periodic_constraints_for(
    space: fem.FunctionSpace, domain: Domain
) -> PeriodicConstraints | None:
    """Return the periodic constraints of a space, or None without periodic sides. Collective.

    Every rank matches all nodes of the sides, which are few compared with the nodes of the mesh.
    """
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
    node_of = connected_components(graph, directed=False)[1]
    first, last = np.multiply(space.dofmap.index_map.local_range, space.dofmap.index_map_bs)
    masters, own = np.arange(first, last), (first <= tied) & (tied < last)
    masters[tied[own] - first] = tied[np.unique(node_of, return_index=True)[1]][node_of[own]]
    dependent = np.flatnonzero(masters != np.arange(first, last))
    matrix = _one_in_each_row(space, masters, np.ones(len(masters)))
    return PeriodicConstraints(matrix, dependent, domain.periodic_facets(), lattice(domain.periods))


def periodic_matrix(matrix: PETSc.Mat, dofs: Dofs) -> PETSc.Mat:
    """Restrict a matrix to the periodic functions, with 1 for each fixed unknown. Collective."""
    assert dofs.periodic is not None
    free, spread = dofs.ones(), dofs.periodic.matrix.copy()
    spread.diagonalScale(None, free)
    result = matrix.ptap(spread)
    identity = _one_in_each_row(dofs.space, dof_numbers(dofs.space)[: dofs.owned], 1 - free.array)
    result.axpy(1.0, identity, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return result


def _pairs(component: Component, numbers: NDArray, domain: Domain, period: Period) -> NDArray:
    """Return two rows of global numbers: one side's unknowns, and their images. Collective."""
    from scipy.spatial import KDTree

    def side(name: str) -> tuple[NDArray, NDArray]:
        """Gather the global numbers and the coordinates of all unknowns on a side."""
        indices = np.unique(component.on_facets(domain.boundaries[name])[1])
        parts = domain.mesh.comm.allgather((numbers[indices], component.points.T[indices]))
        found, points = map(np.concatenate, zip(*parts, strict=True))
        found, first = np.unique(found, return_index=True)
        return found, points[first]

    (sources, points), (images, image_points) = side(period.source), side(period.image)
    gaps, matches = KDTree(image_points).query(points @ period.matrix.T + period.shift)
    size = np.ptp(np.vstack([points, image_points]), axis=0).max()
    # The vertices match within MATCH_TOLERANCE. Nodes of higher degree get some more room.
    if len(sources) != len(images) or not (gaps <= 10 * MATCH_TOLERANCE * size).all():
        raise InputError(
            f"the nodes of the periodic sides {period.source!r} and {period.image!r} do not "
            "match. They need the same mesh and continuous elements, and must not be moved."
        )
    return np.array([sources, images[matches]])


def _one_in_each_row(space: fem.FunctionSpace, columns: NDArray, entries: NDArray) -> PETSc.Mat:
    """Make a square matrix that has one entry in each row, in the given column."""
    rows = np.arange(len(columns) + 1, dtype=PETSc.IntType), columns.astype(PETSc.IntType), entries
    return PETSc.Mat().createAIJ([(len(columns), None)] * 2, csr=rows, comm=space.mesh.comm)
