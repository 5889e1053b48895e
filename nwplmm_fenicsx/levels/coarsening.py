"""The levels below a problem's own: first lower degrees, then coarser meshes."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.domains.domain import Blend, Domain
from nwplmm_fenicsx.energies.functional import CoarseLevel, FiniteElementFunctional
from nwplmm_fenicsx.energies.models import EquationModel, FormModel, Model
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.levels.form_rewriting import lowered
from nwplmm_fenicsx.levels.prolongation import prolongation
from nwplmm_fenicsx.levels.rediscretization import holds_data, on_coarser_space, what_cannot_move
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.problem.settings import usual_quadrature
from nwplmm_fenicsx.spaces.boundary_conditions import with_values
from nwplmm_fenicsx.spaces.dofs import Dofs, scalar_parts
from nwplmm_fenicsx.timing import phase

# By dimension: the unknowns from which levels pay, and those at which the ladder ends.
WORTH_LEVELS = {1: np.inf, 2: 30_000, 3: 8_000}
COARSEST = {1: np.inf, 2: 4_500, 3: 4_500}


def add_coarser_levels(model: Model, functional: FiniteElementFunctional) -> None:
    """Give a large problem's functional its chain of `coarser` ones, if it can have one."""
    dimension = functional.dofs.space.mesh.topology.dim
    # Along a branch they serve hundreds of solves, and pay sooner.
    worth = WORTH_LEVELS[dimension] if model.varying is None else 2 * COARSEST[dimension]
    if functional.coarser or functional.dofs.size < min(worth, WORTH_LEVELS[dimension]):
        return
    while functional.dofs.size > COARSEST[dimension] and (step := coarsen(model, functional)):
        model, functional.coarser = step
        functional = functional.coarser.functional


def coarsen(model: Model, functional: FiniteElementFunctional) -> tuple[Model, CoarseLevel] | None:
    """Half the degree, or with degree 1, the parent mesh. Collective."""
    dofs, domain, blend = functional.dofs, model.domain(), None
    if not dofs.continuous or what_cannot_move(model):
        return None
    if dofs.degree == 1:
        with phase("coarser meshes"):
            found = None if holds_data(model) else domain.parent and domain.parent(domain.mesh)
        if not found:
            return None
        domain, blend = found
    try:
        if isinstance(model, EquationModel):
            coarse: Model = _equation_on(model, domain, (dofs.degree + 1) // 2)
            below = coarse.functional()
            matrix = _prolongation(below.dofs.space, dofs, blend)
        else:
            coarse, matrix = _energy_on(model, domain, functional, blend)
            below = coarse.functional()
    except InputError:  # such as a coefficient that is undefined at a coarse quadrature point
        return None
    if below.dofs.ties:
        matrix = matrix @ below.dofs.ties.matrix
    matrix.diagonalScale(*(each.vector(each.zeros() + 1) for each in (dofs, below.dofs)))
    return coarse, CoarseLevel(below, matrix)


def _equation_on(model: EquationModel, domain: Domain, degree: int) -> EquationModel:
    rule = min(model.discretization.quadrature, usual_quadrature(degree))
    return model.discretized(domain, degree, rule)


def _energy_on(
    model: FormModel, domain: Domain, functional: FiniteElementFunctional, blend: Blend | None
) -> tuple[FormModel, PETSc.Mat]:
    """A coarse unknown with a share in held ones is held at their mean. That needs no facets."""
    dofs = functional.dofs
    with phase("function space"):
        space = fem.functionspace(domain.mesh, lowered(dofs.space.ufl_element()))
    matrix, bare = _prolongation(space, dofs, blend), Dofs(space, [])

    def restricted(values: Array | float) -> Array:
        fine, coarse = matrix.createVecLeft(), matrix.createVecRight()
        fine.array_w[dofs.held] = values
        matrix.multTranspose(fine, coarse)
        return bare.local(coarse).copy()

    shares, conditions, values = restricted(1.0), [], None
    held = np.flatnonzero(shares).astype(np.int32)
    for part in scalar_parts(space):
        own = held[np.isin(held, part.dofmap.list)]
        conditions.append(fem.dirichletbc(np.float64(0), own, part))
    if functional.boundary_values is not None:
        values = fem.Function(space)
        values.x.array[held] = (
            restricted(functional.boundary_values[dofs.held])[held] / shares[held]
        )
    return on_coarser_space(model, domain, space, with_values(conditions, values)), matrix


def _prolongation(space: fem.FunctionSpace, dofs: Dofs, blend: Blend | None) -> PETSc.Mat:
    with phase("prolongation"):
        return prolongation(space, dofs.space, blend)
