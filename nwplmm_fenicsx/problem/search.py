"""What one search starts from."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True)
class Search:
    """One search for one solution: a problem file's [[search]].

    Give at most one of: the regions `positive` and `negative`, a `seed`, a `start`.
    With none, the source is positive everywhere.
    """

    name: str = "u1"
    _: KW_ONLY
    support: Sequence[Any] = ()
    """What spans L: names of earlier searches, solutions, or functions."""
    positive: str | bool | None = None
    """Where the source of the seed's linear problem is +1."""
    negative: str | bool | None = None
    """Where it is -1."""
    seed: Any = None
    """The initial direction itself: an expression (one per component), callable or function."""
    start: Any = None
    """A solution to begin from, at its own size: a name, a solution or a function."""
    branch: Sequence[float] | None = None
    """The multiple of each support entry in the guess for the first peak.

    The default is the paper's: 1 for the entry of highest energy, 0 for the others.
    """
