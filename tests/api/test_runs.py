"""Rare turns of `solve` and `explore`: threads, custom methods, and resuming refined solutions."""

import tomllib

from mpi4py import MPI

import pytest
import threadpoolctl
import ufl
from dolfinx import fem, mesh

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.searching.searcher import Searcher

from reference import INTERVAL


def cubic(cells=64, **options):
    return lmm.Problem(lmm.Shape("interval", cells=cells), f="u^3", **options)


def test_libraries_get_one_thread_unless_the_user_chooses(monkeypatch):
    threads = set()

    def count_threads(*_):
        threads.update(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with threadpoolctl.threadpool_limits(2):
        lmm.solve(cubic(), callback=count_threads, morse=False, error=False)
    assert threads == {1}


def test_a_refined_solution_without_an_index_is_searched_again(tmp_path, capsys):
    options = {"out": tmp_path, "plots": False, "resume": True}
    (first,) = lmm.solve(cubic(8, accuracy=1e-5), morse=False, **options)
    assert first.dofs > 17
    (second,) = lmm.solve(cubic(8, accuracy=1e-5), verbose=True, **options)
    assert "the stored u1 has no Morse index" in capsys.readouterr().out
    assert (second.energy, second.morse_index) == (pytest.approx(INTERVAL[0], rel=1e-5), 1)


def test_a_refined_class_that_is_lost_on_the_first_mesh_stops_resuming(tmp_path, monkeypatch):
    options = {"count": 1, "out": tmp_path, "plots": False, "resume": True}
    assert lmm.explore(cubic(8, accuracy=1e-5), **options)[0].dofs > 17
    lost = lmm.Solution(name="u1", status=lmm.Status.STALLED)
    monkeypatch.setattr(Searcher, "follow", lambda *_: lost)
    with pytest.raises(lmm.StorageError, match="has no counterpart on the first mesh"):
        lmm.explore(cubic(8, accuracy=1e-5), **options)


def test_a_custom_method_is_left_out_of_the_file_that_repeats_an_exploration(tmp_path):
    method = lmm.Method(lmm.LBFGS(), lmm.StrongWolfe())
    lmm.explore(cubic(), count=1, method=method, out=tmp_path, plots=False)
    assert "method" not in tomllib.loads((tmp_path / "repeat.toml").read_text())["solver"]


def test_an_exploration_needs_lagrange_elements():
    u = fem.Function(fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), ("RT", 1)))
    energy = (ufl.div(u) ** 2 / 2 + u**2 / 2 - (u**2) ** 2 / 4) * ufl.dx
    with pytest.raises(lmm.InputError, match="explore needs Lagrange elements"):
        lmm.explore(lmm.VariationalProblem(energy, u))
