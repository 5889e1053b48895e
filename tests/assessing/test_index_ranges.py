"""The range of a Morse index, against spectra that are known."""

import csv
import json
import shutil

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import brentq
from scipy.special import jnp_zeros

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.assessing import index_range

from reference import demo
from support import ROOT, run_python

# Those of -Δ with Neumann conditions, on (-1, 1), on its square and on the unit disk.
ON_INTERVAL = (np.arange(20) * np.pi / 2) ** 2
ON_SQUARE = np.sort(np.add.outer(ON_INTERVAL, ON_INTERVAL), axis=None)
ON_DISK = np.sort(
    [0, *(z**2 for m in range(9) for z in jnp_zeros(m, 4) for _ in range(1 + (m > 0)))]
)
# The first above 0 on the L of three unit squares, from Dauge's benchmark for Maxwell's equations.
ON_L = 1.47562182408


def constant(shape, q, value=1, **keys):
    """u = `value` solves it, and its index is the number of eigenvalues below q."""
    f = f"q * (u - {value}) + (u - {value})^2"
    problem = lmm.Problem(shape, f=f, parameters={"q": q}, boundary="neumann", **keys)
    return problem, lmm.Search(start=lambda x: np.full(x.shape[1], float(value)))


def check(solution, true):
    least, largest = solution.morse_index_range
    assert solution.converged
    assert least <= true <= largest
    assert least <= solution.morse_index <= largest
    assert any("nearly degenerate" in each for each in solution.notices) == (least < largest)
    return least == largest


def between(cells=8, **keys):
    """Between the third eigenvalue and that of the mesh: the index is 3, and 2 on the mesh."""
    return constant(lmm.Shape("interval", cells=cells), 1.01 * np.pi**2, degree=1, **keys)


def drawn(generator, kinds):
    kind, degree = generator.choice(kinds), int(generator.integers(1, 4))
    cells = int(generator.integers(1, 20 if kind == "interval" else 7))
    shape, exact = {
        "interval": (lmm.Shape("interval", cells=cells), ON_INTERVAL),
        "triangles": (lmm.Shape("square", cells=cells), ON_SQUARE),
        "quadrilaterals": (lmm.Shape("square", cells=cells, cell="quadrilateral"), ON_SQUARE),
        "strips": (lmm.Shape("square", cells=[2 * cells, 1]), ON_SQUARE),
        "disk": (lmm.Shape("disk", size=1 / cells**0.7), ON_DISK),
    }[kind]
    gap = generator.choice([-1, 1]) * 10 ** generator.uniform(-6, -0.7)
    q = exact[generator.integers(1, 8)] * (1 + gap)
    return *constant(shape, q, degree=degree), int((exact < q).sum())


@pytest.mark.parametrize(
    ("kinds", "count"),
    [
        (["interval"], 20),
        pytest.param(["triangles", "quadrilaterals", "strips", "disk"], 30, marks=pytest.mark.slow),
    ],
)
def test_the_true_index_lies_in_the_range(kinds, count):
    generator, wrong_on_the_mesh = np.random.default_rng(0), 0
    for draw in range(count):
        problem, search, true = drawn(generator, kinds)
        (solution,) = lmm.solve(problem, search, error=draw % 2 == 0)
        check(solution, true)
        wrong_on_the_mesh += solution.morse_index != true
    assert wrong_on_the_mesh >= count / 5


@pytest.mark.parametrize("gap", [-1e-3, -1e-9, 1e-9, 1e-3])
def test_beside_an_eigenvalue_of_the_mesh(gap):
    cosine = np.cos(np.pi / 4)
    discrete = 6 * 4**2 * (1 - cosine) / (2 + cosine)
    problem, search = constant(lmm.Shape("interval", cells=8), discrete * (1 + gap), degree=1)
    check(*lmm.solve(problem, search), 3)


@pytest.mark.parametrize("value", [1, 1000])
@pytest.mark.parametrize(("gap", "true"), [(-1e-3, 2), (1e-3, 3), (-0.3, 2), (0.3, 3)])
def test_the_range_is_closed_where_the_mesh_can_tell(gap, true, value):
    problem, search = constant(lmm.Shape("interval", cells=24), np.pi**2 * (1 + gap), value)
    assert check(*lmm.solve(problem, search), true)


def test_a_wave_that_one_cubic_cell_holds_only_as_a_parabola():
    q = 1.002 * np.pi**2
    shape = lmm.Shape("square", cells=1, cell="quadrilateral")
    (solution,) = lmm.solve(*constant(shape, q, degree=3))
    check(solution, int((q > ON_SQUARE).sum()))


def test_eigenvalues_on_both_sides_of_zero_are_uncertain():
    # A rectangle whose two lowest waves lie just below and just above q.
    shape = lmm.Shape("rectangle", width=2, height=2 - 2e-9, cells=[4, 4], cell="quadrilateral")
    (solution,) = lmm.solve(*constant(shape, np.pi**2 / 4 * (1 + 1e-9), degree=3))
    assert solution.morse_index_range == (1, 3)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_mode_that_is_singular_where_u_is_smooth(degree):
    for gap in (1e-4, 3e-3):
        shape = lmm.Shape("lshape", size=0.4)
        check(*lmm.solve(*constant(shape, ON_L * (1 + gap), degree=degree)), 2)


@pytest.mark.parametrize("place", [0.002, 0.13, 0.249])
def test_a_jump_of_the_diffusion_that_u_does_not_feel(place):
    def mismatch(k):
        left, right = k * (1 + place), k / 3 * (1 - place)
        return np.sin(left) * np.cos(right) + 3 * np.cos(left) * np.sin(right)

    first = brentq(mismatch, 1, 3) ** 2
    for gap, true in (-3e-4, 1), (3e-4, 2):
        shape, jump = lmm.Shape("interval", cells=8), f"1 + 8 * (x > {place})"
        check(*lmm.solve(*constant(shape, first * (1 + gap), diffusion=jump)), true)


def test_a_jump_between_cells_leaves_the_index_certain():
    # The first wave is cos(k (x + 1)) on the left, and three times as long on the right.
    first = brentq(lambda k: np.tan(k) + 3 * np.tan(k / 3), 1.6, 3) ** 2
    shape, jump = lmm.Shape("interval", cells=16), "1 + 8 * (x > 0)"
    assert check(*lmm.solve(*constant(shape, first * 1.001, diffusion=jump)), 2)


def test_a_solution_that_is_not_isolated_has_no_certain_index():
    # E″ vanishes on the constants at u = 1, which Newton's method only creeps towards.
    problem = lmm.Problem(lmm.Shape("interval", cells=8), f="(u - 1)^3", boundary="neumann")
    (solution,) = lmm.solve(problem, lmm.Search(start=lambda x: 1.1 + 0 * x[0]))
    assert solution.morse_index_range == (0, 1)


def test_a_clear_index_takes_no_richer_space(monkeypatch):
    monkeypatch.setattr(index_range, "_narrowed", lambda *_: pytest.fail("it was narrowed"))
    problem = lmm.Problem(lmm.Shape("square"), f="u^3")
    dipole = lmm.Search("u2", support=["u1"], positive="x > y", negative="x < y")
    found = lmm.solve(problem, [lmm.Search(), dipole])
    assert [each.morse_index_range for each in found] == [(1, 1), (2, 2)]


@pytest.mark.slow
def test_the_modes_residuals_spare_the_richer_space(monkeypatch):
    monkeypatch.setattr(index_range, "_narrowed", lambda *_: pytest.fail("it was narrowed"))
    (solution,) = lmm.solve(lmm.Problem(lmm.Shape("ball"), f="u^3"))
    assert solution.morse_index_range == (1, 1)


@pytest.mark.slow
def test_the_papers_solutions_on_the_dumbbell_have_certain_indices():
    # Four of them have an eigenvalue between -1e-5 and -1e-3, as a peak slides in its disk.
    given = demo("chandrasekhar")
    found = lmm.solve(given["problem"], given["searches"], tolerance=1e-5)
    assert [each.morse_index_range for each in found] == [(k, k) for k in (1, 1, 2, 2, 3, 3, 4)]


def test_an_accuracy_settles_the_index():
    (plain,), (settled,) = lmm.solve(*between()), lmm.solve(*between(accuracy=1e-6))
    assert (plain.morse_index, plain.morse_index_range) == (2, (2, 3))
    assert check(settled, 3)
    assert settled.u.x.array.size == settled.dofs > plain.dofs
    assert settled.energy_error <= 1e-6 * abs(settled.energy)


def test_a_solution_stays_converged_if_its_index_cannot_be_settled():
    (limited,) = lmm.solve(*between(accuracy=1e-6, max_dofs=10))
    (degenerate,) = lmm.solve(*constant(lmm.Shape("interval", cells=8), np.pi**2, accuracy=1e-6))
    assert not check(limited, 3)
    assert (degenerate.converged, degenerate.morse_index_range) == (True, (2, 3))


@pytest.mark.slow
@pytest.mark.parametrize(("accuracy", "expected"), [(None, (1, 3)), (1e-7, (3, 3))])
def test_a_spike_in_the_middle_of_a_disk(accuracy, expected):
    """The wall attracts it, with a double eigenvalue of about -1e-8."""
    equation = {"diffusion": 0.01, "potential": 1, "f": "u^3", "boundary": "neumann"}
    problem = lmm.Problem(lmm.Shape("disk"), **equation, accuracy=accuracy)
    (solution,) = lmm.solve(problem, lmm.Search(seed="exp(-r^2 / 0.01)"))
    check(solution, 3)
    assert solution.morse_index_range == expected


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "expected"), [(-0.01, (2, 2)), (0.01, (2, 3))])
def test_a_quasilinear_ufl_energy(gap, expected):
    problem, search = between()
    u, mesh = fem.Function(problem.space), problem.space.mesh
    slope, q = ufl.inner(ufl.grad(u), ufl.grad(u)), fem.Constant(mesh, np.pi**2 * (1 + gap))
    energy = (ufl.sqrt(1 + slope) - q * (u - 1) ** 2 / 2 - (u - 1) ** 3 / 3) * ufl.dx
    (solution,) = lmm.solve(lmm.VariationalProblem(energy, u), search)
    assert solution.morse_index_range == expected


def test_an_open_range_is_stored_and_shown(tmp_path, capsys):
    lmm.solve(*between(), out=tmp_path, plots=False, verbose=True)
    found = lmm.load(tmp_path)
    (entry,) = json.loads((tmp_path / "results.json").read_text())["solutions"]
    with (tmp_path / "results.csv").open(newline="", encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert (found[0].morse_index_range, entry["morse_index_range"]) == ((2, 3), [2, 3])
    assert (row["morse_index"], row["morse_index_range"]) == ("2", "2–3")
    assert "Morse index 2–3" in capsys.readouterr().out
    assert ">2–3<" in found._repr_html_()


def test_a_certain_index_is_shown_as_one_number(tmp_path, capsys):
    problem = lmm.Problem(lmm.Shape("interval"), f="u^3")
    found = lmm.solve(problem, out=tmp_path, plots=False, verbose=True)
    texts = capsys.readouterr().out, found._repr_html_(), (tmp_path / "results.csv").read_text()
    assert found[0].morse_index_range == (1, 1)
    assert "–" not in "".join(texts)


def test_resuming_adds_the_range_once(tmp_path):
    options = {"out": tmp_path, "plots": False}
    (bare,) = lmm.solve(*between(), morse=False, error=False, **options)
    (first,), (second,) = (lmm.solve(*between(), resume=True, **options) for _ in range(2))
    assert (bare.morse_index_range, first.morse_index_range) == (None, (2, 3))
    assert (second.morse_index_range, second.notices) == ((2, 3), first.notices)


def test_resuming_with_an_accuracy_settles_a_stored_range(tmp_path):
    options = {"out": tmp_path, "plots": False}
    lmm.solve(*between(), **options)
    (first,), (second,) = (
        lmm.solve(*between(accuracy=1e-6), resume=True, **options) for _ in range(2)
    )
    assert check(first, 3) and check(second, 3)
    assert (second.dofs, second.seconds) == (first.dofs, first.seconds)


def test_a_released_folder_has_no_range_until_it_is_resumed(tmp_path):
    for folder in (ROOT / "tests/storage").glob("format-[12]/*"):
        assert {each.morse_index_range for each in lmm.load(folder)} == {None}
    folder = shutil.copytree(ROOT / "tests/storage/format-1/explored", tmp_path / "run")
    problem = lmm.Problem(lmm.Shape("interval", cells=32), f="u^3")
    lmm.explore(problem, count=2, out=folder, resume=True, plots=False)
    assert [each.morse_index_range for each in lmm.load(folder)] == [(1, 1), (2, 2)]


def test_each_listed_solution_of_a_trace_has_its_own_range():
    # On u = 1 the Hessian is -Δ - q, so the index rises to 3 at π².
    problem, search = constant(lmm.Shape("interval", cells=8), 9, degree=1)
    values = [9.5, 1.01 * np.pi**2, 11]
    found = lmm.trace(problem, search, parameter="q", range=(9, 11), at=values, depth=0)
    ranges = {each.parameter: each.morse_index_range for each in found}
    assert [ranges[value] for value in values] == [(2, 2), (2, 3), (3, 3)]


@pytest.mark.slow
def test_two_ranks_agree():
    run_python(
        2,
        """
        import numpy as np
        import nwplmm_fenicsx as lmm

        search = lmm.Search(start=lambda x: 1 + 0 * x[0])
        for accuracy, expected in (None, (1, 3)), (1e-6, (3, 3)):
            problem = lmm.Problem(
                lmm.Shape("square", cells=4), f="2.48 * (u - 1) + (u - 1)^2", boundary="neumann",
                degree=1, accuracy=accuracy,
            )
            (solution,) = lmm.solve(problem, search, error=False)
            assert solution.morse_index_range == expected, solution
        problem = lmm.Problem(lmm.Shape("interval", cells=8), f="u^3", degree=1)
        found = lmm.explore(problem, count=2)
        assert [each.morse_index_range for each in found] == [(1, 1), (2, 2)], list(found)
        """,
    )
