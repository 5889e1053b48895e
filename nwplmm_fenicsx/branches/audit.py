"""The audit, which checks a finished diagram against itself for missing or repeated parts."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise

from nwplmm_fenicsx.branches.continuation_state import ContinuationState, TracedBranch
from nwplmm_fenicsx.branches.diagram import Check, ComputedPoint, End, FailedCheck
from nwplmm_fenicsx.branches.plan import Plan
from nwplmm_fenicsx.branches.recorded_points import THRESHOLDS

_CUT_SHORT: dict[str, str] = {
    End.STALLED: "no step could be made",
    End.STEPS: "it has too many points",
}


def failed_checks(
    progress: ContinuationState, plan: Plan, duplicates: Sequence[int]
) -> list[FailedCheck]:
    """All signs that a diagram is incomplete or wrong.

    `duplicates` are the recorded points that seem to repeat an earlier one.
    """
    found = list(progress.reported_failures)
    for branch in progress.branches:
        found += [*_check_indices(progress, branch), *_check_ends(progress, plan, branch)]
    unswitched = {each.origin for each in progress.pending_branch_points}
    for number, recorded in enumerate(progress.recorded_points):
        if number in duplicates:
            found.append(_failure_at(progress, number, Check.REPEATED))
        if recorded.turn != 0:  # a fold or a regular point
            found += _check_both_sides(progress, plan, number)
        elif number not in unswitched:
            found += check_branch_point(progress, number)
    return [*dict.fromkeys(found)]


def check_branch_point(progress: ContinuationState, number: int) -> list[FailedCheck]:
    """Check that no half-branch is missing at the recorded point of this number.

    The sum of (-1)^index over the solutions near a branch point is their topological degree, and
    so is the same on both of its sides.
    """
    halves = [each for each in progress.half_branches if each.origin == number and not each.merged]
    sums = Counter[int | None]()
    if all(half.copies for half in halves):  # the solutions are isolated
        for half in halves:
            sums[half.side] += (half.copies or 0) * (-1) ** (half.index or 0)
    if sums[-1] != sums[1]:
        detail = f"the sum of (-1)^index is {sums[-1]} below it and {sums[1]} above it"
    elif len(halves) == 2 and halves[0].index != halves[1].index:
        # For a gradient, a branch leaves wherever the Morse index changes.
        detail = "the Morse index changes there, but no other branch was found to leave it"
    else:
        return []
    return [_failure_at(progress, number, Check.BRANCH_POINT, detail)]


def _check_indices(progress: ContinuationState, branch: TracedBranch) -> Iterator[FailedCheck]:
    """Check that the Morse index changes only at an event, and by no more than its multiplicity."""
    numbers = (k for k, each in enumerate(progress.recorded_points) if each.turn is not None)
    events = list(zip(numbers, progress.events, strict=True))
    for a, b in pairwise(branch.points):
        beside = (e for k, e in events if _lies_at(progress, k, a) or _lies_at(progress, k, b))
        change = abs(a.morse_index - b.morse_index)
        if change and change > sum(event.multiplicity for event in beside):
            detail = f"it goes from {a.morse_index} to {b.morse_index} before {b.parameter:.6g}"
            yield FailedCheck.of(Check.INDEX, branch.name, a.parameter, detail)


def _check_ends(
    progress: ContinuationState, plan: Plan, branch: TracedBranch
) -> Iterator[FailedCheck]:
    """Check that each end of a branch lies where its reason says."""
    first, last = branch.points[0], branch.points[-1]

    def at_one_recorded_point(*points: ComputedPoint) -> bool:
        numbers = range(len(progress.recorded_points))
        return any(all(_lies_at(progress, k, point) for point in points) for k in numbers)

    for reason, point in ((branch.begin, first), (branch.end, last)):
        match reason:
            case End.RANGE:
                holds = point.parameter in plan.range
            case End.MAX_HEIGHT:
                holds = point.max_abs >= (plan.max_height or math.inf) * (1 - THRESHOLDS.agreement)
            case End.CLOSED:
                # A loop has its two equal ends and at least two folds.
                holds = len(branch.points) > 3 and at_one_recorded_point(first, last)
            case End.BRANCH_POINT | End.JOINED:
                holds = at_one_recorded_point(point)
            case _:
                holds = reason in (End.TOO_COARSE, End.UNBOUNDED)
        if not holds:
            detail = _CUT_SHORT.get(reason, f"its end is given as {reason}, which does not hold")
            yield FailedCheck.of(Check.END, branch.name, point.parameter, detail)


def _check_both_sides(progress: ContinuationState, plan: Plan, number: int) -> list[FailedCheck]:
    """Check that two half-branches leave a fold or a regular point, or one at the range's end."""
    halves = [each for each in progress.half_branches if each.origin == number]
    expected = 1 if progress.point_of(number).parameter in plan.range else 2
    # The two halves of a vertical branch may be mirror images.
    if len(halves) >= expected or any(each.side == 0 for each in halves):
        return []
    return [_failure_at(progress, number, Check.END, "it was followed to one side only")]


def _failure_at(
    progress: ContinuationState, number: int, check: Check, detail: str = ""
) -> FailedCheck:
    name, value = progress.recorded_points[number].branch_name, progress.point_of(number).parameter
    return FailedCheck.of(check, name, value, detail)


def _lies_at(progress: ContinuationState, number: int, point: ComputedPoint) -> bool:
    """Whether a point has the λ of a recorded point: exactly, or nearly in stored format 2."""
    tolerance = 0 if progress.recorded_points[number].uncertainty else THRESHOLDS.agreement
    return math.isclose(point.parameter, progress.point_of(number).parameter, rel_tol=tolerance)
