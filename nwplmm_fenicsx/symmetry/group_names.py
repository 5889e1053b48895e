"""Names the isotropy subgroup of a solution, as in D4, D2/D1, O(2) or C4v."""

import numpy as np

from nwplmm_fenicsx.minimax.protocol import Array

ALL_ROTATIONS = 100  # this many rotations about one axis are a sample that stands for all
ROUNDED_TRACE = 1e-3  # above the rounding of a trace, and below its change by a sampled rotation


def group_name(maps: Array, even: Array, dimension: int) -> str:
    """Name a group G of maps, of which the subgroup H of the `even` ones fixes u.

    The name is G if all maps fix u, and G/H if the other maps turn u into -u.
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
