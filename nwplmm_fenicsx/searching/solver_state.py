"""The state of one search on one level, and the three methods that advance it.

These are the local minimax method, saddle dynamics and Newton's method, all from minimax/.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.minimax import start
from nwplmm_fenicsx.minimax.descent import descend
from nwplmm_fenicsx.minimax.dynamics import SaddleDynamics
from nwplmm_fenicsx.minimax.iterate import Evaluator, Iterate, is_inexact, iterate_at
from nwplmm_fenicsx.minimax.methods import Method
from nwplmm_fenicsx.minimax.monitor import Monitor, Tolerances
from nwplmm_fenicsx.minimax.newton_search import CAREFUL, StepLimits, newton_search
from nwplmm_fenicsx.minimax.rays import nehari_quotient, ray_maximum, ray_minimum
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.minimax.shifted import Shifted
from nwplmm_fenicsx.minimax.subspace import Subspace
from nwplmm_fenicsx.notices import Notice
from nwplmm_fenicsx.searching.thresholds import THRESHOLDS
from nwplmm_fenicsx.symmetry.distance import THRESHOLDS as SAME_SOLUTION
from nwplmm_fenicsx.symmetry.projection import MeshSymmetries
from nwplmm_fenicsx.timing import phase

IN_THE_SUPPORT = "the seed lies in the support space. Choose another seed."

type Observer = Callable[[Iteration, Callable[[], PETSc.Vec]], None]
"""A function that gets each iterate's record, and a function that computes the iterate."""


@dataclass(frozen=True)
class Outcome:
    """How a method, a strategy or a whole search has ended."""

    point: Iterate | None
    """The last iterate; None if there was not even a first one."""
    status: Status
    dimension: int | None = None
    """The dimension of the support space L; None after saddle dynamics, which has no L."""
    notices: tuple[Notice, ...] = ()
    history: Sequence[Iteration] = ()
    """The records of all iterates. This field and the next are set at the end of a search."""
    linear_solves: int = 0

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED


class SolverState:
    """Runs the methods of one search, which add to one history. All methods are collective."""

    def __init__(
        self,
        functional: FiniteElementFunctional,
        method: Method,
        tolerances: Tolerances,
        symmetries: Callable[[], MeshSymmetries | None],
        observe: Observer,
    ) -> None:
        self.functional, self.method, self._symmetries = functional, method, symmetries
        accuracy = 0 if functional.solver.direct else method.accuracy
        self.evaluator = Evaluator(functional, accuracy, is_inexact(method.accuracy))
        # This holds the current base, if any. A reference to `self` would keep all vectors alive.
        bases = self._bases = list[PETSc.Vec]()

        def tell(record: Iteration, point: Iterate) -> None:
            u, base = point.u, bases[0] if bases else None
            observe(record, lambda: u if base is None else base + u)

        self.monitor = Monitor(self.evaluator, tolerances, tell)

    @contextmanager
    def within_iterations(self, fraction: float) -> Iterator[None]:
        """Lower the limit on iterations to a fraction of itself, within a `with` block."""
        limits = self.monitor.tolerances
        most = math.ceil(fraction * limits.max_iterations)
        self.monitor.tolerances = replace(limits, max_iterations=most)
        try:
            yield
        finally:
            self.monitor.tolerances = limits

    def step_to_peak(self, base: PETSc.Vec | None, direction: PETSc.Vec) -> PETSc.Vec | None:
        """The step along a direction, from a base or from 0, to a maximum of the energy."""
        return self._along(ray_maximum, base, direction)

    def step_to_valley(self, base: PETSc.Vec | None, direction: PETSc.Vec) -> PETSc.Vec | None:
        """The step along a direction, from a base or from 0, to a minimum of the energy."""
        return self._along(ray_minimum, base, direction)

    def step_to_shoulder(self, direction: PETSc.Vec) -> PETSc.Vec | None:
        """The flattest point of a ray along which the energy only rises. A minimum may be near."""
        quotient, least = nehari_quotient(self.evaluator, direction), THRESHOLDS.shoulder
        sizes = np.logspace(-40, 40, 321)  # four sizes in each decade, for any units
        values = np.nan_to_num([quotient(t) for t in sizes.tolist()], nan=-np.inf)
        most = int(values.argmax())
        stands_out = values[0] + least < values[most] < 1 and values[-1] < values[most] - least
        return direction * float(sizes[most]) if stands_out else None

    def minimax(self, space: Subspace, seed: PETSc.Vec, guesses: Sequence[PETSc.Vec]) -> Outcome:
        """Run the local minimax method (Li and Zhou, 2001) with the support space `space`.

        The seed has about the size at which the energy peaks along it. `guesses` are the points of
        the support space from which the first peak is sought.
        """
        seed = self.keep_symmetric(seed, space)
        if (half_space := start.half_space(space, seed)) is None:
            raise InputError(IN_THE_SUPPORT)
        if (first := start.first_point(self.evaluator, half_space, seed, guesses)) is None:
            return Outcome(None, Status.COLLAPSED, len(space))
        return Outcome(*descend(first, self.method, self.monitor), len(space))

    def minimax_from(
        self,
        base: PETSc.Vec,
        support: Sequence[PETSc.Vec],
        seed: PETSc.Vec,
        guesses: Sequence[PETSc.Vec],
    ) -> Outcome:
        """Run the local minimax method on w ↦ E(base + w). The other vectors are such steps w."""
        with self._seen_from(base):
            space, _ = start.support_space(self.evaluator.functional, support)
            outcome = self.minimax(space, seed, guesses)
        if outcome.point is None:
            return outcome
        u, self.evaluator.symmetrize = base + outcome.point.u, None
        point = iterate_at(self.evaluator, u, precise=True)
        # The tolerance was relative to the distance from the base, which may exceed ‖u‖.
        misses = point and point.gradient_norm > self.monitor.tolerances.on_gradient(point.norm)
        if misses and outcome.converged:
            return replace(self.newton(u), dimension=len(space))
        return replace(outcome, point=point)

    def dynamics(self, u: PETSc.Vec, modes: Sequence[PETSc.Vec]) -> Outcome:
        """Run saddle dynamics to the index k, from guesses of the k + 1 lowest `modes`."""
        if (point := iterate_at(self.evaluator, u)) is None:
            raise InputError("the energy is undefined where the search would begin")
        return Outcome(*SaddleDynamics(self.evaluator, self.monitor, modes).run(point))

    def newton(self, u: PETSc.Vec, limits: StepLimits = CAREFUL) -> Outcome:
        """Run Newton's method from u, unless u already meets the tolerances."""
        if (point := iterate_at(self.evaluator, u)) is None:
            return Outcome(None, Status.COLLAPSED)
        if status := self.monitor.check(point, "newton"):
            return Outcome(point, status)
        return Outcome(*newton_search(point, self.monitor, limits))

    def keep_symmetric(
        self, seed: PETSc.Vec, space: Subspace | None = None, *, near_solution: bool = False
    ) -> PETSc.Vec:
        """Keep later iterates to the symmetries that the seed, the problem and L have in common.

        Returns the symmetric part of the seed. With `near_solution`, the seed's asymmetry is
        compared with its variation, so that a constant in the seed does not hide the asymmetry.
        """
        evaluator, functional = self.evaluator, self.evaluator.functional
        with phase("symmetry"):
            if (symmetries := self._symmetries()) is not None:
                # The nonlinear term tells whether the equation has the seed's symmetries.
                force = functional.dual(seed) - functional.derivative(seed)
                variation = self.functional.variation(seed).norm() if near_solution else np.inf
                space, within = space or Subspace(functional), SAME_SOLUTION.converged * variation
                evaluator.symmetrize = symmetries.projection([seed, force], space, within)
        return evaluator.symmetrized(seed)

    def _along(
        self, find: Callable[..., float | None], base: PETSc.Vec | None, direction: PETSc.Vec
    ) -> PETSc.Vec | None:
        least = 0.0 if base is None else THRESHOLDS.clear_of_base * self.functional.size(base)
        with self._seen_from(base):
            t = find(self.evaluator, direction, least)
        return None if t is None else t * direction

    @contextmanager
    def _seen_from(self, base: PETSc.Vec | None) -> Iterator[None]:
        """Measure all vectors from a base, within a `with` block."""
        if base is not None:
            self.evaluator.functional, self._bases[:] = Shifted(self.functional, base), [base]
        try:
            yield
        finally:
            self.evaluator.functional, self._bases[:] = self.functional, []
