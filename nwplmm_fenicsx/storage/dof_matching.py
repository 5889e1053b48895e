"""Finds the row that each dof of a function space has in the stored files.

The space's mesh may be distributed over other ranks than the stored mesh was, and may list its
points, its cells and each cell's vertices in another order. First each cell is paired with a
stored cell. The pairing is then verified by the nodes' coordinates, and gives the dofs' rows.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from nwplmm_fenicsx.parallel import Exchange
from nwplmm_fenicsx.spaces.cells import cell_nodes, node_coordinates
from nwplmm_fenicsx.storage.distributed_rows import RowSelection, batches, block_offsets, index_type
from nwplmm_fenicsx.storage.hdf5 import Reader
from nwplmm_fenicsx.storage.layout import Layout, reference_dofs
from nwplmm_fenicsx.storage.stored_mesh import read_geometry

# Two nodes are the same up to this fraction of the largest coordinate. It allows only for the
# rounding errors of building a mesh again. docs/format.md states this value.
_COORDINATE_ROUNDING = 64 * float(np.finfo(np.float64).eps)
# On the unit reference cell, this is far above rounding, and far below the spacing of the nodes.
_REFERENCE_ROUNDING = 1e-10
# The normal of the slabs in `nearest_cells`. Any direction serves that is skew to a regular grid.
_SKEW_DIRECTION = np.array([0.7548776662, 0.5698402910, 0.3247179572])
_SAMPLES_PER_RANK = 100


def stored_rows(file: Reader, layout: Layout, space: fem.FunctionSpace) -> RowSelection | None:
    """Find the rows of this rank's own dofs. Another mesh gives None. Collective."""
    if space.dofmap.index_map.size_global != layout.dof_rows:
        return None
    matcher = _Matcher(file, layout, space)
    origins = np.asarray(space.mesh.topology.original_cell_index)
    # The pairings are tried from the cheapest on. The first holds for a mesh that was read from
    # this file, the second for one that was built from the same input, the third for any mesh.
    return (
        matcher.dof_rows(origins)
        or matcher.dof_rows(matcher.cells_by_origin(file, origins))
        or matcher.dof_rows(matcher.nearest_cells())
    )


class _Matcher:
    """Compares a space with the stored one, cell by cell. All methods are collective.

    `x` and `nodes` are this rank's part of the space's mesh. `points`, `cells` and `cell_dofs` are
    this rank's blocks of the stored arrays, which in general hold other cells.
    """

    def __init__(self, file: Reader, layout: Layout, space: fem.FunctionSpace) -> None:
        self.layout, self.space, self.comm = layout, space, space.mesh.comm
        mesh, geometry = space.mesh, layout.ufl_geometry()
        self.x, self.nodes = node_coordinates(mesh), cell_nodes(mesh)
        self.vertices = np.asarray(geometry.reference_geometry)
        self.reference_nodes = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
        self.reference_dofs = reference_dofs(space.ufl_element())

        shape = self.reference_nodes.shape
        self.stored_nodes = file.read_whole("reference_nodes", np.float64, shape)
        self.stored_dofs = file.read_whole("reference_dofs", np.float64, self.reference_dofs.shape)
        self.points, self.cells = read_geometry(file, layout)
        shape, total = (layout.cells, len(self.stored_dofs)), layout.dof_rows
        self.cell_dofs = file.read_rows("cell_dofs", index_type(total), shape, below=total)
        largest = self.comm.allreduce(np.abs(self.points).max(initial=0), op=MPI.MAX)
        self.tolerance = _COORDINATE_ROUNDING * largest

    def dof_rows(self, cell_rows: NDArray) -> RowSelection | None:
        """Find the rows of the own dofs, given the row of each local cell in the stored mesh.

        The result is None on all ranks if any cell differs from its stored partner, or if the
        dofs do not correspond one to one.
        """
        comm, layout, dofmap = self.comm, self.layout, self.space.dofmap
        if not self._in_range(cell_rows, len(self.nodes)):
            return None
        owned = dofmap.index_map.size_local
        rows = np.full(owned + dofmap.index_map.num_ghosts, -1, self.cell_dofs.dtype)
        for batch in batches(len(cell_rows), comm):
            cells = RowSelection(comm, layout.cells, cell_rows[batch])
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
            if not self._on_all_ranks(consistent):
                return None
        # Every own dof lies in a local cell, so each has a row now.
        selection = RowSelection(comm, layout.dof_rows, rows[:owned])
        return selection if self._on_all_ranks(selection.put(np.ones(owned, bool)).all()) else None

    def cells_by_origin(self, file: Reader, origins: NDArray) -> NDArray:
        """Pair each local cell with the stored cell of the same original index, or with -1."""
        comm, total = self.comm, self.layout.cells
        stored = file.read_rows("original_cells", np.int64, (total, 1))[:, 0]
        if not (self._in_range(stored, len(stored)) and self._in_range(origins, len(self.nodes))):
            return np.full(len(self.nodes), -1)
        by_origin = RowSelection(comm, total, stored).put(self._rows_of_block())
        return RowSelection(comm, total, origins).take(by_origin)

    def nearest_cells(self) -> NDArray:
        """Pair each local cell with the stored cell that has the same centre, or with -1."""
        from scipy.spatial import KDTree

        comm, dimension = self.comm, self.x.shape[1]
        stored = np.empty((len(self.cells), dimension))
        local = np.empty((len(self.nodes), dimension))
        for batch in batches(len(stored), comm):
            stored[batch] = self._coordinates(self.cells[batch]).mean(axis=1)
        for batch in batches(len(local), comm):
            local[batch] = self.x[self.nodes[batch]].mean(axis=1)

        # Space is cut into slabs with equally many centres, and each rank searches one slab. A
        # stored centre near a cut goes to both sides. Centres that agree in each coordinate up
        # to the tolerance are less than `reach` apart.
        direction = _SKEW_DIRECTION[:dimension]
        positions, reach = stored @ direction, 4 * self.tolerance
        sample = np.concatenate(
            comm.allgather(positions[:: len(positions) // _SAMPLES_PER_RANK + 1])
        )
        cuts = np.quantile(sample, np.arange(1, comm.size) / comm.size)
        low, high = np.searchsorted(cuts, [positions - reach, positions + reach])
        sent = np.concatenate([np.arange(len(stored)), np.flatnonzero(low != high)])
        # `offers` sends the stored centres to their slabs, and `questions` the local centres.
        offers = Exchange(comm, np.concatenate([low, high[low != high]]))
        tree = KDTree(offers.forth(stored[sent]), balanced_tree=False, compact_nodes=False)
        answers = np.append(offers.forth(self._rows_of_block()[sent]), -1)
        questions = Exchange(comm, np.searchsorted(cuts, local @ direction))
        _, nearest = tree.query(questions.forth(local), distance_upper_bound=reach)
        return questions.back(answers[nearest])

    def _rows_of_block(self) -> NDArray:
        start = block_offsets(self.layout.cells, self.comm)[self.comm.rank]
        return np.arange(start, start + len(self.cells))

    def _in_range(self, rows: NDArray, count: int) -> bool:
        """Tell whether every rank has `count` rows, all of which are rows of stored cells."""
        are_stored = ((rows >= 0) & (rows < self.layout.cells)).all()
        return self._on_all_ranks(len(rows) == count and are_stored)

    def _on_all_ranks(self, holds: bool | np.bool_) -> bool:
        return self.comm.allreduce(bool(holds), op=MPI.LAND)

    def _coordinates(self, cells: NDArray) -> NDArray:
        """Fetch the coordinates of stored cells, indexed by cell, node and axis."""
        points = RowSelection(self.comm, self.layout.points, cells.ravel()).take(self.points)
        return points.reshape(*cells.shape, self.x.shape[1])

    def _aligned(self, local: NDArray, stored: NDArray, dofs: NDArray) -> NDArray | None:
        """Reorder each stored cell's dofs to the local cell's order. Unequal cells give None."""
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
            nodes = self._permutation(self.reference_nodes, self.stored_nodes, order)
            columns = self._permutation(self.reference_dofs, self.stored_dofs, order)
            if nodes is None or columns is None:
                return None
            if not self._same(local[members], stored[members].take(nodes, axis=1)):
                return None
            dofs[members] = dofs[members].take(columns, axis=1)
        return dofs

    def _same(self, local: NDArray, stored: NDArray) -> bool:
        return np.abs(local - stored).max(initial=0) <= self.tolerance

    def _permutation(self, local: NDArray, stored: NDArray, order: NDArray) -> NDArray | None:
        """Find the stored reference point that corresponds to each local reference point.

        The local cell's vertex i is the stored cell's vertex order[i]. The result is None if this
        order is no symmetry of the points.
        """
        dimension = self.vertices.shape[1]
        ones = np.ones((len(self.vertices), 1))
        affine = np.linalg.lstsq(np.hstack([self.vertices, ones]), self.vertices[order])[0]
        moved = local.copy()
        moved[:, :dimension] = local[:, :dimension] @ affine[:-1] + affine[-1]
        nearest = _nearest(moved, stored)
        return nearest if np.abs(moved - stored[nearest]).max() < _REFERENCE_ROUNDING else None


def _nearest(points: NDArray, candidates: NDArray) -> NDArray:
    """Give the index of the nearest candidate for each point. Leading axes count cells."""
    squares = sum(
        (points[..., :, None, axis] - candidates[..., None, :, axis]) ** 2
        for axis in range(points.shape[-1])
    )
    return np.argmin(squares, axis=-1)
