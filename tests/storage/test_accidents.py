"""Kills, full disks and damaged files never cost a saved solution or give a wrong number."""

import hashlib
import json
import os
import shutil
import signal
import sys

import numpy as np
import pytest
from dolfinx import fem

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.errors import StorageError
from nwplmm_fenicsx.storage import safe_io
from nwplmm_fenicsx.storage.loading import load

import support
from storage import samples
from storage.samples import PROBLEM, assert_sample, open_folder, snapshot, square_space, store

ESSENTIAL_FILES = ["run.json", "mesh.h5", "solution-0001.h5", "solution-0002.h5"]


@pytest.fixture
def space(tmp_path):
    """The space of a finished run in `tmp_path`."""
    space = square_space()
    store(tmp_path, space)
    return space


def assert_refused(path, space, message):
    before = snapshot(path)
    with pytest.raises(StorageError, match=message):
        load(path)
    with pytest.raises(StorageError, match=message):
        store(path, space, resume=True)
    assert snapshot(path) == before


def test_every_state_on_the_way_resumes(tmp_path, monkeypatch):
    """A kill leaves the folder as it is between two system calls, so copy it at each."""
    path, space, moments = tmp_path / "out", square_space(), []
    store(path, space, [7])
    (path / "report.html").write_text("old")
    old = snapshot(path)
    del old[".lock"]

    def watched(call):
        def copy_first(*arguments, **options):
            moments.append(snapshot(path))
            return call(*arguments, **options)

        return copy_first

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "mkdir", "fsync", "unlink"):
            patch.setattr(os, name, watched(getattr(os, name)))
        store(path, space, [1])
        store(path, space, [1, 2], resume=True)
    monkeypatch.setattr(os, "fsync", lambda _: None)  # the copies need not reach the disk
    distinct = {tuple(sorted(moment.items())) for moment in moments}
    assert len(distinct) > 20
    for number, moment in enumerate(distinct):
        left = tmp_path / str(number)
        for name, data in moment:
            (left / name).parent.mkdir(parents=True, exist_ok=True)
            (left / name).write_bytes(data)
        saved = len(list(left.glob("stored/solution-*.h5")))
        assert len(store(left, space, resume=True)) == saved
        loaded = load(left)
        for found in loaded:
            assert_sample(found.u, found.energy)
        assert "u1" in loaded
        assert "u2" in loaded
        assert "u7" in loaded or snapshot(left / "previous/1") == old


@pytest.mark.slow
def test_a_killed_run_releases_its_lock(tmp_path):
    code = """if True:
        import sys
        from storage import samples
        def numbers():
            for number in range(1, 2000):
                print(number, flush=True)
                yield number
        samples.store(sys.argv[1], samples.square_space(), numbers())
    """
    process = support.start(1, sys.executable, "-c", code, tmp_path, env=samples.IMPORT_PATH)
    assert [process.stdout.readline() for _ in range(4)][-1] == "4\n"
    assert len(load(tmp_path)) >= 3
    process.kill()
    assert support.finish(process).returncode == -signal.SIGKILL
    stored = store(tmp_path, square_space(), resume=True)
    assert len(stored) >= 3
    for found in stored:
        assert_sample(found.u, found.energy)


@pytest.mark.parametrize("name", ESSENTIAL_FILES)
@pytest.mark.parametrize("draws", [0, pytest.param(6, marks=pytest.mark.slow)])
def test_damage_is_named(tmp_path, space, name, draws):
    path = tmp_path / "stored" / name
    data = path.read_bytes()
    random = np.random.default_rng(0)
    for position in [0, 20, 100, len(data) - 1, *random.integers(len(data), size=draws)]:
        flipped = bytearray(data)
        flipped[position] ^= 1 << random.integers(8)
        for content in (flipped, data[:position]):
            path.write_bytes(content)
            assert_refused(tmp_path, space, f"{name} is damaged.*Restore")
    for content in (b"[1]", b"{}", b"[" * 100_000, data + b"\n"):
        path.write_bytes(content)
        assert_refused(tmp_path, space, f"{name} is damaged")
    path.unlink()
    assert_refused(tmp_path, space, f"{name} is missing")


def test_the_remedies_work(tmp_path, space):
    (tmp_path / "stored/state.json").write_text('{"state": {"last": 1}}')
    with pytest.raises(StorageError, match=r"state\.json is damaged.*delete it"):
        store(tmp_path, space, resume=True)
    for name in ("stored/state.json", "stored/solution-0001.h5", "results.json"):
        (tmp_path / name).unlink()
    assert [found.name for found in store(tmp_path, space, resume=True)] == ["u2"]
    shutil.rmtree(tmp_path / "stored")
    assert_refused(tmp_path, space, r"run\.json is missing.*without --resume")
    assert store(tmp_path, space) == []


def test_results_json_is_only_derived(tmp_path, space):
    good = (tmp_path / "results.json").read_bytes()
    for content in (good[:50], b'{"solutions": [3]}', good.replace(b"2.0", b"3.0")):
        (tmp_path / "results.json").write_bytes(content)
        assert [found.energy for found in load(tmp_path)] == [1, 2]
        store(tmp_path, space, resume=True)
        assert (tmp_path / "results.json").read_bytes() == good


def test_a_file_of_another_run_is_refused(tmp_path, space):
    store(tmp_path, space)
    shutil.copy(tmp_path / "previous/1/stored/solution-0002.h5", tmp_path / "stored")
    assert_refused(tmp_path, space, "belongs to another run")


@pytest.mark.parametrize("name", ["results.json", "stored/run.json"])
def test_a_newer_format_is_left_alone(tmp_path, space, name):
    (tmp_path / name).write_text('{"format": 4}')
    assert_refused(tmp_path, space, f"{name} has format 4.*Upgrade")
    with pytest.raises(StorageError, match="has format 4"):
        store(tmp_path, space)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("cells", "18"),
        ("cell", "cube"),
        ("element", {"degree": 2}),
        ("boundaries", [1]),
        ("block_size", 2),
    ],
)
def test_wrong_types_in_the_description(tmp_path, space, key, value):
    path = tmp_path / "stored/run.json"
    document = json.loads(path.read_text())
    del document["sha256"]
    document["layout"][key] = value
    rest = json.dumps(document)[1:]
    path.write_text(f'{{"sha256": "{hashlib.sha256(rest.encode()).hexdigest()}",\n{rest}')
    assert_refused(tmp_path, space, r"run\.json is damaged: (?!its checksum)")


@pytest.mark.parametrize(
    ("name", "dataset", "change"),
    [
        ("mesh.h5", "cells", lambda cells: cells + 1),
        ("mesh.h5", "points", lambda points: points.astype(int)),
        ("solution-0001.h5", "coefficients", lambda values: values[1:]),
        ("solution-0001.h5", "record", lambda text: text.replace(b"1.0", b'"1"')),
        ("solution-0001.h5", "record", lambda text: text.replace(b'"name"', b'"title"')),
        ("solution-0001.h5", "record", lambda text: text[:-1]),
        ("solution-0002.h5", "record", lambda text: text.replace(b'"u2"', b'"u1"')),
    ],
)
def test_wrong_types_in_hdf5(tmp_path, space, name, dataset, change):
    samples.change_dataset(tmp_path / "stored" / name, dataset, change)
    assert_refused(tmp_path, space, f"{name} is damaged: (?!its checksum)")


@pytest.mark.parametrize(
    ("dataset", "change"),
    [
        ("cell_dofs", lambda dofs: np.vstack([dofs[0, ::-1], dofs[1:]])),
        ("reference_dofs", lambda points: points + 0.01),
    ],
)
def test_dofs_that_do_not_fit_the_cells_are_refused(tmp_path, space, dataset, change):
    samples.change_dataset(tmp_path / "stored/mesh.h5", dataset, change)
    with pytest.raises(StorageError, match="its dofs do not fit its cells"):
        load(tmp_path)


def test_a_boundary_outside_the_mesh_is_refused(tmp_path):
    space = square_space()
    with open_folder(tmp_path) as folder:
        folder.begin(PROBLEM, Domain(space.mesh, {"wall": np.array([0], np.int32)}), space)
    samples.change_dataset(tmp_path / "stored/mesh.h5", "boundaries/0", lambda sides: sides + 18)
    message = "'wall' holds an index out of range"
    with open_folder(tmp_path, resume=True) as folder, pytest.raises(StorageError, match=message):
        folder.stored_domain(PROBLEM)


@pytest.mark.parametrize(("name", "key"), [("seconds", "total"), ("count", "index_sum")])
def test_a_text_in_place_of_a_number_is_refused(tmp_path, space, name, key):
    safe_io.write_json(tmp_path / f"stored/{name}.json", {name: {key: "1"}})
    with pytest.raises(StorageError, match=rf"{name}\.json is damaged.*loses no solution"):
        load(tmp_path)


def test_an_unreadable_file_is_named(tmp_path, space):
    path = tmp_path / "stored/mesh.h5"
    checksum = f"sha256 {hashlib.sha256(b'no HDF5').hexdigest()}\n".encode()
    path.write_bytes(checksum.ljust(512, b"\0") + b"no HDF5")
    assert_refused(tmp_path, space, r"mesh\.h5 is damaged: (?!its checksum)")
    path.unlink()
    path.mkdir()
    assert_refused(tmp_path, space, r"cannot read .*mesh\.h5: Is a directory")


def test_an_interrupted_move_is_not_overwritten(tmp_path, space):
    (tmp_path / "previous/moving").mkdir(parents=True)
    (tmp_path / "previous/moving/results.json").write_text("oldest")
    assert store(tmp_path, space, resume=True) == []
    assert (tmp_path / "previous/1/results.json").read_text() == "oldest"
    assert len(load(tmp_path / "previous/2")) == 2


def test_a_mesh_is_matched_without_the_hint_of_its_original_cells(tmp_path, space):
    samples.change_dataset(tmp_path / "stored/mesh.h5", "original_cells", lambda cells: cells - 99)
    again = fem.functionspace(samples.scrambled(space.mesh.comm, "triangle", 3), ("Lagrange", 2))
    for number, found in enumerate(store(tmp_path, again, resume=True), 1):
        assert_sample(found.u, number)


def test_a_wrong_number_of_dofs_is_refused(tmp_path, space):
    description = safe_io.read_json(tmp_path / "stored/run.json")
    description["layout"]["dof_rows"] += 1
    safe_io.write_json(tmp_path / "stored/run.json", description)
    with pytest.raises(StorageError, match="its dofs do not fit its cells"):
        load(tmp_path)
