"""The notices which say that a solution may be an artefact of the mesh."""

import numpy as np
import pytest

import nwplmm_fenicsx as lmm


def may_be_an_artefact(solution):
    return any("may be an artefact" in notice for notice in solution.notices)


def spike(cells, degree, offset=0, **options):
    """The true solution is √2 sech(x / √0.001) above the offset."""
    problem = lmm.Problem(
        lmm.Shape("interval", cells=cells),
        diffusion=1e-3,
        f="(u - c)^3 - (u - c)",
        parameters={"c": offset},
        boundary={"left": {"value": "c"}, "right": {"value": "c"}},
        degree=degree,
    )
    start = lmm.Search(start=lambda x: offset + np.sqrt(2) / np.cosh(x[0] / np.sqrt(1e-3)))
    (solution,) = lmm.solve(problem, start, **options)
    assert solution.converged
    return solution


@pytest.mark.parametrize("error", [True, False])
def test_a_spike_of_one_node_may_be_an_artefact(error):
    assert spike(20, 1, error=error).notices[0].startswith("mesh too coarse")


@pytest.mark.parametrize("error", [True, False])
def test_a_steep_solution_with_a_small_error_gets_none(error):
    solution = spike(40, 3, error=error)
    assert solution.energy == pytest.approx(4 / 3 * np.sqrt(1e-3), rel=1e-3)
    values = solution.u.x.array[
        np.argsort(solution.u.function_space.tabulate_dof_coordinates()[:, 0])
    ]
    assert np.abs(np.diff(values)).max() > 0.3 * solution.max
    assert not may_be_an_artefact(solution)


@pytest.mark.parametrize("offset", [-1, 5])
def test_a_constant_in_u_changes_nothing(offset):
    coarse, fine = spike(20, 1, offset), spike(40, 3, offset)
    assert coarse.notices[0].startswith("mesh too coarse") and not may_be_an_artefact(fine)


@pytest.mark.parametrize("error", [True, False])
def test_a_solution_beyond_the_true_fold_may_be_an_artefact(error):
    # Bratu's problem has no solution beyond 3.5138, but this mesh has two.
    shape = lmm.Shape("interval", length=1, cells=6)
    problem = lmm.Problem(shape, f="3.55 * exp(u)", degree=1)
    (solution,) = lmm.solve(problem, lmm.Search(goal="minimum"), error=error)
    assert solution.converged and may_be_an_artefact(solution)


@pytest.mark.slow
def test_a_trace_lists_steep_but_accurate_solutions_without_a_notice():
    problem = lmm.Problem(lmm.Shape("square", cells=16), f="p * (u - u^3)", parameters={"p": 1})
    found = lmm.trace(problem, parameter="p", range=(0, 30), at=30)
    assert len(found) >= 7
    assert [each.notices for each in found] == [()] * len(found)
