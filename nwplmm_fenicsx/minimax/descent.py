"""One whole search by the local minimax method: the descent, its restarts, and a Newton finish."""

from dataclasses import dataclass

from nwplmm_fenicsx.minimax.algorithm import local_minimax
from nwplmm_fenicsx.minimax.iterate import Iterate
from nwplmm_fenicsx.minimax.methods import Method
from nwplmm_fenicsx.minimax.monitor import Monitor
from nwplmm_fenicsx.minimax.newton_search import newton_search
from nwplmm_fenicsx.minimax.record import Status


@dataclass(frozen=True)
class DescentThresholds:
    """When a descent has failed, and when Newton's method takes over from it."""

    near: float = 2e-3
    """An iterate with ‖g‖ / ‖w‖ below this is near a critical point."""
    nearer: float = 0.1
    """After Newton's method has failed, ‖g‖ / ‖w‖ must fall by this factor before it runs again."""
    drift: float = 1e-2
    """A descent has drifted away if its energy falls by this fraction of ‖w‖² from a near iterate.
    The critical point itself lies only about near² ‖w‖² lower."""
    patience: int = 4
    """Newton's method takes over after so many near iterations that do not halve ‖g‖."""
    rounding: float = 1e-11
    """Below this ‖g‖ / ‖w‖, rounding may stop all progress."""
    rounding_patience: int = 30
    """The search ends after so many iterations below `rounding` that do not halve ‖g‖."""
    in_support: float = 1e-4
    """The iterate has fallen into L when its distance from L is this fraction of ‖w‖."""
    at_zero: float = 1e-9
    """The iterate has fallen to zero when ‖w‖ is this fraction of the first iterate's norm."""


THRESHOLDS = DescentThresholds()


def is_at_rounding(point: Iterate) -> bool:
    """Whether an iterate's gradient is so small that rounding may stop all further progress."""
    return point.gradient_norm <= THRESHOLDS.rounding * point.norm


class _Progress:
    """The stopping test of a descent. It also sees a descent collapse, drift away or stall."""

    def __init__(self, start: Iterate, monitor: Monitor, newton: bool) -> None:
        self._monitor, self._newton = monitor, newton
        self._least_norm = THRESHOLDS.at_zero * start.norm
        self.near = THRESHOLDS.near
        self.start_over(start)

    def start_over(self, point: Iterate) -> None:
        self.best, self._goal, self._idle = point, point.gradient_norm / 2, 0

    def __call__(self, point: Iterate) -> Status | None:
        status = self._monitor.check(point, "minimax")
        in_support = point.distance_from_support < THRESHOLDS.in_support * point.norm
        if in_support or point.norm < self._least_norm:
            return Status.COLLAPSED
        if status:
            return status
        if point.gradient_norm / point.norm < self.best.gradient_norm / self.best.norm:
            self.best = point
        self._idle += 1
        if point.gradient_norm < self._goal:
            self._goal, self._idle = point.gradient_norm / 2, 0
        is_near = self.best.gradient_norm <= self.near * self.best.norm
        if is_near and self.best.energy - point.energy > THRESHOLDS.drift * self.best.norm**2:
            return Status.DRIFTED
        if self._newton and is_near and self._idle >= THRESHOLDS.patience:
            return Status.STALLED
        is_stuck = is_at_rounding(self.best) and self._idle >= THRESHOLDS.rounding_patience
        return Status.STALLED if is_stuck else None


def descend(point: Iterate, method: Method, monitor: Monitor) -> tuple[Iterate, Status]:
    """Descend from the first peak, and return the last iterate and the status. Collective."""
    if status := monitor.check(point, "minimax"):
        return point, status
    progress = _Progress(point, monitor, method.newton)
    # Each round but the last takes a step, and the monitor bounds the steps.
    while True:
        last, status = local_minimax(point, method, progress)
        if status in (Status.CONVERGED, Status.MAX_ITERATIONS, Status.COLLAPSED):
            return last, status
        if status is Status.LINE_SEARCH_FAILED and last is not point:
            point = last  # with its memory cleared, the direction is one of descent again
            continue
        if not method.newton:
            return (last if status is Status.LINE_SEARCH_FAILED else progress.best), status
        finish, outcome = newton_search(progress.best, monitor)
        if outcome is not Status.STALLED:
            return finish, outcome
        if status is Status.LINE_SEARCH_FAILED or is_at_rounding(finish):
            return finish, status
        # No critical point lies here after all, so the descent goes on.
        progress.near = THRESHOLDS.nearer * progress.best.gradient_norm / progress.best.norm
        progress.start_over(point := last)
