"""The continuation state: all that a trace has found and has yet to do, in a form to be stored.

The diagram is a graph. Its nodes are the recorded points, and each half-branch leaves one of them.
Functions are too large for a table, so a field whose name ends in `_key` holds the key of a point
(u, λ) in `ContinuationState.stored_points`. Records name each other by position in its lists.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from nwplmm_fenicsx.branches.diagram import Branch, ComputedPoint, Diagram, End, Event, FailedCheck
from nwplmm_fenicsx.branches.parametrized_problem import Point
from nwplmm_fenicsx.searching.solution import Solution

# The released key in trace.json of each field that has another name in the code.
_STORED_KEYS = {
    "branches": "tracks",
    "recorded_points": "stations",
    "pending_branch_points": "junctions",
    "active_ends": "fronts",
    "reported_failures": "mishaps",
    "moved_start_values": "marks",
    "searched_values": "scouted",
    "last_key": "count",
    "stored_points": "places",
    "sample_keys": "samples",
    "point_key": "place",
    "direction_key": "direction",
    "ahead_key": "beside",
    "behind_key": "behind",
    "branch_name": "track",
    "origin": "station",
    "destination": "other",
    "points_at_origin": "since",
    "vertical_tangent": "from_the_side",
    "flat_count": "flat",
}
_FIELD_NAMES = {key: name for name, key in _STORED_KEYS.items()}


@dataclass
class TracedBranch:
    """A branch while it grows. The fields without a docstring are those of the public `Branch`."""

    name: str
    parent: str | None
    depth: int
    """The number of branch switchings between a start and this branch."""
    nullity: int
    symmetry: str | None
    sample_keys: list[int]
    """Two solutions near the ends of the branch. The second stands for the branch in a picture."""
    begin: str = End.UNFINISHED
    end: str = End.UNFINISHED
    points: list[ComputedPoint] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def reverse(self) -> None:
        """Swap the two ends of the branch. New points are always appended to the second."""
        self.points.reverse()
        self.sample_keys.reverse()
        self.begin, self.end = self.end, self.begin

    def branch(self) -> Branch:
        """The public, immutable record of this branch."""
        return Branch(
            name=self.name,
            parent=self.parent,
            begin=str(self.begin),
            end=str(self.end),
            points=tuple(self.points),
            symmetry=self.symmetry,
            nullity=self.nullity,
            notices=tuple(self.notices),
        )


@dataclass
class RecordedPoint:
    """A solution by which a branch and its copies are recognized: an event, or a target point."""

    point_key: int
    branch_name: str
    index: int
    """The Morse index. At an event it leaves out the kernel."""
    turn: int | None = None
    """The `LocatedEvent.turn` of an event; None for any other point."""
    listed: bool = False
    """Whether the point is among the solutions of the run, or is to be."""
    uncertainty: list[float] | None = None
    """The uncertainties of u and of the parameter. Format 2 stores none."""
    amplitude: float | None = None
    """How far one goes along the half-branches of this point to compare their directions."""


@dataclass
class HalfBranch:
    """One class of the ways in which branches leave a recorded point."""

    origin: int
    """The recorded point that the half-branch leaves."""
    side: int | None
    """1 if the parameter rises along it, -1 if it falls, and 0 if it stays; None if not known."""
    index: int | None
    """The Morse index on the half-branch, if that is known."""
    direction_key: int | None = None
    """A point far along the tangent, where the side and the index do not identify the class."""
    copies: int | None = None
    """How many of this class leave one copy of a branch point; None if they are not isolated."""
    destination: int | None = None
    """The recorded point to which the half-branch leads, if it has reached one."""
    merged: bool = False
    """Whether the half-branch has turned out to be an earlier one."""


@dataclass
class PendingBranchPoint:
    """A branch point that awaits branch switching. Undocumented fields are the `LocatedEvent`'s."""

    origin: int
    """The recorded point that is this branch point."""
    ahead_key: int
    """The branch point plus the tangent of the branch that met it."""
    kernel: list[int]
    """The start and the stop of `LocatedEvent.kernel`."""
    depth: int
    """The depth of the branches that will leave the branch point."""
    nullity: int
    vertical_tangent: bool
    degenerate: bool = False
    flat_count: int = 0
    """The number of flat modes, which the positions in `kernel` leave out."""


@dataclass
class ActiveEnd:
    """An end of the newest branch that has yet to be followed."""

    point_key: int
    behind_key: int | None
    """A point behind the end. The next step leads away from it."""
    heading: int
    """Only format 2 may lack a point behind. Then 1 says that λ is to rise, and -1 to fall."""
    length: float
    """The length of the next step."""
    half_branch: int
    """The half-branch by which the end has left its last recorded point."""
    points_at_origin: int | None = None
    """How many points the branch had at that recorded point; None before the first step."""
    scale: list[float] | None = None
    """The `Scale` to which `length` is relative. Format 2 stores none."""
    flat_count: int = 0
    """The number of flat modes at the end."""


@dataclass
class ContinuationState:
    """The progress of a trace, from which it can be resumed. Variables call it `progress`."""

    branches: list[TracedBranch] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    """The public record of each recorded point that is an event, in the same order."""
    recorded_points: list[RecordedPoint] = field(default_factory=list)
    half_branches: list[HalfBranch] = field(default_factory=list)
    pending_branch_points: list[PendingBranchPoint] = field(default_factory=list)
    active_ends: list[ActiveEnd] = field(default_factory=list)
    reported_failures: list[FailedCheck] = field(default_factory=list)
    """What went wrong on the way, and cannot be seen in the diagram afterwards."""
    failed_checks: list[FailedCheck] = field(default_factory=list)
    """The findings of the last audit."""
    moved_start_values: list[float] = field(default_factory=list)
    """The values of λ to which starts have been moved. They are target values too."""
    searched_values: list[float] = field(default_factory=list)
    """The values of λ at which the search for starts is over. The user's own value comes first."""
    last_key: int = 0
    stored_points: dict[int, Point] = field(default_factory=dict)

    def store(self, point: Point) -> int:
        """Keep a point, and return its key."""
        self.last_key += 1
        self.stored_points[self.last_key] = point
        return self.last_key

    def report(self, failure: FailedCheck) -> None:
        """Record a failure, unless a resumed run has met it before."""
        if failure not in self.reported_failures:
            self.reported_failures.append(failure)

    def point_of(self, recorded_point: int) -> Point:
        """The solution (u, λ) at a recorded point."""
        return self.stored_points[self.recorded_points[recorded_point].point_key]

    def drop_unused_points(self) -> None:
        """Forget the stored points whose keys no record holds."""
        used: set[int | None] = {key for each in self.branches for key in each.sample_keys}
        used |= {each.point_key for each in self.recorded_points}
        used |= {each.direction_key for each in self.half_branches}
        used |= {each.ahead_key for each in self.pending_branch_points}
        used |= {key for each in self.active_ends for key in (each.point_key, each.behind_key)}
        self.stored_points = {key: each for key, each in self.stored_points.items() if key in used}

    def diagram(
        self,
        solutions: Sequence[Solution],
        seconds: Mapping[str, float | None],
        parameter: str,
        bounds: Sequence[float],
    ) -> Diagram:
        """The public result of the trace, with its listed solutions."""
        branches = [each.branch() for each in self.branches]
        return Diagram(
            solutions, seconds, parameter, branches, self.events, self.failed_checks, bounds
        )

    def table(self) -> dict[str, Any]:
        """The content of trace.json. Of each stored point it has only the parameter."""
        values: Any = {str(key): point.parameter for key, point in self.stored_points.items()}
        return asdict(
            replace(self, stored_points=values),
            dict_factory=lambda items: {_STORED_KEYS.get(name, name): each for name, each in items},
        )

    @classmethod
    def parse(cls, table: Mapping[str, Any]) -> Self:
        """The state in a `table`, without its stored points.

        Raises one of Python's own errors if the table is malformed.
        """

        def rows(name: str) -> list[Any]:
            return [
                {_FIELD_NAMES.get(key, key): value for key, value in dict(row).items()}
                for row in table[_STORED_KEYS.get(name, name)]
            ]

        return cls(
            [
                TracedBranch(**row | {"points": [ComputedPoint(**each) for each in row["points"]]})
                for row in rows("branches")
            ],
            [Event(**row | {"notices": tuple(row["notices"])}) for row in rows("events")],
            [RecordedPoint(**row) for row in rows("recorded_points")],
            [HalfBranch(**row) for row in rows("half_branches")],
            [PendingBranchPoint(**row) for row in rows("pending_branch_points")],
            [ActiveEnd(**row) for row in rows("active_ends")],
            [FailedCheck(**row) for row in rows("reported_failures")],
            [FailedCheck(**row) for row in rows("failed_checks")],
            moved_start_values=table["marks"],
            searched_values=table["scouted"],
            last_key=table["count"],
        )
