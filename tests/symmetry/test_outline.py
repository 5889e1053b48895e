"""Which boundaries count as round, on facets that are given directly."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from symmetry.cases import functional_of, polygon

from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.symmetry.facets import Facets
from nwplmm_fenicsx.symmetry.groups import rotation_matrix
from nwplmm_fenicsx.symmetry.harmonics import sphere_rule
from nwplmm_fenicsx.symmetry.motions import find_rotations
from nwplmm_fenicsx.symmetry.outline import Outline, outline_of
from nwplmm_fenicsx.symmetry.spheres import find_distortion

CENTRE, Z = np.zeros(3), np.eye(3)[2]


def outline_of_polygons(*polygons):
    rings = [each[:-1].astype(float) for each in polygons]
    corners = np.concatenate([np.stack([each, np.roll(each, 1, 0)], axis=1) for each in rings])
    return Outline(Facets(corners, np.ones(len(corners), int), 2), None, np.ptp(corners))


@pytest.mark.parametrize("sides", [12, 16, 24, 50])
@pytest.mark.parametrize("digits", [5, 6, 8, "single"])
def test_few_digits_are_no_distortion(sides, digits):
    outline = outline_of_polygons(polygon(sides, 1.3, digits))
    assert outline.spheres.distortion is None
    assert outline.keeps(rotation_matrix(Z, 1.0), CENTRE)


def test_an_ellipse_keeps_only_a_half_turn():
    outline = outline_of_polygons(polygon(40) * [1.0001, 1, 1])
    kept = [outline.keeps(rotation_matrix(Z, angle), CENTRE) for angle in (1.0, np.pi / 2, np.pi)]
    assert kept == [False, False, True]
    assert np.abs(outline.frames[0]) == pytest.approx(np.eye(3), abs=1e-6)


def test_at_most_two_circles_bound_a_round_domain():
    assert outline_of_polygons(polygon(40), polygon(30, 0.5)).spheres
    assert not outline_of_polygons(polygon(40), polygon(30, 0.5), polygon(30, 0.2)).spheres


@pytest.mark.parametrize("sides", [6, 200])
def test_noise_and_too_few_vertices_show_no_distortion(sides):
    misses = np.random.default_rng(0).normal(0, 1e-4, sides)
    assert find_distortion(polygon(sides)[:-1, :2], misses, np.zeros(sides, int), 0.0) is None


def test_a_spheroid_is_a_distortion_with_its_axis():
    directions = sphere_rule(10, 20)[0]
    misses = 1e-4 * directions[:, 0] ** 2
    distortion = find_distortion(directions, misses, np.zeros(len(misses), int), 0.0)
    kept = [distortion.is_kept(rotation_matrix(axis, 1.0)) for axis in np.eye(3)]
    assert kept == [True, False, False]


def test_the_conditions_on_a_ball_tell_its_axis():
    functional = functional_of(("ball", 0.4))
    facets, tilt = outline_of(functional).facets, rotation_matrix(Z, np.pi / 4)
    capped = Facets(facets.corners @ tilt.T, (facets.centres[:, 0] > 0.6).astype(int), 3)
    (found,) = find_rotations(functional, Outline(capped, None, functional.dofs.diameter)).axes
    assert abs(found @ tilt[:, 0]) == pytest.approx(1)


def test_a_dirichlet_condition_at_an_inner_node_leaves_no_outline():
    space = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), ("P", 1))
    middle = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[:2], 0.5).all(axis=0))
    dofs = Dofs(space, [fem.dirichletbc(0.0, middle, space)])
    assert outline_of(SimpleNamespace(dofs=dofs)) is None
