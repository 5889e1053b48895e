"""Regula falsi with the Illinois rule, against known zeros."""

import numpy as np
import pytest

from nwplmm_fenicsx.root_finding import Bracket


def zero_of(function, start, end, steps):
    bracket = Bracket(start, function(start), end, function(end))
    for _ in range(steps):
        point = bracket.next_point()
        bracket = bracket.narrowed(point, function(point))
    return bracket.newest


def test_the_illinois_rule_converges_where_plain_regula_falsi_stalls():
    zero = zero_of(lambda x: x**10 - 0.5, 0.0, 1.3, steps=16)
    assert type(zero) is float
    assert zero == pytest.approx(0.5**0.1, rel=1e-14)


def test_arrays_find_many_zeros_at_once():
    squares = np.array([0.1, 0.5, 0.9])
    zeros = zero_of(lambda x: x**2 - squares, np.zeros(3), np.ones(3), steps=10)
    assert zeros == pytest.approx(np.sqrt(squares), rel=1e-12)


def test_an_infinite_value_leads_to_bisection():
    assert Bracket(0.0, -np.inf, 1.0, 2.0).next_point() == 0.5
