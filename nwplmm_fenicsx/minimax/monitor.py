"""Records each iterate, and decides when a search is over."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from nwplmm_fenicsx.minimax.iterate import Evaluator, Iterate
from nwplmm_fenicsx.minimax.record import Iteration, Status

RELATIVE_TOLERANCE = 1e-8
# Whatever the tolerance, ‖g‖ has to be small beside ‖w‖. Any small enough w would pass otherwise.
LOOSEST = 1e-3
# Iterations between two collections of the PETSc vectors that Python has dropped.
CLEANUP_PERIOD = 2


@dataclass(frozen=True)
class Tolerances:
    gradient: float | None = None
    """On ‖g‖; None stands for the `relative` share of ‖w‖, which is free of units."""
    residual: float | None = None
    max_iterations: int = 1000
    relative: float = RELATIVE_TOLERANCE

    def on_gradient(self, norm: float) -> float:
        return min(self.gradient or self.relative * norm, LOOSEST * norm)


class Monitor:
    """The paper's two stopping tests and the limit on iterations, for all phases of a search."""

    def __init__(
        self,
        evaluator: Evaluator,
        tolerances: Tolerances,
        observe: Callable[[Iteration, Iterate], None],
    ) -> None:
        self._evaluator, self.tolerances, self._observe = evaluator, tolerances, observe
        self._started = time.perf_counter()
        self.history: list[Iteration] = []

    def check(self, point: Iterate, phase: str) -> Status | None:
        """Record a new iterate; None means that the search goes on. Collective."""
        limits = self.tolerances
        tolerance = limits.on_gradient(point.norm)
        if point.gradient_norm <= tolerance:
            point.sharpen()
        small = point.gradient_norm <= tolerance
        record = Iteration(
            index=len(self.history),
            phase=phase,
            energy=point.energy + self._evaluator.functional.baseline_energy,
            gradient_norm=point.gradient_norm,
            residual=point.residual if small else None,
            step=point.step.size if point.step else None,
            evaluations=self._evaluator.evaluations,
            linear_solves=self._evaluator.linear_solves,
            seconds=time.perf_counter() - self._started,
        )
        self.history.append(record)
        self._observe(record, point)
        if record.index % CLEANUP_PERIOD == 0:
            # On several ranks petsc4py frees nothing until all of them agree to.
            PETSc.garbage_cleanup(point.u.getComm())
        if small and (limits.residual is None or point.residual <= limits.residual):
            return Status.CONVERGED
        return Status.MAX_ITERATIONS if record.index >= limits.max_iterations else None
