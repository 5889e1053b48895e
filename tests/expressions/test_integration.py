"""Numerical primitives against closed forms."""

import numpy as np
import pytest

from nwplmm_fenicsx.expressions.integration import integrals
from nwplmm_fenicsx.expressions.parser import parse

ROOT_PI = np.sqrt(np.pi)


def integrated(text, ends, **data):
    return integrals(parse(text, ["u", "x"], key="f"), np.array(ends, float), data)


@pytest.mark.parametrize("x", [np.array(1.0), np.ones(1)], ids=["shared", "one by one"])
@pytest.mark.parametrize(
    ("text", "end", "exact"),
    [
        ("u^3 / (x + u^2)", -3, 4.5 - np.log(10) / 2),
        ("x * (u^2 > 0.5)", 3, 3 - np.sqrt(0.5)),
        ("x * (u^2 > 0.5)", 0.7072, 0.7072 - np.sqrt(0.5)),
        ("x * (abs(u^2 - 2) < 1e-4)", 9, np.sqrt(2.0001) - np.sqrt(1.9999)),
        ("x * ((u - 700)^2 < 1e-4)", 1e4, 0.02),
        ("exp(-(u - 1000 * x)^2)", 2345, ROOT_PI),
        ("exp(-(u + 1e6 * x)^2)", -1e6, -ROOT_PI / 2),
        ("u * exp(-(1e3 * (u^2 - x))^2)", 77, ROOT_PI / 2e3),
        ("1 / cosh(u - 300 * x)^2", 1e4, 2),
        ("1 / (x + (u - 1000)^2)", 1001, np.arctan(1000) + np.pi / 4),
        ("x * u * log(u)", 2, 2 * np.log(2) - 1),
        ("x * u^-0.5 * exp(-u)", 50, ROOT_PI),
        ("u * sin(x * u)", 500, np.sin(500) - 500 * np.cos(500)),
    ],
)
def test_the_error_is_small_and_known(text, end, exact, x):
    (value,), (error,), (size,) = integrated(text, [end], x=x)
    assert abs(value - exact) <= error + 1e-15
    assert error < 1e-8 * size


def test_many_ends_share_one_table():
    ends = np.linspace(-2, 3, 1001)
    exact = np.sign(ends) * (abs(ends) ** 3 - 0.5**1.5).clip(0) / 3
    values, errors, _ = integrated("u^2 * (u^2 > 0.5)", ends)
    assert (abs(values - exact) <= errors + 1e-15).all()
    assert errors.max() < 1e-12


def test_a_pole_or_a_gap_shows():
    (_,), (error,), (size,) = integrated("1 / (u - 0.7)", [2])
    assert error > 1e-2 * size
    assert np.isnan(integrated("sqrt(u - 1)", [2]).values)
