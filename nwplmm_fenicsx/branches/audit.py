"""Checks a diagram against itself, from the ledger's numbers alone."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import combinations, pairwise

from nwplmm_fenicsx.branches.diagram import BranchPoint, Check, End, FailedCheck
from nwplmm_fenicsx.branches.ledger import Ledger, Track
from nwplmm_fenicsx.branches.plan import Plan

# The share to which a height, or a point that is computed twice, has to agree.
AGREEMENT = 1e-6


def failed_checks(ledger: Ledger, plan: Plan, *, finished: bool) -> list[FailedCheck]:
    """All that shows the diagram to be incomplete or wrong."""
    found = list(ledger.mishaps)
    if not finished:
        return [*found, FailedCheck.of(Check.UNFINISHED, None, None)]
    for track in ledger.tracks:
        found += [*_of_the_indices(ledger, track), *_of_the_ends(ledger, plan, track)]
    waiting = {junction.station for junction in ledger.junctions}
    for number, station in enumerate(ledger.stations):
        if station.turn != 0:
            found += _of_the_way_through(ledger, plan, number)
        elif number not in waiting:
            found += of_the_branch_point(ledger, number)
    return [*dict.fromkeys([*found, *_repetitions(ledger)])]


def of_the_branch_point(ledger: Ledger, number: int) -> list[FailedCheck]:
    """The sum of (-1)^index over the solutions near it is their degree, the same on both sides."""
    station, halves = ledger.stations[number], ledger.leaving(number)
    sums, value = Counter[int | None](), _value(ledger, number)
    if all(half.copies and half.index is not None for half in halves):
        for half in halves:
            sums[half.side] += (half.copies or 0) * (-1) ** (half.index or 0)
    if sums[-1] != sums[1]:
        detail = f"the sum of (-1)^index is {sums[-1]} below it and {sums[1]} above it"
    elif len(halves) <= 2 and len({half.index for half in halves}) == 2:
        # Of a gradient, a branch leaves wherever the Morse index changes.
        detail = "the Morse index changes there, but no other branch was found to leave it"
    else:
        return []
    return [FailedCheck.of(Check.BRANCH_POINT, station.track, value, detail)]


def _of_the_indices(ledger: Ledger, track: Track) -> Iterator[FailedCheck]:
    """The Morse index changes only at events, and the parameter turns only there."""
    events = {_value(ledger, k) for k, each in enumerate(ledger.stations) if each.turn is not None}
    slack = max((each.uncertainty or [0, 0])[1] for each in ledger.stations)

    def is_event(point: BranchPoint) -> bool:
        margin = 6 * slack + AGREEMENT * abs(point.parameter)
        return any(abs(point.parameter - value) <= margin for value in events)

    for a, b in pairwise(track.points):
        if a.morse_index != b.morse_index and not (is_event(a) or is_event(b)):
            detail = f"it goes from {a.morse_index} to {b.morse_index} before {b.parameter:.6g}"
            yield FailedCheck.of(Check.INDEX, track.name, a.parameter, detail)


def _of_the_ends(ledger: Ledger, plan: Plan, track: Track) -> Iterator[FailedCheck]:
    first, last = track.points[0], track.points[-1]
    for reason, point in ((track.begin, first), (track.end, last)):
        match reason:
            case End.RANGE:
                holds = point.parameter in plan.range
            case End.MAX_HEIGHT:
                holds = point.height >= (plan.max_height or math.inf) * (1 - AGREEMENT)
            case End.CLOSED:
                holds = len(track.points) > 3 and _meet(ledger, first, last)
            case End.BRANCH_POINT | End.JOINED:
                holds = _meet(ledger, point, point)
            case _:
                holds = reason in (End.TOO_COARSE, End.UNBOUNDED)
        if not holds:
            yield FailedCheck.of(Check.END, track.name, point.parameter, _ENDS.get(reason, _UNTRUE))


_ENDS: dict[str, str] = {
    End.STALLED: "no step could be made",
    End.STEPS: "it has too many points",
}
_UNTRUE = "the reason given for its end does not hold"


def _meet(ledger: Ledger, a: BranchPoint, b: BranchPoint) -> bool:
    """Whether two points lie at the parameter of one station."""
    for number, station in enumerate(ledger.stations):
        value = _value(ledger, number)
        margin = 10 * (station.uncertainty or [0, 0])[1] + 5e-3 * abs(value) * (
            station.turn is not None
        )
        if max(abs(a.parameter - value), abs(b.parameter - value)) <= margin + AGREEMENT * abs(
            value
        ):
            return True
    return False


def _of_the_way_through(ledger: Ledger, plan: Plan, number: int) -> list[FailedCheck]:
    """Two half-branches leave a fold or a regular point, or one at an end of the range."""
    value = _value(ledger, number)
    if len(ledger.leaving(number)) >= 2 - (value in plan.range) or _is_cut_off(ledger, number):
        return []
    track = ledger.stations[number].track
    return [FailedCheck.of(Check.END, track, value, "it was followed to one side only")]


def _is_cut_off(ledger: Ledger, number: int) -> bool:
    """Whether a half-branch was merged with another, or is a vertical one's mirror image."""
    return any(
        each.station == number and (each.merged or each.side == 0) for each in ledger.half_branches
    )


def _repetitions(ledger: Ledger) -> Iterator[FailedCheck]:
    """Two events of one kind with the same numbers are one, and so are the branches to them."""
    for a, b in combinations(ledger.events, 2):
        numbers = ((a.parameter, b.parameter), (a.energy, b.energy), (a.max, b.max), (a.min, b.min))
        if a.kind == b.kind and all(math.isclose(x, y, rel_tol=1e-13) for x, y in numbers):
            yield FailedCheck.of(Check.REPEATED, b.branch, b.parameter)


def _value(ledger: Ledger, station: int) -> float:
    return ledger.places[ledger.stations[station].place].parameter
