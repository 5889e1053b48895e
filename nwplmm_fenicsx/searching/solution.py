"""The public results: a `Solution` for one search, and `Results` for a whole run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dolfinx import fem

from nwplmm_fenicsx.errors import unknown
from nwplmm_fenicsx.facade import Displayable
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.notices import Kind, Notice, kind_of, kinds_of


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution(Displayable):
    """The result of one search. A number that was not computed is None."""

    name: str
    status: Status
    u: fem.Function | None = field(default=None, repr=False)
    """The last iterate; None if the search could not start."""
    energy: float | None = None
    energy_error: float | None = None
    """An estimated bound on the distance of `energy` from the continuous problem's energy."""
    dofs: int | None = None
    """The number of unknowns of the space that `u` lies in."""
    method: str | None = None
    support_dimension: int | None = None
    """The dimension of the support space L; None unless the local minimax method found u."""
    iterations: int = 0
    linear_solves: int = 0
    gradient_norm: float | None = None
    residual: float | None = None
    morse_index: int | None = None
    morse_index_range: tuple[int, int] | None = None
    """The least and the largest Morse index that the eigenvalues allow, given their errors."""
    nullity: int | None = None
    """The number of neutral modes that a continuous symmetry causes; the index leaves them out."""
    nearest_eigenvalue: float | None = None
    """The Hessian's eigenvalue nearest zero, in the inner product and without neutral modes."""
    max: float | None = None
    min: float | None = None
    measures: Mapping[str, float] = field(default_factory=dict)
    """The problem's own integrals, by name."""
    seconds: float = 0.0
    same_as: str | None = None
    """The name of an earlier solution that this one equals, up to its sign."""
    notices: tuple[str, ...] = ()
    """Warnings about this solution, as sentences. `notice_kinds` has the kind of each."""
    search: Mapping[str, Any] = field(default_factory=dict, repr=False)
    """How the solution was found, in the keys of a problem file's [[search]]."""
    history: tuple[Iteration, ...] = field(default=(), repr=False)

    # An exploration sets the next four fields, and a single search does not.
    symmetry: str | None = None
    copies: int | None = None
    """The number of solutions in the class of this one; None for a continuous family."""
    nodal_domains: int | None = None
    parent: str | None = None

    # Only a trace sets the next two fields. It also sets `symmetry`, `copies` and `nodal_domains`.
    parameter: float | None = None
    branch: str | None = None

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def notice_kinds(self) -> tuple[str, ...]:
        """The kind of each notice, such as "mesh-too-coarse", for scripts to test."""
        return kinds_of(self.notices)


def with_notice(solution: Solution, *notices: Notice | str) -> Solution:
    """A copy of the solution that has these notices after its own."""
    return replace(solution, notices=(*solution.notices, *notices))


def without_notices(solution: Solution, *kinds: Kind) -> Solution:
    """A copy of the solution that has no notices of these kinds."""
    kept = (notice for notice in solution.notices if kind_of(notice) not in kinds)
    return replace(solution, notices=tuple(kept))


def is_critical(solution: Solution) -> bool:
    """Whether the solution solves the discrete problem, whatever its discretization error."""
    return solution.status in (Status.CONVERGED, Status.UNRESOLVED)


def is_credible(solution: Solution) -> bool:
    """Whether the solution is taken to approximate a solution of the continuous problem."""
    return solution.converged or (is_critical(solution) and solution.energy_error is not None)


class Results(Sequence[Solution], Displayable):
    """The solutions of a run, by position or by name."""

    def __init__(
        self,
        solutions: Sequence[Solution],
        seconds: Mapping[str, float | None],
        index_sum: int | None = None,
    ) -> None:
        self._solutions = tuple(solutions)
        self.seconds = dict(seconds)
        self.index_sum = index_sum
        """The sum of (-1)^index over an exploration's copies and u = 0, if it has to be 1."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return Results(self._solutions[key], self.seconds)
        if not isinstance(key, str):
            return self._solutions[key]
        by_name = {solution.name: solution for solution in self}
        if key not in by_name:
            raise KeyError(str(unknown("solution", key, by_name)))
        return by_name[key]

    def __contains__(self, key: object) -> bool:
        return any(key is solution or key == solution.name for solution in self)

    def __len__(self) -> int:
        return len(self._solutions)

    def __repr__(self) -> str:
        return f"Results({', '.join(solution.name for solution in self)})"

    @property
    def converged(self) -> bool:
        """Whether there are solutions, and every search converged."""
        return bool(self) and all(solution.converged for solution in self)
