"""Untidy and bad input, through the command line, on one rank and on two."""

import csv
import functools
import json
import sys

import pytest

from cli import cases
from support import run


@pytest.fixture(scope="module", params=[1, pytest.param(2, marks=pytest.mark.slow)])
def folder(request, tmp_path_factory):
    """Write all problem files. Two ranks solve them at once, and one rank each on demand."""
    folder = tmp_path_factory.mktemp("inputs")
    cases.write(folder)
    if request.param > 1:
        done = run(request.param, sys.executable, cases.__file__, folder)
        assert (done.returncode, done.stdout + done.stderr) == (0, "")
    return folder


@pytest.fixture(autouse=True)
def no_library_prints_past_python(capfd):
    yield
    assert capfd.readouterr() == ("", "")


@functools.cache
def outcome(folder, name):
    """Give the exit status, the output and the errors. Only rank 0 may print anything."""
    if not (folder / "outcomes.json").exists():
        return cases.solve(folder, name)
    (status, output, errors), *others = json.loads((folder / "outcomes.json").read_text())[name]
    assert all(other == [status, "", ""] for other in others)
    return status, output, errors


def rows(folder, name):
    outcome(folder, name)
    return json.loads((folder / name / "results.json").read_text())["solutions"]


@pytest.mark.parametrize("name", cases.SOLVED)
def test_solved(folder, name):
    status, _, errors = outcome(folder, name)
    assert (status, errors) == (0, "")
    for row, energy in zip(rows(folder, name), cases.SOLVED[name][1], strict=True):
        assert row["status"] == "converged"
        assert row["energy"] == pytest.approx(energy, rel=1e-6) if energy else row["energy"] > 0
        assert row["morse_index"] >= 1


@pytest.mark.parametrize("name", cases.REFUSED)
def test_refused(folder, name):
    status, _, errors = outcome(folder, name)
    _, expected, words = cases.REFUSED[name]
    assert status == expected
    assert errors.startswith("error: ")
    assert len(errors) < 700
    for word in words:
        assert word in errors


def test_f_and_its_primitive_agree(folder):
    (of_f,), (of_primitive,) = rows(folder, "half a seed"), rows(folder, "half a seed for F")
    assert of_f["energy"] == pytest.approx(of_primitive["energy"], rel=1e-10)


def test_repeats_are_noticed(folder):
    assert "dropped u1" in outcome(folder, "support twice")[1]
    assert "dropped u2" in outcome(folder, "support and its negative")[1]
    same = [row["same_as"] for row in rows(folder, "support and its negative")]
    assert same == [None, "u1", None]


def test_an_error_loses_no_earlier_solution(folder):
    assert [row["name"] for row in rows(folder, "seed in the support")] == ["u1"]
    assert (folder / "seed in the support" / "solutions.vtu").exists()


def test_names_stay_text(folder):
    outcome(folder, "odd names")
    assert not list(folder.glob("x*"))
    with (folder / "odd names" / "results.csv").open(encoding="utf-8-sig") as file:
        names = [row["name"] for row in csv.DictReader(file)]
    assert names[0] == "<b>x</b>"
    assert names[1].endswith("=1+1") and not names[1].startswith("=")
    assert cases.nwplmm("report", folder / "odd names")[0] == 0
    assert "<b>x" not in (folder / "odd names" / "report.html").read_text()
