"""The parser agrees with Python, and points at what it refuses."""

import math
import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.expressions.parser import parse
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import name, number

POINT = {"u": 2.0, "x": 0.5, "lambda": 3.0, "ω": 5.0}


def read(source, **options):
    return parse(source, POINT, key="equation.f", **options)


def by_python(text, values):
    """Python gives ** and the signs the same precedence as mathematics does."""
    code = re.sub(r"\d[\d.e]*", r"real(\g<0>)", text).replace("^", "**")
    functions = {**vars(np), "real": np.float64, "min": np.minimum, "max": np.maximum}
    with np.errstate(all="raise"):
        return eval(code, functions, {key: np.float64(value) for key, value in values.items()})


def test_agrees_with_python(random_expressions):
    compared = 0
    for text in random_expressions:
        for u in (-1.37, 0.61, 1.83):
            values = {"u": u, "x": 0.77, "a": 1.7}
            try:
                expected = by_python(text, values)
            except FloatingPointError:
                continue
            found = evaluate(parse(text, values, key="f"), values)
            assert found == pytest.approx(expected, rel=1e-9, abs=1e-12), text
            compared += 1
    assert compared > 2000


comparisons = st.builds(
    "{} {} {}".format,
    st.sampled_from(["x", "u", "0 < x", "-1 <= u"]),
    st.sampled_from(["<", "<="]),
    st.sampled_from(["0", "1", "u"]),
)
conditions = st.recursive(
    comparisons | st.sampled_from(["True", "False", "x == u", "x != 0", "1 >= x > u"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from(["and", "or"]), inner)
        | st.builds("not {}".format, inner)
        | st.builds("({})".format, inner)
    ),
    max_leaves=8,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(conditions, st.integers(-1, 2), st.integers(-1, 2))
def test_conditions_agree_with_python(text, x, u):
    values = {"x": x, "u": u}
    assert evaluate(read(text, condition=True), values) == eval(text, {}, values)


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from([*"ux019.,e()+-*/^<>=²⁻ π\n", "max(", "log(", " or ", "not "])))
def test_any_text_is_read_or_refused(pieces):
    try:
        assert read("".join(pieces)).names <= {"u", "x"}
    except InputError as error:
        assert "equation.f" in str(error)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("-u^2 + u^3", 4),
        ("2^3^2 * u^3", 4096),
        ("2**-1", 0.5),
        ("2^-u*3", 0.75),
        ("1/2*u", 1),
        ("8/u/2", 2),
        ("49/49 == 1", 1),
        ("(-u)^3", -8),
        ("u³", 8),
        ("-u²", -4),
        ("u⁻¹⁰", 1 / 1024),
        ("u^3²", 512),
        ("3\u00a0−\u202fu", 1),
        ("2×u·x ÷ 4", 0.5),
        ("lambda·ω", 15),
        ("2*π", 2 * math.pi),
        ("1 + 9*(x ≥ 0.5) + (u ≤ 1)", 10),
        ("0 < u < 1", 0),
        ("max(0,5*u)", 10),
        (".5e1 + 1.", 6),
        (-1e-7, -1e-7),
        (np.int64(3), 3),
        (True, 1),
    ],
)
def test_reads_as_a_mathematician_would(source, expected):
    assert evaluate(read(source), POINT) == expected


@pytest.mark.parametrize(
    ("source", "place", "advice"),
    [
        ("2u", "u", "2 * u"),
        ("u (1 - u)", "(1", "u * ("),
        ("1 000", "000", "operator is missing"),
        ("0,5 * u^3", ",5", "0.5"),
        ("max(u, 0,5)", ",5", "0.5"),
        ("max(u)", ")", "second argument"),
        ("sin u", "u", "sin(u)"),
        ("sin²(u)", "²", "sin(u)"),
        ("u²·⁵", "⁵", "expected a number"),
        ("u³^2", "^", "expected an operator"),
        ("u^½", "½", "unknown name"),
        ("|u| * u", "|u", "abs(u)"),
        ("x = 0", "=", "=="),
        ("(u + 1))", ")", "closes nothing"),
        ("(u + 1", "", "expected ')'"),
        ("u + lamda", "lamda", "nearest is 'lambda'"),
        ("sinn(u)", "sinn", "nearest is 'sin'"),
        ("ln(u)", "ln", "log("),
        ("u * y", "y", "y cannot be used here"),
        ("u.real", ".real", "cannot read"),
        ("__import__(u)", "__import__", "unknown function"),
        ("x < 0 == u < 0", "==", "ambiguous"),
        ("x > 0 and u", "u", "condition is needed"),
        ("u + 9^9^9^9", "9^9^9", "1.8e308"),
        ("1e200 * u * 1e200", "1e200", "1.8e308"),
        ("1/1e999", "1e999", "1.8e308"),
        ("u * 1e-999", "1e-999", "5e-324"),
        ("1 + u/0", "u/0", "undefined"),
        ("u * (-8)^(1/3)", "(-8)", "undefined"),
        ("u +" * 100 + "2u", "u", "2 * u"),
    ],
)
def test_refusal_points_at_the_place(source, place, advice):
    with pytest.raises(InputError) as caught:
        read(source)
    message, line, caret = str(caught.value).split("\n")
    assert message.startswith("equation.f") and advice in message
    assert line[caret.index("^") :].startswith(place)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("(" * 10_000 + "u" + ")" * 10_000, "limit is 40"),
        ("u^" * 10_000 + "u", "limit is 40"),
        ("u*" * 201 + "u", "limit is 200"),
        ("u+" * 30_000 + "u", "limit is 50,000"),
        (math.nan, "undefined"),
        (10**400, "1.8e308"),
        (["u"], "must be an expression"),
        (" ", "is empty"),
    ],
    ids=range(8),
)
def test_limits_are_stated(source, message):
    with pytest.raises(InputError, match=message):
        read(source)


@pytest.mark.parametrize("source", ["x", "(x > 0) * (u > 0)", "-(x > 0)", 1])
def test_a_number_is_not_a_condition(source):
    with pytest.raises(InputError, match="condition is needed"):
        read(source, condition=True)


def test_equal_trees_are_equal_also_after_pickling():
    node = read("u^2 + sin(pi * x)")
    assert pickle.loads(pickle.dumps(node)) == node == read("u**2+sin(π*x)")
    assert {name("u"): 1, number(2): 2}[read("1 + 1")] == 2
    assert node.names == {"u", "x"}


@pytest.mark.filterwarnings("error")
def test_evaluation_gives_a_new_full_array_with_nan_where_undefined():
    u = np.array([-1, 0, 4])
    np.testing.assert_equal(evaluate(read("u^2.5"), {"u": u}), [np.nan, 0, 32])
    np.testing.assert_equal(evaluate(read("u^-1"), {"u": u}), [-1, np.inf, 0.25])
    assert evaluate(read("3"), {"u": u}).tolist() == [3, 3, 3]
    u = u.astype(float)
    assert not np.shares_memory(evaluate(read("u"), {"u": u}), u)
