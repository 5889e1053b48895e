"""Refinement to an accuracy, against true energies."""

import json
from math import pi

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from PIL import Image
from scipy.spatial import KDTree

from nwplmm_fenicsx import (
    InputError,
    MeshFile,
    Problem,
    Search,
    Shape,
    Status,
    StorageError,
    VariationalProblem,
    load,
    solve,
    trace,
)

from reference import BALL, DISK, DISK_POWER_10, INTERVAL, L_SHAPE, ROWS, TOWNES, demo
from support import run_python

slow = pytest.mark.slow
HUMPS = [Search("one"), Search("two", support=["one"], seed="x * (1 - x^2)")]


def assert_meets(solution, true, accuracy):
    """The references are rounded to about 1e-9 of their size."""
    assert solution.converged
    assert abs(solution.energy - true) <= solution.energy_error + 1e-9 * true
    assert solution.energy_error <= accuracy * solution.energy
    assert solution.iterations == len(solution.history) - 1 == solution.history[-1].index
    assert solution.dofs == solution.u.x.array.size


def line(**options):
    return Problem(Shape("interval", cells=8), f="u^3", **options)


def spike(diffusion, **options):
    scale = {"eps": diffusion}
    return Problem(
        Shape("square"), f="u^3", potential=1, diffusion="eps", parameters=scale, **options
    )


@slow
@pytest.mark.parametrize(
    ("name", "equation"),
    [("nlse", {"f": "u^3", "potential": "8 * r^2"}), ("henon", {"f": "r^6 * u^3"})],
)
def test_the_papers_energies_to_seven_digits(name, equation):
    results = solve(Problem(Shape("square"), accuracy=1e-7, **equation), demo(name)["searches"])
    for solution, (_, true, index) in zip(results, ROWS[name].values(), strict=True):
        assert_meets(solution, true, 1e-7)
        assert solution.morse_index == index


@slow
@pytest.mark.parametrize(
    ("shape", "f", "true", "accuracy"),
    [
        (Shape("disk"), "abs(u)^9 * u", DISK_POWER_10, 1e-7),
        (Shape("lshape"), "u^3", L_SHAPE, 1e-7),
        (Shape("ball"), "u^3", BALL[0], 1e-5),
        (Shape("disk", cell="quadrilateral", size=0.4), "u^3", DISK[0], 1e-8),
    ],
    ids=["peak", "corner", "ball", "quadrilaterals"],
)
def test_hard_cases(shape, f, true, accuracy):
    assert_meets(solve(Problem(shape, f=f, accuracy=accuracy), morse=False)[0], true, accuracy)


@slow
@pytest.mark.parametrize("diffusion", [1e-4, 1e-6])
def test_a_spike_needs_few_unknowns_and_keeps_its_symmetry(diffusion):
    (solution,) = solve(spike(diffusion, accuracy=1e-6), Search(seed="exp(-1000 * r^2)"))
    assert_meets(solution, diffusion * TOWNES[0], 1e-6)
    points = solution.u.function_space.mesh.geometry.x[:, :2]
    for image in (points * [-1, 1], points[:, ::-1]):
        assert KDTree(points).query(image)[0].max() < 1e-12
    # Ten times as many unknowns, evenly spread and of the highest degree, are not enough.
    if diffusion == 1e-4:
        cells = 2 * round((10 * solution.dofs) ** 0.5 / 8 + 0.5)
        equation = {"f": "u^3", "potential": 1, "diffusion": diffusion}
        uniform = Problem(Shape("square", cells=cells), degree=4, **equation)
        (even,) = solve(uniform, Search(start=solution), morse=False, error=False)
        assert even.dofs >= 10 * solution.dofs
        assert abs(even.energy / (diffusion * TOWNES[0]) - 1) > 1e-6


@slow
@pytest.mark.parametrize(("shape", "f"), [("ball", "u^5"), ("cube", "u^7")])
def test_a_problem_without_a_solution_is_unresolved(shape, f):
    results = solve(Problem(Shape(shape), f=f, accuracy=1e-4))
    assert not results.converged
    assert (results[0].status, results[0].energy_error) == (Status.UNRESOLVED, None)
    assert any("the peak shrinks with the mesh" in notice for notice in results[0].notices)


def test_supports_and_starts_may_be_refined():
    seen = []
    searches = [*HUMPS, Search("again", start="two")]
    one, two, again = solve(line(accuracy=1e-9), searches, callback=lambda *call: seen.append(call))
    assert_meets(one, INTERVAL[0], 1e-9)
    assert_meets(two, 16 * INTERVAL[0], 1e-9)
    assert [each.morse_index for each in (one, two, again)] == [1, 2, 2]
    assert again.same_as == "two"
    assert [row.index for name, row, _ in seen if name == "one"] == list(range(len(one.history)))
    assert seen[-1][2].x.array.size == again.dofs


def test_a_mesh_that_is_fine_enough_stays():
    plain, (asked,) = solve(line())[0], solve(line(accuracy=1e-2))
    assert (asked.energy, asked.dofs, asked.status) == (plain.energy, 17, Status.CONVERGED)


def test_the_limit_of_size_leaves_the_best_result_and_a_higher_limit_goes_on(tmp_path):
    options = {"out": tmp_path, "plots": False, "resume": True}
    one, two = solve(line(accuracy=1e-9, max_dofs=30), HUMPS, **options)
    for solution, true in ((one, INTERVAL[0]), (two, 16 * INTERVAL[0])):
        assert solution.status is Status.UNRESOLVED
        assert 17 < solution.dofs <= 30
        assert 1e-9 * true < abs(solution.energy - true) <= solution.energy_error
        assert "more than 30 unknowns. Raise discretization.max_dofs" in solution.notices[0]
    assert_meets(solve(line(accuracy=1e-9), HUMPS, **options)[1], 16 * INTERVAL[0], 1e-9)


def test_an_accuracy_below_the_rounding_error_is_unresolved():
    (solution,) = solve(Problem(Shape("interval", cells=2000), f="u^3", accuracy=1e-12))
    assert solution.status is Status.UNRESOLVED
    assert "rounding errors" in solution.notices[0]


def test_a_run_is_refined_on_resuming_and_then_kept(tmp_path):
    options = {"out": tmp_path, "plots": False, "resume": True}

    def stored_format():
        return json.loads((tmp_path / "results.json").read_text())["format"]

    rough = solve(line(), HUMPS, **options)
    assert stored_format() == 1
    fine = solve(line(accuracy=1e-6), HUMPS, **options)
    assert stored_format() == 2
    assert fine[0].history[: len(rough[0].history)] == rough[0].history
    assert sorted(path.name for path in tmp_path.glob("**/*.vtu")) == ["001.vtu", "002.vtu"]
    for problem in (line(accuracy=1e-6), line()):
        kept = solve(problem, HUMPS, **options, callback=lambda *_: pytest.fail("searched again"))
    for first, *others in zip(fine, kept, load(tmp_path), strict=True):
        for other in others:
            assert (other.energy, other.energy_error) == (first.energy, first.energy_error)
            assert np.array_equal(np.sort(other.u.x.array), np.sort(first.u.x.array))
    assert_meets(solve(line(accuracy=1e-10), HUMPS, **options)[0], INTERVAL[0], 1e-10)


def test_an_interrupted_refinement_leaves_its_progress(tmp_path):
    def interrupt(name, record, u):
        if u.x.array.size > 40:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(line(accuracy=1e-11), out=tmp_path, callback=interrupt)
    (left,) = load(tmp_path)
    assert (left.status, left.dofs > 17) == (Status.UNRESOLVED, True)
    assert abs(left.energy - INTERVAL[0]) <= left.energy_error + 2e-9


def weighted(weight, element=("DG", 0)):
    """-u″ = k u³, with k in a function and the two halves in marked regions."""
    grid = Shape("interval", cells=8).mesh(1)
    space = fem.functionspace(grid, ("Lagrange", 2))
    if element == "quadrature":
        element = basix.ufl.quadrature_element("interval", degree=8)
    u, k = fem.Function(space), fem.Function(fem.functionspace(grid, element), name="k")
    k.x.array[:] = weight
    cells = np.arange(8, dtype=np.int32)
    dx = ufl.dx(grid, subdomain_data=mesh.meshtags(grid, 1, cells, 1 + cells // 4), degree=8)
    energy = u.dx(0) ** 2 / 2 * dx - k * u**4 / 4 * dx(1) - weight * u**4 / 4 * dx(2)
    ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(abs(x[0]), 1))
    return VariationalProblem(energy, u, bcs=[fem.dirichletbc(0.0, ends, space)], accuracy=1e-8), k


@slow
def test_a_ufl_energy_takes_its_data_along_and_notices_when_they_change(tmp_path):
    problem, k = weighted(2.0)
    options = {"out": tmp_path, "plots": False, "resume": True}
    assert_meets(solve(problem, **options)[0], INTERVAL[0] / 2, 1e-8)
    assert solve(problem, **options).converged
    k.x.array[:] = 2.001
    with pytest.raises(StorageError, match="does not solve this one"):
        solve(problem, **options)


@slow
def test_what_cannot_be_refined_is_refused_before_solving():
    problem, _ = weighted(2.0, "quadrature")
    with pytest.raises(InputError, match=r"cannot be refined to an accuracy: .*'k'"):
        solve(problem, callback=lambda *_: pytest.fail("it began"))


@slow
@pytest.mark.parametrize("explore", [False, True])
def test_a_trace_goes_on_where_its_dirichlet_values_begin_to_jump(explore):
    boundary = {"left": {"value": "c"}, "default": "dirichlet"}
    shape, goal = Shape("square", cells=4), {"accuracy": 5e-2, "max_dofs": 600}
    problem = Problem(shape, f="-u^3", boundary=boundary, parameters={"c": 0}, **goal)
    (solution,) = trace(problem, parameter="c", range=(0, 0.3), at=[0.2], explore=explore)
    assert (solution.status, solution.energy_error) == (Status.UNRESOLVED, None)
    assert "no-error-bar" in solution.notice_kinds


@slow
def test_a_closed_surface_is_refined_on_itself(tmp_path):
    path = tmp_path / "sphere.geo"
    path.write_text(
        'SetFactory("OpenCASCADE");\nSphere(1) = {0, 0, 0, 1};\nDelete { Volume{1}; }\n'
        "Mesh.MeshSizeMax = 0.4;\n"
    )
    # u = 1 has a quarter of the area as its energy.
    problem = Problem(MeshFile(path), f="u^3", potential=1, degree=1, accuracy=1e-6)
    assert_meets(solve(problem, morse=False)[0], pi, 1e-6)


@slow
def test_pictures_show_each_refined_mesh(tmp_path):
    searches = [Search("one"), Search("two", seed="x * (1 - r^2)")]
    for name, accuracy in (("plain", None), ("refined", 1e-4)):
        problem = Problem(Shape("disk", size=0.3), f="u^3", accuracy=accuracy)
        solve(problem, searches, out=tmp_path / name)
    for row in ("001", "002"):
        plain, refined = (
            np.asarray(Image.open(tmp_path / name / "pictures" / f"{row}.png").convert("L"), float)
            for name in ("plain", "refined")
        )
        floors = [each[len(each) * 2 // 3 :] for each in (plain, refined)]
        assert np.abs(np.diff(floors[1])).sum() > 1.4 * np.abs(np.diff(floors[0])).sum()


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_refine_store_and_resume_alike(ranks, tmp_path):
    code = """
        import sys
        from nwplmm_fenicsx import Problem, Search, Shape, solve

        walls = {"left": "neumann", "bottom": "neumann"}
        problem = Problem(
            Shape("square"), f="u^3", potential=1, diffusion=1e-3, boundary=walls, accuracy=1e-5
        )
        search = Search(seed="exp(-300 * ((x + 1)^2 + (y + 1)^2))")
        (solution,) = solve(problem, search, out=sys.argv[1], resume=True, plots=False)
        assert solution.converged and solution.morse_index == 1, solution
    """
    run_python(ranks, code, tmp_path)
    (first,) = load(tmp_path)
    assert_meets(first, 1e-3 * TOWNES[0] / 4, 1e-5)  # a quarter of a spike, in the corner
    assert first.u.x.array.max() == first.max
    run_python(1, code, tmp_path)
    assert load(tmp_path)[0].seconds == first.seconds
