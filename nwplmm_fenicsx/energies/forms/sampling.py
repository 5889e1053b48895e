"""UFL integrands as trees, whose terminals can be evaluated at any points of the cells."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr

from nwplmm_fenicsx.expressions.from_ufl import Untranslatable, from_ufl
from nwplmm_fenicsx.expressions.intervals import Interval
from nwplmm_fenicsx.expressions.tree import Node, name
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import basis, cell_nodes, node_coordinates
from nwplmm_fenicsx.spaces.dofs import Component, Dofs, components_of


class Field(NamedTuple):
    """A component of a function, or its slope along an axis of space."""

    function: fem.Function | None
    """None for the test function."""
    component: int
    axis: int | None


class Points:
    """Points in cells, with the geometry there. Nothing here communicates."""

    def __init__(self, mesh: Mesh, cells: NDArray[np.intp], reference: Array) -> None:
        """`reference` is (cells, points, axes of the reference cell)."""
        self._mesh, self.cells, self.shape = mesh, cells, reference.shape[:2]
        self._reference = reference[:1] if (reference == reference[:1]).all() else reference
        self._geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._tables: dict[tuple[int, int], Array] = {}

    def table(self, element: object, derivatives: int) -> Array:
        """An element's basis and its slopes, as (derivative, cells or 1, points, functions)."""
        if (key := (id(element), derivatives)) not in self._tables:
            flat = basis(
                element, self._reference.reshape(-1, self._reference.shape[2]), derivatives
            )
            self._tables[key] = flat.reshape(len(flat), *self._reference.shape[:2], flat.shape[2])
        return self._tables[key]

    @cached_property
    def x(self) -> Array:
        return self.table(self._geometry, 0)[0] @ self._nodes

    @cached_property
    def tangents(self) -> Array:
        """∂x_i/∂ξ_j, as (cells, points or 1, j, i)."""
        if self._mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            return (self._nodes[:, 1:] - self._nodes[:, :1])[:, None]
        return np.moveaxis(self.table(self._geometry, 1)[1:] @ self._nodes, 0, 2)

    @cached_property
    def inverse(self) -> Array:
        """∂ξ_j/∂x_i, in the same order."""
        if self.tangents.shape[2:] == (3, 3):  # LAPACK is slow on so many small matrices
            return self._cofactors / self._determinants[:, :, None, None]
        return np.linalg.solve(self.tangents @ self.tangents.swapaxes(2, 3), self.tangents)

    def stretch(self, directions: Array) -> Array:
        """The volume that orthonormal directions of the reference cell span in space."""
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
    """Names the terminals of forms on one mesh, and evaluates them. Only `tree` is collective."""

    def __init__(self, dofs: Dofs, u: fem.Function) -> None:
        self.mesh, self._u, self._components = dofs.space.mesh, u, {u: dofs.components}
        self.coordinates = [f"x{axis}" for axis in range(dofs.axes)]
        self.fields: dict[str, Field] = {}
        self._constants: dict[str, tuple[fem.Constant, tuple[int, ...]]] = {}
        self._names: dict[object, str] = {}

    def tree(self, integrand: Expr) -> Node:
        """Raises `Untranslatable` if it has other terminals, or functions that a tree lacks."""
        try:
            plain = remove_complex_nodes(strip_variables(expand_derivatives(integrand)))
            return from_ufl(plain, self._leaf)
        except RecursionError as error:
            raise Untranslatable from error

    def name_of(self, field: Field) -> str:
        self.fields[text := self._name(field)] = field
        return text

    def values(
        self, cells: NDArray[np.intp], reference: Array, names: Collection[str]
    ) -> Mapping[str, Array]:
        return self.at(Points(self.mesh, cells, reference), names)

    def at(self, points: Points, names: Collection[str]) -> dict[str, Array]:
        """A constant is one number, and all else has a row for each cell."""
        values, gradients = {"": np.broadcast_to(0.0, points.shape)}, dict[Field, Array]()
        for each in names:
            if each in self._constants:
                values[each] = self._constant(each)
            elif each in self.coordinates:
                values[each] = points.x[:, :, self.coordinates.index(each)]
            else:
                function, number, axis = field = self.fields[each]
                assert function is not None
                component = self._components[function][number]
                element = component.space.ufl_element().basix_element
                own = function.x.array[_places(component, points.cells)][:, :, None]
                if axis is None:
                    values[each] = (points.table(element, 0)[0] @ own)[:, :, 0]
                    continue
                if (key := field._replace(axis=0)) not in gradients:
                    slopes = np.moveaxis(points.table(element, 1)[1:] @ (own - own[:, :1]), 0, 2)
                    gradients[key] = np.einsum("...j,...ji->...i", slopes[..., 0], points.inverse)
                values[each] = gradients[key][:, :, axis]
        return values

    def add_load(
        self, shares: Array, points: Points, number: int, source: Array, flux: Array | None
    ) -> None:
        """Add the sum over the points of source v + flux·∇v, for each v of a component of u."""
        component = self._components[self._u][number]
        table = points.table(component.space.ufl_element().basix_element, flux is not None)
        sums = (source[:, None] @ table[0])[:, 0]
        if flux is not None:
            pulled = np.einsum("...ji,...i->j...", points.inverse, flux)
            sums = sums + (pulled[:, :, None] @ table[1:]).sum(axis=0)[:, 0]
        np.add.at(shares, _places(component, points.cells), sums)

    def boxes(self) -> dict[str, Interval]:
        """Bounds on all names over this rank's part of the mesh."""
        boxes = dict.fromkeys(self.fields, Interval(np.asarray(-np.inf), np.asarray(np.inf)))
        for each, x in zip(self.coordinates, node_coordinates(self.mesh).T, strict=True):
            boxes[each] = Interval(x.min(initial=np.inf), x.max(initial=-np.inf))
        return boxes | {each: Interval(value, value) for each, value in self.constants().items()}

    def nodal_ranges(self, cells: NDArray[np.intp], names: Collection[str]) -> dict[str, Interval]:
        """The range of the nodal values of fields in each cell. A slope counts as constant."""
        ranges = self.boxes()
        for each in self.fields.keys() & names:
            function, number, axis = self.fields[each]
            assert function is not None
            own = function.x.array[_places(self._components[function][number], cells).T]
            own = own if axis is None else 0 * own
            ranges[each] = Interval(own.min(axis=0), own.max(axis=0))
        return ranges

    def constants(self) -> dict[str, Array]:
        return {each: self._constant(each) for each in self._constants}

    def _constant(self, text: str) -> Array:
        constant, index = self._constants[text]
        return np.asarray(constant.value[index], float)

    def _leaf(self, terminal: Expr, index: tuple[int, ...]) -> Node:
        if isinstance(terminal, ufl.SpatialCoordinate):
            return name(self.coordinates[index[0]])
        if isinstance(terminal, fem.Constant):
            self._constants[text := self._name((terminal, index))] = terminal, index
            return name(text)
        axis = None
        if isinstance(terminal, ufl.classes.Grad):
            terminal, index, axis = terminal.ufl_operands[0], index[:-1], index[-1]
        is_test = isinstance(terminal, ufl.Argument)
        if not (is_test or isinstance(terminal, fem.Function)):
            raise Untranslatable
        function = self._u if is_test else terminal
        space = function.function_space
        if (
            space.mesh.ufl_domain() is not self.mesh.ufl_domain()
            or space.ufl_element().is_quadrature
        ):
            raise Untranslatable
        if function not in self._components:
            self._components[function] = components_of(space)
        if len(self._components[function]) != np.prod(function.ufl_shape):
            raise Untranslatable
        number = int(np.ravel_multi_index(index, function.ufl_shape)) if index else 0
        return name(self.name_of(Field(None if is_test else function, number, axis)))

    def _name(self, key: object) -> str:
        return self._names.setdefault(key, f"s{len(self._names)}")


def _places(component: Component, cells: NDArray[np.intp]) -> NDArray:
    own = component.space.dofmap.list[cells]
    return own if isinstance(component.positions, slice) else component.positions[own]
