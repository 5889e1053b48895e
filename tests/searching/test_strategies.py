"""The loop over the strategies, and for each fallback a problem that is solved only by it."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from scipy.integrate import solve_bvp, trapezoid

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx import Search
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.searching import single_level
from nwplmm_fenicsx.searching.diagnosis import NoStartingPoint
from nwplmm_fenicsx.searching.solver_state import Outcome
from nwplmm_fenicsx.searching.strategies import STRATEGIES, Strategy, local_minimax

import reference
from support import ROOT

LINE = lmm.Shape("interval", cells=16)
BARE = {"morse": False, "error": False, "max_iterations": 120}
LOW = Search("low", goal="minimum")


def cubic(c=0, a=0, d=0, b=0, **more):
    """-u″ = c + a u + d u² + b u³. All such problems share their compiled forms."""
    parameters = {"a": a, "b": b, "c": c, "d": d}
    return lmm.Problem(LINE, f="a * u + b * u^3 + c + d * u^2", parameters=parameters, **more)


def ending_as(result, **more):
    """A strategy that ends with this status, returns None, or raises this error."""

    def run(_):
        if isinstance(result, Exception):
            raise result
        return result and Outcome(None, result)

    return replace(Strategy(str(result), lambda _: True, run), **more)


@pytest.fixture
def solve_with(monkeypatch):
    def solve(*strategies):
        monkeypatch.setattr(single_level, "STRATEGIES", strategies)
        return lmm.solve(cubic(b=1), **BARE)[0]

    return solve


def test_the_first_strategy_that_applies_and_converges_ends_the_search(solve_with):
    never = AssertionError("this strategy must not run")
    solution = solve_with(
        ending_as(never, applies=lambda _: False),
        ending_as(NoStartingPoint("no peak")),
        ending_as(None),
        ending_as(Status.STALLED),
        Strategy("mine", lambda context: context.status is Status.STALLED, local_minimax),
        ending_as(never),
    )
    assert (solution.status, solution.notices) == ("converged", ())
    assert solution.energy == pytest.approx(reference.INTERVAL[0], rel=1e-4)


@pytest.mark.parametrize(("supersedes", "status"), [(False, "stalled"), (True, "drifted")])
def test_a_failed_search_says_what_was_tried(solve_with, supersedes, status):
    solution = solve_with(
        ending_as(Status.STALLED),
        ending_as(Status.COLLAPSED, applies=lambda _: False),
        ending_as(lmm.InputError("too late")),
        ending_as(Status.DRIFTED, supersedes=supersedes),
    )
    assert (solution.status, solution.notice_kinds) == (status, ("strategies-tried",))
    assert solution.notices[0].fields == {"strategies": ["stalled", "too late", "drifted"]}
    assert solution.notices[0].endswith("in turn: stalled, too late, drifted")


def test_a_search_that_cannot_begin_is_an_error(solve_with):
    with pytest.raises(lmm.InputError, match="second reason"):
        solve_with(*(ending_as(NoStartingPoint(f"{k} reason")) for k in ("first", "second")))
    with pytest.raises(lmm.InputError, match="bad input"):
        solve_with(ending_as(lmm.InputError("bad input")), ending_as(Status.STALLED))


def test_the_manual_lists_the_strategies_in_their_order():
    page = (ROOT / "docs" / "landscapes.md").read_text()
    places = [page.index(f"\n| {strategy.name} |") for strategy in STRATEGIES]
    assert places == sorted(set(places))


def energy_by_collocation(solution, coefficients, boundary):
    """Solve the same equation with SciPy's collocation method, from a solution as the guess."""
    f, held = np.polynomial.Polynomial(coefficients), int(boundary == "neumann")
    x = solution.u.function_space.tabulate_dof_coordinates()[:, 0]
    x, u = np.sort(x), solution.u.x.array[np.argsort(x)]
    found = solve_bvp(
        lambda _, y: [y[1], -f(y[0])],
        lambda left, right: [left[held], right[held]],
        x,
        [u, np.gradient(u, x)],
        tol=1e-6,
    )
    assert found.success
    u, slope = found.sol(x := np.linspace(-1, 1, 2001))
    return trapezoid(slope**2 / 2 - f.integ()(u), x)


def bump(amplitude):
    u = fem.Function(cubic().space)
    u.interpolate(lambda x: amplitude * (1 - x[0] ** 2) * (1 + 0.3 * x[0]))
    return u


PLATEAU, PASS = replace(LOW, seed="(1 - x^2)^0.2"), Search("pass", base="low")
# For each fallback: the coefficients of f from the constant one up, the searches, and more options.
RESCUES = {
    "local minimax from the start": ((0, 0.5, 0, 1), lambda: [Search(start=bump(0.01))], {}),
    "saddle dynamics from the base": (
        (0, -18, 78, -60),
        lambda: [PLATEAU, PASS],
        {"method": "lbfgs", "boundary": "neumann"},
    ),
    "saddle dynamics to the index": ((0, 12, 0, -12), lambda: [LOW, PASS], {}),
    "continued saddle dynamics": ((0, -25, 125, -100), lambda: [LOW, replace(PASS, seed="x")], {}),
    "saddle dynamics from u = 0": ((0.5, 5, 0, 1), list, {}),
    "saddle dynamics to index 1": ((4, -1, 0, 1), list, {}),
    "local minimax from the lowest solution": (
        (0.5, 5, 0, 1),
        lambda: [Search(seed="x")],
        {"boundary": "neumann"},
    ),
}


@pytest.mark.parametrize("name", RESCUES)
def test_a_fallback_turns_a_failure_into_a_solution(name, monkeypatch):
    coefficients, searches, options = RESCUES[name]
    boundary, method = options.get("boundary", "dirichlet"), options.get("method", "auto")
    problem, names = cubic(*coefficients, boundary=boundary), [each.name for each in STRATEGIES]
    *earlier, search = searches() or [Search()]
    if earlier:
        search = replace(search, base=lmm.solve(problem, earlier, **BARE)[0])
    for with_it in (False, True):
        monkeypatch.setattr(single_level, "STRATEGIES", STRATEGIES[: names.index(name) + with_it])
        solution = lmm.solve(problem, search, method=method, **BARE)[0]
        assert solution.converged == with_it
    exact = energy_by_collocation(solution, coefficients, boundary)
    assert solution.energy == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_the_minimax_from_a_start_may_have_a_base(method):
    searches = [LOW, Search("pass", start=bump(1.2), base="low")]
    solution = lmm.solve(cubic(0.3, -1, 0, 1), searches, method=method, **BARE)["pass"]
    exact = energy_by_collocation(solution, (0.3, -1, 0, 1), "dirichlet")
    assert solution.converged and solution.energy == pytest.approx(exact, rel=1e-3)


def test_a_minimax_from_a_base_meets_the_tolerance_of_its_solution():
    """The pass is nearer to 0 than to the base, so the minimax alone would stop too early."""
    searches = [LOW, replace(PASS, seed="x^2 - 1")]
    solution = lmm.solve(cubic(1, 12, 0, -12), searches, method="lbfgs", **BARE)["pass"]
    exact = energy_by_collocation(solution, (1, 12, 0, -12), "dirichlet")
    assert solution.converged and solution.energy == pytest.approx(exact, rel=5e-3)
    assert [record.phase for record in solution.history[:: solution.iterations]] == [
        "minimax",
        "newton",
    ]


def test_a_minimax_from_a_base_may_find_no_first_peak():
    solution = lmm.solve(cubic(c=0.5, d=1), [LOW, replace(PASS, seed="x")], **BARE)["pass"]
    assert (solution.status, solution.u) == ("collapsed", None)


def test_a_climb_from_a_well_goes_towards_zero():
    problem = lmm.Problem(LINE, f="sign(u) * abs(u)^0.5 - u^3", boundary="neumann")
    found = lmm.solve(problem, [LOW, replace(PASS, seed="x^2 - 1")], **BARE)
    # The wells are u = ±1, where the energy is 2 (1/4 - 2/3).
    assert found.converged and found["low"].energy == pytest.approx(-5 / 6)
    assert found["pass"].min == pytest.approx(-found["pass"].max)


def test_a_descent_between_dirichlet_values_ends_in_one_well():
    (solution,) = lmm.solve(cubic(a=40, b=-40, boundary={"value": 1}), LOW, **BARE)
    assert (solution.min, solution.max) == pytest.approx((1, 1))


def test_a_search_that_stalls_at_the_end_of_f_says_so():
    problem = lmm.Problem(LINE, f="5 + sqrt(1 - u)")
    (solution,) = lmm.solve(problem, LOW, **BARE)
    assert solution.notice_kinds == ("undefined-nearby", "strategies-tried")


def test_mirror_images_of_an_indefinite_problem_get_mirrored_solutions():
    left, right = (
        lmm.solve(lmm.Problem(LINE, f="4 * u + (1 + t * x) * u^3", parameters={"t": t}), **BARE)[0]
        for t in (-0.3, 0.3)
    )
    assert left.converged and left.energy == pytest.approx(right.energy, rel=1e-9)
    assert (left.min, left.max) == pytest.approx((right.min, right.max), rel=1e-6)


def test_the_constant_solution_may_be_a_base_or_the_answer():
    problem = lmm.Problem(LINE, f="5 * ((u - 300) - (u - 300)^3)", boundary={"value": 300})
    searches = [
        Search("constant", seed="300", index=1),
        Search("well", base="constant", index=0, seed="x"),
        Search("back", base="well"),
    ]
    found = lmm.solve(problem, searches, **BARE)
    # 0.8056029 is the maximum of the positive solution of -u″ = 5 (u - u³), by shooting.
    amplitudes = [max(each.max - 300, 300 - each.min) for each in found]
    assert found.converged and amplitudes == pytest.approx([0, 0.8056029, 0], abs=1e-5)
    convex = lmm.Problem(LINE, f="-5 * (u - 300) - (u - 300)^3", boundary={"value": 300})
    assert [each.max for each in lmm.solve(convex, [Search(), LOW], **BARE)] == [300, 300]
    with pytest.raises(lmm.InputError, match="no peak along the seed"):
        lmm.solve(convex, Search(index=2), **BARE)


@pytest.mark.parametrize(
    ("coefficients", "searches", "cause"),
    [
        ((0, 0, 0, 1), [Search(index=40)], "exceeds the number of unknowns"),
        ((0.5, 0, 1), [LOW, replace(PASS, seed="x^2 - 1")], "seen from the base"),
        ((0, 0, 0, 1), [Search(), Search("u2", support=["u1"], start="u1")], "lies in the support"),
    ],
)
def test_why_a_strategy_cannot_begin(coefficients, searches, cause):
    with pytest.raises(lmm.InputError, match=cause):
        lmm.solve(cubic(*coefficients), searches, **BARE)


def test_the_notices_of_a_search_are_data():
    searches = [Search(), Search("u2", support=["u1", "u1"], seed="x")]
    (notice,) = lmm.solve(cubic(b=1), searches, **BARE)["u2"].notices
    assert (notice.kind, notice.fields) == ("dependent-support", {"entry": "u1"})
    zero, _ = lmm.solve(cubic(a=5, b=-5), Search(index=1), **BARE)[0].notices
    assert (zero.kind, zero.fields) == ("reached-zero", {"reason": "pass", "index": 1, "energy": 0})
    (solution,) = lmm.solve(cubic(c=0.5, d=1), Search(seed="x^2 - 1"), **BARE)
    assert (solution.status, solution.notice_kinds) == ("converged", ("began-downhill",))
