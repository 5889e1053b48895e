"""All that a trace has found and has yet to do, in a form that can be stored.

The diagram is a graph. Its nodes are the `stations`, and each of the `half_branches` leaves one.
Functions are too large for the tables, which hold their numbers in `places` instead.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from nwplmm_fenicsx.branches.diagram import Branch, ComputedPoint, Diagram, End, Event, FailedCheck
from nwplmm_fenicsx.branches.parametrized_problem import Point
from nwplmm_fenicsx.searching.solution import Solution


@dataclass
class TracedBranch:
    """A branch while it grows."""

    name: str
    parent: str | None
    depth: int
    nullity: int
    symmetry: str | None
    samples: list[int]
    """Places near its two ends. The second stands for it in a picture."""
    begin: str = End.UNFINISHED
    end: str = End.UNFINISHED
    points: list[ComputedPoint] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def turn_round(self) -> None:
        self.points.reverse()
        self.samples.reverse()
        self.begin, self.end = self.end, self.begin

    def branch(self) -> Branch:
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
    """A class of solutions by which a branch is known again: an event, or one at a set value."""

    place: int
    track: str
    index: int
    turn: int | None = None
    """That of its `Singularity`, if it is an event."""
    listed: bool = False
    """Whether it is among the run's solutions, or is to be."""
    uncertainty: list[float] | None = None
    """That of u and that of the parameter. Format 2 has none."""
    amplitude: float | None = None
    """How far along its half-branches one goes to compare their directions."""


@dataclass
class HalfBranch:
    """One class of the ways in which branches leave a station."""

    station: int
    side: int | None
    """1 if the parameter rises along it, -1 if it falls, and 0 if it stays; None if not known."""
    index: int | None
    """The Morse index on it, if that is known."""
    direction: int | None = None
    """A place far along its tangent, where the side and the index do not tell it from others."""
    copies: int | None = None
    """How many of its class leave one copy of a branch point; None if they are not isolated."""
    other: int | None = None
    """The station to which it leads, if it has reached one."""
    merged: bool = False
    """Whether it has turned out to be an earlier one."""


@dataclass
class PendingBranchPoint:
    """A branch point that has yet to be switched at."""

    station: int
    beside: int
    """A place on the tangent of the branch that met it."""
    kernel: list[int]
    depth: int
    nullity: int
    from_the_side: bool
    degenerate: bool = False
    """Whether no eigenvalue goes through zero there at a positive rate."""
    flat: int = 0
    """The number of flat modes, which the positions of the kernel leave out."""


@dataclass
class ActiveEnd:
    """One end of the newest track."""

    place: int
    behind: int | None
    heading: int
    """It goes on away from the place `behind`, or else with λ rising or falling."""
    length: float
    half_branch: int
    """The one by which it has left its last station."""
    since: int | None = None
    """The number of the track's points up to that station; None until it sets out."""
    scale: list[float] | None = None
    """What its `length` is relative to. Format 2 has none."""
    flat: int = 0
    """The number of flat modes at its place."""


@dataclass
class ContinuationState:
    tracks: list[TracedBranch] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    stations: list[RecordedPoint] = field(default_factory=list)
    half_branches: list[HalfBranch] = field(default_factory=list)
    junctions: list[PendingBranchPoint] = field(default_factory=list)
    fronts: list[ActiveEnd] = field(default_factory=list)
    mishaps: list[FailedCheck] = field(default_factory=list)
    """What went wrong on the way, and cannot be seen in the diagram afterwards."""
    failed_checks: list[FailedCheck] = field(default_factory=list)
    """The findings of the last audit."""
    marks: list[float] = field(default_factory=list)
    """The values to which starts have been moved. Each branch gets a station there too."""
    scouted: list[float] = field(default_factory=list)
    """The values at which the search for branches is over; the start's comes first."""
    count: int = 0
    places: dict[int, Point] = field(default_factory=dict)

    def keep(self, place: Point) -> int:
        self.count += 1
        self.places[self.count] = place
        return self.count

    def report(self, mishap: FailedCheck) -> None:
        """Record a mishap, unless a resumed run has met it before."""
        if mishap not in self.mishaps:
            self.mishaps.append(mishap)

    def value_at(self, station: int) -> float:
        """The parameter at a station."""
        return self.places[self.stations[station].place].parameter

    def leaving(self, station: int) -> list[HalfBranch]:
        return [each for each in self.half_branches if each.station == station and not each.merged]

    def tidy(self) -> None:
        """Forget the places that nothing names."""
        named: set[int | None] = {number for each in self.tracks for number in each.samples}
        named |= {each.place for each in self.stations}
        named |= {each.direction for each in self.half_branches}
        named |= {each.beside for each in self.junctions}
        named |= {number for each in self.fronts for number in (each.place, each.behind)}
        self.places = {number: place for number, place in self.places.items() if number in named}

    def diagram(
        self,
        solutions: Sequence[Solution],
        seconds: Mapping[str, float | None],
        parameter: str,
        bounds: Sequence[float],
    ) -> Diagram:
        branches = [each.branch() for each in self.tracks]
        return Diagram(
            solutions, seconds, parameter, branches, self.events, self.failed_checks, bounds
        )

    def table(self) -> dict[str, Any]:
        values = {str(number): place.parameter for number, place in self.places.items()}
        return asdict(replace(self, places={})) | {"places": values}

    @classmethod
    def parse(cls, table: Mapping[str, Any]) -> Self:
        """Without its places. Raises one of Python's own errors if the table is no ledger."""
        tracks = [
            TracedBranch(**each | {"points": [ComputedPoint(**point) for point in each["points"]]})
            for each in table["tracks"]
        ]
        return cls(
            tracks,
            [Event(**each | {"notices": tuple(each["notices"])}) for each in table["events"]],
            [RecordedPoint(**each) for each in table["stations"]],
            [HalfBranch(**each) for each in table["half_branches"]],
            [PendingBranchPoint(**each) for each in table["junctions"]],
            [ActiveEnd(**each) for each in table["fronts"]],
            [FailedCheck(**each) for each in table["mishaps"]],
            [FailedCheck(**each) for each in table["failed_checks"]],
            *(table[key] for key in ("marks", "scouted", "count")),
        )
