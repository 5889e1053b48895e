"""What the console prints, and where it believes that it prints."""

import os
import pty
import re
import shlex
import subprocess
import sys
import termios
from dataclasses import replace
from types import SimpleNamespace

from mpi4py import MPI

import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nwplmm_fenicsx.display import console as console_module
from nwplmm_fenicsx.display.console import Console
from nwplmm_fenicsx.display.formatting import energy_text
from nwplmm_fenicsx.display.terminal import terminal_width
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.notices import Kind, Notice
from nwplmm_fenicsx.searching.solution import Solution

from display.samples import fold_diagram
from support import run, run_python

FOUND = Solution(name="u1", status=Status.CONVERGED, energy=14.78887, morse_index=1, iterations=7)
RECORD = Iteration(3, "minimax", 14.9, 2e-3, None, 0.5, 9, 3, 0.1)


def test_a_log_gets_a_line_every_ten_seconds_and_one_at_the_end(capsys, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(console_module, "monotonic", lambda: now[0])
    console = Console(MPI.COMM_SELF)
    console.begin("u1")
    for index in range(1, 26):
        now[0] = index
        console.iteration("u1", replace(RECORD, index=index))
    console.solution(FOUND)
    console.close()
    assert capsys.readouterr().out.splitlines() == [
        "u1: minimax iteration 10, energy 14.9000, gradient 2.0e-03, 0.1 s",
        "u1: minimax iteration 20, energy 14.9000, gradient 2.0e-03, 0.1 s",
        "u1: converged, energy 14.7889, Morse index 1, 7 iterations, 0.00 s",
    ]


@pytest.mark.parametrize("status", [status for status in Status if status is not Status.CONVERGED])
def test_every_failure_is_explained_before_the_notices(capsys, status):
    solution = Solution(name="[red]\x1b[2J\n", status=status, same_as="u1", notices=("Take care.",))
    Console(MPI.COMM_SELF).solution(solution)
    head, explanation, repeat, notice = capsys.readouterr().out.splitlines()
    assert head == rf"[red]\x1b[2J\n: {status}"
    assert len(explanation.split()) > 5
    assert "u1" in repeat
    assert notice.strip() == "Take care."


def test_the_table_sets_the_paper_beside_the_energies(capsys):
    lost = Solution(name="u10", status=Status.SUPPORT_FAILED)
    Console(MPI.COMM_SELF).final_tables([FOUND, lost], {"u1": 14.7889, "u10": 306.48})
    assert capsys.readouterr().out.strip().splitlines() == [
        "name   energy  reference  difference  Morse index  iterations  status",
        "----  -------  ---------  ----------  -----------  ----------  --------------",
        "u1    14.7889    14.7889    -3.0e-05            1           7  converged",
        "u10         -   306.4800           -            -           0  support-failed",
    ]


def test_the_table_of_an_exploration_names_a_continuous_family(capsys):
    Console(MPI.COMM_SELF).final_tables([replace(FOUND, symmetry="odd", nodal_domains=2)])
    head, _, row = capsys.readouterr().out.strip().splitlines()
    assert "nodal domains" in head
    assert "odd       continuous family" in row


def test_quiet_prints_nothing(capsys):
    console = Console(MPI.COMM_SELF, quiet=True)
    console.notice("Take care.")
    console.solution(FOUND)
    console.final_tables([FOUND])
    assert capsys.readouterr().out == ""


@settings(derandomize=True, database=None)
@given(st.floats(1, 10), st.integers(-30, 30), st.sampled_from([-1, 1]))
def test_energies_keep_six_digits_at_any_scale(mantissa, power, sign):
    energy = sign * mantissa * 10.0**power
    error = abs(float(energy_text(energy)) - energy)
    assert error <= 5.001e-6 * abs(energy)
    assert error <= 5.001e-5 or power > 5


@pytest.mark.slow
def test_neither_an_ascii_locale_nor_a_closed_pipe_ends_the_run():
    code = """
        import os
        from mpi4py import MPI
        from nwplmm_fenicsx.display.console import Console
        console = Console(MPI.COMM_WORLD)
        console.message("H\\xe9non")
        reading, writing = os.pipe()
        os.close(reading)
        os.dup2(writing, 1)
        console.message("nobody reads this")
        print("nor this")
    """
    assert run_python(1, code, env={"PYTHONIOENCODING": "ascii"}) == "H\\xe9non\n"


def on_screen(output):
    """The lines that a terminal is left with."""
    lines, row = [""], 0
    for piece in re.split(r"(\x1b\[[?\d]*\w|\n)", output.replace("\r", "")):
        row += {"\n": 1, "\x1b[1A": -1}.get(piece, 0)
        lines += [""] * (row + 1 - len(lines))
        if piece == "\x1b[2K":
            lines[row] = ""
        elif not piece.startswith(("\x1b", "\n")):
            lines[row] += piece
    return [line for line in lines if line]


@pytest.mark.slow
@pytest.mark.parametrize("to_terminal", [True, False])
def test_under_mpirun_the_line_is_live_only_in_a_terminal(to_terminal):
    code = (
        "from mpi4py import MPI; from nwplmm_fenicsx.display.console import Console;"
        "console = Console(MPI.COMM_WORLD); console.begin('u1'); console.message('done')"
    )
    screen, terminal = pty.openpty()
    command = shlex.join(["mpirun", "-n", "2", sys.executable, "-c", code])
    redirection = f" > {os.ttyname(terminal)}" if to_terminal else ""
    done = run(1, "sh", "-c", command + redirection, env={"TERM": "xterm"}, timeout=60)
    os.write(terminal, b"end\n")
    with os.fdopen(screen, "rb") as lines:
        shown = done.stdout + b"".join(iter(lines.readline, b"end\r\n")).decode()
    os.close(terminal)
    assert done.returncode == 0
    if to_terminal:
        assert "u1: starting" in shown
        assert on_screen(shown) == ["done"]
        assert "\x1b[?25l" not in shown, "a killed rank could not show a hidden cursor again"
    else:
        assert shown == "done\n"


def test_a_live_line_never_wraps(monkeypatch, capsys):
    monkeypatch.setattr(console_module, "terminal_width", lambda: 20)
    monkeypatch.setattr(console_module, "_LIVE_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    console = Console(MPI.COMM_SELF)
    console.begin("[red]")
    console.iteration("[red]", RECORD)
    shown = capsys.readouterr().out
    assert on_screen(shown) == ["[red]: minimax itera"]
    console.close()
    assert on_screen(shown + capsys.readouterr().out) == []


def test_an_ascii_pipe_gets_escapes_and_a_closed_one_is_left_in_peace(monkeypatch):
    reading, writing = os.pipe()
    with os.fdopen(writing, "w", encoding="ascii") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        console = Console(MPI.COMM_SELF)
        console.message("Hénon ± 1–3")
        assert os.read(reading, 100) == b"H\\xe9non +/- 1-3\n"
        os.close(reading)
        console.message("nobody reads this")
        print("nor this", flush=True)


@pytest.mark.parametrize(
    ("term", "own", "launcher", "width"),
    [
        ("xterm", "terminal", None, 57),
        ("dumb", "terminal", None, None),
        ("xterm", "file", None, None),
        ("xterm", "pipe", None, None),
        ("xterm", "pipe", "terminal", 57),
        ("xterm", "terminal", "file", None),
    ],
)
def test_the_launchers_output_decides_on_a_terminal(
    tmp_path, monkeypatch, term, own, launcher, width
):
    (screen, terminal), (reading, pipe) = pty.openpty(), os.pipe()
    termios.tcsetwinsize(terminal, (24, 57))
    file = os.open(tmp_path / "log", os.O_WRONLY | os.O_CREAT)
    outputs = {"terminal": terminal, "pipe": pipe, "file": file}
    # This child only holds the launcher's standard output open, until its own input is closed.
    child = subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=outputs[launcher or "file"])
    with child, monkeypatch.context() as patch:
        mpirun = SimpleNamespace(name=lambda: "mpirun", pid=child.pid)
        parents = [mpirun] * bool(launcher) + [SimpleNamespace(name=lambda: "bash")]
        patch.setattr(psutil.Process, "parents", lambda _: parents)
        patch.setattr(sys, "stdout", SimpleNamespace(fileno=lambda: outputs[own]))
        patch.setenv("TERM", term)
        patch.delenv("OMPI_COMM_WORLD_SIZE", raising=False)
        found = terminal_width()
    for descriptor in (screen, reading, *outputs.values()):
        os.close(descriptor)
    assert found == width


def test_a_trace_shows_its_progress_and_its_tables(capsys, monkeypatch):
    monkeypatch.setattr(console_module, "_LOG_SECONDS", 0)
    diagram = fold_diagram(notices=(Notice(Kind.UNRESOLVED, reason="event"),))
    console = Console(MPI.COMM_SELF)
    console.following("b1", diagram.branches[0].points)
    console.final_tables(diagram)
    assert [line for line in capsys.readouterr().out.splitlines() if line.strip("- ")] == [
        "b1: following, now at 1 with Morse index 1",
        "branch  Morse indices  points  from  to  begin  end",
        "b1      0, 1                3     1   1  range  stalled",
        "event  branch  parameter    error  multiplicity    energy  height  mass  caution",
        "fold   b1        2.00000  2.5e-04             1  -1.00000       1     1  unresolved",
    ]


def test_wide_characters_keep_the_columns_aligned(capsys):
    Console(MPI.COMM_SELF).final_tables([replace(FOUND, name="解の名"), FOUND])
    *_, wide, plain = capsys.readouterr().out.strip().splitlines()
    assert (wide[:12], plain[:15]) == ("解の名  14.7889", "u1      14.7889")


def test_a_level_of_a_refinement_has_its_energy_and_its_error_bar(capsys):
    Console(MPI.COMM_SELF).refining(replace(FOUND, energy_error=1.21e-3, dofs=1200))
    expected = "u1: energy 14.7889 ± 1.3e-03 with 1,200 unknowns; refining\n"
    assert capsys.readouterr().out == expected
