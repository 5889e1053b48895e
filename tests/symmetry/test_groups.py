"""Finite groups of signed maps, their names, and the groups of sets of points."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from symmetry.cases import polygon

from nwplmm_fenicsx.symmetry.groups import (
    SignedMap,
    generated,
    group_name,
    is_group,
    maximal_subgroup,
    multiplication_table,
    rotation_matrix,
)
from nwplmm_fenicsx.symmetry.mesh_maps import candidate_maps

INVERSION, HORIZONTAL, VERTICAL = -np.eye(3), np.diag([1.0, 1, -1]), np.diag([-1.0, 1, 1])
# The rotations of a square by 0 to 3 quarter turns, and then its four mirrors.
TURNS = np.array([rotation_matrix(np.eye(3)[2], k * np.pi / 2) for k in range(4)])
SQUARE = np.concatenate([TURNS, TURNS @ VERTICAL])


def test_the_multiplication_table_of_the_square():
    assert np.abs(SQUARE[multiplication_table(SQUARE)] - SQUARE[:, None] @ SQUARE).max() < 1e-14
    assert is_group(SQUARE)
    assert not is_group(SQUARE[:5])


def test_the_orders_of_generated_subgroups():
    table, turn, mirror = multiplication_table(SQUARE), SignedMap(1, -1), SignedMap(4, 1)
    orders = [len(generated(table, each)) for each in ([], [mirror], [turn], [turn, mirror])]
    assert orders == [1, 2, 4, 8]
    assert generated(table, [turn, mirror], largest_order=7) == set()


@pytest.mark.parametrize("is_excluded", [False, True])
def test_elements_that_pass_a_test_but_whose_product_fails_give_a_subgroup(is_excluded):
    # Two neighbouring mirrors generate the quarter turns, which fail or are no candidates.
    order = [0, 4, 5, 6, 7, 2, *([] if is_excluded else [1, 3])]
    candidates = [SignedMap(k, 1) for k in order]
    group = maximal_subgroup(
        multiplication_table(SQUARE), candidates, lambda x: is_excluded or x.map not in (1, 3)
    )
    assert sorted(each.map for each in group) == [0, 2, 4, 6]


@pytest.mark.parametrize(
    ("rotations", "improper", "name"),
    [
        *((each, None, each) for each in ("C3", "D4", "T", "O", "I")),
        *((each, INVERSION, f"{each}h") for each in ("C2", "D4", "T", "O", "I")),
        ("C1", INVERSION, "Ci"),
        ("C1", HORIZONTAL, "Cs"),
        ("C3", INVERSION, "S6"),
        ("C3", VERTICAL, "C3v"),
        ("D3", INVERSION, "D3d"),
        ("T", np.eye(3)[[1, 0, 2]], "Td"),
        ("C120", VERTICAL, "C∞v"),
    ],
)
def test_schoenflies_symbols(rotations, improper, name):
    maps = Rotation.create_group(rotations).as_matrix().reshape(-1, 3, 3)
    maps = maps if improper is None else np.concatenate([maps, maps @ improper])
    assert group_name(maps, maps, 3) == name


@pytest.mark.parametrize(
    ("points", "order"),
    [
        (np.zeros((1, 3)), 1),
        (polygon(5), 10),
        (polygon(6) * [1, 1.01, 1], 4),
        # Of a very large group, only the maps that permute the axes are kept.
        (polygon(64), 8),
    ],
)
def test_the_orders_of_the_groups_of_points(points, order):
    rings = np.concatenate([radius * points for radius in (0.1, 0.2, 0.3, 0.4)])
    assert len(candidate_maps(MPI.COMM_SELF, rings.T)) == order
