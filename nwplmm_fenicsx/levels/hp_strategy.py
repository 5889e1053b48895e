"""Chooses the next level, so that the error falls fast for the unknowns that it costs."""

import math
from collections.abc import Iterator

from petsc4py import PETSc

from nwplmm_fenicsx.levels.estimate import Estimate
from nwplmm_fenicsx.levels.hierarchy import Level, RefinementStep
from nwplmm_fenicsx.levels.marking import marked_cells, with_images
from nwplmm_fenicsx.levels.mesh_refinement import is_local
from nwplmm_fenicsx.problem.settings import HIGHEST_DEGREE
from nwplmm_fenicsx.symmetry.projection import Symmetries

# With more of the bar in rough cells, smaller cells do better than a higher degree.
MOSTLY_ROUGH = 0.5
# But a strong singularity keeps its share for ever. So once the bar is this small beside ‖u‖², the
# degree is raised for the rest's sake, if there is a rest and it is so many times too large.
SETTLED, NEARLY_ALL, FAR = 3e-3, 0.9, 8.0
# The share of the bar whose cells are refined: the most, and then what is left near the size limit.
BULKS = (0.9, 0.5, 0.2)


def next_refinement_step(
    level: Level,
    u: PETSc.Vec,
    estimate: Estimate,
    symmetries: Symmetries | None,
    *,
    reduction: float,
    max_dofs: int,
) -> RefinementStep | None:
    """A step towards a bar `reduction` times smaller, or None. Collective."""
    dofs = level.functional.dofs
    smooth_gain = reduction * (1 - estimate.rough)
    settled = estimate.bar < SETTLED * estimate.norm_squared and estimate.rough < NEARLY_ALL
    smooth = estimate.trusted and (estimate.rough < MOSTLY_ROUGH or (settled and smooth_gain > FAR))

    def higher() -> Iterator[RefinementStep]:
        for degree in range(_degree_for(level, estimate, reduction), dofs.degree, -1):
            yield level.with_degree(degree)

    def finer() -> Iterator[RefinementStep]:
        if not is_local(level.domain):
            yield level.refined()
            return
        # Near the goal, no more is refined than it takes to get there.
        most = min(max(1 - 0.5 / reduction, BULKS[1]), BULKS[0]) if estimate.trusted else BULKS[1]
        for bulk in (most, *(each for each in BULKS if each < most)):
            marked = marked_cells(dofs.comm, estimate.cells, bulk)
            if symmetries is None:
                yield level.refined(marked)
            else:
                yield level.refined(with_images(marked, dofs, symmetries, u), symmetries.centre)

    ways = (higher, finer) if smooth else (finer, higher)
    rungs = (rung for way in ways for rung in way())
    return next((rung for rung in rungs if rung.estimated_dofs(level) <= max_dofs), None)


def _degree_for(level: Level, estimate: Estimate, reduction: float) -> int:
    """Each degree lowers a smooth solution's error by about the same factor."""
    degree = level.functional.dofs.degree
    steps = 1
    # In 3D one degree too many would cost more than the step that it saves.
    if estimate.trusted and level.domain.mesh.topology.dim < 3:
        per_degree = max(math.log(estimate.norm_squared / estimate.bar) / degree, 1)
        steps = max(math.ceil(math.log(reduction) / per_degree), 1)
    return min(degree + steps, HIGHEST_DEGREE)
