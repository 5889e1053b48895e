"""Numbers, names and statuses as people read them, the same in every output."""

import decimal
import math
from collections.abc import Iterable, Sequence

from nwplmm_fenicsx.branches.diagram import Branch, ComputedPoint, Diagram, End, Event, FailedCheck
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.searching.solution import Solution

ABSENT = "-"
INCOMPLETE = "This list is not known to be complete: the problem may have other solutions."

NOT_WHOLE = "This diagram is incomplete, or may be wrong: it has failed its own checks."

DROPPED = "Some classes were left out as artefacts of the mesh. A finer one may hold their like."
_UPWARDS = decimal.Context(prec=2, rounding=decimal.ROUND_CEILING)
_EXPLANATIONS = {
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
    Status.SUPPORT_FAILED: "A solution that it builds on was not found.",
    Status.UNRESOLVED: "It solves the discrete problem, but misses the accuracy.",
}


_ENDS: dict[str, str] = {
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
    ends = (
        f"{_ENDS.get(reason, reason)} ({point.parameter:.6g})"
        for reason, point in ((branch.begin, branch.points[0]), (branch.end, branch.points[-1]))
    )
    return f"{len(branch.points)} points, from {' to '.join(ends)}"


def parameter_text(event: Event) -> str:
    """As many digits as its bar bears out."""
    bar = event.parameter_error
    digits = _power(event.parameter or 1) - _power(bar) + 2 if bar else 8
    return f"{event.parameter:#.{min(max(digits, 3), 13)}g}"


def event_text(event: Event) -> str:
    bar = "" if event.parameter_error is None else f" ± {bar_text(event.parameter_error)}"
    multiple = f", of multiplicity {event.multiplicity}" * (event.multiplicity > 1)
    return f"{event.kind.replace('-', ' ')} at {parameter_text(event)}{bar}{multiple}"


def failed_check_text(check: FailedCheck) -> str:
    branch = "" if check.branch is None else f" on {check.branch}"
    value = "" if check.parameter is None else f" at {check.parameter:.8g}"
    return f"Failed check{branch}{value}: {check.message}"


def failures(results: Sequence[Solution]) -> list[str]:
    """That a diagram is not whole, with each failed check."""
    checks = results.failed_checks if isinstance(results, Diagram) else ()
    return [NOT_WHOLE, *map(failed_check_text, checks)] if checks else []


def doubts(results: Sequence[Solution]) -> list[str]:
    """The notices of a diagram's branches and events."""
    if not isinstance(results, Diagram):
        return []
    of_branches = [f"{each.name}: {notice}" for each in results.branches for notice in each.notices]
    of_events = [f"{event_text(each)}: {note}" for each in results.events for note in each.notices]
    return of_branches + of_events


def remarks(solution: Solution) -> list[str]:
    """The sentences that a reader must see beside the numbers."""
    # An unresolved solution has a notice with the reason.
    failure = [] if solution.converged else [_EXPLANATIONS[solution.status]]
    repeat = [f"This is {solution.same_as} again, up to its sign."] if solution.same_as else []
    return [*failure, *repeat, *solution.notices]


def printable(text: str) -> str:
    """The text on one line, with its control characters spelt out."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def shortened(text: str, limit: int) -> str:
    """A printable text of at most `limit` characters. Its end stays, since names differ there."""
    text = printable(text)
    if len(text) <= limit:
        return text
    tail = (limit - 3) // 2
    return f"{text[: limit - 3 - tail]}...{text[-tail:]}"


def energy_format(energies: Iterable[float | None], bars: Iterable[float | None] = ()) -> str:
    """One format with six significant digits and four decimals, or as many as the bars bear out."""
    powers = [_power(each) for each in energies if each and math.isfinite(each)] or [1]
    # As far as the bar's two digits reach.
    finest = min((_power(bar) - 1 for bar in bars if bar), default=max(powers))
    if min(powers) < -2 or max(powers) >= 7:
        return f".{min(max(6, max(powers) - finest), 14)}e"
    return f".{max(4, 5 - min(powers), -finest)}f"


def energy_text(energy: float | None) -> str:
    return number(energy, energy_format([energy]))


def bar_text(bar: float | None) -> str:
    """Two digits, rounded up."""
    return ABSENT if bar is None else f"{float(_UPWARDS.create_decimal(repr(bar))):.1e}"


def energy_with_bar(solution: Solution) -> str:
    energy, bar = solution.energy, solution.energy_error
    text = number(energy, energy_format([energy], [bar]))
    return text if bar is None else f"{text} ± {bar_text(bar)}"


def number(value: float | None, spec: str = "") -> str:
    return ABSENT if value is None else format(value, spec)


def open_range(solution: Solution) -> str | None:
    """The range of the Morse index, such as 1–3, where the index is uncertain."""
    least, largest = solution.morse_index_range or (0, 0)
    return None if least == largest else f"{least}–{largest}"


def index_or_range(solution: Solution) -> str:
    return open_range(solution) or number(solution.morse_index)


def index_text(solution: Solution) -> list[str]:
    """A phrase for the Morse index, and one for the nullity, where there is one."""
    index = [] if solution.morse_index is None else [f"Morse index {index_or_range(solution)}"]
    return index + [f"nullity {solution.nullity}"] * bool(solution.nullity)


def index_sum_text(total: int) -> str:
    counted = f"The sum of (-1)^index over all copies, and u = 0 if that solves it, is {total}"
    rule = "an energy that is bounded below, which this one seems to be"
    if total == 1:
        return f"{counted}, as it must be for {rule}. Pairs of solutions may still be missing."
    return f"{counted}. It has to be 1 for {rule}, so solutions are missing."


def measure_names(rows: Iterable[Solution | Event | ComputedPoint]) -> list[str]:
    return list(dict.fromkeys(name for each in rows for name in each.measures))


def copies_text(solution: Solution) -> str:
    """How many solutions an explored class holds."""
    if solution.copies is None and solution.symmetry is not None:
        return "continuous family"
    return number(solution.copies)


def component_names(name: str, count: int) -> list[str]:
    """A name for each scalar component of a solution."""
    name = printable(name)
    return [name] if count == 1 else [f"{name}[{index}]" for index in range(count)]


def _power(value: float) -> int:
    return math.floor(math.log10(abs(value)))
