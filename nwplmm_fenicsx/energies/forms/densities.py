"""The densities of a UFL energy, as trees in the components of u and their partial derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl import classes
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from nwplmm_fenicsx.energies.forms.pointwise import Reader
from nwplmm_fenicsx.expressions.algebra import add, multiply
from nwplmm_fenicsx.expressions.from_ufl import Untranslatable, from_ufl
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import ZERO, Node, name
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.quadrature import Quadrature


class Variable(NamedTuple):
    """A partial derivative of one scalar component of u; with no `axes`, its value."""

    component: int
    axes: tuple[int, ...]


class Densities:
    """The sum of an energy's integrands for each kind of integral. Making it is collective.

    Data that cannot be evaluated without compiling a form have the value NaN.
    """

    def __init__(self, energy: ufl.Form, u: fem.Function) -> None:
        """Raises `Untranslatable` if an integrand cannot be read."""
        self._u, self.mesh = u, u.function_space.mesh
        self._reader, self._plain = Reader(u, []), _Plain(u)
        self._data: dict[str, Callable[[Quadrature], Array]] = {}
        self._names: dict[Any, str] = {}
        self._numbers, self.elements = _components(u.ufl_element(), self.mesh.ufl_domain())
        self.variables: dict[str, Variable] = {}
        """By their names in the trees. On an inner facet, each side has its own names."""
        parts: dict[str, list[Node]] = {}
        for each in remove_complex_nodes(strip_variables(expand_derivatives(energy))).integrals():
            density = from_ufl(map_expr_dag(self._plain, each.integrand()), self._leaf)
            if each.subdomain_id() != "everywhere":
                density = multiply(self._indicator(each), density)
            parts.setdefault(each.integral_type(), []).append(density)
        self.cells, self.boundary, self.inner_facets = (
            add(ZERO, *parts.get(kind, ())) for kind in ("cell", "exterior_facet", "interior_facet")
        )

    def variables_in(self, node: Node) -> dict[str, Variable]:
        return {key: each for key, each in self.variables.items() if key in node.names}

    def orders(self, node: Node) -> dict[int, int]:
        """For each component in a tree, the order of its highest derivative there."""
        rising = sorted(self.variables_in(node).values(), key=lambda each: len(each.axes))
        return {each.component: len(each.axes) for each in rising}

    def values(self, node: Node, rule: Quadrature) -> Array:
        """A tree that is free of u at a rule's points, in a shape that broadcasts to theirs."""
        return evaluate(node, {key: self._data[key](rule) for key in node.names})

    def describe(self, *components: int) -> str:
        """Names for these components, such as `u[0] and u[2]`."""
        indices = (
            np.unravel_index(self._numbers.index(each), self._u.ufl_shape) for each in components
        )
        names = [f"u[{', '.join(map(str, index))}]" if index else "u" for index in indices]
        return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

    def _leaf(self, terminal: Expr, index: tuple[int, ...]) -> Node:
        function, rank = terminal, len(index)
        while isinstance(function, classes.Grad):
            function, rank = function.ufl_operands[0], rank - 1
        if function is self._u or function is self._plain.other_side:
            flat = np.ravel_multi_index(index[:rank], function.ufl_shape) if rank else 0
            variable = Variable(self._numbers[flat], tuple(sorted(index[rank:])))
            self.variables[key := self._name((function, variable))] = variable
            return name(key)
        if isinstance(terminal, classes.CellDiameter):
            return self._datum(terminal, self._diameters)
        try:
            node = self._reader.leaf(terminal, index)
        except Untranslatable:
            return self._datum((terminal, index), lambda _: np.array(np.nan))
        return self._datum((terminal, index), lambda rule: self._reader.values(rule, node))

    def _diameters(self, rule: Quadrature) -> Array:
        return self.mesh.h(self.mesh.topology.dim, np.arange(rule.cells, dtype=np.int32))[:, None]

    def _indicator(self, integral: ufl.Integral) -> Node:
        tags, region = integral.subdomain_data(), integral.subdomain_id()

        def values(rule: Quadrature) -> Array:
            if not isinstance(tags, MeshTags):
                return np.array(np.nan)
            marked = tags.indices[np.isin(tags.values, region)]
            return np.isin(np.arange(rule.cells), marked)[:, None].astype(float)

        return self._datum((id(tags), region), values)

    def _datum(self, key: Any, values: Callable[[Quadrature], Array]) -> Node:
        self._data[self._name(key)] = values
        return name(self._name(key))

    def _name(self, key: Any) -> str:
        return self._names.setdefault(key, f"s{len(self._names)}")


class _Plain(MultiFunction):
    """Rewrites what a tree cannot hold, and keeps track of how it depends on u."""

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
    """The component of each entry of u's value, and each component's element.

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
