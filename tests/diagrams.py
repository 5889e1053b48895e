"""Tracing in the parameter p, and the check of a diagram's events."""

from dataclasses import replace

import nwplmm_fenicsx as lmm

FOLD, CROSSING = "fold", "branch-point"


def traced(domain, f, start, bounds, equation=(), searches=(), **options):
    problem = lmm.Problem(domain, f=f, parameters={"p": start}, **dict(equation))
    return lmm.trace(problem, searches, parameter="p", range=bounds, **options)


def check(diagram, events, *, digits=1e-11, within=1e-3):
    """`events` holds the kind, the parameter and the multiplicity of all of them."""
    found = sorted(diagram.events, key=lambda each: each.parameter)
    assert len(found) == len(events)
    for event, (kind, value, multiplicity) in zip(
        found, sorted(events, key=lambda e: e[1]), strict=True
    ):
        assert (event.kind, event.multiplicity, event.notices) == (kind, multiplicity, ())
        assert abs(event.parameter - value) <= event.parameter_error + digits * abs(value)
        assert event.parameter_error <= within * abs(value or 1e-3)
    assert not any(each.notices for each in diagram.branches)
    assert (diagram.failed_checks, diagram.converged) == ((), True)


def override(monkeypatch, module, **thresholds):
    """Give some thresholds of a module other values, for one test."""
    monkeypatch.setattr(module, "THRESHOLDS", replace(module.THRESHOLDS, **thresholds))


def ends_of(diagram):
    return [(each.begin, each.end) for each in diagram.branches]
