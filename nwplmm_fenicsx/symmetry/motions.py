"""Finds the continuous symmetries of a problem, and the neutral modes that they give a solution.

A solution that such a symmetry moves has a curve of copies as its orbit. The tangent of that curve
is a neutral mode: an eigenvector of the Hessian for the eigenvalue 0. A mesh turns this eigenvalue
into a small one of either sign.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import combination, dots
from nwplmm_fenicsx.spaces.cells import basis, cell_nodes
from nwplmm_fenicsx.spaces.components import Component
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.isometry import Isometry
from nwplmm_fenicsx.spaces.quadrature import CHUNK
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.symmetry.groups import rotation_matrix
from nwplmm_fenicsx.symmetry.outline import Outline, outline_of
from nwplmm_fenicsx.symmetry.translations import Translations, find_translations


@dataclass(frozen=True)
class MotionThresholds:
    """Which rotations are tested, and when one moves a solution. Angles are in radians."""

    generic_angles: tuple[float, ...] = (1.0, 2.4, 0.1)
    """Irrational fractions of a turn stand for all. The small one shows what lies between."""
    difference_angle: float = 1e-4
    """The step of the central difference for how fast a rotation changes the data."""
    same_direction: float = 2e-2
    """A coarse mesh may miss its axis by this angle."""
    least_speed: float = 0.02
    """A solution is fixed if its speed, relative to its slopes and its size, is below this plus its
    squared roughness. The mesh makes even a radial solution move by about that much."""
    sure_speed: float = 0.2
    """A solution that moves faster than this is not fixed, however rough it is."""
    least_variation: float = 1e-5
    """A solution's size is its variation, but at least this fraction of its norm, for noise."""


THRESHOLDS = MotionThresholds()

type Pair = tuple[Component, Component]


class Rotations(NamedTuple):
    """The continuous rotations of a problem."""

    centre: Array
    axes: Array
    """Zero, one or three unit vectors through the centre, as rows."""


class Motions(NamedTuple):
    """The symmetries of a problem that are rotations of space or of components, or translations."""

    rotations: Rotations
    translations: Translations
    component_pairs: list[Pair]
    """The pairs of a system's components that may be rotated into each other."""


_known: WeakKeyDictionary[FiniteElementFunctional, Motions] = WeakKeyDictionary()


def motions_of(functional: FiniteElementFunctional) -> Motions:
    """Find the continuous symmetries of a problem, once. The first call is collective."""
    functional = functional.generic or functional  # the same for all values of the parameter
    if functional not in _known:
        dofs = functional.dofs
        pairs = [
            pair
            for pair in itertools.combinations(dofs.components, 2)
            if pair[0].space.ufl_element() == pair[1].space.ufl_element()
            and functional.commutes_with(
                partial(_rotate_components, dofs, pair, np.cos(1), np.sin(1), 1)
            )
        ]
        outline = outline_of(functional) if dofs.axes > 1 or dofs.periodic else None
        found = find_rotations(functional, outline), find_translations(functional, outline)
        _known[functional] = Motions(*found, pairs)
    return _known[functional]


def neutral_modes(
    functional: FiniteElementFunctional, u: PETSc.Vec, count: int | None = None
) -> list[PETSc.Vec]:
    """The independent directions in which symmetries move u, orthonormal in L². It is collective.

    With a `count`, it returns so many of the fastest directions, however slowly u moves.
    """
    dofs, (rotations, translations, pairs) = functional.dofs, motions_of(functional)
    if count == 0 or not (len(rotations.axes) or len(translations.continuous) or pairs):
        return []

    def square(vector: PETSc.Vec) -> float:
        return float(vector.dot(dofs.weighted(vector)))

    whole = dofs.vector(functional.values(u))
    if not (size := square(whole)):
        return []
    velocities = [_rotate_components(dofs, pair, 0, 1, 0, whole) / np.sqrt(size) for pair in pairs]
    if len(rotations.axes) or len(translations.continuous):
        size = max(square(functional.variation(u)), THRESHOLDS.least_variation**2 * size)
        slopes = _slopes(dofs, functional.values(u).copy())
        steepness = np.linalg.norm(slopes, axis=0)
    if len(rotations.axes):
        offsets = dofs.coordinates - rotations.centre[:, None]
        scale = np.sqrt(size + square(dofs.vector(np.linalg.norm(offsets, axis=0) * steepness)))
        rotating = rotations.axes @ np.cross(offsets, slopes, axis=0)
        velocities += [dofs.vector(values / scale) for values in rotating]
    for half_period in translations.continuous / 2:
        scale = np.sqrt(size + square(dofs.vector(np.linalg.norm(half_period) * steepness)))
        velocities.append(dofs.vector(half_period @ slopes / scale))
    gram = np.array([dots(dofs.weighted(each), velocities) for each in velocities])
    squares, directions = np.linalg.eigh(gram)
    least = min(THRESHOLDS.least_speed + roughness(functional, u) ** 2, THRESHOLDS.sure_speed)
    speeds = np.sqrt(squares.clip(1e-300))
    moving = np.flatnonzero(speeds > least) if count is None else range(len(speeds))[-count:]
    return [combination(directions[:, k] / speeds[k], velocities) for k in moving]


def _rotate_components(
    dofs: Dofs, pair: Pair, cosine: float, sine: float, others: float, u: PETSc.Vec
) -> PETSc.Vec:
    """Rotate two components of u into each other, and multiply the rest by `others`."""
    values = dofs.local(u)
    positions = np.arange(len(values))
    a, b = (positions[part.positions][part.space.dofmap.list] for part in pair)
    mixed = others * values
    mixed[a] = cosine * values[a] - sine * values[b]
    mixed[b] = sine * values[a] + cosine * values[b]
    return dofs.vector(mixed)


def _slopes(dofs: Dofs, values: Array) -> Array:
    """The rows ∂u/∂x, ∂u/∂y and ∂u/∂z at the own unknowns, each averaged over its cells."""
    mesh = dofs.space.mesh
    geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    sums = np.zeros((4, len(values)))
    for component in dofs.components:
        element = component.space.ufl_element().basix_element
        of_u, of_x = (basis(each, element.points, 1)[1:] for each in (element, geometry))
        positions = np.arange(len(values))[component.positions][component.space.dofmap.list[:count]]
        step = max(CHUNK // element.dim, 1)
        for first in range(0, count, step):
            chunk = positions[first : first + step]
            nodes = mesh.geometry.x[cell_nodes(mesh)[first : first + len(chunk)]]
            tangents = np.einsum("dpn,cnk->cpdk", of_x, nodes - nodes[:, :1], optimize=True)
            rates = np.einsum("dpn,cn->cpd", of_u, values[chunk], optimize=True)
            weights = np.linalg.solve(tangents @ tangents.swapaxes(2, 3), rates[..., None])
            slopes = (weights * tangents).sum(axis=2).reshape(-1, 3)
            for row, addends in zip(sums, [*slopes.T, 1.0], strict=True):
                np.add.at(row, chunk.ravel(), addends)
    totals = np.array([dofs.accumulated(row)[: dofs.owned].copy() for row in sums])
    return totals[:3] / totals[3].clip(1)


def find_rotations(functional: FiniteElementFunctional, outline: Outline | None) -> Rotations:
    """Find the rotations that keep a problem's boundary and data. It is collective."""
    dofs, none = functional.dofs, Rotations(np.zeros(3), np.zeros((0, 3)))
    if dofs.axes == 1 or dofs.periodic or outline is None or outline.axis is None:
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
    rounded = (point.round(digits + more) for more in range(8))
    roundest = next((x for x in rounded if np.linalg.norm(x - point) <= uncertainty), point)
    return [point] if np.array_equal(roundest, point) else [roundest, point]


def _rounded_directions(axis: Array) -> list[Array]:
    """The nearby direction of the smallest integers up to 12, if any, and then the fitted axis."""
    factors = np.arange(1, 13)
    multiples = np.round(np.outer(factors, axis / np.abs(axis).max()))
    units = multiples / np.linalg.norm(multiples, axis=1, keepdims=True)
    return [*units[np.linalg.norm(units - axis, axis=1) < THRESHOLDS.same_direction][:1], axis]


def _principal_axes(outline: Outline) -> list[Array]:
    """The rounded principal axes of a boundary that is nearly round."""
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
