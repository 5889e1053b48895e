"""An exploration needs no hint of what kind of landscape it faces."""

import json
import sys

import pytest
import tomli_w

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.facade import implementation_of

from support import run
from wider_equations import CASES, UNIT_SQUARE, covers

BOUNDED = ("poisson-boltzmann", "chafee-infante", "allen-cahn", "neumann", "defocusing")


def check(name, found):
    case = CASES[name]
    for energy, index in case.solutions:
        assert [each.morse_index for each in found if covers(each, energy)] == [index], energy
    assert len(found) == len(case.solutions) or not case.whole
    assert found.index_sum == (1 if name in BOUNDED else None)


@pytest.mark.parametrize("name", ["bratu", "chafee-infante", "neumann"])
def test_the_first_classes(name):
    check(name, lmm.explore(CASES[name].problem(), count=len(CASES[name].solutions)))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", CASES)
def test_every_listed_solution_is_found_and_repeated(name, ranks, tmp_path):
    case = CASES[name]
    tables = {"domain": dict(implementation_of(case.domain).given), "equation": case.equation}
    (tmp_path / "a.toml").write_text(tomli_w.dumps(tables))
    # A count makes the outcome independent of the machine's speed.
    count = len(case.solutions) if case.whole else {"indefinite": 14, "value": 8}.get(name, 3)
    program = sys.executable, "-m", "nwplmm_fenicsx"
    flags = "--count", count, "--out", "a", "--no-plots"
    done = run(ranks, *program, "explore", "a.toml", *flags, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    check(name, found := lmm.load(tmp_path / "a"))
    assert json.loads((tmp_path / "a/results.json").read_text())["index_sum"] == found.index_sum
    if ranks == 1:
        run(1, *program, "solve", "a/repeat.toml", "--out", "b", "--no-plots", cwd=tmp_path)
        for again in lmm.load(tmp_path / "b"):
            assert again.energy == pytest.approx(found[again.name].energy, rel=1e-9)


@pytest.mark.slow
def test_bratus_unresolved_spikes_are_not_listed():
    assert len(lmm.explore(CASES["bratu"].problem(), max_index=3)) == 2


def test_a_short_list_is_shown_to_be_incomplete(tmp_path, capsys):
    problem = CASES["chafee-infante"].problem()
    found = lmm.explore(problem, count=1, out=tmp_path, plots=False, verbose=True)
    # Two minima, and u = 0 with the index 4.
    assert found.index_sum == lmm.load(tmp_path).index_sum == 3
    assert "so solutions are missing" in capsys.readouterr().out
    assert lmm.explore(problem, count=1, max_index=0).index_sum is None
    assert lmm.explore(problem, count=4, out=tmp_path, plots=False, resume=True).index_sum == 1


@pytest.mark.slow
def test_defcons_three_solutions():
    ends = {"left": {"value": 1}, "right": {"value": 1}, "default": {"value": -1}}
    problem = lmm.Problem(UNIT_SQUARE, diffusion=0.04, f="(u - u^3) / 0.04", boundary=ends)
    found = lmm.explore(problem, count=2)
    assert [(each.morse_index, each.copies) for each in found] == [(0, 2), (1, 1)]
    assert found.index_sum == 1
    for each in found:
        assert each.energy_error is None
        assert each.notices[0].startswith("no error bar: the Dirichlet values jump")


@pytest.mark.slow
def test_saddlescapes_periodic_solutions():
    torus = lmm.Shape("square", side=1, cells=12, periodic=True)
    found = lmm.explore(lmm.Problem(torus, diffusion=0.02, f="u - u^3"), count=3)
    facts = [(each.morse_index, each.nullity, each.symmetry, each.copies) for each in found]
    # The stripes along x and along y are one class.
    assert facts == [(0, 0, "D4", 2), (1, 1, "D2", None), (2, 2, "D4", None)]
    assert found.index_sum is None
