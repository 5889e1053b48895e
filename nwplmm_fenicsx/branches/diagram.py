"""A bifurcation diagram as plain data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import groupby, pairwise

from nwplmm_fenicsx.searching.solution import Results, Solution


class End(StrEnum):
    """Why a branch goes no further."""

    RANGE = "range"
    MAX_HEIGHT = "max-height"
    CLOSED = "closed"
    BRANCH_POINT = "branch-point"
    JOINED = "joined"
    TOO_COARSE = "too-coarse"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    STEPS = "steps"
    UNFINISHED = "unfinished"


class Check(StrEnum):
    """What the audit of a diagram may find."""

    START = "start"
    END = "end"
    INDEX = "index"
    BRANCH_POINT = "branch-point"
    REPEATED = "repeated"
    DEGENERATE = "degenerate"
    UNFINISHED = "unfinished"


_FINDINGS = {
    Check.START: "a start is missing",
    Check.END: "a branch is cut short",
    Check.INDEX: "the Morse index changes without an event",
    Check.BRANCH_POINT: "a branch is missing at a branch point",
    Check.REPEATED: "a stretch may be there twice",
    Check.DEGENERATE: "a solution is degenerate, and other branches may leave it",
    Check.UNFINISHED: "the run has not finished; resume it to go on",
}


@dataclass(frozen=True, kw_only=True)
class FailedCheck:
    """A sign that a diagram is incomplete or wrong, and its place."""

    kind: str
    """The value of a `Check`."""
    branch: str | None
    parameter: float | None
    message: str

    @classmethod
    def of(
        cls, check: Check, branch: str | None, parameter: float | None, detail: str = ""
    ) -> "FailedCheck":
        message = _FINDINGS[check] + f": {detail}" * bool(detail)
        value = None if parameter is None else float(parameter)
        return cls(kind=str(check), branch=branch, parameter=value, message=message)


def is_logarithmic(low: float, high: float) -> bool:
    """Whether a range spans so many decades that its axis is logarithmic."""
    return 0 < 1e3 * low <= high or low <= 1e3 * high < 0


@dataclass(frozen=True, kw_only=True)
class ComputedPoint:
    """One computed solution on a branch. At an event, the index leaves out the kernel."""

    parameter: float
    energy: float
    max: float
    min: float
    morse_index: int
    measures: Mapping[str, float]

    @property
    def height(self) -> float:
        return max(self.max, -self.min)


@dataclass(frozen=True, kw_only=True)
class Branch:
    name: str
    parent: str | None
    """The branch that it was switched to from."""
    begin: str
    end: str
    """Why it goes no further than its first point, and than its last."""
    points: Sequence[ComputedPoint] = field(repr=False)
    symmetry: str | None = None
    nullity: int = 0
    notices: Sequence[str] = ()


def by_index(branch: Branch) -> Iterator[tuple[int, list[ComputedPoint]]]:
    """Its stretches of one Morse index. An event has the lower of the two indices beside it."""
    steps = pairwise(branch.points) if len(branch.points) > 1 else [(branch.points[0],) * 2]
    for index, group in groupby(steps, lambda ends: max(each.morse_index for each in ends)):
        first, *others = group
        yield index, [*first, *(last for _, last in others)]


@dataclass(frozen=True, kw_only=True)
class Event:
    kind: str
    """"fold" or "branch-point"."""
    branch: str
    parameter: float
    parameter_error: float | None
    """An estimated bound on its distance from the continuous problem's."""
    multiplicity: int
    """The dimension of the Hessian's kernel, less the nullity."""
    energy: float
    max: float
    min: float
    measures: Mapping[str, float]
    notices: Sequence[str] = ()

    @property
    def height(self) -> float:
        return max(self.max, -self.min)


class Diagram(Results):
    """The `branches` and `events` of a trace. As a sequence, it holds the listed solutions."""

    def __init__(
        self,
        solutions: Sequence[Solution],
        seconds: Mapping[str, float | None],
        parameter: str,
        branches: Sequence[Branch],
        events: Sequence[Event],
        failed_checks: Sequence[FailedCheck] = (),
        range: Sequence[float] | None = None,
    ) -> None:
        super().__init__(solutions, seconds)
        self.parameter = parameter
        """Its name."""
        self.branches, self.events = tuple(branches), tuple(events)
        self.failed_checks = tuple(failed_checks)
        """What its audit has found."""
        self.range = range and tuple(range)

    @property
    def converged(self) -> bool:
        """Whether there are branches, no check has failed, and every listed solution converged."""
        # A diagram of format 2 has had no audit.
        ends = {end for each in self.branches for end in (each.begin, each.end)}
        lost = not ends or ends & {End.STALLED, End.STEPS, End.UNFINISHED}
        return not (lost or self.failed_checks) and all(each.converged for each in self)

    def __repr__(self) -> str:
        counts = len(self.branches), len(self.events), len(self)
        return "Diagram({} branches, {} events, {} solutions)".format(*counts)
