"""Periodic sides, and translations as symmetries."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.files.readers.gmsh_files import gmsh_session
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.periodic import periodic_constraints_for
from nwplmm_fenicsx.symmetry.classes import Classifier

from support import run_python

# u = sin(πx + 1) solves -Δu + u³ = source, with this energy in each unit of cross-section.
WAVE = {"f": "pi^2 * sin(pi * x + 1) + sin(pi * x + 1)^3 - u^3"}
WAVE_ENERGY = -(np.pi**2) / 2 - 9 / 16
CELL = """
Point(1) = {-1, -1, 0, 0.3}; Point(2) = {1, -1, 0, 0.2}; Point(3) = {1, 1, 0, 0.3};
Point(4) = {-1, 1, 0, 0.15};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4}; Plane Surface(1) = {1}; Physical Surface("all") = {1};
Physical Curve("sides") = {1:4};
Periodic Curve{2} = {4} Translate{2, 0, 0}; Periodic Curve{3} = {1} Translate{0, 2, 0};
"""
HALF_A_RING = """
Point(1) = {0, 0, 0}; Point(2) = {0.5, 0, 0}; Point(3) = {1, 0, 0}; Point(4) = {0, 1, 0};
Point(5) = {-1, 0, 0}; Point(6) = {-0.5, 0, 0}; Point(7) = {0, 0.5, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Circle(3) = {4, 1, 5}; Line(4) = {6, 5};
Circle(5) = {6, 1, 7}; Circle(6) = {7, 1, 2};
Curve Loop(1) = {1, 2, 3, -4, 5, 6}; Plane Surface(1) = {1}; Mesh.MeshSizeMax = 0.07;
Periodic Curve{4} = {1} Rotate{{0, 0, 1}, {0, 0, 0}, Pi};
"""


def constrained(grid, element):
    """Return the unknowns of a space under the mesh's periodic constraints."""
    space = fem.functionspace(grid, element)
    return Dofs(space, [], periodic_constraints_for(space, Domain.from_user_mesh(grid)))


@pytest.mark.parametrize("periodic", [True, "x"])
@pytest.mark.parametrize(
    ("name", "cell", "degree"),
    [
        ("interval", "interval", 4),
        ("square", "triangle", 3),
        ("square", "quadrilateral", 2),
        ("cube", "tetrahedron", 3),
        ("cube", "hexahedron", 2),
    ],
)
def test_the_constraints_restore_a_periodic_function(name, cell, degree, periodic):
    grid = lmm.Shape(name, cell=cell, cells=4, periodic=periodic).mesh(1)
    dofs, dimension = constrained(grid, ("Lagrange", degree)), grid.topology.dim
    axes = dimension if periodic is True else 1
    assert dofs.free == (4 * degree) ** axes * (4 * degree + 1) ** (dimension - axes)
    x = dofs.coordinates
    wave = np.sin(np.pi * np.arange(1, axes + 1) @ x[:axes] + 1) + x[axes:].sum(axis=0)
    assert dofs.local(dofs.vector(wave)) == pytest.approx(wave, abs=1e-12)


def test_constraints_need_lagrange_elements_and_matching_nodes():
    grid = lmm.Shape("square", cells=4, periodic="x").mesh(1)
    with pytest.raises(lmm.InputError, match="need Lagrange elements"):
        constrained(grid, ("RT", 1))
    grid.geometry.x[:, 1] += 0.01 * grid.geometry.x[:, 0]
    with pytest.raises(lmm.InputError, match="do not match"):
        constrained(grid, ("Lagrange", 1))


def check(problem, exact, within, search=()):
    """Solve a problem, and check that the error bar is small and covers the exact energy."""
    (solution,) = lmm.solve(problem, search)
    assert solution.converged
    assert abs(solution.energy - exact) <= solution.energy_error <= within * abs(exact)
    return solution


@pytest.mark.parametrize(
    ("name", "cell", "degree"),
    [
        ("interval", "interval", 4),
        pytest.param("square", "triangle", 1, marks=pytest.mark.slow),
        pytest.param("square", "triangle", 3, marks=pytest.mark.slow),
        pytest.param("square", "quadrilateral", 2, marks=pytest.mark.slow),
        pytest.param("cube", "tetrahedron", 3, marks=pytest.mark.slow),
        pytest.param("cube", "hexahedron", 2, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("periodic", [True, "x"])
def test_a_wave_on_every_cell(name, cell, degree, periodic):
    shape = lmm.Shape(name, cell=cell, cells=15 if degree == 1 else 5, periodic=periodic)
    section = 2 ** ["interval", "square", "cube"].index(name)
    problem = lmm.Problem(shape, **WAVE, boundary="neumann", degree=degree)
    assert check(problem, section * WAVE_ENERGY, 0.05).nullity == 0


@pytest.mark.slow
@pytest.mark.parametrize(("version", "refine"), [(None, 0), (None, 1), (2.2, 1), (4.1, 0)])
def test_a_gmsh_files_own_pairs(version, refine, tmp_path):
    (path := tmp_path / "cell.geo").write_text(CELL)
    if version:
        with gmsh_session() as gmsh:
            gmsh.open(str(path))
            gmsh.model.mesh.generate(2)
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.write(str(path := tmp_path / "cell.msh"))
    problem = lmm.Problem(lmm.MeshFile(path, refine, periodic=True), **WAVE, accuracy=1e-7)
    assert check(problem, 2 * WAVE_ENERGY, 1e-7).notices == ()


def test_a_rotation_ties_the_two_ends_of_half_a_ring(tmp_path):
    (path := tmp_path / "half.geo").write_text(HALF_A_RING)
    dofs = constrained(lmm.MeshFile(path, periodic=True).mesh(), ("Lagrange", 2))
    x, y, _ = dofs.coordinates
    assert len(dofs.fixed) == np.isclose(y, 0).sum() / 2
    assert dofs.local(dofs.vector(x**2 + x * y)) == pytest.approx(x**2 + x * y, abs=1e-9)


@pytest.mark.slow
def test_sides_that_a_rotation_pairs(tmp_path):
    (path := tmp_path / "half.geo").write_text(HALF_A_RING)
    problem = lmm.Problem(lmm.MeshFile(path, periodic=True), potential=1, f="u^3", degree=3)
    # Across the seam, half of two opposite bumps on the whole ring.
    check(problem, 216.088514 / 2, 1e-4, lmm.Search(positive="abs(y) < 0.2"))


@pytest.mark.slow
def test_a_soliton_slides_and_a_lattice_pins_it():
    shape = lmm.Shape("interval", periodic=True)
    free = check(
        lmm.Problem(shape, potential=400, f="u^3"), 32000 / 3, 1e-4, lmm.Search(positive="x > 0.9")
    )
    assert (free.morse_index, free.nullity, free.notices) == (1, 1, ())
    lattice = lmm.Problem(shape, potential="400 - 50 * cos(3 * pi * x)", f="u^3")
    on_a_site = lmm.explore(lattice, count=1, max_index=1)[0]
    assert (on_a_site.morse_index, on_a_site.nullity, on_a_site.copies) == (1, 0, 6)


@pytest.mark.parametrize(
    ("periodic", "potential", "alike"),
    [
        (True, "1", [True, True, True]),
        ("x", "1", [True, False, False]),
        (True, "2 + cos(2 * pi * x)", [False, True, False]),
    ],
)
def test_which_shifted_functions_are_copies(periodic, potential, alike):
    shape = lmm.Shape("square", cells=16, periodic=periodic)
    problem = lmm.Problem(shape, potential=potential, f="u^3", boundary="neumann")
    classifier = Classifier(functional := implementation_of(problem).functional())
    blob = "exp(3 * cos(pi * ({})) + 2 * cos(pi * ({})))"
    places = ("x", "y"), ("x - 0.437", "y"), ("x - 1", "y - 0.71"), ("y + 0.3", "x - 0.2")
    first, *others = (
        classifier.fingerprinter.of_solution(vector_from(functional, blob.format(*each)), 1.0)
        for each in places
    )
    assert [classifier.same_class(first, each) for each in others] == alike


@pytest.mark.slow
def test_a_ufl_system_on_a_periodic_mesh():
    grid = lmm.Shape("interval", periodic=True).mesh()
    u = fem.Function(fem.functionspace(grid, ("Lagrange", 2, (2,))))
    square = ufl.inner(u, u)
    energy = (ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 + 200 * square - square**2 / 4) * ufl.dx
    soliton = check(lmm.VariationalProblem(energy, u, accuracy=1e-7), 32000 / 3, 1e-7)
    # It may slide, and turn its phase.
    assert (soliton.morse_index, soliton.nullity) == (1, 2)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: lmm.Shape("disk", periodic=True), "only boxes and gmsh files"),
        (lambda: lmm.Shape("square", periodic=["z"]), "periodic axis"),
        (lambda: lmm.MeshFile("a.msh", periodic=["x"]), "a file has its own pairs"),
        (lambda: lmm.Shape("square", periodic="x"), "this side is periodic"),
    ],
)
def test_what_cannot_be_periodic(make, cause):
    with pytest.raises(lmm.InputError, match=cause):
        lmm.solve(lmm.Problem(make(), f="u^3", boundary={"left": "neumann"}))


@pytest.mark.slow
@pytest.mark.parametrize("cells", [12, 120])
def test_three_ranks_agree_with_one(cells, tmp_path):
    code = f"""
        import sys

        import nwplmm_fenicsx as lmm

        strip = lmm.Shape("rectangle", cells={cells}, periodic=["x"])
        walls = {{"bottom": {{"value": 0.2}}, "top": {{"flux": "-2 * u"}}}}
        problem = lmm.Problem(strip, f="u^3", potential=3, boundary=walls)
        searches = [lmm.Search("low"), lmm.Search("bump", base="low", positive="abs(x) > 1.5")]
        lmm.solve(problem, searches, out=sys.argv[1], plots=False)
    """
    for ranks in (1, 3):
        run_python(ranks, code, tmp_path / str(ranks))
    for one, three in zip(lmm.load(tmp_path / "1"), lmm.load(tmp_path / "3"), strict=True):
        assert three.energy == pytest.approx(one.energy, rel=1e-10)
        assert (three.morse_index, three.nullity) == (int(one.name == "bump"),) * 2
