"""The public result of `trace`: a bifurcation diagram as plain data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from itertools import groupby, pairwise

from nwplmm_fenicsx.notices import kinds_of
from nwplmm_fenicsx.searching.solution import Results, Solution

# An axis is logarithmic if its ends have one sign and differ by this factor.
LOGARITHMIC_RATIO = 1e3


class End(StrEnum):
    """The reasons why a branch goes no further. The values are stored, and users test them."""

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
    """The checks that a diagram may fail in its audit."""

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
    """A sign that a diagram is incomplete or wrong, with the branch and the parameter concerned."""

    kind: str
    """The value of a `Check`."""
    branch: str | None
    parameter: float | None
    message: str

    @classmethod
    def of(
        cls, check: Check, branch: str | None, parameter: float | None, detail: str = ""
    ) -> "FailedCheck":
        """A failed check with the standard message, to which the `detail` is appended."""
        message = _FINDINGS[check] + f": {detail}" * bool(detail)
        value = None if parameter is None else float(parameter)
        return cls(kind=str(check), branch=branch, parameter=value, message=message)


def is_logarithmic(low: float, high: float) -> bool:
    """Whether a range spans so many decades that its axis is logarithmic."""
    return 0 < LOGARITHMIC_RATIO * low <= high or low <= LOGARITHMIC_RATIO * high < 0


class _Extrema:
    """Gives max |u| to a record that has the largest and the least value of u."""

    max: float
    min: float

    @property
    def max_abs(self) -> float:
        """The largest value of |u|. `height` is its other name."""
        return max(self.max, -self.min)

    height = max_abs


@dataclass(frozen=True, kw_only=True)
class ComputedPoint(_Extrema):
    """One computed solution on a branch. At an event, the Morse index leaves out the kernel."""

    parameter: float
    energy: float
    max: float
    min: float
    morse_index: int
    measures: Mapping[str, float]


BranchPoint = ComputedPoint
"""The name under which release 0.2.0 had `ComputedPoint`. It does not mean a bifurcation."""


@dataclass(frozen=True, kw_only=True)
class Branch:
    """A curve of solutions, which stands for all its copies under the problem's symmetries."""

    name: str
    parent: str | None
    """The branch from which this one was reached by branch switching."""
    begin: str
    end: str
    """Why the branch goes no further than its first point (`begin`) and its last. See `End`."""
    points: Sequence[ComputedPoint] = field(repr=False)
    symmetry: str | None = None
    """The name of the symmetry group of its solutions, such as D2."""
    nullity: int = 0
    """The number of zero eigenvalues that are due to continuous symmetries."""
    notices: Sequence[str] = ()

    @property
    def notice_kinds(self) -> tuple[str, ...]:
        """The kind of each notice, such as "symmetry-changes", for scripts to test."""
        return kinds_of(self.notices)


def by_index(branch: Branch) -> Iterator[tuple[int, list[ComputedPoint]]]:
    """The stretches of a branch that have one Morse index, each with that index.

    An event has the lower of the two indices beside it, so a step has the higher of its ends'.
    """
    steps = pairwise(branch.points) if len(branch.points) > 1 else [(branch.points[0],) * 2]
    for index, group in groupby(steps, lambda ends: max(each.morse_index for each in ends)):
        first, *others = group
        yield index, [*first, *(last for _, last in others)]


@dataclass(frozen=True, kw_only=True)
class Event(_Extrema):
    """A fold or a branch point: a solution at which the Hessian has a kernel."""

    kind: str
    """Either "fold" or "branch-point"."""
    branch: str
    """The branch on which the event was found."""
    parameter: float
    parameter_error: float | None
    """An estimated bound on the distance of `parameter` from that of the continuous problem."""
    multiplicity: int
    """The dimension of the Hessian's kernel, less the nullity."""
    energy: float
    max: float
    min: float
    measures: Mapping[str, float]
    notices: Sequence[str] = ()

    @property
    def notice_kinds(self) -> tuple[str, ...]:
        """The kind of each notice, such as "no-error-bar", for scripts to test."""
        return kinds_of(self.notices)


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
        """The name of the parameter."""
        self.branches, self.events = tuple(branches), tuple(events)
        self.failed_checks = tuple(failed_checks)
        """What the audit of the diagram has found."""
        self.range = range and tuple(range)

    @property
    def converged(self) -> bool:
        """Whether there are branches, no check has failed, and every listed solution converged."""
        # A diagram of format 2 has had no audit, so the ends of its branches are looked at too.
        ends = {end for each in self.branches for end in (each.begin, each.end)}
        lost = not ends or ends & {End.STALLED, End.STEPS, End.UNFINISHED}
        return not (lost or self.failed_checks) and all(each.converged for each in self)

    def __repr__(self) -> str:
        counts = len(self.branches), len(self.events), len(self)
        return "Diagram({} branches, {} events, {} solutions)".format(*counts)
