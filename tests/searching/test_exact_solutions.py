"""Searches against exact solutions and known rates of convergence."""

import numpy as np
import pytest
from dolfinx import mesh

from nwplmm_fenicsx import Problem, Search, Shape, solve

import reference
from support import run_python

# Each further cell type and degree compiles its own forms, which takes longer than the search.
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("shape", "f", "exact", "tolerance"),
    [
        (Shape("interval"), "u^3", reference.INTERVAL, 1e-5),
        (Shape("disk"), "u^3", reference.DISK, 1e-4),
        pytest.param(Shape("disk"), "abs(u)^1.5 * u", reference.DISK_POWER_2_5, 1e-4, marks=SLOW),
        pytest.param(
            Shape("disk", cell="quadrilateral", size=0.07), "u^3", reference.DISK, 1e-4, marks=SLOW
        ),
        pytest.param(Shape("ball"), "u^3", reference.BALL, 2e-3, marks=SLOW),
    ],
)
def test_radial_solutions(shape, f, exact, tolerance):
    (solution,) = solve(Problem(shape, f=f))
    assert (solution.energy, solution.max) == pytest.approx(exact, rel=tolerance)
    assert solution.morse_index == 1


@pytest.mark.slow
def test_spikes_inside_on_an_edge_and_in_a_corner():
    eps = 0.01
    problem = Problem(
        Shape("square", cells=48), diffusion=eps, potential=1, f="u^3", boundary="neumann", degree=3
    )
    searches = [
        Search("inside", positive="r < 0.1"),
        Search("edge", positive="(x - 1)^2 + y^2 < 0.01"),
        Search("corner", positive="(x - 1)^2 + (y - 1)^2 < 0.01"),
    ]
    for solution, part in zip(solve(problem, searches), (1, 1 / 2, 1 / 4), strict=True):
        assert solution.converged
        assert solution.energy == pytest.approx(part * eps * reference.TOWNES[0], rel=1e-3)
        assert solution.max == pytest.approx(reference.TOWNES[1], rel=1e-3)


EQUATIONS = {"nlse": {"f": "u^3", "potential": "8 * r^2"}, "henon": {"f": "r^6 * u^3"}}


@pytest.mark.slow
@pytest.mark.parametrize("name", EQUATIONS)
def test_degree_3_gives_the_mesh_free_energies(name):
    problem = Problem(Shape("square", cells=48), degree=3, **EQUATIONS[name])
    for solution in solve(problem, reference.demo(name)["searches"], morse=False):
        assert solution.energy == pytest.approx(reference.ROWS[name][solution.name][1], rel=1e-5)


@pytest.mark.parametrize("cell", ["triangle", pytest.param("quadrilateral", marks=SLOW)])
@pytest.mark.parametrize("degree", [pytest.param(1, marks=SLOW), 2])
def test_the_energy_error_falls_as_h_to_the_2p(degree, cell):
    problems = (
        Problem(Shape("square", cells=cells, cell=cell), degree=degree, **EQUATIONS["nlse"])
        for cells in (16, 32, 64)
    )
    errors = [
        solve(problem, morse=False)[0].energy - reference.ROWS["nlse"]["u1"][1]
        for problem in problems
    ]
    assert -np.diff(np.log2(errors)) == pytest.approx(2 * degree, abs=0.15)


@pytest.mark.parametrize("degree", [2, *(pytest.param(k, marks=SLOW) for k in (1, 3, 4))])
@pytest.mark.parametrize(
    ("shape", "cell"),
    [
        ("square", "triangle"),
        pytest.param("square", "quadrilateral", marks=SLOW),
        pytest.param("cube", "tetrahedron", marks=SLOW),
        pytest.param("cube", "hexahedron", marks=SLOW),
    ],
)
def test_mixed_conditions_give_the_interval_solution_on_every_cell(shape, cell, degree):
    """The solution is half of the one on (-1, 1), and it is constant across the box."""
    across = 1 if shape == "square" else 2
    box = Shape(shape, side=1, cells=[32 // degree, *[1] * across], cell=cell)
    problem = Problem(box, f="u^3", boundary={"right": "dirichlet"}, degree=degree)
    (solution,) = solve(problem, morse=False)
    assert solution.energy == pytest.approx(
        reference.INTERVAL[0] / 2, rel=10.0 ** (-2 * degree) / 5 + 2e-9
    )


def test_variable_diffusion():
    """With s = 2 log(x) - 1, -(x u′)′ = 4 u³ / x on (1, e) becomes the interval's problem."""
    shape = Shape("interval", length=np.e - 1, center=[(np.e + 1) / 2])
    (solution,) = solve(Problem(shape, diffusion="x", F="u^4 / x"))
    assert solution.energy == pytest.approx(2 * reference.INTERVAL[0], rel=1e-7)


@pytest.mark.parametrize("petsc", [{}, {"pc_type": "gamg"}])
@pytest.mark.parametrize(("radius", "shift"), [(1e-3, 0), (1e3, 0), (1e-9, 0), (1, 1e6)])
def test_default_settings_are_free_of_units(radius, shift, petsc):
    disk = Shape("disk", radius=radius).mesh()
    disk.geometry.x[:, 0] += shift
    (solution,) = solve(Problem(disk, f="u^3"), petsc=petsc)
    assert solution.converged
    assert solution.energy * radius**2 == pytest.approx(reference.DISK[0], rel=1e-4)
    assert solution.morse_index == 1


def test_a_dolfinx_mesh_refined_by_dolfinx():
    coarse = Shape("square", cells=8).mesh()
    coarse.topology.create_entities(1)
    problem = Problem(mesh.refine(coarse)[0], **EQUATIONS["nlse"])
    assert solve(problem)[0].energy == pytest.approx(reference.ROWS["nlse"]["u1"][1], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_any_number_of_ranks(ranks):
    """The cases include ranks that have no cells, and intervals that are cut between ranks."""
    printed = run_python(
        ranks,
        """
        from nwplmm_fenicsx import Problem, Search, Shape, solve
        from mpi4py import MPI
        from dolfinx import mesh
        from pytest import approx

        two = [Search(), Search("u2", support=["u1"], positive="x > 0", negative="x < 0")]
        none = mesh.GhostMode.none
        cases = [
            (lambda comm: Shape("interval"), two, {}),
            (lambda comm: mesh.create_interval(comm, 40, [-1, 1], ghost_mode=none), two, {}),
            (lambda comm: mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [8, 8]), two[:1], {}),
            (lambda comm: Shape("square", cells=1), two[:1], {}),
            (lambda comm: Shape("cube", cells=4), two, {}),
            (lambda comm: Shape("disk", size=0.25), two, {"pc_type": "gamg"}),
        ]
        for domain, searches, petsc in cases:
            shared, alone = (
                solve(Problem(domain(comm), f="u^3", comm=comm), searches, petsc=petsc)
                for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
            )
            assert shared.converged and alone.converged
            for a, b in zip(shared, alone):
                assert (a.energy, a.max) == approx((b.energy, b.max), rel=1e-6)
                assert a.morse_index == b.morse_index
        print("agreed")
        """,
    )
    assert printed.count("agreed") == ranks


def test_a_damping_may_be_written_into_f():
    """The soliton √2 sech(x / √ε) has the energy 4 √ε / 3."""
    problem = Problem(Shape("interval", cells=600), diffusion=1e-3, f="u^3 - u")
    (solution,) = solve(problem, Search(seed="exp(-x^2 / 1e-3)"))
    assert solution.energy == pytest.approx(4 / 3 * 1e-3**0.5, rel=1e-6)
    assert solution.morse_index == 1
    assert solution.iterations < 15


@pytest.mark.slow
def test_a_sweep_on_several_ranks_frees_each_problem():
    run_python(
        2,
        """
        from nwplmm_fenicsx import Problem, Shape, solve
        from mpi4py import MPI
        import gc

        def communicators_left():
            gc.collect()  # UFL's transformers are cycles, and hold functions
            held = []
            try:
                while len(held) < 3000:
                    held.append(MPI.COMM_WORLD.Dup())
            except MPI.Exception:
                pass
            for comm in held:
                comm.Free()
            return len(held)

        left = []
        for count in (3, 12):
            for _ in range(count):
                solve(Problem(Shape("square", cells=4), f="u^3"))
            left.append(communicators_left())
        assert left[0] == left[1], left
        """,
    )
