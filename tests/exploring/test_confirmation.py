"""The confirmation of explored classes: artefacts of the mesh are dropped or get a notice."""

from dataclasses import replace

import pytest

from nwplmm_fenicsx import Problem, Shape, Solution, SolverError, Status, explore, load, solve
from nwplmm_fenicsx.api.problems import model_of
from nwplmm_fenicsx.assessing.assessor import Assessor
from nwplmm_fenicsx.assessing.enrichment import EnrichedLevel
from nwplmm_fenicsx.exploring import confirmation
from nwplmm_fenicsx.exploring.examiner import Examiner, OutOfTime
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.searcher import Searcher

from reference import INTERVAL
from support import run_python


def line(**options):
    return Problem(Shape("interval", cells=16), f="u^3", **options)


def ring():
    return Problem(Shape("annulus", size=0.08), f="u^3", potential=1)


def assert_covered(found, accuracy):
    for humps, solution in enumerate(found, 1):
        true = humps**4 * INTERVAL[0]
        assert abs(solution.energy - true) <= solution.energy_error <= accuracy * true
        assert (solution.converged, solution.morse_index) == (True, humps)


@pytest.mark.slow
def test_bumps_that_the_mesh_holds_in_place_are_dropped_or_marked(tmp_path):
    # Two bumps rest only opposite each other, which gives them a half turn as a symmetry.
    def held_in_place(found):
        return [each for each in found if each.energy > 200 and "D2" not in each.symmetry]

    options = {"count": 3, "max_energy": 250, "plots": False}
    confirmed = explore(ring(), **options)
    assert (len(confirmed), held_in_place(confirmed)) == (3, [])
    assert held_in_place(explore(ring(), confirm=False, error=False, out=tmp_path, **options))
    (artefact,) = held_in_place(explore(ring(), out=tmp_path, resume=True, **options))
    assert any("it is an artefact of the mesh" in notice for notice in artefact.notices)


def test_true_classes_pass_without_a_notice():
    found = explore(line(), count=2)
    assert_covered(found, 1e-3)
    assert [each.notices for each in found] == [(), ()]


def test_a_class_that_cannot_be_checked_is_marked():
    (solution,) = explore(line(max_dofs=40), count=1)
    assert solution.notices[0].startswith("unconfirmed: a richer space would have more than")


def examiner_of(problem):
    level, settings = Level(model_of(problem)), SolverSettings()
    return Examiner(Assessor(level, Searcher(level.functional, settings), settings), confirm=True)


def reasons(solution):
    return [(each.kind, each.fields["reason"]) for each in solution.notices]


@pytest.fixture(scope="module")
def ground_state():
    """The examiner of a problem, and a true solution of it."""
    problem = line()
    return examiner_of(problem), solve(problem)[0]


def test_an_index_that_differs_in_the_enriched_space_is_uncertain(ground_state):
    examiner, solution = ground_state
    checked = examiner.checked(replace(solution, morse_index=2))
    assert reasons(checked) == [("index-uncertain", "differs")]
    assert checked.notices[0].fields["index"] == 1


def test_an_index_that_cannot_be_computed_there_is_uncertain(ground_state, monkeypatch):
    examiner, solution = ground_state
    monkeypatch.setattr(confirmation, "with_morse_index", lambda fine, *_: (fine, None))
    assert reasons(examiner.checked(solution)) == [("index-uncertain", "not-found")]


def test_an_eigenvalue_that_vanishes_in_the_enriched_space_is_suspect(ground_state, monkeypatch):
    def nearly_degenerate(fine, *_):
        return replace(fine, morse_index=1, nearest_eigenvalue=1e-6), None

    examiner, solution = ground_state
    monkeypatch.setattr(confirmation, "with_morse_index", nearly_degenerate)
    assert reasons(examiner.checked(solution)) == [("unconfirmed", "held-by-mesh")]


def test_a_class_stays_unconfirmed_if_newtons_method_fails(ground_state, monkeypatch):
    def break_down(*_):
        raise SolverError("the linear solver failed")

    examiner, solution = ground_state
    monkeypatch.setattr(EnrichedLevel, "follow", break_down)
    assert reasons(examiner.checked(solution)) == [("unconfirmed", "solver-failed")]
    monkeypatch.setattr(
        EnrichedLevel, "follow", lambda *_: Solution(name="u1", status=Status.STALLED)
    )
    assert reasons(examiner.checked(solution)) == [("unconfirmed", "lost")]


def test_a_confirmation_that_ran_out_of_time_is_completed_later(ground_state):
    def interrupt():
        raise OutOfTime

    examiner, solution = ground_state
    cut_short = examiner.checked(solution, check_interrupt=interrupt)
    assert reasons(cut_short) == [("unconfirmed", "out-of-time")]
    assert examiner.completed(cut_short).notices == ()


def test_a_spike_of_one_node_whose_energy_does_not_settle_is_dropped():
    # The true spike is 0.003 wide, and a cell is thirty times as wide.
    problem = Problem(Shape("interval", cells=20), diffusion=1e-5, potential=1, f="u^3")
    (spike,) = solve(problem, Search(seed="exp(-x^2 / 0.001)"))
    examiner = examiner_of(problem)
    assert spike.converged and examiner.checked(spike) is None
    assert ("unconfirmed", "artefact") in reasons(examiner.completed(spike))


def test_a_spike_is_kept_if_the_second_enrichment_is_impossible_or_fails(ground_state, monkeypatch):
    def only_once(enriched, *arguments):
        if enriched.level.functional.dofs.degree > 3:
            calls.append(arguments)
            raise SolverError("the linear solver failed")
        return follow(enriched, *arguments)

    (examiner, solution), follow, calls = ground_state, EnrichedLevel.follow, []
    monkeypatch.setattr(confirmation, "roughness", lambda *_: 1.0)
    monkeypatch.setattr(EnrichedLevel, "follow", only_once)
    assert examiner_of(line(max_dofs=55)).checked(solution).notices == ()
    assert not calls
    assert examiner.checked(solution).notices == ()
    assert len(calls) == 1


def test_a_solution_without_an_index_is_confirmed_without_one(ground_state):
    examiner, solution = ground_state
    checked = examiner.checked(replace(solution, morse_index=None))
    assert (checked.morse_index, checked.notices) == (None, ())


def test_a_level_that_cannot_be_refined_confirms_nothing(ground_state):
    examiner = examiner_of(line())
    examiner.assessor.level.why_no_refinement = "it is tied to its mesh"
    assert reasons(examiner.checked(ground_state[1])) == [("unconfirmed", "unavailable")]


def test_classes_are_refined_and_resumed(tmp_path):
    options = {"out": tmp_path, "resume": True, "plots": False}
    (rough,) = explore(line(accuracy=1e-9, max_dofs=50), count=1, **options)
    assert rough.status is Status.UNRESOLVED
    first = explore(line(accuracy=1e-7), count=2, **options)
    assert_covered(first, 1e-7)
    more = explore(line(accuracy=1e-7), count=3, **options)
    assert_covered(more, 1e-7)
    assert [each.seconds for each in more[:2]] == [each.seconds for each in first]
    assert [each.notices for each in more] == [()] * 3


@pytest.mark.slow
def test_ranks_with_a_copy_of_the_problem_each_refine_their_classes(tmp_path):
    code = """
        import sys
        from nwplmm_fenicsx import Problem, Shape, explore

        problem = Problem(Shape("square", cells=12), f="u^3", accuracy=1e-6)
        for count in (2, 4):
            explore(problem, count=count, out=sys.argv[1], resume=True, plots=False)
    """
    run_python(2, code, tmp_path)
    found = load(tmp_path)
    assert len({round(each.energy, 2) for each in found}) == 4
    assert all(each.converged and each.energy_error <= 1e-6 * each.energy for each in found)
    assert (found[0].morse_index, found[0].symmetry) == (1, "D4")
