"""Error bars for discontinuous or under-resolved data. NWPLMM_DRAWS=0:500 draws other problems."""

import os

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from rough_problems import MINIMUM, draw, linear_energy, profile
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import j0, j1, y0, y1

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx import Problem, Shape

from support import run_python

slow = pytest.mark.slow
SEEDS = range(*map(int, os.environ.get("NWPLMM_DRAWS", "40:50").split(":")))
ENDS = {"boundary": {"left": "dirichlet", "right": "dirichlet"}}
LAYERS = {"f": "1", "diffusion": "1 + 9 * (x > c)"}
UNIFORM = profile("step", "", 0, 1, 0)


def layered(place):
    return linear_energy(profile("step", "", place, 1, 9), UNIFORM)


def solved(shape, search=MINIMUM, **equation):
    return lmm.solve(Problem(shape, **equation), search, morse=False)[0]


def assert_covers(solution, true, digits=1e-14, within=None):
    assert solution.converged, solution.notices
    error = abs(solution.energy - true)
    assert error <= solution.energy_error + digits
    assert within is None or solution.energy_error <= within * error


def assert_is_withheld(solution):
    assert solution.energy_error is None
    assert any(notice.startswith("no error bar") for notice in solution.notices)


@pytest.mark.parametrize("accuracy", [None, 1e-6])
def test_a_jump_in_the_diffusion_at_any_place(accuracy):
    assert layered(0.4296) == pytest.approx(-0.14993873827, abs=1e-11)
    # The last two are the middle of a cell, which is a Gauss point, and a node.
    for place in [0.4296, *np.random.default_rng(0).uniform(-0.9, 0.9, 23), 0.5 + 1 / 192, 0.5]:
        solution = solved(Shape("interval"), parameters={"c": place}, accuracy=accuracy, **LAYERS)
        assert_covers(solution, layered(place))
        assert solution.energy_error <= (accuracy or 0.1) * abs(solution.energy)


def test_a_jump_together_with_a_thin_layer_in_the_diffusion():
    def diffusion(x):
        return 2 + 9 * (x > 0.26) + np.tanh(100 * (x + 0.4))

    # The flux is c - x, where c makes u vanish at both ends. The square is 2 high.
    m0, m1, m2 = (
        quad(lambda x, k=k: x**k / diffusion(x), -1, 1, points=[-0.4, 0.26])[0] for k in range(3)
    )
    formula = "2 + 9 * (x > 0.26) + tanh(100 * (x + 0.4))"
    solution = solved(Shape("square", cells=24), f="1", diffusion=formula, **ENDS)
    assert_covers(solution, m1**2 / m0 - m2)


@pytest.mark.parametrize("place", [0.2505, 0.26])
@pytest.mark.parametrize("cell", ["triangle", pytest.param("quadrilateral", marks=slow)])
def test_layers_on_the_square(place, cell):
    shape, equation = Shape("square", cell=cell), {"parameters": {"c": place}, **LAYERS, **ENDS}
    assert_covers(solved(shape, **equation), 2 * layered(place), within=10)
    fitted = solved(shape, accuracy=1e-9, **equation)
    assert_covers(fitted, 2 * layered(place))
    assert fitted.dofs < 10_000


@slow
def test_layers_in_a_cube_and_an_inclusion_reach_their_accuracy():
    cube = solved(Shape("cube", cells=6), parameters={"c": 0.26}, accuracy=1e-9, **LAYERS, **ENDS)
    assert_covers(cube, 4 * layered(0.26))
    disk = solved(Shape("disk"), f="1", diffusion="1 + 9 * (r < 0.5)", accuracy=1e-5)
    assert_covers(disk, -np.pi / 16 * (1 - 0.9 / 16))
    assert disk.dofs < 30_000


@pytest.mark.parametrize(
    ("shape", "equation", "true", "digits", "accuracy"),
    [
        ("interval", {"potential": "exp(-((x - 0.3) / 1e-4)^2) / 1e-4"}, 3.72010, 5e-6, 1e-6),
        pytest.param(
            "disk", {"potential": "(r < 0.003) / 0.003^2"}, 17.583, 5e-4, None, marks=slow
        ),
        pytest.param(
            "disk",
            {"diffusion": "1 - 0.99 * (abs(r - 0.8) < 0.005)"},
            1.597,
            5e-4,
            None,
            marks=slow,
        ),
    ],
)
def test_what_no_rule_samples_is_not_passed_over(shape, equation, true, digits, accuracy):
    assert_is_withheld(solved(Shape(shape), lmm.Search(), f="u^3", **equation))
    if accuracy:
        refined = solved(Shape(shape), lmm.Search(), f="u^3", accuracy=accuracy, **equation)
        assert_covers(refined, true, digits)


@slow
def test_a_small_obstacle_pushes_the_ground_state_off_the_centre():
    """The radial solution has 17.583, and the disk without the obstacle 10.99."""
    equation = {"f": "u^3", "potential": "(r < 0.003) / 0.003^2"}
    plain = solved(Shape("disk"), lmm.Search(), accuracy=1e-4, **equation)
    aside = lmm.Search(seed="exp(-9 * ((x - 0.3)^2 + y^2))")
    other = solved(Shape("disk", size=0.13), aside, accuracy=1e-5, **equation)
    assert 17 < other.energy < 17.58
    radial = plain.energy > 17.5
    assert_covers(plain, *((17.583, 5e-4) if radial else (other.energy, other.energy_error)))


def test_waves_that_are_shorter_than_the_cells():
    solution = solved(Shape("square", periodic=True), f="1 + cos(24 * pi * x) - u")
    assert_covers(solution, -2 - 1 / (1 + (24 * np.pi) ** 2), within=30)


@slow
def test_periodic_sides_still_match_after_fitting():
    square = Shape("square", cells=12, periodic=True)
    flat = solved(square, f="1 + (x > 0.21) - u", accuracy=1e-7)
    waves = np.pi * np.arange(1, 100_000)
    series = 4 * (np.sin(0.395 * waves) / waves) ** 2 / (1 + waves**2)
    assert_covers(flat, -2 * 1.395**2 - series.sum(), 1e-12)
    assert flat.dofs < 10_000
    # This interface meets opposite sides at different places.
    coarse, fine = (solved(square, f="1 + (x + y / 3 > 0) - u", accuracy=k) for k in (None, 2e-5))
    assert_covers(coarse, fine.energy, fine.energy_error)


@slow
def test_a_finer_mesh_that_happens_to_be_worse_loses_no_solution():
    """A hat of area 1 at x = 0.3 is nearly a point load."""
    hat = solved(Shape("interval"), f="1 + 1e4 * max(0, 1 - abs(x - 0.3) / 1e-4)", accuracy=1e-7)
    assert_covers(hat, -1 / 3 - 0.455 - 0.455 / 2 + 7e-4 / 60 + 1e-8 / 12)


def test_a_pole_in_f():
    assert_covers(solved(Shape("interval"), f="abs(x)^-q", parameters={"q": 0.5}), -2, within=10)


@slow
def test_a_jump_and_a_pole_in_f():
    jump = solved(Shape("interval"), lmm.Search(), f="(1 + 3 * (x > 0.3)) * u^3", accuracy=1e-6)
    assert_covers(jump, 1.157558, 5e-7)
    for power, accuracy in ((0.5, None), (0.5, 1e-4), (0.8, None)):
        pole = solved(Shape("interval"), f="abs(x)^-q", parameters={"q": power}, accuracy=accuracy)
        if pole.energy_error or power == 0.5:
            assert_covers(pole, -1 / ((1 - power) ** 2 * (3 - 2 * power)), within=10)


@pytest.mark.parametrize("step", ["(u > t)", "(1 + tanh(1e7 * (u - t))) / 2"])
def test_a_jump_in_u_wherever_it_falls(step):
    """The solution is made of parabolas, whose curvature is 2 up to ±s and 1 beyond."""
    for s in (0.75 + 1e-3, 0.8, 0.875 - 2e-4):
        height, inside = 2 * s * (1 - s) + (1 - s) ** 2 / 2, 2 * s**3 / 3
        outside = ((1 + s) ** 3 - 8 * s**3) / 3
        area = 2 * s * (1 - s) ** 2 / 2 + (1 - s) ** 3 / 3 + height * s + inside
        true = 2 * inside + outside - 2 * (area + inside)
        solution = solved(
            Shape("interval", cells=32),
            lmm.Search(goal="minimum", seed="1 - x^2"),
            f=f"1 + {step}",
            parameters={"t": height},
        )
        assert_covers(solution, true, 1e-12)


@pytest.mark.parametrize("accuracy", [None, pytest.param(1e-6, marks=slow)])
def test_a_jump_in_a_flux(accuracy):
    """The energy is a cosine series, for the flux g on top and u = 0 at the bottom."""
    place, waves = 0.2502, np.pi / 2 * np.arange(1, 200_000)
    series = (np.sin(waves * (1 + place)) / waves) ** 2 * np.tanh(2 * waves) / waves
    true = -((1 - place) ** 2 + series.sum()) / 2
    boundary = {"bottom": "dirichlet", "top": {"flux": f"x > {place}"}, "default": "neumann"}
    solution = solved(Shape("square", cells=16), f="0", boundary=boundary, accuracy=accuracy)
    assert_covers(solution, true, 1e-10)


def test_dirichlet_values_that_hide_between_the_nodes():
    def with_value(value):
        boundary = {"top": {"value": value}, "default": "dirichlet"}
        return solved(Shape("square", cells=16), f="1", boundary=boundary)

    patch = with_value("abs(x - 0.27) < 0.001")
    assert patch.energy_error is None and "Dirichlet values jump" in patch.notices[0]
    # A narrow Gaussian has the energy 1/2, whatever its width.
    plain, bump = with_value("0 * x"), with_value("0.03 * exp(-((x - 0.27) / 1e-3)^2)")
    assert_covers(bump, plain.energy + 0.03**2 / 2, within=30)


@pytest.mark.parametrize(
    ("equation", "seed"),
    [
        ({"diffusion": "1 - 0.99999 * (abs(x) < 1e-4)"}, "1 - x^2"),
        ({"potential": "-3e5 * (abs(x) < 1e-5)"}, "x * (1 - x^2)"),
    ],
)
def test_the_index_range_covers_data_that_only_a_mode_feels(equation, seed):
    """A weak link at the crest frees the odd mode, and a well at the node binds one more."""
    search = lmm.Search(seed=seed, index=None if "diffusion" in equation else 2)
    (solution,) = lmm.solve(Problem(Shape("interval"), f="u^3", **equation), search)
    least, largest = solution.morse_index_range
    assert least <= (2 if "diffusion" in equation else 3) <= largest


def layered_energy(square, density):
    space = fem.functionspace(square, ("Lagrange", 2, (2,)))
    ends = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(abs(x[0]), 1))
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(space, 1, ends), space)]
    u, x = fem.Function(space), ufl.SpatialCoordinate(square)
    stiffness = ufl.conditional(x[0] > 0.2505, 10, 1) * ufl.inner(ufl.grad(u), ufl.grad(u)) / 2
    return (stiffness - density(x) * (u[0] + 2 * u[1])) * ufl.dx, u, bcs


@slow
def test_a_ufl_energy_is_inspected_too():
    square = Shape("square", cells=16).mesh(1)
    energy, u, bcs = layered_energy(square, lambda x: 1)
    for accuracy in (None, 1e-9):
        (solution,) = lmm.solve(
            lmm.VariationalProblem(energy, u, bcs=bcs, accuracy=accuracy), MINIMUM
        )
        assert_covers(solution, 10 * layered(0.2505))
    energy, u, bcs = layered_energy(square, lambda x: ufl.erf(9 + x[0]))
    assert_is_withheld(lmm.solve(lmm.VariationalProblem(energy, u, bcs=bcs), MINIMUM)[0])


def test_a_ufl_energy_gets_a_bar_unless_its_condition_cannot_be_inspected():
    line = Shape("interval", cells=128).mesh(1)
    u, x = fem.Function(space := fem.functionspace(line, ("P", 1))), ufl.SpatialCoordinate(line)
    bcs = [
        fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] ** 2 == 1), space)
    ]

    def minimum(source):
        energy = (ufl.conditional(x[0] > 0.26, 10, 1) * u.dx(0) ** 2 / 2 - source * u) * ufl.dx
        return lmm.solve(lmm.VariationalProblem(energy, u, bcs=bcs), MINIMUM, morse=False)[0]

    assert_covers(minimum(1), layered(0.26))
    assert_is_withheld(withheld := minimum(ufl.erf(9 + x[0])))
    assert "cannot be inspected" in withheld.notices[0]


def first_event(shape, **equation):
    problem = Problem(shape, f="p * u - u^3", parameters={"p": 1}, **equation)
    return lmm.trace(problem, [], parameter="p", range=(1, 8), depth=0).events[0]


@pytest.mark.parametrize("accuracy", [None, pytest.param(1e-7, marks=slow)])
def test_the_bar_of_an_event_at_a_jump(accuracy):
    event = first_event(Shape("interval"), diffusion="1 + 9 * (x > 0.2502)", accuracy=accuracy)
    assert abs(event.parameter - 5.5541655) <= event.parameter_error + 5e-8
    assert event.parameter_error <= (accuracy or 1e-3) * event.parameter


@slow
def test_the_bars_of_events_on_a_disk():
    def mismatch(p):
        k, q = np.sqrt(p), np.sqrt(p / 10)
        value, slope = (a(k / 2) * y0(k) - b(k / 2) * j0(k) for a, b in ((j0, y0), (j1, y1)))
        return 10 * q * j1(q / 2) * value - k * j0(q / 2) * slope

    event = first_event(Shape("disk", size=0.2), diffusion="1 + 9 * (r < 0.5)")
    error = abs(event.parameter - brentq(mismatch, 5, 8))
    assert error <= event.parameter_error <= 5 * error
    ring = first_event(Shape("disk", size=0.2), diffusion="1 - 0.9999 * (abs(r - 0.53) < 1e-5)")
    assert ring.parameter_error is None and ring.notices[0].startswith("no error bar: the data")


@slow
def test_discontinuous_data_on_three_ranks():
    code = """
        from nwplmm_fenicsx import Problem, Search, Shape, solve
        from mpi4py import MPI

        for accuracy in (None, 1e-8):
            problem = Problem(
                Shape("square", cells=12), f="1", diffusion="1 + 9 * (x > 0.7296)",
                boundary={"left": "dirichlet", "right": "dirichlet"}, accuracy=accuracy,
            )
            (solution,) = solve(problem, Search(goal="minimum", seed="0.1"), morse=False)
            if MPI.COMM_WORLD.rank == 0:
                print(solution.energy, solution.energy_error)
    """
    energy, bar, refined, small = map(float, run_python(3, code).split())
    serial = solved(Shape("square", cells=12), parameters={"c": 0.7296}, **LAYERS, **ENDS)
    assert (energy, bar) == pytest.approx((serial.energy, serial.energy_error), rel=1e-4)
    assert abs(refined - 2 * layered(0.7296)) <= small + 1e-14 <= 1e-8


@slow
@pytest.mark.timeout(300 + 30 * len(SEEDS))
def test_drawn_problems_are_covered_or_withheld():
    ratios, withheld = [], 0
    for seed in SEEDS:
        drawn = draw(seed)
        (solution,) = lmm.solve(drawn.problem, drawn.search, morse=False)
        if solution.energy_error is None:
            assert solution.notices, drawn.label
            withheld += 1
            continue
        error = abs(solution.energy - drawn.true)
        assert error <= solution.energy_error + drawn.slack, drawn.label
        ratios.append(solution.energy_error / max(error, drawn.slack))
    assert withheld <= (withheld + len(ratios)) / 10
    assert np.median(ratios) <= 30
