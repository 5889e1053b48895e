"""Problems with a known true energy, on meshes from hopeless to fine."""

from typing import NamedTuple

from nwplmm_fenicsx import Problem, Search, Shape, solve

from reference import (
    BALL,
    DISK,
    DISK_POWER_2_5,
    DISK_POWER_10,
    DISK_TWO_SECTORS,
    DISK_WITH_JUMP,
    INTERVAL,
    L_SHAPE,
    ROWS,
    TOWNES,
)

CUBIC, QUAD, HEX = {"f": "u^3"}, {"cell": "quadrilateral"}, {"cell": "hexahedron"}
NLSE = {"f": "u^3", "potential": "8 * r^2"}
HENON = {"f": "r^6 * u^3"}
SPIKE = {"f": "u^3", "potential": 1, "diffusion": 0.002}
# With no flux through the sides, the solution of the interval solves a thin box too.
ENDS = {"f": "u^3", "boundary": {"left": "dirichlet", "right": "dirichlet"}}
JUMP = {"f": "u^3", "diffusion": "1 + 9 * (r < 0.5)"}
CORNER, NARROW = {"positive": "x > 0 and y > 0"}, {"seed": "exp(-200 * r^2)"}
DIPOLE = {"seed": "x * (1 - r^2)"}


class Case(NamedTuple):
    label: str
    problem: Problem
    search: Search
    true: float


def family(label, true, shape, equation, meshes, options=None, search=None):
    """`meshes` lists the resolutions for each degree."""
    key = "cells" if shape in ("interval", "square", "cube") else "size"
    for degree, resolutions in meshes.items():
        for each in resolutions:
            domain = Shape(shape, **{key: each}, **(options or {}))
            problem = Problem(domain, degree=degree, **equation)
            yield Case(f"{label}, degree {degree}, {each}", problem, Search(**search or {}), true)


def cases():
    nlse, henon = ROWS["nlse"]["u1"][1], ROWS["henon"]["u1"][1]
    centroid, line, spike = {"quadrature_degree": 1}, INTERVAL[0], 0.002 * TOWNES[0]
    families = [
        ("interval", line, "interval", CUBIC, {1: [2, 6, 40], 2: [2, 20], 3: [2, 6], 4: [2, 4]}),
        ("odd cells", line, "interval", CUBIC, {2: [1, 3], 4: [1, 3]}),
        ("two humps", 16 * line, "interval", CUBIC, {2: [12, 50], 3: [1, 3]}, {}, DIPOLE),
        ("NLSE", nlse, "square", NLSE, {1: [4, 16, 64], 2: [4, 16], 3: [4, 10], 4: [2, 6]}),
        ("NLSE, centroid", nlse, "square", NLSE | centroid, {1: [8, 32, 128]}),
        ("NLSE, quads", nlse, "square", NLSE, {1: [6, 40], 2: [4, 12], 3: [4], 4: [1, 3]}, QUAD),
        ("Henon", henon, "square", HENON, {1: [8, 32], 2: [8, 24], 3: [12], 4: [8]}, {}, CORNER),
        ("Henon, centroid", henon, "square", HENON | centroid, {1: [16, 128]}, {}, CORNER),
        ("spike", spike, "square", SPIKE, {1: [16, 128], 2: [16, 32, 64], 4: [24]}, {}, NARROW),
        ("disk", DISK[0], "disk", CUBIC, {1: [0.3, 0.05], 2: [0.4, 0.1], 3: [0.3, 0.1], 4: [0.4]}),
        ("disk, quads", DISK[0], "disk", CUBIC, {1: [0.1], 2: [0.3, 0.1], 3: [0.3]}, QUAD),
        ("disk, centroid", DISK[0], "disk", CUBIC | centroid, {1: [0.2, 0.05]}),
        ("dipole", DISK_TWO_SECTORS, "disk", CUBIC, {1: [0.1], 2: [0.2, 0.1]}, {}, DIPOLE),
        ("u^2.5", DISK_POWER_2_5[0], "disk", {"f": "abs(u)^1.5 * u"}, {1: [0.1], 2: [0.2]}),
        ("u^10", DISK_POWER_10, "disk", {"f": "abs(u)^9 * u"}, {1: [0.1, 0.02], 2: [0.1, 0.03]}),
        ("jump", DISK_WITH_JUMP, "disk", JUMP, {1: [0.1, 0.03], 2: [0.1, 0.04]}),
        ("L", L_SHAPE, "lshape", CUBIC, {1: [0.3, 0.03], 2: [0.3, 0.07], 3: [0.2], 4: [0.3]}),
        ("L, quads", L_SHAPE, "lshape", CUBIC, {1: [0.1], 2: [0.2]}, QUAD),
        ("ball", BALL[0], "ball", CUBIC, {1: [0.3, 0.1], 2: [0.4, 0.2], 3: [0.5]}),
        ("ball, hexahedra", BALL[0], "ball", CUBIC, {1: [0.2], 2: [0.4]}, HEX),
        ("bar", 4 * line, "cube", ENDS, {1: [8], 2: [4]}, {}, {"seed": "1 - x^2"}),
        ("bar, hexahedra", 4 * line, "cube", ENDS, {1: [8], 2: [4]}, HEX, {"seed": "1 - x^2"}),
    ]
    return [case for row in families for case in family(*row)]


def outcome(case):
    """The true error, and the bar."""
    solution = solve(case.problem, case.search, morse=False)[0]
    assert solution.converged, case.label
    return abs(solution.energy - case.true), solution.energy_error
