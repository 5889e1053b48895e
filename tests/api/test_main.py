"""`main`, which makes a script a command, and the flags that it reads."""

import gc
import signal
import sys

import pytest
from petsc4py import PETSc

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.api.flags import Parser

from reference import INTERVAL


@pytest.fixture
def call_main(tmp_path, monkeypatch, capsys):
    """Calls `main` in this process, and returns its exit status and all that it printed."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(gc, "freeze", lambda: None)

    def call(flags, *arguments, **settings):
        monkeypatch.setattr(
            sys, "argv", ["script.py", "--out", str(tmp_path), "--no-plots", *flags]
        )
        with pytest.raises(SystemExit) as exit:
            lmm.main(*arguments, **settings)
        return exit.value.code, "".join(capsys.readouterr())

    return call


def cubic(c=1.0, cells=192):
    return lmm.Problem(lmm.Shape("interval", cells=cells), f="c * u^3", parameters={"c": c})


def test_set_changes_the_arguments_of_a_function_and_hides_the_reference(call_main, tmp_path):
    status, printed = call_main(["--set", "c=2", "--set", "cells=96"], cubic, reference={"u1": 1.0})
    assert status == 0 and "the reference energies are left out" in printed
    assert lmm.load(tmp_path)[0].energy == pytest.approx(INTERVAL[0] / 2)
    status, printed = call_main(["--set", "d=2"], cubic)
    assert status == 2 and "unknown key 'd'" in printed


def test_a_limit_makes_main_explore(call_main, tmp_path):
    assert call_main(["--count", "2"], cubic(), count=1)[0] == 0
    energies = [each.energy for each in lmm.load(tmp_path)]
    assert energies == pytest.approx([INTERVAL[0], 16 * INTERVAL[0]])
    status, printed = call_main([], cubic(), lmm.Search(), count=1)
    assert status == 2 and "give searches or a limit" in printed


def test_a_parameter_makes_main_trace(call_main, tmp_path):
    assert call_main(["--at", "2"], cubic(), lmm.Search(), parameter="c", range=(1, 2))[0] == 0
    assert lmm.load(tmp_path)[0].energy == pytest.approx(INTERVAL[0] / 2)
    status, printed = call_main(["--seconds", "1e-9"], cubic(), parameter="c", range=(1, 2))
    assert status == 1 and "failed its own checks" in printed


def test_help_and_mistyped_flags(call_main):
    status, printed = call_main(["--help"], cubic())
    assert status == 0 and "--set KEY=VALUE" in printed
    status, printed = call_main(["-resume"], cubic())
    assert status == 2 and "write --resume, with two dashes" in printed


def test_options_with_one_dash_go_to_petsc():
    parser, database = Parser(), PETSc.Options()
    parser.add_flags("trace", required=False)
    flags = parser.read(["--range", "-1e-3", "1", "-unused_size", "7", "--resume"])
    assert ([float(each) for each in flags.range], flags.resume) == ([-1e-3, 1], True)
    assert database.getInt("unused_size") == 7
    del database["unused_size"]
