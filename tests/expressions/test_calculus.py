"""Derivatives, primitives and hoisting, against finite differences and quadrature."""

import itertools

import numpy as np
import pytest
from scipy.integrate import quad

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.expressions.calculus import derivative, substitute
from nwplmm_fenicsx.expressions.parser import parse
from nwplmm_fenicsx.expressions.primitives import primitive
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import hoist, walk

U = np.array([-3.0, -1.0, -0.25, 0.0, 0.25, 2.0])
PLUS = np.maximum(U, 0)
FIXED = {"x": 0.77, "a": 1.7}


def read(text):
    return parse(text, ["u", "x", "a", "p", "r"], key="f")


def readable(texts):
    for text in texts:
        try:
            yield text, read(text)
        except InputError as error:
            assert "undefined" in str(error)


def at(node, u=U, **values):
    return evaluate(node, {**FIXED, "u": u, **values})


def test_two_derivatives_match_finite_differences(random_expressions):
    u, compared = np.array([-1.37, -0.43, 0.61, 1.83]), 0
    for text, node in readable(random_expressions):
        defined = np.isfinite(at(node, u))
        for _ in range(2):
            with np.errstate(all="ignore"):
                coarse, fine = ((at(node, u + h) - at(node, u - h)) / (2 * h) for h in (1e-4, 1e-5))
                smooth = (abs(coarse - fine) < 1e-5 * (1 + abs(fine))) & (abs(at(node, u)) < 1e4)
            node, kept = derivative(node, "u"), defined & smooth
            np.testing.assert_allclose(at(node, u)[kept], fine[kept], 1e-5, 1e-5, err_msg=text)
            compared += kept.sum()
    assert compared > 5000


def chandrasekhar_primitive():
    y, s = "(max(u,0) + 1)", "sqrt(max(u,0)^2 + 2*max(u,0))"
    return f"{y} * (2*{y}^2 - 5) * {s} / 8 + 3 * log({y} + {s}) / 8"


ROOT = np.sqrt(PLUS**2 + 2 * PLUS)


@pytest.mark.parametrize(
    ("text", "p", "order", "expected"),
    [
        ("abs(u)^0.5*u", 0, 1, 1.5 * abs(U) ** 0.5),
        *[("abs(u)^(p-1)*u", p, 1, p * abs(U) ** (p - 1)) for p in (1, 1.5, 2, 3)],
        *[("abs(u)^p/p", p, 2, (p - 1) * abs(U) ** (p - 2)) for p in (2, 2.5, 4)],
        ("abs(u)^(p-1)*u", 1, 2, 0 * U),
        ("sign(u)*abs(u)^p", 1, 1, 1 + 0 * U),
        ("u^p", 1, 2, 0 * U),
        ("max(u,0)^1.5", 0, 1, 1.5 * PLUS**0.5),
        ("max(0,u)^2.5", 0, 2, 3.75 * PLUS**0.5),
        ("(-min(u,0))^1.5", 0, 1, -1.5 * (PLUS - U) ** 0.5),
        ("(max(u,0)^2+2*max(u,0))^1.5", 0, 1, 3 * ROOT * (PLUS + 1)),
        (chandrasekhar_primitive(), 0, 1, ROOT**3),
        (chandrasekhar_primitive(), 0, 2, 3 * ROOT * (PLUS + 1)),
        ("abs(u)^2.5/2.5", 0, 1, abs(U) ** 0.5 * U),
        ("abs(u)^2.5/2.5", 0, 2, 1.5 * abs(U) ** 0.5),
        ("sqrt(u^2)", 0, 1, np.sign(U)),
        ("sqrt(u^2)^3", 0, 2, 6 * abs(U)),
        ("(u^2)^(p/2)", 2, 2, 2 + 0 * U),
        ("abs(u) - log(1 + abs(u))", 0, 2, 1 / (1 + abs(U)) ** 2),
        ("p * sqrt(abs(u))", 0, 1, 0 * U),
        ("exp(-1/max(u,0))", 0, 1, [0, 0, 0, 0, 16 * np.exp(-4), np.exp(-0.5) / 4]),
        ("min(exp(1000*u), 1e-300)", 0, 1, [0, 0, 0, 0, 0, 0]),
    ],
)
def test_derivative_is_right_at_zero_and_on_flat_sides(text, p, order, expected):
    node = read(text)
    for _ in range(order):
        node = derivative(node, "u")
    np.testing.assert_allclose(at(node, p=p), expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("text", ["r^6*u*(1-u)*(u-a)", "u^3/(1+u^2)", "sqrt(1+u^2)*sin(u)"])
def test_smooth_expressions_need_no_guard(text):
    second = derivative(derivative(read(text), "u"), "u")
    assert "guarded" not in {node.operation for node in walk(second)}


def assert_is_primitive(text, node, result, **values):
    for end in (-1.6, 1.3):
        if np.isfinite(at(node, np.linspace(0, end, 50)[1:], **values)).all():
            kinks = [end * share for share in (1e-6, 1e-3, 0.5)]
            area, error, *_ = quad(
                lambda u: float(at(node, u, **values)), 0, end, points=kinks, full_output=True
            )
            assert at(result, end, **values) == pytest.approx(area, abs=1e-7 + 10 * error), text
    assert at(result, 0.0, **values) == 0, text


@pytest.mark.parametrize(
    "text",
    [
        "x^6 * u^3 / a + 2",
        "u*(1-u)*(u-a) + (1+u)^3",
        "abs(u)^0.5*u + sign(u)*abs(u)^p",
        "u^(p+1) * sign(u)",
        "max(u,0)^p * u - a*min(0,u)^2 + (u>0)*u^3",
        "max(u-0.5, 0)^p + max(0, 1-2*u)^1.5",
        "max(p*u - 1, 0)^2",
        "exp(p*u + x) - 1",
        "sin(p*u + 1) + cos(2 - u) + a*sinh(p*u) + cosh(u/a + p)",
    ],
)
def test_primitive_matches_quadrature_for_every_parameter(text):
    node = read(text)
    for p in (0, 1e-13, 1, 2.5):
        assert_is_primitive(text, node, primitive(node, "u"), p=p)


@pytest.mark.parametrize(
    "text",
    [
        "1 + 2*(u > 0.7) - u",
        "exp(u + (u > 1)) + (u <= -x) * sin(u)",
        "(p*u > x) * u^3 + (p*u >= 0) + (p*u < 0) + sign(p*u) + sign(1 - 2*u) * u",
        "(u > -0.5 and u < x) * (1 + u^2) + (u < -1 or u > 1)",
        "min(u, 1) + max(a*u, 1 - u)^2 + abs(u - p) * u + max(min(u, x), -1)^3",
        "max(u - 1, 0)^1.5 * u + abs(abs(u) - 0.5)",
        "sign(p*u - x) * u",
        "tanh(p*u + x) - a*tanh(3 - 40*u) + (u > 0.2) * tanh(u)",
    ],
)
def test_piecewise_formulas_and_tanh_have_closed_primitives(text):
    node = read(text)
    for p, end in itertools.product((0, 1e-13, -1, 2.5), (-1.6, 0.01, 1.3)):
        kinks = [0.7, 1, -1, 0.77, -0.77, 0.77 / 2.5, 0.5, -0.5, 1 / 2.7, 0.2, 0.075]
        inside = [each for each in kinks if 0 < each / end < 1]
        area = quad(lambda u, p=p: float(at(node, u, p=p)), 0, end, points=inside, epsabs=1e-12)[0]
        assert at(primitive(node, "u"), end, p=p) == pytest.approx(area, abs=1e-11)


def test_primitives_keep_their_digits_far_from_zero():
    assert at(primitive(read("(u > 1e6) * (u - 1e6)^3"), "u"), 1e6 + 1) == 0.25
    found = at(primitive(read("tanh(u - 1000)"), "u"), 1001.0)
    assert found == pytest.approx(np.log(2 * np.cosh(1)) - 1000, rel=1e-15)
    assert at(primitive(read("tanh(u)"), "u"), 1e-9) == pytest.approx(5e-19, rel=1e-14, abs=0)


def test_primitive_is_right_whenever_there_is_one(random_expressions):
    checked = 0
    for text, node in readable(random_expressions):
        result = primitive(node, "u")
        if result is not None and np.isfinite(at(node, np.array([0, 1e-9, 1.3]))).all():
            for u in (-1.37, 0.61):
                slope = (at(result, u + 1e-6) - at(result, u - 1e-6)) / 2e-6
                if np.isfinite(at(node, u)):
                    assert slope == pytest.approx(at(node, u), rel=1e-5, abs=1e-5), text
            assert at(result, np.array([0, 1e-14])) == pytest.approx(0, abs=1e-6), text
            checked += 1
    assert checked > 300


@pytest.mark.parametrize(
    "text",
    [
        "1/u",
        "u^-2",
        "u^3/(1+u^2)",
        "exp(u^2)",
        "1*(u^2 > 0.5)",
        "u*exp(u)",
        "(u-1)^40",
        "max(u+1, 0)^-0.5",
    ],
)
def test_no_rule_gives_none(text):
    assert primitive(read(text), "u") is None


def test_a_divergent_primitive_is_not_finite():
    assert not np.isfinite(at(primitive(read("u^p"), "u"), 1.0, p=-2))


def test_primitives_keep_their_digits_for_small_arguments():
    assert at(primitive(read("sin(u)"), "u"), 1e-9) == pytest.approx(5e-19, rel=1e-14, abs=0)
    assert at(primitive(read("exp(u)"), "u"), 1e-9) == pytest.approx(np.expm1(1e-9), 1e-14, 0)


def test_substitute():
    assert substitute(read("u^2 + x*u"), "u", read("a + 1")) == read("(a+1)^2 + x*(a+1)")
    assert substitute(read("cos(u) + x*u"), "u", read("0")) == read("1")


def test_hoisting_keeps_the_value(random_expressions):
    u = np.array([-1.37, 0.61, 1.83])
    for text, node in readable(random_expressions):
        (hoisted,), parts = hoist([node], "u")
        assert not any("u" in part.names for part in parts.values())
        values = {key: evaluate(part, FIXED) for key, part in parts.items()}
        expected, found = at(node, u), evaluate(hoisted, {"u": u, **values})
        kept = np.isfinite(expected)
        np.testing.assert_allclose(found[kept], expected[kept], 1e-9, 1e-12, err_msg=text)


def test_an_energy_and_its_derivatives_share_one_placeholder():
    f = read("r^6 * u^3 * 2 * a")
    _, parts = hoist([primitive(f, "u"), f, derivative(f, "u")], "u")
    assert list(parts.values()) == [read("r^6 * a")]


def test_conditions_and_sums_are_hoisted_whole():
    _, parts = hoist([read("(x > 0 and r < 1) * sin(a + u + x) + 3")], "u")
    assert set(parts.values()) == {read("x > 0 and r < 1"), read("a + x")}
