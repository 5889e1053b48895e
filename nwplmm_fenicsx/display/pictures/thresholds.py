"""The thresholds by which a picture treats a very small quantity as zero."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PictureThresholds:
    """All fields are ratios, so a picture does not depend on units. No result depends on them."""

    flat_extent: float = 1e-9
    """A domain has no extent along an axis if that extent is below this fraction of its largest
    one. This allows for rounding errors in a mesh file's coordinates."""
    visible_extent: float = 1e-3
    """An extent of the domain below this fraction of the largest one is less than a pixel. No
    axis is drawn along it, and clustering does not resolve it."""
    noise_component: float = 1e-7
    """A component below this fraction of a solution's largest component is not magnified, because
    it is of the size of the solver's error."""
    isosurface_range: float = 0.01
    """The values of one sign get isosurfaces if their range exceeds this fraction of max |u|.
    In a smaller range the isosurfaces would show only the discretization error."""
    zero_parameter: float = 1e-9
    """An event without an error bar lies at 0 if its parameter is below this fraction of the
    parameter's range. This is about the accuracy with which events are located."""


THRESHOLDS = PictureThresholds()
