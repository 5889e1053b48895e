"""The most natural things to type: starts on events and at zero, wide ranges, and offsets."""

import runpy
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import brentq
from scipy.special import ellipk

import nwplmm_fenicsx as lmm

from diagrams import CROSSING, FOLD, check, ends_of, traced
from support import ROOT, run

INTERVAL = lmm.Shape("interval")
MODES = np.pi**2 / 4 * np.array([1, 4])
BRATU = 3.51383071912516
NEUMANN = {"boundary": "neumann"}
THROUGH = "range", "range"
slow = pytest.mark.slow


def slow_cases(*cases):
    return [pytest.param(*x if isinstance(x, tuple) else [x], marks=slow) for x in cases]


def interval(length, cells=None):
    return lmm.Shape("interval", length=length, **({"cells": cells} if cells else {}))


def crossings(values):
    return [(CROSSING, value, 1) for value in values]


def minimum(seed):
    return lmm.Search(goal="minimum", seed=str(seed))


def test_a_start_on_a_branch_point_at_the_end_of_the_range():
    diagram = traced(interval(1, 20), "p * u - u^3", 0, (0, 20), NEUMANN, depth=0)
    check(diagram, crossings([0, np.pi**2]))
    assert ends_of(diagram) == [THROUGH]
    assert {each.max_abs for each in diagram.branches[0].points} == {0}


@pytest.mark.parametrize("start", [3.514, *slow_cases(BRATU, 3.5138307)])
def test_a_start_on_a_fold_or_just_beyond(start):
    diagram = traced(interval(1), "p * exp(u)", start, (0, 4), max_height=6)
    check(diagram, [(FOLD, BRATU, 1)])
    assert ends_of(diagram) == [("range", "max-height")]


def test_a_fold_is_all_that_lies_in_the_range():
    search = lmm.Search(start=lambda x: 2 + 0 * x[0])
    diagram = traced(interval(0.5, 4), "p - (u - 2)^2", 0, (-1, 0), NEUMANN, search)
    check(diagram, [(FOLD, 0, 1)])
    assert [each.max for each in diagram.branches[0].points] == [pytest.approx(2, abs=1e-6)]


@pytest.mark.parametrize("factor", [-1, *slow_cases(3)])
def test_a_pitchfork_of_a_quadratic_nonlinearity(factor):
    diagram = traced(INTERVAL, f"p * u + {factor} * u^2", 1, (0, 12), at=12)
    check(diagram, crossings(MODES))
    assert len(diagram.branches) == 3
    transcritical, pitchfork = sorted(diagram, key=lambda each: each.energy)
    assert pitchfork.energy * factor**2 == pytest.approx(-15.53778, abs=1e-5)
    assert (transcritical.copies, pitchfork.copies) == (1, 2)


@pytest.mark.parametrize("tilt", [1e-2, *slow_cases(1e-4)])
def test_a_steep_crossing_keeps_the_fold_beside_it(tilt):
    diagram = traced(interval(1, 20), f"p * u + {tilt} * u^2 - u^3", -1, (-1, 2), NEUMANN)
    crossing, fold = diagram.events
    assert (crossing.kind, fold.kind) == (CROSSING, FOLD)
    assert abs(fold.parameter + tilt**2 / 4) <= max(fold.parameter_error, 1e-12) < tilt**2 / 40


def test_two_open_ends_are_not_the_same_point():
    diagram = traced(lmm.Shape("interval", cells=8), "p - atan(u)", 0.5, (-2, 2), NEUMANN)
    check(diagram, [])
    assert ends_of(diagram) == [("unbounded", "unbounded")]
    values, maxima = np.array([(p.parameter, p.max) for p in diagram.branches[0].points]).T
    assert np.arctan(maxima) == pytest.approx(values, abs=1e-7)
    assert sorted(values[[0, -1]]) == pytest.approx([-np.pi / 2, np.pi / 2], abs=1e-4)


@pytest.mark.parametrize(
    ("start", "bounds", "depth", "count"),
    [(1, (0.05, 50), 0, 1), *slow_cases((1000, (1e-3, 1000), 0, 10), (1, (1e-2, 1e5), 2, 3))],
)
def test_a_range_of_many_decades(start, bounds, depth, count):
    diagram = traced(interval(1, 60), "u - u^3", start, bounds, {"diffusion": "p"}, depth=depth)
    check(diagram, crossings(1 / (np.pi * np.arange(1, count + 1)) ** 2))
    assert ends_of(diagram) == [THROUGH] + [("branch-point", "range")] * (count * bool(depth))
    assert {axes.get_xscale() for axes in diagram.plot().axes} == {"log"}


@slow
def test_events_that_a_wide_range_would_hide_get_a_logarithmic_axis():
    diagram = traced(INTERVAL, "p * u - u^3", -1e6, (-1e6, 12), depth=0)
    check(diagram, crossings(MODES))
    assert {axes.get_xscale() for axes in diagram.plot().axes} == {"symlog"}


@slow
def test_a_listed_value_next_to_the_start():
    diagram = traced(interval(1), "p * exp(u)", 1, (0, 4), max_height=6, at=1.000001)
    check(diagram, [(FOLD, BRATU, 1)])
    assert [(each.parameter, each.morse_index) for each in diagram] == [
        (1.000001, k) for k in (0, 1)
    ]


def test_a_boundary_value_that_starts_from_zero():
    diagram = traced(INTERVAL, "-u^3", 0, (0, 1), {"boundary": {"value": "p"}})
    check(diagram, [])
    assert ends_of(diagram) == [THROUGH]
    assert (diagram[0].parameter, diagram[0].energy) == (1, pytest.approx(0.33578, abs=5e-6))


@slow
def test_a_load_that_starts_from_a_residual_at_rounding_level():
    grid = lmm.Shape("interval", length=1, center=0.5).mesh()
    u, p = fem.Function(fem.functionspace(grid, ("Lagrange", 2))), fem.Constant(grid, 0.0)
    held = fem.locate_dofs_geometrical(u.function_space, lambda x: x[0] < 1e-9)
    stretch = 1 + u.dx(0)
    energy = (stretch**2 / 2 - ufl.ln(stretch) + p * u.dx(0)) * ufl.dx
    problem = lmm.VariationalProblem(energy, u, bcs=[fem.dirichletbc(0.0, held, u.function_space)])
    diagram = lmm.trace(problem, parameter=p, range=(0, 1))
    check(diagram, [])
    assert ends_of(diagram) == [THROUGH]
    for point in diagram.branches[0].points:
        load = point.parameter
        assert 1 + point.min == pytest.approx((np.sqrt(load**2 + 4) - load) / 2, abs=1e-7)


def check_the_column(diagram, euler):
    check(diagram, [(CROSSING, euler, 1)], within=2e-3)
    assert diagram.events[0].parameter == pytest.approx(5.142017, abs=1e-6)
    assert ends_of(diagram) == [THROUGH] * 2
    # The elastica's tip moves sideways by 2 k / K(k), where K(k) = π/2 √(p / Euler's load).
    quarter = np.pi / 2 * np.sqrt(6 / euler)
    modulus = np.sqrt(brentq(lambda m: ellipk(m) - quarter, 0, 0.9))
    tip = diagram.branches[1].points[-1]
    assert (tip.parameter, tip.morse_index) == (6, 0)
    assert tip.max_abs == pytest.approx(2 * modulus / quarter, rel=0.03)


@slow
def test_the_column_demo_buckles_at_eulers_load(tmp_path):
    done = run(2, sys.executable, ROOT / "demos" / "column.py", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert "It buckles at 5.1420" in done.stdout
    check_the_column(lmm.load(tmp_path / "out" / "column"), 5.140419)
    assert (tmp_path / "out" / "column" / "diagram.png").exists()


@slow
def test_the_column_from_a_load():
    demo = runpy.run_path(str(ROOT / "demos" / "column.py"))
    demo["p"].value = 1.0
    check_the_column(lmm.trace(demo["problem"], parameter=demo["p"], range=(0, 6)), demo["EULER"])


@slow
def test_a_linear_problem_has_vertical_branches():
    diagram = traced(interval(1), "(p * pi)^2 * u", 0, (0, 3.5))
    check(diagram, crossings([1, 2, 3]))
    assert ends_of(diagram) == [THROUGH] + [("branch-point", "unbounded")] * 3
    for value, branch in enumerate(diagram.branches[1:], 1):
        assert all(each.parameter == pytest.approx(value) for each in branch.points)


def test_a_vertical_branch_joins_the_constants_where_the_parameter_is_a_factor():
    diagram = traced(interval(1, 20), "p * (u - u^3)", 1, (0, 5), NEUMANN)
    check(diagram, crossings([0, 0]))
    assert sorted(each.max_abs for each in diagram.events) == pytest.approx([0, 1], abs=1e-3)
    assert sorted(ends_of(diagram)) == [("branch-point", "unbounded"), THROUGH, THROUGH]


@pytest.mark.parametrize(
    ("f", "offset"),
    [("p * v - v^2", 1e4), *slow_cases(("p * (2 * tanh(v) - v)", 300), ("p * v - v^3", -1000))],
)
def test_a_constant_in_u_loses_no_solution(f, offset):
    def solutions(constant):
        equation = {"boundary": {"value": constant}}
        diagram = traced(
            INTERVAL, f.replace("v", f"(u - {constant})"), 5, (0.5, 12), equation, at=12
        )
        check(diagram, crossings(MODES))
        spans = ((each.max - each.min, each.copies) for each in diagram)
        return sorted(span for span, copies in spans for _ in range(copies) if span > 1e-6)

    assert solutions(offset) == pytest.approx(solutions(0), rel=1e-6)


@pytest.mark.parametrize("width", [1e8, *slow_cases(2, 100)])
def test_a_loop_in_any_range(width):
    loop = "1 - (u - 3)^2 - p^2"
    diagram = traced(interval(0.2, 16), loop, 0, (-width, width), NEUMANN, minimum(4))
    check(diagram, [(FOLD, -1, 1), (FOLD, 1, 1)], digits=0, within=1e-6)
    assert ends_of(diagram) == [("closed", "closed")]


@slow
def test_the_bar_of_a_crossing_covers_it():
    diagram = traced(interval(1, 20), "(u - 1 - p/2) * (2 - p/2 - u)", 0, (-1, 3), NEUMANN)
    check(diagram, crossings([1]), digits=0, within=1e-5)
    assert ends_of(diagram) == [THROUGH] * 2


@slow
@pytest.mark.parametrize("accuracy", [None, 1e-8])
def test_an_event_at_zero_is_no_artefact(accuracy):
    equation = NEUMANN | {"accuracy": accuracy}
    diagram = traced(interval(10, 80), "p * u + u^3 - u^5", -0.2, (-0.3, 0.05), equation, depth=0)
    (event,) = (each for each in diagram.events if each.max_abs < 1e-3)
    assert abs(event.parameter) <= event.parameter_error < 1e-9
    assert not any(each.notices for each in diagram.events)


@pytest.mark.parametrize(
    ("f", "start", "search", "events", "count"),
    [
        *slow_cases(("p^2 * u - u^3", 0.5, (), [CROSSING], 2)),
        ("p^2 * u - u^3", 0, (), [CROSSING], 3),
        ("p * u - u^5", 1, minimum(1), [CROSSING], 2),
        ("p - (u - 2)^4", 1, minimum(3), [FOLD], 1),
        ("p - (u - 2)^3", -1, minimum(1), [], 1),
    ],
)
def test_the_leading_terms_may_vanish(f, start, search, events, count):
    diagram = traced(interval(0.5, 8), f, start, (-1, 1), NEUMANN, search)
    check(diagram, [(kind, 0, 1) for kind in events], within=1)
    assert len(diagram.branches) == count


@pytest.mark.parametrize("symmetry", [False, *slow_cases(True)])
def test_a_spike_that_could_sit_anywhere(symmetry):
    diagram = traced(interval(20, 200), "u^3", 4, (0.5, 9), {"potential": "p"}, symmetry=symmetry)
    check(diagram, [])
    # On the whole line, its maximum is √(2 p).
    for point in diagram.branches[1].points:
        assert point.max_abs == pytest.approx(np.sqrt(2 * point.parameter), rel=1e-3)
    assert ends_of(diagram) == [THROUGH] * 2
