"""The symmetries of a problem: maps of its domain that the equation shares, each with a sign.

A mesh often has fewer symmetries than its domain, and then holds slightly different copies of one
solution. So the domain's maps count too, and a round domain's are sampled degree by degree.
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
from nwplmm_fenicsx.symmetry.mesh_maps import is_group, multiplication_table
from nwplmm_fenicsx.symmetry.motions import motions_of
from nwplmm_fenicsx.symmetry.outline import Outline
from nwplmm_fenicsx.symmetry.projection import IDENTITY, Element, Symmetries
from nwplmm_fenicsx.symmetry.rotations import outline_of, turn
from nwplmm_fenicsx.symmetry.subgroups import subgroup

TURNS = {2: 360, 3: 120}  # the rotations that stand for all about one axis, by dimension
HIGHEST_MOMENT = 12


@dataclass(frozen=True, eq=False)
class ProblemGroup:
    centre: Array
    maps: Array
    """Orthogonal matrices about the centre, with the identity first."""
    signs: NDArray[np.bool_]
    """For each map R, whether u ↦ +u ∘ R⁻¹ and whether u ↦ -u ∘ R⁻¹ is a symmetry."""
    exact: NDArray[np.bool_]
    """For each map, whether the discrete problem has it too."""
    spherical: bool
    """Whether all rotations of space are symmetries. `maps` then has those of a cube."""

    @cached_property
    def table(self) -> NDArray[np.intp]:
        return multiplication_table(self.maps)

    @cached_property
    def elements(self) -> list[Element]:
        return signed_maps(self.signs)

    @property
    def round(self) -> bool:
        """Whether `maps` is a sample of all rotations about an axis."""
        return len(self.maps) >= min(TURNS.values())

    def product(self, a: Element, b: Element) -> Element:
        return Element(int(self.table[a.map, b.map]), a.sign * b.sign)


def signed_maps(chosen: NDArray[np.bool_]) -> list[Element]:
    """From a table with a row for each map, and the columns + and -."""
    return [Element(int(index), 1 - 2 * int(odd)) for index, odd in np.argwhere(chosen)]


def problem_group(functional: FiniteElementFunctional) -> ProblemGroup:
    """The largest group among the mesh's own and the usual ones about the centroid. Collective."""
    dofs = functional.dofs
    mesh, ones = Symmetries(dofs), dofs.vector(dofs.zeros() + 1)
    own = np.array([
        matrix for k, matrix in enumerate(mesh.maps) if mesh.apply(Element(k, 1), ones) is not None
    ])  # fmt: skip
    centre, usual, spherical = mesh.centre, list[Array](), False
    if outline := outline_of(functional):
        points, weights = _mass_points(dofs)
        rotations = motions_of(functional).rotations
        centroid = dofs.comm.allreduce(points @ weights) / dofs.comm.allreduce(weights.sum())
        # People write coefficients about round numbers, which a curved mesh's centroid just misses.
        rounded = centroid.round(2 - int(np.log10(dofs.diameter) // 1))
        centre = np.where(abs(rounded - centroid) < outline.tolerance / 2, rounded, centroid)
        if outline.spheres and outline.distortion and not outline.spheres.is_about(centre):
            centre = outline.spheres.centre
        centre = mesh.centre + own.mean(axis=0) @ (centre - mesh.centre)
        if len(rotations.axes) and outline.spheres:
            centre, spherical = rotations.centre, len(rotations.axes) == 3
        points = (points - centre[:, None]) / dofs.diameter
        usual = list(_families(dofs, outline, centre, points, weights))
    best = ProblemGroup(
        centre, np.eye(3)[None], np.array([[False, False]]), np.array([True]), False
    )
    for family in (own, *usual):
        if (spherical and len(family) > 48) or 2 * len(family) <= best.signs.sum():
            continue
        fitting = np.ones(len(family), bool)
        if outline and family is not own:
            # Most maps fail at once on a few points.
            counts = (20, 300 if len(family) > 100 else 5000)
            fitting[:] = [all(outline.keeps(m, centre, n) for n in counts) for m in family]
        if 2 * fitting.sum() > best.signs.sum() and is_group(family):
            group = _shared(functional, mesh, family, fitting, own, centre, spherical)
            best = group if group.signs.sum() > best.signs.sum() else best
    return best


def _shared(
    functional: FiniteElementFunctional,
    mesh: Symmetries,
    family: Array,
    fitting: NDArray[np.bool_],
    own: Array,
    centre: Array,
    spherical: bool,
) -> ProblemGroup:
    """A subgroup of the family that the problem has, of maps that are `fitting` the domain."""
    moves = [Isometry(matrix, centre) for matrix in family]
    of_the_mesh = np.abs(own[:, None] - family).max(axis=(2, 3)).min(axis=0) < 1e-6

    @cache
    def is_exact(element: Element) -> bool:
        """A map may permute the nodes and not the cells, so only the energy can tell."""
        if element == IDENTITY or not of_the_mesh[element.map]:
            return element == IDENTITY
        position = int(np.abs(mesh.maps - family[element.map]).max(axis=(1, 2)).argmin())
        return functional.commutes_with(partial(mesh.apply, Element(position, element.sign)))

    def is_symmetry(element: Element) -> bool:
        shared = functional.is_invariant_under(moves[element.map], element.sign)
        return is_exact(element) if shared is None else shared

    # Of neighbouring maps that all nearly fit, the mesh's own and the plainest are the likeliest.
    plain = np.abs(family - family.round()).max(axis=(1, 2)) < 1e-9
    candidates = sorted(
        signed_maps(np.column_stack([fitting, fitting])),
        key=lambda each: (not of_the_mesh[each.map], not plain[each.map]),
    )
    signs, exact = np.zeros((len(family), 2), bool), np.zeros(len(family), bool)
    for element in sorted(subgroup(multiplication_table(family), candidates, is_symmetry)):
        signs[element.map, int(element.sign < 0)] = True
        exact[element.map] = exact[element.map] or is_exact(element)
    kept = signs.any(axis=1)
    return ProblemGroup(centre, family[kept], signs[kept], exact[kept], spherical)


def _mass_points(dofs: Dofs) -> tuple[Array, Array]:
    quadrature = dofs.quadrature(HIGHEST_MOMENT if dofs.axes == 2 else 2)
    points = [quadrature.evaluate(lambda x, axis=axis: x[axis]).ravel() for axis in range(3)]
    return np.array(points), (quadrature.jacobians * quadrature.weights).ravel()


def _families(
    dofs: Dofs, outline: Outline, centre: Array, points: Array, weights: Array
) -> Iterator[Array]:
    """Groups that the domain's own is likely to be a subgroup of."""
    frames = [np.eye(3)]
    if dofs.axes == 1:
        yield np.array([np.eye(3), np.diag([-1.0, 1, 1])])
        return
    frames += outline.frames
    if dofs.axes == 2:
        # The strongest moment of x + iy has the order of a rotation, and points along a mirror.
        z, orders = points[0] + 1j * points[1], range(2, HIGHEST_MOMENT + 1)
        powers = itertools.accumulate(
            [z] * (HIGHEST_MOMENT - 2), np.multiply, initial=z * z * weights
        )
        sums = np.array([[power.sum(), abs(power).sum()] for power in powers])
        moments = np.divide(*dofs.comm.allreduce(sums).T)
        strongest = int(abs(moments).argmax())
        angle = float(np.angle(moments[strongest])) / orders[strongest]
        axes = frames
    else:
        frames.append(np.linalg.eigh(dofs.comm.allreduce(points * weights @ points.T))[1].T)
        yield from (frame.T @ _cube() @ frame for frame in frames)
        axes = [np.roll(frame, shift, axis=0) for frame in frames for shift in range(3)]
    for frame in axes:
        is_round = outline.keeps(turn(frame[2], 1.0), centre, 5000)
        yield _dihedral(frame, TURNS[dofs.axes] if is_round else 24, dofs.axes)
    if dofs.axes == 2:
        yield _dihedral(turn(np.eye(3)[2], -angle), orders[strongest], 2)


def _dihedral(frame: Array, order: int, dimension: int) -> Array:
    flips = [(1, y, z) for z in ((1, -1) if dimension == 3 else (1,)) for y in (1, -1)]
    turns = [turn(frame[2], 2 * np.pi * step / order) for step in range(order)]
    maps = np.array([each @ frame.T @ np.diag(flip) @ frame for flip in flips for each in turns])
    return np.where(abs(maps) < 1e-14, 0.0, maps)


def _cube() -> Array:
    orders, signs = itertools.permutations(range(3)), itertools.product((1.0, -1.0), repeat=3)
    return np.array(
        [np.diag(sign)[list(order)] for order, sign in itertools.product(orders, signs)]
    )
