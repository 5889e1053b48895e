"""Problems with a large constant in u, against closed forms and values from shooting."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx import Search

from support import run_python

LINE = lmm.Shape("interval", cells=30)
LOW, DOWN = Search("low", goal="minimum"), Search("down", goal="minimum", seed="-1")
# The maximum of the positive solution of -u″ = 5 (u - u³) between two zeros, and its energy. With
# Neumann conditions, a half wave between two extremes has the same.
AMPLITUDE, ENERGY = 0.8056029, -0.43902175
TANH = {"f": "5 * (2 * tanh(u - 1000) - (u - 1000))", "boundary": {"value": 1000}}


def double_well(constant, **more):
    f = "5 * ((u - T) - (u - T)^3)"
    return lmm.Problem(LINE, f=f, parameters={"T": constant}, **{"boundary": "neumann", **more})


@pytest.mark.parametrize("constant", [10, 1000, -1e4, 1e6])
def test_the_results_are_those_without_the_constant(constant):
    searches = [LOW, DOWN, Search("one", index=1), Search("pass", base="low")]
    plain, found = (lmm.solve(double_well(each), searches, error=False) for each in (0, constant))
    assert found.converged
    assert [each.max - constant for each in found] == pytest.approx(
        [1, -1, AMPLITUDE, AMPLITUDE], 1e-6
    )
    assert [each.morse_index for each in found] == [0, 0, 1, 1]
    assert [each.nearest_eigenvalue for each in found] == pytest.approx(
        [each.nearest_eigenvalue for each in plain], rel=0.02
    )
    assert found["down"].same_as is None
    at_the_constant = 5 * constant**2 - 2.5 * constant**4
    assert found["low"].energy == pytest.approx(at_the_constant - 2.5, rel=1e-14)


def test_two_minima_and_the_constant_between_them():
    found = lmm.solve(lmm.Problem(LINE, **TANH), [LOW, DOWN, Search("pass", base="low")])
    assert [each.energy for each in found[:2]] == pytest.approx([-4980014.711] * 2, abs=5e-4)
    assert found["low"].max > 1001 and found["down"].min < 999
    assert (found["pass"].min, found["pass"].max, found["pass"].morse_index) == (1000, 1000, 1)
    assert found.converged


def test_periodic_sides():
    ring = lmm.Shape("interval", cells=60, length=4, periodic=True)
    (wave,) = lmm.solve(lmm.Problem(ring, f="5 * ((u - 300) - (u - 300)^3)"), Search(index=1))
    assert (wave.status, wave.morse_index, wave.nullity) == ("converged", 1, 1)
    assert wave.max == pytest.approx(300 + AMPLITUDE, abs=1e-3)


def test_the_minimax_starts_from_the_constant():
    problem = lmm.Problem(LINE, F="(u - 300)^4 / 4", boundary={"value": 300})
    found = lmm.solve(problem, [Search("a"), Search("b", support=["a"], seed="300 + x"), LOW])
    for solution, energy in zip(found, 1.9695075013 * np.array([1, 16, 0]), strict=True):
        assert abs(solution.energy - energy) <= solution.energy_error < 1e-3
    assert [each.morse_index for each in found] == [1, 2, 0]


def test_starts_and_measures_include_the_constant():
    problem = double_well(1000, measures={"mass": "u"})
    starts = [fem.Function(problem.space) for _ in range(3)]
    for start, value in zip(starts, (1001.3, 1000.01, 990), strict=True):
        start.x.array[:] = value
    found = lmm.solve(problem, [Search(str(k), start=each) for k, each in enumerate(starts)])
    assert [each.measures["mass"] for each in found] == pytest.approx([2002, 2000, 1998], abs=1e-8)
    assert fem.assemble_scalar(fem.form(problem.energy(found[0].u))) == pytest.approx(
        found[0].energy, rel=1e-14
    )


def test_a_potential_and_a_flux_act_on_the_whole_of_u():
    # u = 1000 + x²
    boundary = {"flux": "2 + 3 * (1001 - u)"}
    problem = lmm.Problem(LINE, f="4 * (1000 + x^2) - 2", potential=4, boundary=boundary)
    (solution,) = lmm.solve(problem, LOW)
    assert (solution.min, solution.max) == pytest.approx((1000, 1001), abs=1e-9)
    work = 4 * (2e6 + 4000 / 3 + 2 / 5) - 2 * (2000 + 2 / 3) + 2 * 3005 * 1001
    assert solution.energy == pytest.approx(-work / 2, rel=1e-9)


def test_convergence_is_verified_where_no_constant_is_known_in_advance():
    """u = 0 is a solution too, and the inner product has the shift f′(0) = 5e6."""
    f = "5 * (u - 1000) * (1 - (u - 1000)^2) * u / 1000"
    problem = lmm.Problem(LINE, f=f, boundary="neumann")
    start = fem.Function(problem.space)
    start.interpolate(lambda x: 1002 + 0.3 * x[0])
    for search in (Search(start=start), Search(start=start, goal="minimum")):
        (solution,) = lmm.solve(problem, search, error=False)
        assert (solution.status, solution.morse_index) == ("converged", 0)
        assert (solution.min, solution.max) == pytest.approx((1001, 1001), abs=1e-8)
        assert solution.nearest_eigenvalue == pytest.approx(1, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("held", "shape"), [(False, ()), (True, (2,))])
def test_a_ufl_energy(held, shape):
    grid = LINE.mesh()
    u = fem.Function(space := fem.functionspace(grid, ("Lagrange", 2, shape)))
    w = (u[0] if shape else u) - fem.Constant(grid, 1000.0)
    density = ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 + 5 * (w**4 / 4 - w**2 / 2)
    density += (u[1] - 300) ** 2 / 2 if shape else 0
    grid.topology.create_connectivity(0, 1)
    ends = fem.locate_dofs_topological(space, 0, mesh.exterior_facet_indices(grid.topology))
    values = np.array([1000.0, 300.0]) if shape else np.float64(1000)
    bcs = [fem.dirichletbc(values, ends, space)] * held
    problem = lmm.VariationalProblem(density * ufl.dx, u, bcs=bcs, accuracy=1e-7 if held else None)
    found = lmm.solve(problem, [LOW, Search("one", index=1)][: 2 - held])
    for index, energy in enumerate([ENERGY] if held else [-2.5, ENERGY]):
        assert (found[index].status, found[index].morse_index) == ("converged", index)
        assert abs(found[index].energy - energy) <= found[index].energy_error + 5e-9 < 1e-5


@pytest.mark.slow
def test_two_ranks():
    run_python(
        2,
        """
        import nwplmm_fenicsx as lmm
        from dolfinx import fem

        line, low = lmm.Shape("interval", cells=30), lmm.Search("low", goal="minimum")
        f = "10 * atan(u - 1000) - 5 * (u - 1000)"
        problem = lmm.Problem(line, f=f, boundary={"value": 1000})
        found = lmm.solve(problem, [low, lmm.Search("pass", base="low")])
        assert found.converged and found[0].max > 1001 and found[1].max == 1000
        assert abs(found[1].energy + 4968742.2285734) < 1e-5
        problem = lmm.Problem(line, f="u * (u - 1000) * (1 - (u - 1000)^2)", boundary="neumann")
        start = fem.Function(problem.space)
        start.x.array[:] = 1002
        (found,) = lmm.solve(problem, lmm.Search(start=start, goal="minimum"))
        assert found.converged and abs(found.max - 1001) < 1e-8
        """,
    )
