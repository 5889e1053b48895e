"""Makes a group of signed maps that are tested one by one.

Such a test has a tolerance, so the maps that pass it need not be closed under products.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.symmetry.projection import IDENTITY, Element

# Products of symmetries are symmetries. But errors add up, so this many of them are tested too.
TESTED_PRODUCTS = 8


def subgroup(
    table: NDArray[np.intp], candidates: Sequence[Element], passes: Callable[[Element], bool]
) -> set[Element]:
    """A group of candidates that pass, which none of the others extends. The first ones go first.

    `table` is the multiplication table of the maps. The tests depend on nothing but the arguments
    and the earlier results, so `passes` may be collective.
    """
    group, generators, allowed, test = {IDENTITY}, list[Element](), set(candidates), cache(passes)
    for candidate in candidates:
        if candidate in group or candidate not in allowed:
            continue
        larger = _generated(table, [*generators, candidate], allowed) if test(candidate) else None
        new = sorted(larger - group) if larger else []
        if larger and all(map(test, new[:: -(-len(new) // TESTED_PRODUCTS)])):
            group, generators = larger, [*generators, candidate]
        else:
            # With the group, any of its coset would bring the candidate back.
            allowed -= {_product(table, candidate, each) for each in group}
    return group


def _generated(
    table: NDArray[np.intp], generators: Sequence[Element], allowed: set[Element]
) -> set[Element] | None:
    """All products of the generators; None if one of them is not allowed."""
    group, fresh = {IDENTITY}, {IDENTITY}
    while fresh:
        products = {_product(table, a, b) for a in fresh for b in generators}
        if not (fresh := products - group) <= allowed:
            return None
        group |= fresh
    return group


def _product(table: NDArray[np.intp], a: Element, b: Element) -> Element:
    return Element(int(table[a.map, b.map]), a.sign * b.sign)
