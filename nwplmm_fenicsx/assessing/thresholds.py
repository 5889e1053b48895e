"""The thresholds of the assessment of a solution. All of them are free of units."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AssessmentThresholds:
    """When a mesh is too coarse, when refinement gives up, and how an index's range is found."""

    large_error: float = 0.04
    """The mesh is too coarse if the error of u is this fraction of its amplitude anywhere."""
    steep: float = 0.3
    """The error is small if no neighbouring nodes differ by this fraction of the amplitude."""
    error_bars: float = 1.5
    """Enrichment may change the energy by so many error bars, which allows for the new error."""

    # Adaptive refinement. A spike gets narrower and higher on each level, and has no limit.
    max_levels: int = 80
    """The bound on the number of refinements. A pole in the data needs dozens."""
    rise: float = 1.08
    """The solution has risen on a level if max abs(u) has grown by this factor."""
    rises: int = 4
    """A spike has risen on at least this many levels in a row."""
    total_rise: float = 3.0
    """A spike has risen by at least this factor over those levels."""
    pace: float = 0.6
    """A spike still rises at this fraction of its mean rate on the last level."""
    tolerance_part: float = 0.1
    """The fraction of the wanted error bar that the solver's tolerance may take."""

    # The range of the Morse index
    bar_factor: float = 10.0
    """The error of u moves an eigenvalue by at most this × error bar / ‖u - constant‖²."""
    remaining: float = 2.0
    """An eigenvalue's error after an enrichment is taken as this multiple of its change."""
    max_residuals: int = 6
    """The residuals of more modes would cost as much as an enriched level."""
    max_enrichments: int = 4
    """The bound on the number of enriched levels for one solution."""
    max_growth: int = 20
    """The enriched levels after the first have at most this multiple of the solution's unknowns."""
    few_unknowns: int = 20_000
    """A level with no more unknowns than this is cheap, and is allowed whatever its growth."""
    promising: float = 0.2
    """Without an `accuracy`, a further level needs an eigenvalue of this fraction of its error."""
    enriched_tolerance: float = 1e-3
    """On an enriched level, ‖g‖ / ‖u‖ is this fraction of the eigenvalue nearest zero."""
    least_tolerance: float = 1e-11
    """The least tolerance for ‖g‖ / ‖u‖ that rounding errors allow."""
    least_variation: float = 1e-3
    """Below this fraction of the norm of u, the variation of u is taken for noise."""
    max_modes: int = 3
    """The effect of under-resolved data is measured on this many modes, those nearest zero."""


THRESHOLDS = AssessmentThresholds()
