"""Finds the axes about which every rotation is a symmetry of a problem."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.isometry import Isometry
from nwplmm_fenicsx.symmetry.groups import rotation_matrix
from nwplmm_fenicsx.symmetry.outline import Outline


@dataclass(frozen=True)
class RotationThresholds:
    """Which rotations are tested, and about which axes. Angles are in radians."""

    generic_angles: tuple[float, ...] = (1.0, 2.4, 0.1)
    """Irrational fractions of a turn stand for all. The small one shows what lies between."""
    difference_angle: float = 1e-4
    """The step of the central difference for how fast a rotation changes the data."""
    centre_digits: int = 8
    """A centre is rounded to at most this many digits of the diameter."""
    largest_integer: int = 12
    """A direction is rounded to one whose entries are integers up to this,"""
    same_direction: float = 2e-2
    """if that lies within this angle, by which a coarse mesh may miss its axis."""


THRESHOLDS = RotationThresholds()


class Rotations(NamedTuple):
    """The continuous rotations of a problem."""

    centre: Array
    axes: Array
    """No, one or three unit vectors through the centre, as rows."""


def find_rotations(functional: FiniteElementFunctional, outline: Outline | None) -> Rotations:
    """Find the rotations that keep a problem's boundary and data. It is collective."""
    dofs, none = functional.dofs, Rotations(np.zeros(3), np.zeros((0, 3)))
    if dofs.axes == 1 or dofs.ties or outline is None or outline.axis is None:
        return none

    def is_symmetry(centre: Array, axis: Array) -> bool:
        matrices = [rotation_matrix(axis, angle) for angle in THRESHOLDS.generic_angles]
        return all(outline.keeps(matrix, centre) for matrix in matrices) and all(
            functional.is_invariant_under(Isometry(matrix, centre), 1) for matrix in matrices
        )

    if spheres := outline.spheres:
        for centre in _rounded_centres(spheres.centre, spheres.uncertainty, dofs.diameter):
            axes = [axis for axis in np.eye(3)[2 * (dofs.axes == 2) :] if is_symmetry(centre, axis)]
            if not axes and dofs.axes == 3:
                tilted = _likely_axes(functional, outline, centre)
                axes = next(([axis] for axis in tilted if is_symmetry(centre, axis)), [])
            if axes:  # the rotations about two axes generate all
                return Rotations(centre, np.eye(3) if len(axes) > 1 else np.array(axes))
    elif dofs.axes == 3:  # a body of revolution
        centres = _rounded_centres(outline.axis.centre, outline.tolerance, dofs.diameter)
        directions = [*_rounded_directions(outline.axis.direction), *_principal_axes(outline)]
        lines = ((centre, axis) for centre in centres for axis in directions)
        line = next((line for line in lines if is_symmetry(*line)), None)
        # A second axis shows a sphere that is slightly out of shape, which may have neither.
        if line and not all(outline.keeps(rotation_matrix(k, 1.0), line[0]) for k in np.eye(3)):
            return Rotations(line[0], line[1][None])
    return none


def _rounded_centres(point: Array, uncertainty: float, diameter: float) -> list[Array]:
    """The roundest point within the uncertainty of a fitted centre, and then that centre.

    People write coefficients about round numbers, which a mesh's centre just misses.
    """
    digits = -int(np.log10(diameter) // 1)
    rounded = (point.round(digits + more) for more in range(THRESHOLDS.centre_digits))
    plain = next((each for each in rounded if np.linalg.norm(each - point) <= uncertainty), point)
    return [point] if np.array_equal(plain, point) else [plain, point]


def _rounded_directions(axis: Array) -> list[Array]:
    """The nearby direction of the smallest integers, if there is one, and then the fitted axis."""
    factors = np.arange(1, THRESHOLDS.largest_integer + 1)
    multiples = np.round(np.outer(factors, axis / np.abs(axis).max()))
    units = multiples / np.linalg.norm(multiples, axis=1, keepdims=True)
    return [*units[np.linalg.norm(units - axis, axis=1) < THRESHOLDS.same_direction][:1], axis]


def _principal_axes(outline: Outline) -> list[Array]:
    """The directions to try for a boundary that is nearly round."""
    axes = (axis for frame in outline.frames for axis in frame)
    return [each for axis in axes for each in _rounded_directions(axis)]


def _likely_axes(
    functional: FiniteElementFunctional, outline: Outline, centre: Array
) -> Iterator[Array]:
    """Yield the axes that a problem on a ball may have. It is collective.

    They are those of a distortion, the one about which the data change least, and those of the
    part of the boundary that has other conditions.
    """
    yield from _principal_axes(outline)
    angle, facets = THRESHOLDS.difference_angle, outline.facets
    slopes = np.array([
        functional.data_changes(Isometry(rotation_matrix(axis, angle), centre))
        - functional.data_changes(Isometry(rotation_matrix(axis, -angle), centre))
        for axis in np.eye(3)
    ])  # fmt: skip
    gram = functional.comm.allreduce(slopes @ slopes.T)
    yield from _rounded_directions(np.linalg.eigh(gram)[1][:, 0])
    marked = facets.conditions == facets.conditions.max()
    if not marked.all():
        offsets, areas = facets.centres[marked] - centre, facets.radii[marked] ** 2
        moments = np.linalg.eigh(offsets.T * areas @ offsets)[1]
        for axis in (moments[:, 0], moments[:, -1]):
            yield from _rounded_directions(axis)
