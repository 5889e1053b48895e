"""The objects that all branches of one trace share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from nwplmm_fenicsx.branches.continuation_state import ContinuationState
from nwplmm_fenicsx.branches.corrector import Corrector, CorrectorContext
from nwplmm_fenicsx.branches.equivalence import SymmetryEquivalence
from nwplmm_fenicsx.branches.event_errors import EventEstimate
from nwplmm_fenicsx.branches.event_location import LocatedEvent
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point
from nwplmm_fenicsx.branches.plan import Plan
from nwplmm_fenicsx.branches.recorded_points import RecordedPoints


@dataclass(frozen=True)
class TraceContext:
    """The problem, the plan and the progress of a trace, with the services that its parts need."""

    problem: ParametrizedProblem
    equivalence: SymmetryEquivalence
    progress: ContinuationState
    recorded: RecordedPoints
    plan: Plan
    start_values: Sequence[float]
    """The values of λ at which starts are sought."""
    estimate_error: Callable[[LocatedEvent], EventEstimate]
    check_interrupt: Callable[[], None]
    """Is called now and then, and may raise to end the work."""

    @property
    def target_values(self) -> list[float]:
        """The values of λ at which every branch gets a recorded point."""
        moved = self.progress.moved_start_values
        return sorted({*self.plan.range, *self.plan.at, *self.start_values, *moved})

    def corrector(self, like: Point, within: float = 0.0, nullity: int = 0) -> Corrector:
        """A corrector for the symmetries that `like` has `within` a distance. Collective."""
        shared = CorrectorContext(self.check_interrupt, self.equivalence.exact)
        return Corrector(self.problem, shared, like, within, nullity)
