"""The plan of a trace: the user's arguments that say what is to be traced, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.problem import values

DEFAULT_DEPTH, LARGEST_DEPTH = 2, 100
# The ends of a range differ by at least this fraction, so that rounding leaves room for steps.
NARROWEST_RANGE = 1e-9


@dataclass(frozen=True)
class Plan:
    """What a trace is asked to do. The fields are the arguments of `trace` of the same names."""

    range: tuple[float, float]
    max_height: float | None = None
    depth: int = DEFAULT_DEPTH
    explore: bool = False
    at: Sequence[float] = ()
    where: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        ends = sorted(_numbers(self.range, "range"))
        if len(ends) != 2 or not ends[1] - ends[0] > NARROWEST_RANGE * max(map(abs, ends)):
            raise values.wrong("range", "two different numbers", self.range)
        values.assign(
            self,
            range=tuple(ends),
            depth=values.whole(self.depth, "depth", 0, LARGEST_DEPTH),
            explore=values.flag(self.explore, "explore"),
            at=_numbers(self.at, "at"),
            where={
                str(name): _numbers(each, f"where.{name}")
                for name, each in values.table(self.where, "where").items()
            },
        )
        if self.max_height is not None:
            values.assign(self, max_height=values.positive(self.max_height, "max_height"))
        if outside := [each for each in self.at if not ends[0] <= each <= ends[1]]:
            raise InputError(
                f"at: {outside[0]:g} lies outside the range, {ends[0]:g} to {ends[1]:g}"
            )

    def leaves_the_range(self, value: float, heading: int) -> bool:
        """Whether a branch leaves the range at a value, if λ rises (1) or falls (-1) along it."""
        low, high = self.range
        return (heading < 0 and value <= low) or (heading > 0 and value >= high)

    def describe(self) -> dict[str, Any]:
        """The fields that are set, for the description of a stored run."""
        return {key: value for key, value in asdict(self).items() if value not in (None, (), {})}


def _numbers(given: Any, key: str) -> tuple[float, ...]:
    return tuple(dict.fromkeys(values.real(each, key) for each in values.as_tuple(given)))
