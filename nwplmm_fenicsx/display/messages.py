"""The sentences about statuses, branches, events and whole runs. For notices, see notices.py."""

from collections.abc import Sequence

from nwplmm_fenicsx.branches.diagram import Branch, Diagram, End, Event, FailedCheck
from nwplmm_fenicsx.display.formatting import parameter_text, with_bar
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.searching.solution import Solution

LIST_MAY_BE_INCOMPLETE = (
    "This list is not known to be complete: the problem may have other solutions."
)
DIAGRAM_FAILED_CHECKS = "This diagram is incomplete, or may be wrong: it has failed its own checks."
ARTEFACTS_LEFT_OUT = (
    "Some classes were left out as artefacts of the mesh. A finer mesh may have similar solutions."
)

_STATUS_EXPLANATIONS = {
    Status.MAX_ITERATIONS: (
        "The iteration limit was reached; raise solver.max_iterations, or use the method auto."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The step rule found no acceptable step; try the method auto, or another seed."
    ),
    Status.STALLED: (
        "The search made no more progress. It may be near a degenerate solution, or need another "
        "seed, or the tolerance may be below the rounding error."
    ),
    Status.COLLAPSED: (
        "The search fell into the support space, onto its base, or to u = 0, which is never "
        "listed; try another seed or branch."
    ),
    Status.DRIFTED: (
        "The search came close to a critical point that is not a local minimax point, "
        "and slid away; the method auto can reach such points."
    ),
    Status.UNBOUNDED: (
        "The search ran away: the energy has no bound in its direction, so a solution of this "
        "kind may not exist."
    ),
    Status.SUPPORT_FAILED: "The search needs an earlier solution, which was not found.",
    # An unresolved solution also has a notice, which gives the reason and the remedy.
    Status.UNRESOLVED: "This function solves the discrete problem, but misses the accuracy.",
}

_BRANCH_ENDS: dict[str, str] = {
    End.RANGE: "the end of the range",
    End.MAX_HEIGHT: "the greatest height",
    End.CLOSED: "where it closes",
    End.BRANCH_POINT: "a branch point",
    End.JOINED: "where it joins a known branch",
    End.TOO_COARSE: "where the mesh is too coarse for it",
    End.UNBOUNDED: "where it grows without bound",
    End.STALLED: "where no step could be made",
    End.STEPS: "the limit on its points",
    End.UNFINISHED: "where the run stopped",
}


def branch_text(branch: Branch) -> str:
    """Say how many points a branch has, and where and why it ends on each side."""
    ends = (
        f"{_BRANCH_ENDS.get(reason, reason)} ({point.parameter:.6g})"
        for reason, point in ((branch.begin, branch.points[0]), (branch.end, branch.points[-1]))
    )
    return f"{len(branch.points)} points, from {' to '.join(ends)}"


def event_text(event: Event) -> str:
    """Name an event and its parameter value, such as "fold at 3.51 ± 1.2e-01"."""
    value = with_bar(parameter_text(event), event.parameter_error)
    multiple = f", of multiplicity {event.multiplicity}" * (event.multiplicity > 1)
    return f"{event.kind.replace('-', ' ')} at {value}{multiple}"


def failed_check_text(check: FailedCheck) -> str:
    branch = "" if check.branch is None else f" on {check.branch}"
    value = "" if check.parameter is None else f" at {check.parameter:.8g}"
    return f"Failed check{branch}{value}: {check.message}"


def index_sum_text(total: int) -> str:
    """Say what an exploration's sum of (-1)^index shows about missing solutions."""
    counted = f"The sum of (-1)^index over all copies, and u = 0 if that solves it, is {total}"
    rule = "an energy that is bounded below, which this one seems to be"
    if total == 1:
        return f"{counted}, as it must be for {rule}. Pairs of solutions may still be missing."
    return f"{counted}. It has to be 1 for {rule}, so solutions are missing."


def failed_check_warnings(results: Sequence[Solution]) -> list[str]:
    """List the failed checks of a diagram, after a general warning. Other results have none."""
    checks = results.failed_checks if isinstance(results, Diagram) else ()
    return [DIAGRAM_FAILED_CHECKS, *map(failed_check_text, checks)] if checks else []


def diagram_warnings(results: Sequence[Solution]) -> list[str]:
    """List the notices of a diagram's branches and events. Other results have none."""
    if not isinstance(results, Diagram):
        return []
    of_branches = [f"{each.name}: {notice}" for each in results.branches for notice in each.notices]
    of_events = [f"{event_text(each)}: {note}" for each in results.events for note in each.notices]
    return of_branches + of_events


def solution_warnings(solution: Solution) -> list[str]:
    """List the sentences that a reader must see beside the numbers of a solution."""
    failure = [] if solution.converged else [_STATUS_EXPLANATIONS[solution.status]]
    repeat = [f"This is {solution.same_as} again, up to its sign."] if solution.same_as else []
    return [*failure, *repeat, *solution.notices]
