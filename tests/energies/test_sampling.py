"""UFL terminals are read as trees and evaluated, and what no tree can hold is refused."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from nwplmm_fenicsx.energies.forms.admissibility import require_admissible
from nwplmm_fenicsx.energies.forms.densities import Densities
from nwplmm_fenicsx.energies.forms.ellipticity import find_failure
from nwplmm_fenicsx.energies.forms.pointwise import kernels_for
from nwplmm_fenicsx.energies.forms.sampling import Sampler, entities_under
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.expressions.from_ufl import Untranslatable
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.ufl_text import energy_text
from nwplmm_fenicsx.spaces.components import components_of
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.quadrature import Quadrature


def unit_square(cell=mesh.CellType.triangle):
    return mesh.create_unit_square(MPI.COMM_SELF, 2, 2, cell)


@pytest.fixture(scope="module")
def u():
    return fem.Function(fem.functionspace(unit_square(), ("Lagrange", 2)))


def sampler_for(u):
    return Sampler(u, components_of(u.function_space))


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_an_integrand_is_evaluated_on_a_rule(cell):
    square = unit_square(cell)
    u = fem.Function(fem.functionspace(square, ("Lagrange", 2, (2,))))
    u.interpolate(lambda x: [x[0] ** 2, x[0] * x[1]])
    x, c = ufl.SpatialCoordinate(square), fem.Constant(square, (2.0, 3.0))
    right_half = ufl.conditional(ufl.Not(x[0] < 0.5), 1, 0)
    sampler, rule = sampler_for(u), Quadrature(square, 4)
    tree = sampler.tree(ufl.dot(c, u) + right_half * ufl.div(u))
    values = evaluate(tree, sampler.on_rule(rule, tree.names))
    assert (values * rule.jacobians * rule.weights).sum() == pytest.approx(2 / 3 + 3 / 4 + 9 / 8)


def deeply_nested(u):
    for _ in range(2000):
        u = ufl.sin(u)
    return u


@pytest.mark.parametrize(
    "integrand",
    [
        ufl.erf,
        deeply_nested,
        lambda u: u.dx(0).dx(0),
        lambda u: u * ufl.CellVolume(u.function_space.mesh),
        lambda u: u * fem.Function(fem.functionspace(u.function_space.mesh, ("RT", 1)))[0],
        lambda u: fem.Function(fem.functionspace(unit_square(), ("Lagrange", 1))),
    ],
    ids=["special function", "deep", "second derivative", "geometry", "RT", "other mesh"],
)
def test_what_no_tree_can_hold_is_refused(u, integrand):
    with pytest.raises(Untranslatable):
        sampler_for(u).tree(integrand(u))


def test_every_kind_of_condition_is_read(u):
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    tree = sampler_for(u).tree(ufl.conditional(x[0] > 1, ufl.sqrt(x[0]), -1))
    assert evaluate(tree, {"x0": np.array([-4.0, 4.0])}).tolist() == [-1, 2]


def marked(u, kind):
    """Return the measure of the cells or the exterior facets in x <= 0.5."""
    square, dimension = u.function_space.mesh, 2 if kind == "dx" else 1
    entities = mesh.locate_entities(square, dimension, lambda x: x[0] <= 0.5)
    tags = mesh.meshtags(square, dimension, entities, 7)
    return ufl.Measure(kind, square, subdomain_data=tags)(7, degree=4)


@pytest.mark.parametrize("kind", ["dx", "ds"])
def test_kernels_cover_the_marked_entities(u, kind):
    (integral,) = (u**2 * u.dx(0) ** 2 * marked(u, kind)).integrals()
    assert len(entities_under(integral, u.function_space.mesh)) == 4
    assert kernels_for(integral, u, Dofs(u.function_space, []), None)


@pytest.mark.parametrize(
    "form",
    [
        lambda u: u**4 * ufl.dx(degree=1, scheme="vertex"),
        lambda u: u**4 * ufl.dx(7, degree=4),
        lambda u: u**4 * ufl.dS(degree=4),
        lambda u: ufl.SpatialCoordinate(u.function_space.mesh)[0] * ufl.dx(degree=4),
    ],
    ids=["other scheme", "no tags", "inner facets", "free of u"],
)
def test_some_integrals_get_no_kernel(u, form):
    assert kernels_for(form(u).integrals()[0], u, Dofs(u.function_space, []), None) is None


def test_an_energy_that_cannot_be_read_or_evaluated_is_admitted(u):
    concave = -ufl.inner(ufl.grad(u), ufl.grad(u))
    assert find_failure(Densities(concave * marked(u, "dx"), u), [0])
    require_admissible(concave * ufl.dx(7), u)
    require_admissible(concave * ufl.dx + deeply_nested(u) * ufl.dx, u)


def test_an_energy_that_is_elliptic_only_in_rare_states_is_admitted(u):
    stiffness = ufl.conditional(abs(ufl.ln(abs(u)) - 20) < 0.2, 1, -1)
    require_admissible(stiffness * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx, u)
    with pytest.raises(InputError, match="stiffness of u is negative"):
        require_admissible((stiffness - 2) * ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx, u)


def test_a_tangential_field_on_a_surface_is_admitted():
    corners, element = np.eye(3), basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    surface = mesh.create_mesh(MPI.COMM_SELF, np.array([[0, 1, 2]]), element, corners)
    w = fem.Function(fem.functionspace(surface, ("RT", 1)))
    require_admissible((ufl.div(w) ** 2 + ufl.inner(w, w)) * ufl.dx, w)


def test_a_long_energy_has_no_text(u):
    assert energy_text(u**4 * ufl.dx, u) == "∫ u^4 dx"
    assert energy_text(sum(u**k for k in range(2, 120)) * ufl.dx, u) is None
