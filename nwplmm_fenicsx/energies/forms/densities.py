"""Reads the densities of a UFL energy as trees in the components of u and their derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from nwplmm_fenicsx.energies.forms.sampling import Sampler, marked_entities
from nwplmm_fenicsx.expressions.algebra import add, multiply
from nwplmm_fenicsx.expressions.from_ufl import Untranslatable, from_ufl, lowered
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import ZERO, Node, name
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.quadrature import Quadrature


class Variable(NamedTuple):
    """A partial derivative of one scalar component of u, or its value if `axes` is empty."""

    component: int
    axes: tuple[int, ...]


class Densities:
    """The sums of an energy's integrands over `cells`, the `boundary` and `inner_facets`, as trees.

    The trees serve to check the energy, so u may have any element and derivatives of any order.
    Data that cannot be evaluated without compiling a form have the value NaN.
    """

    def __init__(self, energy: ufl.Form, u: fem.Function) -> None:
        """Read the energy, or raise `Untranslatable` if no tree can hold it. Collective."""
        self._u, self.mesh = u, u.function_space.mesh
        self._sampler, self._simplifier = Sampler(u, []), _Simplifier(u)
        self._data: dict[str, Callable[[Quadrature], Array]] = {}
        self._names: dict[Any, str] = {}
        self._component_of, self.elements = _components(u.ufl_element(), self.mesh.ufl_domain())
        self.variables: dict[str, Variable] = {}
        """The variables by their names in the trees. Each side of an inner facet has its own."""
        parts: dict[str, list[Node]] = {}
        for each in lowered(energy).integrals():
            density = from_ufl(map_expr_dag(self._simplifier, each.integrand()), self._leaf)
            if each.subdomain_id() != "everywhere":
                density = multiply(self._indicator(each), density)
            parts.setdefault(each.integral_type(), []).append(density)
        self.cells, self.boundary, self.inner_facets = (
            add(ZERO, *parts.get(kind, ())) for kind in ("cell", "exterior_facet", "interior_facet")
        )

    def variables_in(self, node: Node) -> dict[str, Variable]:
        """Return the variables that occur in a tree, by their names."""
        return {key: each for key, each in self.variables.items() if key in node.names}

    def orders(self, node: Node) -> dict[int, int]:
        """Return the order of the highest derivative of each component that occurs in a tree."""
        rising = sorted(self.variables_in(node).values(), key=lambda each: len(each.axes))
        return {each.component: len(each.axes) for each in rising}

    def values(self, node: Node, rule: Quadrature) -> Array:
        """Evaluate a tree that is free of u, in a shape that broadcasts to the rule's points."""
        values = {key: self._data[key](rule) for key in node.names.intersection(self._data)}
        return evaluate(node, values | self._sampler.on_rule(rule, node.names.difference(values)))

    def describe(self, *components: int) -> str:
        """Name some components of u for a message, as in `u[0] and u[2]`."""
        entries = map(self._component_of.index, components)
        indices = (np.unravel_index(each, self._u.ufl_shape) for each in entries)
        names = [f"u[{', '.join(map(str, index))}]" if index else "u" for index in indices]
        return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

    def _leaf(self, terminal: Expr, index: tuple[int, ...]) -> Node:
        """Name one entry of a terminal or of its derivatives."""
        function, tensor_order = terminal, len(index)
        while isinstance(function, classes.Grad):
            function, tensor_order = function.ufl_operands[0], tensor_order - 1
        if function is self._u or function is self._simplifier.other_side:
            entry, axes = index[:tensor_order], index[tensor_order:]
            flat = np.ravel_multi_index(entry, function.ufl_shape) if entry else 0
            variable = Variable(self._component_of[flat], tuple(sorted(axes)))
            self.variables[key := self._name((function, variable))] = variable
            return name(key)
        if isinstance(terminal, classes.CellDiameter):
            return self._datum(terminal, self._diameters)
        try:
            return self._sampler.leaf(terminal, index)
        except Untranslatable:
            return self._datum((terminal, index), lambda _: np.array(np.nan))

    def _diameters(self, rule: Quadrature) -> Array:
        cells = np.arange(rule.cell_count, dtype=np.int32)
        return self.mesh.h(self.mesh.topology.dim, cells)[:, None]

    def _indicator(self, integral: ufl.Integral) -> Node:
        """Return a name whose value is 1 in the marked cells of an integral, and 0 elsewhere."""

        def values(rule: Quadrature) -> Array:
            if (marked := marked_entities(integral)) is None:
                return np.array(np.nan)
            return np.isin(np.arange(rule.cell_count), marked)[:, None].astype(float)

        return self._datum((id(integral.subdomain_data()), integral.subdomain_id()), values)

    def _datum(self, key: Any, values: Callable[[Quadrature], Array]) -> Node:
        """Return a name for data that a `Sampler` does not know, and note how to evaluate them."""
        self._data[self._name(key)] = values
        return name(self._name(key))

    def _name(self, key: Any) -> str:
        return self._names.setdefault(key, f"d{len(self._names)}")


class _Simplifier(MultiFunction):
    """Replaces the UFL operators that a tree cannot hold, but keeps how they depend on u.

    On the negative side of an inner facet, u becomes another function. A special function becomes a
    nonlinear function of the same arguments whose value is unknown.
    """

    def __init__(self, u: fem.Function) -> None:
        super().__init__()
        self._u, self.other_side = u, ufl.Coefficient(u.ufl_function_space())
        self._unknown = ufl.Constant(u.function_space.mesh.ufl_domain())

    expr = MultiFunction.reuse_if_untouched

    def positive_restricted(self, node: Expr, operand: Expr) -> Expr:
        return operand

    def negative_restricted(self, node: Expr, operand: Expr) -> Expr:
        return ufl.replace(operand, {self._u: self.other_side})

    def _special_function(self, node: Expr, *operands: Expr) -> Expr:
        return ufl.exp(self._unknown * sum(operands))

    erf = asin = acos = atan2 = bessel_function = _special_function


def _components(element: Any, domain: ufl.Mesh) -> tuple[list[int], list[Any]]:
    """Return the component to which each entry of u belongs, and each component's element.

    Mirrored entries of a symmetric tensor are one component.
    """
    shape = element.pullback.physical_value_shape(element, domain)
    if element.is_mixed:
        numbers, elements = list[int](), list[Any]()
        for part in element.sub_elements:
            more, their = _components(part, domain)
            numbers += [len(elements) + each for each in more]
            elements += their
        return numbers, elements
    entries = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    # Regge's element and its like have symmetric values, and do not say so.
    if len(shape) == 2 and (element.is_symmetric or not element.sub_elements):
        entries = np.minimum(entries, entries.T)
    distinct, places = np.unique(entries.ravel(), return_inverse=True)
    return places.tolist(), [element] * len(distinct)
