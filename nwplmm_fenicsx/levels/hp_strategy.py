"""Chooses between a higher degree and smaller cells, and marks the cells to refine."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.levels.estimate import Estimate
from nwplmm_fenicsx.levels.hierarchy import Level, RefinementStep
from nwplmm_fenicsx.levels.mesh_refinement import can_refine_locally
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.problem.settings import HIGHEST_DEGREE
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.symmetry.permutations import Permutations
from nwplmm_fenicsx.symmetry.projection import MeshSymmetries


@dataclass(frozen=True)
class HpThresholds:
    """When the degree is raised, and how many cells are marked otherwise."""

    mostly_singular: float = 0.5
    """Above this `singular_fraction`, smaller cells do better than a higher degree."""
    small_bar: float = 3e-3
    """A strong singularity keeps its fraction of the error for ever. So once the bar is below this
    fraction of ‖u‖², the degree may be raised for the sake of the smooth part of the error."""
    purely_singular: float = 0.9
    """Above this `singular_fraction`, the error has no smooth part to speak of."""
    smooth_excess: float = 8.0
    """The smooth part deserves a higher degree if it exceeds the wanted bar by this factor."""
    bulks: tuple[float, float, float] = (0.9, 0.5, 0.2)
    """Dörfler's bulk parameter far from the accuracy, near it, and near the limit `max_dofs`."""
    bin_width: float = 0.1373
    """Indicators are sorted into bins that differ by this power of 2. It is no round number, so
    that indicators in a simple ratio do not fall on the edge of a bin."""


THRESHOLDS = HpThresholds()


def next_refinement_step(
    level: Level,
    u: PETSc.Vec,
    estimate: Estimate,
    symmetries: MeshSymmetries | None,
    *,
    reduction: float,
    max_dofs: int,
) -> RefinementStep | None:
    """Choose a step towards an error bar that is `reduction` times smaller. Collective.

    The result is None if every step would lead to more than `max_dofs` unknowns.
    """
    dofs = level.functional.dofs

    def p_steps() -> Iterator[RefinementStep]:
        for degree in range(_needed_degree(level, estimate, reduction), dofs.degree, -1):
            yield level.with_degree(degree)

    def h_steps() -> Iterator[RefinementStep]:
        if not can_refine_locally(level.domain):
            yield level.refined()
            return
        # Near the accuracy, no more cells are refined than it takes to get there.
        far, near, _ = THRESHOLDS.bulks
        first = min(max(1 - 0.5 / reduction, near), far) if estimate.trusted else near
        for bulk in (first, *(each for each in THRESHOLDS.bulks if each < first)):
            marked = doerfler_marking(dofs.comm, estimate.indicators, bulk)
            if symmetries is None:
                yield level.refined(marked)
            else:
                yield level.refined(_with_images(marked, dofs, symmetries, u), symmetries.centre)

    order = (p_steps, h_steps) if _prefers_degree(estimate, reduction) else (h_steps, p_steps)
    steps = (step for kind in order for step in kind())
    return next((step for step in steps if step.estimated_dofs(level) <= max_dofs), None)


def doerfler_marking(comm: MPI.Comm, indicators: Array, bulk: float) -> NDArray[np.bool_]:
    """Mark the fewest cells that hold the fraction `bulk` of the error (Dörfler, 1996). Collective.

    The indicators are sorted into bins, so no rank gathers them, and equal ones are marked alike.
    """
    largest = comm.allreduce(indicators.max(initial=0.0), MPI.MAX) or 1.0
    depths = -np.log2((indicators / largest).clip(1e-300)) / THRESHOLDS.bin_width
    bins = depths.clip(0, 399).astype(int)  # the last one is at the largest indicator's rounding
    sums = np.cumsum(comm.allreduce(np.bincount(bins, indicators, 400)))
    return bins <= np.searchsorted(sums, bulk * sums[-1])


def _prefers_degree(estimate: Estimate, reduction: float) -> bool:
    """Whether a higher degree promises more than smaller cells do."""
    singular = estimate.singular_fraction
    smooth_part_matters = (
        estimate.bar < THRESHOLDS.small_bar * estimate.norm_squared
        and singular < THRESHOLDS.purely_singular
        and reduction * (1 - singular) > THRESHOLDS.smooth_excess
    )
    return estimate.trusted and (singular < THRESHOLDS.mostly_singular or smooth_part_matters)


def _needed_degree(level: Level, estimate: Estimate, reduction: float) -> int:
    """The degree that achieves the reduction, if each degree lowers the error by one factor."""
    degree, added = level.functional.dofs.degree, 1
    # In 3D one degree too many would cost more than the step that it saves.
    if estimate.trusted and level.domain.mesh.topology.dim < 3:
        per_degree = max(math.log(estimate.norm_squared / estimate.bar) / degree, 1)
        added = max(math.ceil(math.log(reduction) / per_degree), 1)
    return min(degree + added, HIGHEST_DEGREE)


def _with_images(
    marked: NDArray[np.bool_], dofs: Dofs, symmetries: MeshSymmetries, u: PETSc.Vec
) -> NDArray[np.bool_]:
    """Also mark the cells' images under the symmetries that take u to u or -u. Collective."""
    if not len(maps := symmetries.isotropy_maps(u)):
        return marked
    cells = Dofs(fem.functionspace(dofs.space.mesh, ("DG", 0)), [])
    rows = cells.space.dofmap.list[: len(marked), 0]
    points = (cells.coordinates - symmetries.centre[:, None]) / dofs.diameter
    permutations, values = Permutations(cells, points), cells.zeros()
    values[rows] = marked
    given = cells.vector(values)
    total = given.copy()
    for matrix in maps:
        if (scatter := permutations.scatter(matrix)) is not None:
            scatter.scatter(given, total, addv=True)
    return total.array[rows] > 0
