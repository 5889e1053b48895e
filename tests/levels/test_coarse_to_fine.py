"""Multigrid and nested iteration: coarser levels change the cost, and never the result."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx import Problem, Search, Shape, solve
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.levels import coarsening
from nwplmm_fenicsx.levels.coarsening import CoarseningThresholds
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.linear_algebra import preconditioners
from nwplmm_fenicsx.spaces.boundary_conditions import boundary_vertices
from nwplmm_fenicsx.spectra.spectrum import spectrum

from reference import ROWS, demo
from support import run_python

HENON = {"f": "r^6 * u^3", "degree": 1, "quadrature_degree": 1}
CORNER = Search(positive="x > 0 and y > 0")
BARE = {"morse": False, "error": False}


def hierarchy_of(problem):
    functional = Level(implementation_of(problem)).functional
    return [functional, *(step.functional for step in functional.coarse_levels())]


def solved_with_and_without_levels(monkeypatch, make, searches=(), **options):
    """Solve with coarser levels and without, check that the results agree, and return the first."""
    options = {"error": False} | options
    nested = solve(make(), searches, **options)
    with monkeypatch.context() as patch:
        patch.setattr(coarsening, "THRESHOLDS", CoarseningThresholds(min_dofs=(np.inf,) * 3))
        plain = solve(make(), searches, **options)
    for a, b in zip(nested, plain, strict=True):
        assert (a.status, a.morse_index, a.nullity) == (b.status, b.morse_index, b.nullity)
        assert a.energy == pytest.approx(b.energy, rel=1e-9)
        assert a.nearest_eigenvalue == pytest.approx(b.nearest_eigenvalue, rel=0.03)
        assert np.abs(a.u.x.array - b.u.x.array).max() < 1e-3 * max(a.max, -a.min)
    return nested


def was_nested(solution):
    """A correction begins with a Newton record that no step led to."""
    return any(each.index and each.step is None for each in solution.history)


@pytest.fixture
def small_levels(monkeypatch):
    """Give small problems coarser levels too."""
    monkeypatch.setattr(coarsening, "THRESHOLDS", CoarseningThresholds((np.inf, 3000, 3000), 500))
    limits = replace(preconditioners.THRESHOLDS, max_direct_if_inexact=(np.inf, 500, 500))
    monkeypatch.setattr(preconditioners, "THRESHOLDS", limits)


PROLONGATIONS = """
    from nwplmm_fenicsx import MeshFile, Problem, Shape, VariationalProblem
    from nwplmm_fenicsx.facade import implementation_of
    from nwplmm_fenicsx.spaces.boundary_conditions import boundary_vertices
    from nwplmm_fenicsx.levels.coarsening import coarsen
    from dolfinx import fem, mesh
    import basix.ufl, numpy as np, sys, ufl

    def plane(dofs):
        values = dofs.zeros()
        for k, part in enumerate(dofs.components):
            values[part.positions] = k + np.array([1.0, -2.0, 0.5]) @ part.points
        return dofs.vector(values)

    def system(grid):
        P = lambda degree, **more: basix.ufl.element("P", grid.basix_cell(), degree, **more)
        w = fem.Function(fem.functionspace(grid, basix.ufl.mixed_element([P(2), P(1, shape=(2,))])))
        return VariationalProblem(ufl.inner(w, w) * ufl.dx, w)

    free = {"f": "u^3", "potential": 1, "boundary": "neumann"}
    for problem in (
        Problem(Shape("square", cells=14), degree=4, **free),
        Problem(Shape("rectangle", cells=[37, 5], cell="quadrilateral"), degree=1, **free),
        Problem(Shape("cube", cells=[6, 5, 4]), degree=1, **free),
        Problem(Shape("lshape", size=0.5, refine=2), degree=1, **free),
        Problem(MeshFile(sys.argv[1], refine=1), degree=1, **free),
        system(Shape("square", cells=8).mesh()),
    ):
        model, steps = implementation_of(problem), 0
        functional = model.functional()
        while found := coarsen(model, functional):
            (model, step), dofs, steps = found, functional.dofs, steps + 1
            functional = step.functional
            assert functional.dofs.size < dofs.size
            assert (step.prolong(plane(functional.dofs)) - plane(dofs)).norm() < 1e-11
        assert steps

    for shape in (
        Shape("interval", cells=9),
        Shape("annulus", size=0.2),
        Shape("disk", size=0.3, cell="quadrilateral"),
        Shape("ball", size=0.4),
        Shape("cube", cells=3, cell="hexahedron"),
    ):
        grid = shape.mesh(1)
        space, facet = fem.functionspace(grid, ("Lagrange", 1)), grid.topology.dim - 1
        grid.topology.create_connectivity(facet, facet + 1)
        wall = fem.locate_dofs_topological(space, facet, mesh.exterior_facet_indices(grid.topology))
        assert len(boundary_vertices(grid)) == len(wall), shape
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 3])
def test_prolongations_keep_planes(ranks, tmp_path):
    import meshio

    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1.0]]
    meshio.write_points_cells(tmp_path / "two.vtu", points, {"tetra": [[0, 1, 2, 3], [1, 2, 3, 4]]})
    run_python(ranks, PROLONGATIONS, tmp_path / "two.vtu")


def test_the_boundary_is_found_without_facets():
    grid = Shape("square", cells=6).mesh(1)
    on_boundary = np.flatnonzero(np.abs(grid.geometry.x).max(axis=1) == 1)
    assert boundary_vertices(grid).tolist() == on_boundary.tolist()


@pytest.mark.parametrize(
    ("shape", "degree"),
    [
        (Shape("square", cells=70), 1),
        (Shape("square", cells=33, cell="quadrilateral"), 3),
        (Shape("rectangle", cells=[512, 8]), 1),
        (Shape("disk", size=0.2, refine=2), 2),
        (Shape("cube", cells=8), 2),
    ],
)
def test_a_multigrid_cycle_gains_about_a_digit(small_levels, shape, degree):
    functional, *_ = hierarchy_of(Problem(shape, f="u^3", degree=degree))
    solver, exact = functional.use_options({}, inexact=True), next(functional.dofs.noise())
    found = solver.solve(functional.dual(exact), 1e-10)
    assert solver.ksp.getPC().getType() == "mg"
    assert solver.ksp.getIterationNumber() <= 16
    assert (found - exact).norm() < 1e-7 * exact.norm()


def test_levels_that_miss_the_coefficient_are_given_up(small_levels):
    layers = "1 + 1e6 * (sin(64 * pi * x) > 0) * (sin(7 * y) > 0)"
    functional, *_ = hierarchy_of(
        Problem(Shape("square", cells=128), f="u^3", diffusion=layers, degree=1)
    )
    solver, exact = functional.use_options({}, inexact=True), next(functional.dofs.noise())
    assert (solver.solve(functional.dual(exact), 1e-13) - exact).norm() < 1e-4 * exact.norm()
    assert solver.direct


def test_a_large_problem_is_solved_from_coarse_levels(monkeypatch):
    seen = []

    def callback(_, record, u):
        seen.append((record, len(u.x.array)))

    def make():
        return Problem(Shape("square", cells=256), **HENON)

    (solution,) = solved_with_and_without_levels(monkeypatch, make, CORNER, callback=callback)
    assert was_nested(solution)
    assert seen[: len(solution.history)] == [(record, 257**2) for record in solution.history]
    assert [record.index for record in solution.history] == list(range(solution.iterations + 1))
    # The error falls with the square of the mesh's size.
    coarse, true = ROWS["henon"]["u1"][:2]
    assert solution.energy - true == pytest.approx((coarse - true) / 4, rel=0.02)


@pytest.mark.slow
def test_a_named_method_gains_only_the_solver():
    problem = Problem(Shape("square", cells=256), **HENON)
    (solution,) = solve(problem, CORNER, method="cg-strong-wolfe", tolerance=1e-4, **BARE)
    assert solution.converged
    assert {record.phase for record in solution.history} == {"minimax"}
    assert implementation_of(problem).functional().solver.ksp.getPC().getType() == "mg"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nlse", "henon"])
def test_the_papers_searches_end_where_they_do_without_levels(monkeypatch, name):
    equation = HENON | ({"f": "u^3", "potential": "8 * r^2"} if name == "nlse" else {})
    found = solved_with_and_without_levels(
        monkeypatch, lambda: Problem(Shape("square", cells=256), **equation), demo(name)["searches"]
    )
    assert sum(map(was_nested, found)) > len(found) / 2
    assert [each.morse_index for each in found] == [ROWS[name][each.name][2] for each in found]


TOO_FINE_FOR_COARSE_LEVELS = {
    "a seed of short waves": ({"f": "u^3"}, Search(seed="sin(24 * pi * x) * (1 - y^2) * (x > 0)")),
    "a spike": (
        {"f": "u^3", "potential": 1, "diffusion": 2e-3},
        Search(seed="exp(-300 * ((x - 0.5)^2 + y^2))"),
    ),
    "a small strong inclusion": (
        {"f": "(1 + 3000 * ((x - 0.33)^2 + (y - 0.2)^2 < 0.015^2)) * u^3", "quadrature_degree": 1},
        Search(),
    ),
}


@pytest.mark.parametrize(
    "case",
    [
        "a seed of short waves",
        pytest.param("a spike", marks=pytest.mark.slow),
        pytest.param("a small strong inclusion", marks=pytest.mark.slow),
    ],
)
def test_what_a_coarse_level_cannot_resolve_is_searched_on_a_finer_one(
    small_levels, monkeypatch, case
):
    equation, search = TOO_FINE_FOR_COARSE_LEVELS[case]

    def make():
        return Problem(Shape("square", cells=96), degree=1, **equation)

    limits = replace(preconditioners.THRESHOLDS, max_direct_if_inexact=(np.inf, np.inf, np.inf))
    monkeypatch.setattr(preconditioners, "THRESHOLDS", limits)
    assert not was_nested(solved_with_and_without_levels(monkeypatch, make, search)[0])


def test_a_level_on_the_other_side_of_a_bifurcation_is_not_trusted(small_levels, monkeypatch):
    """Hénon's symmetry breaks at ℓ = 0.594, and on the coarse levels only later."""

    def make():
        return Problem(Shape("square", cells=96), f="r^0.6 * u^3", degree=1)

    (solution,) = solved_with_and_without_levels(monkeypatch, make, Search(positive="x + y > 0"))
    assert solution.morse_index == 1


def test_a_mode_between_the_coarse_nodes_is_counted(small_levels):
    well = "u^3 + 6000 * ((x - 0.77)^2 + (y - 0.69)^2 < 0.02^2) * u"
    functional, *_ = hierarchy_of(
        Problem(Shape("square", cells=128), f=well, degree=1, quadrature_degree=1)
    )
    functional.use_options({}, inexact=True)
    assert spectrum(functional, 0 * next(functional.dofs.noise()), 0).morse_index == 1


def test_neutral_modes_stay_out_of_the_index(small_levels, monkeypatch):
    def make():
        return Problem(Shape("disk", size=0.2, refine=2), f="u^3")

    (dipole,) = solved_with_and_without_levels(monkeypatch, make, Search(seed="x * (1 - r^2)"))
    assert (dipole.morse_index, dipole.nullity, was_nested(dipole)) == (2, 1, True)


@pytest.mark.slow
def test_a_system_has_levels_too(small_levels, monkeypatch):
    coupled = demo("coupled_schroedinger")
    monkeypatch.setattr(coarsening, "THRESHOLDS", CoarseningThresholds((np.inf, 3000, 3000), 3000))
    found = solved_with_and_without_levels(
        monkeypatch, lambda: coupled["problem"](size=0.04), coupled["searches"]
    )
    assert all(map(was_nested, found))
    assert [each.energy for each in found] == pytest.approx(list(coupled["exact"].values()), 1e-5)


def test_a_mesh_that_was_moved_loses_its_parents(small_levels):
    grid = Shape("square", cells=64).mesh(1)
    assert len(hierarchy_of(Problem(grid, f="u^3", degree=1))) > 1
    grid.geometry.x[:, 0] *= 3
    assert len(hierarchy_of(Problem(grid, f="u^3", degree=1))) == 1


def test_data_on_the_mesh_keep_an_energy_there(small_levels):
    space = fem.functionspace(Shape("square", cells=32).mesh(), ("Lagrange", 2))
    u, weight = fem.Function(space), fem.Function(space)
    weight.x.array[:] = 1
    energy = (ufl.inner(ufl.grad(u), ufl.grad(u)) + u**2 - weight * u**4) * ufl.dx
    assert [each.dofs.size for each in hierarchy_of(lmm.VariationalProblem(energy, u))] == [
        65**2,
        33**2,
    ]


@pytest.mark.slow
def test_ranks_and_a_resumed_run_keep_the_levels(tmp_path):
    printed = run_python(
        3,
        """
        from nwplmm_fenicsx import Problem, Search, Shape, solve
        import sys

        a = Search("a", positive="x > 0 and y > 0")
        for searches in ([a], [a, Search("b", support=["a"], positive="y > 0")]):
            square = Shape("square", cells=256)
            problem = Problem(square, f="r^6 * u^3", degree=1, quadrature_degree=1)
            found = solve(problem, searches, out=sys.argv[1], resume=True, plots=False, error=False)
        assert all(each.history[-1].phase == "newton" for each in found)
        if problem.space.mesh.comm.rank == 0:
            print(*(f"{each.energy} {each.morse_index}" for each in found))
        """,
        tmp_path,
    )
    rows = ROWS["henon"]["u1"], ROWS["henon"]["u4"]
    expected = [
        value for coarse, true, index in rows for value in (true + (coarse - true) / 4, index)
    ]
    assert list(map(float, printed.split())) == pytest.approx(expected, abs=4e-3)
