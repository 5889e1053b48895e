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


@dataclass
class TraceContext:
    """The problem, the plan and the progress of a trace, with the services that its parts need."""

    problem: ParametrizedProblem
    progress: ContinuationState
    plan: Plan
    start_values: Sequence[float]
    """The value of λ for the user's searches, and then the values that are explored."""
    estimate_error: Callable[[LocatedEvent], EventEstimate]
    notify: Callable[[str], None]
    """This function shows a message to the user."""
    check_interrupt: Callable[[], None]
    """This function is called now and then, and may raise to end the work."""

    def __post_init__(self) -> None:
        self.equivalence = SymmetryEquivalence(self.problem)
        self.recorded = RecordedPoints(self.progress, self.equivalence)

    @property
    def target_values(self) -> list[float]:
        """The values of λ at which every branch gets a recorded point."""
        moved = self.progress.moved_start_values
        return sorted({*self.plan.range, *self.plan.at, *self.start_values, *moved})

    def corrector(self, typical: Point, tolerance: float = 0.0, nullity: int = 0) -> Corrector:
        """A corrector with the symmetries that keep a point within the tolerance. Collective."""
        shared = CorrectorContext(self.check_interrupt, self.equivalence.mesh_is_symmetric)
        return Corrector(self.problem, shared, typical, tolerance, nullity)
