"""Interval arithmetic holds every value, and features are found where they are."""

import numpy as np
import pytest

from nwplmm_fenicsx.expressions.features import Features
from nwplmm_fenicsx.expressions.functions import ELEMENTARY, FUNCTIONS
from nwplmm_fenicsx.expressions.intervals import Enclosures, Interval
from nwplmm_fenicsx.expressions.parser import parse
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import walk

UNARY = [each for each in FUNCTIONS if each not in ("min", "max")]
OPERATORS = ["min({}, {})", "max({}, {})", *(f"({{}} {each} {{}})" for each in (*"+-*/^<", ">="))]


def drawn_text(random, depth):
    if not depth:
        return random.choice(["x", "y", "x", "2", "3", "(-1)", "(-2)", "0.5"])
    if random.random() < 0.4:
        return f"{random.choice(UNARY)}({drawn_text(random, depth - 1)})"
    template = random.choice(OPERATORS)
    return template.format(
        drawn_text(random, depth - 1), drawn_text(random, random.integers(depth))
    )


def tree(text):
    return parse(text, ["x", "y", "u"], key="test")


def test_the_bounds_hold_every_value():
    random, finite = np.random.default_rng(0), 0
    for _ in range(400):
        text = "x * 0.5 + " + drawn_text(random, 3)
        try:
            node = tree(text)
        except ValueError:  # a constant in it is undefined
            continue
        low, width = random.uniform(-4, 4, (2, 30, 1)), 10 ** random.uniform(-3, 0.7, (2, 30, 1))
        bounds = Enclosures(
            {k: Interval(a, a + w) for k, a, w in zip("xy", low, width, strict=True)}
        )
        points = dict(zip("xy", low + width * random.random((2, 30, 50)), strict=True))
        is_defined = np.isfinite([evaluate(each, points) for each in walk(node)]).all(axis=0)
        values = np.where(is_defined, evaluate(node, points), np.nan)
        least, largest = bounds(node)
        slack = 1e-9 * (1 + abs(np.nan_to_num(values, posinf=0, neginf=0)))
        assert not ((values < least - slack) | (values > largest + slack)).any(), text
        finite += np.isfinite(bounds(node).width).mean()
    assert finite > 200


def bounds_over(low, high):
    return Enclosures({"x": Interval(np.array(low, float), np.array(high, float))})


def test_equality_is_false_possible_or_certain():
    bounds = bounds_over([2, 0, 1], [3, 2, 1])
    np.testing.assert_equal(tuple(bounds(tree("x == 1"))), ([0, 0, 1], [0, 1, 1]))
    np.testing.assert_equal(tuple(bounds(tree("x != 1"))), ([1, 0, 0], [1, 1, 0]))


def test_a_function_without_a_rule_is_unbounded(monkeypatch):
    monkeypatch.setitem(ELEMENTARY, "sinh", ELEMENTARY["sinh"]._replace(is_increasing=False))
    assert bounds_over(0, 1)(tree("sinh(x)")) == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("text", "at"),
    [
        ("tan(x)", np.pi / 2),
        ("sin(1 / x^2)", 0),
        *[(text, 0) for text in ("atan(100*x)", "tanh(100*x)", "exp(-900*x^2)", "1/x", "x^-2")],
    ],
)
def test_a_short_scale_is_found_only_where_it_is(text, at):
    bounds = bounds_over([at - 0.1, at + 1], [at + 0.1, at + 1.2])
    assert Features([tree(text)], "x").has_short_scale(bounds).tolist() == [True, False]


def test_a_minimum_in_a_condition_gives_two_level_sets():
    features = Features([tree("min(x, y) < 1")], "xy")
    assert set(features.level_sets) == {tree("x - 1"), tree("y - 1")}


def test_nested_switches_give_smooth_level_sets():
    features = Features([tree("(abs(x - 0.4) < 0.1) * (y > 2) * max(u, 0)")], "xy", "u")
    points = {"x": np.array([0.3, 0.5, 0.4]), "y": np.array([0, 0, 2.0])}
    zeros = [np.flatnonzero(abs(evaluate(x, points)) < 1e-12).tolist() for x in features.level_sets]
    assert sorted(zeros) == [[0], [1], [2]]


@pytest.mark.parametrize(
    "text", ["r^6 * u^3", "abs(u)^1.5 * u", "max(u, 0)^2 / 3", "x * y / (1 + u^2)"]
)
def test_smooth_data_need_no_inspection(text):
    assert not Features([tree(text.replace("r", "sqrt(x^2 + y^2)"))], "xy", "u")
