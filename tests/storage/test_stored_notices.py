"""Notices keep their kinds and fields in an output folder, and old folders get the right kinds."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from nwplmm_fenicsx.branches.continuation_state import ContinuationState, TracedBranch
from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.errors import StorageError
from nwplmm_fenicsx.notices import Kind, Notice, fields_of, has_notice, kind_of
from nwplmm_fenicsx.storage import safe_io
from nwplmm_fenicsx.storage.loading import load
from nwplmm_fenicsx.storage.migration import notice_from_sentence

from display.released_notices import RELEASED, REWORDED
from display.samples import fold_diagram
from storage.samples import PROBLEM, change_dataset, open_folder, snapshot, solution, square_space

TRACE = {**PROBLEM, "kind": "trace", "trace": {"parameter": "p", "range": [0, 3]}}
NOTICES = (
    Notice(Kind.UNRESOLVED, reason="max-dofs", max_dofs=np.int64(900)),
    Notice(Kind.STRATEGIES_TRIED, strategies=["first", "second"]),
    Notice(Kind.MOVED),
    "moved: a plain string is not read",
)
KINDS = ["unresolved", "strategies-tried", "moved", "other"]


def data(notices):
    return [(str(each), kind_of(each), fields_of(each)) for each in notices]


def run_trace(path, *, resume, notices=NOTICES):
    """Save a solution, a branch and an event, unless they are stored. Return all three."""
    space = square_space()
    with open_folder(path, resume=resume) as folder:
        solutions = folder.begin(TRACE, Domain(space.mesh), space)
        progress = folder.read_continuation(pytest.fail)
        if not resume:
            solutions, diagram = (
                [solution(space, 1, notices=notices)],
                fold_diagram(notices=notices),
            )
            branch = TracedBranch("b1", None, 0, 0, None, [])
            branch = replace(branch, points=[*diagram.branches[0].points], notices=[*notices])
            progress = ContinuationState([branch], [*diagram.events])
        folder.save(solutions[0])
        folder.save_continuation(progress, pytest.fail)
    return solutions[0], progress.branches[0], progress.events[0]


def test_notices_are_stored_resumed_stored_again_and_loaded(tmp_path):
    run_trace(tmp_path, resume=False)
    resumed = run_trace(tmp_path, resume=True)
    loaded = load(tmp_path)
    for each in (*resumed, loaded[0], loaded.branches[0], loaded.events[0]):
        assert data(each.notices) == data(NOTICES)
    results = json.loads((tmp_path / "results.json").read_text())
    for key in ("solutions", "branches", "events"):
        (entry,) = results[key]
        assert (entry["notices"], entry["notice_kinds"]) == (list(NOTICES), KINDS)
    assert results["format"] == 1, "older releases ignore the new key"


def test_a_field_that_is_not_finite_becomes_none(tmp_path):
    notice = Notice(Kind.MESH_TOO_COARSE, reason="steep", fraction=math.inf)
    run_trace(tmp_path, resume=False, notices=(notice,))
    (loaded,) = load(tmp_path)[0].notices
    assert (loaded, loaded.fields) == (notice, {"reason": "steep", "fraction": None})


def change_record(path, where, change):
    """Change the stored record of the solution, the branch or the event, with a right checksum."""

    def changed(text):
        change(record := json.loads(text))
        return json.dumps(record)

    if where == "solution":
        change_dataset(path / "stored/solution-0001.h5", "record", changed)
    else:
        content = safe_io.read_json(path / "stored/trace.json")
        change(content["trace"][where][0])
        safe_io.write_json(path / "stored/trace.json", content, 3)


def test_a_kind_of_a_later_release_keeps_its_sentence(tmp_path):
    run_trace(tmp_path, resume=False)
    change_record(tmp_path, "solution", lambda record: record.update(notice_kinds=["new"] * 4))
    (loaded,) = load(tmp_path)
    assert (loaded.notices, loaded.notice_kinds) == (NOTICES, ("other",) * 4)


@pytest.mark.parametrize("where", ["solution", "tracks", "events"])
def test_malformed_notices_are_refused_whole(tmp_path, where):
    run_trace(tmp_path, resume=False)
    name = "stored/solution-0001.h5" if where == "solution" else "stored/trace.json"
    good = (tmp_path / name).read_bytes()
    for change in [
        lambda record: record["notice_kinds"].pop(),
        lambda record: record["notice_fields"].append({}),
        lambda record: record.pop("notice_kinds"),
        lambda record: record.pop("notice_fields"),
        lambda record: record.update(notices="four"),
        lambda record: record.update(notices=[1] * 4),
        lambda record: record.update(notice_kinds=[1] * 4),
        lambda record: record.update(notice_fields=[[]] * 4),
        lambda record: record.update(notice_fields=None),
    ]:
        (tmp_path / name).write_bytes(good)
        change_record(tmp_path, where, change)
        before = snapshot(tmp_path)
        for attempt in (lambda: load(tmp_path), lambda: run_trace(tmp_path, resume=True)):
            with pytest.raises(StorageError, match=f"{name} is damaged: .*notice"):
                attempt()
        assert snapshot(tmp_path) == before


def test_the_released_sentences_get_their_kinds():
    for kind, fields, sentence in RELEASED + REWORDED:
        notice = notice_from_sentence(sentence)
        assert (notice, notice.kind) == (sentence, kind)
        is_late = fields.get("reason") == "out-of-time"
        assert has_notice([notice], Kind.UNCONFIRMED, "out-of-time") == is_late
    assert notice_from_sentence("dropped part.msh: it has no end").kind is Kind.MESH_FILE
    assert notice_from_sentence("something else: of 0.5: unknown").kind is Kind.OTHER


@pytest.mark.parametrize(
    ("folder", "kinds"),
    [
        ("format-1/solved", [(), ("nearly-degenerate", "unexpected-index")]),
        ("format-2/refined", [(), ("unresolved",)]),
    ],
)
def test_the_notices_in_released_folders_get_their_kinds(folder, kinds):
    path = Path(__file__).parent / folder
    loaded = load(path)
    assert [each.notice_kinds for each in loaded] == kinds
    listed = json.loads((path / "results.json").read_text())["solutions"]
    assert [list(each.notices) for each in loaded] == [entry["notices"] for entry in listed]
