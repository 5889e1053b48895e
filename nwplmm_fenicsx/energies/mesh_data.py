"""Tests whether the functions and marked regions in an energy are invariant under an isometry."""

from collections.abc import Sequence
from dataclasses import dataclass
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


@dataclass(frozen=True)
class DataSymmetryThresholds:
    """The numbers that decide whether data on a mesh are invariant under an isometry.

    Lengths are in cell diameters, and differences are fractions of a field's max_abs.
    """

    sampled_cells: int = 1000
    """The ranges of the data are compared around about so many cells of each rank."""
    first_stride: int = 37
    """A first pass takes one in so many sampled cells, since most isometries fail at once."""
    first_points: int = 64
    """The first pass over the nodes or the cell centres takes about so many of them."""
    range_radius: float = 0.25
    """The range of the data around a point is taken within this distance, because a mesh does not
    follow its data exactly."""
    node_radius: float = 0.55
    """A value at a single node has to be found within this distance of the node's image. Just
    over half a diameter reaches into the neighbouring cells."""
    inward: float = 1e-3
    """A node is probed from this fraction of the way to its cell's centre, as data may jump."""
    outside: float = 3.0
    """A probe may lie outside the mesh by so many times the gap that `Cells.probe` accepts."""
    centre_outside: float = 2.0
    """The image of a cell's centre may lie outside the mesh by so many times that gap."""
    same_centre: float = 1e-6
    """The image of a cell's centre is another cell's centre if it lies this near."""
    rounding: float = 1e-6
    """Differences below this are rounding errors, even for data read in single precision."""
    solver_error: float = 1e-3
    """Differences below this are allowed on a symmetric mesh, for data that a solver computed."""
    quantile: float = 0.8
    """This quantile of the disagreement between neighbouring cells is taken as the typical one.
    The cells at a jump of the data lie above it."""
    disagreements: float = 10.0
    """An error of interpolation may reach so many times the typical disagreement."""


THRESHOLDS = DataSymmetryThresholds()


class MeshData:
    """The data of an energy that lie on the mesh: functions and marked regions.

    The formulas in a UFL energy are tested by moving the mesh. But these data move with it, so they
    have to be compared at points and at the images of those points. All methods are collective.
    """

    def __init__(
        self, dofs: Dofs, functions: Sequence[fem.Function], marked: Sequence[ufl.Integral] = ()
    ) -> None:
        self._dofs, self._functions, self._marked = dofs, functions, marked
        self._last: tuple[Isometry, bool] | None = None
        self._failed_nodes = np.zeros(0, np.intp)
        """The nodes at which an isometry has failed, and others are likely to fail too."""

    def is_invariant_under(self, isometry: Isometry) -> bool:
        """Whether the data are invariant as far as the mesh resolves them; False if unsure."""
        if not self._fields:
            return self._fields is not None
        if self._last is None or self._last[0] is not isometry:
            # Most isometries fail at once on a few of the samples.
            tests = self._ranges_match, self._nodal_values_match
            try:
                passes = all(test(isometry, few) for few in (True, False) for test in tests)
            except InputError:  # the isometry does not map the domain onto itself
                passes = False
            self._last = isometry, passes
        return self._last[1]

    def _ranges_match(self, isometry: Isometry, few: bool) -> bool:
        """Whether the ranges of the data around some cells overlap those around their images."""
        stride = THRESHOLDS.first_stride if few else 1
        points, sizes, low, high = (each[::stride] for each in self._samples)
        images = isometry.images(points, self._dofs)
        there = self._probe(images, images, sizes)
        differs = (np.maximum(low - there, there - high) > self._rounding).any(axis=1)
        least, most = self._ranges(images[differs], sizes[differs], THRESHOLDS.range_radius)
        return self._all(np.maximum(low[differs] - most, least - high[differs]) <= self._rounding)

    def _nodal_values_match(self, isometry: Isometry, few: bool) -> bool:
        """Compare the data at a few nodes, or at all nodes so that no small inclusion is missed."""
        rows = np.union1d(_sample_rows(len(self._nodes[0]), few), self._failed_nodes)
        points, sizes, here, nodal = (each[rows] for each in self._nodes)
        images = isometry.images(points, self._dofs)
        there = self._probe(images, images, sizes)
        differs = (np.abs(there - here) > self._rounding).any(axis=1)
        if self._all(~differs):
            return True
        # If cells map onto cells, interpolation cannot explain a difference.
        alike = self._all(np.abs(there - here) <= THRESHOLDS.solver_error * self._max_abs)
        if not alike and all(self._maps_cells_to_cells(isometry, each) for each in (True, False)):
            return False
        # Smooth data may differ only by their error of interpolation.
        allowed = THRESHOLDS.disagreements * self._interpolation_error + self._rounding
        beyond = np.abs(there - here) > allowed
        # A field that differs at most of its nodes is not invariant.
        comm = self._dofs.comm
        if (comm.allreduce(beyond.sum(axis=0)) > comm.allreduce(len(here)) / 2).any():
            return False
        # The peak of a feature may lie between the probes around an image, hence the margin.
        differs = beyond.any(axis=1)
        least, most = self._ranges(images[differs], sizes[differs], THRESHOLDS.node_radius)
        margin = most - least + self._rounding
        missed = ((nodal[differs] < least - margin) | (nodal[differs] > most + margin)).any(axis=1)
        self._failed_nodes = np.union1d(self._failed_nodes, rows[differs][missed][:1])
        return self._all(~missed)

    def _maps_cells_to_cells(self, isometry: Isometry, few: bool) -> bool:
        """Whether the images of a few cell centres, or of all, are cell centres again."""
        rows = _sample_rows(len(self._cells.sizes), few)
        images = isometry.images(self._cells.centres[rows], self._dofs)
        sizes = self._cells.sizes[rows]
        found = self._cells.probe(images, images, THRESHOLDS.centre_outside * sizes, self._centres)
        return self._all(np.linalg.norm(found - images, axis=1) <= THRESHOLDS.same_centre * sizes)

    def _all(self, conditions: NDArray[np.bool_]) -> bool:
        return bool(self._dofs.comm.allreduce(bool(conditions.all()), MPI.LAND))

    @cached_property
    def _samples(self) -> tuple[Array, Array, Array, Array]:
        """The centres and sizes of some cells, and the least and largest data around them."""
        chosen = slice(None, None, len(self._cells.nodes) // THRESHOLDS.sampled_cells + 1)
        points, sizes = self._cells.centres[chosen], self._cells.sizes[chosen]
        return points, sizes, *self._ranges(points, sizes, THRESHOLDS.range_radius)

    @cached_property
    def _nodes(self) -> tuple[Array, Array, Array, Array]:
        """The points beside the nodes of the field of highest degree, with their cells' sizes.

        The last two arrays hold the data at those points, and at the nodes themselves.
        """
        cells, fields = self._cells, self._fields or []
        space = max((each.function_space for each in fields), key=lambda x: x.ufl_element().dim)
        _, first = np.unique(space.dofmap.list[: len(cells.nodes)], return_index=True)
        owners, columns = np.divmod(first, space.ufl_element().dim)

        def values(field: fem.Function, reference: Array) -> Array:
            weights = basis(field.ufl_element().basix_element, reference)[0][columns]
            return (weights * field.x.array[field.function_space.dofmap.list[owners]]).sum(axis=1)

        nodes = space.ufl_element().basix_element.points
        inside = nodes + THRESHOLDS.inward * (cells.middle - nodes)
        beside, nodal = (np.transpose([values(x, at) for x in fields]) for at in (inside, nodes))
        shapes = basis(cells.element, inside)[0][columns]
        points = np.einsum("pn,png->pg", shapes, cells.x[cells.nodes[owners]])
        return points, cells.sizes[owners], beside, nodal

    @cached_property
    def _max_abs(self) -> Array:
        return np.array([self._dofs.max_abs(each.x.array) for each in self._fields or []])

    @property
    def _rounding(self) -> Array:
        return THRESHOLDS.rounding * self._max_abs

    @cached_property
    def _interpolation_error(self) -> Array:
        """For each field, the typical disagreement between neighbouring cells' polynomials."""
        points, sizes = self._samples[:2]
        anchors = self._around(points, sizes, THRESHOLDS.node_radius)
        count = 2 * self._dofs.axes + 1
        points, sizes = np.tile(points, (count, 1)), np.tile(sizes, count)
        own, other = (self._probe((points + anchors) / 2, x, sizes) for x in (points, anchors))
        disagreements = np.concatenate(self._dofs.comm.allgather(abs(own - other)))
        return np.quantile(disagreements, THRESHOLDS.quantile, axis=0)

    @cached_property
    def _centres(self) -> list[fem.Function]:
        """The coordinates of each cell's centre, as functions that are constant in the cell."""
        space, centres = fem.functionspace(self._dofs.space.mesh, ("DG", 0)), self._cells.centres
        functions = [fem.Function(space) for _ in centres.T]
        for function, values in zip(functions, centres.T, strict=True):
            function.x.array[space.dofmap.list[: len(values), 0]] = values
        return functions

    def _ranges(self, points: Array, sizes: Array, radius: float) -> tuple[Array, Array]:
        """Return the least and the largest data on the stencil `_around` each point."""
        around, count = self._around(points, sizes, radius), 2 * self._dofs.axes + 1
        values = self._probe(around, around, np.tile(sizes, count))
        values = values.reshape(count, len(points), values.shape[1])
        return values.min(axis=0), values.max(axis=0)

    def _around(self, points: Array, sizes: Array, radius: float) -> Array:
        """Return the points, followed by their shifts in both directions along each axis."""
        axes = np.eye(self._dofs.axes)
        steps = np.vstack([0 * axes[:1], axes, -axes])
        return (points + radius * sizes[:, None] * steps[:, None]).reshape(-1, len(axes))

    def _probe(self, points: Array, anchors: Array, sizes: Array) -> Array:
        """Evaluate the data at the points, with the polynomials of the cells at the anchors."""
        return self._cells.probe(points, anchors, THRESHOLDS.outside * sizes, self._fields or [])

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self._dofs.space.mesh)

    @cached_property
    def _fields(self) -> list[fem.Function] | None:
        """All data as scalar Lagrange functions, or None if some data are of another kind."""
        mesh = self._dofs.space.mesh
        fields = [*self._functions, *map(self._indicator, self._marked)]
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
        """Make a function that is 1 on the cells, or at the vertices, under a marked integral."""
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


def _sample_rows(count: int, few: bool) -> NDArray[np.intp]:
    """Return all indices below `count`, or with `few` an evenly spread sample of them."""
    return np.arange(0, count, count // THRESHOLDS.first_points + 1 if few else 1)
