"""Drawn diagrams against their closed forms. NWPLMM_DRAWS=0:500 chooses other seeds."""

import os
from itertools import pairwise

import numpy as np
import pytest

import nwplmm_fenicsx as lmm

from closed_forms import draw

SEEDS = range(*map(int, os.environ.get("NWPLMM_DRAWS", "0:12").split(":")))
FOLD_BESIDE_A_CROSSING = 228
QUICK = SEEDS if "NWPLMM_DRAWS" in os.environ else (11, FOLD_BESIDE_A_CROSSING)


def beside_a_list(drawn, event):
    """The listed values of the parameter that lie within an event's error bar."""
    values = drawn.options.get("at", ())
    return (each for each in values if abs(each - event.parameter) <= event.parameter_error)


def check_the_events(drawn, events):
    assert len(events) == len(drawn.events)
    for kind, value, u in drawn.events:
        (event,) = (
            each
            for each in events
            if each.kind == kind
            and abs(each.parameter - value) < 1e-3 * max(drawn.sp, min(abs(value), 100 * drawn.sp))
            and abs((abs(each.max) if drawn.odd else each.max) - u) < 1e-2 * drawn.unit
        )
        close = [*beside_a_list(drawn, event)]
        assert event.multiplicity == 1 and len(event.notices) >= len(close)
        assert set(event.notice_kinds) <= {"too-close"}
        rounding = 1e-14 * (abs(value) + drawn.sp)
        assert abs(event.parameter - value) <= event.parameter_error + rounding


def check_the_constants(drawn, diagram):
    for value in set(drawn.options["at"]):
        exact = [u for u in drawn.solutions(value) if abs(u) > 1e-7 * drawn.unit]
        listed = [each for each in diagram if each.parameter == value]
        found = sorted(way * each.max for each in listed for way in (1, -1)[: each.copies])
        on_an_event = any(abs(value - each) < 1e-9 * drawn.sp for _, each, _ in drawn.events)
        for event in () if on_an_event else diagram.events:
            if value in beside_a_list(drawn, event):  # the list may lack solutions beside it
                found, exact = (
                    [u for u in each if abs(abs(u) - event.max_abs) > 1e-2 * drawn.unit]
                    for each in (found, exact)
                )
        assert found == pytest.approx(sorted(exact), rel=1e-8, abs=1e-4 * drawn.unit)
    # Between any two events, each class lies on exactly one stretch.
    cuts = sorted({*drawn.options["range"], *(value for _, value, _ in drawn.events)})
    for low, high in pairwise(cuts):
        if high - low > 1e-6 * drawn.sp:
            value = low + 0.4142 * (high - low)
            exact = [u for u in drawn.solutions(value) if u >= 0 or not drawn.odd]
            values = (np.array([p.parameter for p in each.points]) for each in diagram.branches)
            assert sum(np.count_nonzero(np.diff(each > value)) for each in values) == len(exact)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=() if seed in QUICK else pytest.mark.slow)
        for seed in sorted({*SEEDS, FOLD_BESIDE_A_CROSSING})
    ],
)
def test_a_drawn_diagram_is_complete(seed):
    drawn = draw(seed)
    diagram = lmm.trace(drawn.problem, drawn.searches, parameter="p", **drawn.options)
    assert diagram.converged, f"it says that it is incomplete: {diagram.failed_checks}"
    if drawn.solutions:
        check_the_events(drawn, diagram.events)
        check_the_constants(drawn, diagram)
    else:

        def is_constant(each):
            return max(abs(each.max - drawn.events[0][2]), each.max - each.min) < 1e-3 * drawn.unit

        (constant,) = (each for each in diagram.branches if all(map(is_constant, each.points)))
        assert (constant.begin, constant.end) == ("range", "range")
        check_the_events(drawn, [*filter(is_constant, diagram.events)])
