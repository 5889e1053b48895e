"""Energies that the method cannot solve are refused, and similar well-posed ones are admitted."""

from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import Identity, avg, det, div, dot, dS, ds, dx, grad, inner, jump, ln, tr

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.energies.forms.admissibility import require_admissible

from support import run_python

P1, P2, VECTOR = ("P", 1, None), ("P", 2, None), ("P", 2, (2,))
SECOND, LINEAR = "second derivatives of u", "Lagrange multiplier.*infinite Morse index"
NEGATIVE, CONCAVE, COUPLING = "stiffness of u.* is negative", "concave in u", "coupling of u"


def grid(shape="square"):
    return made(shape)


@cache
def made(shape):
    if shape != "surface":
        return lmm.Shape(shape, cells=4).mesh()
    points = np.array([[0, 0, 0], [1, 0, 1], [0, 1, 0], [1, 1, 2.0]])
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,)))
    return mesh.create_mesh(MPI.COMM_WORLD, np.array([[0, 1, 2], [1, 2, 3]]), x=points, e=element)


def unknown(*parts, shape="square"):
    cell = grid(shape).basix_cell()
    elements = [
        basix.ufl.element(family, cell, degree, shape=entries, symmetry=entries == (2, 2) or None)
        for family, degree, entries in parts
    ]
    element = basix.ufl.mixed_element(elements) if len(parts) > 1 else elements[0]
    return fem.Function(fem.functionspace(grid(shape), element))


def square(a):
    return inner(a, a) / 2


def stiff(*fields):
    return sum(square(grad(each)) for each in fields)


def laplace(u):
    return div(grad(u))


def coordinate():
    return ufl.SpatialCoordinate(grid())[0]


def rubber(u):
    stretch = Identity(len(u)) + grad(u)
    return tr(stretch.T * stretch) / 2 - ln(det(stretch))


def interior_penalty(u):
    where = ufl.domain.extract_unique_domain(u)
    kink, h = jump(grad(u), ufl.FacetNormal(where)), avg(ufl.CellDiameter(where))
    return square(laplace(u)) * dx + (10 / h * kink**2 - avg(laplace(u)) * kink) * dS


def in_one_cell(density):
    tags = mesh.meshtags(grid(), 2, np.array([7], np.int32), np.array([1], np.int32))
    return density * dx(1, subdomain_data=tags)


def datum(values):
    function = unknown(P2)
    function.interpolate(values)
    return function


def check(parts, energy, shape="square"):
    w = unknown(*parts, shape=shape)
    form = energy(*(ufl.split(w) if len(parts) > 1 else [w]))
    return require_admissible(form if isinstance(form, ufl.Form) else form * dx, w)


@pytest.mark.parametrize(
    ("parts", "energy", "cause"),
    [
        ([P2], lambda u: square(u.dx(0).dx(1)) + stiff(u), SECOND),
        ([P2], lambda u: stiff(grad(u)) + ufl.erf(u), SECOND),
        ([P2], lambda u: -u * div((1 + u**2) * grad(u)), SECOND),
        ([P1], lambda u: square(laplace(u)) + stiff(u), SECOND),
        ([P1], interior_penalty, "degree 1 cannot represent"),
        ([P2], lambda u: square(laplace(u)) * dx + jump(u) ** 2 * dS, SECOND),
        ([VECTOR], lambda u: stiff(u, div(u)), SECOND),
        ([P2, P2], lambda u, v: interior_penalty(u) + square(laplace(v)) * dx, SECOND + r"\[1\]"),
        ([("P", 3, None)], lambda u: interior_penalty(u) + stiff(laplace(u)) * dx, "order 3"),
        ([VECTOR, P1], lambda u, p: stiff(u) - p * div(u), r"linear in u\[2\].*" + LINEAR),
        ([VECTOR, P1], lambda u, p: stiff(u) - p * div(u) - 1e-9 * p**2, CONCAVE),
        ([VECTOR, P1], lambda u, p: rubber(u) + p * ln(det(Identity(2) + grad(u))), LINEAR),
        ([VECTOR, P1], lambda u, p: stiff(u) + p * (dot(u, u) - 1), LINEAR),
        ([P1, P1], lambda u, p: stiff(u) * dx + p * (u - 1) * ds, LINEAR),
        ([("RT", 1, None), ("DG", 0, None)], lambda s, u: square(s) + u * div(s), LINEAR),
        ([("RT", 1, None), ("DG", 0, None)], lambda s, u: square(s) + u * div(s) + u**4, COUPLING),
        ([P2, P2], lambda u, v: dot(grad(u), grad(v)) - u**4 - v**4, CONCAVE),
        ([P2, P2], lambda u, v: dot(grad(u), grad(v)) + u**4 + v**4, COUPLING),
        ([P2, P2], lambda u, v: stiff(u, 1e-8 * v) + 1.01e-8 * dot(grad(u), grad(v)), COUPLING),
        ([P2, P2], lambda u, v: stiff(u) - stiff(v) / 1e9 + u * v - u**4, NEGATIVE),
        ([P2, P2], lambda u, v: stiff(u) + u * v - v**2 - u**4, CONCAVE),
        ([P2, P2], lambda u, v: stiff(u) + 1.1 * u.dx(0) * v + square(v), COUPLING),
        ([P2, P2], lambda u, v: stiff(u + v) - square(u - v), COUPLING),
        ([P2], lambda u: u**4 - stiff(u), NEGATIVE),
        ([P2], lambda u: u.dx(0) ** 2 - u.dx(1) ** 2 / 1e4, NEGATIVE),
        ([P2], lambda u: (coordinate() + 0.8) * stiff(u), NEGATIVE),
        ([P2], lambda u: datum(lambda x: x[0] + 0.8) * stiff(u), NEGATIVE),
        ([P2], lambda u: stiff(u) * dx - in_one_cell(2 * stiff(u)), NEGATIVE),
        ([P2], lambda u: stiff(u) * dx - interior_penalty(u), NEGATIVE),
        ([("N1curl", 1, None)], lambda u: square(ufl.curl(u)) - square(u), COUPLING),
        (
            [VECTOR, P1],
            lambda u, p: stiff(u) - p * div(u) - ufl.CellDiameter(grid()) ** 2 * stiff(p),
            NEGATIVE,
        ),
        ([P2], lambda u: stiff(u) + fem.Constant(grid(), np.float32(1)) * u, "float32"),
    ],
)
def test_the_cause_is_named(parts, energy, cause):
    with pytest.raises(lmm.InputError, match=cause):
        check(parts, energy)


@pytest.mark.parametrize("shape", ["interval", "cube", "surface"])
def test_other_dimensions(shape):
    with pytest.raises(lmm.InputError, match=SECOND):
        check([P2], lambda u: square(laplace(u)), shape)
    with pytest.raises(lmm.InputError, match="infinite Morse index"):
        check([P2, P2], lambda u, v: dot(grad(u), grad(v)) - u**4 - v**4, shape)
    assert check([P2], lambda u: stiff(u) - u**2 - u**4, shape) is None


@pytest.mark.parametrize(
    ("parts", "energy"),
    [
        ([P2], interior_penalty),
        ([P2], lambda u: stiff(u) - laplace(datum(lambda x: x[0] ** 2)) * u**4),
        ([P2], lambda u: stiff(u) - laplace(ufl.sin(coordinate())) * u),
        ([P2], lambda u: stiff(u) ** 1.5 - 20 * u**2),
        ([P2], lambda u: stiff(u) ** 0.75 - u**4),
        ([P2], lambda u: 1e-20 * stiff(u) - u**2),
        ([P2], lambda u: (stiff(u) - 1) ** 2),
        ([P2], lambda u: stiff(u) - stiff(u) ** 2),
        ([P2], lambda u: (u - 250) * (400 - u) * stiff(u)),
        ([P2], lambda u: ufl.sqrt(1 + stiff(u)) - ufl.erf(u)),
        ([P2], lambda u: u.dx(0) ** 2 - u**2),
        ([P2], lambda u: in_one_cell(stiff(u))),
        ([VECTOR], rubber),
        ([VECTOR], lambda u: stiff(u) + 5 * det(grad(u)) - square(u)),
        ([VECTOR], lambda u: square(ufl.sym(grad(u))) + 1e9 * div(u) ** 2 - square(u)),
        ([P2, P1], lambda u, v: stiff(u) + square(v) - u**2 * v),
        ([P2, P1], lambda u, v: stiff(u) + (v**2 - 1) ** 2 + u * v),
        ([P2, P1], lambda u, v: stiff(u) + 0.9 * u.dx(0) * v + square(v)),
        ([P2, VECTOR], lambda u, v: square(grad(u) - v) + stiff(v) - u**2),
        ([P2, P2], lambda u, v: stiff(u, v) + 50 * (u * v.dx(0) - v * u.dx(0))),
        ([("P", 1, (2, 2))], lambda q: sum(tr(q.dx(k) * q.dx(k)) for k in (0, 1)) - tr(q * q)),
        ([("DG", 0, None)], lambda u: jump(u) ** 2 * dS - u**2 * dx),
        ([("N1curl", 1, None)], lambda u: square(ufl.curl(u)) + square(u) - square(u) ** 2),
    ],
)
def test_a_finite_index_is_admitted(parts, energy):
    assert check(parts, energy) is None


@pytest.mark.parametrize("verb", ["solve", "explore", "trace"])
def test_all_verbs_refuse_before_they_write(verb, tmp_path):
    u, w, p = unknown(P2), unknown(VECTOR, P1), fem.Constant(grid(), 1.0)
    move, pressure = ufl.split(w)
    options = {"parameter": p, "range": (0, 2)} if verb == "trace" else {}
    for function, density, cause in (
        (u, square(laplace(u) + u) + stiff(u) - p * u**4 / 4, SECOND + ".*interior penalty"),
        (u, square(laplace(u)) - p * u**4 / 4, SECOND),
        (w, stiff(move) - pressure * div(move) - p * square(move) ** 2, LINEAR + ".*penalty"),
    ):
        problem = lmm.VariationalProblem(density * dx, function)
        with pytest.raises(lmm.InputError, match=cause):
            getattr(lmm, verb)(problem, out=tmp_path / "run", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_an_interior_penalty_energy_is_solved():
    space = fem.functionspace(lmm.Shape("interval", length=1, cells=16).mesh(), ("P", 3))
    u, ends = fem.Function(space), lambda x: np.isclose(abs(x[0] - x[0].mean()), 0.5)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, ends), space)]
    problem = lmm.VariationalProblem(interior_penalty(u) - u * dx, u, bcs=bcs)
    # A simply supported beam under a uniform load.
    assert lmm.solve(problem)[0].energy == pytest.approx(-1 / 240, rel=1e-5)


@pytest.mark.slow
def test_a_fault_on_one_rank_ends_all():
    run_python(
        2,
        """
        import nwplmm_fenicsx as lmm
        import pytest, ufl
        from dolfinx import fem

        for shape in ("square", "interval"):
            grid = lmm.Shape(shape, cells=8).mesh()
            u, x = fem.Function(fem.functionspace(grid, ("P", 1))), ufl.SpatialCoordinate(grid)
            stiffness = ufl.conditional(x[0] + x[len(x) - 1] > 1.6, -1, 1)
            energy = stiffness * ufl.grad(u) ** 2 * ufl.dx
            with pytest.raises(lmm.InputError, match="stiffness of u is negative"):
                lmm.solve(lmm.VariationalProblem(energy, u))
        """,
    )
