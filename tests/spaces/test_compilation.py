"""The compilers' fallbacks, and caches on the nodes' own disks."""

import os
import shutil
import signal
import sys
import time

from mpi4py import MPI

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
    """The C compiler, after a line of shell."""
    path = folder / "cc"
    path.write_text(f'#!/bin/sh\n{first}\nexec {shutil.which("cc")} "$@"\n')
    path.chmod(0o755)
    return path


def test_a_tuned_kernel_that_links_but_does_not_load_gives_way(tmp_path, monkeypatch):
    monkeypatch.setattr(compilation, "cache_folder", lambda: tmp_path)
    source = "int missing(void);\nint answer(void) {\n#ifdef VECTOR_MATH\n"
    source += "return missing();\n#else\nreturn 42;\n#endif\n}\n"
    for _ in range(2):
        assert compilation.compile_library(source, MPI.COMM_SELF).answer() == 42
    assert len(list(tmp_path.iterdir())) == 1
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
        ("square", "triangle", "dx", {}),
        ("square", "triangle", "ds", {"degree": 0}),
        ("square", "quadrilateral", "dx", {"degree": 1}),
        ("cube", "tetrahedron", "ds", {"degree": 1}),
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
