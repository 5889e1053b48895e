"""Finds the reflections and rotations that may map a mesh onto itself.

A symmetry keeps the distance from the centre, so it permutes the few points nearest the centre.
Those points give the candidates, and `permutations.py` then tests each on the whole mesh.
"""

import itertools
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.symmetry.groups import is_group


@dataclass(frozen=True)
class MeshMapThresholds:
    """When points and matrices count as equal. Lengths are relative to the domain's diameter."""

    same_length: float = 1e-7
    """Two lengths that differ by less are equal. This allows for a mesher's rounding."""
    different_length: float = 1e-6
    """Two lengths that differ by more are surely different."""
    same_image: float = 1e-5
    """How far a fitted map may miss a point, since the fit amplifies the errors of lengths."""
    matrix_digits: int = 4
    """The decimals to which the entries of a fitted map are trusted."""
    least_height: float = 0.3
    """A well conditioned basis takes points at least this fraction as far off as the farthest."""


THRESHOLDS = MeshMapThresholds()


def candidate_maps(comm: MPI.Comm, points: Array) -> Array:
    """The orthogonal maps that keep the points nearest the origin, with the identity first.

    Any symmetry of all the points, given as rows x, y and z, is among them. It is collective.
    """
    cloud = _central_cloud(comm, points)
    cloud = cloud[np.unique(cloud.round(12) + 0.0, axis=0, return_index=True)[1]]
    _, spread, axes = np.linalg.svd(np.vstack([cloud, np.zeros((3, 3))]), full_matrices=False)
    axes = axes[spread > THRESHOLDS.different_length]
    if not len(axes):
        return np.eye(3)[None]
    flat, digits = cloud @ axes.T, THRESHOLDS.matrix_digits
    maps = [
        axes.T @ matrix @ axes + np.eye(3) - axes.T @ axes
        for matrix in _maps_of_a_basis(flat)
        if _are_same_points(flat, flat @ matrix.T)
    ]
    # Entries near an integer become exact, and the order is the same on any number of ranks.
    maps = [np.where(abs(each - each.round()) < 10.0**-digits, each.round(), each) for each in maps]
    if len(maps) > 120:  # more than an icosahedron has; only those that permute the axes stay
        maps = [each for each in maps if (each == each.round()).all()]
    distinct = {(-each.trace().round(digits), *each.round(digits).flat): each for each in maps}
    group = np.array([distinct[key] for key in sorted(distinct)])
    return group if len(group) and is_group(group) else np.eye(3)[None]


def _central_cloud(comm: MPI.Comm, points: Array) -> Array:
    """The points at the three or more smallest distances from the origin, the same on all ranks."""
    radii = np.sqrt(np.einsum("ij,ij->j", points, points))
    for count in (64, 512, 4096):
        nearest = np.argpartition(radii, count)[:count] if len(radii) > count else slice(None)
        cloud = np.concatenate(comm.allgather(points[:, nearest].T))
        cloud = cloud[np.argsort(np.linalg.norm(cloud, axis=1))]
        if len(cloud) < count:
            break
        steps = np.diff(np.linalg.norm(cloud[:count], axis=1))
        gaps = np.flatnonzero(steps > THRESHOLDS.different_length)
        cloud = cloud[: gaps[-1] + 1 if len(gaps) else 0]
        if len(gaps) >= 3:
            break
    return cloud


def _maps_of_a_basis(cloud: Array) -> list[Array]:
    """All orthogonal maps that take one basis of points of the cloud to other points of it."""
    radii = np.linalg.norm(cloud, axis=1)
    shells = abs(radii[:, None] - radii) < THRESHOLDS.same_length
    basis, rest = [], cloud.copy()
    for _ in range(cloud.shape[1]):
        # A point has few possible images if its shell, the points at its radius, is small.
        heights = np.linalg.norm(rest, axis=1)
        usable = np.flatnonzero(heights >= THRESHOLDS.least_height * heights.max())
        basis.append(point := usable[shells[usable].sum(axis=1).argmin()])
        rest -= np.outer(rest @ rest[point], rest[point]) / heights[point] ** 2
    images: list[tuple[int, ...]] = [()]
    for position, point in enumerate(basis):
        wanted = np.linalg.norm(cloud[basis[:position]] - cloud[point], axis=1)
        shell, longer = np.flatnonzero(shells[point]), []
        for image in itertools.islice(images, 2400):  # a bound on the work
            distances = np.linalg.norm(cloud[shell, None] - cloud[list(image)], axis=-1)
            fits = (abs(distances - wanted) < THRESHOLDS.same_length).all(axis=1)
            longer += [(*image, other) for other in shell[fits]]
        images = longer
    # The singular value decomposition solves the orthogonal Procrustes problem.
    factors = (np.linalg.svd(cloud[list(image)].T @ cloud[basis]) for image in images)
    return [left @ right for left, _, right in factors]


def _are_same_points(a: Array, b: Array) -> bool:
    """Whether two sets of points agree, judged by their heights along a generic direction."""
    direction = np.sqrt([2.0, 3.0, 5.0])[: a.shape[1]]
    return bool(abs(np.sort(a @ direction) - np.sort(b @ direction)).max() < THRESHOLDS.same_image)
