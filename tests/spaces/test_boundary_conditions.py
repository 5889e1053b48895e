"""Dirichlet conditions are made from facets, and their facets and values are recovered."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

from nwplmm_fenicsx.spaces.boundary_conditions import (
    dirichlet_conditions,
    dirichlet_facets,
    dirichlet_values,
    with_values,
)
from nwplmm_fenicsx.spaces.dofs import Dofs


@pytest.fixture(scope="module")
def space():
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 4, 4), ("Lagrange", 2))


def facets_at(space, x):
    return mesh.locate_entities(space.mesh, 1, lambda points: np.isclose(points[0], x))


@pytest.mark.parametrize("x", [0, 0.5], ids=["boundary", "inner line"])
def test_the_facets_of_a_condition_are_recovered(space, x):
    facets = facets_at(space, x)
    (found,) = dirichlet_facets(Dofs(space, dirichlet_conditions(space, [facets])))
    assert sorted(found) == sorted(facets)


def test_a_single_fixed_node_lies_on_no_facet(space):
    condition = fem.dirichletbc(0.0, np.array([3], np.int32), space)
    assert dirichlet_facets(Dofs(space, [condition])) is None


def test_conditions_take_the_values_of_a_function(space):
    zero = dirichlet_conditions(space, [facets_at(space, 0)])
    dofs, function = Dofs(space, zero), fem.Function(space)
    function.interpolate(lambda x: 1 + x[1])
    assert dirichlet_values(dofs, with_values(zero, None)) is None
    x, y, _ = space.tabulate_dof_coordinates().T
    expected = np.where(np.isclose(x, 0), 1 + y, 0)
    assert dirichlet_values(dofs, with_values(zero, function)) == pytest.approx(expected)
