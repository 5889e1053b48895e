"""Records each iterate, and decides when a search is over."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from nwplmm_fenicsx.minimax.iterate import Evaluator, Iterate
from nwplmm_fenicsx.minimax.record import Iteration, Status

# A solution has ‖g‖ / ‖w‖ below this. Any small enough w would pass otherwise.
LOOSEST = 1e-3


@dataclass(frozen=True)
class Tolerances:
    """The stopping tests of a search."""

    gradient: float | None = None
    """The tolerance on ‖g‖. None stands for `relative` × ‖w‖, which is free of units."""
    residual: float | None = None
    """The tolerance on the largest pointwise residual, if there is one."""
    max_iterations: int = 1000
    relative: float = 1e-8

    def on_gradient(self, norm: float) -> float:
        """Return the tolerance on ‖g‖ at an iterate of this norm."""
        return min(self.gradient or self.relative * norm, LOOSEST * norm)


class Monitor:
    """Applies the tolerances and the limit on iterations to the iterates of all methods."""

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
            point.refine_gradient_norm()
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
        if record.index % 2 == 0:
            # On several ranks, petsc4py frees the dropped vectors only in this collective call.
            PETSc.garbage_cleanup(point.u.getComm())
        if small and (limits.residual is None or point.residual <= limits.residual):
            return Status.CONVERGED
        return Status.MAX_ITERATIONS if record.index >= limits.max_iterations else None
