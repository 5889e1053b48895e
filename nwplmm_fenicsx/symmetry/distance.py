"""The one test of whether two computed functions are the same solution.

Two functions are the same solution if

    distance <= relative * variation + uncertainty.

The variation is the norm of a function minus its mean. The uncertainty says how far the solver may
have left the functions from the exact solutions. All three are measured in one norm. So the answer
depends neither on the units of u nor on a constant that is added to u.

`is_same_solution` applies the test to two vectors, in the norm of the energy's inner product.
`classes.Classifier` applies it up to symmetry, to the root mean squares of fingerprints.
"""

import math
import sys
from dataclasses import dataclass

from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.subspace import norm


@dataclass(frozen=True)
class DistanceThresholds:
    """How far two computations of one solution may differ. Distances are over the variation."""

    converged: float = 1e-3
    """For two converged solutions of one level, and for a vector that a symmetry fixes."""
    coarse: float = 0.05
    """For two solutions that were taken to a coarse level, which represents them only this well."""
    enriched: float = 0.5
    """For a solution and its successor on an enriched level, which may sharpen a peak much."""
    mesh_symmetry: float = 5e-3
    """For copies under a symmetry of the mesh, of which one may be an unfinished iterate."""
    domain_symmetry: float = 0.03
    """For copies under a symmetry that the mesh lacks, so that their errors differ."""
    per_roughness_squared: float = 1.5
    """`domain_symmetry` grows by this multiple of the squared roughness, as the errors do."""
    largest_domain_symmetry: float = 0.35
    """The limit of `domain_symmetry`, or an unresolved spike would be a copy of every other."""
    all_rotations_factor: float = 1.5
    """The factor on a tolerance if all rotations must fix a solution, since the worst decides."""
    rounding_of_means: float = 1e-6
    """Rounding in a symmetric mesh and its quadrature changes means and variations this much."""
    largest_uncertainty: float = 5e-3
    """No solution is taken to be more uncertain than this fraction of its norm."""
    mesh_energy: float = 1e-5
    """The fraction by which the energies of copies differ if the mesh has all symmetries."""
    nearly_converged: float = 1e-6
    """An iterate is compared with solutions once ‖g‖² is below this fraction of its energy."""
    domain_energy: float = 2e-3
    """The fraction by which the energies of resolved copies differ if the mesh lacks a symmetry."""
    energy_per_roughness_squared: float = 1 / 3
    """`domain_energy` grows by this multiple of the squared roughness, as the error does."""
    largest_energy_growth: float = 0.05
    """`domain_energy` grows by no more than this, even for an unresolved spike."""
    least_energy_scale: float = 1e-3
    """Energies are compared relative to at least this fraction of ‖u‖², as E may be near 0."""


THRESHOLDS = DistanceThresholds()


def domain_symmetry_tolerance(roughness: float) -> float:
    """The relative distance that copies may have under a symmetry that their mesh lacks."""
    grown = THRESHOLDS.domain_symmetry + THRESHOLDS.per_roughness_squared * roughness**2
    return min(grown, THRESHOLDS.largest_domain_symmetry)


def relative_uncertainty(gradient_norm: float, size: float) -> float:
    """The fraction of its norm `size` by which a solver may have missed a solution.

    The Hessian is not known here and may be singular. At a pitchfork, ‖g‖ is the cube of the error.
    """
    relative_gradient = max(gradient_norm / (size or 1.0), sys.float_info.epsilon)
    return min(math.cbrt(relative_gradient), THRESHOLDS.largest_uncertainty)


def distance(
    functional: FiniteElementFunctional, u: PETSc.Vec, v: PETSc.Vec, *, up_to_sign: bool = False
) -> float:
    """The distance between two vectors in the energy's inner product. It is collective.

    With `up_to_sign`, -v counts as v, unless Dirichlet values or a baseline fix the sign.
    """
    has_free_sign = (
        up_to_sign and functional.boundary_values is None and not functional.baseline.value
    )
    return min(norm(functional, u - sign * v) for sign in ((1, -1) if has_free_sign else (1,)))


def is_same_solution(
    functional: FiniteElementFunctional,
    u: PETSc.Vec,
    v: PETSc.Vec,
    relative: float = THRESHOLDS.converged,
    *,
    gradient_norm: float = math.inf,
    up_to_sign: bool = False,
) -> bool:
    """Whether two vectors of one level are the same solution. It is collective.

    `relative` is one of the `THRESHOLDS`, and `gradient_norm` is the sum of the two ‖g‖, if known.
    """
    sizes = functional.size(u), functional.size(v)
    variation = max(
        size * functional.relative_variation(each) for size, each in zip(sizes, (u, v), strict=True)
    )
    # `relative` covers the solver's error in the part of u that varies, but not in its mean.
    constant = max(sizes) - variation
    uncertainty = constant * min(relative_uncertainty(gradient_norm, max(sizes)), relative)
    apart = distance(functional, u, v, up_to_sign=up_to_sign)
    return apart <= relative * variation + uncertainty
