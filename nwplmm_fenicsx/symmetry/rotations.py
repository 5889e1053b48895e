"""The axes about which every rotation is a symmetry of a problem."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.isometry import Isometry
from nwplmm_fenicsx.symmetry.outline import Outline

# In radians. They are no fractions of a full turn, and the small one shows what hides in between.
TRIED_ANGLES = (1.0, 2.4, 0.1)
SMALL_ANGLE = 1e-4
CHECKED_FACETS = 5000


class Rotations(NamedTuple):
    centre: Array
    axes: Array
    """No, one or three unit vectors."""


def turn(axis: Array, angle: float) -> Array:
    """The matrix of a rotation about a unit vector."""
    cross = np.cross(np.eye(3), axis)
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


def outline_of(functional: FiniteElementFunctional) -> Outline | None:
    """None where no outline can tell the symmetries of the domain. Collective."""
    dofs = functional.dofs
    if not dofs.components or dofs.axes - dofs.space.mesh.topology.dim > 1:
        return None
    return outline if (outline := Outline(dofs)).complete else None


def find_rotations(functional: FiniteElementFunctional, outline: Outline | None) -> Rotations:
    """Collective."""
    dofs, none = functional.dofs, Rotations(np.zeros(3), np.zeros((0, 3)))
    if dofs.axes == 1 or dofs.ties or outline is None or outline.slide is None:
        return none

    def is_symmetry(centre: Array, axis: Array) -> bool:
        matrices = [turn(axis, angle) for angle in TRIED_ANGLES]
        kept = all(outline.keeps(matrix, centre, CHECKED_FACETS) for matrix in matrices)
        return kept and all(
            functional.is_invariant_under(Isometry(matrix, centre), 1) for matrix in matrices
        )

    if (spheres := outline.spheres) is None:
        if dofs.axes == 2:
            return none
        centres = _simplest(outline.slide.centre, outline.tolerance, dofs.diameter)
        directions = [*_plainest(outline.slide.axis), *_principal_axes(outline)]
        lines = [(centre, axis) for centre in centres for axis in directions]
        line = next((line for line in lines if is_symmetry(*line)), None)
        # A second axis shows a sphere that is slightly out of shape, which may have neither.
        if line is None or all(
            outline.keeps(turn(k, 1.0), line[0], CHECKED_FACETS) for k in np.eye(3)
        ):
            return none
        return Rotations(line[0], line[1][None])
    for centre in _simplest(spheres.centre, spheres.doubt, dofs.diameter):
        axes = [axis for axis in np.eye(3)[2 * (dofs.axes == 2) :] if is_symmetry(centre, axis)]
        if not axes and dofs.axes == 3:
            tilted = _likely_axes(functional, outline, centre)
            axes = next(([axis] for axis in tilted if is_symmetry(centre, axis)), [])
        if axes:
            return Rotations(centre, np.eye(3) if len(axes) > 1 else np.array(axes))
    return none


def _simplest(point: Array, doubt: float, diameter: float) -> list[Array]:
    """People write coefficients about round numbers, which a mesh's centre just misses."""
    digits = -int(np.log10(diameter) // 1)
    rounded = (point.round(digits + more) for more in range(8))
    plain = next((each for each in rounded if np.linalg.norm(each - point) <= doubt), point)
    return [point] if np.array_equal(plain, point) else [plain, point]


def _plainest(axis: Array) -> list[Array]:
    """The same for a direction, which is likely to be one of small whole numbers."""
    multiples = np.round(np.outer(np.arange(1, 13), axis / np.abs(axis).max()))
    units = multiples / np.linalg.norm(multiples, axis=1, keepdims=True)
    return [*units[np.linalg.norm(units - axis, axis=1) < 2e-2][:1], axis]


def _principal_axes(outline: Outline) -> list[Array]:
    return [each for frame in outline.frames for axis in frame for each in _plainest(axis)]


def _likely_axes(
    functional: FiniteElementFunctional, outline: Outline, centre: Array
) -> Iterator[Array]:
    """In a ball: a distortion's axes, where the data change least, and where conditions point."""
    yield from _principal_axes(outline)
    slopes = np.array([
        functional.data_changes(Isometry(turn(axis, SMALL_ANGLE), centre))
        - functional.data_changes(Isometry(turn(axis, -SMALL_ANGLE), centre))
        for axis in np.eye(3)
    ])  # fmt: skip
    yield from _plainest(np.linalg.eigh(functional.comm.allreduce(slopes @ slopes.T))[1][:, 0])
    marked = outline.kinds == outline.kinds.max()
    if not marked.all():
        places, areas = outline.centres[marked] - centre, outline.radii[marked] ** 2
        moments = np.linalg.eigh(places.T * areas @ places)[1]
        for axis in (moments[:, 0], moments[:, -1]):
            yield from _plainest(axis)
