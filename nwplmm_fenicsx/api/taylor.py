"""The Taylor test, which checks an energy against its first and second derivatives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.api.problems import AnyProblem, model_of
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.minimax.iterate import Evaluator
from nwplmm_fenicsx.minimax.rays import ray_maximum
from nwplmm_fenicsx.minimax.subspace import norm
from nwplmm_fenicsx.searching.seeds import source_in_regions, vector_from
from nwplmm_fenicsx.searching.solution import Solution


@dataclass(frozen=True)
class TaylorThresholds:
    """The thresholds of the Taylor test."""

    first_step: float = 0.05
    """The longest step, relative to the norm of u. It is halved from one step to the next."""
    steps: int = 8
    """The number of steps. With more, a remainder of third order would be lost in rounding."""
    rounding: float = 1e-12
    """A remainder below this fraction of the squared norm of u is taken for zero."""
    gradient_order: float = 1.8
    """The order that the linear remainder must exceed: a wrong gradient gives 1, a right one 2."""
    hessian_order: float = 2.2
    """The order that the quadratic remainder must exceed. A wrong Hessian gives 2, and a right one
    gives more, even if E‴ does not exist."""
    riesz_tolerance: float = 1e-4
    """The default direction is any smooth function, so an inexact linear solve is enough."""


THRESHOLDS = TaylorThresholds()


@dataclass(frozen=True)
class TaylorCheck:
    """The orders in h of the Taylor remainders of E(u + h d). A zero remainder has order inf."""

    gradient_order: float
    """The order of the remainder after the linear term. It should be 2."""
    hessian_order: float
    """The order of the remainder after the quadratic term. It is 3 for a smooth energy."""

    @property
    def passed(self) -> bool:
        """Whether both derivatives agree with the energy."""
        return (
            self.gradient_order > THRESHOLDS.gradient_order
            and self.hessian_order > THRESHOLDS.hessian_order
        )


def taylor_check(problem: AnyProblem, u: Any = None, direction: Any = None) -> TaylorCheck:
    """Expand the energy about `u` along `direction`. Collective.

    Both are given like a search's seed. By default, `u` is the peak along the default seed.
    """
    functional = model_of(problem).functional()
    u, direction = (each.u if isinstance(each, Solution) else each for each in (u, direction))
    if u is None or direction is None:
        source = source_in_regions(functional, True, None)  # +1 everywhere
        bump = functional.riesz(source, THRESHOLDS.riesz_tolerance)
        bump /= bump.norm(PETSc.NormType.INFINITY)
    if u is None:
        base = bump * (ray_maximum(Evaluator(functional, 0), bump) or 1.0)
    else:
        base = vector_from(functional, u)
    along = bump * bump + bump / 3 if direction is None else vector_from(functional, direction)
    if not along.norm() > 0:
        raise InputError("the direction is zero or undefined")
    size = norm(functional, base) or 1.0
    along *= size / norm(functional, along)
    steps = THRESHOLDS.first_step / 2.0 ** np.arange(THRESHOLDS.steps)
    energies = np.array([functional.energy(base + step * along) for step in steps.tolist()])
    linear = energies - functional.energy(base) - steps * functional.derivative(base).dot(along)
    quadratic = linear - steps**2 / 2 * along.dot(functional.hessian(base) @ along)
    return TaylorCheck(_order(linear / size**2), _order(quadratic / size**2))


def _order(remainders: np.ndarray) -> float:
    """The observed order of convergence of remainders at steps that halve."""
    if not np.isfinite(remainders).all():
        return float("nan")
    visible = np.abs(remainders[np.abs(remainders) > THRESHOLDS.rounding])
    # A wrong derivative shows at the shortest steps.
    return float(np.median(-np.diff(np.log2(visible))[-3:])) if len(visible) > 1 else float("inf")
