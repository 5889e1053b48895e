"""Runs that are killed, stopped, resumed on other ranks, and opened by later releases."""

import json
import os
import signal
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import tomli_w
import ufl
from dolfinx import fem

import nwplmm_fenicsx as lmm

from reference import demo
from support import OPEN_MPI, ROOT, finish, run, run_python, start

SEARCHES = demo("henon")["searches"]
SOLVE = ("nwplmm", "solve", "p.toml", "--out", "out", "--no-plots")
SLOWLY = (*SOLVE, "--method", "sd-armijo")  # so that it is still running when it is stopped


def problem(f="r^6 * u^3"):
    return lmm.Problem(lmm.Shape("square", cells=24), f=f)


@pytest.fixture(scope="module")
def unbroken():
    return lmm.solve(problem(), SEARCHES)


@pytest.fixture
def folder(tmp_path):
    tables = {
        "domain": {"shape": "square", "cells": 24},
        "equation": {"f": "r^6 * u^3"},
        "search": [{k: v for k, v in asdict(search).items() if v} for search in SEARCHES],
    }
    (tmp_path / "p.toml").write_text(tomli_w.dumps(tables))
    return tmp_path


def wait_for(pattern, folder, process):
    for _ in range(60_000):
        if list(folder.glob(pattern)):
            return
        assert process.poll() is None, finish(process).stderr
        time.sleep(0.002)
    raise TimeoutError(pattern)


def assert_resumes(folder, unbroken):
    out = folder / "out"
    before = {path: path.read_bytes() for path in sorted(out.glob("stored/solution-*"))[:-1]}
    resumed = lmm.solve(problem(), SEARCHES, out=out, resume=True, plots=False)
    for a, b in zip(resumed, unbroken, strict=True):
        assert (a.energy, a.morse_index) == (pytest.approx(b.energy, rel=1e-11), b.morse_index)
    assert all(path.read_bytes() == content for path, content in before.items())
    assert len(json.loads((out / "results.json").read_text())["solutions"]) == len(SEARCHES)


@pytest.mark.slow
@pytest.mark.parametrize("moment", range(10))
def test_a_run_killed_at_any_moment_resumes(folder, unbroken, moment):
    process = start(1, *SLOWLY, cwd=folder)
    marks = ["out", "out/*stored*", *(f"out/stored/*solution-000{k}*" for k in range(1, 9))]
    wait_for(marks[moment], folder, process)
    time.sleep(np.random.default_rng(moment).uniform(0, 0.03) * (moment % 2 == 0))
    os.killpg(process.pid, signal.SIGKILL)
    assert finish(process).returncode == -signal.SIGKILL
    assert_resumes(folder, unbroken)


def processes_in(folder):
    for link in Path("/proc").glob("[0-9]*/cwd"):
        with suppress(OSError):
            if link.readlink() == folder:
                yield link.parent.name


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_all_ranks_and_leaves_a_folder_that_resumes(folder, unbroken, ranks, number):
    process = start(ranks, *SLOWLY, cwd=folder)
    wait_for("out/stored/solution-0002.h5", folder, process)
    process.send_signal(number)
    done = finish(process, 60)
    assert done.returncode != 0
    assert "Traceback" not in done.stderr
    assert "PETSC ERROR" not in done.stderr
    # Open MPI's launcher stops passing on what the ranks print.
    assert done.stderr.count("--resume") == (0 if OPEN_MPI and ranks > 1 else 1)
    for _ in range(100):
        if not list(processes_in(folder)):
            break
        time.sleep(0.1)
    assert not list(processes_in(folder))
    assert 2 <= len(lmm.load(folder / "out")) < len(SEARCHES)
    assert_resumes(folder, unbroken)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "sender", "action"),
    [
        (2, 1, "for each in processes: os.kill(each, SIGTERM)"),
        (3, 2, "for each in processes: os.kill(each, SIGTERM)"),
        (2, 1, "raise_signal(SIGTERM); time.sleep(200)"),
        # A launcher may overlook an exit. It always does if a child keeps the connection open.
        (2, 0, "Popen(['sleep', '200'], close_fds=False); raise_signal(SIGTERM)"),
    ],
)
def test_a_signal_also_ends_ranks_that_wait_inside_mpi(tmp_path, ranks, sender, action):
    code = f"""if True:
        import os, time, nwplmm_fenicsx as lmm
        from signal import SIGTERM, raise_signal
        from subprocess import Popen
        from mpi4py import MPI
        def callback(*_):
            processes = MPI.COMM_WORLD.allgather(os.getpid())
            if MPI.COMM_WORLD.rank == {sender}:
                time.sleep(0.5)
                {action}
            MPI.COMM_WORLD.Barrier()
        lmm.main(lmm.Problem(lmm.Shape("square", cells=8), f="u^3"), callback=callback)
    """
    done = run(ranks, "python", "-c", code, cwd=tmp_path, timeout=60)
    assert done.returncode == 128 + signal.SIGTERM
    assert done.stderr.count("stopped by SIGTERM; add --resume") == 1


@pytest.mark.slow
def test_written_on_two_ranks_resumed_on_one_loaded_on_three(folder, unbroken):
    text = (folder / "p.toml").read_text()
    (folder / "half.toml").write_text("[[search]]".join(text.split("[[search]]")[:6]))
    assert run(2, *SOLVE[:2], "half.toml", *SOLVE[3:], cwd=folder).returncode == 0
    done = run(1, *SOLVE, "--resume", cwd=folder)
    assert done.stdout.count("already stored") == 5
    printed = run_python(
        3,
        """
        import nwplmm_fenicsx as lmm
        import ufl
        from dolfinx import fem

        found = lmm.load("out")
        u = fem.Function(found[0].u.function_space)
        mesh = u.function_space.mesh
        x = ufl.SpatialCoordinate(mesh)
        density = ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - ufl.dot(x, x) ** 3 * u**4 / 4
        weighted = u * ufl.exp(x[0] + 2 * x[1])
        forms = [fem.form(each * ufl.dx(degree=8)) for each in (density, weighted)]
        for solution in found:
            u.x.array[:] = solution.u.x.array
            energy, moment = (mesh.comm.allreduce(fem.assemble_scalar(form)) for form in forms)
            assert abs(energy / solution.energy - 1) < 1e-12
            if mesh.comm.rank == 0:
                print(energy, moment)
        """,
        cwd=folder,
    )
    x, y, _ = unbroken[0].u.function_space.tabulate_dof_coordinates().T
    weight = fem.Function(unbroken[0].u.function_space)
    weight.x.array[:] = np.exp(x + 2 * y)
    for line, solution in zip(printed.splitlines(), unbroken, strict=True):
        moment = fem.assemble_scalar(fem.form(solution.u * weight * ufl.dx))
        energy, loaded_moment = map(float, line.split())
        assert energy == pytest.approx(solution.energy, rel=1e-11)
        assert loaded_moment == pytest.approx(moment, rel=1e-4)


def test_what_resume_keeps_repeats_and_refuses(tmp_path):
    def solve(searches, f="r^6 * u^3", **settings):
        return lmm.solve(problem(f), searches, out=tmp_path, plots=False, resume=True, **settings)

    assert not solve(SEARCHES[:2], max_iterations=2).converged
    rough = solve(SEARCHES[:2], tolerance=1e-2, morse=False)
    again = solve(SEARCHES[:2], tolerance=1e-2, method="bb")
    assert [(each.seconds, each.method) for each in again] == [(r.seconds, "auto") for r in rough]
    assert [each.morse_index for each in again] == [1, 2]
    assert all(each.gradient_norm < 1e-6 for each in solve(SEARCHES[:2], tolerance=1e-6))
    with pytest.raises(lmm.StorageError, match="another problem"):
        solve(SEARCHES[:2], f="r^4 * u^3")
    with pytest.raises(lmm.StorageError, match="another search named 'u1'"):
        solve(lmm.Search("u1", positive="x < 0"))
    first = solve(lmm.Search("f", seed=lambda x: 1 + x[0]))[0]
    assert solve(lmm.Search("f", seed=lambda x: x[0] + 1))[0].seconds == first.seconds
    with pytest.raises(lmm.StorageError, match="another search named 'f'"):
        solve(lmm.Search("f", seed=lambda x: 1 - x[0]))


@pytest.mark.slow
def test_a_full_disk_harms_nothing_saved(folder, unbroken):
    code = """if True:
        import resource, signal, sys, nwplmm_fenicsx as lmm
        from reference import demo
        def fill_the_disk(name, *_):
            if name == "u3":
                resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
        problem = lmm.Problem(lmm.Shape("square", cells=24), f="r^6 * u^3")
        lmm.main(problem, demo("henon")["searches"], callback=fill_the_disk, out="out")
    """
    done = run(2, "python", "-c", code, cwd=folder, env={"PYTHONPATH": str(ROOT / "tests")})
    assert done.returncode == 2
    assert done.stderr.startswith("error: cannot write")
    assert len(lmm.load(folder / "out")) == 2
    assert_resumes(folder, unbroken)
