"""Writes UFL forms again: in other functions, under other rules, and cell by cell."""

from collections.abc import Callable, Mapping
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal


def raised(element: Any, by: int) -> Any:
    """A continuous Lagrange element, of any shape or mixed, with every degree changed."""
    return _with_degrees(element, lambda degree: degree + by)


def lowered(element: Any) -> Any:
    """The same, with every degree halved."""
    return _with_degrees(element, lambda degree: (degree + 1) // 2)


def _with_degrees(element: Any, new: Callable[[int], int]) -> Any:
    if element.is_mixed:
        return basix.ufl.mixed_element([_with_degrees(part, new) for part in element.sub_elements])
    return basix.ufl.element(
        "Lagrange",
        element.cell_type,
        max(new(element.degree), 1),
        shape=element.reference_value_shape or None,
        symmetry=element.is_symmetric or None,
    )


def on_space(form: ufl.Form, space: fem.FunctionSpace) -> ufl.Form:
    """The form with its test and trial functions in another space of the same mesh."""
    form = expand_derivatives(form)
    return ufl.replace(form, {old: ufl.Argument(space, old.number()) for old in form.arguments()})


def applied(form: ufl.Form, *functions: Expr) -> ufl.Form:
    """The form with these in the place of its last arguments."""
    form = expand_derivatives(form)
    return ufl.replace(form, dict(zip(form.arguments()[::-1], functions[::-1], strict=False)))


def rule_of(integral: ufl.Integral) -> int:
    """The degree of its quadrature rule; for one that FFCx chooses, roughly."""
    given = integral.metadata().get("quadrature_degree", -1)
    if given >= 0:
        return int(given)
    return int(estimate_total_polynomial_degree(expand_derivatives(integral.integrand())))


def may_have_poles(form: ufl.Form) -> bool:
    """Whether it divides by a function of the place, or takes the logarithm of one."""

    def is_pole(node: Expr) -> bool:
        if isinstance(node, ufl.classes.Power):
            base, exponent = node.ufl_operands
            number = exponent.value if isinstance(exponent, fem.Constant) else exponent
            known = isinstance(exponent, fem.Constant | ufl.classes.RealValue)
            return not (known and float(number) >= 0) and _varies(base)
        return isinstance(node, ufl.classes.Division | ufl.classes.Ln) and _varies(
            node.ufl_operands[-1]
        )

    return any(
        is_pole(node)
        for each in form.integrals()
        for node in unique_pre_traversal(each.integrand())
    )


def _varies(expression: Expr) -> bool:
    return any(isinstance(node, ufl.SpatialCoordinate) for node in unique_pre_traversal(expression))


def with_rules(form: ufl.Form, degree: Callable[[ufl.Integral], int]) -> ufl.Form:
    """Each integral under the usual rule of the degree that is chosen for it."""
    return ufl.Form(
        [
            each.reconstruct(metadata={"quadrature_degree": degree(each)})
            for each in form.integrals()
        ]
    )


def by_cells(form: ufl.Form, test: Expr) -> ufl.Form:
    """A functional times a piecewise constant test function, which gives each cell its share."""
    shares: Mapping[str, Expr] = {"interior_facet": ufl.avg(test)}
    return ufl.Form([
        each.reconstruct(integrand=each.integrand() * shares.get(each.integral_type(), test))
        for each in form.integrals()
    ])  # fmt: skip
