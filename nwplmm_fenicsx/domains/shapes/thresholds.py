"""The tuned numbers of the built-in shapes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ShapeThresholds:
    """The proportions that a shape may have, how its mesh is graded, and when points coincide."""

    max_box_offset: float = 1e9
    """Beyond this ratio of a box's centre to its shortest side, rounding distorts the cells."""
    max_dumbbell_offset: float = 1e4
    """The largest distance of a dumbbell from the origin, in widths of its corridor."""
    min_hole: float = 1e-5
    """The least ratio of an annulus's radii that gmsh meshes reliably."""
    max_arm: float = 0.999
    """The largest width of an L-shape's arms, as a fraction of its side, that leaves a notch."""
    oblong: float = 1.6
    """An edge of a brick is not coarsened if it is so many times as long as the shortest edge."""
    max_serial_cells: tuple[int, int] = (30_000, 200_000)
    """In two and three dimensions, rank 0 makes at most so many cells. More come from refining."""
    corner_sizes: tuple[float, float, float] = (1 / 100, 1 / 1000, 1 / 3000)
    """For the degrees 2 to 4, the size of the cells at a re-entrant corner over the size elsewhere.
    The solution is singular there, which would cost a higher degree its accuracy."""
    corner_grading: float = 0.4
    """The size of the cells grows by this fraction of their distance from a re-entrant corner."""
    hole_grading: float = 0.3
    """The size of an annulus's cells is at most this fraction of their distance from the centre."""
    on_mirror: float = 1e-11
    """Two mirror images of a point are the same if they are this near, in units of the sector."""
    on_side: float = 1e-10
    """A point lies on a side of an L-shape within this fraction of half its side."""
    on_wall: float = 1e-9
    """A point lies on a wall of a dumbbell's corridor within this fraction of its width."""


THRESHOLDS = ShapeThresholds()
