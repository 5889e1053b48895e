"""The thresholds of the tests of whether a symmetry leaves a discrete energy invariant.

There are three tests. `functional.py` compares E′ at random vectors and at their images,
`equations/formula_data.py` compares formulas, and `mesh_data.py` compares data on the mesh.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class InvarianceThresholds:
    """What counts as unchanged under a symmetry, and where E′ and the formulas are compared."""

    data_change: float = 5e-8
    """The relative change of the data that rounding in the images of points can explain."""
    vector_change: float = 1e-8
    """The relative change of E′ or the lift that rounding in the mesh's coordinates can explain."""
    probe_ratio: float = 30.0
    """The ratio of the two probe vectors. In the smaller one the linear terms dominate."""
    random_points: int = 3000
    """Formulas are first compared at so many random points, which rejects most maps cheaply."""
    random_decades: tuple[int, int] = -5, 1
    """|u| / amplitude at a random point lies between these powers of ten, so every term matters."""
    fixed_values: tuple[float, ...] = 1e-4, -3e-3, 0.1, -0.3, 3.0, -10.0
    """Each point of the mesh is tried with all these u / amplitude, as an inclusion has few."""
    suspect_cells: int = 4
    """So many cells in which a map has failed are kept, since other maps may fail there too."""
    lattice_steps: tuple[int, int, int] = 100, 20, 10
    """A suspect cell gets a lattice of so many steps, by dimension. That is some hundred points."""
    position_error: float = 1e-7
    """The image of a point is known to this fraction of the domain's diameter."""
    boundary_zero: float = 1e-6
    """A boundary value such as sin(pi * x) counts as 0 below this fraction of the largest one."""


THRESHOLDS = InvarianceThresholds()
