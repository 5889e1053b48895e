"""Writes a UFL energy as a line of text for people to read."""

import re

import ufl
from ufl.corealg.traversal import unique_post_traversal

# An integrand with more nodes than this is too long to read.
MAX_NODES = 400
_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}


class _Unknown(ufl.Coefficient):
    """A coefficient that prints as u."""

    def __str__(self) -> str:
        return "u"


def energy_text(energy: ufl.Form, u: ufl.Coefficient) -> str | None:
    """Return the energy as text with its constants' values, or None if that would be too long."""
    values = {str(constant): str(constant.value.tolist()) for constant in energy.constants()}
    terms = []
    for integral in energy.integrals():
        sizes: dict[ufl.core.expr.Expr, int] = {}
        for node in unique_post_traversal(integral.integrand()):
            sizes[node] = 1 + sum(sizes[each] for each in node.ufl_operands)
        if max(sizes.values()) > MAX_NODES:
            return None
        integrand = ufl.replace(integral.integrand(), {u: _Unknown(u.ufl_function_space())})
        measure, where = integral.integral_type(), integral.subdomain_id()
        where = "" if where == "everywhere" else f"({where})"
        terms.append(f"∫ {integrand} {_MEASURES.get(measure, measure)}{where}")
    text = re.sub(r"\bc_\d+\b", lambda name: values.get(name[0], name[0]), " + ".join(terms))
    return text.replace("(grad(u))", "∇u").replace("+ -1 * ", "- ").replace(" ** ", "^")
