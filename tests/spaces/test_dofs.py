"""Boundary vertices, the lumped mass, point location and facet rules, against known values."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

from nwplmm_fenicsx import InputError
from nwplmm_fenicsx.spaces.boundary_conditions import boundary_vertices
from nwplmm_fenicsx.spaces.cells import Cells, exterior_facets, moved
from nwplmm_fenicsx.spaces.dofs import Dofs, lagrange_space
from nwplmm_fenicsx.spaces.quadrature import rules_on


@pytest.fixture(scope="module", params=["interval", "quadrilateral", "tetrahedron"])
def box(request):
    """The unit interval, square or cube."""
    cell, comm = getattr(mesh.CellType, request.param), MPI.COMM_SELF
    if request.param == "interval":
        return mesh.create_unit_interval(comm, 3)
    if request.param == "quadrilateral":
        return mesh.create_unit_square(comm, 3, 3, cell)
    return mesh.create_unit_cube(comm, 3, 3, 3, cell)


def test_the_boundary_vertices_are_those_that_dolfinx_finds(box):
    expected = mesh.locate_entities_boundary(box, 0, lambda x: np.ones(x.shape[1], bool))
    assert boundary_vertices(box).tolist() == sorted(expected)


def test_the_facet_rules_measure_the_boundary(box):
    rules = rules_on(box, exterior_facets(box), 2)
    area = sum((rule.jacobians * rule.weights).sum() for rule in rules)
    assert area == pytest.approx(2 * box.topology.dim)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_lumped_mass_is_positive_and_adds_up_to_the_volume(box, degree):
    mass = Dofs(lagrange_space(box, degree), []).lumped_mass
    assert mass.min() > 0 and mass.sum() == pytest.approx(1)


def test_a_function_is_evaluated_inside_the_mesh_and_refused_outside(box):
    function = fem.Function(lagrange_space(box, 2))
    function.interpolate(lambda x: (x**2).sum(axis=0))
    points, sizes = np.random.default_rng(0).random((20, box.topology.dim)), np.full(20, 0.3)
    values = Cells(box).probe(points, points, sizes, [function])[:, 0]
    assert values == pytest.approx((points**2).sum(axis=1))
    with moved(box, box.geometry.x + 5), pytest.raises(InputError, match="the same domain"):
        Cells(box).probe(points, points, sizes, [function])
    assert box.geometry.x.max() == 1
