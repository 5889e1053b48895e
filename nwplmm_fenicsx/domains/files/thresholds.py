"""The tuned numbers with which a mesh file is read and checked."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FileThresholds:
    """How long a reader may take, what counts as rounding, and what counts as a defect."""

    seconds: float = 5
    """A reader's processor time for a tiny file. Some of meshio's never notice a file's end."""
    seconds_per_megabyte: float = 2
    """A reader's further time for each megabyte, several times what the slowest one needs."""
    exact_orders: tuple[int, int] = (6, 5)
    """At these orders, cells on a curve and on a surface of a gmsh script count as exact."""
    min_filling: float = 0.01
    """To estimate a script's cells, its domain is taken to fill so much of its bounding box."""
    mesher_rounding: float = 1e-11
    """A mesher's rounding errors are below this fraction of the mesh's extent."""
    text_rounding: float = 1e-14
    """A text file rounds the coordinates by less than this fraction of the largest one."""
    zero_volume: float = 1e-12
    """A cell is degenerate below this volume, relative to the cube on its largest extent."""
    same_place: float = 1e-5
    """Two nodes coincide if they are nearer than this fraction of the length of their edges."""
    on_edge: float = 1e-15
    """A node hangs on an edge if its squared distance is below this fraction of the edge's squared
    length. This is tighter than `same_place`, so that the apex of a thin cell does not count."""
    edge_neighbours: int = 4
    """So many nodes near the middle of each boundary edge are tested for hanging on it."""
    touching: float = 1e-9
    """An edge touches a cell if it is this near, in barycentric coordinates."""
    min_overlap: float = 1e-4
    """An edge runs through a cell if this fraction of it lies there. One point does not count."""


THRESHOLDS = FileThresholds()
