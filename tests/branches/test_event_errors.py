"""The error bar of an event's parameter, and the notice that says why there is none."""

import numpy as np

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.branches import endings, event_errors

from diagrams import override, traced

BRATU = 3.51383071912516


def bratu(**equation):
    interval = lmm.Shape("interval", length=1, cells=6)
    return traced(interval, "p * exp(u)", 3.4, (3.4, 4), equation, max_height=1.4)


def reasons(event):
    kinds = zip(event.notice_kinds, event.notices, strict=True)
    return [(kind, notice.fields["reason"]) for kind, notice in kinds]


def test_an_accuracy_takes_further_levels():
    (fold,) = bratu(accuracy=1e-6).events
    assert abs(fold.parameter - BRATU) <= fold.parameter_error <= 1e-6 * BRATU
    assert fold.notices == ()


def test_an_accuracy_beyond_max_dofs_leaves_an_unresolved_bar():
    (fold,) = bratu(accuracy=1e-9, max_dofs=22).events
    assert (
        fold.parameter_error > 1e-9 * BRATU and abs(fold.parameter - BRATU) < fold.parameter_error
    )
    assert reasons(fold) == [("unresolved", "event")]


def test_no_enriched_level_fits_into_max_dofs():
    (fold,) = bratu(max_dofs=14).events
    assert (fold.parameter_error, reasons(fold)) == (None, [("no-error-bar", "max-dofs")])


def test_data_that_no_level_resolves_widen_the_bar():
    # The potential oscillates so fast that only its mean, which is 0, moves the fold.
    (fold,) = bratu(potential="0.1 * sin(1e6 * x)", max_dofs=400).events
    assert abs(fold.parameter - BRATU) <= fold.parameter_error
    assert fold.parameter_error > 1.5 * bratu().events[0].parameter_error


def test_data_whose_effect_has_no_bound_leave_no_bar(monkeypatch):
    monkeypatch.setattr(event_errors, "_error_of_the_data", lambda _: np.inf)
    (fold,) = bratu().events
    assert (fold.parameter_error, reasons(fold)) == (None, [("no-error-bar", "rough-data")])


def test_an_event_that_the_enriched_level_lacks_may_be_an_artefact(monkeypatch):
    monkeypatch.setattr(event_errors, "detect_events", lambda *_: [])
    diagram = bratu()
    assert (diagram.events, diagram.branches[0].end) == ((), "too-coarse")
    override(monkeypatch, endings, suspect_jump=np.inf)
    (fold,) = bratu().events
    assert (fold.parameter_error, reasons(fold)) == (None, [("no-error-bar", "event-lost")])
