"""The signed symmetries u ↦ ±u ∘ R⁻¹ of a mesh, and the class of functions that some of them fix.

Most of the paper's solutions are unstable in directions that their symmetry excludes. Rounding
errors would grow along those, and decide where a search ends.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import Subspace, combination, dots
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.symmetry.mesh_maps import candidate_maps, multiplication_table
from nwplmm_fenicsx.symmetry.permutations import Permutations
from nwplmm_fenicsx.timing import phase

# A vector that a symmetry moves by less than this fraction counts as fixed.
FIXED = 1e-3


class Element(NamedTuple):
    map: int
    sign: int


IDENTITY = Element(0, 1)


class Symmetries:
    """The symmetries of one space, each looked for when it is first needed. Collective."""

    def __init__(self, dofs: Dofs) -> None:
        self._dofs = dofs
        points = dofs.coordinates
        self.centre = dofs.comm.allreduce(points.sum(axis=1)) / dofs.size
        self._points = (points - self.centre[:, None]) / dofs.diameter
        self.maps = candidate_maps(dofs.comm, self._points)
        self._table = multiplication_table(self.maps)
        self._scatters: dict[int, PETSc.Scatter | None] = {}

    def apply(self, element: Element, vector: PETSc.Vec) -> PETSc.Vec | None:
        """The vector's image; None if the mesh lacks this symmetry."""
        if element.map == 0:
            return vector * element.sign
        if element.map not in self._scatters:
            self._scatters[element.map] = self._permutations.scatter(self.maps[element.map])
        if (scatter := self._scatters[element.map]) is None:
            return None
        image = vector.duplicate()
        scatter.scatter(self._whole(vector), image)
        if self._dofs.ties:
            image.array_w[self._dofs.ties.dependent] = 0.0
        if element.sign < 0:
            image.scale(-1.0)
        return image

    def projection(
        self, fixed: Sequence[PETSc.Vec], support: Subspace, within: float = np.inf
    ) -> Callable[[PETSc.Vec], PETSc.Vec] | None:
        """The average over all symmetries that fix these vectors and map L onto itself.

        `within` bounds how far they move the first vector, where its own norm is no scale.
        The group is built as a chain of subgroups. Its average is then a product of averages
        over cosets, which takes 6 permutations and not 47 for the symmetries of a cube.
        """
        keeps = partial(self._keeps, fixed=fixed, support=support, within=within)
        stages = self._chain(self._plausible(fixed[0]), keeps)[1]

        def average(vector: PETSc.Vec) -> PETSc.Vec:
            with phase("symmetry"):
                for cosets in stages:
                    images = [vector, *(self.apply(element, vector) for element in cosets)]
                    vector = combination(np.full(len(images), 1 / len(images)), images)
            return vector

        return average if stages else None

    def keeping(self, vector: PETSc.Vec) -> Array:
        """The maps, other than the identity, that take the vector to itself or to its negative."""
        group = self._chain(self._plausible(vector), partial(self._fixes, vector=vector))[0]
        return self.maps[sorted({each.map for each in group} - {0})]

    def _chain(
        self, candidates: list[Element], passes: Callable[[Element], bool]
    ) -> tuple[set[Element], list[list[Element]]]:
        """A group of elements that pass, and the cosets that each subgroup adds to the last."""
        group, stages = {IDENTITY}, []
        while candidates := [element for element in candidates if element not in group]:
            element, larger = self._smallest_extension(group, candidates)
            cosets = self._cosets(group, larger, element)
            if all(map(passes, cosets)):
                group = larger
                stages.append(cosets)
            else:
                useless = {element, *(self._product(element, member) for member in group)}
                candidates = [other for other in candidates if other not in useless]
        return group, stages

    @cached_property
    def _permutations(self) -> Permutations:
        return Permutations(self._dofs, self._points)

    def _whole(self, vector: PETSc.Vec) -> PETSc.Vec:
        """With its values on both of two periodic sides."""
        return self._dofs.ties.matrix @ vector if self._dofs.ties else vector

    def _plausible(self, vector: PETSc.Vec) -> list[Element]:
        """The elements that keep the vector's first moments, which is cheap to test."""
        if len(self.maps) == 1:
            return []
        values, points = self._whole(vector).array_r, self._points
        weighted = points * values
        parts = [[np.abs(values).sum(), values.sum()], weighted.sum(axis=1), weighted @ points.T]
        sums: Array = np.concatenate([np.ravel(part) for part in parts])
        self._dofs.comm.Allreduce(MPI.IN_PLACE, sums)
        moments = sums[1:] / (sums[0] or 1.0)
        first, second = moments[1:4], moments[4:].reshape(3, 3)
        plausible = []
        for index, matrix in enumerate(self.maps[1:], start=1):
            image = np.array([moments[0], *matrix @ first, *(matrix @ second @ matrix.T).ravel()])
            signs = [sign for sign in (1, -1) if abs(sign * image - moments).max() < 2 * FIXED]
            plausible += [Element(index, sign) for sign in signs]
        return plausible

    def _fixes(self, element: Element, vector: PETSc.Vec, within: float = np.inf) -> bool:
        image = self.apply(element, vector)
        return image is not None and (image - vector).norm() <= min(FIXED * vector.norm(), within)

    def _keeps(
        self, element: Element, fixed: Sequence[PETSc.Vec], support: Subspace, within: float
    ) -> bool:
        first, *others = fixed
        if not (
            self._fixes(element, first, within) and all(self._fixes(element, x) for x in others)
        ):
            return False
        shadows = (dots(self.apply(element, unit), support.duals) for unit in support.vectors)
        return all(abs(shadow @ shadow - 1) <= FIXED**2 for shadow in shadows)

    def _product(self, a: Element, b: Element) -> Element:
        return Element(int(self._table[a.map, b.map]), a.sign * b.sign)

    def _smallest_extension(
        self, group: set[Element], candidates: list[Element]
    ) -> tuple[Element, set[Element]]:
        extensions = []
        for element in candidates:
            larger, fresh = set(group), {element}
            while fresh:
                larger |= fresh
                fresh = {self._product(a, b) for a in fresh for b in (*group, element)} - larger
                fresh |= {self._product(a, element) for a in group} - larger
            if len(larger) == 2 * len(group):
                return element, larger
            extensions.append((element, larger))
        return min(extensions, key=lambda extension: len(extension[1]))

    def _cosets(self, group: set[Element], larger: set[Element], first: Element) -> list[Element]:
        """One element from each left coset of the group but itself."""
        covered, chosen = set(group), []
        for element in [first, *sorted(larger)]:
            if element not in covered:
                chosen.append(element)
                covered |= {self._product(element, member) for member in group}
        return chosen
