"""What all the branches of one trace share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from nwplmm_fenicsx.branches.continuation_state import ContinuationState
from nwplmm_fenicsx.branches.corrector import Context
from nwplmm_fenicsx.branches.equivalence import SymmetryEquivalence
from nwplmm_fenicsx.branches.event_errors import EventEstimate
from nwplmm_fenicsx.branches.events import Singularity
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem
from nwplmm_fenicsx.branches.plan import Plan
from nwplmm_fenicsx.branches.recorded_points import RecordedPoints


@dataclass(frozen=True)
class TraceContext:
    family: ParametrizedProblem
    kinship: SymmetryEquivalence
    ledger: ContinuationState
    stations: RecordedPoints
    plan: Plan
    start_values: Sequence[float]
    """The values of the parameter at which it looks for starts."""
    sharpened: Callable[[Singularity], EventEstimate]
    context: Context

    @property
    def marks(self) -> list[float]:
        """The values of the parameter at which each branch gets a station."""
        return sorted(
            {*self.plan.range, *self.plan.at, *self.start_values, *self.ledger.moved_start_values}
        )

    def leaves_the_range(self, value: float, heading: int) -> bool:
        low, high = self.plan.range
        return (heading < 0 and value <= low) or (heading > 0 and value >= high)
