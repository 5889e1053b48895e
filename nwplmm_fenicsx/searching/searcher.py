"""Carries out one `Search` on a finite element energy."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import InputError, unknown
from nwplmm_fenicsx.minimax import start
from nwplmm_fenicsx.minimax.methods import METHODS, Method
from nwplmm_fenicsx.minimax.monitor import Tolerances
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.minimax.subspace import dots
from nwplmm_fenicsx.problem.search import Search, references, wanted_index
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching import diagnosis
from nwplmm_fenicsx.searching.initial_data import InitialData, SeedKind
from nwplmm_fenicsx.searching.nested_iteration import NestedIteration
from nwplmm_fenicsx.searching.seeds import (
    default_source,
    direction_from,
    source_in_regions,
    vector_from,
)
from nwplmm_fenicsx.searching.single_level import Outcome, SingleLevelSolver
from nwplmm_fenicsx.searching.solution import Solution, is_critical
from nwplmm_fenicsx.searching.solver_state import Observer
from nwplmm_fenicsx.searching.verification import verified
from nwplmm_fenicsx.symmetry.projection import Symmetries
from nwplmm_fenicsx.timing import phase

# Two solutions closer than this fraction of their norm are one.
SAME = 1e-3


class Searcher:
    """Runs searches with one energy and one method. Collective throughout."""

    def __init__(self, functional: FiniteElementFunctional, settings: SolverSettings) -> None:
        self.functional = functional
        named = isinstance(settings.method, str)
        if not (named or isinstance(settings.method, Method)):
            raise InputError(f"method must be a name or a Method, not {settings.method!r}")
        method: Method = METHODS[settings.method] if named else settings.method
        self.method_name: str = settings.method if named else "custom"
        self._tolerances = Tolerances(
            settings.tolerance, settings.residual_tolerance, settings.max_iterations
        )
        self.single_level = SingleLevelSolver(
            functional, method, self._tolerances, settings.symmetry
        )
        self.landscape = self.single_level.landscape
        functional.use_options(settings.petsc, rough=self.single_level.rough)
        # The named methods stay the paper's algorithm on the user's mesh.
        nested = self.method_name == "auto" and functional.coarser
        self._nesting = NestedIteration(self.single_level) if nested else None

    @property
    def symmetries(self) -> Symmetries | None:
        return self.single_level.symmetries

    def run(
        self,
        search: Search,
        known: Mapping[str, Solution],
        observe: Observer,
        outset: InitialData | None = None,
    ) -> Solution:
        """Search, with the names in `support`, `start` and `base` taken from `known`.

        Whoever has the search's `outset` already may pass it.
        """
        started = time.perf_counter()
        solution = Solution(name=search.name, status=Status.SUPPORT_FAILED)
        entries = [_resolve(entry, known) for _, entry in references(search)]
        if all(is_critical(entry) for entry in entries if isinstance(entry, Solution)):
            try:
                solution = self._search(search, outset or self.initial_data(search, known), observe)
            except InputError as error:
                raise InputError(f"search {search.name!r}: {error}") from error
        described, seconds = self.describe(search), time.perf_counter() - started
        # The named methods are ways of the minimax alone.
        by_dynamics = solution.u is not None and solution.support_dimension is None
        method = "auto" if by_dynamics else self.method_name
        return replace(solution, method=method, search=described, seconds=seconds)

    def follow(
        self, name: str, near: fem.Function, observe: Observer, roughly: float = 0.0
    ) -> Solution:
        """Newton's method alone, from a solution of the same problem on another space.

        With `roughly`, it ends once ‖g‖ is that share of the solution's norm.
        """
        u, limits = self.vector(near), self._tolerances
        if roughly:
            limits = Tolerances(max_iterations=limits.max_iterations, relative=roughly)
        outcome = self.single_level.follow(u, limits, observe)
        outcome = outcome if roughly else verified(self.single_level, outcome, None, observe)
        return self._measured(name, outcome)

    def initial_data(self, search: Search, known: Mapping[str, Solution]) -> InitialData:
        support = [_resolve(entry, known) for entry in search.support]
        vectors = [self.vector(entry) for entry in support]
        base = None if search.base is None else self.vector(_resolve(search.base, known))
        if not np.isfinite([each.norm() for each in (*vectors, base) if each is not None]).all():
            raise InputError(
                "a function in the support or the base is infinite or undefined somewhere"
            )
        origin = _resolve(search.start, known)
        branches = self._branches(search, support, vectors) if origin is None else []
        seed, kind = self._seed(search, origin)
        if base is not None and isinstance(search.seed, Solution | fem.Function):
            seed -= base
        is_default = kind is SeedKind.SOURCE and search.positive is search.negative is None
        return InitialData(vectors, seed, kind, branches, base, wanted_index(search), is_default)

    def describe(self, search: Search) -> dict[str, Any]:
        """The search in the keys of a problem file; what is no text or number gets a label."""
        given = {field.name: getattr(search, field.name) for field in fields(search)}
        given["goal"] = None if search.goal == Search.goal else search.goal
        present = {key: value for key, value in given.items() if value is not None}
        return {key: shown for key, value in present.items() if (shown := self._label(value)) != []}

    def vector(self, given: Any) -> PETSc.Vec:
        return vector_from(self.functional, given.u if isinstance(given, Solution) else given)

    def accepts(self, solution: Solution) -> bool:
        """Whether a stored solution meets the tolerances."""
        limits, size = self._tolerances, self.functional.size(self.vector(solution))
        if solution.dofs not in (None, self.functional.dofs.size):
            # A refined solution's interpolant may have lost some of its norm.
            return (solution.gradient_norm or 0) <= limits.on_gradient(2 * size)
        small = (solution.gradient_norm or 0) <= limits.on_gradient(size)
        return small and (solution.residual or 0) <= (limits.residual or np.inf)

    def equal(self, solution: Solution, others: Mapping[str, Solution]) -> str | None:
        """The name of the first of the others that is this solution or its negative."""
        u = self.vector(solution)
        dual = self.functional.dual(u)
        square = u.dot(dual)
        lifted = self.functional.boundary_values is not None or self.functional.baseline.value
        scale = square + self.functional.offset**2
        slack = SAME * scale + 1e-12 * abs(solution.energy or 0)
        for name, other in others.items():
            if is_critical(other) and abs((other.energy or 0) - (solution.energy or 0)) <= slack:
                v = self.vector(other)
                overlap, other_square = dots(v, [dual, self.functional.dual(v)])
                overlap = overlap if lifted else abs(overlap)
                if square + other_square - 2 * overlap <= SAME**2 * scale:
                    return name
        return None

    def _label(self, entry: Any) -> Any:
        """A function's has a number, which tells a resumed run whether it is still the same."""
        if isinstance(entry, str | int | float):
            return entry
        if isinstance(entry, list | tuple):
            return [self._label(each) for each in entry]
        if isinstance(entry, Solution):
            return f"<solution {entry.name}, energy {entry.energy or 0:.6g}>"
        dofs = self.functional.dofs
        places = (dofs.coordinates - dofs.extent[0][:, None]) / dofs.diameter
        weights = dofs.vector(2 + np.sin(np.array([3.1, 5.3, 7.9]) @ places))
        return f"<function, checksum {self.vector(entry).dot(weights):.6g}>"

    def _search(self, search: Search, outset: InitialData, observe: Observer) -> Solution:
        functional = self.functional
        space, dependent = start.support_space(functional, outset.support)
        dropped = [
            f"dropped {self._label(search.support[position])} from the support: "
            "the entries before it already span it"
            for position in dependent
        ]
        outcome = None
        if self._nesting and outset.kind is not SeedKind.SOLUTION:
            outcome = self._nesting.search(outset, len(space), observe)
        outcome = outcome or self.single_level.search(outset, space, observe)
        outcome = verified(self.single_level, outcome, outset.index, observe)
        point = outcome.point
        if point and functional.positive_only and diagnosis.changes_sign(functional, point.u):
            raise InputError(f"it ended where u < 0, but {diagnosis.UNDEFINED_BELOW_ZERO}")
        solution = self._measured(search.name, outcome)
        notices = (*dropped, *outcome.notices)
        return replace(solution, support_dimension=outcome.dimension, notices=notices)

    def _seed(self, search: Search, origin: Any) -> tuple[PETSc.Vec, SeedKind]:
        with phase("seeds"):
            if origin is not None:
                return self.vector(origin), SeedKind.SOLUTION
            if search.seed is not None:
                given = search.seed.u if isinstance(search.seed, Solution) else search.seed
                seed, land = direction_from(self.functional, given), self.landscape
                if land.is_the_baseline(seed, wanted_index(search)) and search.base is None:
                    return land.zero, SeedKind.SOLUTION
                return seed, SeedKind.SHAPE
            if search.positive is None and search.negative is None:
                return default_source(self.functional), SeedKind.SOURCE
            regions = search.positive, search.negative
            return source_in_regions(self.functional, *regions), SeedKind.SOURCE

    def _branches(
        self, search: Search, support: list[Any], vectors: list[PETSc.Vec]
    ) -> list[Sequence[float]]:
        """The points of L to seek the first peak from: the paper's, and then the sum of all."""
        if not vectors:
            return []
        if search.branch is not None:
            return [search.branch] if any(search.branch) else []
        energies = np.array([
            entry.energy if isinstance(entry, Solution) else self.functional.energy(vector)
            for entry, vector in zip(support, vectors, strict=True)
        ]) - self.functional.baseline_energy  # fmt: skip
        # The last of those that tie, so that rounding does not choose between mirror images.
        highest = np.flatnonzero(~(energies < energies.max() - 1e-6 * abs(energies.max())))[-1]
        return [np.eye(len(vectors))[highest].tolist(), [1.0] * len(vectors)]

    def _measured(self, name: str, outcome: Outcome) -> Solution:
        solution = Solution(name=name, status=outcome.status, linear_solves=outcome.linear_solves)
        if (point := outcome.point) is None:
            return solution
        point.refine_gradient_norm()
        if math.isnan(energy := self.functional.energy(point.u)) and solution.converged:
            raise InputError(diagnosis.NO_PRIMITIVE)
        least, largest = self.functional.bounds(point.u, with_baseline=True)
        return replace(
            solution,
            u=self.functional.function(point.u, name),
            energy=energy,
            dofs=self.functional.dofs.size,
            iterations=len(outcome.history) - 1,
            gradient_norm=point.gradient_norm,
            residual=point.residual,
            max=largest,
            min=least,
            measures=self.functional.measures(point.u),
            history=tuple(outcome.history),
        )


def _resolve(entry: Any, known: Mapping[str, Solution]) -> Any:
    if isinstance(entry, str) and entry not in known:
        raise unknown("solution", entry, known)
    return known[entry] if isinstance(entry, str) else entry
