"""Whether the functions and the marked regions in an energy are invariant under an isometry."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from nwplmm_fenicsx.energies.mesh_data import MeshData
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.isometry import Isometry

CENTRE = np.array([0.5, 0.5, 0])
MIRROR = Isometry(np.diag([-1.0, 1, 1]), CENTRE)
"""The reflection of x, which does not map the triangles onto triangles."""
HALF_TURN = Isometry(np.diag([-1.0, -1, 1]), CENTRE)
"""The rotation by π, which maps the triangles onto triangles."""


@pytest.fixture(scope="module")
def dofs():
    square = mesh.create_unit_square(MPI.COMM_SELF, 12, 12)
    return Dofs(fem.functionspace(square, ("Lagrange", 1)), [])


def data_of(dofs, formula):
    function = fem.Function(dofs.space)
    function.interpolate(lambda x: formula(*(x - CENTRE[:, None])[:2]))
    return MeshData(dofs, [function], [])


@pytest.mark.parametrize(
    ("formula", "mirrored", "turned"),
    [
        (lambda x, y: np.cos(3 * x) * np.cos(2 * y), True, True),
        (lambda x, y: np.cos(3 * x) * np.exp(y), True, False),
        (lambda x, y: 1 + x * y, False, True),
        (lambda x, y: np.cos(3 * x) + x, False, False),
        (lambda x, y: y + 0.02 * x, False, False),
        (lambda x, y: 1 + (np.hypot(x - 0.25, y - 0.25) < 0.01), False, False),
    ],
    ids=["even", "even in x", "saddle", "tilted", "plane", "one node"],
)
def test_functions_are_compared_with_their_images(dofs, formula, mirrored, turned):
    data = data_of(dofs, formula)
    assert [*map(data.is_invariant_under, (MIRROR, HALF_TURN))] == [mirrored, turned]


def test_a_tilt_below_the_interpolation_error_shows_if_cells_map_onto_cells(dofs):
    assert not data_of(dofs, lambda x, y: np.cos(3 * x) + 0.02 * x).is_invariant_under(HALF_TURN)


@pytest.mark.parametrize("dimension", [1, 2])
def test_marked_regions_are_compared_with_their_images(dofs, dimension):
    square = dofs.space.mesh
    entities = mesh.locate_entities(square, dimension, lambda x: x[1] < 0.26)
    tags = mesh.meshtags(square, dimension, entities, 1)
    measure = ufl.Measure("dx" if dimension == 2 else "ds", square, subdomain_data=tags)
    data = MeshData(dofs, [], (1 * measure(1)).integrals())
    assert (data.is_invariant_under(MIRROR), data.is_invariant_under(HALF_TURN)) == (True, False)


def test_data_that_cannot_be_compared_count_as_asymmetric(dofs):
    untagged = (1 * ufl.dx(1, domain=dofs.space.mesh)).integrals()
    assert not MeshData(dofs, [], untagged).is_invariant_under(MIRROR)
    out_of_the_domain = Isometry(MIRROR.matrix, 4 * CENTRE)
    assert not data_of(dofs, lambda x, y: 1 + 0 * x).is_invariant_under(out_of_the_domain)
