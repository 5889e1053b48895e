"""Small inclusions and slight distortions break symmetries, and what is left is a group."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from symmetry.cases import functional_of, mesh_of, polygon, script, slow, write_fan

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.symmetry.groups import products
from nwplmm_fenicsx.symmetry.motions import motions_of
from nwplmm_fenicsx.symmetry.problem_group import problem_group

from support import run_python

SQUARE, DISK = lmm.Shape("square", cells=16), ("disk", 0.15)
SPOT = "(abs(x - 0.4) < 0.03) * (abs(y - 0.2) < 0.03)"
SPOTS = "(abs(abs(x) - 0.4) < 0.03) * (abs(abs(y) - 0.2) < 0.03)"
EDGE = "(abs(y - 0.25) < 0.01)"  # it holds a node, and no facet's centre
HOLE = "Disk(2) = {0, 0, 0, 0.4}; BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
BALL = "Sphere(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.4;"


def symmetries(functional):
    """The number of signed maps, which have to form a group, and that of the axes of rotation."""
    group = problem_group(functional)
    assert np.abs(group.maps[group.table] - group.maps[:, None] @ group.maps).max() < 1e-6
    elements = group.elements
    assert products(group.table, elements, elements[:50]) == set(elements)
    return len(elements), len(motions_of(functional).rotations.axes)


@pytest.mark.parametrize(
    ("domain", "equation", "expected"),
    [
        (SQUARE, {"potential": f"50 * {SPOT}"}, (2, 0)),
        (SQUARE, {"potential": f"50 * {SPOTS}"}, (8, 0)),
        (SQUARE, {"potential": f"r^2 + 1e-4 * {SPOT}"}, (2, 0)),
        (SQUARE, {"diffusion": f"1 + {SPOT}"}, (2, 0)),
        (SQUARE, {"f": f"u^3 + {SPOT} * min(u, 0)^2"}, (1, 0)),
        (SQUARE, {"boundary": {"left": {"value": EDGE}, "default": "dirichlet"}}, (1, 0)),
        (SQUARE, {"boundary": {"default": {"flux": "-u * (abs(y - 0.22) < 0.02)"}}}, (4, 0)),
        # Quadrature points lie on these jumps and zeros.
        (SQUARE, {"potential": "(abs(x + y) < 0.125) + (x - y)^2"}, (8, 0)),
        (DISK, {"potential": SPOT}, (2, 0)),
        slow(DISK, {"potential": SPOT.replace("0.4", "0.33")}, (2, 0)),
        slow(DISK, {"potential": SPOTS}, (8, 0)),
        slow(DISK, {"potential": "abs(x^2 + y^2 - 0.25) < 0.01"}, (1440, 1)),
        slow(DISK, {"potential": "x^2 + 1.0001 * y^2"}, (8, 0)),
        slow(lmm.Shape("cube", cells=6), {"potential": f"{SPOT} * (abs(z - 0.7) < 0.2)"}, (2, 0)),
    ],
)
def test_an_inclusion_in_a_formula(domain, equation, expected):
    assert symmetries(functional_of(domain, **equation)) == expected


@pytest.mark.parametrize(("potential", "repeats"), [(SPOT, ()), ("abs(y - 0.2) < 0.03", (0,))])
def test_an_inclusion_between_periodic_sides(potential, repeats):
    shape = lmm.Shape("square", cells=16, periodic=["x", "y"])
    functional = functional_of(shape, potential=f"1 + ({potential})")
    assert motions_of(functional).translations.repeats == repeats


def weighted(shape, element, weight):
    space = fem.functionspace(mesh_of(*shape) if shape is DISK else shape.mesh(), ("P", 1))
    u, data = fem.Function(space), fem.Function(fem.functionspace(space.mesh, element))
    data.interpolate(weight)
    energy = (ufl.grad(u) ** 2 + u**2 - data * u**4) * ufl.dx(degree=4)
    return implementation_of(lmm.VariationalProblem(energy, u)).functional()


def one_node(x):
    distances = np.hypot(x[0] - 0.4, x[1] - 0.17)
    return 1.0 + (distances < distances.min() + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "element", "weight", "expected"),
    [
        (lmm.Shape("square", cells=40), ("DG", 0), one_node, (2, 0)),
        # A point leaves a disk the mirror through it.
        (DISK, ("DG", 0), one_node, (4, 0)),
        (SQUARE, ("P", 2), one_node, (2, 0)),
        (DISK, ("DG", 0), lambda x: 1.0 + (np.hypot(x[0], x[1]) < 0.5), (1440, 1)),
        (DISK, ("P", 2), lambda x: 1.0 + (np.hypot(x[0], x[1]) < 0.5), (1440, 1)),
        (DISK, ("P", 1), lambda x: x[0] ** 2 + x[1] ** 2, (1440, 1)),
        (DISK, ("P", 2), lambda x: np.exp(-9 * (x[0] ** 2 + x[1] ** 2)), (1440, 1)),
        (DISK, ("P", 2), lambda x: x[0] ** 2 + 1.001 * x[1] ** 2, (8, 0)),
    ],
)
def test_an_inclusion_in_a_function(shape, element, weight, expected):
    assert symmetries(weighted(shape, element, weight)) == expected


@pytest.mark.slow
def test_a_shift_by_less_than_a_cell_makes_no_symmetry():
    shape = lmm.Shape("square", cells=16, periodic=["x", "y"])
    functional = weighted(
        shape, ("DG", 0), lambda x: 1.0 + (np.hypot(x[0] - 0.4, x[1] - 0.2) < 0.2)
    )
    assert motions_of(functional).translations.repeats == ()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        slow("Disk(1) = {0, 0, 0, 1};", (1440, 1)),
        slow("Disk(1) = {0, 0, 0, 1.0001, 1};", (8, 0)),
        ("Disk(1) = {3, 1, 0, 1.01, 1}; Rotate{{0, 0, 1}, {3, 1, 0}, 0.3}{Surface{1};}", (8, 0)),
        slow("Disk(1) = {1e-4, 0, 0, 1};" + HOLE, (4, 0)),
        slow("Rectangle(1) = {-1, -1, 0, 2, 2};" + HOLE, (16, 0)),
        ("Rectangle(1) = {-1.0001, -1, 0, 2.0002, 2};" + HOLE, (8, 0)),
        ("Rectangle(1) = {-1, -1, 0, 2, 2};" + HOLE.replace("0.4", "0.40004, 0.4"), (8, 0)),
        slow("Disk(1) = {0, 0, 0, 1.0001, 1}; Extrude{0, 0, 1}{Surface{1};}", (16, 0)),
        slow(BALL, (96, 3)),
        slow(BALL + "Dilate{{0, 0, 0}, {1, 1.0001, 1}}{Volume{1};}", (960, 1)),
    ],
)
def test_a_shape_that_is_nearly_symmetric(tmp_path, text, expected):
    assert symmetries(functional_of(script(tmp_path, text), degree=1)) == expected


@pytest.mark.slow
@pytest.mark.parametrize("sides", [12, 16, 24, 50])
@pytest.mark.parametrize("digits", [5, 6, 8, "single"])
def test_few_digits_leave_a_disk_round(tmp_path, sides, digits):
    functional = functional_of(write_fan(tmp_path, polygon(sides, 1.3, digits)))
    assert len(motions_of(functional).rotations.axes) == 1


@pytest.mark.slow
def test_the_dipoles_of_an_ellipse_that_is_nearly_a_disk(tmp_path):
    path = script(tmp_path, "Disk(1) = {0, 0, 0, 1.0001, 1}; Mesh.MeshSizeMax = 0.12;")
    searches = [
        lmm.Search(axis, support=["u1"], positive=f"{axis} > 0", negative=f"{axis} < 0")
        for axis in "xy"
    ]
    _, *dipoles = lmm.solve(lmm.Problem(path, f="u^3", degree=4), [lmm.Search(), *searches])
    # The one along the longer axis lies lower.
    assert [(each.morse_index, each.nullity) for each in dipoles] == [(2, 0), (3, 0)]


@pytest.mark.slow
def test_explore_and_trace_with_an_inclusion_on_two_ranks():
    run_python(
        2,
        f"""
        import nwplmm_fenicsx as lmm

        shape, parameters = lmm.Shape("square", cells=16), dict(p=14)
        potential = "50 * {SPOT}"
        problem = lmm.Problem(shape, f="p * (u - u^3)", potential=potential, parameters=parameters)
        found = lmm.explore(problem, count=3, confirm=False)
        listed = lmm.trace(problem, parameter="p", range=(4, 14), at=14, error=False)
        # Below p, the Laplacian has the eigenvalues π²/2 and, twice, 5π²/4.
        for solutions in (found, [each for each in listed if each.energy < 0]):
            assert len(solutions) == 3, solutions
            assert all((each.symmetry, each.copies) == ("none", 2) for each in solutions)
        """,
    )
