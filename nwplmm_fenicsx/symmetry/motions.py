"""Finds the continuous symmetries of a problem, and the neutral modes that they give a solution.

A solution that such a symmetry moves has a curve of copies as its orbit. The tangent of that curve
is a neutral mode: an eigenvector of the Hessian for the eigenvalue 0. A mesh turns this eigenvalue
into a small one of either sign.
"""

import itertools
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
from nwplmm_fenicsx.spaces.quadrature import CHUNK
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.symmetry.outline import outline_of
from nwplmm_fenicsx.symmetry.rotations import Rotations, find_rotations
from nwplmm_fenicsx.symmetry.translations import Translations, find_translations


@dataclass(frozen=True)
class MotionThresholds:
    """When a symmetry moves a solution. Speeds are relative to the solution's slopes and size."""

    least_speed: float = 0.02
    """A solution is fixed if it moves more slowly than this plus its squared roughness, since the
    mesh makes even a radial solution move by about that much."""
    sure_speed: float = 0.2
    """A solution that moves faster than this is not fixed, however rough it is."""
    least_variation: float = 1e-5
    """The size is the variation, but at least this fraction of the norm, which is a constant's
    noise."""


THRESHOLDS = MotionThresholds()


class Motions(NamedTuple):
    """The symmetries of a problem that are rotations, translations or changes of a phase."""

    rotations: Rotations
    translations: Translations
    planes: list[tuple[Component, Component]]
    """The pairs of a system's components that may be rotated into each other."""


_known: WeakKeyDictionary[FiniteElementFunctional, Motions] = WeakKeyDictionary()


def motions_of(functional: FiniteElementFunctional) -> Motions:
    """Find the continuous symmetries of a problem, once. The first call is collective."""
    functional = functional.generic or functional  # a trace has the same motions at all values
    if functional not in _known:
        dofs = functional.dofs
        planes = [
            pair
            for pair in itertools.combinations(dofs.components, 2)
            if pair[0].space.ufl_element() == pair[1].space.ufl_element()
            and functional.commutes_with(partial(_mixed, dofs, pair, np.cos(1), np.sin(1), 1))
        ]
        outline = outline_of(functional) if dofs.axes > 1 or dofs.ties else None
        found = find_rotations(functional, outline), find_translations(functional, outline)
        _known[functional] = Motions(*found, planes)
    return _known[functional]


def neutral_modes(
    functional: FiniteElementFunctional, u: PETSc.Vec, count: int | None = None
) -> list[PETSc.Vec]:
    """The independent directions in which symmetries move u, orthonormal in L². It is collective.

    With a `count`, it returns so many of the fastest directions, however slowly u moves.
    """
    dofs, (rotations, translations, planes) = functional.dofs, motions_of(functional)
    if count == 0 or not (len(rotations.axes) or len(translations.continuous) or planes):
        return []

    def square(vector: PETSc.Vec) -> float:
        return float(vector.dot(dofs.weighted(vector)))

    whole = dofs.vector(functional.values(u))
    if not (size := square(whole)):
        return []
    velocities = [_mixed(dofs, pair, 0, 1, 0, whole) / np.sqrt(size) for pair in planes]
    if len(rotations.axes) or len(translations.continuous):
        size = max(square(functional.variation(u)), THRESHOLDS.least_variation**2 * size)
        slopes = _slopes(dofs, functional.values(u).copy())
        steepness = np.linalg.norm(slopes, axis=0)
    if len(rotations.axes):
        offsets = dofs.coordinates - rotations.centre[:, None]
        scale = np.sqrt(size + square(dofs.vector(np.linalg.norm(offsets, axis=0) * steepness)))
        rotating = rotations.axes @ np.cross(offsets, slopes, axis=0)
        velocities += [dofs.vector(values / scale) for values in rotating]
    for shift in translations.continuous / 2:
        scale = np.sqrt(size + square(dofs.vector(np.linalg.norm(shift) * steepness)))
        velocities.append(dofs.vector(shift @ slopes / scale))
    gram = np.array([dots(dofs.weighted(each), velocities) for each in velocities])
    squares, directions = np.linalg.eigh(gram)
    least = min(THRESHOLDS.least_speed + roughness(functional, u) ** 2, THRESHOLDS.sure_speed)
    speeds = np.sqrt(squares.clip(1e-300))
    moving = np.flatnonzero(speeds > least) if count is None else range(len(speeds))[-count:]
    return [combination(directions[:, k] / speeds[k], velocities) for k in moving]


def _mixed(
    dofs: Dofs,
    pair: tuple[Component, Component],
    cosine: float,
    sine: float,
    others: float,
    u: PETSc.Vec,
) -> PETSc.Vec:
    """Rotate two components of u into each other, and multiply the rest by `others`."""
    values = dofs.local(u)
    positions = np.arange(len(values))
    a, b = (positions[part.positions][part.space.dofmap.list] for part in pair)
    mixed = others * values
    mixed[a], mixed[b] = (
        cosine * values[a] - sine * values[b],
        sine * values[a] + cosine * values[b],
    )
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
