"""The moves of one search on one space: minimax, saddle dynamics and Newton's method."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.minimax import start
from nwplmm_fenicsx.minimax.descent import descend
from nwplmm_fenicsx.minimax.dynamics import SaddleDynamics
from nwplmm_fenicsx.minimax.iterate import Evaluator, Iterate, is_rough, iterate_at
from nwplmm_fenicsx.minimax.methods import Method
from nwplmm_fenicsx.minimax.monitor import Monitor, Tolerances
from nwplmm_fenicsx.minimax.newton_search import CAREFUL, StepLimits, newton_search
from nwplmm_fenicsx.minimax.rays import nehari_quotient, ray_maximum, ray_minimum
from nwplmm_fenicsx.minimax.record import Iteration, Status
from nwplmm_fenicsx.minimax.shifted import Shifted
from nwplmm_fenicsx.minimax.subspace import Subspace
from nwplmm_fenicsx.symmetry.projection import FIXED, Symmetries
from nwplmm_fenicsx.timing import phase

# Nearer to a base than this share of its size, a ray's slope is that of the base's own error.
CLEAR_OF_THE_BASE = 1e-4
SHOULDER = 0.1  # the least share of its slope that a ray loses there
IN_THE_SUPPORT = "the seed lies in the support space. Choose another seed."

type Observer = Callable[[Iteration, Callable[[], PETSc.Vec]], None]
"""Is told of each iterate. The iterate itself comes on request, as that may cost something."""


class Ending(NamedTuple):
    point: Iterate | None
    status: Status
    dimension: int | None = None
    """That of L; None if no minimax led here."""
    notices: tuple[str, ...] = ()


class SolverState:
    """All its moves add to one history. Collective throughout."""

    def __init__(
        self,
        functional: FiniteElementFunctional,
        method: Method,
        tolerances: Tolerances,
        symmetries: Callable[[], Symmetries | None],
        observe: Observer,
    ) -> None:
        self.functional, self.method, self._symmetries = functional, method, symmetries
        accuracy = 0 if functional.solver.direct else method.accuracy
        self.evaluator = Evaluator(functional, accuracy, is_rough(method.accuracy))
        # A list, so that the monitor need not hold the walk, which would keep its vectors alive.
        bases = self._bases = list[PETSc.Vec]()

        def tell(record: Iteration, point: Iterate) -> None:
            u, base = point.u, bases[0] if bases else None
            observe(record, lambda: u if base is None else base + u)

        self.monitor = Monitor(self.evaluator, tolerances, tell)

    @property
    def has_iterations_left(self) -> bool:
        return len(self.monitor.history) <= self.monitor.tolerances.max_iterations

    @contextmanager
    def within_iterations(self, share: float) -> Iterator[None]:
        """Lower the limit on iterations to a share of itself, for a while."""
        limits = self.monitor.tolerances
        most = math.ceil(share * limits.max_iterations)
        self.monitor.tolerances = replace(limits, max_iterations=most)
        try:
            yield
        finally:
            self.monitor.tolerances = limits

    def peak(self, base: PETSc.Vec | None, direction: PETSc.Vec) -> PETSc.Vec | None:
        """The multiple of a direction at which the energy peaks, from a base or from 0."""
        return self._along(ray_maximum, base, direction)

    def valley(self, base: PETSc.Vec | None, direction: PETSc.Vec) -> PETSc.Vec | None:
        return self._along(ray_minimum, base, direction)

    def shoulder(self, direction: PETSc.Vec) -> PETSc.Vec | None:
        """Where a ray that only rises is flattest. A well may lie beside that."""
        pull, sizes = nehari_quotient(self.evaluator, direction), np.geomspace(1e-40, 1e40, 321)
        pulls = np.nan_to_num([pull(t) for t in sizes.tolist()], nan=-np.inf)
        most = int(pulls.argmax())
        stands_out = pulls[0] + SHOULDER < pulls[most] < 1 and pulls[-1] < pulls[most] - SHOULDER
        return direction * float(sizes[most]) if stands_out else None

    def minimax(
        self,
        space: Subspace,
        seed: PETSc.Vec,
        branches: Sequence[PETSc.Vec],
    ) -> Ending:
        """From a seed of about the size at which it peaks, with L = `space`."""
        seed = self.keep_symmetric(seed, space)
        if (half_space := start.half_space(space, seed)) is None:
            raise InputError(IN_THE_SUPPORT)
        if (first := start.first_point(self.evaluator, half_space, seed, branches)) is None:
            return Ending(None, Status.COLLAPSED, len(space))
        return Ending(*descend(first, self.method, self.evaluator, self.monitor), len(space))

    def minimax_from(
        self,
        base: PETSc.Vec,
        support: Sequence[PETSc.Vec],
        seed: PETSc.Vec,
        branches: Sequence[PETSc.Vec],
    ) -> Ending:
        """The same, with all vectors measured from a base."""
        with self._seen_from(base):
            space, _ = start.support_space(self.evaluator.functional, support)
            ending = self.minimax(space, seed, branches)
        if ending.point is None:
            return ending
        u, self.evaluator.symmetrize = base + ending.point.u, None
        point = iterate_at(self.evaluator, u, precise=True)
        # The tolerance was relative to the distance from the base, which may be the greater.
        loose = point and point.gradient_norm > self.monitor.tolerances.on_gradient(point.norm)
        if loose and ending.status is Status.CONVERGED:
            return self.newton(u)._replace(dimension=len(space))
        return ending._replace(point=point)

    def dynamics(self, u: PETSc.Vec, guesses: Sequence[PETSc.Vec]) -> Ending:
        """To the Morse index that is one less than the number of guesses at the modes."""
        if (point := iterate_at(self.evaluator, u)) is None:
            raise InputError("the energy is undefined where the search would begin")
        return Ending(*SaddleDynamics(self.evaluator, self.monitor, guesses).run(point))

    def newton(self, u: PETSc.Vec, stride: StepLimits = CAREFUL) -> Ending:
        if (point := iterate_at(self.evaluator, u)) is None:
            return Ending(None, Status.COLLAPSED)
        if status := self.monitor.check(point, "newton"):
            return Ending(point, status)
        return Ending(*newton_search(point, self.evaluator, self.monitor, stride))

    def keep_symmetric(
        self, seed: PETSc.Vec, space: Subspace | None = None, *, solution: bool = False
    ) -> PETSc.Vec:
        """From here on, stay in the class of the seed, as far as the problem and L share it.

        If the seed is nearly a `solution`, a constant in it must not hide its asymmetry.
        """
        evaluator, functional = self.evaluator, self.evaluator.functional
        with phase("symmetry"):
            if (symmetries := self._symmetries()) is not None:
                # The nonlinear term tells whether the equation shares the seed's symmetries.
                force = functional.dual(seed) - functional.derivative(seed)
                space = space or Subspace(functional)
                within = FIXED * self.functional.variation(seed).norm() if solution else np.inf
                evaluator.symmetrize = symmetries.projection([seed, force], space, within)
        return evaluator.symmetrize(seed) if evaluator.symmetrize else seed

    def _along(
        self,
        find: Callable[[Evaluator, PETSc.Vec, float], float | None],
        base: PETSc.Vec | None,
        direction: PETSc.Vec,
    ) -> PETSc.Vec | None:
        least = 0.0 if base is None else CLEAR_OF_THE_BASE * self.functional.size(base)
        with self._seen_from(base):
            t = find(self.evaluator, direction, least)
        return None if t is None else t * direction

    @contextmanager
    def _seen_from(self, base: PETSc.Vec | None) -> Iterator[None]:
        if base is not None:
            self.evaluator.functional, self._bases[:] = Shifted(self.functional, base), [base]
        try:
            yield
        finally:
            self.evaluator.functional, self._bases[:] = self.functional, []
