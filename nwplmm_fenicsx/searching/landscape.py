"""What kind of energy a search faces: near u = 0, and far out."""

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
from nwplmm_fenicsx.spectra.lobpcg import lobpcg
from nwplmm_fenicsx.spectra.spectrum import DENSE, MARGIN, spectrum
from nwplmm_fenicsx.timing import phase

# Heights at which any units leave only the lowest power of u, and only the highest.
TINY, HUGE = 1e-70, 1e70
# A Hessian whose pull exceeds this has no finite one.
STEEP = 1e6
# Modes are made so exact that their span has the problem's symmetries. Below the second bound an
# eigenvalue then counts as unstable: a zero one, like that of the constants, is so too.
MODE_RESIDUAL, UNSTABLE = 3e-5, 1e-7
# On short waves, a Hessian that has a spectrum to speak of is at least this share of the norm.
ELLIPTIC = 0.1
# A slope below this share of the quadratic term's is what rounding has left of it.
SIGNIFICANT = 1e-10
OUTWARD_STEPS, SHAPE_ACCURACY = 5, 1e-4


def unit(vector: PETSc.Vec) -> PETSc.Vec:
    """Of height 1."""
    return vector / (vector.norm(PETSc.NormType.INFINITY) or 1.0)


class Landscape:
    """Each fact is worked out when it is first asked for. Collective throughout."""

    def __init__(self, functional: FiniteElementFunctional) -> None:
        self._functional, self._dofs = functional, functional.dofs
        self._shapes: list[PETSc.Vec] = []
        self._last_modes: tuple[PETSc.Vec, list[PETSc.Vec]] | None = None

    @cached_property
    def zero(self) -> PETSc.Vec:
        return self._dofs.vector(self._dofs.zeros())

    @cached_property
    def source(self) -> PETSc.Vec:
        """-E′(0), as a limit if it is 0/0."""
        if math.isfinite((source := -self._functional.derivative(self.zero)).norm()):
            return source
        near, nearer = (-self._functional.derivative(t * self._bump) for t in (TINY, TINY**2))
        return nearer if nearer.norm() > near.norm() / 2 else self.zero

    @cached_property
    def zero_solves(self) -> bool:
        return self._functional.lift is None and not self.source.norm() > 0

    @property
    def lists_zero(self) -> bool:
        """Whether 0 stands for a constant solution other than u = 0, which counts as any other."""
        return bool(self.baseline) and self.zero_solves

    def is_the_baseline(self, seed: PETSc.Vec, index: int | None) -> bool:
        """Whether a seed is that constant solution itself, and that has the wanted Morse index."""
        if index is None or not self.lists_zero:
            return False
        constant = self._functional.baseline_vector()
        return not (seed - constant).norm() > 0 and index == self.index_of_zero

    @property
    def baseline(self) -> tuple[float, ...]:
        """Each component's constant that the vector 0 stands for; none if that is u = 0."""
        return self._functional.baseline.values

    @cached_property
    def index_of_zero(self) -> int | None:
        """The Morse index of a solution u = 0, if it has one."""
        if not self.zero_solves or self.steep or not self.is_elliptic(self.zero):
            return None
        try:
            found = spectrum(self._functional, self.zero, 0)
        except SolverError:
            return None
        # Along a neutral mode, only higher terms decide whether the energy rises.
        return found.morse_index if abs(found.nearest) > UNSTABLE or self.bounded else None

    @cached_property
    def steep(self) -> bool:
        """Whether the energy falls from a solution u = 0 faster than any square, as with f = √u."""
        rays = (
            nehari_quotient(Evaluator(self._functional, 0), way * self._bump) for way in (1, -1)
        )
        return self.zero_solves and any(pull(TINY) > STEEP for pull in rays)

    @cached_property
    def bounded(self) -> bool:
        """Whether the energy rises without end along every ray that is likely to fall."""
        with phase("landscape"):
            rays = (ray for sign in (1, -1) for ray in self._likely_to_fall(sign))
            return all(self._far_height(ray)[1] for ray in rays)

    @cached_property
    def linear(self) -> bool:
        """Whether the curvature along a bump is the same at all heights where it is a number."""
        ray = Subspace(self._functional).extended(self._bump)
        heights = np.outer(10.0 ** np.array([-60, -20, -6, 0, 2, 6, 20, 60]), (1, -1)).reshape(
            -1, 1
        )
        curvatures = np.array([ray.expand(t).hessian[0, 0] for t in heights])
        curvatures = curvatures[~np.isnan(curvatures)]
        return bool(len(curvatures) > 2 and (curvatures == curvatures[0]).all())

    @cached_property
    def classical(self) -> bool:
        """Whether it looks like the paper's: a strict minimum at 0, and no valley beyond."""
        if not self.zero_solves or self.lists_zero or self.steep or self.bounded or self.modes:
            return False
        rays = (way * self._bump for way in ((1,) if self._functional.positive_only else (1, -1)))
        return all(ray_minimum(Evaluator(self._functional, 0), ray) is None for ray in rays)

    @cached_property
    def modes(self) -> list[PETSc.Vec]:
        """Those of a solution u = 0 that a minimax needs in L: none if it is bounded or `steep`."""
        if not (self.zero_solves and self._may_be_unstable(self.zero)) or self.bounded:
            return []
        return self.modes_at(self.zero)

    def modes_at(self, u: PETSc.Vec) -> list[PETSc.Vec]:
        """The orthonormal eigenvectors along which the energy does not rise from u."""
        if self._last_modes is None or not self._last_modes[0].equal(u):
            with phase("landscape"):
                self._last_modes = u, self._unstable(u) if self._may_be_unstable(u) else []
        return self._last_modes[1]

    def shapes(self, count: int) -> list[PETSc.Vec]:
        """Smooth functions of height 1 that have no symmetry."""
        if len(self._shapes) < count:
            waves = islice(self._dofs.waves(), len(self._shapes), count)
            self._shapes += [unit(self._functional.riesz(wave, SHAPE_ACCURACY)) for wave in waves]
        return self._shapes[:count]

    @cached_property
    def _bump(self) -> PETSc.Vec:
        source = self._dofs.weighted(self._dofs.vector(self._dofs.zeros() + 1))
        return unit(self._functional.riesz(source, SHAPE_ACCURACY))

    def is_elliptic(self, u: PETSc.Vec) -> bool:
        """Whether E″(u) is like the inner product on short waves. The p-Laplacian's at 0 is not."""
        noise = next(self._dofs.noise())
        ratio = noise.dot(self._functional.hessian(u) @ noise) / noise.dot(
            self._functional.dual(noise)
        )
        return bool(ELLIPTIC < ratio < STEEP)

    def _may_be_unstable(self, u: PETSc.Vec) -> bool:
        """Mostly the Hessian at 0 is the inner product itself, which one product shows."""
        noise = next(self._dofs.noise())
        image, dual = self._functional.hessian(u) @ noise, self._functional.dual(noise)
        return (image - dual).norm() > 1e-14 * dual.norm() and self.is_elliptic(u)

    def _unstable(self, u: PETSc.Vec) -> list[PETSc.Vec]:
        functional, free = self._functional, self._dofs.free
        try:
            pairs = spectrum(functional, u, 0).pairs
        except SolverError:
            return []
        vectors = [x for value, x in pairs if value < MARGIN]
        vectors = list(islice(self._dofs.noise(), free)) if free <= DENSE else vectors

        def tolerances(values: np.ndarray) -> np.ndarray:
            return np.where(values < MARGIN / 10, MODE_RESIDUAL, np.inf)

        better = lobpcg(functional, functional.hessian(u), vectors, tolerances, lambda: None)
        return [x for value, x in better or pairs if value < UNSTABLE]

    def _likely_to_fall(self, sign: int) -> Iterator[PETSc.Vec]:
        """A bump, a plateau, and then functions that lie where a large one is pulled outwards."""
        functional = self._functional
        yield sign * self._bump
        yield (ray := self._dofs.vector(self._dofs.zeros() + sign))
        for _ in range(OUTWARD_STEPS):
            # Well below the height at which numbers overflow, so that they can still be added.
            far = ray * (self._far_height(ray)[0] / 10)
            force = functional.dual(far) - functional.derivative(far)
            outward = self._dofs.vector(
                sign * np.nan_to_num(sign * force.array_r, posinf=0).clip(0)
            )
            if not outward.norm(PETSc.NormType.INFINITY) > 0:
                return
            yield (outward := unit(outward))
            yield (ray := unit(functional.riesz(outward, 1e-2)))

    def _far_height(self, vector: PETSc.Vec) -> tuple[float, bool]:
        """The greatest height at which the ray's slope can be told, and whether it rises there."""
        ray = Subspace(self._functional).extended(vector)
        heights = np.geomspace(HUGE, TINY, 141).tolist()
        finite = (
            k for k in range(0, len(heights), 10) if ray.expand(np.array([heights[k]])).finite
        )
        for t in heights[max(next(finite, len(heights)) - 9, 0) :]:
            far = ray.expand(np.array([t]))
            if far.finite and abs(far.gradient[0]) > SIGNIFICANT * t * ray.gram[0, 0]:
                nearer = ray.expand(np.array([t / 10]))
                rises = far.gradient[0] > 0 and nearer.gradient[0] > 0
                return t, bool(rises and far.energy > 5 * abs(nearer.energy))
        # Where f is undefined for u < 0, or nothing acts on a constant.
        return 1.0, False
