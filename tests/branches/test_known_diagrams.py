"""Folds and branch points, against closed forms and published values."""

import sys

import numpy as np
import pytest

import nwplmm_fenicsx as lmm

from diagrams import CROSSING, FOLD, check, traced
from reference import ROWS
from support import ROOT, run
from wider_equations import CASES, UNIT_SQUARE, covers

UNIT_INTERVAL = lmm.Shape("interval", length=1, center=0.5)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("domain", "fold", "digits"),
    [
        (UNIT_INTERVAL, 3.51383071912516, 1e-14),
        (UNIT_SQUARE, 6.80812442259, 1e-12),
        pytest.param(lmm.Shape("disk"), 2, 0, marks=slow),
        pytest.param(lmm.Shape("ball", size=0.25), 3.32199212, 2e-9, marks=slow),
    ],
)
@pytest.mark.parametrize("start", [0, pytest.param(1, marks=slow)])
def test_bratus_fold(domain, fold, digits, start):
    diagram = traced(domain, "p * exp(u)", start, (0, 10), max_height=3)
    check(diagram, [(FOLD, fold, 1)], digits=digits, within=3e-3)
    (branch,) = diagram.branches
    assert (branch.begin, branch.end) == ("range", "max-height")
    assert [branch.points[0].parameter, branch.points[-1].max] == pytest.approx([0, 3], abs=1e-8)
    maxima, indices = zip(*((each.max, each.morse_index) for each in branch.points), strict=True)
    assert list(maxima) == sorted(maxima)
    assert list(indices) == [int(each > diagram.events[0].max) for each in maxima]


@slow
def test_the_fold_to_seven_decimals():
    diagram = traced(UNIT_SQUARE, "p * exp(u)", 1, (0, 10), {"accuracy": 1e-8}, max_height=2)
    check(diagram, [(FOLD, 6.80812442259, 1)], digits=1e-12, within=1.2e-8)
    assert diagram.events[0].max == pytest.approx(1.3916612, abs=2e-7)


@slow
def test_a_branch_ends_before_the_mesh_invents_events():
    diagram = traced(UNIT_SQUARE, "p * exp(u)", 1, (0, 10))
    check(diagram, [(FOLD, 6.80812442259, 1)])
    assert diagram.branches[0].end == "too-coarse"


@slow
def test_bolstad_and_kellers_two_folds():
    diagram = traced(UNIT_SQUARE, "p * exp(u / (1 + u / 5))", 1, (0, 12))
    check(diagram, [(FOLD, 9.13638296666, 1), (FOLD, 7.10189894953, 1)])


@slow
def test_constants_under_a_neumann_condition():
    equation = {"potential": 10, "boundary": "neumann"}
    diagram = traced(UNIT_SQUARE, "10 * p * exp(u)", 0.1, (0, 1), equation, max_height=6.2, depth=0)
    constants = {
        1 + np.pi**2 * square / 10: count for square, count in {1: 2, 2: 1, 4: 2, 5: 2}.items()
    }
    crossings = [(CROSSING, u * np.exp(-u), count) for u, count in constants.items()]
    check(diagram, [(FOLD, 1 / np.e, 1), *crossings])


@slow
def test_allen_cahns_seven_classes_all_leave_zero():
    diagram = traced(lmm.Shape("square", cells=16), "p * (u - u^3)", 1, (0, 30), at=30)
    check(diagram, [(CROSSING, np.pi**2 * k / 4, m) for k, m in {2: 1, 5: 2, 8: 1, 10: 2}.items()])
    assert [each.parent for each in diagram.branches] == [None] + ["b1"] * 7
    rising = sorted(diagram, key=lambda each: each.energy)
    for solution, (energy, index) in zip(rising, CASES["allen-cahn"].solutions, strict=True):
        assert covers(solution, energy)
        assert (solution.morse_index, solution.parameter) == (index, 30)
    assert [each.copies for each in rising] == [2, 4, 4, 2, 4, 2, 2]


@slow
def test_round_and_periodic_domains_have_one_branch_for_each_family():
    disk = traced(lmm.Shape("disk"), "p * (u - u^3)", 1, (0, 32))
    zeros = {2.404825557696: 1, 3.831705970208: 2, 5.135622301841: 2, 5.520078110286: 1}
    check(disk, [(CROSSING, j**2, count) for j, count in zeros.items()])
    assert [each.nullity for each in disk.branches] == [0, 0, 1, 1, 0]
    ring = traced(lmm.Shape("interval", periodic=True), "u^3", 1, (0.5, 30), {"potential": "p"})
    check(ring, [(CROSSING, np.pi**2 * k**2 / 2, 2) for k in (1, 2)])
    assert [each.nullity for each in ring.branches] == [0, 0, 1, 1]


@slow
def test_breuer_mckenna_and_plums_four_solutions():
    diagram = traced(UNIT_SQUARE, "u^2 - p * sin(pi * x) * sin(pi * y)", 0, (0, 800), at=[800])
    check(diagram, [(CROSSING, 592.38384, 2)], digits=1e-8)
    rising = sorted(diagram, key=lambda each: each.energy)
    for solution, (energy, index) in zip(rising, CASES["source"].solutions, strict=True):
        assert covers(solution, energy) and solution.morse_index == index


@slow
def test_half_of_carriers_solutions_have_to_be_looked_for():
    given = (
        lmm.Shape("interval"),
        "2 * (1 - x^2) * u + u^2 - 1",
        0.3,
        (0.2, 0.3),
        {"diffusion": "p^2"},
    )
    diagram = traced(*given, at=[0.2], explore=True)
    assert (len(diagram), sum(each.copies for each in diagram)) == (6, 8)
    reaching = {
        each.name for each in diagram.branches if max(p.parameter for p in each.points) == 0.3
    }
    assert sum(each.copies for each in diagram if each.branch in reaching) == 4
    assert sorted(each.kind for each in diagram.events) == [CROSSING, FOLD]


@slow
def test_the_henon_demo_ends_on_the_papers_solutions(tmp_path):
    done = run(2, sys.executable, ROOT / "demos" / "henon_branches.py", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    diagram = lmm.load(tmp_path / "out" / "henon_branches")
    first, second = (each for each in diagram.events if each.branch == "b2")
    assert (first.multiplicity, second.multiplicity) == (2, 1)
    assert abs(first.parameter - 0.5936) < 3e-4 and 2.25 < second.parameter < 2.5
    rising = sorted(diagram, key=lambda each: each.energy)
    for solution, name in zip(rising, ("u1", "u2", "u3", "u6", "u9"), strict=True):
        _, energy, index = ROWS["henon"][name]
        assert covers(solution, energy) and solution.morse_index == index
    assert rising[-1].branch == "b2"
    assert (tmp_path / "out" / "henon_branches" / "diagram.png").exists()
