"""Tells whether two solutions are the same, up to the symmetries that a family has throughout."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point
from nwplmm_fenicsx.exploring.nodal_domains import NodeGraph
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import dots
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.spectra.resolution import roughness
from nwplmm_fenicsx.symmetry.classes import EXACT, INEXACT, Classifier, Fingerprint
from nwplmm_fenicsx.symmetry.motions import motions_of
from nwplmm_fenicsx.symmetry.projection import FIXED, Element

# Rounding in the mesh and its quadrature rules lets copies differ by this share of their variation.
ROUNDED = 1e-6


@dataclass(frozen=True, eq=False)
class PointSignature:
    """The numbers of a solution that all its copies share. Sizes are root mean squares."""

    point: Point
    means: Array
    """The mean of each component."""
    variation: float
    """The size of the rest."""
    uncertainty: float
    portraits: dict[float, Fingerprint] = field(default_factory=dict)
    """Those that have been made of it, by their size."""

    @property
    def is_zero(self) -> bool:
        return bool(max(self.variation, *abs(self.means)) <= self.uncertainty)


class SymmetryEquivalence:
    """Classifies the solutions of one family. All methods are collective."""

    def __init__(self, family: ParametrizedProblem) -> None:
        self._family = family
        family.first.set_parameter(family.generic)
        self._classifier = Classifier(family.first)
        self.exact = self._classifier.exact
        rotations, translations, planes = motions_of(family.first)
        self.continuous = bool(len(rotations.axes) or len(translations.continuous) or planes)

    def signature(self, place: Point, uncertainty: float) -> PointSignature:
        """`uncertainty` is how far u may be off."""
        functional, means = self._family.at(place.parameter), []
        dofs, local = functional.dofs, functional.values(place.u).copy()
        for component, weights in zip(dofs.components, self._weights, strict=True):
            means.append(weights.dot(dofs.vector(local)) / (weights.sum() or 1.0))
            local[component.positions] -= means[-1]
        return PointSignature(
            place, np.array(means), self._family.rms(dofs.vector(local)), uncertainty
        )

    def are_copies(self, a: PointSignature, b: PointSignature, slack: float = 0.0) -> bool:
        """Whether a symmetry takes one to the other, within their uncertainties and the slack."""
        size, uncertainty = max(a.variation, b.variation), a.uncertainty + b.uncertainty
        allowed = slack + uncertainty + size * (ROUNDED if self.exact else INEXACT)
        apart = min(np.abs(a.means - sign * b.means).max() for sign in (1, -1))
        if max(apart, abs(a.variation - b.variation)) > allowed:
            return False
        if a.is_zero or b.is_zero:
            return True
        first, second = (self._portrait(each, uncertainty) for each in (a, b))
        return self._classifier.same_class(first, second, slack / max(size, 2 * slack, 1e-300))

    def symmetry(self, solution: PointSignature) -> tuple[str | None, int | None]:
        """The name of its symmetry group, such as D2, and its number of copies, if finite."""
        if solution.is_zero:
            return None, 1
        portrait = self._portrait(solution, solution.uncertainty)
        return self._classifier.describe(portrait, self._classifier.stabilizer(portrait))

    def group_name(self, point: Point, uncertainty: float) -> str | None:
        """The name of the symmetry group of a point whose u has this uncertainty."""
        return self.symmetry(self.signature(point, uncertainty))[0]

    def _portrait(self, solution: PointSignature, uncertainty: float) -> Fingerprint:
        """With its means scaled down to its variation, or they would hide all differences."""
        size = max(solution.variation, uncertainty / EXACT, ROUNDED * abs(solution.means).max())
        if size not in solution.portraits:
            functional, u = self._family.at(solution.point.parameter), solution.point.u
            rough, local = roughness(functional, u), functional.values(u).copy()
            for component, mean in zip(functional.dofs.components, solution.means, strict=True):
                local[component.positions] += size * np.tanh(mean / size) - mean
            solution.portraits[size] = self._classifier.portrait_of(local, rough)
        return solution.portraits[size]

    @cached_property
    def _weights(self) -> list[PETSc.Vec]:
        """Those of the family, on each component alone."""
        dofs, found = self._family.first.dofs, []
        for component in dofs.components:
            (inside := dofs.zeros())[component.positions] = 1.0
            found.append(self._family.weights * dofs.vector(inside))
        return found

    def classified(self, solution: Solution, place: Point) -> Solution:
        """The solution at a place, with its symmetry, its copies and its nodal domains."""
        symmetry, copies = self.symmetry(self.signature(place, 0.0))
        self._family.first.set_parameter(place.parameter)
        domains = self._graph.nodal_domains(place.u)
        return replace(solution, symmetry=symmetry, copies=copies, nodal_domains=domains)

    def actions(self, place: Point, uncertainty: float, kernel: list[PETSc.Vec]) -> list[Array]:
        """What the mesh's symmetries that keep a solution do to vectors, orthonormal in L²."""
        family, symmetries, u = self._family, self._family.symmetries, place.u
        duals = [family.weights * x for x in kernel]
        within = FIXED * family.variation(place) + 2 * uncertainty
        return [
            np.array([dots(symmetries.apply(element, x), duals) for x in kernel])
            for element in self._elements
            if symmetries and family.rms(symmetries.apply(element, u) - u) <= within
        ]

    @cached_property
    def _graph(self) -> NodeGraph:
        return NodeGraph(self._family.first)

    @cached_property
    def _elements(self) -> list[Element]:
        family, symmetries = self._family, self._family.symmetries
        if symmetries is None:
            return []
        family.first.set_parameter(family.generic)
        noise = next(family.first.dofs.noise())
        return [
            element
            for element in (
                Element(k, sign) for k in range(len(symmetries.maps)) for sign in (1, -1)
            )
            if symmetries.apply(element, noise) is not None
            and family.first.commutes_with(partial(symmetries.apply, element))
        ]
