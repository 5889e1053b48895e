"""Rewrites UFL forms on the same mesh: in other spaces, with other rules, and cell by cell."""

from collections.abc import Callable
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr


def with_degrees(element: Any, new_degree: Callable[[int], int]) -> Any:
    """Change each degree of a continuous Lagrange element, which may have a shape or be mixed."""
    if element.is_mixed:
        return basix.ufl.mixed_element([with_degrees(x, new_degree) for x in element.sub_elements])
    return basix.ufl.element(
        "Lagrange",
        element.cell_type,
        max(new_degree(element.degree), 1),
        shape=element.reference_value_shape or None,
        symmetry=element.is_symmetric or None,
    )


def applied(form: ufl.Form, *functions: Expr) -> ufl.Form:
    """Put these functions in the place of the form's last arguments."""
    form = expand_derivatives(form)
    return ufl.replace(form, dict(zip(form.arguments()[::-1], functions[::-1], strict=False)))


def on_space(form: ufl.Form, space: fem.FunctionSpace) -> ufl.Form:
    """Move the form's test and trial functions to another space on the same mesh."""
    return applied(form, *(ufl.Argument(space, old.number()) for old in form.arguments()))


def quadrature_degree(integral: ufl.Integral) -> int:
    """The degree of an integral's quadrature rule. If FFCx chooses it, this is an estimate."""
    given = integral.metadata().get("quadrature_degree", -1)
    if given >= 0:
        return int(given)
    return int(estimate_total_polynomial_degree(expand_derivatives(integral.integrand())))


def with_quadrature(form: ufl.Form, degree: Callable[[ufl.Integral], int]) -> ufl.Form:
    """Give each integral of the form the default rule of the degree that is chosen for it."""
    return ufl.Form(
        [x.reconstruct(metadata={"quadrature_degree": degree(x)}) for x in form.integrals()]
    )


def by_cells(form: ufl.Form, test: Expr) -> ufl.Form:
    """Multiply a scalar form with a piecewise constant test function, to get each cell's part."""
    integrals = []
    for each in form.integrals():
        factor = ufl.avg(test) if each.integral_type() == "interior_facet" else test
        integrals.append(each.reconstruct(integrand=each.integrand() * factor))
    return ufl.Form(integrals)
