"""What a tracer is apt to get wrong, on problems whose diagrams are known in closed form.

On a short interval with no flux, the solutions are the constants that make f vanish.
"""

import csv
import json
import signal
import sys
import time

import numpy as np
import pytest
import ufl
from dolfinx import fem

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.api.tracing import Tracing
from nwplmm_fenicsx.exploring.examiner import OutOfTime
from nwplmm_fenicsx.spaces import compilation

from support import finish, run, start

slow = pytest.mark.slow
INTERVAL = lmm.Shape("interval", cells=40)
MODES = np.pi**2 / 4 * np.array([1, 4, 9])
NWPLMM = sys.executable, "-m", "nwplmm_fenicsx"
ALLEN_CAHN = """
[domain]
shape = "square"
cells = 10
[equation]
f = "p * (u - u^3)"
[parameters]
p = 1
[measures]
mass = "u^2"
"""


def traced(f, start, bounds, searches=(), domain=INTERVAL, equation=(), **options):
    problem = lmm.Problem(domain, f=f, parameters={"p": start}, **dict(equation))
    return lmm.trace(problem, searches, parameter="p", range=bounds, **options)


def of_constants(f, start, bounds, guess, **options):
    search = lmm.Search(start=lambda x: guess + 0 * x[0])
    equation = {"diffusion": 100, "boundary": "neumann"}
    return traced(f, start, bounds, search, lmm.Shape("interval", cells=4), equation, **options)


def events_of(diagram):
    return sorted((round(each.parameter, 6), each.kind) for each in diagram.events)


def test_a_closed_loop_is_traced_once():
    diagram = of_constants("1 - (u - 2)^2 - p^2", 0.3, (-2, 2), 3, at=[0])
    assert events_of(diagram) == [(-1, "fold"), (1, "fold")]
    (loop,) = diagram.branches
    assert (loop.begin, loop.end) == ("closed", "closed")
    assert loop.points[0].max == pytest.approx(loop.points[-1].max)
    assert sorted(each.max for each in diagram) == pytest.approx([1, 3])


@pytest.mark.parametrize(
    "width", [1e-3, pytest.param(1e-2, marks=slow), pytest.param(1e-1, marks=slow)]
)
def test_two_folds_within_one_step(width):
    diagram = of_constants(f"p - (u - 5)^3 + {3 * width**2} * (u - 5)", -8, (-9, 9), 3)
    assert [each.kind for each in diagram.events] == ["fold"] * 2
    assert [each.max - 5 for each in diagram.events] == pytest.approx([-width, width], rel=1e-2)


def test_two_branch_points_within_one_step():
    oblong = lmm.Shape("rectangle", width=2, height=2.002, cells=[8, 8])
    close = traced("p * (u - u^3)", 10, (10, 15), domain=oblong, depth=0)
    assert [each.multiplicity for each in close.events] == [1, 1]
    assert close.events[1].parameter - close.events[0].parameter == pytest.approx(0.0148, rel=0.02)
    # One eigenvalue dips below zero and comes back.
    dip = traced(f"({MODES[0]} + 1e-4 - (p - 0.37)^2) * u - u^3", 0, (-1, 1))
    assert [each.parameter for each in dip.events] == pytest.approx([0.36, 0.38], abs=2e-5)
    assert [(each.begin, each.end) for each in dip.branches[1:]] == [("branch-point",) * 2]


@pytest.mark.parametrize("flaw", [1e-5, pytest.param(1e-2, marks=slow)])
def test_a_step_does_not_jump_across_an_imperfect_pitchfork(flaw):
    diagram = traced(f"p * u - u^3 + {flaw}", 1, (0, 6))
    (branch,) = diagram.branches
    assert (diagram.events, branch.end) == ((), "range")
    assert {each.morse_index for each in branch.points} == {0} and branch.points[-1].max > 2


def test_a_pitchfork_is_recognised_from_its_side():
    # Here u = 0 is no solution, so the trunk u = 1 is not known beforehand.
    equation = {"boundary": {"value": 1}}
    search = lmm.Search(goal="minimum", seed="1")
    diagram = traced("p * (u - 1) - (u - 1)^3", 8, (0, 9), search, equation=equation, depth=1)
    (event,) = diagram.events
    assert (event.kind, event.branch, event.multiplicity) == ("branch-point", "b1", 1)
    assert abs(event.parameter - MODES[0]) <= event.parameter_error < 1e-5
    assert max(abs(each.max - 1) for each in diagram.branches[1].points) < 1e-6
    assert len(diagram.branches) == 2


def test_a_transcritical_branch_is_followed_both_ways():
    diagram = traced("p * u - u^2", 1, (0, 5))
    trunk, crossing = diagram.branches
    ends = sorted(
        (each.parameter, each.morse_index) for each in (crossing.points[0], crossing.points[-1])
    )
    assert ends == [(0, 1), (5, 0)]
    assert len(diagram.events) == 1 and trunk.points[-1].morse_index == 1


@slow
@pytest.mark.parametrize(
    ("f", "equation", "bounds", "exact"),
    [
        ("u - u^3", {"diffusion": "1 / p"}, (1, 25), MODES),
        ("-u^3", {"potential": "-p"}, (-400, 25), MODES),
        ("-u^3", {"boundary": {"left": "dirichlet", "right": {"flux": "p * u"}}}, (0, 2), [0.5]),
        ("p * (u - p)", {"boundary": {"value": "p"}}, (1, 2), []),
    ],
)
def test_the_parameter_may_stand_anywhere(f, equation, bounds, exact, monkeypatch):
    compiled, original = [], compilation.compile_library
    monkeypatch.setattr(
        "nwplmm_fenicsx.energies.kernel.compile_library",
        lambda *a: compiled.append(a[0]) or original(*a),
    )
    diagram = traced(f, 1, bounds, equation=equation, at=[bounds[1]])
    for event, value in zip(diagram.events, exact, strict=True):
        assert abs(event.parameter - value) <= event.parameter_error < 1e-3
    assert len(diagram) == max(len(exact), 1) and len(set(compiled)) <= 6
    for solution in diagram:
        problem = lmm.Problem(INTERVAL, f=f, parameters={"p": bounds[1]}, **equation)
        (again,) = lmm.solve(problem, lmm.Search(start=solution))
        assert (again.energy, again.morse_index) == (
            pytest.approx(solution.energy),
            solution.morse_index,
        )
        assert again.iterations <= 1


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=slow), pytest.param(2, marks=slow)])
def test_the_units_are_free(seed):
    length, amplitude, unit = (10.0 ** np.random.default_rng(seed).uniform(-9, 9, 3)).tolist()
    domain = lmm.Shape("interval", length=length, cells=40)
    f = f"p / {unit} * {amplitude / length**2} * exp(u / {amplitude})"
    diagram = traced(f, unit, (0, 10 * unit), domain=domain, max_height=4 * amplitude)
    (fold,) = diagram.events
    assert abs(fold.parameter / unit - 3.51383071912516) <= fold.parameter_error / unit < 1e-5
    plain = traced("p * exp(u)", 1, (0, 10), domain=lmm.Shape("interval", length=1), max_height=4)
    assert len(diagram.branches[0].points) == len(plain.branches[0].points)


def test_a_prescribed_mass():
    equation = {"potential": "p", "measures": {"mass": "u^2"}}
    long = lmm.Shape("interval", length=20, cells=200)
    (soliton,) = traced("u^3", 4, (2, 9), domain=long, equation=equation, where={"mass": 10})
    # On the whole line, the mass is 4 √p.
    assert (soliton.measures["mass"], soliton.parameter) == pytest.approx((10, 6.25), rel=1e-4)
    assert soliton.measures["mass"] == pytest.approx(10, rel=1e-9)


def in_ufl(density, value=0.0):
    grid = lmm.Shape("interval", length=1, cells=40).mesh()
    u, p = fem.Function(fem.functionspace(grid, ("Lagrange", 2))), fem.Constant(grid, 1.0)
    ends = fem.locate_dofs_geometrical(u.function_space, lambda x: abs(x[0]) > 0.499)
    bcs = [fem.dirichletbc(p if value is None else value, ends, u.function_space)]
    return lmm.VariationalProblem(density(u, p) * ufl.dx(degree=8), u, bcs=bcs), p


@pytest.mark.parametrize(
    "density",
    [
        lambda u, p: u.dx(0) ** 2 / 2 - p * ufl.exp(u),
        pytest.param(lambda u, p: u.dx(0) ** 2 / (2 * p) - ufl.exp(u), marks=slow),
    ],
)
def test_a_ufl_constant(density):
    problem, p = in_ufl(density)
    (fold,) = lmm.trace(problem, parameter=p, range=(0.2, 5), max_height=3).events
    assert abs(fold.parameter - 3.51383071912516) <= fold.parameter_error < 1e-5
    assert float(p.value) == 1


def test_a_ufl_constant_as_the_dirichlet_value():
    problem, p = in_ufl(lambda u, p: u.dx(0) ** 2 / 2 - ufl.exp(u), None)
    (fold,) = lmm.trace(problem, parameter=p, range=(0, 2), max_height=5).events
    assert fold.parameter == pytest.approx(np.log(3.51383071912516), rel=1e-6)
    assert fold.parameter_error is None and "Dirichlet" in fold.notices[0]
    assert fold.notice_kinds == ("no-error-bar",)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"parameter": "q"}, "unknown parameter 'q'"),
        ({"parameter": "idle"}, "does not depend on idle"),
        ({"parameter": "split"}, "given by regions"),
        ({"range": (1, 1)}, "two different numbers"),
        ({"range": 3}, "two different numbers"),
        ({"at": [7]}, "outside the range"),
        ({"where": {"mass": 1}}, "unknown measure"),
        ({"depth": -1}, "depth"),
    ],
)
def test_bad_requests_name_the_cause(options, cause):
    problem = lmm.Problem(INTERVAL, f="p * u^3", parameters={"p": 1, "idle": 2, "split": {"a": 1}})
    with pytest.raises(lmm.InputError, match=cause):
        lmm.trace(problem, **{"parameter": "p", "range": (1, 2), **options})


def test_bad_requests_for_a_ufl_energy_name_the_cause():
    problem, p = in_ufl(lambda u, p: u.dx(0) ** 2 / 2 - ufl.exp(u))
    for parameter, cause in (("p", "must be a scalar"), (p, "does not depend on that constant")):
        with pytest.raises(lmm.InputError, match=cause):
            lmm.trace(problem, parameter=parameter, range=(1, 2))


def test_only_lagrange_elements_can_be_traced():
    grid = lmm.Shape("square", cells=2).mesh()
    u, p = fem.Function(fem.functionspace(grid, ("RT", 1))), fem.Constant(grid, 1.0)
    energy = (ufl.div(u) ** 2 + p * ufl.inner(u, u)) * ufl.dx
    with pytest.raises(lmm.InputError, match="trace needs Lagrange elements"):
        lmm.trace(lmm.VariationalProblem(energy, u), parameter=p, range=(1, 2))


def summary(diagram):
    events = [(each.kind, each.multiplicity, round(each.parameter, 6)) for each in diagram.events]
    return events, sorted(
        (round(each.energy, 6), each.morse_index, each.copies) for each in diagram
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trace")
    (folder / "a.toml").write_text(ALLEN_CAHN)
    return folder


FLAGS = "trace", "a.toml", "--parameter", "p", "--range", "-1e-1", 22, "--at", 15, 21


@pytest.fixture(scope="module")
def whole(folder):
    done = run(1, *NWPLMM, *FLAGS, "--out", "whole", cwd=folder)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Notice" not in done.stdout
    return lmm.load(folder / "whole")


@slow
def test_the_command_and_its_files(folder, whole):
    results = json.loads((folder / "whole" / "results.json").read_text())
    assert [each["parameter"] for each in results["events"]] == [e.parameter for e in whole.events]
    assert sorted(each["parameter"] for each in results["solutions"]) == [15] * 3 + [21] * 4
    points = [
        (each["name"], point["measures"]["mass"])
        for each in results["branches"]
        for point in each["points"]
    ]
    rows = csv.DictReader((folder / "whole" / "branches.csv").read_text().splitlines())
    assert [(row["branch"], float(row["measures.mass"])) for row in rows] == points
    assert all(
        (folder / "whole" / name).exists()
        for name in ("diagram.png", "pictures/b5.png", "events.csv")
    )
    assert run(1, *NWPLMM, "report", "whole", cwd=folder).returncode == 0
    assert 'alt="The bifurcation diagram"' in (folder / "whole" / "report.html").read_text()


@slow
def test_a_trace_resumes_after_kills_on_other_ranks(folder, whole):
    flags = *FLAGS, "--out", "killed", "--no-plots", "--resume"
    for ranks, files in ((2, 1), (1, 3)):
        process = start(ranks, *NWPLMM, *flags, cwd=folder)
        for _ in range(6000):
            if len(list(folder.glob("killed/stored/solution-*.h5"))) >= files:
                break
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL if ranks == 1 else signal.SIGTERM)
        assert finish(process).returncode != 0
    assert run(3, *NWPLMM, *flags, cwd=folder).returncode == 0
    assert summary(resumed := lmm.load(folder / "killed")) == summary(whole)
    assert len(resumed.branches) == len(whole.branches)


@pytest.mark.parametrize(
    ("given", "at"),
    [
        (("p * u - u^3", 1, (0, 11)), [2, 5]),
        pytest.param(("p * u + u^3 - u^5 / 4", 1, (-1, 11)), [2, 10], marks=slow),
    ],
)
def test_a_trace_resumes_from_wherever_its_time_ends(given, at, tmp_path, monkeypatch):
    whole, left = traced(*given, at=at), [0]

    def check_interrupt(_):
        left[0] -= 1
        if left[0] < 0:
            raise OutOfTime

    monkeypatch.setattr(Tracing, "_check_interrupt", check_interrupt)
    for rounds in range(1, 60):
        left[0] = 40 + 7 * rounds
        resumed = traced(*given, at=at, out=tmp_path, resume=True, plots=False)
        if left[0] >= 0:
            break
    assert rounds > 3
    assert summary(resumed) == summary(whole)
    assert [(b.begin, b.end) for b in resumed.branches] == [
        (b.begin, b.end) for b in whole.branches
    ]


@slow
def test_a_branch_point_that_the_mesh_hides_is_noticed():
    grid = lmm.Shape("square", cells=20).mesh()
    x = grid.geometry.x
    x[:, :2] += 0.03 * np.prod(1 - x[:, :2] ** 2, axis=1)[:, None] * [1, 0.4]
    diagram = traced("r^p * u^3", 0, (0, 1.5), domain=grid, depth=0)
    (notice,) = diagram.branches[1].notices
    assert diagram.branches[1].notice_kinds == ("symmetry-changes",)
    assert diagram.events == () and notice.startswith("symmetry changes: it is D1 at 1.5, and D4")
