"""Finds the stored row of every dof, for a space on any distribution of the stored mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import GhostMode
from numpy.typing import NDArray

from nwplmm_fenicsx.parallel import Exchange
from nwplmm_fenicsx.spaces.cells import cell_nodes, node_coordinates
from nwplmm_fenicsx.storage.distributed_rows import Selection, batches, even_offsets, index_type
from nwplmm_fenicsx.storage.elements import reference_dofs
from nwplmm_fenicsx.storage.hdf5 import Reader
from nwplmm_fenicsx.storage.layout import Layout
from nwplmm_fenicsx.storage.safe_io import damaged
from nwplmm_fenicsx.storage.stored_mesh import read_geometry, read_mesh

# Coordinates agree if they differ by rounding, relative to the largest of them.
ROUNDING = 64 * np.finfo(np.float64).eps


def read_space(file: Reader, layout: Layout, comm: MPI.Comm) -> tuple[fem.FunctionSpace, Selection]:
    """The stored space on a new mesh with ghost cells, and its `stored_rows`. Collective."""
    mesh = read_mesh(file, layout, comm, GhostMode.shared_facet)
    space = fem.functionspace(mesh, layout.ufl_element())
    if (rows := stored_rows(file, layout, space)) is None:
        raise damaged(file.path, "its dofs do not fit its cells")
    return space, rows


def stored_rows(file: Reader, layout: Layout, space: fem.FunctionSpace) -> Selection | None:
    """The rows of this rank's own dofs; None if the mesh is not the stored one. Collective."""
    if space.dofmap.index_map.size_global != layout.dof_rows:
        return None
    matcher = _Matcher(file, layout, space)
    origins = np.asarray(space.mesh.topology.original_cell_index)
    # The mesh was read from this file, or built from the same input, or else in some other way.
    return (
        matcher.dofs(origins)
        or matcher.dofs(matcher.cells_from(file, origins))
        or matcher.dofs(matcher.nearest_cells())
    )


class _Matcher:
    """Compares a space with the stored one, cell by cell. All is collective."""

    def __init__(self, file: Reader, layout: Layout, space: fem.FunctionSpace) -> None:
        self.layout, self.space, self.comm = layout, space, space.mesh.comm
        mesh, geometry = space.mesh, layout.ufl_geometry()
        self.x, self.nodes = node_coordinates(mesh), cell_nodes(mesh)
        self.vertices = np.asarray(geometry.reference_geometry)
        self.reference_nodes = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
        self.reference_dofs = reference_dofs(space.ufl_element())

        self.stored_nodes = file.small("reference_nodes", np.float64, self.reference_nodes.shape)
        self.stored_dofs = file.small("reference_dofs", np.float64, self.reference_dofs.shape)
        self.points, self.cells = read_geometry(file, layout)
        shape, total = (layout.cells, len(self.stored_dofs)), layout.dof_rows
        self.cell_dofs = file.rows("cell_dofs", index_type(total), shape, below=total)
        largest = self.comm.allreduce(np.abs(self.points).max(initial=0), op=MPI.MAX)
        self.tolerance = ROUNDING * largest

    def dofs(self, cell_rows: NDArray) -> Selection | None:
        """The rows of the own dofs, if each local cell is the stored cell in `cell_rows`."""
        comm, layout, dofmap = self.comm, self.layout, self.space.dofmap
        if not self._are_cells(cell_rows, len(self.nodes)):
            return None
        owned = dofmap.index_map.size_local
        rows = np.full(owned + dofmap.index_map.num_ghosts, -1, self.cell_dofs.dtype)
        for batch in batches(len(cell_rows), comm):
            cells = Selection(comm, layout.cells, cell_rows[batch])
            stored = self._aligned(
                self.x[self.nodes[batch]],
                self._coordinates(cells.take(self.cells)),
                cells.take(self.cell_dofs),
            )
            consistent = False
            if stored is not None:
                dofs = dofmap.list[batch]
                before = rows[dofs]
                rows[dofs] = stored
                agreed = (rows[dofs] == stored) & ((before < 0) | (before == stored))
                consistent = agreed.all()
            if not self._everywhere(consistent):
                return None
        if not self._everywhere((rows[:owned] >= 0).all()):
            return None
        selection = Selection(comm, layout.dof_rows, rows[:owned])
        return selection if self._everywhere(selection.put(np.ones(owned, bool)).all()) else None

    def cells_from(self, file: Reader, origins: NDArray) -> NDArray:
        """For each local cell the stored cell with the same original index, or -1."""
        comm, total = self.comm, self.layout.cells
        stored = file.rows("original_cells", np.int64, (total, 1))[:, 0]
        if not (self._are_cells(stored, len(stored)) and self._are_cells(origins, len(self.nodes))):
            return np.full(len(self.nodes), -1)
        by_origin = Selection(comm, total, stored).put(self._own_cell_rows())
        return Selection(comm, total, origins).take(by_origin)

    def nearest_cells(self) -> NDArray:
        """For each local cell the stored cell with the same centre, or -1."""
        from scipy.spatial import KDTree

        comm, dimension = self.comm, self.x.shape[1]
        stored, local = (
            np.empty((len(self.cells), dimension)),
            np.empty((len(self.nodes), dimension)),
        )
        for batch in batches(len(stored), comm):
            stored[batch] = self._coordinates(self.cells[batch]).mean(axis=1)
        for batch in batches(len(local), comm):
            local[batch] = self.x[self.nodes[batch]].mean(axis=1)

        # Each rank searches one slab across a direction that no grid follows.
        direction = np.array([0.7548776662, 0.5698402910, 0.3247179572])[:dimension]
        heights, reach = stored @ direction, 4 * self.tolerance
        sample = np.concatenate(comm.allgather(heights[:: len(heights) // 100 + 1]))
        cuts = np.quantile(sample, np.arange(1, comm.size) / comm.size)
        low, high = np.searchsorted(cuts, heights - reach), np.searchsorted(cuts, heights + reach)
        sent = np.concatenate([np.arange(len(stored)), np.flatnonzero(low != high)])
        offers = Exchange(comm, np.concatenate([low, high[low != high]]))
        tree = KDTree(offers.forth(stored[sent]), balanced_tree=False, compact_nodes=False)
        answers = np.append(offers.forth(self._own_cell_rows()[sent]), -1)
        questions = Exchange(comm, np.searchsorted(cuts, local @ direction))
        _, nearest = tree.query(questions.forth(local), distance_upper_bound=reach)
        return questions.back(answers[nearest])

    def _own_cell_rows(self) -> NDArray:
        start = even_offsets(self.layout.cells, self.comm)[self.comm.rank]
        return np.arange(start, start + len(self.cells))

    def _are_cells(self, rows: NDArray, count: int) -> bool:
        in_range = ((rows >= 0) & (rows < self.layout.cells)).all()
        return self._everywhere(len(rows) == count and in_range)

    def _everywhere(self, holds: bool | np.bool_) -> bool:
        return self.comm.allreduce(bool(holds), op=MPI.LAND)

    def _coordinates(self, cells: NDArray) -> NDArray:
        points = Selection(self.comm, self.layout.points, cells.ravel()).take(self.points)
        return points.reshape(*cells.shape, self.x.shape[1])

    def _aligned(self, local: NDArray, stored: NDArray, dofs: NDArray) -> NDArray | None:
        """The stored cells' dofs in the local cells' order; None if their nodes differ."""
        count = len(self.vertices)
        # The same cell may list its vertices in another order, as after parallel refinement.
        orders, groups = np.arange(count)[None], np.zeros(len(local), int)
        if not self._same(local[:, :count], stored[:, :count]):
            nearest = _nearest(local[:, :count], stored[:, :count])
            codes = nearest @ count ** np.arange(count)
            _, first, groups = np.unique(codes, return_index=True, return_inverse=True)
            orders = nearest[first]
        for group, order in enumerate(orders):
            members = slice(None) if len(orders) == 1 else groups == group
            nodes = self._turned(self.reference_nodes, self.stored_nodes, order)
            columns = self._turned(self.reference_dofs, self.stored_dofs, order)
            if nodes is None or columns is None:
                return None
            if not self._same(local[members], stored[members].take(nodes, axis=1)):
                return None
            dofs[members] = dofs[members].take(columns, axis=1)
        return dofs

    def _same(self, local: NDArray, stored: NDArray) -> bool:
        return np.abs(local - stored).max(initial=0) <= self.tolerance

    def _turned(self, local: NDArray, stored: NDArray, order: NDArray) -> NDArray | None:
        """Which stored reference point each local one is, if vertex i is stored as order[i]."""
        dimension = self.vertices.shape[1]
        ones = np.ones((len(self.vertices), 1))
        affine = np.linalg.lstsq(np.hstack([self.vertices, ones]), self.vertices[order])[0]
        moved = local.copy()
        moved[:, :dimension] = local[:, :dimension] @ affine[:-1] + affine[-1]
        nearest = _nearest(moved, stored)
        return nearest if np.abs(moved - stored[nearest]).max() < 1e-10 else None


def _nearest(points: NDArray, candidates: NDArray) -> NDArray:
    squares = sum(
        (points[..., :, None, axis] - candidates[..., None, :, axis]) ** 2
        for axis in range(points.shape[-1])
    )
    return np.argmin(squares, axis=-1)
