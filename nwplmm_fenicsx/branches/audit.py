"""Checks a finished diagram against itself."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise

from nwplmm_fenicsx.branches.continuation_state import ContinuationState, TracedBranch
from nwplmm_fenicsx.branches.diagram import Check, ComputedPoint, End, FailedCheck
from nwplmm_fenicsx.branches.plan import Plan

# The share to which a height, or the parameter of a station in format 2, has to agree.
AGREEMENT = 1e-6
_CUT_SHORT: dict[str, str] = {
    End.STALLED: "no step could be made",
    End.STEPS: "it has too many points",
}


def failed_checks(
    ledger: ContinuationState, plan: Plan, doubles: Sequence[int]
) -> list[FailedCheck]:
    """All signs that a diagram is incomplete or wrong. `doubles` are stations that repeat one."""
    found = list(ledger.reported_failures)
    for track in ledger.branches:
        found += [*_of_the_indices(ledger, track), *_of_the_ends(ledger, plan, track)]
    too_deep = {junction.origin for junction in ledger.pending_branch_points}
    for number, station in enumerate(ledger.recorded_points):
        if number in doubles:
            found.append(
                FailedCheck.of(
                    Check.REPEATED, station.branch_name, ledger.point_of(number).parameter
                )
            )
        if station.turn != 0:
            found += _of_the_way_through(ledger, plan, number)
        elif number not in too_deep:
            found += of_the_branch_point(ledger, number)
    return [*dict.fromkeys(found)]


def of_the_branch_point(ledger: ContinuationState, number: int) -> list[FailedCheck]:
    """The sum of (-1)^index over the solutions near it is their degree, the same on both sides."""
    halves, sums = (
        [each for each in ledger.half_branches if each.origin == number and not each.merged],
        Counter[int | None](),
    )
    if all(half.copies for half in halves):  # they are isolated
        for half in halves:
            sums[half.side] += (half.copies or 0) * (-1) ** (half.index or 0)
    if sums[-1] != sums[1]:
        detail = f"the sum of (-1)^index is {sums[-1]} below it and {sums[1]} above it"
    elif len(halves) == 2 and halves[0].index != halves[1].index:
        # For a gradient, a branch leaves wherever the Morse index changes.
        detail = "the Morse index changes there, but no other branch was found to leave it"
    else:
        return []
    track, value = ledger.recorded_points[number].branch_name, ledger.point_of(number).parameter
    return [FailedCheck.of(Check.BRANCH_POINT, track, value, detail)]


def _of_the_indices(ledger: ContinuationState, track: TracedBranch) -> Iterator[FailedCheck]:
    """The Morse index changes only at an event, and by no more than its multiplicity."""
    numbers = (k for k, station in enumerate(ledger.recorded_points) if station.turn is not None)
    events = list(zip(numbers, ledger.events, strict=True))
    for a, b in pairwise(track.points):
        beside = (e for k, e in events if _lies_at(ledger, k, a) or _lies_at(ledger, k, b))
        change = abs(a.morse_index - b.morse_index)
        if change and change > sum(event.multiplicity for event in beside):
            detail = f"it goes from {a.morse_index} to {b.morse_index} before {b.parameter:.6g}"
            yield FailedCheck.of(Check.INDEX, track.name, a.parameter, detail)


def _of_the_ends(
    ledger: ContinuationState, plan: Plan, track: TracedBranch
) -> Iterator[FailedCheck]:
    """Each end lies where its reason says."""
    first, last = track.points[0], track.points[-1]

    def meet(*points: ComputedPoint) -> bool:
        stations = range(len(ledger.recorded_points))
        return any(all(_lies_at(ledger, k, point) for point in points) for k in stations)

    for reason, point in ((track.begin, first), (track.end, last)):
        match reason:
            case End.RANGE:
                holds = point.parameter in plan.range
            case End.MAX_HEIGHT:
                holds = point.height >= (plan.max_height or math.inf) * (1 - AGREEMENT)
            case End.CLOSED:
                holds = len(track.points) > 3 and meet(first, last)
            case End.BRANCH_POINT | End.JOINED:
                holds = meet(point)
            case _:
                holds = reason in (End.TOO_COARSE, End.UNBOUNDED)
        if not holds:
            detail = _CUT_SHORT.get(reason, f"its end is given as {reason}, which does not hold")
            yield FailedCheck.of(Check.END, track.name, point.parameter, detail)


def _of_the_way_through(ledger: ContinuationState, plan: Plan, number: int) -> list[FailedCheck]:
    """Two half-branches leave a fold or a regular point, or one at an end of the range."""
    value = ledger.point_of(number).parameter
    halves = [each for each in ledger.half_branches if each.origin == number]
    # The two halves of a vertical branch may be mirror images.
    if len(halves) >= 2 - (value in plan.range) or any(each.side == 0 for each in halves):
        return []
    track = ledger.recorded_points[number].branch_name
    return [FailedCheck.of(Check.END, track, value, "it was followed to one side only")]


def _lies_at(ledger: ContinuationState, station: int, point: ComputedPoint) -> bool:
    exact = ledger.recorded_points[station].uncertainty is not None
    return math.isclose(
        point.parameter, ledger.point_of(station).parameter, rel_tol=0 if exact else AGREEMENT
    )
