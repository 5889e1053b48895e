"""Finds the symmetry group of a problem: the signed isometries that keep its domain and its data.

A mesh often has fewer symmetries than its domain, and then it holds slightly different copies of
one solution. So the domain's isometries count too, and a finite sample stands for all rotations.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.isometry import Isometry
from nwplmm_fenicsx.symmetry.groups import (
    IDENTITY,
    SignedMap,
    Table,
    is_group,
    maximal_subgroup,
    multiplication_table,
    rotation_matrix,
    signed_maps,
)
from nwplmm_fenicsx.symmetry.motions import motions_of
from nwplmm_fenicsx.symmetry.outline import MOST_FACETS, Outline, outline_of
from nwplmm_fenicsx.symmetry.projection import MeshSymmetries

# The 48 symmetries of a cube permute the axes and change their signs.
_CUBE = np.array([
    np.diag(signs)[list(order)]
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1.0, -1.0), repeat=3)
])  # fmt: skip


@dataclass(frozen=True)
class ProblemGroupThresholds:
    """Which groups are tried as those of the domain, and on how much of its boundary."""

    rotations_in_2d: int = 360
    """This many rotations stand for all those of the plane. The number has many divisors."""
    rotations_in_3d: int = 120
    """This many rotations stand for all about an axis in space, where each has four flips."""
    polygon_rotations: int = 24
    """The number of rotations that are tried on a domain that is not round, such as a polygon."""
    highest_moment: int = 12
    """The highest order of a plane polygon's rotations that its moments are asked to reveal."""
    facets_if_round: int = 300
    """The number of facets on which each of the many maps of a round domain is tested."""
    same_matrix: float = 1e-6
    """A map of the mesh and one of the domain are equal if their entries differ by less."""


THRESHOLDS = ProblemGroupThresholds()


@dataclass(frozen=True, eq=False)
class ProblemGroup:
    """A finite group of symmetries u ↦ ±u ∘ R⁻¹ of a problem, about one centre."""

    centre: Array
    dimension: int
    maps: Array
    """The orthogonal matrices R, with the identity first."""
    signs: NDArray[np.bool_]
    """For each map R, whether u ↦ +u ∘ R⁻¹ and whether u ↦ -u ∘ R⁻¹ is a symmetry."""
    on_mesh: NDArray[np.bool_]
    """For each map, whether the discrete problem has it too."""
    spherical: bool
    """Whether all rotations of space are symmetries. `maps` then holds only a cube's maps."""

    @cached_property
    def table(self) -> Table:
        return multiplication_table(self.maps)

    @cached_property
    def elements(self) -> list[SignedMap]:
        return signed_maps(self.signs)

    @property
    def has_negation(self) -> bool:
        """Whether u ↦ -u is a symmetry."""
        return bool(self.signs[0, 1])

    @property
    def sampled_rotations(self) -> int:
        """How many of the first `maps` stand for all rotations about an axis; 0 if none do."""
        return _rotations_in(self.dimension) if len(self.maps) >= THRESHOLDS.rotations_in_3d else 0

    @cached_property
    def neighbours(self) -> Table:
        """For each map, its own position, and those one sampled rotation away on either side."""
        if not self.sampled_rotations:
            return self.table[:, :1]
        # A rotation by a small angle lies √2 times that angle from the identity.
        gaps = np.linalg.norm(self.maps - np.eye(3), axis=(1, 2))
        near = np.flatnonzero(gaps < 2 * (2 * np.pi / THRESHOLDS.rotations_in_3d))
        return self.table[:, near[np.argsort(gaps[near])[:3]]]


def problem_group(functional: FiniteElementFunctional) -> ProblemGroup:
    """The largest group of symmetries within the mesh's group or a candidate. It is collective."""
    dofs, outline = functional.dofs, outline_of(functional)
    mesh, ones = MeshSymmetries(dofs), dofs.ones()
    images = (mesh.apply(SignedMap(k, 1), ones) for k in range(len(mesh.maps)))
    mesh_maps = mesh.maps[[each is not None for each in images]]
    centre, candidates, spherical = mesh.centre, list[Array](), False
    if outline:
        points, weights = _quadrature_points(dofs)
        # The mesh's own symmetries have to keep the centre.
        offset = _centre(dofs, outline, points, weights) - centre
        centre = centre + mesh_maps.mean(axis=0) @ offset
        rotations = motions_of(functional).rotations
        if len(rotations.axes) and outline.spheres:
            centre, spherical = rotations.centre, len(rotations.axes) == 3
        points = (points - centre[:, None]) / dofs.diameter
        candidates = list(_candidate_groups(dofs, outline, centre, points, weights))
    best, order = None, 0
    for maps in (mesh_maps, *candidates):
        if (spherical and len(maps) > len(_CUBE)) or 2 * len(maps) <= order:
            continue
        keep_domain = np.ones(len(maps), bool)
        if outline and maps is not mesh_maps:
            is_round = len(maps) >= THRESHOLDS.rotations_in_3d
            # Most maps fail at once, so each is tested on a few facets first.
            counts = 20, THRESHOLDS.facets_if_round if is_round else MOST_FACETS
            keep_domain[:] = [all(outline.keeps(m, centre, n) for n in counts) for m in maps]
        if 2 * keep_domain.sum() > order and is_group(maps):
            found = _symmetries_among(functional, mesh, mesh_maps, maps, keep_domain, centre)
            group = ProblemGroup(centre, dofs.axes, *found, spherical)
            if len(group.elements) > order:
                best, order = group, len(group.elements)
    assert best is not None  # the mesh's own group holds at least the identity
    return best


def _symmetries_among(
    functional: FiniteElementFunctional,
    mesh: MeshSymmetries,
    mesh_maps: Array,
    maps: Array,
    keep_domain: NDArray[np.bool_],
    centre: Array,
) -> tuple[Array, NDArray[np.bool_], NDArray[np.bool_]]:
    """The `maps`, `signs` and `on_mesh` of the subgroup that keeps the domain and the data."""
    isometries = [Isometry(matrix, centre) for matrix in maps]
    gaps = np.abs(mesh_maps[:, None] - maps).max(axis=(2, 3))
    of_mesh = gaps.min(axis=0) < THRESHOLDS.same_matrix

    @cache
    def is_on_mesh(element: SignedMap) -> bool:
        """A map may permute the nodes and not the cells, so only the energy can tell."""
        if element == IDENTITY or not of_mesh[element.map]:
            return element == IDENTITY
        position = int(np.abs(mesh.maps - maps[element.map]).max(axis=(1, 2)).argmin())
        return functional.commutes_with(partial(mesh.apply, SignedMap(position, element.sign)))

    def is_symmetry(element: SignedMap) -> bool:
        is_invariant = functional.is_invariant_under(isometries[element.map], element.sign)
        return is_on_mesh(element) if is_invariant is None else is_invariant

    # Of neighbouring maps that all nearly fit, the likeliest are the mesh's own, and then those
    # that permute the axes.
    permutes_axes = np.abs(maps - maps.round()).max(axis=(1, 2)) < THRESHOLDS.same_matrix
    candidates = sorted(
        signed_maps(np.column_stack([keep_domain, keep_domain])),
        key=lambda each: (not of_mesh[each.map], not permutes_axes[each.map]),
    )
    signs, on_mesh = np.zeros((len(maps), 2), bool), np.zeros(len(maps), bool)
    for element in sorted(maximal_subgroup(multiplication_table(maps), candidates, is_symmetry)):
        signs[element.map, int(element.sign < 0)] = True
        on_mesh[element.map] = on_mesh[element.map] or is_on_mesh(element)
    kept = signs.any(axis=1)
    return maps[kept], signs[kept], on_mesh[kept]


def _quadrature_points(dofs: Dofs) -> tuple[Array, Array]:
    """This rank's points, as rows x, y and z, and weights of a rule for the domain's moments."""
    quadrature = dofs.quadrature(THRESHOLDS.highest_moment if dofs.axes == 2 else 2)
    points = [quadrature.evaluate(lambda x, axis=axis: x[axis]).ravel() for axis in range(3)]
    return np.array(points), (quadrature.jacobians * quadrature.weights).ravel()


def _centre(dofs: Dofs, outline: Outline, points: Array, weights: Array) -> Array:
    """The point that the domain's symmetries are likely to keep. It is collective."""
    centroid = dofs.comm.allreduce(points @ weights) / dofs.comm.allreduce(weights.sum())
    # People write coefficients about round numbers, which a curved mesh's centroid just misses.
    rounded = centroid.round(2 - int(np.log10(dofs.diameter) // 1))
    centre = np.where(abs(rounded - centroid) < outline.tolerance / 2, rounded, centroid)
    if (spheres := outline.spheres) and spheres.distortion and not spheres.is_about(centre):
        return spheres.centre
    return centre


def _candidate_groups(
    dofs: Dofs, outline: Outline, centre: Array, points: Array, weights: Array
) -> Iterator[Array]:
    """Yield groups that are likely to contain that of the domain. It is collective."""
    if dofs.axes == 1:
        yield np.array([np.eye(3), np.diag([-1.0, 1, 1])])
        return
    frames = [np.eye(3), *outline.frames]
    if dofs.axes == 3:
        frames.append(np.linalg.eigh(dofs.comm.allreduce(points * weights @ points.T))[1].T)
        yield from (frame.T @ _CUBE @ frame for frame in frames)
        frames = [np.roll(frame, shift, axis=0) for frame in frames for shift in range(3)]
    for frame in frames:
        is_round = outline.keeps(rotation_matrix(frame[2], 1.0), centre)
        order = _rotations_in(dofs.axes) if is_round else THRESHOLDS.polygon_rotations
        yield _dihedral_group(frame, order, dofs.axes)
    if dofs.axes == 2:
        # The strongest moment of x + iy has the order of a rotation, and points along a mirror.
        z, orders = points[0] + 1j * points[1], range(2, THRESHOLDS.highest_moment + 1)
        powers = itertools.accumulate([z] * (len(orders) - 1), np.multiply, initial=z * z * weights)
        sums = np.array([[power.sum(), abs(power).sum()] for power in powers])
        moments = np.divide(*dofs.comm.allreduce(sums).T)
        strongest = int(abs(moments).argmax())
        angle = float(np.angle(moments[strongest])) / orders[strongest]
        yield _dihedral_group(rotation_matrix(np.eye(3)[2], -angle), orders[strongest], 2)


def _dihedral_group(frame: Array, order: int, dimension: int) -> Array:
    """The group of a regular polygon or prism about the frame's third row, rotations first."""
    flips = [(1, y, z) for z in ((1, -1) if dimension == 3 else (1,)) for y in (1, -1)]
    turns = [rotation_matrix(frame[2], 2 * np.pi * step / order) for step in range(order)]
    maps = np.array([each @ frame.T @ np.diag(flip) @ frame for flip in flips for each in turns])
    return np.where(abs(maps) < 1e-14, 0.0, maps)  # the zeros that rounding has missed


def _rotations_in(dimension: int) -> int:
    return THRESHOLDS.rotations_in_2d if dimension == 2 else THRESHOLDS.rotations_in_3d
