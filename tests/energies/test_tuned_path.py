"""An equation's compiled kernel is compared with its assembled UFL forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.energies import kernel
from nwplmm_fenicsx.energies.thresholds import THRESHOLDS
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.minimax.subspace import Subspace, combination

CASES = {
    "centroid": (("square", {"cells": 9}), {"f": "r^6 * u^3", "potential": "8 * r^2"}, 1, 1),
    "curved": (("disk", {"size": 0.4}), {"F": "cosh(u) * (2 + x)", "diffusion": "2 + y"}, 3, None),
    "no primitive": (
        ("interval", {"cells": 300}),
        {"f": "u^3 / (1 + u^2)", "potential": "x"},
        4,
        9,
    ),
    "one-sided": (("square", {"cells": 5, "cell": "quadrilateral"}), {"f": "u^2.5"}, 2, None),
    "shifted": (("cube", {"cells": 3}), {"f": "u^3 - 2 * u", "boundary": "neumann"}, 2, 5),
    "hexahedra": (("cube", {"cells": 2, "cell": "hexahedron"}), {"f": "abs(u)^1.3 * u * z"}, 2, 4),
}
QUICK = "centroid", "no primitive", "one-sided"


@pytest.mark.parametrize("kept", [True, False])
@pytest.mark.parametrize(
    "case", [pytest.param(x, marks=[] if x in QUICK else pytest.mark.slow) for x in CASES]
)
def test_energy_and_derivatives_match_the_forms(case, kept, monkeypatch):
    if not kept:
        monkeypatch.setattr(kernel, "KEPT_POINTS", 0)
        monkeypatch.setattr(kernel, "KEPT_POINTS_PER_UNKNOWN", 0)
    (shape, options), equation, degree, quadrature = CASES[case]
    shape = lmm.Shape(shape, **options)
    problem = lmm.Problem(shape, degree=degree, quadrature_degree=quadrature, **equation)
    functional, generator = implementation_of(problem).functional(), np.random.default_rng(1)
    space = Subspace(functional)
    for _ in range(3):
        space = space.extended(functional.dofs.vector(generator.normal(size=functional.dofs.owned)))
    c = np.array([0.3, -0.2, 0.25])
    at, basis = combination(c, space.vectors), np.array([b.array for b in space.vectors])

    u, d = functional.dofs.function(at), fem.Function(problem.space)
    derivative = ufl.derivative(problem.energy(u), u, ufl.TestFunction(problem.space))
    second = fem.form(ufl.derivative(derivative, u, d))
    gradient = fem.assemble_vector(fem.form(derivative)).array
    columns = []
    for vector in basis:
        d.x.array[:] = vector
        columns.append(fem.assemble_vector(second).array)

    # A numerical primitive's derivative is f only as far as the rule is exact.
    def close(expected):
        slack = 1e-6 if case == "no primitive" else 1e-11
        return pytest.approx(expected, abs=slack * np.abs(expected).max())

    expansion, free = space.expand(c), basis[0] != 0
    assert expansion.energy == close(fem.assemble_scalar(fem.form(problem.energy(u))))
    assert expansion.gradient == close(basis @ gradient)
    assert expansion.hessian == close(basis @ np.array(columns).T)
    assert functional.derivative(at).array[free] == close(gradient[free])
    assert (functional.hessian(at) @ space.vectors[0]).array[free] == close(columns[0][free])


@pytest.mark.slow
def test_an_equation_and_its_ufl_form_take_the_same_steps():
    tuned = lmm.Problem(lmm.Shape("square", cells=8), f="r^2 * u^3", potential="1")
    u = fem.Function(tuned.space)
    general = lmm.VariationalProblem(
        tuned.energy(u), u, bcs=implementation_of(tuned).functional().bcs
    )
    searches = [lmm.Search(positive="x > 0.2"), lmm.Search("u2", support=["u1"], positive="y < 0")]
    for fast, slow in zip(lmm.solve(tuned, searches), lmm.solve(general, searches), strict=True):
        energies = [[record.energy for record in each.history] for each in (fast, slow)]
        assert energies[0] == pytest.approx(energies[1], rel=1e-9)
        assert fast.morse_index == slow.morse_index


def test_the_residual_is_that_of_the_differential_equation():
    problem = lmm.Problem(lmm.Shape("interval", cells=50), f="u^3", degree=1, quadrature_degree=1)
    (solution,) = lmm.solve(problem, max_iterations=1, error=False)
    u = solution.u.x.array[np.argsort(problem.space.tabulate_dof_coordinates()[:, 0])]
    cubes = ((u[1:] + u[:-1]) / 2) ** 3
    expected = np.abs(np.diff(u, 2) / 0.04**2 + (cubes[1:] + cubes[:-1]) / 2).max()
    assert solution.residual == pytest.approx(expected, rel=1e-9)


def test_a_numerical_primitive_copes_with_a_kink():
    """The sine hides the closed form, and changes nothing."""
    shape, f = lmm.Shape("interval"), "u^3 + 5 * max(u - 1, 0)"
    (closed,) = lmm.solve(lmm.Problem(shape, f=f), error=False)
    problem = lmm.Problem(shape, f=f"({f}) * (sin(u)^2 + cos(u)^2)")
    assert implementation_of(problem).functional().resolution == THRESHOLDS.numerical_resolution
    for method in ("auto", "sd-strong-wolfe"):
        (numerical,) = lmm.solve(problem, method=method, error=False)
        assert numerical.converged
        assert numerical.energy == pytest.approx(closed.energy, rel=1e-8)
