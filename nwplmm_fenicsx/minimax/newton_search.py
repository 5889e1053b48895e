"""A search by Newton's method, which also finds critical points that are no minimax points."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from petsc4py import PETSc

from nwplmm_fenicsx.minimax.bordered import BorderedSystem, BorderedVector
from nwplmm_fenicsx.minimax.iterate import Evaluator, Iterate, Step, iterate_at
from nwplmm_fenicsx.minimax.monitor import Monitor
from nwplmm_fenicsx.minimax.newton import newton
from nwplmm_fenicsx.minimax.protocol import RankOne
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.minimax.subspace import combination, norm


@dataclass(frozen=True)
class NewtonSearchThresholds:
    """When a search by Newton's method gives up, and how accurate its linear solves are."""

    max_steps: int = 80
    """So many steps are allowed. Careful steps need about 50 to change ‖w‖ tenfold."""
    max_growth: float = 10.0
    """If ‖w‖ grows or shrinks by this factor, the critical point that was sought is lost."""
    far: float = 1e-2
    """An iterate with ‖g‖ / ‖w‖ above this is far from any critical point."""
    patience: int = 6
    """The search ends after so many far iterates in a row that do not lower the least ‖g‖."""
    loosest_solve: float = 0.1
    """Every linear solve has at least this relative accuracy, so that each step gains a digit."""
    aim: float = 0.4
    """The last linear solve aims at this fraction of the tolerance, to end safely below it."""


THRESHOLDS = NewtonSearchThresholds()


class StepLimits(NamedTuple):
    """How far the linear model of Newton's method is trusted."""

    max_length: float
    """The longest step, relative to ‖w‖."""
    finest_solve: float
    """The finest relative accuracy that a linear solve is worth."""


CAREFUL = StepLimits(0.05, 1e-3)
"""The limits that keep a search near its start, also where the Hessian is almost singular."""
BOLD = StepLimits(0.3, 1e-7)
"""The limits for a solution that is known to be near, and far from degenerate."""


def newton_search(
    start: Iterate, monitor: Monitor, limits: StepLimits = CAREFUL
) -> tuple[Iterate, Status]:
    """Run Newton's method for E′(w) = 0, and return the best iterate and the status. Collective.

    The monitor has already seen `start`, and records only the later iterates.
    """
    system, best, far_steps = _CriticalPoint(start.evaluator, monitor, limits), start, 0
    for point, _ in islice(newton(system, start, THRESHOLDS.max_steps), 1, None):
        if not 1 / THRESHOLDS.max_growth < point.norm / start.norm < THRESHOLDS.max_growth:
            break
        status = monitor.check(point, "newton")
        if status is Status.CONVERGED or point.gradient_norm < best.gradient_norm:
            best = point
        if status:
            return best, status
        is_far = best is not point and point.gradient_norm > THRESHOLDS.far * point.norm
        far_steps = far_steps + 1 if is_far else 0
        if far_steps == THRESHOLDS.patience:
            break
    return best, Status.STALLED


@dataclass(frozen=True)
class _CriticalPoint:
    """The `NewtonSystem` E′(w) = 0, which has no borders."""

    evaluator: Evaluator
    monitor: Monitor
    limits: StepLimits

    def linearize(self, point: Iterate) -> BorderedSystem:
        evaluator, size = self.evaluator, point.gradient_norm or 1.0
        hessian, solver = evaluator.functional.hessian(point.u), evaluator.functional.solver

        def solve(_: Sequence[RankOne], right: PETSc.Vec) -> PETSc.Vec | None:
            evaluator.linear_solves += 1
            x = solver.solve_symmetric(hessian, right / size, self._accuracy(point))
            return None if x is None else evaluator.symmetrized(x * size)

        return BorderedSystem(hessian, point.derivative, solve)

    def length(self, correction: BorderedVector) -> float:
        return norm(self.evaluator.functional, correction.main)

    def max_length(self, point: Iterate) -> float:
        return self.limits.max_length * point.norm

    def subtract(
        self, point: Iterate, correction: BorderedVector, damping: float
    ) -> Iterate | None:
        u = combination([1.0, -damping], [point.u, correction.main])
        expected = self._accuracy(point) * point.gradient_norm
        is_last = damping == 1 and expected < self.monitor.tolerances.on_gradient(point.norm)
        return iterate_at(self.evaluator, u, Step(damping, -correction.main, 1.0), precise=is_last)

    def _accuracy(self, point: Iterate) -> float:
        """Return the forcing term: what would end the search, as far as the linear model holds."""
        tolerance = self.monitor.tolerances.on_gradient(point.norm)
        if point.gradient_norm <= tolerance:  # only the pointwise residual is still too large
            return CAREFUL.finest_solve
        enough = THRESHOLDS.aim * tolerance / point.gradient_norm
        model_error = (point.gradient_norm / point.norm) ** 2
        return min(max(enough, model_error, self.limits.finest_solve), THRESHOLDS.loosest_solve)
