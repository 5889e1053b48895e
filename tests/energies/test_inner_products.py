"""The inner products of UFL energies: their checks, their shifts and their principal parts."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.energies.inner_product import InnerProduct
from nwplmm_fenicsx.energies.principal_part import PrincipalPart
from nwplmm_fenicsx.energies.shift_fitting import needed_shift
from nwplmm_fenicsx.energies.thresholds import THRESHOLDS
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.levels.coarsening import coarsen
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.spaces.dofs import Dofs

SPACE = fem.functionspace(lmm.Shape("interval", cells=60).mesh(), ("Lagrange", 2))


def model(stiffness, linear, quartic=1.0, **options):
    """All these energies have one compiled form, since their numbers are constants."""
    u = fem.Function(SPACE)
    a, b, c = (fem.Constant(SPACE.mesh, float(each)) for each in (stiffness, linear, quartic))
    energy = (a * inner(grad(u), grad(u)) / 2 + b * u**2 / 2 + c * u**4 / 4) * dx(degree=4)
    return implementation_of(lmm.VariationalProblem(energy, u, **options))


def test_an_indefinite_hessian_is_shifted_past_its_lowest_eigenvalue():
    assert needed_shift(model(1, 1).functional()) == 0
    assert 50 < Level(model(1, -50)).model.shift <= 4 * 50


def test_no_shift_helps_without_a_stiffness():
    assert needed_shift(model(0, -1).functional()) == 0


def test_no_shift_is_made_that_would_drown_the_stiffness():
    functional = model(1, 1).functional()
    row = next(k for k in functional.gram.getRow(0)[0] if k)
    functional.gram[0, row] = functional.gram[row, 0] = 1e30
    functional.gram.assemble()
    assert needed_shift(functional) == 0
    with pytest.raises(lmm.InputError):
        functional.use_options({})


def test_a_far_too_large_shift_is_replaced_near_a_solution():
    """At u = 0.01 the Hessian is -Δ + 1, but at u = 0 it is -Δ - 2000."""
    functional = Level(model(1, -2000, 2001 / 3e-4)).functional
    u = functional.vector(functional.dofs.zeros() + 0.01)
    fitted, ones = functional.with_fitted_shift(u), u * 100
    assert ones.dot(functional.dual(ones)) > 2000
    assert ones.dot(fitted.dual(ones)) == pytest.approx(2)
    assert fitted.energy(u) == pytest.approx(functional.energy(u))
    assert functional.with_fitted_shift(u) is fitted


def test_the_inner_product_is_kept_if_no_better_one_can_be_built(monkeypatch):
    functional = Level(model(1, -2000, 2001 / 3e-4)).functional

    def refuse(_):
        raise lmm.InputError("undefined")

    monkeypatch.setattr("nwplmm_fenicsx.energies.models.needed_shift", refuse)
    assert (
        functional.with_fitted_shift(functional.vector(functional.dofs.zeros() + 0.01))
        is functional
    )


def test_a_bad_inner_product_is_refused_with_its_cause():
    with pytest.raises(lmm.InputError, match=r"infinite or undefined.*pass inner_product"):
        model(1, np.inf).functional()
    skew = ufl.TrialFunction(SPACE).dx(0) * ufl.TestFunction(SPACE) * dx
    with pytest.raises(lmm.InputError, match=r"not symmetric$"):
        model(1, 1, inner_product=skew).functional()


def test_multigrid_does_without_a_coarse_level_that_is_not_definite():
    problem = implementation_of(lmm.Problem(lmm.Shape("interval", cells=6), f="u^3"))
    functional = problem.functional()
    functional.coarser = coarsen(problem, functional)[1]
    functional.coarser.functional.gram.scale(-1.0)
    functional.inner_product.choice = functional.inner_product.choice._replace(
        options={"pc_type": "mg"}
    )
    noise = next(functional.dofs.noise())
    assert (functional.riesz(functional.dual(noise), 1e-12) - noise).norm() < 1e-8


def test_a_displacement_gets_a_laplacian_in_its_norm():
    space = fem.functionspace(SPACE.mesh, ("Lagrange", 1, (1,)))
    w, dofs = fem.Function(space), Dofs(space, [])
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness = inner(grad(trial), grad(test)) * dx
    part = PrincipalPart.of(
        (1 + w[0] ** 2) * inner(grad(trial), grad(test)) * dx, w, stiffness, dofs
    )
    matrix = InnerProduct(part.inner_product_at(dofs.zeros() + 2), dofs, []).matrix
    x = dofs.vector(space.tabulate_dof_coordinates()[:, 0])
    assert x.dot(matrix @ x) == pytest.approx(
        2 * 5 * (1 + 2 * THRESHOLDS.principal_floor), rel=1e-6
    )


def test_a_quasilinear_energy_keeps_its_norm_where_it_is_not_elliptic():
    u = fem.Function(SPACE)
    energy = ((1 - u) * inner(grad(u), grad(u)) + u**2) * dx(degree=4)
    functional = implementation_of(lmm.VariationalProblem(energy, u)).functional()
    assert functional.with_norm_at(functional.vector(functional.dofs.zeros() + 9)) is functional


@pytest.mark.parametrize(
    ("cells", "keys", "cause"),
    [
        (6, {"diffusion": "x"}, "diffusion must be finite and positive"),
        (6, {"potential": "sqrt(x)"}, "potential is infinite or undefined"),
        (1, {"degree": 1}, "no node off the Dirichlet boundary"),
    ],
)
def test_an_equation_without_an_inner_product_is_refused(cells, keys, cause):
    with pytest.raises(lmm.InputError, match=cause):
        implementation_of(
            lmm.Problem(lmm.Shape("interval", cells=cells), f="u^3", **keys)
        ).functional()
