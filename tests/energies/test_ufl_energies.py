"""A UFL energy's matrix and kernels are compared with its assembled forms."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import conditional, dot, dS, ds, dx, exp, grad, gt, inner

from nwplmm_fenicsx import Shape, VariationalProblem, solve
from nwplmm_fenicsx.energies.splitting import split
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.minimax.subspace import Subspace, combination

from reference import demo


def scalar(shape, degree=2, family="Lagrange", **options):
    return fem.Function(fem.functionspace(Shape(shape, **options).mesh(2), (family, degree)))


def dirichlet(u):
    return inner(grad(u), grad(u)) / 2


def with_data():
    u = scalar("square", cells=4)
    grid = u.function_space.mesh
    g, k = fem.Function(u.function_space), fem.Function(fem.functionspace(grid, ("DG", 0)))
    g.interpolate(lambda x: x[0] * x[1])
    k.x.array[:] = np.arange(len(k.x.array))
    c, x = fem.Constant(grid, np.array([0.5, 2.0])), ufl.SpatialCoordinate(grid)
    bend = ufl.variable(u + g)
    return u, (dirichlet(u + g) - c[1] * k * bend**4 / 4 + x[0] * u + g.dx(0) * exp(c[0] * u)) * dx


def regions():
    u = scalar("cube", cells=2)
    grid = u.function_space.mesh
    found = [mesh.locate_entities(grid, dim, lambda x: x[0] > -0.1) for dim in (2, 3)]
    facets, cells = (mesh.meshtags(grid, 2 + k, each, 7 + 0 * each) for k, each in enumerate(found))
    marked = u**4 * dx(7, subdomain_data=cells) + abs(u) ** 3 * ds(7, subdomain_data=facets)
    return u, dirichlet(u) * dx + u**2 * ds(subdomain_data=facets) - marked


def system():
    grid = Shape("disk", size=0.5, cell="quadrilateral").mesh(2)
    parts = [
        basix.ufl.element("Lagrange", "quadrilateral", 2),
        basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)),
    ]
    w = fem.Function(fem.functionspace(grid, basix.ufl.mixed_element(parts)))
    u, v = ufl.split(w)
    bulk = dirichlet(w) - u**2 * dot(v, v) + ufl.div(v) * u**2
    return w, bulk * dx(degree=5) + conditional(gt(u, 0.1), u**3, u) * v[0] * ds(degree=3)


def p_laplace():
    u = scalar("ball", degree=1, size=0.5)
    return u, (dot(grad(u), grad(u)) ** 1.5 / 3 - ufl.max_value(u, 0) ** 5) * dx(degree=2)


def quadratic_on_the_boundary():
    u = scalar("square", degree=1, cells=3)
    offset = fem.Constant(u.function_space.mesh, 2.0)
    return u, (dot(grad(u), grad(u)) ** 2 + offset) * dx + u**2 * ds


def elastic():
    w = fem.Function(fem.functionspace(Shape("square", cells=2).mesh(), ("Lagrange", 2, (2,))))
    stretch = ufl.Identity(2) + grad(w) / 30
    return w, (ufl.tr(stretch.T * stretch) - 2 * ufl.ln(ufl.det(stretch))) * dx(degree=3)


def ends():
    u = scalar("interval", degree=3, cells=5)
    return u, dirichlet(u) * dx - u**4 * ds


def beyond_kernels():
    u = scalar("square", degree=1, family="DG", cells=3)
    h = ufl.CellDiameter(u.function_space.mesh)
    return u, (dirichlet(u) - u**4 + h * ufl.erf(u)) * dx + (
        ufl.jump(u) ** 2 + ufl.avg(u) ** 4
    ) * dS


def lumped():
    u = scalar("square", degree=1, cells=3)
    return u, dirichlet(u) * dx - u**4 * dx(scheme="vertex", degree=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "kinds"),
    [
        (with_data, {"LinearTerm", "Kernel"}),
        (regions, {"Kernel"}),
        (system, {"Kernel"}),
        (p_laplace, {"Kernel"}),
        (quadratic_on_the_boundary, {"LinearTerm", "Kernel"}),
        (elastic, {"LinearTerm", "Kernel"}),
        (ends, {"Kernel"}),
        (beyond_kernels, {"AssembledTerm"}),
        (lumped, {"AssembledTerm"}),
    ],
)
def test_the_parts_add_up_to_the_form(make, kinds):
    u, energy = make()
    space = u.function_space
    product = inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * dx
    functional = implementation_of(
        VariationalProblem(energy, u, inner_product=product)
    ).functional()
    assert {type(term).__name__ for term in functional.terms} == kinds

    subspace, noise = Subspace(functional), functional.dofs.noise()
    for _ in range(2):
        subspace = subspace.extended(next(noise))
    c, basis = np.array([0.7, -0.4]), np.array([each.array for each in subspace.vectors])
    at = combination(c, subspace.vectors)
    u.x.array[:] = at.array
    first = fem.form(ufl.derivative(energy, u))
    gradient = fem.assemble_vector(first).array
    value = fem.assemble_scalar(fem.form(energy))

    def slope_along(vector, step=1e-6):
        ends = []
        for sign in (1, -1):
            u.x.array[:] = at.array + sign * step * vector
            ends.append(fem.assemble_vector(first).array.copy())
        return (ends[0] - ends[1]) / (2 * step)

    def close(expected, slack):
        return pytest.approx(expected, abs=slack * np.abs(expected).max())

    expansion, columns = subspace.expand(c), np.array([slope_along(each) for each in basis])
    # FFCx may choose a coarser rule for the energy than for its derivative.
    assert expansion.energy == close(value, 1e-4)
    assert functional.energy(at) == close(value, 1e-13)
    assert expansion.gradient == close(basis @ gradient, 1e-11)
    assert functional.derivative(at).array == close(gradient, 1e-11)
    assert expansion.hessian == close(basis @ columns.T, 1e-7)
    assert (functional.hessian(at) @ subspace.vectors[0]).array == close(columns[0], 1e-7)


def test_a_misread_form_is_assembled_instead(monkeypatch):
    u, energy = ends()
    monkeypatch.setattr("nwplmm_fenicsx.energies.forms.form_functional.kernels_for", lambda *_: [])
    problem = VariationalProblem(energy + u**2 / 2 * dx, u)
    assert [type(term).__name__ for term in implementation_of(problem).functional().terms] == [
        "AssembledTerm"
    ]
    # The even solution is a multiple of cosh x.
    assert solve(problem, error=False, morse=False)[0].energy == pytest.approx(
        np.tanh(1) ** 2 / 8, rel=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["coupled_schroedinger", "nonlinear_boundary"])
def test_a_search_assembles_nothing(monkeypatch, name):
    given, calls = demo(name), []

    def callback(*_):
        for assembler in ("assemble_matrix", "assemble_vector"):
            monkeypatch.setattr(fem, assembler, lambda *_: calls.append(1))

    found = solve(
        given["problem"](), given["searches"], callback=callback, morse=False, error=False
    )
    assert found.converged
    assert not calls


@pytest.mark.parametrize("seed", range(40))
def test_splitting_loses_nothing_and_leaves_a_polynomial(seed):
    u, generator = scalar("interval", degree=1, cells=2), np.random.default_rng(seed)
    x = ufl.SpatialCoordinate(u.function_space.mesh)[0]

    def random(depth):
        if not depth:
            return [u, u, x, ufl.as_ufl(1.5)][generator.integers(4)]
        a, b = random(depth - 1), random(generator.integers(depth))
        vector = ufl.as_vector([a, b])
        choices = a + b, a - b, a * b, a / (2 + b**2), a**2, ufl.sin(a), dot(vector, vector)
        return choices[generator.integers(len(choices))]

    density = random(3) + random(2) + x * u**2
    parts = split(density * dx, u)

    def at(integrals, value):
        return sum(each.integrand()((0.3,), {u: value}) for each in integrals)

    values = np.arange(4.0) - 1.3
    whole = [at(parts.polynomial + parts.rest, value) for value in values]
    assert whole == pytest.approx([density((0.3,), {u: value}) for value in values])
    polynomial = [at(parts.polynomial, value) for value in values]
    assert np.diff(polynomial, 3) == pytest.approx(0, abs=1e-9 * np.abs(polynomial).max())
    if parts.homogeneous:
        assert polynomial / values**2 == pytest.approx([polynomial[0] / values[0] ** 2] * 4)
