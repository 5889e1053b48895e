"""The tuned numbers with which a functional is built from an equation or a UFL energy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FunctionalThresholds:
    """How far the parts of an energy are trusted, and when they get special treatment."""

    closed_form_error: float = 1e-14
    """The relative error of a closed-form F, whose terms may be larger than their sum."""
    numerical_resolution: float = 1e-6
    """The relative error of the fixed rule for F in a search. Results get an adaptive rule."""
    divergent: float = 1e-3
    """If a numerical F has an error above this fraction of ∫ |f|, f has a pole between 0 and u."""
    strong_growth: float = 2.0
    """An f′(0) above so many times the first eigenvalue makes a deep well, and needs a shift."""
    exponent_step: float = 1e-6
    """This relative change of the parameter takes an exponent away from a whole number."""
    least_jump: float = 1e-4
    """Dirichlet values jump if they change by this fraction of the largest one at one point."""
    nonlinear_rounding: float = 1e-9
    """The kernels' derivative may differ from UFL's by this fraction of the nonlinear part."""
    linear_rounding: float = 1e-12
    """The kernels' derivative may also differ by this fraction of the far larger linear part."""
    asymmetry: float = 1e-11
    """The inner products (a, b) and (b, a) of two random vectors may differ by this fraction."""
    principal_floor: float = 1e-3
    """A definite form of this relative size is added to the principal part, which may degenerate.
    That is too little to change an estimate."""
    principal_noise: float = 1e-10
    """u gets this relative noise in the principal part, as UFL gives 0/0 where a gradient is 0."""


THRESHOLDS = FunctionalThresholds()
