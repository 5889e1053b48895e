"""Exploring, error bars and resuming where u holds a large constant."""

import pytest

import nwplmm_fenicsx as lmm

LINE = lmm.Shape("interval", cells=30)


def test_the_constant_and_both_minima_are_found():
    f = "5 * (2 * tanh(u - 1000) - (u - 1000))"
    found = lmm.explore(lmm.Problem(LINE, f=f, boundary={"value": 1000}), count=2)
    assert [(each.morse_index, each.copies) for each in found] == [(0, 2), (1, 1)]
    assert found[0].energy == pytest.approx(-4980014.711, abs=5e-4)
    assert (found[1].min, found[1].max, found.index_sum) == (1000, 1000, 1)


def test_a_huge_energy_has_a_bar_and_its_run_can_be_resumed(tmp_path):
    line = lmm.Shape("interval", cells=400)
    problem = lmm.Problem(line, f="12 * ((u - 1e6) - (u - 1e6)^3)", boundary={"value": 1e6})
    for resume in (False, True):
        (found,) = lmm.solve(problem, lmm.Search(index=1), out=tmp_path, resume=resume, plots=False)
        assert abs(found.energy - (12e12 - 6e24)) <= found.energy_error < 1e11
