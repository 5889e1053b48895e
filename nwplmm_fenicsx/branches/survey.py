"""What all the branches of one trace share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from nwplmm_fenicsx.branches.corrector import Context
from nwplmm_fenicsx.branches.events import Singularity
from nwplmm_fenicsx.branches.family import Family
from nwplmm_fenicsx.branches.kinship import Kinship
from nwplmm_fenicsx.branches.ledger import Ledger
from nwplmm_fenicsx.branches.plan import Plan
from nwplmm_fenicsx.branches.sharpening import Sharpened
from nwplmm_fenicsx.branches.stations import Stations


@dataclass(frozen=True)
class Survey:
    family: Family
    kinship: Kinship
    ledger: Ledger
    stations: Stations
    plan: Plan
    start_values: Sequence[float]
    """The values of the parameter at which it looks for starts."""
    sharpened: Callable[[Singularity], Sharpened]
    context: Context

    @property
    def marks(self) -> list[float]:
        """The values of the parameter at which each branch gets a station."""
        return sorted({*self.plan.range, *self.plan.at, *self.start_values, *self.ledger.marks})

    def leaves_the_range(self, value: float, heading: int) -> bool:
        low, high = self.plan.range
        return (heading < 0 and value <= low) or (heading > 0 and value >= high)
