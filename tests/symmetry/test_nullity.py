"""Morse indices on round domains, where a solution lies on a curve of copies."""

import shutil

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import jn_zeros, jv
from symmetry.cases import functional_of, polygon, script, slow, write_fan

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.symmetry.motions import motions_of, neutral_modes

from mesh_forms import write_disk
from support import ROOT, run_python

ANGLES = (slow(0.0), 0.2, slow(1.1))
# By spectral methods: the energy and the Morse index, for so many pairs of sectors of the disk.
SECTORS = {1: (60.0490013, 2), 2: (204.885161, 4), 3: (473.446473, 7)}
# The same on the ring, for bumps of these signs. Two have a further eigenvalue of ∓8.5e-6.
BUMPS = {(1,): (108.044879, 1), (1, 1): (216.088514, 3), (1, -1): (216.091001, 2)}


def sectors(pairs, angle):
    def seed(x):
        z = (x[0] + 1j * x[1]) * np.exp(-1j * angle)
        return jv(pairs, jn_zeros(pairs, 1) * abs(z)) * np.cos(pairs * np.angle(z))

    return seed


def bumps(signs, angle):
    def seed(x):
        z = (x[0] + 1j * x[1]) * np.exp(-1j * angle)
        tops = zip(signs, (0.75, -0.75), strict=False)
        return sum(sign * np.exp(-30 * abs(z - top) ** 2) for sign, top in tops)

    return seed


def degenerate(solution):
    return any("nearly degenerate" in notice for notice in solution.notices)


@pytest.fixture(scope="module", params=["default", slow("quadrilaterals"), slow("file")])
def disk(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("disk") / "disk.msh"
    return {
        "default": lambda: lmm.Problem(lmm.Shape("disk"), f="u^3"),
        "quadrilaterals": lambda: lmm.Problem(
            lmm.Shape("disk", size=0.2, cell="quadrilateral"), f="u^3", degree=3
        ),
        "file": lambda: lmm.Problem(write_disk(path, size=0.08, ElementOrder=2), f="u^3"),
    }[request.param]()


@pytest.mark.parametrize("angle", ANGLES)
@pytest.mark.parametrize("pairs", SECTORS)
def test_sectors_of_the_disk(disk, pairs, angle):
    start = fem.Function(disk.space)
    start.interpolate(sectors(pairs, angle))
    # The size at which the energy peaks along it.
    square, fourth = (
        fem.assemble_scalar(fem.form(each * ufl.dx(degree=6)))
        for each in (ufl.inner(ufl.grad(start), ufl.grad(start)), start**4)
    )
    start.x.array[:] *= np.sqrt(square / fourth)
    (solution,) = lmm.solve(disk, lmm.Search(start=start))
    energy, index = SECTORS[pairs]
    assert (solution.status, solution.energy) == ("converged", pytest.approx(energy, rel=2e-3))
    assert (solution.morse_index, solution.nullity, degenerate(solution)) == (index, 1, False)


def test_a_radial_solution_has_no_neutral_mode(disk):
    searches = [lmm.Search(), lmm.Search("u2", support=["u1"], positive="r < 0.3")]
    ground, other = lmm.solve(disk, searches)
    assert (ground.morse_index, ground.nullity) == (1, 0)
    assert other.nullity == (0 if other.energy > 100 else 1)


@pytest.fixture(scope="module", params=["default", slow("degree 3"), slow("file")])
def ring(request, tmp_path_factory):
    text = "Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.5}; Mesh.MeshSizeMax = 0.06;\n"
    text += "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
    domain, degree = {
        "default": (lmm.Shape("annulus", size=0.08), 2),
        "degree 3": (lmm.Shape("annulus", size=0.1), 3),
        "file": (script(tmp_path_factory.mktemp("ring"), text), 2),
    }[request.param]
    return lmm.Problem(domain, f="u^3", potential=1, degree=degree)


@pytest.mark.parametrize("angle", ANGLES)
def test_bumps_on_the_ring(ring, angle):
    searches = [
        lmm.Search("one", seed=bumps((1,), angle)),
        *(lmm.Search(str(sign), support=["one"], seed=bumps((0, sign), angle)) for sign in (1, -1)),
    ]
    for solution, (energy, index) in zip(lmm.solve(ring, searches), BUMPS.values(), strict=True):
        assert (solution.status, solution.energy) == ("converged", pytest.approx(energy, rel=1e-3))
        assert solution.nullity == 1
        if solution.name == "one":
            assert (solution.morse_index, degenerate(solution)) == (index, False)
        else:  # the small eigenvalue gets its true sign, or a notice says that it is uncertain
            assert solution.morse_index_range in ((index, index), (2, 3))
            assert degenerate(solution) == (solution.morse_index_range == (2, 3))


@pytest.mark.slow
def test_a_dipole_in_the_ball_has_two_neutral_modes():
    problem = lmm.Problem(lmm.Shape("ball", size=0.25), f="u^3")
    searches = [
        lmm.Search(),
        lmm.Search("dipole", support=["u1"], positive="x > 0", negative="x < 0"),
    ]
    assert [(each.morse_index, each.nullity) for each in lmm.solve(problem, searches)] == [
        (1, 0),
        (2, 2),
    ]


@pytest.mark.slow
def test_a_spike_and_a_constant_on_the_sphere(tmp_path):
    path = script(tmp_path, "Sphere(1) = {0, 0, 0, 1}; Delete{Volume{1};}")
    problem = lmm.Problem(path, potential=2, f="u^3", boundary="neumann")
    spike, constant = lmm.solve(
        problem, [lmm.Search(positive="z > 0.5"), lmm.Search("u2", seed="1")]
    )
    assert (spike.morse_index, spike.nullity, degenerate(spike)) == (1, 2, False)
    # u = √2, with the Hessian's eigenvalues l (l + 1) - 4.
    assert (constant.morse_index, constant.nullity) == (4, 0)


BALL, DISK = ("ball", 0.4), ("disk", 0.3)
CAP = "Sphere(1) = {0, 0, 0, 1, 0, Pi / 2}; Delete{Volume{1};} Delete{Surface{2};}"


@pytest.mark.parametrize(
    ("domain", "equation", "axes"),
    [
        (lmm.Shape("square", cells=1), {}, []),
        (lmm.Shape("cube", cells=2), {}, []),
        slow(lmm.Shape("dumbbell", size=0.25), {}, []),
        slow(lmm.Shape("disk", size=9), {"f": "r^2 * u^3", "degree": 1}, [[0, 0, 1]]),
        (DISK, {"diffusion": "1 + 9 * (r < 0.5)"}, [[0, 0, 1]]),
        (DISK, {"potential": "1 + x / 1e5"}, []),
        (DISK, {"f": "u^3 + x * u^2"}, []),
        (lmm.Shape("annulus", size=0.2), {"boundary": {"inner": "neumann"}}, [[0, 0, 1]]),
        (BALL, {"f": "r * u^3"}, np.eye(3)),
        slow(BALL, {"diffusion": "1 + (y > 0)"}, [[0, 1, 0]]),
        (BALL, {"potential": "exp(x + 2 * y - 2 * z)"}, [[1 / 3, 2 / 3, -2 / 3]]),
        (BALL, {"potential": "x^2 + 2 * y^2"}, []),
        ("Disk(1) = {1 / 3, 7, 0, 1};", {"f": "((x - 1/3)^2 + (y - 7)^2) * u^3"}, [[0, 0, 1]]),
        slow("Disk(1) = {1 / 3, 7, 0, 1};", {"f": "r * u^3"}, []),
        slow("Disk(1) = {0, 0, 0, 1.002, 1};", {}, []),
        ("Cylinder(1) = {0, 0, 0, 1, 1, 0, 0.6};", {}, [[0.5**0.5, 0.5**0.5, 0]]),
        slow("Torus(1) = {0, 0, 0, 1, 0.5};", {"potential": "x^2 + y^2"}, [[0, 0, 1]]),
        (CAP, {}, [[0, 0, 1]]),
        slow(CAP.replace("Pi / 2}", "Pi / 2, 5}").replace("{2}", "{2:4}"), {}, []),
        slow(
            "Disk(1) = {0, 0, 0, 1}; Disk(2) = {0.01, 0, 0, 0.5};"
            "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}",
            {},
            [],
        ),
    ],
)
def test_the_axes_of_rotation(tmp_path, domain, equation, axes):
    domain = script(tmp_path, domain) if isinstance(domain, str) else domain
    functional = functional_of(domain, **equation)
    found = motions_of(functional).rotations.axes
    assert np.abs(found @ np.reshape(axes, (-1, 3)).T) == pytest.approx(np.eye(len(axes)), abs=1e-4)
    assert len(found) == len(axes)


def test_zero_has_no_neutral_mode():
    functional = functional_of(DISK)
    assert neutral_modes(functional, functional.dofs.vector(functional.dofs.zeros())) == []


@pytest.mark.parametrize(
    ("sides", "refine", "count"), [slow(30, 0, 1), (30, 2, 1), (12, 1, 0), slow(5, 0, 0)]
)
def test_a_straight_mesh_is_round_unless_it_is_plainly_a_polygon(tmp_path, sides, refine, count):
    domain = lmm.MeshFile(write_fan(tmp_path, polygon(sides)), refine)
    assert len(motions_of(functional_of(domain)).rotations.axes) == count


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weight", "nullity"), [("radial", 1), ("function", 1), ("tilted", 0), ("asymmetric", 0)]
)
def test_a_ufl_energy_with_a_weight(weight, nullity):
    tuned = lmm.Problem(lmm.Shape("disk", size=0.15), f="u^3")
    u, data = fem.Function(tuned.space), fem.Function(tuned.space)
    data.interpolate(
        lambda x: (x[0] ** 2 + x[1] ** 2) * (1 + 0.3 * x[0] * (weight == "asymmetric"))
    )
    x = ufl.SpatialCoordinate(tuned.space.mesh)
    factor = {"radial": ufl.dot(x, x), "tilted": ufl.dot(x, x) * (1 + x[0] / 10)}.get(weight, data)
    energy = (ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - factor * u**4 / 4) * ufl.dx
    before = tuned.space.mesh.geometry.x.copy()
    problem = lmm.VariationalProblem(energy, u, bcs=implementation_of(tuned).functional().bcs)
    (solution,) = lmm.solve(problem, lmm.Search(positive="x > 0.3"))
    assert (solution.morse_index, solution.nullity) == (1, nullity)
    assert np.array_equal(tuned.space.mesh.geometry.x, before)


@pytest.mark.slow
@pytest.mark.parametrize(("coupling", "nullity"), [(1, 1), (0.5, 0)])
def test_the_phase_of_a_complex_field_is_neutral(coupling, nullity):
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 16), ("P", 2, (2,)))
    u, v = w = fem.Function(space)
    quartic = (u**4 + 2 * coupling * u**2 * v**2 + v**4) / 4
    energy = ((ufl.inner(ufl.grad(w), ufl.grad(w)) + ufl.inner(w, w)) / 2 - quartic) * ufl.dx
    (solution,) = lmm.solve(lmm.VariationalProblem(energy, w), lmm.Search(seed=["1", "0"]))
    assert (solution.morse_index, solution.nullity, degenerate(solution)) == (1, nullity, False)


@pytest.mark.slow
def test_solve_and_explore_agree_on_two_ranks():
    run_python(
        2,
        """
        import nwplmm_fenicsx as lmm

        problem = lmm.Problem(lmm.Shape("annulus", size=0.08), potential=1, f="u^3")
        solved = lmm.solve(problem, lmm.Search(positive="x > 0.5"))
        for (each,) in solved, lmm.explore(problem, count=1, max_energy=110):
            assert (round(each.energy), each.morse_index, each.nullity) == (108, 1, 1), each
        """,
    )


def test_resuming_corrects_an_index_that_was_stored_without_a_nullity(tmp_path):
    folder = shutil.copytree(ROOT / "tests/storage/format-1/solved", tmp_path / "run")
    assert lmm.load(folder)["dipole"].nullity is None
    problem = lmm.Problem(lmm.Shape("disk", size=0.4), f="c * u^3", parameters={"c": 1}, degree=3)
    dipole = lmm.Search("dipole", support=["ground"], positive="x > 0", negative="x < 0")
    lmm.solve(problem, [lmm.Search("ground"), dipole], out=folder, resume=True, plots=False)
    solution = lmm.load(folder)["dipole"]
    assert (solution.morse_index, solution.nullity, solution.notices) == (2, 1, ())
