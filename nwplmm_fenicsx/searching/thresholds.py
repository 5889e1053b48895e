"""The thresholds of a search on one level. All of them are free of units."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchThresholds:
    """How a search classifies the energy, chooses its first iterate, and judges its last one."""

    steep: float = 1e6
    """A Hessian that exceeds the inner product by this factor counts as infinite."""
    elliptic: float = 0.1
    """On short waves, a Hessian with a useful spectrum is at least this part of the norm."""
    same_as_norm: float = 1e-14
    """A Hessian that differs from the inner product by less than this differs by rounding."""
    mode_residual: float = 3e-5
    """Unstable modes get this residual, so that their span has the problem's symmetries."""
    unstable: float = 1e-7
    """An eigenvalue below this bound is unstable. That includes 0, such as that of constants."""
    significant: float = 1e-10
    """A slope below this fraction of the quadratic term's slope is a rounding error."""
    growth: float = 5.0
    """A ray rises without end if its energy grows by this factor over the last decade."""
    outward_accuracy: float = 1e-2
    """The accuracy of the linear solve that smooths a ray along which the energy may fall."""
    shape_accuracy: float = 1e-4
    """The accuracy of a linear solve that only gives a direction, such as a seed."""
    projection_accuracy: float = 1e-6
    """The accuracy of the projection of initial data onto a coarse level."""
    norm_accuracy: float = 0.2
    """The accuracy of a linear solve that only gives a norm, whose error is the square of this."""
    edge: float = 1e-9
    """A point lies on a region's edge if it is within this fraction of the domain's diameter."""
    tie: float = 1e-6
    """Energies of the support that agree to this relative difference count as equal."""
    nudge: float = 0.02
    """The asymmetric part that is added to a seed: enough to outweigh rounding, and no more."""
    skew: float = 0.3
    """The asymmetric part that is added to the default seed, whose shape no user has chosen."""
    step_from_base: float = 0.3
    """The first step over the base's norm, if the energy has no peak or valley along the seed."""
    clear_of_base: float = 1e-4
    """Within this fraction of a base's norm, the slope of a ray is the base's own error."""
    shoulder: float = 0.1
    """A rising ray has a shoulder where it loses this fraction of the quadratic term's slope."""
    first_climb: float = 0.25
    """Saddle dynamics from a base gets this fraction of max_iterations if a restart can follow."""
    at_zero: float = 1e-5
    """A search has reached u = 0 if ‖w‖² is below this fraction of the range of its energies."""
    at_baseline: float = 1e-5
    """A solution below this fraction of a typical change of u is the constant solution."""
    energy_rounding: float = 1e-12
    """The relative rounding error of an energy, which matters if it has a large constant part."""
    negligible: float = 1e-2
    """A negative part below this fraction of max(u) is an error of the discretization."""
    just_beyond: float = 1.01
    """A search that stalls at u is blamed on f if f is undefined at this multiple of u."""
    overflow: float = 1e30
    """A ray has overflowed, and is not undefined, if its slope was so many times the linear one."""
    flat: float = 1 / 16
    """A function that varies by less than this fraction of max abs(u) is mostly a constant."""
    formula_rounding: float = 10.0
    """The rounding error of a user's formula is estimated at so many units in the last place."""
    rounding_margin: float = 100.0
    """Newton's method has converged if it stalls within this factor of the estimated rounding."""


THRESHOLDS = SearchThresholds()
