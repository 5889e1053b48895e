"""The commands and their flags."""

import json
import sys
import time
import tomllib

import pytest

from cli import cases
from cli.cases import FIRST, ODD, E, nwplmm, toml
from reference import ROWS
from support import ROOT, run


def energies(folder):
    return [row["energy"] for row in json.loads((folder / "results.json").read_text())["solutions"]]


@pytest.mark.slow
def test_the_example_with_overrides_and_a_stored_start(tmp_path):
    def command(*arguments, ranks=1):
        return run(ranks, "nwplmm", *arguments, cwd=tmp_path)

    assert command("example").returncode == 0
    assert command("example").returncode == 2, "it must not overwrite the file"
    assert command("solve", "problem.toml", "--no-plots", "--set", "cells=16").returncode == 0
    exact = [ROWS["nlse"][name][1] for name in ("u1", "u2", "u4")]
    assert energies(tmp_path / "out" / "problem") == pytest.approx(exact, rel=2e-3)

    rest = '[stored]\ncoarse = "out/problem"\n[[search]]\nstart = "coarse:u2"'
    fine = toml('f = "u^3"\npotential = "8 * r^2"', rest, 'shape = "square"\ncells = 26')
    (tmp_path / "fine.toml").write_text(fine)
    done = command("solve", "fine.toml", "--no-plots", "--set", "degree=3", ranks=2)
    assert done.returncode == 0, done.stderr
    assert energies(tmp_path / "out" / "fine") == pytest.approx(exact[1:2], rel=1e-5)


def test_the_example_is_written_once(tmp_path):
    path = tmp_path / "example.toml"
    assert nwplmm("example", path)[:2] == (0, f"wrote {path}; now run: nwplmm solve {path}\n")
    assert "equation" in tomllib.loads(path.read_text())
    status, _, errors = nwplmm("example", path)
    assert (status, "File exists" in errors) == (2, True)


def test_a_stored_solution_serves_as_a_support(tmp_path):
    def solve(name, rest):
        (tmp_path / f"{name}.toml").write_text(toml(rest=rest))
        return cases.solve(tmp_path, name)

    stored = f'[stored]\nold = "{tmp_path / "first"}"\n{ODD}\n'
    assert solve("first", FIRST)[0] == solve("second", stored + 'support = ["old:u1"]')[0] == 0
    assert energies(tmp_path / "second") == pytest.approx([16 * E])
    status, _, errors = solve("third", stored + 'support = ["old:u2"]')
    assert (status, "'old:u1'" in errors) == (2, True)


def test_petsc_options_reach_the_solver_and_the_log_has_the_phases(tmp_path):
    (tmp_path / "p.toml").write_text(toml())
    flags = ["--no-plots", "--no-morse", "-pc_type", "gamg", "-ksp_converged_reason", "-log_view"]
    done = run(1, "nwplmm", "solve", "p.toml", "--out", "o", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for word in ("CONVERGED_RTOL", "PCSetUp_GAMG", "nonlinear term", "solver set-up"):
        assert word in done.stdout
    (row,) = json.loads((tmp_path / "o" / "results.json").read_text())["solutions"]
    assert (row["energy"], row["morse_index"]) == (pytest.approx(E), None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--method", "lbfg"], "'lbfgs'"),
        (["--nonsense"], "--nonsense"),
        (["-out", "x"], "two dashes"),
    ],
)
def test_bad_flags_are_reported_once(flags, words, tmp_path):
    done = run(2, sys.executable, ROOT / "demos" / "henon.py", *flags, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.count("error:") == 1
    assert words in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["1 / 0", "sys.exit()"])
def test_an_exception_on_one_rank_ends_all(fault):
    code = f"""if True:
        import sys, nwplmm_fenicsx as lmm
        from mpi4py import MPI
        def callback(*_):
            if MPI.COMM_WORLD.rank == 1:
                {fault}
        try:
            lmm.solve(lmm.Problem(lmm.Shape("square", cells=4), f="u^3"), callback=callback)
        except ZeroDivisionError:
            pass
    """
    done = run(2, sys.executable, "-c", code, timeout=60)
    assert done.returncode != 0
    assert "rank 1 failed" in done.stderr


def test_an_exception_on_one_rank_outside_a_solve_ends_all():
    code = "import nwplmm_fenicsx; from mpi4py.MPI import COMM_WORLD as c; 1 / c.rank; c.barrier()"
    done = run(2, sys.executable, "-c", code, timeout=60)
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr


@pytest.mark.slow
def test_a_compilation_that_was_killed_leaves_no_trap(tmp_path):
    (tmp_path / "p.toml").write_text(toml())

    def solve(**env):
        env["XDG_CACHE_HOME"] = env.get("XDG_CACHE_HOME", str(tmp_path / "cache"))
        return run(2, "nwplmm", "solve", "p.toml", "--no-plots", cwd=tmp_path, env=env)

    assert solve().returncode == 0
    leftovers = list((tmp_path / "cache").glob("fenics/nwplmm/**/*"))
    assert any(path.suffix == ".cached" for path in leftovers)
    for path in leftovers:
        if path.suffix == ".cached":
            path.unlink()
        elif path.suffix == ".so":
            path.write_bytes(b"")
    started = time.time()
    assert solve().returncode == 0
    assert (tmp_path / "out" / "p" / "results.json").stat().st_mtime >= started - 1
    assert energies(tmp_path / "out" / "p") == pytest.approx([E])

    for path in (tmp_path / "cache").glob("**/*.so"):  # damaged, though marked as finished
        path.write_bytes(b"")
    assert solve().returncode == 0

    blocked = solve(XDG_CACHE_HOME=str(tmp_path / "p.toml"))
    assert "XDG_CACHE_HOME" in blocked.stderr
    assert "Traceback" not in blocked.stderr
