"""Carries out one `Search` on a finite element energy, and measures the `Solution`.

The search becomes `InitialData`. Nested iteration tries these on coarse levels, or else the
single-level solver runs on the user's level. verification.py then checks the convergence.
"""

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
from nwplmm_fenicsx.minimax.iterate import is_inexact
from nwplmm_fenicsx.minimax.methods import METHODS, Method
from nwplmm_fenicsx.minimax.monitor import Tolerances
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.notices import Kind, Notice
from nwplmm_fenicsx.problem.search import Search, references, wanted_index
from nwplmm_fenicsx.problem.settings import SolverSettings
from nwplmm_fenicsx.searching.diagnosis import UNDEFINED_BELOW_ZERO, changes_sign
from nwplmm_fenicsx.searching.initial_data import InitialData, SeedKind
from nwplmm_fenicsx.searching.nested_iteration import NestedIteration
from nwplmm_fenicsx.searching.seeds import (
    default_source,
    direction_from,
    source_in_regions,
    vector_from,
)
from nwplmm_fenicsx.searching.single_level import SingleLevelSolver
from nwplmm_fenicsx.searching.solution import Solution, is_critical
from nwplmm_fenicsx.searching.solver_state import Observer, Outcome
from nwplmm_fenicsx.searching.thresholds import THRESHOLDS
from nwplmm_fenicsx.searching.verification import verified
from nwplmm_fenicsx.symmetry.distance import THRESHOLDS as SAME_SOLUTION
from nwplmm_fenicsx.symmetry.distance import is_same_solution
from nwplmm_fenicsx.timing import phase


class Searcher:
    """Runs searches with one energy and one method. All methods are collective."""

    def __init__(self, functional: FiniteElementFunctional, settings: SolverSettings) -> None:
        self.functional = functional
        if not isinstance(given := settings.method, str | Method):
            raise InputError(f"method must be a name or a Method, not {given!r}")
        self.method_name = given if isinstance(given, str) else "custom"
        method = METHODS[given] if isinstance(given, str) else given
        limits = Tolerances(
            settings.tolerance, settings.residual_tolerance, settings.max_iterations
        )
        self.single_level = SingleLevelSolver(functional, method, limits, settings.symmetry)
        self.landscape = self.single_level.landscape
        functional.use_options(settings.petsc, inexact=is_inexact(method.accuracy))
        # Any method but "auto" runs as published, on the user's mesh, so it uses no coarse levels.
        nested = self.method_name == "auto" and functional.coarser
        self._nested = NestedIteration(self.single_level) if nested else None

    def run(
        self,
        search: Search,
        known: Mapping[str, Solution],
        observe: Observer,
        data: InitialData | None = None,
    ) -> Solution:
        """Run a search. The names in its `support`, `start` and `base` are looked up in `known`.

        A caller that already has the search's `initial_data` may pass them as `data`.
        """
        started = time.perf_counter()
        solution = Solution(name=search.name, status=Status.SUPPORT_FAILED)
        entries = [_resolve(entry, known) for _, entry in references(search)]
        if all(is_critical(entry) for entry in entries if isinstance(entry, Solution)):
            try:
                solution = self._search(search, data or self.initial_data(search, known), observe)
            except InputError as error:
                raise InputError(f"search {search.name!r}: {error}") from error
        described, seconds = self.describe(search), time.perf_counter() - started
        # A named method is a variant of the local minimax method, and not of saddle dynamics.
        by_dynamics = solution.u is not None and solution.support_dimension is None
        method = "auto" if by_dynamics else self.method_name
        return replace(solution, method=method, search=described, seconds=seconds)

    def follow(
        self, name: str, near: fem.Function, observe: Observer, relative: float = 0.0
    ) -> Solution:
        """Run Newton's method alone, from a solution of the same problem on another level.

        A `relative` tolerance for ‖g‖ / ‖w‖ replaces the user's tolerances, and is not verified.
        """
        u, limits = self.vector(near), self.single_level.tolerances
        if relative:
            limits = Tolerances(max_iterations=limits.max_iterations, relative=relative)
        outcome = self.single_level.follow(u, limits, observe)
        outcome = outcome if relative else verified(self.single_level, outcome, None, observe)
        return self._measured(name, outcome)

    def initial_data(self, search: Search, known: Mapping[str, Solution]) -> InitialData:
        """The seed, the support and the base of a search, as vectors of this level."""
        support = [_resolve(entry, known) for entry in search.support]
        vectors = [self.vector(entry) for entry in support]
        base = None if search.base is None else self.vector(_resolve(search.base, known))
        if not np.isfinite([each.norm() for each in (*vectors, base) if each is not None]).all():
            raise InputError(
                "a function in the support or the base is infinite or undefined somewhere"
            )
        given_start = _resolve(search.start, known)
        weights = self._guess_weights(search, support, vectors) if given_start is None else []
        with phase("seeds"):
            seed, kind = self._seed(search, given_start)
        if base is not None and isinstance(search.seed, Solution | fem.Function):
            seed -= base
        is_default = kind is SeedKind.SOURCE and search.positive is search.negative is None
        return InitialData(vectors, seed, kind, weights, base, wanted_index(search), is_default)

    def describe(self, search: Search) -> dict[str, Any]:
        """The search as the keys of a problem file. Solutions and functions become labels."""
        given = {field.name: getattr(search, field.name) for field in fields(search)}
        given["goal"] = None if search.goal == Search.goal else search.goal
        present = {key: value for key, value in given.items() if value is not None}
        return {key: shown for key, value in present.items() if (shown := self._label(value)) != []}

    def vector(self, given: Any) -> PETSc.Vec:
        """The vector of a solution, a function, a callable or an expression on this level."""
        return vector_from(self.functional, given.u if isinstance(given, Solution) else given)

    def accepts(self, solution: Solution) -> bool:
        """Whether a stored solution meets the tolerances."""
        limits, size = self.single_level.tolerances, self.functional.size(self.vector(solution))
        if solution.dofs not in (None, self.functional.dofs.size):
            # The interpolant of a refined solution on this level may have lost half of its norm.
            return (solution.gradient_norm or 0) <= limits.on_gradient(2 * size)
        small = (solution.gradient_norm or 0) <= limits.on_gradient(size)
        return small and (solution.residual or 0) <= (limits.residual or np.inf)

    def same_as(self, solution: Solution, others: Mapping[str, Solution]) -> str | None:
        """The name of the first of the others that is this solution or its negative."""
        u, energy = self.vector(solution), solution.energy or 0
        # Comparing the energies first saves interpolating the solutions of other levels.
        slack = SAME_SOLUTION.converged * self.functional.size(u) ** 2
        slack += THRESHOLDS.energy_rounding * abs(energy)
        for name, other in others.items():
            if is_critical(other) and abs((other.energy or 0) - energy) <= slack:
                v = self.vector(other)
                both = (solution.gradient_norm or 0) + (other.gradient_norm or 0)
                if is_same_solution(self.functional, u, v, gradient_norm=both, up_to_sign=True):
                    return name
        return None

    def _label(self, entry: Any) -> Any:
        """Describe a search's entry. A checksum tells a resumed run if a function has changed."""
        if isinstance(entry, str | int | float):
            return entry
        if isinstance(entry, list | tuple):
            return [self._label(each) for each in entry]
        if isinstance(entry, Solution):
            return f"<solution {entry.name}, energy {entry.energy or 0:.6g}>"
        dofs = self.functional.dofs
        places = (dofs.coordinates - dofs.extent[0][:, None]) / dofs.diameter
        # The weights are arbitrary, but stored checksums depend on them.
        weights = dofs.vector(2 + np.sin(np.array([3.1, 5.3, 7.9]) @ places))
        return f"<function, checksum {self.vector(entry).dot(weights):.6g}>"

    def _search(self, search: Search, data: InitialData, observe: Observer) -> Solution:
        functional = self.functional
        space, dependent = start.support_space(functional, data.support)
        dropped = [
            Notice(Kind.DEPENDENT_SUPPORT, entry=self._label(search.support[position]))
            for position in dependent
        ]
        outcome = None
        if self._nested and data.kind is not SeedKind.SOLUTION:
            outcome = self._nested.search(data, len(space), observe)
        outcome = outcome or self.single_level.search(data, space, observe)
        outcome = verified(self.single_level, outcome, data.index, observe)
        point = outcome.point
        if point and functional.positive_only and changes_sign(functional, point.u):
            raise InputError(f"it ended where u < 0, but {UNDEFINED_BELOW_ZERO}")
        solution = self._measured(search.name, outcome)
        notices = (*dropped, *outcome.notices)
        return replace(solution, support_dimension=outcome.dimension, notices=notices)

    def _seed(self, search: Search, given_start: Any) -> tuple[PETSc.Vec, SeedKind]:
        functional, landscape = self.functional, self.landscape
        if given_start is not None:
            return self.vector(given_start), SeedKind.SOLUTION
        if search.seed is None and search.positive is search.negative is None:
            return default_source(functional), SeedKind.SOURCE
        if search.seed is None:
            return source_in_regions(functional, search.positive, search.negative), SeedKind.SOURCE
        given = search.seed.u if isinstance(search.seed, Solution) else search.seed
        seed, index = direction_from(functional, given), wanted_index(search)
        # A seed that equals the constant solution, with its index, asks for that very solution.
        if search.base is None and index is not None and landscape.has_constant_solution:
            is_constant = not (seed - functional.baseline_vector()).norm() > 0
            if is_constant and index == landscape.index_of_zero:
                return landscape.zero, SeedKind.SOLUTION
        return seed, SeedKind.SHAPE

    def _guess_weights(
        self, search: Search, support: list[Any], vectors: list[PETSc.Vec]
    ) -> list[Sequence[float]]:
        """The points of L from which the first peak is sought, as coefficients of the support.

        By default these are the entry of highest energy (Liu, Xie and Yi), and the sum of all.
        """
        if not vectors:
            return []
        if search.branch is not None:
            return [search.branch] if any(search.branch) else []
        energies = np.array([
            entry.energy if isinstance(entry, Solution) else self.functional.energy(vector)
            for entry, vector in zip(support, vectors, strict=True)
        ]) - self.functional.baseline_energy  # fmt: skip
        # Of equal energies the last is taken, lest rounding choose between mirror images.
        lower = energies < energies.max() - THRESHOLDS.tie * abs(energies.max())
        highest = np.flatnonzero(~lower)[-1]
        return [np.eye(len(vectors))[highest].tolist(), [1.0] * len(vectors)]

    def _measured(self, name: str, outcome: Outcome) -> Solution:
        """The `Solution` of an outcome, with its energy, its extreme values and its measures."""
        solution = Solution(name=name, status=outcome.status, linear_solves=outcome.linear_solves)
        if (point := outcome.point) is None:
            return solution
        point.refine_gradient_norm()
        if math.isnan(energy := self.functional.energy(point.u)) and solution.converged:
            raise InputError(
                "f or a flux cannot be integrated from 0 to the solution's values, so the energy "
                "is undefined. Give a primitive F of your own in place of f, or write the equation "
                "in u less a constant."
            )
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
    """The solution that a name stands for. Any other entry is returned as it is."""
    if isinstance(entry, str) and entry not in known:
        raise unknown("solution", entry, known)
    return known[entry] if isinstance(entry, str) else entry
