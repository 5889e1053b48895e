"""An incomplete diagram says so: in its result, on the console and in its files."""

import json
import sys

import numpy as np
import pytest

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.branches import stepping
from nwplmm_fenicsx.branches.recorded_points import RecordedPoints
from nwplmm_fenicsx.branches.switching import BranchSwitching

from diagrams import traced
from support import run

INTERVAL = lmm.Shape("interval", cells=16)
FIRST = np.pi**2 / 4


def pitchfork(**options):
    return traced(INTERVAL, "p * u - u^3", 1, (0, 5), **options)


def failures(diagram):
    assert diagram.converged == (not diagram.failed_checks)
    return [(each.kind, each.branch, each.parameter) for each in diagram.failed_checks]


def test_a_branch_that_switching_misses_is_looked_for_again(monkeypatch):
    monkeypatch.setattr(BranchSwitching, "crossing_branches", lambda _: [])
    assert (failures(diagram := pitchfork()), len(diagram.branches)) == ([], 2)
    monkeypatch.setattr(BranchSwitching, "branches_in_all_directions", lambda _: [])
    assert failures(diagram := pitchfork()) == [("branch-point", "b1", pytest.approx(FIRST, 1e-5))]
    assert "1 below it and -1 above it" in diagram.failed_checks[0].message
    assert failures(pitchfork(depth=0)) == []


def test_the_sum_of_the_indices_shows_one_missing_class_of_two(monkeypatch):
    crossing = BranchSwitching.crossing_branches
    monkeypatch.setattr(
        BranchSwitching, "crossing_branches", lambda switch: list(crossing(switch))[:1]
    )
    monkeypatch.setattr(BranchSwitching, "branches_in_all_directions", lambda _: [])
    diagram = traced(lmm.Shape("square", cells=6), "p * u - u^3", 11, (11, 14), error=False)
    assert failures(diagram) == [("branch-point", "b1", pytest.approx(5 * FIRST, 1e-2))]


def test_a_branch_that_stalls_is_restarted(monkeypatch):
    step, calls = stepping.step, iter(range(10**6))
    lost = range(3, 4 + stepping.THRESHOLDS.max_rejections)
    monkeypatch.setattr(
        stepping, "step", lambda *given: None if next(calls) in lost else step(*given)
    )
    assert failures(pitchfork()) == []


def test_a_stretch_that_is_there_twice(monkeypatch):
    monkeypatch.setattr(RecordedPoints, "find", lambda *_: None)
    twice = [lmm.Search("a", goal="minimum"), lmm.Search("b", goal="minimum", seed="-1")]
    diagram = traced(INTERVAL, "p * u - u^3", 4, (3, 5), searches=twice)
    assert {each[:2] for each in failures(diagram)} == {("repeated", "b3")}


def test_a_search_that_fails_is_a_missing_start():
    peak = lmm.Search("peak", seed="1 - x^2")
    diagram = traced(INTERVAL, "p * u + u^3", 1, (0, 2), searches=peak, max_iterations=1)
    assert failures(diagram) == [("start", None, 1)]
    assert "'peak'" in diagram.failed_checks[0].message


def test_a_trace_whose_time_is_up_is_not_converged(tmp_path):
    options = {"out": tmp_path, "plots": False, "resume": True}
    assert failures(pitchfork(seconds=1e-6, **options)) == [("unfinished", None, None)]
    assert not lmm.load(tmp_path).converged
    assert failures(pitchfork(**options)) == failures(lmm.load(tmp_path)) == []


@pytest.mark.slow
def test_the_command_says_where_a_branch_was_lost(tmp_path):
    # The constants u = 1 - p² end at p = 0, beyond which f is undefined.
    (tmp_path / "a.toml").write_text(
        '[domain]\nshape = "interval"\ncells = 4\n[parameters]\np = 0.5\n'
        '[equation]\nboundary = "neumann"\nf = "sqrt(1 - u) - p"\n'
    )
    command = sys.executable, "-m", "nwplmm_fenicsx"
    done = run(2, *command, "trace", "a.toml", "--parameter", "p", "--range", -1, 1, cwd=tmp_path)
    assert done.returncode == 1
    assert "Failed check on b1 at" in done.stdout and "This diagram is incomplete" in done.stdout
    folder = tmp_path / "out" / "a"
    (failed,) = json.loads((folder / "results.json").read_text())["failed_checks"]
    assert (failed["kind"], failed["branch"]) == ("end", "b1") and abs(failed["parameter"]) < 0.05
    assert run(1, *command, "report", folder).returncode == 0
    assert failed["message"] in (folder / "report.html").read_text()
