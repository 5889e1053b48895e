"""The continuation state and the public records, which are plain data and need no mesh."""

import json
import pickle
from dataclasses import replace

import pytest

from nwplmm_fenicsx.branches import audit, diagram
from nwplmm_fenicsx.branches.continuation_state import (
    ActiveEnd,
    ContinuationState,
    HalfBranch,
    PendingBranchPoint,
    RecordedPoint,
    TracedBranch,
)
from nwplmm_fenicsx.branches.diagram import ComputedPoint, Event
from nwplmm_fenicsx.branches.parametrized_problem import Point
from nwplmm_fenicsx.branches.plan import Plan
from nwplmm_fenicsx.notices import Kind, Notice

PLAN = Plan((0, 2))
NUMBERS = {"energy": 0.0, "max": 1.0, "min": -3.0, "measures": {"index": 1.0}}


@pytest.fixture
def progress():
    """A branch from 0 to 2, whose Morse index rises at a branch point at 1."""
    points = [
        ComputedPoint(parameter=value, morse_index=index, **NUMBERS)
        for value, index in ((0, 0), (1, 0), (2, 1))
    ]
    event = Event(
        kind="branch-point", branch="b1", parameter=1, parameter_error=0, multiplicity=1, **NUMBERS
    )
    return ContinuationState(
        branches=[TracedBranch("b1", None, 0, 0, None, [1, 1], "range", "range", points)],
        events=[event],
        recorded_points=[RecordedPoint(1, "b1", 0, turn=0, uncertainty=[0, 0])],
        half_branches=[HalfBranch(0, -1, 0), HalfBranch(0, 1, 1)],
        pending_branch_points=[PendingBranchPoint(0, 1, [0, 1], 1, 0, False)],
        last_key=1,
        stored_points={1: Point(None, 1.0)},
    )


def test_the_stored_table_has_the_keys_of_format_3(progress):
    progress.active_ends.append(ActiveEnd(1, None, 1, 0.1, 1))
    table = json.loads(json.dumps(progress.table()))
    rows = {
        "tracks": "name parent depth nullity symmetry samples begin end points notices",
        "stations": "place track index turn listed uncertainty amplitude",
        "half_branches": "station side index direction copies other merged",
        "junctions": "station beside kernel depth nullity from_the_side degenerate flat",
        "fronts": "place behind heading length half_branch since scale flat",
    }
    assert {key: " ".join(table[key][0]) for key in rows} == rows
    others = {"events", "mishaps", "failed_checks", "marks", "scouted", "count", "places"}
    assert (table.keys() - rows.keys(), table["places"]) == (others, {"1": 1.0})
    assert ContinuationState.parse(table) == replace(progress, stored_points={})


def test_the_released_names_stand_beside_the_new_ones(progress):
    result = progress.diagram([], {}, "p", PLAN.range)
    point, event = result.branches[0].points[0], result.events[0]
    assert (point.max_abs, point.height, event.max_abs, event.height) == (3, 3, 3, 3)
    assert isinstance(point, diagram.BranchPoint)
    assert repr(result) == "Diagram(1 branches, 1 events, 0 solutions)"


def test_branches_and_events_tell_the_kinds_of_their_notices(progress):
    notices = (Notice(Kind.TOO_CLOSE, value=1.0),)
    for record in (progress.branches[0].branch(), progress.events[0]):
        assert record.notice_kinds == ()
        assert pickle.loads(pickle.dumps(replace(record, notices=notices))).notice_kinds == (
            "too-close",
        )


def kinds(progress):
    return [each.kind for each in audit.failed_checks(progress, PLAN, [])]


def test_a_branch_has_to_leave_where_the_morse_index_changes(progress):
    assert kinds(progress) == []  # the branch point still waits for branch switching
    progress.pending_branch_points.clear()
    assert kinds(progress) == ["branch-point"]


def test_a_fold_has_to_be_followed_to_both_sides(progress):
    progress.recorded_points[0].turn = 1
    assert kinds(progress) == []
    progress.half_branches.pop()
    assert kinds(progress) == ["end"]


@pytest.mark.parametrize(
    ("damage", "kind"),
    [
        (lambda branch: branch.points.pop(), "end"),
        (lambda branch: setattr(branch, "end", "closed"), "end"),
        (lambda branch: setattr(branch, "end", "max-height"), "end"),
        (lambda branch: branch.points.insert(0, replace(branch.points[0], morse_index=1)), "index"),
    ],
)
def test_the_audit_notices_a_damaged_branch(damage, kind, progress):
    damage(progress.branches[0])
    (failed,) = audit.failed_checks(progress, PLAN, [])
    assert (failed.kind, failed.branch) == (kind, "b1")
