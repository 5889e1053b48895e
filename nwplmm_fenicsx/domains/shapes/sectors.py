"""Defines the built-in shapes that are not boxes, each by a sector and its symmetries."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.boundaries import Marker
from nwplmm_fenicsx.domains.options import Options
from nwplmm_fenicsx.domains.shapes.mirroring import MirroredShape, Sector
from nwplmm_fenicsx.domains.shapes.thresholds import THRESHOLDS
from nwplmm_fenicsx.domains.surfaces import Sphere
from nwplmm_fenicsx.errors import InputError

type Point = tuple[float, float]

_DIAGONAL = math.sqrt(0.5)


# The part x >= y >= z >= 0 of the unit ball.
_BALL_SECTOR = """
a = Sqrt(1 / 2); b = Sqrt(1 / 3);
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {a, a, 0}; Point(4) = {b, b, b};
Line(1) = {1, 2}; Line(2) = {1, 3}; Line(3) = {1, 4};
Circle(4) = {2, 1, 3}; Circle(5) = {3, 1, 4}; Circle(6) = {4, 1, 2};
Curve Loop(1) = {1, 4, -2}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 5, -3}; Plane Surface(2) = {2};
Curve Loop(3) = {3, 6, -1}; Plane Surface(3) = {3};
Curve Loop(4) = {4, 5, 6}; Surface(4) = {4} In Sphere {1};
Surface Loop(1) = {1:4}; Volume(1) = {1};
"""


def disk(options: Options) -> MirroredShape:
    """A disk around the origin."""
    radius = options.length("radius", 1)
    script = _polygon([(0, 0), (1, 0), (_DIAGONAL, _DIAGONAL)], arcs={1: (0, 0)})
    return _plan(_disk_or_ball(script, (0, 0), radius, math.pi * radius**2), options, radius / 10)


def ball(options: Options) -> MirroredShape:
    """A ball around the origin."""
    radius = options.length("radius", 1)
    volume = 4 / 3 * math.pi * radius**3
    return _plan(_disk_or_ball(_BALL_SECTOR, (0, 0, 0), radius, volume), options, 0.12 * radius)


def annulus(options: Options) -> MirroredShape:
    """A ring around the origin."""
    outer = options.length("outer_radius", 1)
    inner = options.length("inner_radius", outer / 2)
    hole = inner / outer
    if not THRESHOLDS.min_hole <= hole < 1:
        raise InputError(
            f"inner_radius ({inner:g}) must be less than outer_radius ({outer:g}), "
            "and at least 1e-5 of it"
        )
    corners = [(hole, 0), (1, 0), (_DIAGONAL, _DIAGONAL), (hole * _DIAGONAL, hole * _DIAGONAL)]
    sector = Sector(
        script=_polygon(corners, arcs={1: (0, 0), 3: (0, 0)}),
        symmetries=_symmetries_of_a_cube(2),
        unit=outer,
        origin=(0, 0),
        measure=math.pi * (outer**2 - inner**2),
        max_size=(outer - inner) / 2,
        parts={"inner": Sphere((0, 0), inner), "outer": Sphere((0, 0), outer)},
        size_bound=f"{THRESHOLDS.hole_grading} * Sqrt(x^2 + y^2)",
    )
    return _plan(sector, options, default_size=(outer - inner) / 15)


def lshape(options: Options) -> MirroredShape:
    """A square around the origin, without a square at its lower right corner."""
    side = options.length("side", 2)
    width = options.length("width", side / 2)
    if not width <= THRESHOLDS.max_arm * side:
        raise InputError(f"the arms' width ({width:g}) must be less than side ({side:g})")
    half, notch = side / 2, 2 * width / side - 1

    def at(axis: int, position: float) -> Marker:
        return lambda x: abs(x[axis] - position * half) < THRESHOLDS.on_side * half

    sector = Sector(
        script=_polygon([(notch, -notch), (1, -notch), (1, 1), (-1, 1)]),
        symmetries=np.array([[[1, 0], [0, 1]], [[0, -1], [-1, 0]]]),
        unit=half,
        origin=(0, 0),
        measure=side**2 - (side - width) ** 2,
        max_size=width,
        parts={
            "left": at(0, -1),
            "right": at(0, 1),
            "bottom": at(1, -1),
            "top": at(1, 1),
            "inner": lambda x: np.minimum(x[0], -x[1]) > (notch - THRESHOLDS.on_side) * half,
        },
        reentrant_corners=[(notch, -notch)],
    )
    return _plan(sector, options, default_size=width / 14)


def dumbbell(options: Options) -> MirroredShape:
    """Two disks on the x axis, joined by a corridor."""
    left = Sphere((options.coordinate("left_center", -1), 0), options.length("left_radius", 0.5))
    right = Sphere((options.coordinate("right_center", 2), 0), options.length("right_radius", 1))
    width = options.length("width", 0.4)
    smaller, unit = sorted([left.radius, right.radius])
    middle, reach = (right.center[0] + left.center[0]) / 2, (right.center[0] - left.center[0]) / 2
    if not width < 2 * smaller:
        raise InputError(f"the corridor's width ({width:g}) must be less than both disks' diameter")
    if not left.radius + right.radius < 2 * reach:
        raise InputError("the disks must lie apart, with left_center less than right_center")
    if abs(middle) > THRESHOLDS.max_dumbbell_offset * width:
        raise InputError("the centers are too far from the origin for so narrow a corridor")

    # In the sector's coordinates, the disks of radii a and b lie at ±center.
    center, wall, a, b = reach / unit, width / 2 / unit, left.radius / unit, right.radius / unit
    left_corner = (-center + math.sqrt(a**2 - wall**2), wall)
    right_corner = (center - math.sqrt(b**2 - wall**2), wall)
    outline, arcs = [(center + b, 0.0), right_corner], {0: (center, 0.0)}
    if a == b:
        outline += [(0, wall), (0, 0)]
    else:
        outline += [left_corner, (-center - a, 0)]
        arcs[2] = (-center, 0)

    def walls(height: Callable[[NDArray], NDArray]) -> Marker:
        near = THRESHOLDS.on_wall * width
        return lambda x: (abs(height(x[1]) - width / 2) < near) & (abs(x[0] - middle) < reach)

    sector = Sector(
        script=_polygon(outline, arcs),
        symmetries=np.array([np.diag([x, y]) for x in (1, -1)[: 1 + (a == b)] for y in (1, -1)]),
        unit=unit,
        origin=(middle, 0),
        measure=(math.pi * (a**2 + b**2) + 2 * wall * (2 * center - a - b)) * unit**2,
        max_size=min(smaller / 2, 2 * width),
        parts={
            "left": left,
            "right": right,
            "bottom": walls(np.negative),
            "top": walls(np.positive),
            "corridor": walls(np.abs),
        },
        reentrant_corners=[left_corner, right_corner],
    )
    return _plan(sector, options, default_size=unit / 10)


def _disk_or_ball(script: str, origin: Sequence[float], radius: float, measure: float) -> Sector:
    return Sector(
        script=script,
        symmetries=_symmetries_of_a_cube(len(origin)),
        unit=radius,
        origin=origin,
        measure=measure,
        max_size=radius / 2,
        parts={"outer": Sphere(origin, radius)},
    )


def _plan(sector: Sector, options: Options, default_size: float) -> MirroredShape:
    """Read the options that all these shapes share, and plan the mesh."""
    size = options.length("size", float(f"{default_size:.3g}"))
    return MirroredShape(sector, size, options.cell(len(sector.origin)), options.refine())


def _polygon(corners: Sequence[Point], arcs: Mapping[int, Point] | None = None) -> str:
    """Write a plane surface for gmsh. `arcs` has each round side's centre, by its first corner."""
    count, arcs = len(corners), arcs or {}
    points = {**dict(enumerate(corners)), **{count + side: arcs[side] for side in arcs}}
    lines = [f"Point({number + 1}) = {{{x}, {y}, 0}};" for number, (x, y) in points.items()]
    for side in range(count):
        start, end = side + 1, (side + 1) % count + 1
        if side in arcs:
            lines.append(f"Circle({start}) = {{{start}, {count + start}, {end}}};")
        else:
            lines.append(f"Line({start}) = {{{start}, {end}}};")
    return "\n".join([*lines, f"Curve Loop(1) = {{1:{count}}}; Plane Surface(1) = {{1}};"])


def _symmetries_of_a_cube(dimension: int) -> NDArray:
    """All matrices that permute the axes and change their signs."""
    return np.array(
        [
            np.diag(signs)[list(axes)]
            for signs in itertools.product((1, -1), repeat=dimension)
            for axes in itertools.permutations(range(dimension))
        ]
    )
