"""The tuned numbers with which the energy of an equation is built."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EquationThresholds:
    """How far the primitive F is trusted, and when the data get special treatment."""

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


THRESHOLDS = EquationThresholds()
