"""The parts of an exploration, one by one."""

import time
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.assessing.assessor import Assessor
from nwplmm_fenicsx.exploring.examiner import Examiner
from nwplmm_fenicsx.exploring.exploration import Exploration, Limits
from nwplmm_fenicsx.exploring.index_sum import index_sum, index_sum_of_zero
from nwplmm_fenicsx.exploring.proposals import Proposer
from nwplmm_fenicsx.exploring.replica import Replica
from nwplmm_fenicsx.exploring.screening import THRESHOLDS as SCREENING
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.initial_data import CoarseProjections
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.single_level import SingleLevelSolver

LINE = lmm.Shape("interval", cells=24)


def examiner_of(problem):
    level, settings = Level(implementation_of(problem)), SolverSettings()
    searcher = Searcher(level.functional, settings)
    return Examiner(Assessor(level, searcher, settings, error=False), confirm=False)


def run(exploration, limits):
    return list(exploration.run(limits, time.perf_counter(), lambda *_: None, thorough=True))


def test_the_screening_gives_a_class_a_few_chances_and_then_mostly_skips_it():
    examiner = examiner_of(lmm.Problem(lmm.Shape("square", cells=48), f="u^3"))
    screening, searcher = examiner.screening, examiner.searcher
    ground, dipole = (
        searcher.initial_data(lmm.Search(positive="x > 0", negative=negative), {})
        for negative in (None, "x < 0")
    )
    count = SCREENING.chances + SCREENING.skips_per_search
    verdicts = [screening.is_worth_searching(ground, lambda: None) for _ in range(count)]
    assert np.flatnonzero(verdicts).tolist() == [*range(SCREENING.chances), count - 1]
    assert screening.is_worth_searching(dipole, lambda: None)
    screening.mark_as_found()
    assert not screening.is_worth_searching(dipole, lambda: None)
    # An exploration now skips its first search, which is for the ground state.
    assert run(Exploration(examiner, MPI.COMM_SELF, [], {}), Limits(patience_factor=0.01)) == []


def test_the_screening_leaves_a_fault_to_the_search():
    examiner = examiner_of(lmm.Problem(lmm.Shape("square", cells=48), f="-u^3"))
    data = examiner.searcher.initial_data(lmm.Search(), {})
    assert examiner.screening.is_worth_searching(data, lambda: None)


def test_the_screening_skips_nothing_that_it_cannot_judge(monkeypatch):
    examiner = examiner_of(lmm.Problem(lmm.Shape("square", cells=48), f="u^3"))
    data = examiner.searcher.initial_data(lmm.Search(), {})
    is_worth_it = partial(examiner.screening.is_worth_searching, data, lambda: None)
    with monkeypatch.context() as failing:
        stalled = SimpleNamespace(status=lmm.Status.STALLED)
        failing.setattr(SingleLevelSolver, "search", lambda *_: stalled)
        assert is_worth_it()  # the coarse level has found nothing yet
    assert is_worth_it()
    examiner.screening.mark_as_found()
    assert not is_worth_it()
    monkeypatch.setattr(CoarseProjections, "on", lambda *_, **__: None)
    assert is_worth_it()  # no coarse level holds the support


def test_a_degenerate_zero_gives_no_index_sum():
    # The least eigenvalue of -u″ on (-1, 1) is π² / 4.
    for factor, expected in (("pi^2 / 4", None), ("3", -1)):
        searcher = examiner_of(lmm.Problem(LINE, f=f"{factor} * u - u^3")).searcher
        assert index_sum_of_zero(searcher, lambda: None) == expected


def test_an_exploration_whose_time_is_up_says_so():
    exploration = Exploration(examiner_of(lmm.Problem(LINE, f="u^3")), MPI.COMM_SELF, [], {})
    assert run(exploration, Limits(seconds=1e-9)) == []
    assert exploration.reason == "the time is up"


def test_the_time_limit_ends_a_search_and_outlasts_the_patience():
    examiner, limits = (
        examiner_of(lmm.Problem(LINE, f="u^3")),
        Limits(seconds=0.3, patience_factor=1e-9),
    )
    known = run(Exploration(examiner, MPI.COMM_SELF, [], {}), Limits(count=1))
    exploration = Exploration(examiner, MPI.COMM_SELF, known, {})
    found = exploration.run(limits, time.perf_counter(), lambda *_: time.sleep(0.3), thorough=True)
    assert (list(found), exploration.reason) == ([], "the time is up")


@pytest.mark.parametrize("limit", [{"max_index": 2}, {"max_energy": 40}])
def test_a_limit_leaves_out_the_higher_classes(limit):
    exploration = Exploration(examiner_of(lmm.Problem(LINE, f="u^3")), MPI.COMM_SELF, [], {})
    found = run(exploration, Limits(patience_factor=0.1, **limit))
    assert sorted(each.morse_index for each in found) == [1, 2]


def test_an_artefact_is_examined_once_and_never_listed(monkeypatch):
    examiner, examined = examiner_of(lmm.Problem(LINE, f="u^3")), []
    monkeypatch.setattr(examiner, "checked", lambda solution, *_: examined.append(solution))
    exploration = Exploration(examiner, MPI.COMM_SELF, [], {})
    assert run(exploration, Limits(max_index=1, patience_factor=0.1)) == []
    assert [each.morse_index for each in examined] == [1]
    assert exploration.catalogue.has_rejected
    assert exploration.reason == "the last 10 searches found nothing new"


def test_where_zero_is_no_solution_the_searches_start_from_the_minimum():
    examiner = examiner_of(lmm.Problem(LINE, f="u^3 + 0.1"))
    run(Exploration(examiner, MPI.COMM_SELF, [], {}), Limits(count=3))
    catalogue, searcher = examiner.catalogue, examiner.searcher
    assert catalogue.solutions["u1"].morse_index == 0
    proposer = Proposer(catalogue, searcher, {"": 9})
    proposals = [proposer.propose("new", None) for _ in range(30)]
    bases = {(parent, search.base) for parent, search in proposals if search.index is None}
    assert bases - {("", None)} == {(name, "u1") for name in catalogue.entries}


def test_the_index_sum_counts_copies_and_refuses_a_degenerate_class():
    minimum = lmm.Solution(
        name="u", status=lmm.Status.CONVERGED, morse_index=0, copies=2, nearest_eigenvalue=0.5
    )
    assert index_sum(-1, [minimum]) == 1
    assert index_sum(-1, [replace(minimum, nearest_eigenvalue=1e-7)]) is None


def test_a_replica_matches_unknowns_by_their_positions():
    def dofs_on(moved):
        line = mesh.create_unit_interval(MPI.COMM_SELF, 6)
        line.geometry.x[:, 0] = moved(line.geometry.x[:, 0])
        return implementation_of(lmm.Problem(line, f="u^3")).functional().dofs

    forwards, backwards, other = map(dofs_on, (np.positive, lambda x: 1 - x, np.square))
    u, expected = fem.Function(forwards.space), fem.Function(backwards.space)
    for each in (u, expected):
        each.interpolate(lambda x: np.exp(x[0]))
    replica = Replica.match(forwards, backwards)
    assert replica.gathered(u).x.array == pytest.approx(expected.x.array)
    assert replica.distributed(expected).x.array == pytest.approx(u.x.array)
    assert Replica.match(forwards, other) is None
