"""Reads UFL integrands as expression trees, and evaluates their terminals at points of the cells.

`Sampler` is the one reader of UFL terminals. The kernels in `pointwise.py`, the checks in
`densities.py` and the error estimate for under-resolved data all name and evaluate through it.
"""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray
from ufl.core.expr import Expr

from nwplmm_fenicsx.domains.local_mesh import own_cell_count
from nwplmm_fenicsx.expressions.from_ufl import Untranslatable, from_ufl, lowered
from nwplmm_fenicsx.expressions.intervals import Interval
from nwplmm_fenicsx.expressions.tree import Node, name
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import basis, cell_nodes, exterior_facets, node_coordinates
from nwplmm_fenicsx.spaces.components import Component, components_of
from nwplmm_fenicsx.spaces.quadrature import Quadrature


class Field(NamedTuple):
    """A scalar component of a function or, with an `axis`, its partial derivative in space."""

    function: fem.Function | None
    """The function; None stands for the test function."""
    component: int
    axis: int | None


class Points:
    """Points in some cells of a mesh, with the geometry at those points. No method communicates."""

    def __init__(self, mesh: Mesh, cells: NDArray[np.intp], reference: Array) -> None:
        """Take reference coordinates of the shape (cells or 1, points, reference axes)."""
        self._mesh, self.cells, self.shape = mesh, cells, (len(cells), reference.shape[1])
        self._reference = reference[:1] if (reference == reference[:1]).all() else reference
        self._geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._tables: dict[tuple[int, int], Array] = {}

    def table(self, element: object, derivatives: int) -> Array:
        """Tabulate an element's basis, with the shape (derivative, cells or 1, points, basis)."""
        if (key := (id(element), derivatives)) not in self._tables:
            cells, points, axes = self._reference.shape
            flat = basis(element, self._reference.reshape(-1, axes), derivatives)
            self._tables[key] = flat.reshape(len(flat), cells, points, flat.shape[2])
        return self._tables[key]

    @cached_property
    def x(self) -> Array:
        """The coordinates of the points in space, with the shape (cells, points, axes)."""
        return self.table(self._geometry, 0)[0] @ self._nodes

    @cached_property
    def tangents(self) -> Array:
        """The transposed Jacobians ∂x_i/∂ξ_j, with the shape (cells, points or 1, j, i)."""
        if self._mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            return (self._nodes[:, 1:] - self._nodes[:, :1])[:, None]
        return np.moveaxis(self.table(self._geometry, 1)[1:] @ self._nodes, 0, 2)

    @cached_property
    def inverse(self) -> Array:
        """The inverse Jacobians ∂ξ_j/∂x_i, with the shape (cells, points or 1, j, i)."""
        if self.tangents.shape[2:] == (3, 3):  # LAPACK is slow on so many small matrices
            return self._cofactors / self._determinants[:, :, None, None]
        return np.linalg.solve(self.tangents @ self.tangents.swapaxes(2, 3), self.tangents)

    def stretch(self, directions: Array) -> Array:
        """Return the volume that orthonormal directions of the reference cell span in space."""
        if len(directions) == 3:
            return abs(self._determinants)
        images = directions @ self.tangents
        return np.sqrt(abs(np.linalg.det(images @ images.swapaxes(2, 3))))

    @cached_property
    def _cofactors(self) -> Array:
        return np.cross(self.tangents[:, :, [1, 2, 0]], self.tangents[:, :, [2, 0, 1]])

    @cached_property
    def _determinants(self) -> Array:
        return np.einsum("cpi,cpi->cp", self._cofactors[:, :, 0], self.tangents[:, :, 0])

    @cached_property
    def _nodes(self) -> Array:
        return node_coordinates(self._mesh)[cell_nodes(self._mesh)[self.cells]]


class Sampler:
    """Gives names to the terminals of UFL forms on one mesh, and evaluates those names.

    The terminals are the coordinates, constants, and Lagrange functions with their gradients.
    Only `tree` and `leaf` are collective.
    """

    def __init__(self, u: fem.Function, components: list[Component]) -> None:
        """Read forms in the unknown `u`, whose space consists of these scalar `components`."""
        self.mesh, self._u, self._components = u.function_space.mesh, u, {u: components}
        self.coordinates = [f"x{axis}" for axis in range(node_coordinates(self.mesh).shape[1])]
        self.fields: dict[str, Field] = {}
        self._constants: dict[str, tuple[fem.Constant, tuple[int, ...]]] = {}
        self._names: dict[object, str] = {}

    def tree(self, integrand: Expr) -> Node:
        """Read a scalar integrand as a tree. Raises `Untranslatable` if no tree can hold it."""
        return from_ufl(lowered(integrand), self.leaf)

    def leaf(self, terminal: Expr, index: tuple[int, ...]) -> Node:
        """Name one entry of a terminal or of its gradient, or raise `Untranslatable`."""
        if isinstance(terminal, ufl.SpatialCoordinate):
            return name(self.coordinates[index[0]])
        if isinstance(terminal, fem.Constant):
            self._constants[text := self._name((terminal, index))] = terminal, index
            return name(text)
        axis = None
        if isinstance(terminal, ufl.classes.Grad):
            terminal, index, axis = terminal.ufl_operands[0], index[:-1], index[-1]
        is_test = isinstance(terminal, ufl.Argument)
        function = self._u if is_test else terminal
        if not self._is_lagrange_function(function):
            raise Untranslatable
        component = int(np.ravel_multi_index(index, function.ufl_shape)) if index else 0
        return name(self.name_of(Field(None if is_test else function, component, axis)))

    def name_of(self, field: Field) -> str:
        """Return the name that stands for a field in the trees."""
        self.fields[text := self._name(field)] = field
        return text

    def at(self, points: Points, names: Collection[str]) -> dict[str, Array]:
        """Evaluate names at points. A constant is one number, and all else has a row per cell.

        The entry under the empty name makes `evaluate` return a value for every point.
        """
        values, gradients = {"": np.broadcast_to(0.0, points.shape)}, dict[Field, Array]()
        for each in names:
            if each in self._constants:
                values[each] = self._constant(each)
            elif each in self.coordinates:
                values[each] = points.x[:, :, self.coordinates.index(each)]
            else:
                field = self.fields[each]
                component, nodal = self._nodal_values(field, points.cells)
                element, nodal = component.space.ufl_element().basix_element, nodal[:, :, None]
                if field.axis is None:
                    values[each] = (points.table(element, 0)[0] @ nodal)[:, :, 0]
                    continue
                if (key := field._replace(axis=0)) not in gradients:
                    # Differences of the nodal values keep a large constant from causing rounding.
                    slopes = (points.table(element, 1)[1:] @ (nodal - nodal[:, :1]))[..., 0]
                    gradients[key] = np.einsum("j...,...ji->...i", slopes, points.inverse)
                values[each] = gradients[key][:, :, field.axis]
        return values

    def values(
        self, cells: NDArray[np.intp], reference: Array, names: Collection[str]
    ) -> Mapping[str, Array]:
        """Evaluate names as `at` does, at points that are given by their reference coordinates."""
        return self.at(Points(self.mesh, cells, reference), names)

    def on_rule(self, rule: Quadrature, names: Collection[str]) -> dict[str, Array]:
        """Evaluate names at the points of a quadrature rule. A constant stays one number."""
        cells = np.arange(rule.cell_count) if isinstance(rule.cells, slice) else rule.cells
        values = self.values(cells, rule.reference_points[None], names)
        return {each: values[each] for each in names}

    def add_load(
        self, sums: Array, points: Points, number: int, source: Array, flux: Array | None
    ) -> None:
        """Add Σ (source v + flux·∇v) over the points to the local array `sums`.

        Here v runs over the basis functions of the component of u that has this `number`.
        """
        component = self._components[self._u][number]
        table = points.table(component.space.ufl_element().basix_element, flux is not None)
        by_cell = (source[:, None] @ table[0])[:, 0]
        if flux is not None:
            pulled_back = np.einsum("...ji,...i->j...", points.inverse, flux)
            by_cell = by_cell + (pulled_back[:, :, None] @ table[1:]).sum(axis=0)[:, 0]
        np.add.at(sums, component.dofs_in(points.cells), by_cell)

    def boxes(self) -> dict[str, Interval]:
        """Return bounds on every name over this rank's part of the mesh. Fields are unbounded."""
        boxes = dict.fromkeys(self.fields, Interval(np.asarray(-np.inf), np.asarray(np.inf)))
        for each, x in zip(self.coordinates, node_coordinates(self.mesh).T, strict=True):
            boxes[each] = Interval(x.min(initial=np.inf), x.max(initial=-np.inf))
        return boxes | {each: Interval(value, value) for each, value in self.constants().items()}

    def nodal_ranges(self, cells: NDArray[np.intp], names: Collection[str]) -> dict[str, Interval]:
        """Return the `boxes`, with the range of each named field's nodal values in each cell.

        A partial derivative counts as 0 throughout the cell.
        """
        ranges = self.boxes()
        for each in self.fields.keys() & names:
            # NumPy reduces faster along the first axis.
            nodal = np.ascontiguousarray(self._nodal_values(self.fields[each], cells)[1].T)
            nodal = nodal if self.fields[each].axis is None else 0 * nodal
            ranges[each] = Interval(nodal.min(axis=0), nodal.max(axis=0))
        return ranges

    def constants(self) -> dict[str, Array]:
        """Return the present value of each constant, by its name."""
        return {each: self._constant(each) for each in self._constants}

    def _constant(self, text: str) -> Array:
        constant, index = self._constants[text]
        return np.asarray(constant.value[index], float)

    def _nodal_values(self, field: Field, cells: NDArray[np.intp]) -> tuple[Component, Array]:
        """Return a field's component, and a row of its nodal values for each cell."""
        assert field.function is not None
        component = self._components[field.function][field.component]
        return component, field.function.x.array[component.dofs_in(cells)]

    def _is_lagrange_function(self, function: Expr) -> bool:
        """Whether each entry of a terminal is a Lagrange function on this mesh. Collective."""
        if not isinstance(function, fem.Function):
            return False
        space = function.function_space
        is_on_the_mesh = space.mesh.ufl_domain() is self.mesh.ufl_domain()
        if not is_on_the_mesh or space.ufl_element().is_quadrature:
            return False
        if function not in self._components:
            self._components[function] = components_of(space)
        return len(self._components[function]) == np.prod(function.ufl_shape)

    def _name(self, key: object) -> str:
        return self._names.setdefault(key, f"s{len(self._names)}")


def marked_entities(integral: ufl.Integral) -> NDArray[np.int32] | None:
    """Return the cells or facets that have an integral's tag, or None if it has no `MeshTags`."""
    tags = integral.subdomain_data()
    if not isinstance(tags, MeshTags):
        return None
    return tags.indices[np.isin(tags.values, integral.subdomain_id())]


def entities_under(integral: ufl.Integral, mesh: Mesh) -> NDArray:
    """Return this rank's own cells or exterior facets over which an integral runs. Collective.

    Raises `Untranslatable` for any other integral, such as one over inner facets.
    """
    kind = integral.integral_type()
    if kind not in ("cell", "exterior_facet"):
        raise Untranslatable
    entities: NDArray = np.arange(own_cell_count(mesh)) if kind == "cell" else exterior_facets(mesh)
    if integral.subdomain_id() == "everywhere":
        return entities
    if (marked := marked_entities(integral)) is None:
        raise Untranslatable
    return entities[np.isin(entities, marked)]
