"""Builds the levels below the one that the user has set: first lower degrees, then coarser meshes.

Multigrid, nested iteration and the screening of an exploration use these levels.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.energies.functional import CoarseLevel, FiniteElementFunctional
from nwplmm_fenicsx.energies.models import EquationModel, FormModel, Model
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.levels.form_rewriting import with_degrees
from nwplmm_fenicsx.levels.prolongation import prolongation
from nwplmm_fenicsx.levels.rediscretization import has_mesh_data, why_tied_to_mesh, with_space
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.problem.settings import usual_quadrature
from nwplmm_fenicsx.spaces.boundary_conditions import with_values
from nwplmm_fenicsx.spaces.components import scalar_parts
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.timing import phase


@dataclass(frozen=True)
class CoarseningThresholds:
    """The numbers of unknowns between which coarser levels save time."""

    min_dofs: tuple[float, float, float] = (np.inf, 30_000, 8_000)
    """In one, two and three dimensions, a direct solver is faster on fewer unknowns."""
    coarsest_dofs: int = 4_500
    """A level with at most so many unknowns is not coarsened further."""


THRESHOLDS = CoarseningThresholds()


def with_coarser_levels(model: Model) -> FiniteElementFunctional:
    """The model's functional, linked to `coarser` ones if the problem is large. Collective."""
    functional: FiniteElementFunctional = model.functional()
    finest = functional
    dimension = functional.dofs.space.mesh.topology.dim
    min_dofs = THRESHOLDS.min_dofs[dimension - 1]
    # Along a branch the levels serve hundreds of solves, and so save time on smaller problems.
    if model.varying is not None and dimension > 1:
        min_dofs = min(min_dofs, 2 * THRESHOLDS.coarsest_dofs)
    if functional.coarser or functional.dofs.size < min_dofs:
        return finest
    while functional.dofs.size > THRESHOLDS.coarsest_dofs and (step := coarsen(model, functional)):
        model, functional.coarser = step
        functional = functional.coarser.functional
    return finest


def coarsen(model: Model, functional: FiniteElementFunctional) -> tuple[Model, CoarseLevel] | None:
    """Halve the degree, or at degree 1 go to the parent mesh; None if neither works. Collective."""
    dofs, domain, weights = functional.dofs, model.domain(), None
    if not dofs.continuous or why_tied_to_mesh(model):
        return None
    if dofs.degree == 1:
        if has_mesh_data(model) or not domain.find_parent:
            return None
        with phase("coarser meshes"):
            found = domain.find_parent(domain.mesh)
        if not found:
            return None
        domain, weights = found
    try:
        if isinstance(model, EquationModel):
            degree = _halved(dofs.degree)
            rule = min(model.discretization.quadrature, usual_quadrature(degree))
            coarse: Model = model.discretized(domain, degree, rule)
            below = coarse.functional()
            with phase("prolongation"):
                matrix = prolongation(below.dofs.space, dofs.space, weights)
        else:
            with phase("function space"):
                element = with_degrees(dofs.space.ufl_element(), _halved)
                space = fem.functionspace(domain.mesh, element)
            with phase("prolongation"):
                matrix = prolongation(space, dofs.space, weights)
            coarse = _coarse_form_model(model, functional, domain, space, matrix)
            below = coarse.functional()
    except InputError:  # such as a coefficient that is undefined at a coarse quadrature point
        return None
    if below.dofs.periodic:
        matrix = matrix @ below.dofs.periodic.matrix
    matrix.diagonalScale(dofs.ones(), below.dofs.ones())
    return coarse, CoarseLevel(below, matrix)


def _halved(degree: int) -> int:
    return (degree + 1) // 2


def _coarse_form_model(
    model: FormModel,
    functional: FiniteElementFunctional,
    domain: Domain,
    space: fem.FunctionSpace,
    matrix: PETSc.Mat,
) -> FormModel:
    """Rediscretize a UFL energy on a coarser space, whose prolongation is the `matrix`.

    A coarse unknown that contributes to fine Dirichlet unknowns is fixed at their weighted mean.
    This rule needs no facets, which are slow to number.
    """
    dofs, unconstrained = functional.dofs, Dofs(space, [])

    def restricted(values: Array | float) -> Array:
        fine, coarse = matrix.createVecLeft(), matrix.createVecRight()
        fine.array_w[dofs.dirichlet] = values
        matrix.multTranspose(fine, coarse)
        return unconstrained.local(coarse).copy()

    def conditions_on(unknowns: NDArray, value: Any) -> list[fem.DirichletBC]:
        return [
            fem.dirichletbc(value, np.intersect1d(unknowns, x.dofmap.list).astype(np.int32), x)
            for x in scalar_parts(space)
        ]

    weights, values = restricted(1.0), None
    fixed = np.flatnonzero(weights)
    conditions = conditions_on(fixed, np.float64(0))
    if functional.boundary_values is not None:
        values = fem.Function(space)
        values.x.array[fixed] = (
            restricted(functional.boundary_values[dofs.dirichlet])[fixed] / weights[fixed]
        )
    coarse = with_space(replace(model, measures={}), domain, space, with_values(conditions, values))
    if not model.has_parameter_in_bcs:
        return coarse
    # Where the continuation parameter is the Dirichlet value, it must stay so on this level too.
    moving = np.flatnonzero(
        restricted(np.isin(dofs.dirichlet, model.parameter_dofs()).astype(float))
    )
    return replace(coarse, bcs=[*coarse.bcs, *conditions_on(moving, coarse.varying)])
