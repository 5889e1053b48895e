"""Makes compiled kernels for a UFL integral whose density depends on u and its gradient."""

from functools import partial

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from nwplmm_fenicsx.energies.forms.sampling import Sampler, entities_under
from nwplmm_fenicsx.energies.kernel import LARGEST_CELL, Density, FieldTable, Kernel
from nwplmm_fenicsx.expressions.algebra import add, multiply, negate
from nwplmm_fenicsx.expressions.from_ufl import Untranslatable, from_ufl
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import Node, name
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.quadrature import Quadrature, rules_on

# A kernel's code grows with the square of its fields. A vector and its gradient are at most 12.
MAX_FIELDS = 12


def kernels_for(
    integral: ufl.Integral, u: fem.Function, dofs: Dofs, parameter: fem.Constant | None
) -> list[Kernel] | None:
    """Return kernels that add up to minus the integral, or None if none can hold it. Collective.

    `parameter` is the constant that a trace varies, if there is one.
    """
    leaves = _KernelLeaves(u, dofs)
    try:
        F = negate(from_ufl(integral.integrand(), leaves.leaf))
        rules = _rules(integral, dofs)
    except Untranslatable:
        return None
    used = {text: field for text, field in leaves.fields.items() if text in F.names}
    if not 0 < len(used) <= min(MAX_FIELDS, LARGEST_CELL / len(rules[0].weights)):
        return None
    density, kernels = Density.of(F, list(used)), []
    varying = () if parameter is None else leaves.leaf(parameter, ()).names
    for rule in rules:
        fields = [FieldTable.of(dofs.components[k], rule, axis) for k, axis in used.values()]
        kernel = Kernel(dofs.comm, rule, density, fields, partial(leaves.values, rule), varying)
        kernels += [kernel] if rule.cell_count else []
    return kernels


def _rules(integral: ufl.Integral, dofs: Dofs) -> list[Quadrature]:
    """Return one rule for an integral over cells, or one for each local facet number."""
    mesh, metadata = dofs.space.mesh, integral.metadata()
    degree, scheme = metadata["quadrature_degree"], metadata.get("quadrature_rule", "default")
    if scheme != "default" or integral.ufl_domain() is not mesh.ufl_domain():
        raise Untranslatable
    if integral.integral_type() != "cell":
        return rules_on(mesh, entities_under(integral, mesh), degree)
    if integral.subdomain_id() == "everywhere":
        return [dofs.quadrature(degree)]
    return [Quadrature(mesh, degree, cells=entities_under(integral, mesh))]


class _KernelLeaves:
    """Names the terminals as a `Sampler` does, but writes ∇u on the reference cell.

    A kernel interpolates the derivatives of u along the reference axes, whose tables are the same
    in all cells. The entries of the inverse Jacobian thus become data, like any coefficient.
    """

    def __init__(self, u: fem.Function, dofs: Dofs) -> None:
        self._u, self._sampler = u, Sampler(u, dofs.components)
        self._inverse_jacobian: dict[str, tuple[int, int]] = {}
        self.fields: dict[str, tuple[int, int | None]] = {}
        """The component of u and the reference axis, if any, that each name stands for."""

    def leaf(self, terminal: Expr, index: tuple[int, ...]) -> Node:
        """Return the tree for one entry of a terminal or of its gradient."""
        node = self._sampler.leaf(terminal, index)
        field = self._sampler.fields.get(node.text)
        if field is None or field.function is not self._u:
            return node
        if field.axis is None:
            self.fields[node.text] = field.component, None
            return node
        terms = []
        for j in range(self._sampler.mesh.topology.dim):
            slope, entry = f"u{field.component}_{j}", f"K{j}_{field.axis}"
            self.fields[slope] = field.component, j
            self._inverse_jacobian[entry] = j, field.axis
            terms.append(multiply(name(slope), name(entry)))
        return add(*terms)

    def values(self, rule: Quadrature, node: Node) -> Array:
        """Evaluate a tree that does not depend on u at the points of a rule."""
        entries = node.names.intersection(self._inverse_jacobian)
        values = {each: rule.inverse_jacobians[self._inverse_jacobian[each]] for each in entries}
        return evaluate(node, values | self._sampler.on_rule(rule, node.names - entries))
