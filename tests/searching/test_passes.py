"""The mountain pass that a search from a base finds."""

import pytest

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx import Search

SEARCHES = [Search("low", goal="minimum"), Search("pass", base="low"), Search("one", index=1)]


def allen_cahn(strength, **more):
    return lmm.Problem(lmm.Shape("interval"), f="k * (u - u^3)", parameters={"k": strength}, **more)


def test_a_pass_that_the_lowest_mode_of_the_base_does_not_point_to():
    found = lmm.solve(allen_cahn(12), [*SEARCHES, Search("both", base="low", index=1)])
    assert [each.energy for each in found[1:]] == pytest.approx([-0.12681754] * 3, abs=1e-8)
    assert found.converged


def test_a_sliding_wall_does_not_take_all_iterations():
    found = lmm.solve(allen_cahn(200), SEARCHES[:2], max_iterations=200, error=False)
    # The wells have -100, and a wall costs 2 √(2 k) / 3. There is half of one at each end.
    assert found["pass"].energy == pytest.approx(-100 + 2 * 40 / 3, abs=1e-4)
    assert found.converged


@pytest.mark.parametrize(("strength", "boundary"), [(5, "dirichlet"), (1, "neumann")])
def test_a_notice_says_when_the_pass_is_zero(strength, boundary):
    for solution in lmm.solve(allen_cahn(strength, boundary=boundary), SEARCHES)[1:]:
        assert solution.status == "collapsed"
        assert solution.notices[0].startswith("the pass is u = 0")


@pytest.mark.slow
def test_a_pass_between_dirichlet_values():
    sides = {"left": {"value": 1}, "right": {"value": 1}, "default": {"value": -1}}
    square = lmm.Shape("square", side=1, cells=24)
    problem = lmm.Problem(square, diffusion=0.04, f="(u - u^3) / 0.04", boundary=sides)
    found = lmm.solve(problem, SEARCHES)
    assert [each.morse_index for each in found] == [0, 1, 1]
    assert found["pass"].energy == pytest.approx(found["one"].energy, rel=1e-9)
