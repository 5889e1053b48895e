"""The symmetries u ↦ ±u ∘ R⁻¹ of a mesh, and the projection onto a fixed-point subspace.

Many solutions are unstable in directions that their symmetry excludes. Rounding errors would grow
along those directions and decide where a search ends, so a search projects them out.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import Subspace, combination, dots
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.symmetry.distance import THRESHOLDS as SAME_SOLUTION
from nwplmm_fenicsx.symmetry.groups import (
    IDENTITY,
    SignedMap,
    generated,
    multiplication_table,
    products,
)
from nwplmm_fenicsx.symmetry.mesh_maps import candidate_maps
from nwplmm_fenicsx.symmetry.permutations import Permutations
from nwplmm_fenicsx.timing import phase


class MeshSymmetries:
    """The reflections and rotations that permute the unknowns of one space.

    Each candidate among the `maps` is verified when it is first used. All methods are collective.
    """

    def __init__(self, dofs: Dofs) -> None:
        self._dofs = dofs
        points = dofs.coordinates
        self.centre = dofs.comm.allreduce(points.sum(axis=1)) / dofs.size
        self._points = (points - self.centre[:, None]) / dofs.diameter
        self.maps = candidate_maps(dofs.comm, self._points)
        self._table = multiplication_table(self.maps)
        self._scatters: dict[int, PETSc.Scatter | None] = {}

    def apply(self, element: SignedMap, vector: PETSc.Vec) -> PETSc.Vec | None:
        """The image of a vector, or None if the mesh lacks this symmetry."""
        if element.map == 0:
            return vector * element.sign
        if element.map not in self._scatters:
            self._scatters[element.map] = self._permutations.scatter(self.maps[element.map])
        if (scatter := self._scatters[element.map]) is None:
            return None
        image = vector.duplicate()
        scatter.scatter(self._on_both_sides(vector), image)
        if self._dofs.periodic:
            image.array_w[self._dofs.periodic.dependent] = 0.0
        if element.sign < 0:
            image.scale(-1.0)
        return image

    def projection(
        self, fixed: Sequence[PETSc.Vec], support: Subspace, within: float = np.inf
    ) -> Callable[[PETSc.Vec], PETSc.Vec] | None:
        """The average over the symmetries that fix these vectors and keep the support space.

        Returns None if only the identity does. `within` bounds how far a symmetry may move the
        first vector, whose own norm is no scale if it holds a constant. The average is a product
        of averages over cosets, which takes 6 permutations and not 47 for the group of a cube.
        """

        def passes(element: SignedMap) -> bool:
            first, *others = fixed
            fixes = partial(self._fixes, element)
            if not (fixes(first, within) and all(map(fixes, others))):
                return False
            parts = (dots(self.apply(element, unit), support.duals) for unit in support.vectors)
            return all(abs(part @ part - 1) <= SAME_SOLUTION.converged**2 for part in parts)

        def average(vector: PETSc.Vec) -> PETSc.Vec:
            with phase("symmetry"):
                for cosets in chain:
                    images = [vector, *(self.apply(element, vector) for element in cosets)]
                    vector = combination(np.full(len(images), 1 / len(images)), images)
            return vector

        _, chain = self._subgroup_chain(fixed[0], passes)
        return average if chain else None

    def isotropy_maps(self, vector: PETSc.Vec) -> Array:
        """The maps, other than the identity, that take a vector to itself or to its negative."""
        group, _ = self._subgroup_chain(vector, partial(self._fixes, vector=vector))
        return self.maps[sorted({each.map for each in group} - {0})]

    def _subgroup_chain(
        self, vector: PETSc.Vec, passes: Callable[[SignedMap], bool]
    ) -> tuple[set[SignedMap], list[list[SignedMap]]]:
        """Grow a group that keeps a vector's moments and passes a test, by smallest extensions.

        Returns the group, and for each step one element of each coset that the step has added.
        """
        candidates = self._keeping_moments(vector)
        group, generators, chain = {IDENTITY}, list[SignedMap](), []
        while candidates := [element for element in candidates if element not in group]:
            extensions = []
            for each in candidates:
                extensions.append((each, generated(self._table, [*generators, each])))
                if len(extensions[-1][1]) == 2 * len(group):  # no extension is smaller
                    break
            element, larger = min(extensions, key=lambda extension: len(extension[1]))
            covered, cosets = set(group), []
            for each in [element, *sorted(larger)]:
                if each not in covered:
                    cosets.append(each)
                    covered |= products(self._table, [each], group)
            if all(map(passes, cosets)):
                group, generators = larger, [*generators, element]
                chain.append(cosets)
            else:
                failed = products(self._table, [element], group)
                candidates = [other for other in candidates if other not in failed]
        return group, chain

    @cached_property
    def _permutations(self) -> Permutations:
        return Permutations(self._dofs, self._points)

    def _on_both_sides(self, vector: PETSc.Vec) -> PETSc.Vec:
        """The vector with its values filled in on the second of two periodic sides."""
        return self._dofs.periodic.matrix @ vector if self._dofs.periodic else vector

    def _keeping_moments(self, vector: PETSc.Vec) -> list[SignedMap]:
        """The elements that keep a vector's moments up to order 2, which is cheap to test."""
        if len(self.maps) == 1:
            return []
        values, points = self._on_both_sides(vector).array_r, self._points
        weighted = points * values
        parts = [[np.abs(values).sum(), values.sum()], weighted.sum(axis=1), weighted @ points.T]
        sums: Array = np.concatenate([np.ravel(part) for part in parts])
        self._dofs.comm.Allreduce(MPI.IN_PLACE, sums)
        moments = sums[1:] / (sums[0] or 1.0)
        first, second = moments[1:4], moments[4:].reshape(3, 3)
        found, allowed = [], 2 * SAME_SOLUTION.converged
        for index, matrix in enumerate(self.maps[1:], start=1):
            image = np.array([moments[0], *matrix @ first, *(matrix @ second @ matrix.T).ravel()])
            signs = [sign for sign in (1, -1) if abs(sign * image - moments).max() < allowed]
            found += [SignedMap(index, sign) for sign in signs]
        return found

    def _fixes(self, element: SignedMap, vector: PETSc.Vec, within: float = np.inf) -> bool:
        """Whether the mesh has a symmetry, and the symmetry leaves a vector as it is."""
        image, allowed = self.apply(element, vector), SAME_SOLUTION.converged * vector.norm()
        return image is not None and (image - vector).norm() <= min(allowed, within)
