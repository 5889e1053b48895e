"""What a run folder keeps, refuses and moves aside."""

import dataclasses
import errno
import fcntl
import json
import math
import re

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.errors import StorageError
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage import lock
from nwplmm_fenicsx.storage.loading import load
from nwplmm_fenicsx.storage.store import Store

from storage.samples import (
    PROBLEM,
    assert_sample,
    open_folder,
    sample,
    snapshot,
    solution,
    square_space,
    store,
    wave,
)
from support import ROOT


@pytest.fixture
def space():
    return square_space()


@pytest.fixture
def folder(tmp_path, space):
    with open_folder(tmp_path) as begun:
        begun.begin(PROBLEM, Domain(space.mesh), space)
        yield begun


def table(path):
    return json.loads((path / "results.json").read_text(), parse_constant=pytest.fail)


def test_every_field_comes_back_while_the_run_is_live(folder, space):
    history = (
        Iteration(0, "minimax", 0.1 + 0.2, 1e-300, None, None, 1, 1, 0.0),
        Iteration(1, "newton", 1 / 3, 5e-324, 2.0, 0.5, 4, 2, 0.25),
    )
    details = {
        "name": "../<b>ä</b>",
        "energy": np.float64(math.pi),
        "morse_index": np.int64(2),
        "max": 3,
        "same_as": "u0",
        "notices": ("degenerate",),
        "search": {"support": ["a"], "positive": True},
        "history": history,
    }
    saved = [solution(space, 1, **details), Solution(name="", status=Status.SUPPORT_FAILED)]
    for one in saved:
        folder.save(one)
    before = snapshot(folder.path)
    loaded = load(folder.path)
    assert snapshot(folder.path) == before
    for old, new in zip(saved, loaded, strict=True):
        assert {**vars(new), "u": None} == {**vars(old), "u": None}
    np.testing.assert_array_equal(np.sort(loaded[0].u.x.array), np.sort(saved[0].u.x.array))
    assert loaded[0].converged
    assert loaded[1].u is None
    assert all(re.fullmatch(r"\.lock|results\.json|stored/[\w.-]+", name) for name in before)


def test_results_json(folder, space):
    diverged = (Iteration(0, "minimax", math.inf, math.nan, None, None, 1, 1, 0.0),)
    folder.save(solution(space, 2, residual=math.inf, max=math.nan, history=diverged))
    folder.save(solution(space, 1))
    folder.save(solution(space, 3, name="u2", min=-math.inf, history=diverged))
    written = table(folder.path)
    first, second = written.pop("solutions")
    no_seconds = {"mesh": None, "solve": None, "total": None}
    assert written == {"format": 1, "cells": 18, "dofs": 49, "ranks": 1, "seconds": no_seconds}
    assert (first["name"], first["energy"], first["min"], second["name"]) == ("u2", 3, None, "u1")
    names = {field.name for field in dataclasses.fields(Solution)}
    assert set(first) == names - {"u", "history"} | {"file", "notice_kinds"}
    folder.finish({"mesh": 0.5, "total": 2.0})
    loaded = load(folder.path)
    assert loaded.seconds == table(folder.path)["seconds"] == no_seconds | {"mesh": 0.5, "total": 2}
    assert math.isnan(loaded["u2"].history[0].energy)
    assert_sample(loaded["u2"].u, 3)


def test_an_exploration_is_listed_by_energy_and_resumed_in_order(tmp_path, space):
    problem = {**PROBLEM, "kind": "explore"}
    store(tmp_path, space, [3, 1, 2], problem)
    assert [entry["energy"] for entry in table(tmp_path)["solutions"]] == [1, 2, 3]
    assert [found.energy for found in load(tmp_path)] == [1, 2, 3]
    with open_folder(tmp_path, resume=True) as folder:
        stored = folder.begin(problem, Domain(space.mesh), space)
        assert folder.read_exploration() == {"last": 2}
        assert [found.energy for found in stored] == [3, 1, 2]
        assert load(tmp_path).seconds["total"] is None
        folder.save_index_sum(-1)
        folder.finish({})
    assert load(tmp_path).index_sum == table(tmp_path)["index_sum"] == -1
    with open_folder(tmp_path) as folder:
        assert folder.stored_domain(problem) is None
        folder.begin(problem, Domain(space.mesh), space)
        assert folder.read_exploration() is None


def test_the_solver_and_the_mesh_files_place_may_change(tmp_path, space):
    store(tmp_path, space)
    problem = {**PROBLEM, "solver": {"method": "bb"}, "domain": {"file": "b", "sha256": "abc"}}
    assert len(store(tmp_path, space, problem=problem, resume=True)) == 2
    stored = Store.open(tmp_path, MPI.COMM_SELF).description
    assert stored.versions["dolfinx"] == dolfinx.__version__
    assert stored.problem == problem


def test_another_problem_mesh_or_element_is_refused(tmp_path, space):
    store(tmp_path, space)
    before = snapshot(tmp_path)
    other = {**PROBLEM, "parameters": {"omega": 9, "p": math.inf}}
    message = (
        "omega is 8 in the folder and 9 in this run; "
        'parameters.p is not set in the folder and "inf" in this run'
    )
    with open_folder(tmp_path, resume=True) as folder, pytest.raises(StorageError, match=message):
        folder.stored_domain(other)
    with pytest.raises(StorageError, match=message):
        store(tmp_path, space, problem=other, resume=True)
    flipped = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3, diagonal=mesh.DiagonalType.left)
    for wrong, message in [
        (square_space(degree=3), "element.degree is 2 in the folder and 3 in this run"),
        (square_space(count=4), "cells is 18 in the folder and 32 in this run"),
        (fem.functionspace(flipped, ("Lagrange", 2)), "coordinates differ"),
    ]:
        with pytest.raises(StorageError, match=message):
            store(tmp_path, wrong, resume=True)
    assert snapshot(tmp_path) == before


def test_earlier_results_move_to_previous(tmp_path, space):
    store(tmp_path, space, [1])
    (tmp_path / "pictures").mkdir()
    for name in ("pictures/u1.png", "report.html", "notes.txt"):
        (tmp_path / name).write_text(name)
    first, notices = snapshot(tmp_path), []
    store(tmp_path, space, [2], notify=notices.append)
    store(tmp_path, space, [3], notify=notices.append)
    del first["notes.txt"], first[".lock"]
    assert snapshot(tmp_path / "previous/1") == first
    assert (tmp_path / "notes.txt").exists()
    assert [notice.split()[-1] for notice in notices] == [f"{tmp_path}/previous/{n}" for n in "12"]
    assert [load(tmp_path / place)[0].name for place in ("previous/2", ".")] == ["u2", "u3"]


@pytest.mark.parametrize(
    "element",
    [
        basix.ufl.element("N1curl", "triangle", 1),
        basix.ufl.element("DG", "triangle", 2, basix.LagrangeVariant.legendre),
        basix.ufl.quadrature_element("triangle", degree=2),
        basix.ufl.enriched_element(
            [basix.ufl.element("P", "triangle", 1), basix.ufl.element("Bubble", "triangle", 3)]
        ),
    ],
    ids=["Nedelec", "modal", "quadrature", "enriched"],
)
def test_an_element_that_cannot_be_stored_moves_nothing(tmp_path, space, element):
    store(tmp_path, space)
    before = snapshot(tmp_path)
    with pytest.raises(StorageError, match="cannot store the element"):
        store(tmp_path, fem.functionspace(space.mesh, element))
    assert snapshot(tmp_path) == before


def test_a_solution_must_be_on_the_runs_space_and_describable(folder, space):
    with pytest.raises(StorageError, match="not on the run's space"):
        folder.save(solution(square_space(), 1))
    with pytest.raises(StorageError, match="a Function cannot be stored"):
        folder.save(solution(space, 1, search={"seed": sample(space)}))
    folder.save(solution(fem.functionspace(space.mesh, ("Lagrange", 2)), 1))
    assert_sample(load(folder.path)["u1"].u)


def test_a_second_live_run_is_refused_where_there_are_locks(folder, monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(lock, "ATTEMPTS", 1)
    with pytest.raises(StorageError, match="another run is writing"):
        open_folder(folder.path)
    monkeypatch.setattr(fcntl, "flock", no_locks)
    with open_folder(folder.path, resume=True) as second:
        assert second.stored_domain(PROBLEM) is not None


def test_a_folder_without_a_run_is_not_loaded(tmp_path):
    with pytest.raises(StorageError, match="holds no run"):
        load(tmp_path / "absent")
    assert not list(tmp_path.iterdir())


def test_the_manuals_example_reads_the_vertex_values(tmp_path, monkeypatch):
    store(tmp_path / "out", square_space(degree=3))
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/format.md").read_text(), re.S)[1], names)
    x = np.pad(names["corners"].reshape(-1, 2), ((0, 0), (0, 1))).T
    assert x.shape == (3, 18 * 3)
    np.testing.assert_allclose(names["values"].ravel(), wave(x, 1), atol=1e-13)
    assert names["record"]["name"] == "u1"


def test_a_space_must_be_whole_and_on_the_domains_mesh(tmp_path, space):
    vectors = fem.functionspace(space.mesh, ("Lagrange", 1, (2,)))
    with open_folder(tmp_path) as folder:
        with pytest.raises(StorageError, match="not on the domain's mesh"):
            folder.begin(PROBLEM, Domain(space.mesh), square_space())
        with pytest.raises(StorageError, match="collapse"):
            folder.begin(PROBLEM, Domain(space.mesh), vectors.sub(0))


def test_a_mesh_must_have_the_nodes_of_its_coordinate_element(tmp_path, space):
    quadratic = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    mislabelled = mesh.Mesh(space.mesh._cpp_object, quadratic)
    with pytest.raises(StorageError, match="do not fit its coordinate element"):
        store(tmp_path, fem.functionspace(mislabelled, ("Lagrange", 1)))
