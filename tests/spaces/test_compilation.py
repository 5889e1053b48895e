"""Compilation: the cache, the compiler's failures, and FFCx's fault with one-point rules."""

import os
import platform
import shutil
import signal
import sys
import time

from mpi4py import MPI

import ffcx
import pytest
import ufl
from dolfinx import fem

from nwplmm_fenicsx import Shape, SolverError
from nwplmm_fenicsx.spaces import compilation
from nwplmm_fenicsx.spaces.compilation import compile_form

from reference import INTERVAL
from support import finish, run, start

# Each rank stands for a node, or two for one node, by the cache that it is given.
SOLVE = """if True:
    import os, sys
    from mpi4py import MPI
    os.environ["XDG_CACHE_HOME"] = f"{sys.argv[1]}/node{min(MPI.COMM_WORLD.rank, 1)}"
    if MPI.COMM_WORLD.rank and len(sys.argv) > 2:
        os.environ["CC"] = sys.argv[2]
    import nwplmm_fenicsx as lmm
    energy = lmm.solve(lmm.Problem(lmm.Shape("interval"), f="u^3"), morse=False)[0].energy
    if MPI.COMM_WORLD.rank == 0:
        print(energy)
"""


def compiler(folder, first):
    """Write a script that runs one line of shell and then the C compiler."""
    path = folder / "cc"
    path.write_text(f'#!/bin/sh\n{first}\nexec {shutil.which("cc")} "$@"\n')
    path.chmod(0o755)
    return path


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache in place of the user's."""
    monkeypatch.setattr(compilation, "cache_folder", lambda: tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def length():
    """A form whose value is 2, the length of the interval."""
    return 1 * ufl.dx(domain=Shape("interval", cells=2).mesh(1))


def test_a_tuned_kernel_that_does_not_load_is_built_untuned(cache):
    source = "int missing(void);\nint answer(void) {\n#ifdef VECTOR_MATH\n"
    source += "return missing();\n#else\nreturn 42;\n#endif\n}\n"
    for _ in range(2):
        assert compilation.compile_library(source, MPI.COMM_SELF).answer() == 42
    assert len(list(cache.iterdir())) == 1
    with pytest.raises(SolverError, match="undefined symbol: missing"):
        compilation.compile_library(source.replace("42", "missing()"), MPI.COMM_SELF)


@pytest.mark.slow
def test_a_node_whose_compilation_was_killed_recovers(tmp_path):
    stuck = compiler(tmp_path, f'case "$*" in *ffcx*) touch {tmp_path}/begun; sleep 100; esac')
    process = start(2, sys.executable, "-c", SOLVE, tmp_path, stuck)
    for _ in range(1000):
        if (tmp_path / "begun").exists():
            break
        time.sleep(0.05)
    os.killpg(process.pid, signal.SIGKILL)
    finish(process)
    assert list(tmp_path.glob("node1/**/*.c")) and not list(tmp_path.glob("node1/**/*.cached"))
    done = run(2, sys.executable, "-c", SOLVE, tmp_path)
    assert float(done.stdout) == pytest.approx(INTERVAL[0]), done.stderr


@pytest.mark.slow
def test_ranks_outwait_a_slow_compiler_on_their_node(tmp_path):
    slow = compiler(tmp_path, 'case "$*" in *" -c "*ffcx*) sleep 13; esac')
    done = run(3, sys.executable, "-c", SOLVE, tmp_path, slow)
    assert float(done.stdout) == pytest.approx(INTERVAL[0]), done.stderr


@pytest.mark.parametrize(
    ("shape", "cell", "measure", "rule"),
    [
        ("square", "triangle", "dx", {"degree": 1}),
        ("square", "triangle", "ds", {"degree": 0}),
        pytest.param("square", "triangle", "dx", {}, marks=pytest.mark.slow),
        pytest.param("square", "quadrilateral", "dx", {"degree": 1}, marks=pytest.mark.slow),
        pytest.param("cube", "tetrahedron", "ds", {"degree": 1}, marks=pytest.mark.slow),
    ],
)
def test_a_one_point_rule_does_not_leak_into_the_other_rules(shape, cell, measure, rule):
    mesh = Shape(shape, cells=2, cell=cell).mesh(1)
    u, over = fem.Function(fem.functionspace(mesh, ("Lagrange", 1))), getattr(ufl, measure)
    u.interpolate(lambda x: 1 + x[0] + 3 * x[1] ** 2)
    parts = [u * over(**rule), u**4 * over(degree=4), -(u**2) * over(degree=2)]
    *apart, together = (
        fem.assemble_scalar(compile_form(form, mesh.comm)) for form in (*parts, sum(parts))
    )
    assert together == pytest.approx(sum(apart), rel=1e-13)


@pytest.fixture
def later_ffcx(monkeypatch):
    """Give FFCx a version that is not known to have the fault, so that it is tested for it."""
    monkeypatch.setattr(ffcx, "__version__", "99.0.0")
    compilation.ffcx_mixes_up_rules.cache_clear()
    yield
    compilation.ffcx_mixes_up_rules.cache_clear()


def test_a_later_ffcx_with_the_fault_is_patched(later_ffcx):
    mesh = Shape("interval", cells=2).mesh(1)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    u.interpolate(lambda x: 1 + x[0])
    form = compile_form(u * ufl.dx(degree=1) + u**2 * ufl.dx(degree=2), mesh.comm)
    assert fem.assemble_scalar(form) == pytest.approx(2 + 8 / 3, rel=1e-13)


def test_a_later_ffcx_without_the_fault_is_left_alone(later_ffcx, cache, length, monkeypatch):
    # Under the patch, FFCx behaves like a version in which the fault is mended.
    with compilation.one_point_rules_last():
        monkeypatch.setattr(compilation, "one_point_rules_last", lambda: pytest.fail("patched"))
        assert fem.assemble_scalar(compile_form(length, MPI.COMM_WORLD)) == pytest.approx(2)


def test_a_later_ffcx_that_the_patch_does_not_mend_is_refused(later_ffcx, length, monkeypatch):
    monkeypatch.setattr(fem, "assemble_scalar", lambda _: 1 / 2 + 1 / 16)
    with pytest.raises(SolverError, match="computes wrong integrals"):
        compile_form(length, MPI.COMM_WORLD)


def test_a_damaged_folder_and_an_abandoned_draft_are_replaced(cache, length, monkeypatch):
    load, failures = fem.form, [ImportError("damaged")]

    def failing(*arguments):
        if failures:
            raise failures.pop()
        return load(*arguments)

    compile_form(length, MPI.COMM_WORLD)
    (folder,) = cache.iterdir()
    (folder / "damaged").touch()
    (cache / "draft_old").mkdir()
    os.utime(cache / "draft_old", (0, 0))
    monkeypatch.setattr(fem, "form", failing)
    assert fem.assemble_scalar(compile_form(length, MPI.COMM_WORLD)) == pytest.approx(2)
    assert list(cache.iterdir()) == [folder] and not (folder / "damaged").exists()


def test_failures_name_their_cause(cache, length, monkeypatch):
    def fail(*_):
        raise RuntimeError("no good")

    monkeypatch.setattr(compilation.jit, "ffcx_jit", fail)
    with pytest.raises(SolverError, match="could not be compiled: no good"):
        compile_form(length, MPI.COMM_WORLD)
    with pytest.raises(SolverError, match=r"C compiler .* failed"):
        compilation.compile_library("not C", MPI.COMM_SELF)
    monkeypatch.setattr(fem, "form", fail)
    monkeypatch.setattr(compilation.jit, "ffcx_jit", lambda *_: None)
    with pytest.raises(SolverError, match="could not be used: no good"):
        compile_form(length, MPI.COMM_WORLD)
    monkeypatch.setattr(compilation, "cache_folder", lambda: cache / "missing")
    with pytest.raises(SolverError, match="Set XDG_CACHE_HOME"):
        compilation.compile_library("int answer;", MPI.COMM_SELF)


def test_the_processor_is_named_on_a_system_without_cpuinfo(tmp_path, monkeypatch):
    monkeypatch.setattr(compilation, "Path", lambda _: tmp_path / "missing")
    assert compilation.processor_features.__wrapped__() == platform.processor()
