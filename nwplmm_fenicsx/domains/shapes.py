"""The built-in shapes."""

import copy
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from dolfinx.mesh import Mesh

from nwplmm_fenicsx.domains import boxes, outlines
from nwplmm_fenicsx.domains.distribute import ranks_with_cells
from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.limits import check_cell_count
from nwplmm_fenicsx.domains.options import Options
from nwplmm_fenicsx.domains.sector import MirroredShape
from nwplmm_fenicsx.errors import InputError, unknown

SHAPES: dict[str, Callable[[Options], boxes.Box | MirroredShape]] = {
    "interval": boxes.interval,
    "square": boxes.square,
    "rectangle": boxes.rectangle,
    "cube": boxes.cube,
    "disk": outlines.disk,
    "annulus": outlines.annulus,
    "lshape": outlines.lshape,
    "dumbbell": outlines.dumbbell,
    "ball": outlines.ball,
}


class Shape:
    """A built-in domain, such as `Shape("square", cells=128)` or `Shape("disk", size=0.05)`.

    The interval, square, rectangle and cube take a number of `cells` a side; the disk, annulus,
    lshape, dumbbell and ball take a mesh `size`. All take `cell`, `refine` and their own
    dimensions, which docs/domains.md lists. The options are checked at once, and the mesh is
    made when a problem needs it.
    """

    def __init__(self, name: str, /, **options: Any) -> None:
        self._name = str(name).strip().lower()
        if self._name not in SHAPES:
            raise unknown("shape", name, SHAPES)
        reader = Options(options)
        plan = SHAPES[self._name](reader)
        reader.refuse_the_rest(self._name)
        check_cell_count(plan.cell_count(), ranks_with_cells(MPI.COMM_WORLD.size, plan.cell_type))
        self._options = reader.used

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self._options.items())
        return f"Shape({self._name!r}, {options})"

    def mesh(self, degree: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
        """A new DOLFINx mesh, for Lagrange elements of this degree. Collective."""
        return self._build(comm, degree).mesh

    def _build(self, comm: MPI.Comm, degree: int) -> Domain:
        """Make the mesh for Lagrange elements of this degree. Collective."""
        plan = SHAPES[self._name](Options(self._options))
        check_cell_count(plan.cell_count(), ranks_with_cells(comm.size, plan.cell_type))
        try:
            return plan.build(comm, degree)
        except InputError as error:
            raise InputError(f"cannot mesh the {self._name}: {error}") from None

    def _describe(self) -> dict[str, Any]:
        """The keys of a problem file's [domain], with all defaults filled in."""
        return {"shape": self._name, **copy.deepcopy(self._options)}
