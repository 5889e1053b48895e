"""What a search reports: a record for each iteration, and how it ended."""

from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """How a search ended. Only `CONVERGED` marks a solution."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max-iterations"
    LINE_SEARCH_FAILED = "line-search-failed"
    STALLED = "stalled"
    COLLAPSED = "collapsed"
    DRIFTED = "drifted"
    UNBOUNDED = "unbounded"
    SUPPORT_FAILED = "support-failed"
    UNRESOLVED = "unresolved"
    """The result solves the discrete problem, but misses the `accuracy`."""


@dataclass(frozen=True)
class Iteration:
    """The state at one iterate w_k."""

    index: int
    phase: str
    """The method that made this iterate: "minimax", "dynamics" or "newton"."""
    energy: float
    gradient_norm: float
    residual: float | None
    """The largest pointwise residual of the equation; None where it was not computed."""
    step: float | None
    """The step size that led here; None at the start."""
    evaluations: int
    """The number of evaluations of the energy so far."""
    linear_solves: int
    """The number of linear solves so far."""
    seconds: float
    """The time since the search began."""
