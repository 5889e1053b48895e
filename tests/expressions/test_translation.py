"""NumPy, compiled C and compiled UFL give the same numbers."""

import ctypes
import subprocess

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.expressions.calculus import derivative
from nwplmm_fenicsx.expressions.parser import parse
from nwplmm_fenicsx.expressions.primitives import primitive
from nwplmm_fenicsx.expressions.to_c import to_c
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.to_ufl import to_ufl
from nwplmm_fenicsx.expressions.tree import hoist

U = np.array([-1.375, -0.5, 0.0, 0.625, 1.875])
FIXED = {"x": 0.77, "a": 1.7}
EDGE_CASES = [
    *("u^2.5", "max(u^2.5, 0)", "min(1, sqrt(u))", "max(sqrt(u), sqrt(-u))", "sign(log(u))"),
    *("u^7 + u^-3 + u^100", "u^-1.5", "1/2", "0", "abs(u)^(a-1)*u", "max(u,0)^1.5"),
    *("u == 0 or not u != 0.625 and u <= x", "(u > 0) / (1 + (u > -1))", "-2^u - -3"),
]


def read(text):
    return parse(text, ["u", *FIXED], key="f")


@pytest.fixture(scope="module")
def nodes(random_expressions):
    chosen = [text for text in random_expressions if "u" in text and "0)" not in text][:120]
    values = [read(text) for text in EDGE_CASES + chosen]
    return values + [derivative(node, "u") for node in values]


def assert_agree(nodes, columns):
    for node, found in zip(nodes, columns, strict=True):
        expected = evaluate(node, {"u": U, **FIXED})
        # The sign of a zero, and so of a pole, depends on the order of operations.
        found, expected = (np.where(np.isinf(v), np.inf, v) for v in (found, expected))
        np.testing.assert_allclose(found, expected, 1e-10, 1e-12, err_msg=repr(node))


def test_c_agrees_with_numpy(nodes, tmp_path):
    outputs = {f"t{index}": node for index, node in enumerate(nodes)}
    statements = to_c(outputs, {"u": "u[i]", "x": "0.7 + 0.07", "a": "1.7"})
    stores = [f"out[{row * len(U)} + i] = {output};" for row, output in enumerate(outputs)]
    (tmp_path / "loop.c").write_text(
        "#include <math.h>\nvoid loop(const double *u, double *out) {\n"
        f"for (int i = 0; i < {len(U)}; ++i) {{\n" + "\n".join(statements + stores) + "\n}}\n"
    )
    flags = ["-std=c99", "-O1", "-fno-math-errno", "-fno-trapping-math", "-Wall", "-Werror"]
    command = ["cc", *flags, "-shared", "-fPIC", "loop.c", "-o", "loop.so", "-lm"]
    subprocess.run(command, cwd=tmp_path, check=True)
    out = np.empty((len(nodes), len(U)))
    ctypes.CDLL(tmp_path / "loop.so").loop(U.ctypes, out.ctypes)
    assert_agree(nodes, out)


def test_c_shares_work_and_avoids_pow():
    f = read("max(u, 0)^2.5")
    code = "\n".join(to_c({"F": primitive(f, "u"), "f": f, "g": derivative(f, "u")}, {"u": "w"}))
    assert code.count("sqrt(") == 1
    assert "pow" not in code and "fmax" not in code


def test_ufl_agrees_with_numpy(nodes):
    interval = mesh.create_unit_interval(MPI.COMM_SELF, len(U))
    u = fem.Function(fem.functionspace(interval, ("DG", 0)))
    u.x.array[:] = U
    symbols = {"u": u} | {key: fem.Constant(interval, value) for key, value in FIXED.items()}
    vector = ufl.as_vector([to_ufl(node, symbols) for node in nodes])
    cells = np.arange(len(U), dtype=np.int32)
    values = fem.Expression(vector, np.array([[0.5]])).eval(interval, cells)
    assert_agree(nodes, values.reshape(len(U), -1).T)


def nested(pattern, depth):
    text = "u"
    for _ in range(depth):
        text = pattern.replace("#", text)
    return text


@pytest.fixture(scope="module")
def symbols():
    return {"u": fem.Constant(mesh.create_unit_interval(MPI.COMM_SELF, 1), 0.5)}


@pytest.mark.parametrize(
    ("text", "second_derivative"),
    [
        pytest.param(" + ".join(f"u^{k}" for k in range(2000)), 16, marks=pytest.mark.slow),
        (" * ".join(f"exp(u/200 + {k - 99.5}e-3)" for k in range(200)), np.exp(0.5)),
        (nested("(1 + u*#)", 40), 16),
        ("-" * 10_000 + "u^2", 2),
        pytest.param(
            "u^2 * (" + " or ".join(f"u > {k}" for k in range(2000)) + ")",
            2,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["sum", "product", "nest", "signs", "condition"],
)
def test_the_largest_expressions_pass_every_stage(text, second_derivative, symbols):
    node = derivative(derivative(read(text), "u"), "u")
    (hoisted,), _ = hoist([node], "u")
    assert evaluate(hoisted, {"u": 0.5}) == pytest.approx(second_derivative)
    assert to_c({"out": hoisted}, {"u": "u"})[-1].startswith("const double out")
    assert to_ufl(node, symbols).ufl_shape == ()


def test_what_would_overflow_the_form_compiler_is_refused(symbols):
    node = derivative(derivative(read(nested("1/(u + #)", 40)), "u"), "u")
    assert np.isfinite(evaluate(node, {"u": 0.5}))
    with pytest.raises(InputError, match="limit is 150"):
        to_ufl(node, symbols)


def test_a_constant_that_overflows_in_a_derivative_is_refused(symbols):
    with pytest.raises(InputError, match="overflows"):
        to_ufl(derivative(read("1e308 * u^3"), "u"), symbols)
