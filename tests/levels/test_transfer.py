"""Functions keep their values on other degrees and meshes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.levels.transfer import transfer

from storage import samples
from storage.samples import CELLS, assert_sample, bend, lift, sample, scrambled

WORLD = MPI.COMM_WORLD


def on(cell, count, element, **options):
    return fem.functionspace(scrambled(WORLD, cell, count, **options), element)


def quadratic(x, number):
    return number + x[0] * (x[1] - number * x[0]) + x[2] ** 2


def mixed(degree):
    parts = [("P", "triangle", degree), ("P", "triangle", degree + 1)]
    return basix.ufl.mixed_element(
        [basix.ufl.element(*parts[0], shape=(2,)), basix.ufl.element(*parts[1])]
    )


def quarter_ring(points):
    angle = np.pi / 2 * points[:, 1:]
    return (1 + points[:, :1]) * np.hstack([np.cos(angle), np.sin(angle)])


def check_polynomials():
    for cell in CELLS:
        u = sample(on(cell, 2, ("P", 2)), formula=quadratic)
        for space in (on(cell, 3, ("P", 3)), fem.functionspace(u.function_space.mesh, ("P", 4))):
            assert_sample(transfer(u, space), formula=quadratic)
    for count in (1, 4):
        u = sample(on("triangle", count, mixed(2), ghosts=True), formula=quadratic)
        for space in (
            on("triangle", 5, mixed(3)),
            on("triangle", 1, mixed(2)),
            fem.functionspace(u.function_space.mesh, mixed(3)),
        ):
            assert_sample(transfer(u, space), formula=quadratic)


def check_the_same_mesh_built_again():
    for cell, element, options in [
        ("triangle", ("P", 4), {"order": 3, "warp": quarter_ring}),
        ("triangle", ("DG", 2), {"order": 2, "warp": bend}),
        ("triangle", ("P", 3), {"order": 2, "warp": lift}),
        ("quadrilateral", ("DG", 0), {}),
        ("tetrahedron", ("P", 3, (3,)), {"order": 2, "warp": bend}),
        ("hexahedron", ("P", 3), {"order": 2, "warp": bend}),
    ]:
        u = sample(on(cell, 3, element, **options))
        assert_sample(transfer(u, on(cell, 3, element, seed=1, ghosts=True, **options)))


def check_curved_against_straight():
    for scale, shift in [(1, 0), (1e-9, 0), (1e9, 0), (1, 1e6)]:

        def linear(x, number, scale=scale, shift=shift):
            return number + (x[0] - shift) / scale - 2 * (x[1] - shift) / scale

        def warp(points, scale=scale, shift=shift):
            return shift + scale * quarter_ring(points)

        straight = on("triangle", 3, ("P", 2), warp=warp)
        curved = on("triangle", 4, ("P", 2), order=2, warp=warp)
        for source, target in [(straight, curved), (curved, straight)]:
            moved = transfer(sample(source, formula=linear), target)
            assert_sample(moved, formula=linear, tolerance=1e-12 + 1e-14 * shift)


def check_other_domains():
    square = on("triangle", 8, ("P", 1))
    for warp in (
        lambda x: 1.3 * x,
        lambda x: x + 9,
        lambda x: x / 1000,
        lambda x: x * (1 - x[:, ::-1] / 3),
    ):
        other = on("triangle", 8, ("P", 1), warp=warp)
        for source, target in [(square, other), (other, square)]:
            with pytest.raises(InputError, match="do not cover the same domain"):
                transfer(sample(source), target)


CHECKS = [
    check_polynomials,
    check_the_same_mesh_built_again,
    check_curved_against_straight,
    check_other_domains,
]


def check_all():
    for check in CHECKS:
        check()
    alone = fem.functionspace(scrambled(MPI.COMM_SELF, "triangle"), ("P", 1))
    with pytest.raises(InputError, match="another communicator"):
        transfer(sample(alone), on("triangle", 2, ("P", 1)))


@pytest.mark.parametrize("check", CHECKS)
def test_on_one_rank(check):
    check()


@pytest.mark.slow
def test_on_two_ranks():
    samples.call(2, check_all)


def test_the_same_space_gives_a_copy():
    u = fem.Function(on("triangle", 2, ("N1curl", 1)), name="field")
    u.x.array[:] = np.arange(len(u.x.array))
    copy = transfer(u, u.function_space)
    u.x.array[:] = 0
    assert copy.name == "field"
    np.testing.assert_array_equal(copy.x.array, np.arange(len(u.x.array)))


def test_a_symmetric_tensor_is_not_taken_for_a_full_one():
    symmetric = basix.ufl.element("P", "triangle", 1, shape=(2, 2), symmetry=True)
    with pytest.raises(InputError, match="only one of the two is a symmetric tensor"):
        transfer(fem.Function(on("triangle", 2, symmetric)), on("triangle", 3, ("P", 1, (2, 2))))


def test_stretched_cells_agree_with_linear_interpolation():
    def graded(points):
        return np.column_stack([points[:, 0] ** 6, points[:, 1]])

    def profile(x, number):
        return np.interp(x[0], np.linspace(0, 1, 41) ** 6, np.cos(np.arange(41)))

    source = fem.functionspace(mesh.create_unit_square(WORLD, 40, 2), ("P", 1))
    source.mesh.geometry.x[:, :2] = graded(source.mesh.geometry.x)
    moved = transfer(sample(source, formula=profile), on("triangle", 17, ("P", 1), warp=graded))
    assert_sample(moved, formula=profile, tolerance=1e-5)


def test_a_coarse_mesh_of_a_round_domain_is_accepted_by_a_fine_one():
    coarse = on("triangle", 2, ("P", 3), warp=quarter_ring)
    fine = on("triangle", 40, ("P", 1), warp=quarter_ring)
    for source, target in [(coarse, fine), (fine, coarse)]:
        moved = transfer(sample(source, formula=quadratic), target)
        assert_sample(moved, formula=quadratic, tolerance=1e-12 if source is coarse else 0.2)


@pytest.mark.parametrize(
    ("cell", "element", "message"),
    [
        ("interval", ("P", 1, (2,)), "its dimension is 2, not 1"),
        ("triangle", ("P", 1), r"its value shape is \(2,\), not \(\)"),
        ("triangle", ("N1curl", 1), "not a Lagrange element"),
    ],
)
def test_unfit_spaces(cell, element, message):
    with pytest.raises(InputError, match=message):
        transfer(sample(on("triangle", 2, ("P", 1, (2,)))), on(cell, 2, element))
