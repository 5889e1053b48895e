"""The parts of the hierarchy one by one, mostly without compiling a form."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from nwplmm_fenicsx import MeshFile, Problem, Shape, VariationalProblem
from nwplmm_fenicsx.domains.local_mesh import own_cell_count
from nwplmm_fenicsx.energies.forms.sampling import Sampler
from nwplmm_fenicsx.errors import InputError, SolverError
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.levels import enriched_space, interface_fitting
from nwplmm_fenicsx.levels.coarsening import coarsen
from nwplmm_fenicsx.levels.estimate import Estimate
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.levels.hp_strategy import doerfler_marking, next_refinement_step
from nwplmm_fenicsx.levels.integrands import Entities, Integrand
from nwplmm_fenicsx.levels.interface_fitting import Interface, fit_to_interfaces
from nwplmm_fenicsx.levels.mesh_refinement import refined_domain
from nwplmm_fenicsx.levels.prolongation import prolongation
from nwplmm_fenicsx.levels.rediscretization import why_tied_to_mesh
from nwplmm_fenicsx.levels.underresolved_cells import DataErrors
from nwplmm_fenicsx.spaces.dofs import components_of

from mesh_measures import build, nodes_of, volume


def plane(normal, offset):
    normal = np.array(normal, float)
    return Interface(lambda x: x @ normal - offset, lambda x: normal + 0 * x)


def fitted(shape, *interfaces):
    domain = build(shape)
    fit_to_interfaces(domain, interfaces, np.ones(own_cell_count(domain.mesh), bool), [])
    return domain


def test_doerfler_marking_takes_the_fewest_cells_and_equal_ones_alike():
    indicators = np.array([1.0, 8, 2, 0, 4, 4])
    for bulk, cells in ((0.4, [1]), (0.5, [1, 4, 5]), (0.9, [1, 2, 4, 5])):
        assert np.flatnonzero(doerfler_marking(MPI.COMM_SELF, indicators, bulk)).tolist() == cells


@pytest.mark.parametrize(
    "shape",
    [
        Shape("interval", cells=8),
        Shape("square", cells=8),
        Shape("square", cells=8, periodic=True),
        Shape("cube", cells=4),
        Shape("cube", cells=4, cell="hexahedron"),
    ],
)
def test_a_fitted_mesh_has_no_cell_across_a_flat_interface(shape):
    dimension = build(shape).mesh.topology.dim
    grid = fitted(shape, plane(np.eye(dimension)[0], 0.07)).mesh
    x = nodes_of(grid)[..., 0] - 0.07
    assert ((x > -1e-14).all(axis=1) | (x < 1e-14).all(axis=1)).all()
    assert volume(grid) == pytest.approx(2**dimension, rel=1e-13)


def test_fitting_keeps_periodic_sides_alike_and_regions_in_place():
    shape = Shape("square", cells=8, periodic=True)
    x, before = fitted(shape, plane([1, 0.3], 0.07)).mesh.geometry.x, build(shape).mesh.geometry.x
    on_boundary = abs(before).max(axis=1) == 1
    has_moved = abs(x - before).max(axis=1) > 1e-15
    assert has_moved.any() and not has_moved[on_boundary].any()

    domain = build(Shape("square", cells=8))
    domain.regions["right"] = mesh.locate_entities(domain.mesh, 2, lambda x: x[0] >= 0)
    fit_to_interfaces(domain, [plane([1, 0], 0.07)], np.ones(128, bool), [])
    leftmost = nodes_of(domain.mesh, 2, domain.regions["right"])[..., 0].min(axis=1)
    assert np.isclose(leftmost, 0).sum() == 16


def test_new_nodes_of_a_surface_mesh_lie_on_the_true_surface(tmp_path):
    path = tmp_path / "sphere.geo"
    path.write_text('SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Delete {Volume{1};}\n')
    domain = build(MeshFile(path))
    marked = np.arange(own_cell_count(domain.mesh)) < 20
    fine, _ = refined_domain(domain, marked, np.zeros(3))
    assert len(fine.mesh.geometry.x) > len(domain.mesh.geometry.x)
    assert np.linalg.norm(fine.mesh.geometry.x, axis=1) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("between", ["degrees", "meshes"])
def test_the_prolongation_of_a_mixed_element_keeps_linear_functions(between):
    domain = build(Shape("square", cells=8))
    coarse, weights = domain.find_parent(domain.mesh) if between == "meshes" else (domain, None)

    def linear(grid, degree):
        element = basix.ufl.element("P", "triangle", degree)
        u = fem.Function(fem.functionspace(grid, basix.ufl.mixed_element([element] * 2)))
        for k in range(2):
            u.sub(k).interpolate(lambda x, k=k: k + x[0] - 2 * x[1])
        return u

    low, high = linear(coarse.mesh, 1), linear(domain.mesh, 1 if weights else 2)
    matrix = prolongation(low.function_space, high.function_space, weights)
    assert (matrix @ low.x.petsc_vec).array == pytest.approx(high.x.array)


def test_a_composite_rule_integrates_across_a_jump_that_the_gauss_rule_misses():
    grid = build(Shape("square", cells=4)).mesh
    u, x = fem.Function(fem.functionspace(grid, ("P", 1))), ufl.SpatialCoordinate(grid)
    sampler = Sampler(u, components_of(u.function_space))
    step = sampler.tree(ufl.conditional(x[0] > 0.51, 1, 0))
    integrand = Integrand(sampler, [Entities(np.arange(32), None)], [step])
    (cut,) = integrand.underresolved()
    assert len(cut.cells) == 8
    for rule, area in ((integrand.gauss_rule(cut, 2), 1), (integrand.composite_rule(cut, 2), 0.98)):
        assert (rule.weights * (rule.points.x[..., 0] > 0.51)).sum() == pytest.approx(area)


@pytest.fixture(scope="module")
def marked_energy():
    """An energy with a function, a marked region, marked facets and Dirichlet values."""
    grid = Shape("interval", cells=8).mesh(1)
    space = fem.functionspace(grid, ("P", 2))
    u, weight = fem.Function(space), fem.Function(space, name="weight")
    weight.interpolate(lambda x: 1 + x[0] ** 2)
    cells = mesh.meshtags(grid, 1, mesh.locate_entities(grid, 1, lambda x: x[0] >= 0), 3)
    left, right = (
        mesh.locate_entities_boundary(grid, 0, lambda x, k=k: x[0] == k) for k in (-1, 1)
    )
    dx = ufl.Measure("dx", grid, subdomain_data=cells)
    ds = ufl.Measure("ds", grid, subdomain_data=mesh.meshtags(grid, 0, right, 4))
    energy = u.dx(0) ** 2 / 2 * dx + weight * u * dx(3) + fem.Constant(grid, 5.0) * u * ds(4)
    bcs = [fem.dirichletbc(2.0, fem.locate_dofs_topological(space, 0, left), space)]
    return Level(implementation_of(VariationalProblem(energy, u, bcs=bcs)))


def test_rediscretization_takes_functions_tags_and_dirichlet_values_along(marked_energy):
    refined = marked_energy.refined().model
    coarse, _ = coarsen(marked_energy.model, marked_energy.functional)
    for model, unknowns in ((refined, 33), (coarse, 9)):
        assert len(model.u.x.array) == unknowns
        model.u.x.array[:] = 1
        assert fem.assemble_scalar(fem.form(model.energy)) == pytest.approx(4 / 3 + 5)
        for condition in model.bcs:
            condition.set(model.u.x.array)
        assert model.u.x.array.max() == pytest.approx(2)


def test_a_level_says_why_it_has_no_other_spaces():
    grid = Shape("square", cells=2).mesh(1)
    for family, nodes, reason in (("DG", [], "continuous Lagrange"), ("P", [2], "whole facets")):
        u = fem.Function(space := fem.functionspace(grid, (family, 1)))
        bcs = [fem.dirichletbc(0.0, np.array(nodes, np.int32), space)]
        energy = (ufl.grad(u) ** 2 + u**2) * ufl.dx
        level = Level(implementation_of(VariationalProblem(energy, u, bcs=bcs)))
        assert reason in level.why_no_estimate
        assert level.why_no_refinement == level.why_no_estimate
        assert coarsen(level.model, level.functional) is None


def test_the_solve_in_the_enriched_space_refuses_what_it_cannot_do(monkeypatch):
    level = Level(implementation_of(Problem(Shape("interval"), f="u^3")))
    space = enriched_space.EnrichedSpace(level.functional, level.domain)
    with pytest.raises(SolverError, match="undefined"):
        space.solve(space.dofs.vector(space.dofs.zeros() + np.nan), 1.0)
    monkeypatch.setattr(enriched_space, "MAX_ITERATIONS", 2)
    with pytest.raises(SolverError, match="did not settle in 2 iterations"):
        space.solve(space.dofs.vector(space.dofs.zeros() + 1), 1.0)


def test_what_ties_an_energy_to_its_mesh_is_named():
    grid = Shape("square", cells=2).mesh(1)
    u, flux = (fem.Function(fem.functionspace(grid, each)) for each in (("P", 1), ("RT", 1)))
    listed = ufl.Measure("dx", grid, subdomain_data=[(1, np.zeros(1, np.int32))])
    for term, reason in (
        (flux[0] * u * ufl.dx, "not one of Lagrange's"),
        (u("+") * ufl.dS, "kind interior_facet"),
        (u * listed(1), "otherwise than by MeshTags"),
    ):
        problem = VariationalProblem(ufl.grad(u) ** 2 * ufl.dx + term, u)
        assert reason in why_tied_to_mesh(implementation_of(problem))


@pytest.mark.parametrize(
    ("cell", "singular", "max_dofs", "degree", "cells"),
    [
        ("triangle", 0.0, 10**6, 3, [128]),
        ("triangle", 1.0, 10**6, 2, range(129, 200)),
        ("quadrilateral", 1.0, 10**6, 2, [256]),
        ("quadrilateral", 1.0, 700, 3, [64]),
    ],
)
def test_smooth_errors_raise_the_degree_and_singular_ones_refine(
    cell, singular, max_dofs, degree, cells
):
    level = Level(implementation_of(Problem(Shape("square", cells=8, cell=cell), f="u^3")))
    indicators = 1.0 * (np.arange(own_cell_count(level.domain.mesh)) == 0)
    estimate = Estimate(1e-4, True, indicators, singular, 0.0, 1.0)
    step = next_refinement_step(level, None, estimate, None, reduction=10, max_dofs=max_dofs)
    assert step.degree == degree
    assert own_cell_count(step.parent_cells[-1].new) in cells
    assert next_refinement_step(level, None, estimate, None, reduction=10, max_dofs=10) is None


def test_a_coefficient_that_is_undefined_on_the_coarse_level_ends_the_coarsening(monkeypatch):
    def undefined(*_):
        raise InputError("the potential is undefined at a quadrature point")

    level = Level(implementation_of(Problem(Shape("interval"), f="u^3")))
    assert coarsen(level.model, level.functional)
    monkeypatch.setattr(type(level.model), "functional", undefined)
    assert coarsen(level.model, level.functional) is None


def test_the_enriched_space_refuses_an_inner_product_that_is_not_positive(monkeypatch):
    level = Level(implementation_of(Problem(Shape("interval"), f="u^3")))
    space = enriched_space.EnrichedSpace(level.functional, level.domain)
    ones = space.dofs.vector(space.dofs.zeros() + 1)
    space.solve(0 * ones, 1.0)  # assembles the diagonal
    assembled = space.assembled
    monkeypatch.setattr(space, "assembled", lambda form: -assembled(form))
    with pytest.raises(SolverError, match="not elliptic"):
        space.solve(ones, 1.0)


def test_undefined_loads_give_no_error_bar(monkeypatch):
    level = Level(implementation_of(Problem(Shape("interval"), f="u^3")))
    dofs = level.functional.dofs
    errors = DataErrors.zeros(own_cell_count(level.domain.mesh), len(dofs.zeros()))
    errors.underresolved[0], errors.source_load[:] = True, np.nan
    monkeypatch.setattr(level.data_oscillation, "errors", lambda _: errors)
    with pytest.raises(SolverError, match="the energy is undefined"):
        level.estimator.estimate(dofs.vector(dofs.zeros() + 1), 0.0, 1.0)


def test_no_vertex_moves_on_a_surface_or_if_cells_stay_too_flat(monkeypatch):
    shape = Shape("square", cells=8)
    # Only a cell's longest move is given up, and with this tie no move counts as the longest.
    limits = interface_fitting.FittingThresholds(min_volume=np.inf, tie=-0.5)
    monkeypatch.setattr(interface_fitting, "THRESHOLDS", limits)
    x = fitted(shape, plane([1, 0], 0.07)).mesh.geometry.x
    assert np.array_equal(x, build(shape).mesh.geometry.x)

    points = np.array([[0.0, 0, 0], [1, 0, 1], [0, 1, 0]])
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,)))
    surface = mesh.create_mesh(MPI.COMM_SELF, np.array([[0, 1, 2]]), e=element, x=points)
    domain = replace(build(shape), mesh=surface)
    fit_to_interfaces(domain, [plane([1, 0, 0], 0.07)], np.ones(1, bool), [])
    assert sorted(surface.geometry.x.tolist()) == sorted(points.tolist())
