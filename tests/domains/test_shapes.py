"""The built-in shapes have the right geometry, symmetry and boundary names."""

import itertools
import math

from mpi4py import MPI

import basix
import numpy as np
import pytest
from dolfinx.mesh import DiagonalType, create_rectangle

from nwplmm_fenicsx.api.domains import Shape

import mesh_measures as measures
from mesh_measures import build, facet_nodes, nodes_of, same_elements, volume


def all_symmetries(dimension):
    """A mirror and the swaps of neighbouring axes, which generate the square's or cube's group."""
    swaps = [np.eye(3)[[1, 0, 2]], np.eye(3)[[0, 2, 1]]]
    return [np.diag([-1, 1, 1]), *swaps[: dimension - 1]]


def dumbbell_area(radii, distance, width):
    area = distance * width
    for radius in radii:
        chord = math.sqrt(radius**2 - width**2 / 4)
        overlap = chord * width / 2 + radius**2 * math.asin(width / 2 / radius)
        area += math.pi * radius**2 - overlap
    return area


MIRROR_Y, ANTIDIAGONAL = np.diag([1, -1, 1]), np.array([[0, -1, 0], [-1, 0, 0], [0, 0, 1]])
TWINS = {"left_radius": 1, "left_center": -2, "size": 0.3}
CASES = [
    ("interval", {"cells": 5, "length": 3}, 2, 3, all_symmetries(1)),
    ("square", {"cells": 6}, 2, 4, all_symmetries(2)),
    ("square", {"cells": 3, "cell": "quadrilateral", "refine": 1}, 1, 4, all_symmetries(2)),
    ("rectangle", {"cells": 4, "width": 3.3}, 1, 6.6, [*all_symmetries(1), MIRROR_Y]),
    ("cube", {"cells": 4}, 1, 8, all_symmetries(3)),
    ("cube", {"cells": 3, "cell": "hexahedron"}, 1, 8, all_symmetries(3)),
    ("disk", {"radius": 2, "size": 0.5, "refine": 1}, 2, 4 * math.pi, all_symmetries(2)),
    ("disk", {"size": 9, "cell": "quadrilateral"}, 4, math.pi, all_symmetries(2)),
    ("annulus", {"inner_radius": 0.01, "size": 0.3}, 3, 0.9999 * math.pi, all_symmetries(2)),
    ("annulus", {"size": 0.2, "cell": "quadrilateral"}, 2, 0.75 * math.pi, all_symmetries(2)),
    ("lshape", {"size": 0.3}, 2, 3, [ANTIDIAGONAL]),
    ("lshape", {"width": 0.5, "size": 0.2, "cell": "quadrilateral"}, 1, 1.75, [ANTIDIAGONAL]),
    ("dumbbell", {"size": 0.2}, 3, dumbbell_area([0.5, 1], 3, 0.4), [MIRROR_Y]),
    ("dumbbell", TWINS, 2, dumbbell_area([1, 1], 4, 0.4), [*all_symmetries(1), MIRROR_Y]),
    ("ball", {"size": 0.5, "refine": 1}, 2, 4 / 3 * math.pi, all_symmetries(3)),
    ("ball", {"size": 0.4, "cell": "hexahedron"}, 3, 4 / 3 * math.pi, all_symmetries(3)),
]


@pytest.mark.parametrize(("name", "options", "degree", "measure", "symmetries"), CASES)
def test_geometry(name, options, degree, measure, symmetries):
    domain = build(Shape(name, **options), degree)
    mesh = domain.mesh
    assert mesh.geometry.dim == mesh.topology.dim
    assert mesh.topology.cell_name() == options.get("cell", mesh.topology.cell_name())
    is_round = name in ("disk", "annulus", "dumbbell", "ball")
    assert measures.order_of(mesh) == (degree if is_round else 1)
    assert volume(mesh) == pytest.approx(measure, rel=5e-5 if is_round else 1e-13)

    nodes = nodes_of(mesh)
    assert all(same_elements(nodes, nodes @ symmetry) for symmetry in symmetries)

    lattice = basix.create_lattice(mesh.basix_cell(), 4, basix.LatticeType.equispaced, True)
    determinants = np.linalg.det(measures.jacobians(mesh, lattice))
    assert (determinants / determinants.mean(axis=1, keepdims=True)).min() > 0.02

    # A seam between mirror images would be a boundary without a name.
    parts = [facets for key, facets in domain.boundaries.items() if key != "corridor"]
    assert all(map(len, parts))
    assert np.array_equal(np.sort(np.concatenate(parts)), measures.outer_facets(mesh))


def test_the_square_has_the_papers_triangles():
    corners, diagonal = [[-1, -1], [1, 1]], DiagonalType.left_right
    papers = create_rectangle(MPI.COMM_SELF, corners, [128, 128], diagonal=diagonal)
    ours = build(Shape("square", cells=128)).mesh
    theirs, mine = (
        {frozenset(map(tuple, cell)) for cell in nodes_of(mesh).tolist()} for mesh in (papers, ours)
    )
    assert len(mine) == 32768
    assert mine == theirs


def test_a_box_is_coarsened_until_it_has_few_cells():
    domain, counts = build(Shape("interval", cells=12)), []
    while found := domain.find_parent(domain.mesh):
        domain, _ = found
        counts.append(measures.cell_count(domain.mesh))
    assert counts == [6, 4, 2]


def test_the_faces_of_a_box():
    domain = build(Shape("cube", side=1, center=[0.5, 10, -3], cells=[2, 3, 4]))
    faces = [("left", "right"), ("front", "back"), ("bottom", "top")]
    for (axis, center), end in itertools.product(enumerate([0.5, 10, -3]), (0, 1)):
        assert (facet_nodes(domain, faces[axis][end])[..., axis] == center + end - 0.5).all()


def test_a_large_dumbbell_is_refined_onto_its_circles():
    domain = build(Shape("dumbbell", size=0.00837), 1)
    assert measures.cell_count(domain.mesh) == pytest.approx(152_696, rel=0.03)
    for name, center, radius in [("left", -1, 0.5), ("right", 2, 1)]:
        distances = np.linalg.norm(facet_nodes(domain, name) - [center, 0, 0], axis=2)
        assert distances == pytest.approx(radius, abs=1e-13)
    assert volume(domain.mesh) == pytest.approx(dumbbell_area([0.5, 1], 3, 0.4), rel=3e-5)
    assert facet_nodes(domain, "top")[..., 1] == pytest.approx(0.2)
    walls = np.union1d(domain.boundaries["top"], domain.boundaries["bottom"])
    assert np.array_equal(domain.boundaries["corridor"], walls)


def test_the_default_mesh_scales_with_the_shape():
    small, large = (build(Shape("disk", radius=radius), 2).mesh for radius in (1e-3, 1e3))
    assert same_elements(nodes_of(small) * 1e3, nodes_of(large) / 1e3)
