"""The parts of a search, called directly: seeds, the landscape, the solver state, coarse levels."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx import Search
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.levels.coarsening import coarsen
from nwplmm_fenicsx.minimax.methods import METHODS
from nwplmm_fenicsx.minimax.monitor import Tolerances
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching import landscape, nested_iteration
from nwplmm_fenicsx.searching.diagnosis import no_peak
from nwplmm_fenicsx.searching.nested_iteration import NestedIteration
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.seeds import direction_from, vector_from
from nwplmm_fenicsx.searching.solver_state import SolverState

import reference

LINE = lmm.Shape("interval", cells=16)


def ignore(*_):
    pass


def searcher_for(f, *, levels=1, **equation):
    model = implementation_of(lmm.Problem(LINE, f=f, **equation))
    functional = model.functional()
    if levels == 2:
        _, functional.coarser = coarsen(model, functional)
    return Searcher(functional, SolverSettings())


def state_of(searcher):
    return SolverState(searcher.functional, METHODS["auto"], Tolerances(), lambda: None, ignore)


def test_a_method_is_a_name_or_a_method():
    with pytest.raises(lmm.InputError, match="must be a name or a Method"):
        lmm.solve(lmm.Problem(LINE, f="u^3"), method=3)


@pytest.mark.parametrize(
    ("search", "cause"),
    [
        (Search(support=["u0"]), "unknown solution"),
        (Search(seed=["x", "x"]), "the seed has 2 components, and u has 1"),
        (Search(base=lambda x: np.full_like(x[0], np.nan)), "infinite or undefined somewhere"),
    ],
)
def test_faulty_initial_data_are_refused(search, cause):
    with pytest.raises(lmm.InputError, match=cause):
        searcher_for("u^3").run(search, {}, ignore)


def test_an_expression_needs_lagrange_elements():
    u = fem.Function(fem.functionspace(lmm.Shape("square", cells=2).mesh(), ("N1curl", 1)))
    energy = (ufl.curl(u) ** 2 + u**2) / 2 * ufl.dx
    with pytest.raises(lmm.InputError, match="need Lagrange elements"):
        vector_from(implementation_of(lmm.VariationalProblem(energy, u)).functional(), "x")


def test_a_function_as_seed_is_measured_from_the_base():
    searcher = searcher_for("u^3")
    function = searcher.functional.function(searcher.vector("3 * (1 - x^2)"))
    data = searcher.initial_data(Search(seed=function, base=lambda x: 1 - x[0] ** 2), {})
    assert data.seed.array == pytest.approx(searcher.vector("2 * (1 - x^2)").array)


@pytest.mark.parametrize("constant", [0, 300])
def test_a_function_as_seed_may_include_the_large_constant(constant):
    functional = searcher_for("5 * ((u - 300) - (u - 300)^3)", boundary="neumann").functional
    function = fem.Function(functional.dofs.space)
    function.interpolate(lambda x: constant + x[0])
    x = functional.dofs.coordinates[0]
    assert direction_from(functional, function).array == pytest.approx(x, abs=1e-12)


def test_a_seed_must_leave_the_support_and_the_unstable_modes():
    searcher = searcher_for("u^3")
    with pytest.raises(lmm.InputError, match="lies in the support space"):
        searcher.run(Search(support=[lambda x: 1 - x[0] ** 2], seed="1 - x^2"), {}, ignore)
    with pytest.raises(lmm.InputError, match="is an unstable mode"):
        searcher_for("u^3", boundary="neumann", potential=-1).run(Search(seed="1"), {}, ignore)


def test_nothing_begins_where_the_energy_is_undefined():
    searcher = searcher_for("u^2 * sqrt(0.01 - u^2)")
    state, u = state_of(searcher), searcher.vector("1 - x^2")
    assert state.newton(u).status == "collapsed"
    with pytest.raises(lmm.InputError, match="undefined where the search would begin"):
        state.dynamics(u, [u])
    assert "it is undefined there" in str(no_peak(searcher.functional, np.nan * u))


def test_a_solution_must_lie_where_f_is_defined():
    searcher = searcher_for("u^2.5", boundary={"value": -1})
    with pytest.raises(lmm.InputError, match="it ended where u < 0"):
        searcher.run(Search(goal="minimum"), {}, ignore)


def test_a_solution_needs_an_energy(monkeypatch):
    searcher = searcher_for("u^3")
    monkeypatch.setattr(searcher.functional, "energy", lambda _: np.nan)
    with pytest.raises(lmm.InputError, match="cannot be integrated from 0"):
        searcher.run(Search(), {}, ignore)


def test_the_source_is_a_limit_where_f_is_zero_over_zero():
    assert not searcher_for("sin(u) / u").landscape.zero_solves
    assert searcher_for("sin(u)^2 / u").landscape.zero_solves


def test_zero_has_an_index_only_if_it_is_a_solution_with_a_spectrum(monkeypatch):
    def fail(*_):
        raise lmm.SolverError("no eigenvalues")

    # The eigenvalues of -u″ are (k π / 2)², so two of them lie below 12.
    assert searcher_for("u^3", potential=-12).landscape.index_of_zero == 2
    assert searcher_for("sin(u) / u").landscape.index_of_zero is None
    monkeypatch.setattr(landscape, "spectrum", fail)
    without = searcher_for("u^3", potential=-12).landscape
    assert (without.index_of_zero, without.modes) == (None, [])


def test_an_energy_that_ignores_constants_is_not_bounded():
    assert not searcher_for("-u^3 * (abs(u) < 1e-80)", boundary="neumann").landscape.bounded_below


def nested(searcher, search=None, dimension=0, observe=ignore):
    data = searcher.initial_data(search or Search(), {})
    return NestedIteration(searcher.single_level).search(data, dimension, observe)


def test_nested_iteration_shows_each_iterate_on_the_finest_level(monkeypatch):
    monkeypatch.setattr(
        nested_iteration, "THRESHOLDS", replace(nested_iteration.THRESHOLDS, smooth=1)
    )
    seen = []
    outcome = nested(
        searcher_for("u^3", levels=2), observe=lambda record, u: seen.append((record.index, u()))
    )
    assert outcome.point.energy == pytest.approx(reference.INTERVAL[0], rel=1e-4)
    assert [(index, u.size) for index, u in seen] == [(k, 33) for k in range(len(outcome.history))]


def test_nested_iteration_leaves_doubtful_searches_to_the_finest_level(monkeypatch):
    searcher, usual = searcher_for("u^3", levels=2), nested_iteration.THRESHOLDS
    assert nested(searcher, Search(seed="1 / x")) is None
    assert nested(searcher, dimension=1) is None
    assert nested(searcher, Search(seed="0")) is None
    for change in (
        {"smooth": 0},
        {"max_iterations": 1},
        {"max_corrections": 0},
        {"max_difference": 0.005},
    ):
        monkeypatch.setattr(
            nested_iteration,
            "THRESHOLDS",
            replace(usual, **{"smooth": 1, "first_change": 1} | change),
        )
        assert nested(searcher, Search(seed="1 - abs(x)")) is None, change


def test_results_are_found_by_name():
    results = lmm.Results([lmm.Solution(name=name, status="stalled") for name in "ab"], {})
    assert (repr(results), results["b"]) == ("Results(a, b)", results[1])
    with pytest.raises(KeyError, match="unknown solution"):
        results["c"]
