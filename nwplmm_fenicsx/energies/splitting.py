"""Splits a UFL energy into a polynomial of degree at most 2 in u, and the nonlinear rest.

The polynomial is assembled once, as a matrix and a load vector. Only the rest has to be integrated
again for each u.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, strip_variables
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

_LINEAR = (
    *(classes.Sum, classes.Indexed, classes.IndexSum, classes.ComponentTensor),
    *(classes.ListTensor, classes.Grad, classes.Restricted),
)

type Degrees = tuple[float, float]
"""The lowest and the highest power of u in a polynomial."""


class SplitEnergy(NamedTuple):
    """The two parts of an energy. Each integral has the quadrature degree of the whole E′."""

    polynomial: list[ufl.Integral]
    homogeneous: bool
    """Whether the polynomial has only terms of degree 2."""
    rest: list[ufl.Integral]


def split(energy: ufl.Form, u: fem.Function) -> SplitEnergy:
    """Split an energy into its polynomial part and the rest."""
    energy = remove_complex_nodes(strip_variables(expand_derivatives(energy)))
    polynomial, rest, lowest = list[ufl.Integral](), list[ufl.Integral](), 2.0
    for integral in _with_rules(energy, u):
        degrees = _degrees(integral.integrand(), u)
        summands: dict[bool, list[Expr]] = {True: [], False: []}
        for summand, (low, high) in _summands(integral.integrand(), degrees):
            summands[high <= 2].append(summand)
            lowest = min(lowest, low) if high <= 2 else lowest
        for chosen, integrals in ((summands[True], polynomial), (summands[False], rest)):
            integrals += [integral.reconstruct(integrand=sum(chosen))] if chosen else []
    return SplitEnergy(polynomial, lowest == 2, rest)


def derivative_of(form: ufl.Form, u: fem.Function, direction: Expr) -> ufl.Form:
    """Return the Gateaux derivative of a form. A derivative that vanishes has no integrals."""
    return expand_derivatives(ufl.derivative(form, u, direction)) if form.integrals() else form


def _with_rules(energy: ufl.Form, u: fem.Function) -> Iterator[ufl.Integral]:
    """Yield one integral for each measure, with the quadrature degree that FFCx would choose."""
    groups: dict[str, list[ufl.Integral]] = {}
    for each in energy.integrals():
        measure = each.integral_type(), each.subdomain_id(), sorted(each.metadata().items())
        groups.setdefault(repr(measure), []).append(each)
    for first, *others in groups.values():
        whole = first.reconstruct(sum((each.integrand() for each in others), first.integrand()))
        if whole.metadata().get("quadrature_degree", -1) < 0:
            slope = derivative_of(ufl.Form([whole]), u, ufl.TestFunction(u.function_space))
            degree = estimate_total_polynomial_degree(slope if slope.integrals() else whole)
            degree += compute_integrand_scaling_factor(whole)[1]
            whole = whole.reconstruct(metadata={**whole.metadata(), "quadrature_degree": degree})
        yield whole


def _degrees(root: Expr, u: fem.Function) -> dict[Expr, Degrees]:
    """Return the degrees in u of every subexpression. A non-polynomial has (0, inf)."""
    degrees: dict[Expr, Degrees] = {}
    for node in unique_post_traversal(root):
        skipped = classes.MultiIndex | classes.Zero
        parts = [degrees[each] for each in node.ufl_operands if not isinstance(each, skipped)]
        lows, highs = zip(*parts or [(0, 0)], strict=True)
        if node is u:
            degrees[node] = 1, 1
        elif not any(highs):
            degrees[node] = 0, 0
        elif isinstance(node, _LINEAR):
            degrees[node] = min(lows), max(highs)
        elif isinstance(node, classes.Division) and not highs[1]:
            degrees[node] = parts[0]
        elif isinstance(node, classes.Product):
            degrees[node] = sum(lows), sum(highs)
        elif isinstance(node, classes.Power) and _is_two(node.ufl_operands[1]):
            degrees[node] = 2 * lows[0], 2 * highs[0]
        else:
            degrees[node] = 0, math.inf
    return degrees


def _is_two(exponent: Expr) -> bool:
    return isinstance(exponent, classes.RealValue) and float(exponent) == 2


def _summands(node: Expr, degrees: dict[Expr, Degrees]) -> Iterator[tuple[Expr, Degrees]]:
    """Yield the summands with their degrees. Only factors without u are multiplied out."""
    operands, higher = node.ufl_operands, degrees[node][1] > 2
    if higher and isinstance(node, classes.Sum):
        for each in operands:
            yield from _summands(each, degrees)
    elif higher and isinstance(node, classes.Product) and (0, 0) in map(degrees.get, operands):
        factor, other = sorted(operands, key=degrees.__getitem__)
        yield from ((factor * part, powers) for part, powers in _summands(other, degrees))
    elif higher and isinstance(node, classes.Division) and degrees[operands[1]] == (0, 0):
        above, below = operands
        yield from ((part / below, powers) for part, powers in _summands(above, degrees))
    else:
        yield node, degrees[node]
