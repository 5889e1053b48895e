"""Composite quadrature rules, against exact integrals."""

import basix
import numpy as np
import pytest
from scipy.special import erf

from nwplmm_fenicsx.expressions.features import Features
from nwplmm_fenicsx.expressions.parser import parse
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.spaces.composite_rule import composite_rule
from nwplmm_fenicsx.spaces.pieces import Pieces


def on_the_reference_cell(text, cell, side=None):
    """Integrate an expression over a reference cell, or over one facet, by a composite rule."""
    node = parse(text, "xyz", key="f")

    def values(cells, points, names):
        return {each: points[:, :, "xyz".index(each)] for each in names}

    pieces = Pieces.covering(np.zeros(1, np.intp), getattr(basix.CellType, cell), side)
    cells, points, weights = composite_rule(Features([node], "xyz"), values, pieces, 8)
    return (weights * evaluate(node, values(cells, points, node.names))).sum()


@pytest.mark.parametrize(
    ("text", "cell", "exact", "tolerance"),
    [
        ("x^2 * (x^3 < 0.3)", "interval", 0.1, 1e-12),
        ("x * (x + y < 0.7)", "triangle", 0.7**3 / 6, 1e-12),
        ("abs(x - 0.3)", "quadrilateral", (0.3**2 + 0.7**2) / 2, 1e-12),
        ("z * (x < 0.37)", "hexahedron", 0.37 / 2, 1e-12),
        ("1 * (x^2 + y^2 < 0.64)", "quadrilateral", np.pi * 0.16, 2e-2),
        ("exp(-(200 * (x - 0.4))^2)", "quadrilateral", np.sqrt(np.pi) * erf(80) / 200, 1e-5),
    ],
)
def test_a_composite_rule_follows_jumps_kinks_and_layers(text, cell, exact, tolerance):
    assert on_the_reference_cell(text, cell) == pytest.approx(exact, rel=tolerance)


def test_the_facet_of_an_interval_is_one_point():
    assert on_the_reference_cell("3 * x * (x > 0.5)", "interval", side=1) == 3
