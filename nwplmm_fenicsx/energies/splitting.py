"""Splits a UFL energy into its part of at most second degree in u, and the rest."""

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


class Parts(NamedTuple):
    """Each integral names the quadrature degree that the whole energy's derivative has there."""

    polynomial: list[ufl.Integral]
    homogeneous: bool
    """Whether all of that is of the second degree."""
    rest: list[ufl.Integral]


def split(energy: ufl.Form, u: fem.Function) -> Parts:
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
    return Parts(polynomial, lowest == 2, rest)


def derivative_of(form: ufl.Form, u: fem.Function, direction: Expr) -> ufl.Form:
    """It has no integrals if it vanishes."""
    return expand_derivatives(ufl.derivative(form, u, direction)) if form.integrals() else form


def _with_rules(energy: ufl.Form, u: fem.Function) -> Iterator[ufl.Integral]:
    """FFCx chooses one degree for all integrals that have the same measure."""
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
    degrees: dict[Expr, Degrees] = {}
    for node in unique_post_traversal(root):
        skipped = classes.MultiIndex | classes.Zero
        parts = [degrees[each] for each in node.ufl_operands if not isinstance(each, skipped)]
        lows, highs = zip(*parts or [(0, 0)], strict=True)
        if node is u:
            degrees[node] = 1, 1
        elif not any(highs):
            degrees[node] = 0, 0
        elif isinstance(node, _LINEAR) or (isinstance(node, classes.Division) and not highs[1]):
            degrees[node] = (
                parts[0] if isinstance(node, classes.Division) else (min(lows), max(highs))
            )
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
    """Multiplies out only factors that are free of u."""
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
