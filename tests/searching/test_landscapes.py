"""Minima, mountain passes between them, indefinite problems, and problems with no solution."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx import Search
from nwplmm_fenicsx.facade import implementation_of

from reference import demo
from support import ROOT, run
from wider_equations import CASES, UNIT_SQUARE, covers

LOW = Search("low", goal="minimum")
# Where the plain search does not end on the lowest solution, release 0.1.0 gave this one.
PLAIN = {"bratu": 1, "concave-convex": 1, "source": 3}


def check(name, searches, rows, **options):
    found = lmm.solve(CASES[name].problem(), searches, **options)
    for solution, row in zip(found, rows, strict=True):
        energy, index = CASES[name].solutions[row]
        assert (solution.status, solution.morse_index) == ("converged", index), solution.name
        assert covers(solution, energy), solution.name
    return found


@pytest.mark.parametrize("name", CASES)
def test_a_problem_with_no_searches(name):
    check(name, [], [PLAIN.get(name, 0)])


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
@pytest.mark.parametrize(
    "name", ["bratu", "concave-convex", "allen-cahn", "neumann", "defocusing", "source", "value"]
)
def test_a_minimum_and_the_pass_beside_it(name, method):
    found = check(name, [LOW, Search("pass", base="low")], [0, 1], method=method)
    assert [each.notices for each in found] == [(), ()]
    assert found[0].method == "auto"
    assert found[1].search == {"name": "pass", "base": "low"}


def test_a_seed_chooses_the_well():
    seeds = [Search(seed, goal="minimum", seed=seed) for seed in ("1", "-1", "x + 0.2")]
    found = check("allen-cahn", seeds, [0, 0, 0])
    assert [round(each.max + each.min) for each in found] == [1, -1, 1]


def test_a_minimum_is_not_held_by_symmetry_or_by_a_start():
    odd = Search("odd", positive="x > 0", negative="x < 0")
    searches = [
        odd,
        Search("a", goal="minimum", seed="x"),
        Search("b", goal="minimum", start="odd"),
    ]
    check("allen-cahn", searches, [1, 0, 0])


def test_a_bounded_energy_keeps_the_meaning_of_seeds_and_supports():
    searches = [
        Search("ground"),
        Search("diagonal", support=["ground"], seed="x + y"),
        Search("cross", seed="x * y"),
        Search("ring", support=["ground"], positive="r < 0.4", negative="r > 0.4"),
    ]
    check("allen-cahn", searches, [0, 2, 3, 6])


def test_any_index_can_be_asked_for():
    check("chafee-infante", [Search(str(k), index=k) for k in range(4)], range(4))
    (beyond,) = lmm.solve(CASES["chafee-infante"].problem(), Search(index=4))
    assert not beyond.converged


def test_a_support_is_measured_from_the_base():
    odd = Search("odd", support=["low", "pass"], positive="x + y < 0", negative="x + y > 0")
    for base in ("low", None):
        searches = [LOW, Search("pass", base=base, positive="true"), replace(odd, base=base)]
        check("value", searches, [0, 1, 2])


def test_an_indefinite_problem_with_a_source_has_a_saddle_near_zero():
    # u = cos(πx/2) + a source that makes it exact.
    source = "(pi^2 / 4 - 5) * cos(pi * x / 2) - 0.01 * cos(pi * x / 2)^3"
    problem = lmm.Problem(lmm.Shape("interval"), potential=-5, f=f"0.01 * u^3 + {source}")
    (solution,) = lmm.solve(problem, Search(index=1))
    assert covers(solution, -(np.pi**2 / 4 - 5) / 2 + 0.01 * 0.75 * 0.75)
    assert lmm.solve(problem).converged


def test_a_neumann_problem_needs_no_potential():
    # A half wave between its extremes has the energy of one between its zeros.
    neumann, dirichlet = (
        lmm.solve(lmm.Problem(lmm.Shape("interval"), f="u^3", boundary=each))[0]
        for each in ("neumann", "dirichlet")
    )
    assert (neumann.morse_index, neumann.notices) == (2, ())
    assert covers(neumann, 1.9695075013) and covers(dirichlet, 1.9695075013)


@pytest.mark.parametrize("f", ["1", "exp(u)", "1 + u^2"])
def test_a_steady_slope_is_no_solution(f):
    problem = lmm.Problem(lmm.Shape("interval", cells=20), f=f, boundary="neumann")
    for search in (Search(), LOW):
        (solution,) = lmm.solve(problem, search)
        assert not solution.converged
        assert "No solution was found, and there may be none" in solution.notices[0]


def test_there_may_be_no_minimum(tmp_path):
    beyond = lmm.Problem(UNIT_SQUARE, f="7 * exp(u)")
    found = lmm.solve(beyond, [LOW, Search("pass", base="low")], out=tmp_path, plots=False)
    for each in (found, lmm.load(tmp_path)):
        assert [solution.status for solution in each] == ["unbounded", "support-failed"]
    for f, cause in {"u^3": "the only minimum", "9 * u + u^3": "has no bottom"}.items():
        with pytest.raises(lmm.InputError, match=cause):
            lmm.solve(lmm.Problem(lmm.Shape("interval"), f=f), LOW)


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
def test_minima_and_passes_are_free_of_units(seed):
    length, amplitude, kappa = (10.0 ** np.random.default_rng(seed).uniform(-12, 12, 3)).tolist()
    scales = {"L": length, "H": amplitude, "k": kappa}
    shape, unit = lmm.Shape("interval", length=2 * length, cells=40), kappa * amplitude**2 / length
    for f, boundary in (
        ("50 * ({0} - {0}^3)", "dirichlet"),
        ("6 * ({0} - {0}^3)", "neumann"),
        ("{0}^3", {"left": {"value": "H / 2"}, "right": {"flux": "-k * u / L"}}),
    ):
        plain, scaled = (
            lmm.solve(
                lmm.Problem(
                    where,
                    diffusion="k",
                    f=f"k * H / L^2 * {f.format('(u / H)')}",
                    boundary=boundary,
                    parameters=parameters,
                ),
                [LOW, Search("pass", base="low")],
            )
            for where, parameters in (
                (lmm.Shape("interval", cells=40), dict.fromkeys(scales, 1)),
                (shape, scales),
            )
        )
        assert [each.morse_index for each in scaled] == [0, 1]
        assert [each.energy / unit for each in scaled] == pytest.approx([e.energy for e in plain])


def in_ufl(density, cells=24, value=None):
    grid = lmm.Shape("square", cells=cells).mesh()
    u = fem.Function(space := fem.functionspace(grid, ("Lagrange", 2)))
    bcs = []
    if value is not None:
        (given := fem.Function(space)).interpolate(value)
        grid.topology.create_connectivity(1, 2)
        held = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(grid.topology))
        bcs = [fem.dirichletbc(given, held)]
    return (ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 + density(u)) * ufl.dx, u, bcs


IN_UFL = {
    "allen-cahn": (lambda u: 30 * (u**4 / 4 - u**2 / 2), lambda x: 0 * x[0]),
    "neumann": (lambda u: 6 * (u**4 / 4 - u**2 / 2), None),
    "value": (lambda u: -(u**4) / 4, lambda x: x[0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_UFL)
@pytest.mark.parametrize(
    ("cells", "accuracy"),
    [
        (12, None),
        pytest.param(6, 1e-7, marks=pytest.mark.slow),
        pytest.param(130, None, marks=pytest.mark.slow),
    ],
)
def test_a_ufl_energy_needs_no_more_help(name, cells, accuracy):
    energy, u, bcs = in_ufl(IN_UFL[name][0], cells, IN_UFL[name][1])
    measures = {"energy": energy}
    problem = lmm.VariationalProblem(energy, u, bcs=bcs, measures=measures, accuracy=accuracy)
    found = lmm.solve(problem, [LOW, Search("pass", base="low")])
    for solution, (exact, index) in zip(found, CASES[name].solutions, strict=False):
        assert (solution.status, solution.morse_index) == ("converged", index)
        assert covers(solution, exact)
        assert solution.measures == {"energy": pytest.approx(solution.energy, rel=1e-12)}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bratu", "allen-cahn", "neumann", "value", "robin", "indefinite"])
def test_nested_iteration_and_on_to_an_accuracy(name):
    case = CASES[name]
    has_minimum = case.solutions[0][1] == 0
    searches = [LOW, Search("pass", base="low")] if has_minimum else [Search()]
    large = lmm.Shape("square", **{**implementation_of(case.domain).options, "cells": 150})
    for problem in (lmm.Problem(large, **case.equation), case.problem(accuracy=1e-8)):
        for solution, (energy, index) in zip(
            lmm.solve(problem, searches), case.solutions, strict=False
        ):
            assert (solution.status, solution.morse_index) == ("converged", index)
            assert covers(solution, energy)
            assert solution.energy_error < 3e-7 * abs(energy)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["allen_cahn", "bratu", "p_laplace"])
def test_the_demos_meet_their_references(name, tmp_path):
    script = ROOT / "demos" / f"{name}.py"
    done = run(2, sys.executable, script, "--out", tmp_path, "--no-plots")
    assert (done.returncode, done.stderr) == (0, "")
    rows = [line.split() for line in done.stdout.partition("------")[2].splitlines()[1:-2]]
    for index, (solution, row) in enumerate(zip(lmm.load(tmp_path), rows, strict=True)):
        assert solution.morse_index == index
        assert (
            abs(solution.energy - float(row[3]))
            <= solution.energy_error
            < 1e-6 * abs(solution.energy)
        )


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e3, pytest.param(1e-3, marks=pytest.mark.slow)])
def test_the_p_laplacians_error_bar_and_index_are_free_of_the_inner_product(scale):
    given = implementation_of(demo("p_laplace")["problem"](p=1.8, size=0.2, accuracy=None))
    problem = lmm.VariationalProblem(
        given.energy, given.u, bcs=given.bcs, inner_product=scale * given.inner_product
    )
    found = lmm.solve(problem, [LOW, Search("pass", base="low")])
    # By shooting.
    for index, energy in enumerate([-0.138131309525, 8.715167720838]):
        assert found[index].morse_index == index
        assert 1 < found[index].energy_error / abs(found[index].energy - energy) < 5


def test_a_well_is_found_beside_a_ray_that_has_none():
    problem = lmm.Problem(lmm.Shape("interval"), f="100 * u * (1 - u) * (u - 0.25)")
    plateau, bump = lmm.solve(
        problem, [Search(name, goal="minimum", seed=name) for name in ("(1 - x^2)^0.2", "1 - x^2")]
    )
    assert (plateau.morse_index, bump.same_as) == (0, plateau.name)
    assert 0.9 < plateau.max < 1
