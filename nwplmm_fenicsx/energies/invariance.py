"""Tests whether a symmetry leaves a discrete energy invariant, by comparing E′ at probe vectors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from petsc4py import PETSc

from nwplmm_fenicsx.minimax.iterate import Evaluator
from nwplmm_fenicsx.minimax.protocol import Functional
from nwplmm_fenicsx.minimax.rays import ray_maximum

type VectorMap = Callable[[PETSc.Vec], PETSc.Vec]


@dataclass(frozen=True)
class InvarianceThresholds:
    """What counts as unchanged under a symmetry, and where that is tested."""

    data_change: float = 5e-8
    """The relative change of the data that rounding in the images of points can explain."""
    vector_change: float = 1e-8
    """The relative change of E′ or the lift that rounding in the mesh's coordinates can explain."""
    probe_ratio: float = 30.0
    """The ratio of the two probe vectors. In the smaller one the linear terms dominate."""


THRESHOLDS = InvarianceThresholds()


class Probe(NamedTuple):
    """A random vector, with the energy's derivative there."""

    u: PETSc.Vec
    derivative: PETSc.Vec


def probes_along(functional: Functional, noise: PETSc.Vec) -> list[Probe]:
    """Return a large and a small multiple of the noise, as probes. Collective.

    The large one is at the energy's peak, if there is one, where the nonlinear terms matter.
    """
    size = ray_maximum(Evaluator(functional, 0), noise) or THRESHOLDS.probe_ratio
    vectors = noise * size, noise * (size / THRESHOLDS.probe_ratio)
    return [Probe(u, functional.derivative(u)) for u in vectors]


def derivative_commutes(functional: Functional, probes: Sequence[Probe], image: VectorMap) -> bool:
    """Tell whether E′(image(u)) = image(E′(u)) at the probes. Collective."""
    return not any(differ(functional.derivative(image(u)), image(at_u)) for u, at_u in probes)


def differ(a: PETSc.Vec, b: PETSc.Vec) -> bool:
    """Tell whether two vectors differ by more than rounding. Collective."""
    return bool((a - b).norm() > THRESHOLDS.vector_change * b.norm())
