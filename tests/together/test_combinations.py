"""Checks what has to hold for every combination of features, on randomly drawn problems.

NWPLMM_DRAWS=0:300 pytest -m slow --dist load tests/together   runs the draws 0 to 299 instead.
"""

import os
import signal
import sys
import time

import pytest

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.api.domains import domain_from_table

from support import finish, run, start
from together.drawing import Draw

NWPLMM = sys.executable, "-m", "nwplmm_fenicsx"
# These draws are cheap, or have shown a fault.
SAMPLE = [4, 10, 5, 47, 53, 61, 73, 16, 8]
if asked := os.environ.get("NWPLMM_DRAWS"):
    SAMPLE = list(range(*map(int, asked.split(":"))))
NUMBERS = "name", "status", "energy", "energy_error", "morse_index", "nullity", "max", "measures"


def problem_of(draw, folder, **changes):
    tables = draw.tables(folder)
    named = {key: tables[key] for key in ("parameters", "measures")}
    options = tables["equation"] | named | tables["discretization"] | changes
    return lmm.Problem(domain_from_table(tables["domain"]), **options)


def in_python(draw, folder):
    folder.mkdir()
    problem, flags, stored = problem_of(draw, folder), draw.flags(), {"out": folder, "plots": False}
    if draw.command == "solve":
        return lmm.solve(problem, **stored)
    if draw.command == "explore":
        return lmm.explore(problem, count=flags[1], **stored)
    limits = {"range": flags[3:5], "at": flags[6], "max_height": flags[8], "depth": flags[10]}
    return lmm.trace(problem, parameter="a", **limits, **stored)


def as_a_command(draw, folder):
    command = *NWPLMM, draw.command, draw.write(folder), *draw.flags(), "--out", folder
    if draw.killed_on:
        process = start(draw.killed_on, *command, "--no-plots")
        for _ in range(20_000):
            if any(folder.glob("stored/[sp]*.h5")) or process.poll() is not None:
                break
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL if draw.killed_on == 1 else signal.SIGTERM)
        finish(process)
    done = run(draw.ranks, *command, "--no-plots", "--resume")
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return lmm.load(folder)


def check_alike(draw, plain, other):
    """Compare two runs. They may refine differently, and explore differently after one class."""
    if draw.command == "explore":
        plain, other = [plain["u1"]], [other["u1"]]
    rising = (sorted(each, key=lambda solution: solution.energy) for each in (plain, other))
    for a, b in zip(*rising, strict=True):
        bars = a.energy_error + b.energy_error / draw.energy_unit if draw.accuracy else 0
        assert b.energy / draw.energy_unit == pytest.approx(a.energy, rel=1e-8, abs=bars + 1e-12)
        assert (b.morse_index, b.nullity, b.copies) == (a.morse_index, a.nullity, a.copies)
    if draw.command == "trace":
        events = (sorted(each.events, key=lambda event: event.parameter) for each in (plain, other))
        for a, b in zip(*events, strict=True):
            assert (b.kind, b.multiplicity) == (a.kind, a.multiplicity)
            assert b.parameter == pytest.approx(a.parameter, abs=1e-5)


def check_error_bars(draw, folder, found):
    """Check each error bar against a higher degree, and a finer mesh where that is needed."""
    for solution in found:
        # An unconfirmed class may have no counterpart on the finer level.
        if solution.energy_error is not None and "unconfirmed" not in solution.notice_kinds:
            goal = {"degree": draw.degree + 1 + (draw.dimension < 3), "accuracy": None}
            if draw.degree > 2 or draw.accuracy:
                tenth = solution.energy_error / abs(solution.energy) / 10
                goal = {"degree": 4, "accuracy": max(tenth, 1e-10)}
            finer = problem_of(draw, folder, **goal)
            (better,) = lmm.solve(finer, lmm.Search(start=solution), morse=False, error=False)
            slack = solution.energy_error + (better.energy_error or 0)
            assert abs(better.energy - solution.energy) <= slack


@pytest.mark.slow
@pytest.mark.parametrize("seed", SAMPLE)
def test_a_drawn_problem(seed, tmp_path):
    print(draw := Draw.of(seed))
    plain = in_python(draw.plain, tmp_path / "plain")
    assert plain.converged
    for found, stored in zip(plain, lmm.load(tmp_path / "plain"), strict=True):
        assert [getattr(stored, key) for key in NUMBERS] == [getattr(found, key) for key in NUMBERS]
        assert sorted(stored.u.x.array) == sorted(found.u.x.array)
    check_error_bars(draw.plain, tmp_path / "plain", plain)
    check_alike(draw, plain, as_a_command(draw, tmp_path / "other"))
