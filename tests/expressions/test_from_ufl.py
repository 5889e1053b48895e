"""UFL expressions become the trees of the same formulas, or are refused as untranslatable."""

import sys

import basix.ufl
import numpy as np
import pytest
import ufl

from nwplmm_fenicsx.expressions.from_ufl import Untranslatable, from_ufl, lowered
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import name

MESH = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
U = ufl.Constant(MESH)


def read(expression):
    return from_ufl(expression, lambda terminal, indices: name("u"))


def nested(depth):
    expression = U
    for _ in range(depth):
        expression = ufl.sin(expression)
    return expression


def test_a_negated_condition_chooses_the_other_formula():
    tree = read(lowered(ufl.conditional(ufl.Not(ufl.gt(U, 0)), -U, ufl.sqrt(U))))
    assert evaluate(tree, {"u": np.array([-3.0, 4.0])}).tolist() == [3, 2]


def test_an_unknown_function_is_untranslatable():
    with pytest.raises(Untranslatable):
        read(ufl.erf(U))


@pytest.mark.parametrize("step", [lowered, read])
def test_too_deep_an_expression_is_untranslatable(step):
    with pytest.raises(Untranslatable):
        step(nested(2 * sys.getrecursionlimit()))


def test_a_stack_that_overflows_in_a_leaf_is_untranslatable():
    def leaf(terminal, indices):
        raise RecursionError

    with pytest.raises(Untranslatable):
        from_ufl(U, leaf)
