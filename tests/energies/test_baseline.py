"""A large constant in u is found and subtracted, for equations and for UFL energies."""

import math

import numpy as np
import pytest
from dolfinx import fem
from ufl import dx, grad, inner

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.energies.baseline import find_baseline
from nwplmm_fenicsx.energies.forms.form_baseline import baseline_of_form
from nwplmm_fenicsx.facade import implementation_of

LINE = lmm.Shape("interval", cells=6)


@pytest.mark.parametrize(
    ("force", "zeros", "dirichlet", "expected"),
    [
        (lambda u: (u - 300) - (u - 300) ** 3, [300], None, 300),
        (lambda u: (u - 300) - (u - 300) ** 3, [300, 2], None, 300),
        (lambda u: (u - 300) ** 3, [], (299.9, 300.2), 300),
        (lambda u: (u - 300) ** 3, [300], (0, 300), 0),
        (lambda u: (u - 300) * (u - 100), [300], None, 0),
        (lambda u: math.nan, [300], (300, 300), 0),
    ],
)
def test_a_constant_is_a_baseline_only_if_all_solutions_are_near_it(
    force, zeros, dirichlet, expected
):
    ranges = [(x, x) for x in zeros]
    assert find_baseline(ranges, dirichlet, force, lambda _: 1.0).value == expected


def test_the_energy_of_the_baseline_without_a_closed_form():
    """The sine hides the closed form of F = -(u - 300)² / 2 - (u - 300)⁴ / 4 + constant."""
    f = "(300 - u - (u - 300)^3) * (sin(u)^2 + cos(u)^2)"
    functional = implementation_of(lmm.Problem(LINE, f=f, boundary="neumann")).functional()
    assert functional.baseline.value == 300
    assert functional.baseline_energy == pytest.approx(-(300**2) - 300**4 / 2, rel=1e-12)


def test_a_ufl_energy_is_written_about_its_baseline():
    u = fem.Function(fem.functionspace(LINE.mesh(), ("Lagrange", 2)))
    w = (u - 300) / 2
    energy = (inner(grad(u), grad(u)) / 2 + w**2 + w**4) * dx(degree=4)
    problem = lmm.VariationalProblem(energy, u, measures={"total": u * dx})
    functional = implementation_of(problem).functional()
    assert functional.baseline.values == (300,)
    two = functional.vector(functional.dofs.zeros() + 302)
    assert two.array == pytest.approx(2 * np.ones(13))
    assert functional.energy(two) == pytest.approx(4)
    assert functional.measures(two) == {"total": pytest.approx(604)}


def test_a_given_primitive_is_written_about_its_baseline():
    keys = {"F": "(u - c)^4 / 4", "parameters": {"c": 300}, "boundary": {"value": 300.5}}
    functional = implementation_of(lmm.Problem(LINE, **keys)).functional()
    assert functional.baseline.value == 300
    constant = functional.vector(functional.dofs.zeros() + 300.5)
    assert functional.energy(constant) == pytest.approx(-2 * 0.5**4 / 4)


def test_a_discontinuous_unknown_has_no_baseline():
    u = fem.Function(fem.functionspace(LINE.mesh(), ("DG", 0)))
    assert not baseline_of_form((u - 300) ** 4 * dx, u, []).value


def test_each_component_of_a_system_has_its_own_baseline():
    w = fem.Function(fem.functionspace(LINE.mesh(), ("Lagrange", 1, (2,))))
    wells = sum((w[k] - c) ** 2 + (w[k] - c) ** 4 for k, c in enumerate((300, 1000)))
    energy = (inner(grad(w), grad(w)) + wells) * dx(degree=4)
    assert baseline_of_form(energy, w, []).values == (300, 1000)
