"""The functions and marked regions that an energy holds, and whether a map keeps them."""

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import Cells, basis
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.isometry import Isometry

SAMPLED_CELLS, FEW = 1000, 64
# A mesh does not follow its data exactly. So an image may lie this far from where the data have
# the value that it should find, in diameters of a cell.
SLACK = 0.25
# A value at a single node has to be matched within this reach, in the same unit.
REACH = 0.55
# A node is probed from this share of the way to its cell's centre, as the data may jump at it.
INWARD = 1e-3
# Shares of a field's height: its rounding errors, and those that it may have if it was solved for.
ROUNDING, COMPUTED = 1e-6, 1e-3
# Errors of interpolation reach a few times the disagreement between neighbouring cells.
DISAGREEMENTS = 10


class FormData:
    """Data on a mesh move with it, so a turn of the mesh cannot show that they are lopsided."""

    def __init__(
        self, dofs: Dofs, given: Sequence[fem.Function], marked: Sequence[ufl.Integral]
    ) -> None:
        self._dofs, self._given, self._marked = dofs, given, marked
        self._last: tuple[Isometry, bool] | None = None
        self._telling = np.zeros(0, np.intp)
        """The nodes at which a map has failed. Others are likely to fail there too."""

    def are_kept(self, move: Isometry) -> bool:
        """Whether they are symmetric as far as the mesh resolves them; no if unsure. Collective."""
        if (fields := self._fields) is None or not fields:
            return fields is not None
        if self._last is None or self._last[0] is not move:
            # Most maps fail at once on a few of the samples.
            try:
                tests = self._finds_them_again, self._keeps_the_details
                self._last = move, all(test(move, few) for few in (True, False) for test in tests)
            except InputError:  # the map does not keep the domain
                self._last = move, False
        return self._last[1]

    def _finds_them_again(self, move: Isometry, few: bool) -> bool:
        """Whether the ranges of the data around some cells meet those around their images."""
        points, sizes, low, high = (each[:: 37 if few else 1] for each in self._samples)
        images = move.images(points, self._dofs)
        there = self._probe(images, images, sizes)
        odd = (np.maximum(low - there, there - high) > self._rounding).any(axis=1)
        least, most = self._ranges(images[odd], sizes[odd], SLACK)
        return self._all(np.maximum(low[odd] - most, least - high[odd]) <= self._rounding)

    def _keeps_the_details(self, move: Isometry, few: bool) -> bool:
        """Compares the data at a few or at all of their nodes, so no inclusion is too small."""
        rows = np.union1d(_some(len(self._nodes[0]), few), self._telling)
        points, sizes, here, nodal = (each[rows] for each in self._nodes)
        images = move.images(points, self._dofs)
        there = self._probe(images, images, sizes)
        odd = (np.abs(there - here) > self._rounding).any(axis=1)
        if self._all(~odd):
            return True
        # Where cells go to cells, the mesh is no excuse for a difference.
        alike = self._all(np.abs(there - here) <= COMPUTED * self._heights)
        if not alike and all(self._keeps_the_cells(move, each) for each in (True, False)):
            return False
        # Smooth data may differ only by their error of interpolation.
        beyond = np.abs(there - here) > DISAGREEMENTS * self._interpolation_error + self._rounding
        comm = self._dofs.comm
        if (comm.allreduce(beyond.sum(axis=0)) > comm.allreduce(len(here)) / 2).any():
            return False
        # The peak of a feature may lie between the probes around an image, hence the margin.
        odd = beyond.any(axis=1)
        least, most = self._ranges(images[odd], sizes[odd], REACH)
        margin = most - least + self._rounding
        missed = ((nodal[odd] < least - margin) | (nodal[odd] > most + margin)).any(axis=1)
        self._telling = np.union1d(self._telling, rows[odd][missed][:1])
        return self._all(~missed)

    def _keeps_the_cells(self, move: Isometry, few: bool) -> bool:
        rows = _some(len(self._cells.sizes), few)
        images, sizes = move.images(self._cells.centres[rows], self._dofs), self._cells.sizes[rows]
        found = self._cells.probe(images, images, 2 * sizes, self._centres)
        return self._all(np.linalg.norm(found - images, axis=1) <= 1e-6 * sizes)

    def _all(self, conditions: NDArray[np.bool_]) -> bool:
        return bool(self._dofs.comm.allreduce(bool(conditions.all()), MPI.LAND))

    @cached_property
    def _samples(self) -> tuple[Array, Array, Array, Array]:
        """Some cells' centres and sizes, and the least and largest data around them."""
        chosen = slice(None, None, len(self._cells.nodes) // SAMPLED_CELLS + 1)
        points, sizes = self._cells.centres[chosen], self._cells.sizes[chosen]
        return points, sizes, *self._ranges(points, sizes, SLACK)

    @cached_property
    def _nodes(self) -> tuple[Array, Array, Array, Array]:
        """Points beside the richest field's nodes, their cells' sizes, and the data at both."""
        cells, fields = self._cells, self._fields or []
        space = max((each.function_space for each in fields), key=lambda x: x.ufl_element().dim)
        _, first = np.unique(space.dofmap.list[: len(cells.nodes)], return_index=True)
        owners, columns = np.divmod(first, space.ufl_element().dim)

        def values(field: fem.Function, reference: Array) -> Array:
            weights = basis(field.ufl_element().basix_element, reference)[0][columns]
            return (weights * field.x.array[field.function_space.dofmap.list[owners]]).sum(axis=1)

        nodes = space.ufl_element().basix_element.points
        inside = nodes + INWARD * (cells.middle - nodes)
        beside, nodal = (np.transpose([values(x, at) for x in fields]) for at in (inside, nodes))
        shapes = basis(cells.element, inside)[0][columns]
        points = np.einsum("pn,png->pg", shapes, cells.x[cells.nodes[owners]])
        return points, cells.sizes[owners], beside, nodal

    @cached_property
    def _heights(self) -> Array:
        heights = np.array([np.abs(each.x.array).max(initial=0) for each in self._fields or []])
        self._dofs.comm.Allreduce(MPI.IN_PLACE, heights, MPI.MAX)
        return heights

    @property
    def _rounding(self) -> Array:
        return ROUNDING * self._heights

    @cached_property
    def _interpolation_error(self) -> Array:
        """For each field, by how much the polynomials of neighbouring cells mostly disagree."""
        points, sizes = self._samples[:2]
        anchors, count = self._around(points, sizes, REACH), 2 * self._dofs.axes + 1
        points, sizes = np.tile(points, (count, 1)), np.tile(sizes, count)
        own, other = (self._probe((points + anchors) / 2, x, sizes) for x in (points, anchors))
        return np.quantile(np.concatenate(self._dofs.comm.allgather(abs(own - other))), 0.8, axis=0)

    @cached_property
    def _centres(self) -> list[fem.Function]:
        """The coordinates of each cell's centre, as functions that are constant in the cell."""
        space, centres = fem.functionspace(self._dofs.space.mesh, ("DG", 0)), self._cells.centres
        functions = [fem.Function(space) for _ in centres.T]
        for function, values in zip(functions, centres.T, strict=True):
            function.x.array[space.dofmap.list[: len(values), 0]] = values
        return functions

    def _ranges(self, points: Array, sizes: Array, reach: float) -> tuple[Array, Array]:
        around, count = self._around(points, sizes, reach), 2 * self._dofs.axes + 1
        values = self._probe(around, around, np.tile(sizes, count))
        values = values.reshape(count, len(points), values.shape[1])
        return values.min(axis=0), values.max(axis=0)

    def _around(self, points: Array, sizes: Array, reach: float) -> Array:
        """The points, and then each moved both ways along each axis."""
        axes = np.eye(self._dofs.axes)
        steps = np.vstack([0 * axes[:1], axes, -axes])
        return (points + reach * sizes[:, None] * steps[:, None]).reshape(-1, len(axes))

    def _probe(self, points: Array, anchors: Array, sizes: Array) -> Array:
        """The data at the points, from the cells at the anchors, which may lie a little outside."""
        return self._cells.probe(points, anchors, 3 * sizes, self._fields or [])

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self._dofs.space.mesh)

    @cached_property
    def _fields(self) -> list[fem.Function] | None:
        """All data as scalar Lagrange functions; None if some are of another kind."""
        mesh = self._dofs.space.mesh
        fields = [*self._given, *map(self._indicator, self._marked)]
        plain = (
            each is not None
            and each.function_space.mesh.ufl_domain() is mesh.ufl_domain()
            and each.ufl_shape == ()
            and each.ufl_element().element_family == basix.ElementFamily.P
            and each.ufl_element().basix_element.interpolation_is_identity
            for each in fields
        )
        return fields if all(plain) else None

    def _indicator(self, integral: ufl.Integral) -> fem.Function | None:
        """The function that is 1 on the cells or at the vertices that an integral runs over."""
        mesh, tags = self._dofs.space.mesh, integral.subdomain_data()
        if not hasattr(tags, "values"):
            return None
        entities = tags.indices[np.isin(tags.values, integral.subdomain_id())]
        of_cells = tags.dim == mesh.topology.dim
        space = fem.functionspace(mesh, ("DG", 0) if of_cells else ("Lagrange", 1))
        mesh.topology.create_connectivity(tags.dim, mesh.topology.dim)
        indicator = fem.Function(space)
        indicator.x.array[fem.locate_dofs_topological(space, tags.dim, entities)] = 1
        return indicator


def _some(count: int, few: bool) -> NDArray[np.intp]:
    return np.arange(0, count, count // FEW + 1 if few else 1)
