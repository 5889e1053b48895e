"""Tells whether two solutions are the same, up to the symmetries that a family has throughout."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point
from nwplmm_fenicsx.exploring.nodal_domains import NodeGraph
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import dots
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.symmetry.classes import Classifier
from nwplmm_fenicsx.symmetry.distance import THRESHOLDS as SAME_SOLUTION
from nwplmm_fenicsx.symmetry.fingerprints import Fingerprint
from nwplmm_fenicsx.symmetry.groups import SignedMap
from nwplmm_fenicsx.symmetry.motions import motions_of


class SymmetryEquivalence:
    """Classifies the solutions of one family. All methods are collective."""

    def __init__(self, family: ParametrizedProblem) -> None:
        self._family = family
        self._classifier = Classifier(family.generic_functional)
        self.exact = self._classifier.exact
        rotations, translations, planes = motions_of(family.generic_functional)
        self.continuous = bool(len(rotations.axes) or len(translations.continuous) or planes)

    def fingerprint(self, place: Point, uncertainty: float) -> Fingerprint:
        """The fingerprint of a point, whose u may be off by the `uncertainty`."""
        functional = self._family.at(place.parameter)
        return self._classifier.fingerprinter.of_point(functional, place.u, uncertainty)

    def are_copies(self, a: Fingerprint, b: Fingerprint, slack: float = 0.0) -> bool:
        """Whether a symmetry takes one to the other, within their uncertainties and the slack."""
        return self._classifier.same_class(a, b, slack)

    def symmetry(self, solution: Fingerprint) -> tuple[str | None, int | None]:
        """The name of a solution's symmetry group, such as D2, and its copies if finite."""
        return (None, 1) if solution.is_zero else self._classifier.describe(solution)

    def group_name(self, point: Point, uncertainty: float) -> str | None:
        """The name of the symmetry group of a point whose u has this uncertainty."""
        return self.symmetry(self.fingerprint(point, uncertainty))[0]

    def classified(self, solution: Solution, place: Point) -> Solution:
        """The solution at a place, with its symmetry, its copies and its nodal domains."""
        symmetry, copies = self.symmetry(self.fingerprint(place, 0.0))
        domains = NodeGraph(self._family.at(place.parameter)).nodal_domains(place.u)
        return replace(solution, symmetry=symmetry, copies=copies, nodal_domains=domains)

    def actions(self, place: Point, uncertainty: float, kernel: list[PETSc.Vec]) -> list[Array]:
        """What the mesh's symmetries that keep a solution do to vectors, orthonormal in L²."""
        family, symmetries, u = self._family, self._family.symmetries, place.u
        duals = [family.weights * x for x in kernel]
        within = SAME_SOLUTION.converged * family.variation(place) + 2 * uncertainty
        return [
            np.array([dots(symmetries.apply(element, x), duals) for x in kernel])
            for element in self._elements
            if symmetries and family.rms(symmetries.apply(element, u) - u) <= within
        ]

    @cached_property
    def _elements(self) -> list[SignedMap]:
        family, symmetries = self._family, self._family.symmetries
        if symmetries is None:
            return []
        noise = next(family.generic_functional.dofs.noise())
        return [
            element
            for element in (
                SignedMap(k, sign) for k in range(len(symmetries.maps)) for sign in (1, -1)
            )
            if symmetries.apply(element, noise) is not None
            and family.generic_functional.commutes_with(partial(symmetries.apply, element))
        ]
