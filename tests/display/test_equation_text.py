"""The report opens with the user's own equation."""

import pytest
import ufl
from dolfinx import fem

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.display.equation_text import equation_lines
from nwplmm_fenicsx.display.report import write_report
from nwplmm_fenicsx.facade import implementation_of

SQUARE = lmm.Shape("square", cells=4)


@pytest.mark.parametrize(
    ("equation", "lines"),
    [
        ({"f": "u^3"}, ["−Δu = u^3", "u = 0 on the boundary"]),
        (
            {"F": "u^4", "diffusion": "1 + x^2", "potential": "w", "parameters": {"w": 8}},
            ["−div((1 + x^2) ∇u) + w u = ∂/∂u (u^4)", "u = 0 on the boundary", "w = 8"],
        ),
        (
            {"f": 1, "diffusion": 2, "potential": -1, "boundary": {"top": {"flux": "-u"}}},
            [
                "−div(2 ∇u) + (-1) u = 1",
                "2 ∂u/∂n = -u on top,  u = 0 on the rest of the boundary, if any",
            ],
        ),
        (
            {"f": "u", "boundary": {"left": {"value": "y"}}},
            ["−Δu = u", "u = y on left,  ∂u/∂n = 0 on the rest of the boundary, if any"],
        ),
    ],
)
def test_an_equation(equation, lines):
    assert equation_lines(implementation_of(lmm.Problem(SQUARE, **equation)).describe()) == lines


def test_a_ufl_energy():
    u = fem.Function(fem.functionspace(SQUARE.mesh(), ("Lagrange", 1)))
    energy = fem.Constant(u.function_space.mesh, 2.5) * u**4 * ufl.ds
    described = implementation_of(lmm.VariationalProblem(energy, u)).describe()
    assert equation_lines(described) == ["E′(u) = 0,  where E(u) = ∫ 2.5 * u^4 ds"]


def test_a_long_seed_is_folded_away(tmp_path):
    seed = " or ".join(f"(x - {k / 10})^2 < 0.1^2" for k in range(6))
    problem = lmm.Problem(lmm.Shape("interval"), f="u^3")
    lmm.solve(problem, lmm.Search(positive=seed), out=tmp_path, plots=False)
    page = write_report(tmp_path, pytest.fail).read_text()
    assert '<p class="equation">−Δu = u^3</p>' in page
    assert f"…</summary>{seed.replace('<', '&lt;')}</details>" in page


def test_a_coefficient_by_region_and_a_problem_without_an_equation():
    problem = {"equation": {"f": "u", "diffusion": {"core": 2, "default": 1}}}
    assert equation_lines(problem)[0] == "−div((2 in core and 1 elsewhere) ∇u) = u"
    assert equation_lines({"energy": {"signature": "abc"}}) == []
