"""A level of the mesh hierarchy, and the refinement steps that lead to the levels above it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.local_mesh import own_cell_count
from nwplmm_fenicsx.energies.models import FormModel, Model
from nwplmm_fenicsx.energies.shift_fitting import needed_shift
from nwplmm_fenicsx.levels.coarsening import with_coarser_levels
from nwplmm_fenicsx.levels.data_oscillation import DataOscillation
from nwplmm_fenicsx.levels.enriched_space import EnrichedSpace
from nwplmm_fenicsx.levels.estimate import Estimator
from nwplmm_fenicsx.levels.interface_fitting import fit_to_interfaces
from nwplmm_fenicsx.levels.mesh_refinement import THRESHOLDS, curved_for_degree, refined_domain
from nwplmm_fenicsx.levels.parent_cells import ParentCellMap
from nwplmm_fenicsx.levels.rediscretization import has_mesh_data, rediscretized, why_tied_to_mesh
from nwplmm_fenicsx.levels.underresolved_cells import DIRICHLET_VALUES_JUMP
from nwplmm_fenicsx.problem.settings import HIGHEST_DEGREE


class Level:
    """A problem on one mesh with one degree. All methods are collective.

    The levels below this one are linked to its functional, as `functional.coarser`. A level above
    this one is reached by a `RefinementStep`.
    """

    def __init__(self, model: Model) -> None:
        functional = with_coarser_levels(model)
        # The default inner product of a UFL energy is E″(0). If that is not positive definite, a
        # multiple of ∫ u v, the shift, is added to it. The energy itself stays the same.
        if isinstance(model, FormModel) and model.inner_product is None and not model.shift:
            coarsest = [functional, *(step.functional for step in functional.coarse_levels())][-1]
            if shift := needed_shift(coarsest):
                functional = with_coarser_levels(model := replace(model, shift=shift))
        self.model, self.domain, self.functional = model, model.domain(), functional
        self._original: Level | None = None

    def at(self, parameter: float) -> "Level":
        """A copy of this level for another value of the continuation parameter."""
        other: Level = object.__new__(Level)  # so that it starts with no cached property
        other.model, other.domain = self.model.at(parameter, self.model.centre), self.domain
        other.functional, other._original = self.functional.at(parameter), self._original or self
        return other

    @cached_property
    def why_no_estimate(self) -> str | None:
        """The reason why this level has no `estimator`, or None if it has one."""
        jump = DIRICHLET_VALUES_JUMP if self.functional.has_jumps else None
        return self._why_no_other_space() or jump

    @cached_property
    def why_no_refinement(self) -> str | None:
        """The reason why this level has no refinement steps, or None if it has some."""
        return self._why_no_other_space() or why_tied_to_mesh(self.model)

    @cached_property
    def estimator(self) -> Estimator:
        return Estimator(self.functional, self.domain, self.data_oscillation, self._enriched_space)

    @cached_property
    def _enriched_space(self) -> EnrichedSpace:
        """The space of a higher degree in which the estimator measures the residual.

        All values of the parameter share it, unless the energy is quasilinear: then the space's
        norm depends on the parameter.
        """
        original: Level = self._original or self
        if original is self or self.functional.principal:
            return EnrichedSpace(self.functional, self.domain)
        return original._enriched_space

    @cached_property
    def data_oscillation(self) -> DataOscillation:
        """The inspection of the problem's data, which finds the cells that do not resolve them."""
        return DataOscillation(self.model, self.functional)

    def with_degree(self, degree: int) -> "RefinementStep":
        """The step to another degree on the same cells (p-refinement)."""
        return self._step(*curved_for_degree(self.domain, degree), degree)

    def refined(
        self, marked: NDArray[np.bool_] | None = None, centre: NDArray | None = None
    ) -> "RefinementStep":
        """The step that refines the marked own cells, or all cells (h-refinement).

        The new mesh keeps the symmetries about the `centre`, and is fitted to the interfaces.
        """
        dofs = self.functional.dofs
        marked = np.ones(own_cell_count(self.domain.mesh), bool) if marked is None else marked
        centre = np.mean(dofs.extent, axis=0) if centre is None else centre
        domain, parents = refined_domain(self.domain, marked, centre)
        # A UFL energy's own functions and marked regions would move with the vertices.
        if (interfaces := self.data_oscillation.interfaces()) and not has_mesh_data(self.model):
            parts = [parents.facets(each) for each in self.functional.dirichlet_facets() or ()]
            is_form = isinstance(self.model, FormModel)
            has_values = is_form and self.functional.boundary_values is not None
            cells = parents.inherited(self.data_oscillation.underresolved_cells())
            fit_to_interfaces(domain, interfaces, cells, None if has_values else parts)
        return self._step(domain, parents, dofs.degree)

    def enriched(self) -> "RefinementStep":
        """The step to the next degree, or from the highest degree to the uniformly refined mesh."""
        degree = self.functional.dofs.degree
        return self.with_degree(degree + 1) if degree < HIGHEST_DEGREE else self.refined()

    def after_resolving_data(self, step: Callable[["Level"], "RefinementStep"]) -> "RefinementStep":
        """Refine the cells with under-resolved data repeatedly, and then take the given step."""
        limit = THRESHOLDS.part_of_max_dofs * self.model.discretization.max_dofs
        affordable = THRESHOLDS.data_growth * self.functional.dofs.size + THRESHOLDS.extra_dofs
        level, maps = self, list[ParentCellMap]()
        for _ in range(16):
            marked = level.data_oscillation.underresolved_cells()
            if not self.functional.comm.allreduce(int(marked.sum())):
                break
            local = level.refined(marked)
            if local.estimated_dofs(level) > (min(affordable, limit) if maps else limit):
                break
            level, maps = local.level(), [*maps, *local.parent_cells]
        last = step(level)
        return last._replace(parent_cells=(*maps, *last.parent_cells))

    def _step(self, domain: Domain, parents: ParentCellMap, degree: int) -> "RefinementStep":
        model = rediscretized(self.model, self.functional, domain, parents, degree)
        return RefinementStep(model, (parents,), degree)

    def _why_no_other_space(self) -> str | None:
        if not self.functional.dofs.continuous:
            return "it needs continuous Lagrange elements"
        if self.functional.dirichlet_facets() is None:
            return "it needs Dirichlet conditions on whole facets, and not at single nodes"
        return None


class RefinementStep(NamedTuple):
    """The way from one level to a higher one, which is not yet assembled."""

    model: Model
    parent_cells: tuple[ParentCellMap, ...]
    """One map for each mesh on the way. The last one leads to the mesh of the `model`."""
    degree: int

    def level(self) -> Level:
        """Assemble the new level. Collective."""
        return Level(self.model)

    def prolong(self, function: fem.Function, space: fem.FunctionSpace) -> fem.Function:
        """Write a Lagrange function of the old level in a space of the new one. Collective."""
        for each in self.parent_cells[:-1]:
            function = each.prolong(function, fem.functionspace(each.new, function.ufl_element()))
        return self.parent_cells[-1].prolong(function, space)

    def estimated_dofs(self, below: Level) -> float:
        """Roughly how many unknowns the new level has, given the level where the step begins."""
        dofs, dimension = below.functional.dofs, below.domain.mesh.topology.dim
        meshes = self.parent_cells[-1].new, below.domain.mesh
        new, old = (mesh.topology.index_map(dimension).size_global for mesh in meshes)
        return dofs.size * new / old * (self.degree / dofs.degree) ** dimension
