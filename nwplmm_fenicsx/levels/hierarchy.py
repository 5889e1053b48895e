"""One problem on a ladder of spaces: coarser and finer meshes, lower and higher degrees."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.energies.forms.definiteness import needed_shift
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.energies.models import FormModel, Model
from nwplmm_fenicsx.levels.coarsening import add_coarser_levels
from nwplmm_fenicsx.levels.data_oscillation import RoughData
from nwplmm_fenicsx.levels.estimate import Estimator, obstacle
from nwplmm_fenicsx.levels.interface_fitting import fit_to_interfaces
from nwplmm_fenicsx.levels.mesh_refinement import for_degree, subdivided
from nwplmm_fenicsx.levels.parent_cells import ParentCellMap, own_cells
from nwplmm_fenicsx.levels.rediscretization import holds_data, posed, what_cannot_move
from nwplmm_fenicsx.levels.underresolved_cells import JUMPS
from nwplmm_fenicsx.problem.settings import HIGHEST_DEGREE

# Refinement for the data's sake ends after so many steps, or at this factor of the unknowns plus
# this number.
MOST_REFINEMENTS, GROWTH, SMALL = 16, 2, 3000


class Level:
    """A problem on one space. Collective throughout.

    The levels below it hang on its functional, as `coarser`. Each above it is a step, whose
    links carry functions up exactly. Any other function comes to it through `transfer`.
    """

    def __init__(self, model: Model) -> None:
        functional = _with_coarser_levels(model)
        if isinstance(model, FormModel) and model.inner_product is None and not model.shift:
            coarsest = [functional, *(step.functional for step in functional.coarse_levels())][-1]
            if shift := needed_shift(coarsest):
                functional = _with_coarser_levels(model := replace(model, shift=shift))
        self.model, self.domain, self.functional = model, model.domain(), functional

    @cached_property
    def why_no_estimate(self) -> str | None:
        """Why it has no `estimator`, if so."""
        return obstacle(self.functional) or (JUMPS if self.functional.has_jumps else None)

    @cached_property
    def why_no_refinement(self) -> str | None:
        """Why it has no other levels, if so."""
        return obstacle(self.functional) or what_cannot_move(self.model)

    @cached_property
    def estimator(self) -> Estimator:
        return Estimator(self.functional, self.domain, self.data)

    @cached_property
    def data(self) -> RoughData:
        """What finds the cells that do not resolve the problem's data."""
        return RoughData(self.model, self.functional)

    def with_degree(self, degree: int) -> "RefinementStep":
        return self._rung(*for_degree(self.domain, degree), degree)

    def enriched(self) -> "RefinementStep":
        """The next degree, or from the highest, a mesh of half the size."""
        degree = self.functional.dofs.degree
        return self.with_degree(degree + 1) if degree < HIGHEST_DEGREE else self.refined()

    def after_resolving_data(self, step: Callable[["Level"], "RefinementStep"]) -> "RefinementStep":
        """A step to another level, taken after refining the cells with rough data, if any."""
        max_dofs = self.model.discretization.max_dofs // 4
        level, links, comm = self, list[ParentCellMap](), self.functional.comm
        for _ in range(MOST_REFINEMENTS):
            if not comm.allreduce(int((rough := level.data.underresolved_cells()).sum())):
                break
            rung = level.refined(rough)
            room = GROWTH * self.functional.dofs.size + SMALL if links else max_dofs
            if rung.estimated_dofs(level) > min(room, max_dofs):
                break
            level, links = rung.level(), [*links, *rung.parent_cells]
        rung = step(level)
        return rung._replace(parent_cells=(*links, *rung.parent_cells))

    def refined(
        self, marked: NDArray[np.bool_] | None = None, centre: NDArray | None = None
    ) -> "RefinementStep":
        """Refined at the marked own cells, or everywhere, with the symmetries about the centre."""
        dofs = self.functional.dofs
        marked = np.ones(own_cells(self.domain.mesh), bool) if marked is None else marked
        centre = np.mean(dofs.extent, axis=0) if centre is None else centre
        domain, link = subdivided(self.domain, marked, centre)
        # A UFL energy's own functions and marked regions would move with the vertices.
        if (interfaces := self.data.interfaces()) and not holds_data(self.model):
            parts = [link.facets(each) for each in self.functional.dirichlet_facets() or ()]
            has_values = (
                isinstance(self.model, FormModel) and self.functional.boundary_values is not None
            )
            cells = link.inherited(self.data.underresolved_cells())
            fit_to_interfaces(domain, interfaces, cells, None if has_values else parts)
        return self._rung(domain, link, dofs.degree)

    def _rung(self, domain: Domain, link: ParentCellMap, degree: int) -> "RefinementStep":
        return RefinementStep(
            posed(self.model, self.functional, domain, link, degree), (link,), degree
        )


class RefinementStep(NamedTuple):
    """The way to another level, which is not yet assembled."""

    model: Model
    parent_cells: tuple[ParentCellMap, ...]
    degree: int

    def level(self) -> Level:
        return Level(self.model)

    def prolong(self, function: fem.Function, space: fem.FunctionSpace) -> fem.Function:
        """A Lagrange function of the level below, in a space of the new level. Collective."""
        for each in self.parent_cells[:-1]:
            function = each.function(function, fem.functionspace(each.new, function.ufl_element()))
        return self.parent_cells[-1].function(function, space)

    def estimated_dofs(self, below: Level) -> float:
        """Roughly how many it has."""
        dofs, meshes = below.functional.dofs, (self.parent_cells[-1].new, below.domain.mesh)
        new, old = (mesh.topology.index_map(mesh.topology.dim).size_global for mesh in meshes)
        return dofs.size * new / old * (self.degree / dofs.degree) ** meshes[0].topology.dim


def _with_coarser_levels(model: Model) -> FiniteElementFunctional:
    add_coarser_levels(model, functional := model.functional())
    return functional
