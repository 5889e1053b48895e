"""Whatever is obtained for one value of a trace's parameter stays right for that value."""

import gc
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.levels.coarsening import coarsen
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.minimax.subspace import Subspace
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.spaces.compilation import compile_form

from support import run_python

LINE = lmm.Shape("interval", cells=6)


def equation(value):
    """The parameter is in every formula, and f has no closed-form primitive."""
    problem = lmm.Problem(
        LINE,
        f="p * x * u^3 / (1 + u^2)",
        diffusion="1 + p",
        potential="p",
        boundary={"left": {"value": "p^2"}, "right": {"flux": "p - u^3"}},
        measures={"mass": "p * u^2"},
        parameters={"p": value},
    )
    return implementation_of(problem), "p"


def ufl_energy(value):
    """The parameter is in the matrix, a load, a kernel, an assembled term and a Dirichlet value."""
    space = fem.functionspace(LINE.mesh(), ("Lagrange", 2))
    u, p = fem.Function(space), fem.Constant(space.mesh, float(value))
    left = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], -1))
    density = (1 + p + p * u**2) * inner(grad(u), grad(u)) / 2 - p * u - p * u**4
    energy = density * dx(degree=4) + p * ufl.erf(u) * dx(degree=3)
    keys = {"bcs": [fem.dirichletbc(p, left, space)], "measures": {"mass": p * u**2 * dx}}
    return implementation_of(lmm.VariationalProblem(energy, u, **keys)), p


def parametrized(make, start, other_levels):
    """Return the problem, perhaps with a coarser level, and the user's name or constant."""
    model, p = make(start)
    level = Level(model.at(start, varying=p) if isinstance(p, str) else replace(model, varying=p))
    if other_levels:
        level.functional.coarser = coarsen(level.model, level.functional)[1]
    return ParametrizedProblem(level, (0.0, 2.0), SolverSettings()), p


def function_on(functional):
    """Return a smooth function's vector, and a direction."""
    x = functional.dofs.zeros()
    x[: functional.dofs.owned] = functional.dofs.coordinates[0]
    return functional.vector(np.cos(x)), functional.dofs.vector(1 + x * x)


def numbers(functional):
    """Return all that a functional says about one function. None of it depends on the norm."""
    u, direction = function_on(functional)
    forms, total = functional.forms(), functional.comm.allreduce
    forms.u.x.array[:] = functional.values(u)
    expansion = Subspace(functional).extended(u).extended(direction).expand(np.array([1.0, 0.0]))
    return [
        total(fem.assemble_scalar(compile_form(forms.energy, functional.comm))),
        total(functional.boundary_values[functional.dofs.dirichlet].sum()),
        functional.energy(u),
        functional.measures(u)["mass"],
        functional.derivative(u).dot(direction),
        direction.dot(functional.hessian(u) @ direction),
        expansion.energy,
        expansion.hessian[1, 1],
    ]


def slope(functional):
    u, direction = function_on(functional)
    return functional.derivative(u).dot(direction)


def check_interleaving(make, other_levels=True):
    problem, p = parametrized(make, 0.25, other_levels)
    held = []
    for value in (0.5, 1.5):
        u, direction = function_on(problem.at(value))
        hessian = problem.hessian(Point(u, value))
        held.append((value, problem.at(value), problem.level_at(value), hessian, direction))
    for value in np.linspace(0, 2, 7):  # more values than are cached, and a new inner product
        problem.at(value).derivative(u)
    problem.renew_inner_product(Point(u, 1.0))

    for value, functional, level, hessian, direction in held:
        fresh = Level(make(value)[0])
        expected = numbers(fresh.functional)
        for each in (functional, level.functional, problem.at(value)):
            assert numbers(each) == pytest.approx(expected, rel=1e-9)
        assert direction.dot(hessian @ direction) == pytest.approx(expected[5], rel=1e-9)
        if other_levels:
            coarse = coarsen(fresh.model, fresh.functional)[1]
            assert slope(functional.coarser.functional) == pytest.approx(slope(coarse.functional))
            finer, fresh_finer = (each.enriched().level().functional for each in (level, fresh))
            assert slope(finer) == pytest.approx(slope(fresh_finer))
        # The solver inverts the matrix of the functional that it came from.
        assert (functional.riesz(functional.dual(direction), 1e-12) - direction).norm() < 1e-9
    assert isinstance(p, str) or p.value == 0.25


@pytest.mark.parametrize("other_levels", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("make", [equation, ufl_energy])
def test_interleaved_values_agree_with_fresh_functionals(make, other_levels):
    check_interleaving(make, other_levels)


@pytest.mark.slow
def test_interleaved_values_on_two_ranks():
    code = """
        import sys
        import nwplmm_fenicsx  # it loads MPI before DOLFINx
        sys.path[:0] = sys.argv[1:]
        from test_parameter import check_interleaving, equation, ufl_energy

        check_interleaving(equation)
        check_interleaving(ufl_energy)
    """
    run_python(2, code, Path(__file__).parent, Path(__file__).parent.parent)


def test_a_hessian_outlives_the_last_other_reference_to_its_functional():
    functional = equation(0.25)[0].at(0.25, varying="p").functional()
    u, direction = function_on(functional.at(1.5))
    hessian = functional.at(1.5).hessian(u)
    expected = (hessian @ direction).array.copy()
    del functional
    gc.collect()
    assert (hessian @ direction).array == pytest.approx(expected)


def test_a_coarser_level_takes_the_parameter_as_its_dirichlet_value():
    mesh = LINE.mesh()
    u, p = fem.Function(fem.functionspace(mesh, ("P", 2))), fem.Constant(mesh, 0.25)
    ends = fem.locate_dofs_geometrical(u.function_space, lambda x: np.isclose(abs(x[0]), 1))
    bcs = [
        fem.dirichletbc(p, ends[:1], u.function_space),
        fem.dirichletbc(3.0, ends[1:], u.function_space),
    ]
    model = implementation_of(lmm.VariationalProblem(inner(grad(u), grad(u)) * dx, u, bcs=bcs))
    functional = (model := replace(model, varying=p)).functional()
    functional.coarser = coarsen(model, functional)[1]
    coarse = [functional.at(value).coarser.functional for value in (0.5, 1.5)]
    assert [sorted(x.boundary_values[x.dofs.dirichlet]) for x in coarse] == [[0.5, 3], [1.5, 3]]


def test_the_principal_part_keeps_its_value():
    model, p = ufl_energy(0.25)
    functional = replace(model, varying=p).functional()
    ones, ratios = functional.dofs.zeros() + 1, []
    for each in [functional.at(0.5), functional.at(1.5)]:
        ratios.append(each.principal.set_u(ones))
    # At u = 1 the stiffness is 1 + 2 p, and the inner product has that of u = 0 and p = 0.25.
    assert ratios == pytest.approx([2 / 1.25, 4 / 1.25], rel=1e-6)


def test_a_varying_exponent_continues_f_by_zero_also_at_whole_numbers():
    model = implementation_of(lmm.Problem(LINE, f="u^p", parameters={"p": 3}))
    assert not model.functional().positive_only
    assert model.at(3.0, varying="p").functional().positive_only


def test_a_model_on_a_given_mesh_cannot_move_to_other_ranks():
    shape = lmm.Shape("interval", cells=4)
    assert implementation_of(lmm.Problem(shape, f="u^3")).on(MPI.COMM_SELF) is not None
    assert implementation_of(lmm.Problem(shape.mesh(), f="u^3")).on(MPI.COMM_SELF) is None
