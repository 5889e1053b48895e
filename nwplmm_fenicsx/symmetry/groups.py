"""Finite groups of signed orthogonal maps u ↦ ±u ∘ R⁻¹: products, subgroups and names.

A group's matrices R are held in one array, with the identity first. All products are looked up in
its multiplication table.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.minimax.protocol import Array

# A matrix is labelled by a sum of its entries, with weights that have no rational relation.
_PRIMES = np.array([2.0, 3, 5, 7, 11, 13, 17, 19, 23])
SAME_LABEL = 5e-3  # how far two labels of one matrix may differ, whose entries may have 4 digits
ALL_ROTATIONS = 100  # this many rotations about one axis are a sample that stands for all
ROUNDED_TRACE = 1e-3  # above the rounding of a trace, and below its change by a sampled rotation

type Table = NDArray[np.intp]


class SignedMap(NamedTuple):
    """The group element u ↦ sign u ∘ R⁻¹, where `map` is the position of R in the group's array."""

    map: int
    sign: int


IDENTITY = SignedMap(0, 1)


def signed_maps(chosen: NDArray[np.bool_]) -> list[SignedMap]:
    """List the true entries of a table with a row for each map and the columns + and -."""
    return [SignedMap(int(index), 1 - 2 * int(odd)) for index, odd in np.argwhere(chosen)]


def multiplication_table(maps: Array) -> Table:
    """The table whose entry (i, j) is the position of the map nearest to maps[i] @ maps[j]."""
    labels, of_products = _labels(maps, np.sqrt(_PRIMES))
    order = np.argsort(labels)
    return order[np.searchsorted((labels[order][1:] + labels[order][:-1]) / 2, of_products)]


def is_group(maps: Array) -> bool:
    """Whether the maps are distinct and closed under products, with the identity first."""
    table = multiplication_table(maps)
    labels, of_products = _labels(maps, np.log(_PRIMES))  # other weights than made the table
    is_closed = np.abs(labels[table] - of_products).max() <= SAME_LABEL
    return bool(is_closed and (table[0] == np.arange(len(maps))).all())


def products(table: Table, left: Iterable[SignedMap], right: Iterable[SignedMap]) -> set[SignedMap]:
    """All products of an element of `left` with one of `right`, which is read repeatedly."""
    return {SignedMap(int(table[a.map, b.map]), a.sign * b.sign) for a in left for b in right}


def generated(
    table: Table, generators: Sequence[SignedMap], largest_order: float = math.inf
) -> set[SignedMap]:
    """The subgroup that some elements generate, or the empty set if it exceeds `largest_order`."""
    group, newest = {IDENTITY}, {IDENTITY}
    while newest := products(table, newest, generators) - group:
        group |= newest
        if len(group) > largest_order:
            return set()
    return group


def maximal_subgroup(
    table: Table, candidates: Sequence[SignedMap], passes: Callable[[SignedMap], bool]
) -> set[SignedMap]:
    """A group of candidates that pass a test, which no other candidate extends.

    The test has a tolerance, so the elements that pass need not form a group themselves. Earlier
    candidates are preferred. All ranks make the same tests, so `passes` may be collective.
    """
    group, generators, allowed, test = {IDENTITY}, list[SignedMap](), set(candidates), cache(passes)
    for candidate in candidates:
        if candidate in group or candidate not in allowed:
            continue
        larger = set[SignedMap]()
        if test(candidate):
            larger = generated(table, [*generators, candidate], len(allowed) + 1)
        new = sorted(larger - group)
        # Products of symmetries are symmetries. But errors add up, so eight of them are tested.
        stride = math.ceil(len(new) / 8)
        if new and allowed.issuperset(new) and all(map(test, new[::stride])):
            group, generators = larger, [*generators, candidate]
        else:
            # Any element of the candidate's coset would generate the candidate again.
            allowed -= products(table, [candidate], group)
    return group


def rotation_matrix(axis: Array, angle: float) -> Array:
    """The matrix of the rotation about a unit vector, by Rodrigues' formula."""
    cross = np.cross(np.eye(3), axis)
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


def group_name(maps: Array, even: Array, dimension: int) -> str:
    """Name a group G of maps, of which the subgroup H of the `even` ones fixes u.

    The name is G if all maps fix u, as in D4 or C4v. It is G/H if the other maps turn u into -u.
    """
    if len(maps) == 1:
        return "none"
    if dimension == 1:
        return "even" if len(even) > 1 else "odd"
    name = _name_in_the_plane if dimension == 2 else _schoenflies_symbol
    return name(maps) if len(even) == len(maps) else f"{name(maps)}/{name(even)}"


def _name_in_the_plane(maps: Array) -> str:
    """The name of a cyclic or dihedral group, or of one with all rotations."""
    rotations = int((np.linalg.det(maps) > 0).sum())
    if rotations >= ALL_ROTATIONS:
        return "O(2)" if rotations < len(maps) else "SO(2)"
    return f"D{rotations}" if rotations < len(maps) else f"C{rotations}"


def _schoenflies_symbol(maps: Array) -> str:
    """Name a point group of space from its rotations, its mirrors and its highest order."""
    proper, traces = np.linalg.det(maps) > 0, np.trace(maps, axis1=1, axis2=2)
    # A rotation by an angle has the trace 1 + 2 cos(angle), and a mirror has the trace 1.
    angles = np.arccos(((traces[proper & (traces < 3 - ROUNDED_TRACE)] - 1) / 2).clip(-1, 1))
    order = round(2 * np.pi / angles.min(initial=2 * np.pi))
    rotations = int(proper.sum())
    mirrors = int((~proper & (abs(traces - 1) < ROUNDED_TRACE)).sum())
    n = "∞" if order >= ALL_ROTATIONS else order
    if rotations > 2 * order:  # the group of a regular polyhedron
        return {3: "T", 4: "O", 5: "I"}.get(order, "?") + {0: "", 6: "d"}.get(mirrors, "h")
    if rotations == len(maps):
        return f"C{n}" if rotations == order else f"D{n}"
    if rotations > order:
        return f"D{n}h" if mirrors > order else f"D{n}d"
    if order == 1:
        return "Cs" if mirrors else "Ci"
    return {0: f"S{2 * order}", 1: f"C{n}h"}.get(mirrors, f"C{n}v")


def _labels(maps: Array, weights: Array) -> tuple[Array, Array]:
    """A weighted sum of the entries of each map, and of each product of two maps."""
    rows = maps.reshape(-1, 9)
    return rows @ weights, (maps.swapaxes(1, 2) @ weights.reshape(3, 3)).reshape(-1, 9) @ rows.T
