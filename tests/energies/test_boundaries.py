"""Dirichlet values, fluxes and measures, against a solution that is known exactly."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import i0, i1

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.energies.coefficients import Coefficients
from nwplmm_fenicsx.energies.equations.boundary_parts import BoundaryParts
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.spaces.isometry import Isometry

from support import run_python

# With the source below, u solves -Δu + u³ = source in any dimension.
EXACT, SOURCE = "exp(x)", "exp(3 * x) - exp(x)"
EQUATION = {"f": f"{SOURCE} - u^3"}
BOXES = {
    "interval": ("interval", 1),
    "triangle": ("square", 2),
    "quadrilateral": ("square", 2),
    "tetrahedron": ("cube", 3),
    "hexahedron": ("cube", 3),
}


def density(x):
    return 1.5 * np.exp(2 * x) - 0.75 * np.exp(4 * x)


def in_a_box(dimension):
    return 2 ** (dimension - 1) * (1.5 * np.sinh(2) - 0.375 * np.sinh(4))


def check(problem, exact, within):
    (solution,) = lmm.solve(problem)
    assert (solution.status, solution.morse_index) == ("converged", 0)
    assert abs(solution.energy - exact) <= solution.energy_error <= within * abs(exact)
    return solution


@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        pytest.param(cell, degree, marks=[pytest.mark.slow] * ((cell, degree) != ("triangle", 1)))
        for cell in BOXES
        for degree in (1, 2, 3)
    ],
)
def test_values_and_a_nonlinear_flux_on_every_cell(cell, degree):
    name, dimension = BOXES[cell]
    boundary = {"default": {"value": EXACT}, "right": {"flux": "exp(x) + exp(3 * x) - u^3"}}
    problem = lmm.Problem(
        lmm.Shape(name, cell=cell, cells=8 if degree == 1 else 4),
        **EQUATION,
        boundary=boundary,
        degree=degree,
        measures={"mass": "u^2", "volume": 1, "nothing": 0},
    )
    on_the_right = 2 ** (dimension - 1) * (np.e**2 + 0.75 * np.e**4)
    solution = check(problem, in_a_box(dimension) - on_the_right, 0.2 * 30.0 ** (1 - degree))
    assert (solution.min, solution.max) == pytest.approx((1 / np.e, np.e), rel=0.03)
    mass = pytest.approx(2 ** (dimension - 1) * np.sinh(2), rel=0.03)
    assert solution.measures == {"mass": mass, "volume": pytest.approx(2**dimension), "nothing": 0}


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "accuracy"), [(1, None), (2, None), (3, None), (1, 1e-8)])
def test_values_on_a_curved_boundary(degree, accuracy):
    angles = (np.arange(64) + 0.5) * np.pi / 64
    exact = 2 * np.pi * np.mean(density(np.cos(angles)) * np.sin(angles) ** 2)
    keys = {"boundary": {"value": EXACT}, "degree": degree, "accuracy": accuracy}
    problem = lmm.Problem(lmm.Shape("disk", size=0.2), **EQUATION, **keys)
    check(problem, exact, accuracy or 0.3 * 30.0 ** (1 - degree))


@pytest.mark.slow
def test_a_flux_alone_can_make_a_mountain_pass():
    problem = lmm.Problem(lmm.Shape("disk"), potential=1, f=0, boundary={"flux": "u^3"})
    (radial,) = lmm.solve(problem)
    assert abs(radial.energy - np.pi / 2 * (i1(1) / i0(1)) ** 2) <= radial.energy_error < 1e-5
    assert lmm.taylor_check(problem).passed


@pytest.mark.slow
def test_a_constant_solution_that_equals_its_lift():
    shape = lmm.Shape("square", cells=4)
    (one,) = lmm.explore(lmm.Problem(shape, f="u - u^3", boundary={"value": 1}), count=1)
    assert (one.energy, one.min, one.max) == pytest.approx((-1, 1, 1))
    assert (one.morse_index, one.symmetry, one.copies, one.nodal_domains) == (0, "D4", 1, 1)
    assert one.energy_error < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("boundary", "symmetry", "nullity"),
    [
        ({"value": "0.1"}, "O(2)", 1),
        ({"value": "0.1 * x"}, "D2/D1", 0),
        ({"flux": "-3 * u"}, "O(2)", 1),
        ({"flux": "-(3 + x^2) * u"}, "D2", 0),
    ],
)
def test_the_boundary_conditions_limit_the_symmetry(boundary, symmetry, nullity):
    problem = lmm.Problem(lmm.Shape("disk", size=0.2), f="u^3", boundary=boundary)
    assert lmm.explore(problem, count=1)[0].symmetry == symmetry
    assert lmm.solve(problem, lmm.Search(index=2, seed="x"))[0].nullity == nullity


@pytest.mark.slow
@pytest.mark.parametrize("value", ["x > 0.13", "sign(x)"])
def test_dirichlet_values_with_a_jump_give_no_error_bar(value):
    keys = {"f": "-u", "boundary": {"value": value}}
    (solution,) = lmm.solve(lmm.Problem(lmm.Shape("square", cells=6), **keys))
    assert solution.converged and solution.energy_error is None
    with pytest.raises(lmm.InputError, match="Dirichlet values jump"):
        lmm.solve(lmm.Problem(lmm.Shape("square", cells=6), **keys, accuracy=1e-3))


@pytest.mark.parametrize(
    ("boundary", "cause"),
    [
        ({"left": {"value": "u"}}, "left.value"),
        ({"left": {"value": 1, "flux": 1}}, "either a value or a flux"),
        ({"left": {"flow": 1}}, "flux"),
        ({"left": 1}, "or write { value"),
        ({"left": {"value": "sqrt(y)"}}, "left.value is infinite or undefined"),
        ({"left": {"flux": "z"}}, "has only x and y"),
        ({"left": {"value": 1}, "top": {"flux": 1}}, "without a condition"),
    ],
)
def test_bad_conditions_name_the_cause(boundary, cause):
    with pytest.raises(lmm.InputError, match=cause):
        lmm.solve(lmm.Problem(lmm.Shape("square", cells=4), f="-u", boundary=boundary))


@pytest.mark.slow
def test_three_ranks_store_what_one_resumes(tmp_path):
    keys = {
        **EQUATION,
        "boundary": {"default": {"value": EXACT}, "right": {"flux": "exp(x) + exp(3 * x) - u^3"}},
        "measures": {"=[b]<i>": "u^2"},
    }
    code = f"""
        import nwplmm_fenicsx as lmm

        for name in ("interval", "square"):
            problem = lmm.Problem(lmm.Shape(name, cells=14), **{keys!r})
            lmm.solve(problem, out=name, plots=False)
    """
    run_python(3, code, cwd=tmp_path)
    for name in ("interval", "square"):
        problem, out = lmm.Problem(lmm.Shape(name, cells=14), **keys), tmp_path / name
        (alone,), (stored,) = (
            lmm.solve(problem),
            lmm.solve(problem, out=out, resume=True, plots=False),
        )
        assert (stored.energy, stored.energy_error) == pytest.approx(
            (alone.energy, alone.energy_error), rel=1e-4
        )
        assert stored.measures == pytest.approx(alone.measures)
        assert stored.seconds == lmm.load(out)[0].seconds
        assert (
            json.loads((out / "results.json").read_text())["solutions"][0]["measures"]
            == stored.measures
        )
        (row,) = csv.DictReader((out / "results.csv").read_text().splitlines())
        assert float(row["measures.=[b]<i>"]) == stored.measures["=[b]<i>"]


def parts_of(boundary):
    """Return the conditions on a square that also has names for some other facets."""
    domain = implementation_of(lmm.Problem(lmm.Shape("square", cells=2), f=0)).domain()
    outside = np.concatenate(list(domain.boundaries.values()))
    inside = np.setdiff1d(np.arange(outside.max()), outside).astype(np.int32)
    names = {**domain.boundaries, "all": np.sort(outside), "inside": inside}
    return BoundaryParts(replace(domain, boundaries=names), boundary, Coefficients(domain.mesh, {}))


def test_a_default_without_facets_is_dropped():
    (part,) = parts_of({"all": {"value": 1}, "default": {"flux": 1}}).parts
    assert part.key == "equation.boundary.all.value"


@pytest.mark.parametrize(
    ("name", "cause"), [("inside", "lies inside the domain"), ("all", "overlap; give one flux")]
)
def test_a_flux_on_the_wrong_facets_is_refused(name, cause):
    with pytest.raises(lmm.InputError, match=cause):
        parts_of({"left": {"flux": 1}, name: {"flux": 2}, "default": "neumann"}).fluxes()


@pytest.mark.parametrize(("value", "jumps"), [("x > 0.13", True), ("tanh(100 * x)", False)])
def test_a_jump_of_the_dirichlet_values_is_told_from_a_steep_slope(value, jumps):
    problem = lmm.Problem(lmm.Shape("square", cells=4), f="-u", boundary={"value": value})
    assert implementation_of(problem).functional().has_jumps == jumps


def test_constant_dirichlet_values_have_a_constant_harmonic_extension():
    problem = lmm.Problem(lmm.Shape("square", cells=4), f="-u", boundary={"value": 2})
    functional = implementation_of(problem).functional()
    assert functional.bounds(functional.harmonic_extension()) == pytest.approx((2, 2), rel=1e-4)


@pytest.mark.parametrize(("flux", "invariant"), [("1 + y^2 - u^3", True), ("1 + y - u^3", False)])
def test_a_reflection_has_to_keep_the_flux(flux, invariant):
    boundary = {"default": {"value": "x"}, "right": {"flux": flux}}
    problem = lmm.Problem(lmm.Shape("square", cells=4), f="-u", boundary=boundary)
    reflection = Isometry(np.diag([1.0, -1, 1]), np.zeros(3))
    assert implementation_of(problem).functional().is_invariant_under(reflection, 1) == invariant


def test_a_coefficient_that_is_undefined_on_the_mesh_is_refused():
    with pytest.raises(lmm.InputError, match="a coefficient in f is infinite or undefined"):
        implementation_of(lmm.Problem(lmm.Shape("interval"), f="sqrt(x) * u^3")).functional()
