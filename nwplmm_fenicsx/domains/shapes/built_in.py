"""Finds a built-in shape by its name, and checks its options.

To add a shape, write a function that reads its `Options`, and list it in `SHAPES`.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI

from nwplmm_fenicsx.domains.distribute import ranks_with_cells
from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.limits import check_cell_count
from nwplmm_fenicsx.domains.options import Options
from nwplmm_fenicsx.domains.shapes import boxes, sectors
from nwplmm_fenicsx.domains.shapes.mirroring import MirroredShape
from nwplmm_fenicsx.domains.surfaces import Surface
from nwplmm_fenicsx.errors import InputError, unknown

SHAPES: dict[str, Callable[[Options], boxes.Box | MirroredShape]] = {
    "interval": boxes.interval,
    "square": boxes.square,
    "rectangle": boxes.rectangle,
    "cube": boxes.cube,
    "disk": sectors.disk,
    "annulus": sectors.annulus,
    "lshape": sectors.lshape,
    "dumbbell": sectors.dumbbell,
    "ball": sectors.ball,
}


class BuiltIn:
    """The `Source` behind a `Shape`. The constructor checks the options."""

    is_generated = True

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self.name = str(name).strip().lower()
        if self.name not in SHAPES:
            raise unknown("shape", name, SHAPES)
        reader = Options(options)
        self.has_parent = self._plan(reader, MPI.COMM_WORLD.size).has_parent
        self.options = reader.used
        self.given: dict[str, Any] = {"shape": self.name} | {k: reader.used[k] for k in options}

    def describe(self) -> dict[str, Any]:
        return {"shape": self.name, **copy.deepcopy(self.options)}

    def build(self, comm: MPI.Comm, degree: int) -> Domain:
        plan = self._plan(Options(self.options), comm.size)
        try:
            return plan.build(comm, degree)
        except InputError as error:
            raise InputError(f"cannot mesh the {self.name}: {error}") from None

    def surfaces(self, comm: MPI.Comm) -> Sequence[Surface]:
        return self._plan(Options(self.options), comm.size).surfaces

    def _plan(self, reader: Options, ranks: int) -> boxes.Box | MirroredShape:
        """Read the options into a description of the mesh, and check its size."""
        plan = SHAPES[self.name](reader)
        reader.refuse_the_rest(self.name)
        check_cell_count(plan.cell_count(), ranks_with_cells(ranks, plan.cell_type))
        return plan
