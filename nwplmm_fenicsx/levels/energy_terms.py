"""An energy's integrals and their weak forms as expression trees, grouped by their measures."""

from functools import cached_property

import ufl
from dolfinx import fem

from nwplmm_fenicsx.energies.forms.sampling import Field, Sampler, entities_under
from nwplmm_fenicsx.energies.functional import Forms
from nwplmm_fenicsx.energies.splitting import split
from nwplmm_fenicsx.expressions.calculus import derivative
from nwplmm_fenicsx.expressions.features import Features
from nwplmm_fenicsx.expressions.tree import Node
from nwplmm_fenicsx.levels.form_rewriting import quadrature_degree
from nwplmm_fenicsx.levels.integrands import Entities, Integrand, facet_entities


class WeakForm:
    """The integrand source v + flux·∇v of E′, where v is one component of the test function."""

    def __init__(self, residual: Node, sampler: Sampler, u: fem.Function, component: int) -> None:
        self._sampler, self._u, self._component = sampler, u, component
        self._axes = range(len(sampler.coordinates))
        self.source = self._derivative(residual, None, None)
        self.flux = [self._derivative(residual, None, axis) for axis in self._axes]

    @cached_property
    def diffusion(self) -> list[list[Node]]:
        """The derivatives of the flux by the gradient of the same component of u."""
        return [
            [self._derivative(each, self._u, axis) for axis in self._axes] for each in self.flux
        ]

    @property
    def diagonal(self) -> list[Node]:
        """The diagonal entries of the `diffusion` matrix."""
        return [row[k] for k, row in enumerate(self.diffusion)]

    def _derivative(self, node: Node, function: fem.Function | None, axis: int | None) -> Node:
        """Differentiate by a function's component, or by its slope. None is the test function."""
        return derivative(node, self._sampler.name_of(Field(function, self._component, axis)))


class EnergyTerm:
    """All integrals of an energy that have the same measure.

    The constructor is collective. It raises `Untranslatable` if the integrals cannot be written as
    expression trees, or lie on interior facets.
    """

    def __init__(self, sampler: Sampler, forms: Forms, measure: str, components: int) -> None:
        self.measure, self._u = measure, forms.u
        self._integrals, of_the_derivative = (
            [each for each in form.integrals() if measure_key(each) == measure]
            for form in (forms.energy, forms.derivative)
        )
        self.density, residual = (
            sampler.tree(sum((each.integrand() for each in integrals), ufl.zero()))
            for integrals in (self._integrals, of_the_derivative)
        )
        self.weak_forms = [WeakForm(residual, sampler, forms.u, k) for k in range(components)]
        # Only the density's data are inspected. Its conditions on u either recur in the weak
        # forms, or belong to a numerical primitive.
        functions = Features([self.density], sampler.coordinates, sampler.fields).coefficients
        functions += [node for each in self.weak_forms for node in (each.source, *each.flux)]
        numbers = entities_under(self._integrals[0], sampler.mesh)
        on_cells = self._integrals[0].integral_type() == "cell"
        entities = [Entities(numbers, None)] if on_cells else facet_entities(sampler.mesh, numbers)
        self.integrand = Integrand(sampler, entities, functions)
        self.names = self.density.names.union(*(each.names for each in functions))

    @cached_property
    def degree(self) -> int:
        """The degree of the quadrature rule under which the problem is solved."""
        if "quadrature_degree" in self._integrals[0].metadata():
            return quadrature_degree(self._integrals[0])
        parts = split(ufl.Form(self._integrals), self._u)
        return max(map(quadrature_degree, parts.polynomial + parts.rest))


def measure_key(integral: ufl.Integral) -> str:
    """A key that is the same for all integrals over the same entities with the same rule."""
    options = sorted(integral.metadata().items())
    return repr((integral.integral_type(), integral.subdomain_id(), options))
