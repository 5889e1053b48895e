"""Kernels for a UFL integral whose density depends on u and its gradient, point by point."""

from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.core.expr import Expr

from nwplmm_fenicsx.energies.kernel import LARGEST_CELL, Density, Field, Kernel
from nwplmm_fenicsx.expressions.algebra import add, multiply, negate
from nwplmm_fenicsx.expressions.from_ufl import Untranslatable, from_ufl
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import Node, name
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import exterior_facets
from nwplmm_fenicsx.spaces.dofs import Component, Dofs, components_of
from nwplmm_fenicsx.spaces.quadrature import Quadrature, rules_on

MOST_FIELDS = 12


def kernels_for(integral: ufl.Integral, u: fem.Function, dofs: Dofs) -> list[Kernel] | None:
    """The terms that make up its negative; None if it is of another kind. Collective."""
    reader = Reader(u, dofs.components)
    try:
        F = negate(from_ufl(integral.integrand(), reader.leaf))
        rules = _rules(integral, dofs)
    except (Untranslatable, RecursionError):
        return None
    fields = [each for each in reader.fields if each in F.names]
    if not 0 < len(fields) <= min(MOST_FIELDS, LARGEST_CELL / len(rules[0].weights)):
        return None
    density, kernels = Density.of(F, fields), []
    for rule in rules:
        made = [reader.fields[each](rule) for each in fields]
        kernel = Kernel(dofs.comm, rule, density, made, partial(reader.values, rule))
        kernels += [kernel] if rule.cells else []
    return kernels


def _rules(integral: ufl.Integral, dofs: Dofs) -> list[Quadrature]:
    """One for cells, or one for each side that a facet may be of its cell."""
    mesh, tags, kind = dofs.space.mesh, integral.subdomain_data(), integral.integral_type()
    degree, everywhere = (
        integral.metadata()["quadrature_degree"],
        integral.subdomain_id() == "everywhere",
    )
    usual = integral.metadata().get("quadrature_rule", "default") == "default"
    if not (
        usual and kind in ("cell", "exterior_facet") and integral.ufl_domain() is mesh.ufl_domain()
    ):
        raise Untranslatable
    if kind == "cell" and everywhere:
        return [dofs.quadrature(degree)]
    own = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    entities = own if kind == "cell" else exterior_facets(mesh)
    if not everywhere:
        if not isinstance(tags, MeshTags):
            raise Untranslatable
        marked = tags.indices[np.isin(tags.values, integral.subdomain_id())]
        entities = entities[np.isin(entities, marked)]
    if kind == "cell":
        return [Quadrature(mesh, degree, cells=entities)]
    return rules_on(mesh, entities, degree)


class Reader:
    """Names the terminals of an integrand, and knows how to evaluate each on a rule."""

    def __init__(self, u: fem.Function, components: list[Component]) -> None:
        self._mesh = u.function_space.mesh
        self._u, self._components = u, {u: components}
        self.fields: dict[str, Callable[[Quadrature], Field]] = {}
        self._data: dict[str, Callable[[Quadrature], Array]] = {}
        self._names: dict[tuple, str] = {}

    def leaf(self, terminal: Expr, index: tuple[int, ...]) -> Node:
        if isinstance(terminal, ufl.classes.Grad):
            function, (*rest, i) = terminal.ufl_operands[0], index
            return add(*(
                multiply(self._field(function, tuple(rest), j), self._inverse_jacobian(j, i))
                for j in range(self._mesh.topology.dim)
            ))  # fmt: skip
        if isinstance(terminal, fem.Constant):
            return self._datum(
                (terminal, index), lambda _: np.asarray(terminal.value[index], float)
            )
        if isinstance(terminal, ufl.SpatialCoordinate):
            return self._datum(index, lambda rule: rule.evaluate(lambda x: x[index[0]]))
        return self._field(terminal, index, None)

    def values(self, rule: Quadrature, node: Node) -> Array:
        return evaluate(node, {each: self._data[each](rule) for each in node.names})

    def _inverse_jacobian(self, j: int, i: int) -> Node:
        return self._datum(("K", j, i), lambda rule: rule.inverse_jacobians[j, i])

    def _field(self, function: Expr, index: tuple[int, ...], axis: int | None) -> Node:
        """A component of a function, or its slope along an axis of the reference cell."""
        component, key = self._component(function, index), (function, index, axis)

        def field(rule: Quadrature) -> Field:
            return Field(component.dofs_on(rule), rule.table(component.space.ufl_element(), axis))

        def values(rule: Quadrature) -> Array:
            dofs, table = field(rule)
            return function.x.array[dofs] @ table

        if function is not self._u:
            return self._datum(key, values)
        self.fields[self._name(key)] = field
        return name(self._name(key))

    def _component(self, function: Expr, index: tuple[int, ...]) -> Component:
        if not isinstance(function, fem.Function):
            raise Untranslatable
        space = function.function_space
        if (
            space.mesh.ufl_domain() is not self._mesh.ufl_domain()
            or space.ufl_element().is_quadrature
        ):
            raise Untranslatable
        if function not in self._components:
            self._components[function] = components_of(space)
        if len(self._components[function]) != np.prod(function.ufl_shape):
            raise Untranslatable
        return self._components[function][
            np.ravel_multi_index(index, function.ufl_shape) if index else 0
        ]

    def _datum(self, key: tuple, values: Callable[[Quadrature], Array]) -> Node:
        self._data[self._name(key)] = values
        return name(self._name(key))

    def _name(self, key: tuple) -> str:
        return self._names.setdefault(key, f"s{len(self._names)}")
