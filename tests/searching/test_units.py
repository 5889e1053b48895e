"""The same problem in other units gives the same answers."""

import numpy as np
import pytest
from dolfinx import fem

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.facade import implementation_of

SHAPES = {
    "interval": ("length", {"cells": 16}, "x / a", 1),
    "square": ("side", {"cells": 8}, "0.3 * x / a + 0.1 * y / a", 2),
    "disk": ("radius", {}, "r / a", 2),
    "cube": ("side", {"cells": 4}, "0.3 * x / a + 0.1 * y / a + 0.2 * z / a", 3),
}
SEARCHES = [lmm.Search(), lmm.Search("u2", support=["u1"], positive="x > 0", negative="x < 0")]


def scaled(name, length, diffusion, amplitude, refine=0):
    """The problem with x, the coefficients and u multiplied, and what multiplies its energy."""
    key, options, tilt, dimension = SHAPES[name]
    options = options or {"size": 0.25 * length}
    shape = lmm.Shape(name, **{key: length}, **options, refine=refine)
    parameters = {"a": length, "d": diffusion, "c": diffusion / length**2, "h": amplitude}
    equation = {"diffusion": "d", "potential": "c", "f": f"c * (1 + {tilt}) * u * (u / h)^2"}
    unit = diffusion * amplitude**2 * length ** (dimension - 2)
    return lmm.Problem(shape, parameters=parameters, **equation), unit


def scales(seed):
    """A length, a diffusion and an amplitude: the ends of the documented range, or within it."""
    random = np.random.default_rng(seed)
    exponents = random.choice([-1, 1], 3) if seed % 2 else random.uniform(-1, 1, 3)
    return (10.0 ** (exponents * [14, 30, 30])).tolist()


def outcome(solutions, unit):
    assert solutions.converged
    energies = [each.energy / unit for each in solutions]
    return energies, [(each.morse_index, each.nullity) for each in solutions]


def solve_and_refine(name, scale, petsc):
    coarse, unit = scaled(name, *scale)
    found = lmm.solve(coarse, SEARCHES, petsc=petsc)
    fine, _ = scaled(name, *scale, refine=1)
    refined = lmm.solve(fine, lmm.Search(start=found["u2"]), petsc=petsc)
    energies, indices = outcome(lmm.Results([*found, *refined], {}), unit)
    return energies, [*indices, {record.phase for record in refined[0].history}]


@pytest.mark.parametrize("petsc", [{}, {"pc_type": "gamg"}], ids=["cholesky", "gamg"])
@pytest.mark.parametrize(
    "name", [pytest.param(each, marks=[pytest.mark.slow] * (each != "interval")) for each in SHAPES]
)
def test_solving_starting_and_the_morse_index(name, petsc):
    energies, indices = solve_and_refine(name, (1, 1, 1), petsc)
    for seed in range(4):
        seed += 4 * len(name) + 40 * len(petsc)
        assert solve_and_refine(name, scales(seed), petsc) == (
            pytest.approx(energies, rel=1e-4 if name == "disk" else 1e-9),
            indices,
        ), scales(seed)


@pytest.mark.parametrize(
    "name", ["interval", *(pytest.param(k, marks=pytest.mark.slow) for k in ("square", "disk"))]
)
def test_exploring(name):
    def explored(scale):
        problem, unit = scaled(name, *scale)
        found = lmm.explore(problem, count=3)
        energies, indices = outcome(found, unit)
        return energies, indices, [(each.symmetry, each.copies) for each in found]

    energies, *marks = explored((1, 1, 1))
    for seed in range(3):
        assert explored(scales(seed)) == (pytest.approx(energies, rel=1e-4), *marks), scales(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_ufl_energy(seed):
    plain, _ = scaled("square", 1, 1, 1)
    rescaled, unit = scaled("square", *scales(seed))
    u = fem.Function(rescaled.space)
    problem = lmm.VariationalProblem(
        rescaled.energy(u), u, bcs=implementation_of(rescaled).functional().bcs
    )
    energies, indices = outcome(lmm.solve(plain, SEARCHES), 1)
    assert outcome(lmm.solve(problem, SEARCHES), unit) == (pytest.approx(energies), indices)


@pytest.mark.slow
@pytest.mark.parametrize("a", [1, 1e-9])
def test_refining_keeps_the_solution_of_index_2(a):
    def problem(cells):
        f = "(1 + 0.3*x/a + 0.1*y/a) * u^3"
        return lmm.Problem(lmm.Shape("square", side=2 * a, cells=cells), f=f, parameters={"a": a})

    start = lmm.solve(problem(8), SEARCHES)["u2"]
    (solution,) = lmm.solve(problem(24), lmm.Search(start=start))
    assert (a**2 * solution.energy, solution.morse_index) == (pytest.approx(48.44, abs=0.005), 2)
