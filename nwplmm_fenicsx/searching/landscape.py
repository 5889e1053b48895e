"""Classifies the energy by its behaviour near u = 0 and for large u. The strategies test that."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.minimax.iterate import Evaluator
from nwplmm_fenicsx.minimax.rays import nehari_quotient, ray_minimum
from nwplmm_fenicsx.minimax.subspace import Subspace
from nwplmm_fenicsx.searching.thresholds import THRESHOLDS
from nwplmm_fenicsx.spectra.lobpcg import lobpcg
from nwplmm_fenicsx.spectra.resolution import short_wave_ratio
from nwplmm_fenicsx.spectra.spectrum import DENSE, MARGIN, spectrum
from nwplmm_fenicsx.timing import phase

AMPLITUDES = np.logspace(-70, 70, 141)
"""The values of max abs(u) at which a ray is examined, one for each decade.

In any units, only the lowest power of u counts at the first, and only the highest at the last.
"""
TINY = float(AMPLITUDES[0])


def max_abs(vector: PETSc.Vec) -> float:
    """The largest absolute value of the vector's entries. Collective."""
    return vector.norm(PETSc.NormType.INFINITY)


def unit(vector: PETSc.Vec) -> PETSc.Vec:
    """The vector scaled to max abs(u) = 1, unless it is zero. Collective."""
    return vector / (max_abs(vector) or 1.0)


class Landscape:
    """Facts about one energy, each computed on its first use. All members are collective."""

    def __init__(self, functional: FiniteElementFunctional) -> None:
        self._functional, self._dofs = functional, functional.dofs
        self._shapes: list[PETSc.Vec] = []
        self._last_modes: tuple[PETSc.Vec, list[PETSc.Vec]] | None = None

    @cached_property
    def zero(self) -> PETSc.Vec:
        return self._dofs.vector(self._dofs.zeros())

    @cached_property
    def source(self) -> PETSc.Vec:
        """The source term -E′(0). Where the formula gives 0/0, it is the limit for u → 0."""
        if math.isfinite((source := -self._functional.derivative(self.zero)).norm()):
            return source
        near, nearer = (-self._functional.derivative(t * self._bump) for t in (TINY, TINY**2))
        return nearer if nearer.norm() > near.norm() / 2 else self.zero

    @cached_property
    def zero_solves(self) -> bool:
        """Whether the vector 0 is a solution: there is no source, and no Dirichlet value."""
        return self._functional.lift is None and not self.source.norm() > 0

    @property
    def has_constant_solution(self) -> bool:
        """Whether the vector 0 stands for a constant solution u ≠ 0. Only u = 0 is never listed."""
        return bool(self.baseline) and self.zero_solves

    @property
    def baseline(self) -> tuple[float, ...]:
        """The constant of each component that the vector 0 stands for; empty if that is u = 0."""
        return self._functional.baseline.values

    @cached_property
    def index_of_zero(self) -> int | None:
        """The Morse index of u = 0; None if that is no solution, or its index cannot be told."""
        if not self.zero_solves or self.sublinear_at_zero or not self.is_elliptic(self.zero):
            return None
        try:
            found = spectrum(self._functional, self.zero, 0)
        except SolverError:
            return None
        # Along a neutral mode, only higher terms decide whether the energy rises.
        is_certain = abs(found.nearest) > THRESHOLDS.unstable or self.bounded_below
        return found.morse_index if is_certain else None

    @cached_property
    def sublinear_at_zero(self) -> bool:
        """Whether the energy falls from a solution u = 0 faster than any square, as with f = √u."""
        evaluator = Evaluator(self._functional, 0)
        quotients = (nehari_quotient(evaluator, sign * self._bump) for sign in (1, -1))
        return self.zero_solves and any(quotient(TINY) > THRESHOLDS.steep for quotient in quotients)

    @cached_property
    def bounded_below(self) -> bool:
        """Whether the energy rises without end along every ray that is likely to fall."""
        with phase("landscape"):
            rays = (ray for sign in (1, -1) for ray in self._likely_to_fall(sign))
            return all(self._far_end(ray)[1] for ray in rays)

    @cached_property
    def linear(self) -> bool:
        """Whether the equation is linear: the curvature along a bump is the same at all sizes."""
        ray = Subspace(self._functional).extended(self._bump)
        amplitudes = np.outer((1e-60, 1e-20, 1e-6, 1, 1e2, 1e6, 1e20, 1e60), (1, -1)).reshape(-1, 1)
        curvatures = np.array([ray.expand(t).hessian[0, 0] for t in amplitudes])
        curvatures = curvatures[~np.isnan(curvatures)]
        return bool(len(curvatures) > 2 and (curvatures == curvatures[0]).all())

    @cached_property
    def classical(self) -> bool:
        """Whether the energy is like that of f = u³: a strict minimum at 0, and no other valley."""
        if not self.zero_solves or self.has_constant_solution or self.sublinear_at_zero:
            return False
        if self.bounded_below or self.modes:
            return False
        rays = (way * self._bump for way in ((1,) if self._functional.positive_only else (1, -1)))
        return all(ray_minimum(Evaluator(self._functional, 0), ray) is None for ray in rays)

    @cached_property
    def modes(self) -> list[PETSc.Vec]:
        """The unstable modes of a solution u = 0, which join L; none if `bounded_below`."""
        if not (self.zero_solves and self._may_be_unstable(self.zero)) or self.bounded_below:
            return []
        return self.modes_at(self.zero)

    def modes_at(self, u: PETSc.Vec) -> list[PETSc.Vec]:
        """The unstable modes of u: orthonormal eigenvectors of E″(u) with eigenvalues ≤ 0."""
        if self._last_modes is None or not self._last_modes[0].equal(u):
            with phase("landscape"):
                self._last_modes = u, self._unstable_modes(u) if self._may_be_unstable(u) else []
        return self._last_modes[1]

    def asymmetric_shapes(self, count: int) -> list[PETSc.Vec]:
        """So many smooth functions that have max abs(u) = 1 and no symmetry."""
        if len(self._shapes) < count:
            waves = islice(self._dofs.waves(), len(self._shapes), count)
            self._shapes += [self._smoothed(wave) for wave in waves]
        return self._shapes[:count]

    @cached_property
    def _bump(self) -> PETSc.Vec:
        """The solution of the linear problem with a constant source, with max abs(u) = 1."""
        return self._smoothed(self._dofs.weighted(self._dofs.ones()))

    def _smoothed(self, source: PETSc.Vec) -> PETSc.Vec:
        return unit(self._functional.riesz(source, THRESHOLDS.shape_accuracy))

    def is_elliptic(self, u: PETSc.Vec) -> bool:
        """Whether E″(u) is like the inner product on short waves. The p-Laplacian's at 0 is not."""
        ratio = short_wave_ratio(self._functional, self._functional.hessian(u))
        return THRESHOLDS.elliptic < ratio < THRESHOLDS.steep

    def _may_be_unstable(self, u: PETSc.Vec) -> bool:
        """False if E″(u) is the inner product itself, as it often is at 0, or is not elliptic."""
        noise = next(self._dofs.noise())
        image, dual = self._functional.hessian(u) @ noise, self._functional.dual(noise)
        return (image - dual).norm() > THRESHOLDS.same_as_norm * dual.norm() and self.is_elliptic(u)

    def _unstable_modes(self, u: PETSc.Vec) -> list[PETSc.Vec]:
        functional, free = self._functional, self._dofs.free
        try:
            pairs = spectrum(functional, u, 0).pairs
        except SolverError:
            return []
        vectors = [x for value, x in pairs if value < MARGIN]
        vectors = list(islice(self._dofs.noise(), free)) if free <= DENSE else vectors

        def tolerances(values: np.ndarray) -> np.ndarray:  # clearly stable modes stay as they are
            return np.where(values < MARGIN / 10, THRESHOLDS.mode_residual, np.inf)

        better = lobpcg(functional, functional.hessian(u), vectors, tolerances, lambda: None)
        return [x for value, x in better or pairs if value < THRESHOLDS.unstable]

    def _likely_to_fall(self, sign: int) -> Iterator[PETSc.Vec]:
        """Rays of one sign: a bump, a plateau, and functions that lie where f pulls u outwards."""
        functional = self._functional
        yield sign * self._bump
        yield (ray := self._dofs.vector(self._dofs.zeros() + sign))
        for _ in range(5):  # each round moves the ray further to where f pulls hardest
            # One decade below the overflow, the numbers can still be added.
            far = ray * (self._far_end(ray)[0] / 10)
            force = functional.dual(far) - functional.derivative(far)
            pull = np.nan_to_num(sign * force.array_r, posinf=0).clip(0)
            outward = self._dofs.vector(sign * pull)
            if not max_abs(outward) > 0:
                return
            yield (outward := unit(outward))
            yield (ray := unit(functional.riesz(outward, THRESHOLDS.outward_accuracy)))

    def _far_end(self, vector: PETSc.Vec) -> tuple[float, bool]:
        """The largest amplitude at which a ray's slope can be told, and whether it rises there."""
        ray = Subspace(self._functional).extended(vector)
        falling = AMPLITUDES[::-1].tolist()
        # The amplitudes that overflow are skipped ten at a time.
        finite = (
            k for k in range(0, len(falling), 10) if ray.expand(np.array([falling[k]])).finite
        )
        for t in falling[max(next(finite, len(falling)) - 9, 0) :]:
            far = ray.expand(np.array([t]))
            if far.finite and abs(far.gradient[0]) > THRESHOLDS.significant * t * ray.gram[0, 0]:
                nearer = ray.expand(np.array([t / 10]))
                rises = far.gradient[0] > 0 and nearer.gradient[0] > 0
                return t, bool(rises and far.energy > THRESHOLDS.growth * abs(nearer.energy))
        # No slope can be told if f is undefined for u < 0, or if nothing acts on a constant.
        return 1.0, False
