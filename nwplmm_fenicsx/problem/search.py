"""Defines `Search`, which says where one search starts and what it looks for."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.problem import values
from nwplmm_fenicsx.problem.values import checked_by

START_KINDS = (("positive", "negative"), ("seed",), ("start",))
"""The keys of each way to begin a search."""
GOALS = ("saddle", "minimum")
HIGHEST_INDEX = 100


def _reference(entry: Any, key: str) -> Any:
    """Check a reference to a solution: its name, or in Python the solution or a function."""
    if isinstance(entry, int | float | list | tuple | dict | None):
        raise values.wrong(key, "the name of a solution, in quotes", entry)
    return entry.strip() if isinstance(entry, str) else entry


def _region(value: Any, key: str) -> str | bool:
    if not isinstance(value, str | bool):
        raise values.wrong(key, 'a condition such as "x > 0"', value)
    return value


@dataclass(frozen=True)
class Search:
    """One search for one solution, with the keys of a problem file's table [[search]].

    Give at most one of: the regions `positive` and `negative`, a `seed`, a `start`.
    With regions, the seed solves a linear problem whose source is +1 and -1 in them.
    With none of the three, that source is +1 everywhere.
    """

    name: str = "u1"
    _: KW_ONLY
    support: Sequence[Any] = field(default=(), metadata=checked_by(values.list_of, _reference))
    """The solutions that span the support space L: names of searches, solutions or functions."""
    positive: str | bool | None = field(default=None, metadata=checked_by(_region))
    """The region in which the source of the seed's linear problem is +1."""
    negative: str | bool | None = field(default=None, metadata=checked_by(_region))
    """The region in which the source of the seed's linear problem is -1."""
    seed: Any = None
    """The initial direction itself: an expression (one per component), callable or function."""
    start: Any = field(default=None, metadata=checked_by(_reference))
    """A solution to begin from, without rescaling it: a name, a solution or a function."""
    branch: Sequence[float] | None = field(
        default=None, metadata=checked_by(values.list_of, values.real)
    )
    """The multiple of each support entry in the guess for the first peak (local maximum).

    The default is that of Liu, Xie and Yi: 1 for the entry of highest energy, 0 for the others.
    """
    goal: str = field(default="saddle", metadata=checked_by(values.keyword, GOALS))
    """What to look for: a "saddle", or a "minimum", which is a stable solution."""
    base: Any = field(default=None, metadata=checked_by(_reference))
    """The solution that the search sets out from in place of 0: a name, solution or function."""
    index: int | None = field(default=None, metadata=checked_by(values.whole, 0, HIGHEST_INDEX))
    """The Morse index to look for, in place of a support."""

    def __post_init__(self) -> None:
        values.assign(self, name=values.label(self.name, "a search's name"))
        key = f"search.{self.name}"
        values.check_fields(self, key)
        given = [[each for each in kind if getattr(self, each) is not None] for kind in START_KINDS]
        if len(kinds := [keys[0] for keys in given if keys]) > 1:
            raise InputError(f"{key} has both {kinds[0]} and {kinds[1]}; keep one of them")
        if self.goal == "minimum" and self.index:
            raise InputError(f"{key}: a minimum has the index 0, not {self.index}; keep one key")
        if self.support and wanted_index(self) is not None:
            other = "index" if self.goal == "saddle" else 'goal = "minimum"'
            raise InputError(f"{key} has both a support and {other}; keep one of them")
        if self.branch is not None and len(self.branch) != len(self.support):
            raise InputError(
                f"{key}.branch needs a number for each entry of the support: "
                f"{len(self.support)}, not {len(self.branch)}"
            )


def wanted_index(search: Search) -> int | None:
    """Return the Morse index that a search asks for, or None if it asks for none."""
    return 0 if search.goal == "minimum" else search.index


def references(search: Search) -> list[tuple[str, Any]]:
    """Return the solutions that a search builds on, each with the key that names it."""
    single = [(key, getattr(search, key)) for key in ("start", "base")]
    support = [("support", entry) for entry in search.support]
    return support + [(key, entry) for key, entry in single if entry is not None]
