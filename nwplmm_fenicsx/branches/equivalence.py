"""Equivalence under symmetry, for the points of a problem at all values of its parameter.

Only those symmetries count that the problem has at every value. At a single value it may have more.
"""

from dataclasses import replace
from functools import cached_property, partial

from petsc4py import PETSc

from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point
from nwplmm_fenicsx.exploring.nodal_domains import NodeGraph
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import dot_table
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.symmetry.classes import Classifier
from nwplmm_fenicsx.symmetry.distance import THRESHOLDS as SAME_SOLUTION
from nwplmm_fenicsx.symmetry.fingerprints import Fingerprint
from nwplmm_fenicsx.symmetry.groups import SignedMap
from nwplmm_fenicsx.symmetry.motions import motions_of


class SymmetryEquivalence:
    """Sorts the points of one parametrized problem into classes. All methods are collective."""

    def __init__(self, problem: ParametrizedProblem) -> None:
        self.problem, self._classifier = problem, Classifier(problem.generic_functional)
        self.mesh_is_symmetric = self._classifier.mesh_has_all
        """Whether the mesh has all symmetries of the problem."""
        rotations, translations, planes = motions_of(problem.generic_functional)
        self.continuous = bool(len(rotations.axes) or len(translations.continuous) or planes)
        """Whether the problem has a continuous symmetry."""

    def fingerprint(self, point: Point, uncertainty: float) -> Fingerprint:
        """The fingerprint of a point, whose u may be off by the `uncertainty`."""
        functional = self.problem.at(point.parameter)
        return self._classifier.fingerprinter.of_point(functional, point.u, uncertainty)

    def are_copies(self, a: Fingerprint, b: Fingerprint, slack: float = 0.0) -> bool:
        """Whether a symmetry takes one point to the other, within their uncertainties + slack."""
        return self._classifier.same_class(a, b, slack)

    def symmetry(self, solution: Fingerprint) -> tuple[str | None, int | None]:
        """The name of a solution's symmetry group, such as D2, and its copies if finitely many."""
        return (None, 1) if solution.is_zero else self._classifier.describe(solution)

    def group_name(self, point: Point, uncertainty: float) -> str | None:
        """The name of the symmetry group of a point whose u has this uncertainty."""
        return self.symmetry(self.fingerprint(point, uncertainty))[0]

    def classified(self, solution: Solution, point: Point) -> Solution:
        """The solution at a point, with its symmetry, its copies and its nodal domains added."""
        symmetry, copies = self.symmetry(self.fingerprint(point, 0.0))
        domains = NodeGraph(self.problem.at(point.parameter)).nodal_domains(point.u)
        return replace(solution, symmetry=symmetry, copies=copies, nodal_domains=domains)

    def actions(self, point: Point, uncertainty: float, kernel: list[PETSc.Vec]) -> list[Array]:
        """For each symmetry that keeps a point, the transposed matrix of its action on a kernel.

        The vectors of the `kernel` are orthonormal in L². `uncertainty` is that of the point's u.
        """
        problem, symmetries, u = self.problem, self.problem.symmetries, point.u
        duals = [problem.weights * x for x in kernel]
        within = SAME_SOLUTION.converged * problem.variation(point) + 2 * uncertainty
        return [
            dot_table((symmetries.apply(each, x) for x in kernel), duals)
            for each in self._signed_maps
            if symmetries and problem.rms(symmetries.apply(each, u) - u) <= within
        ]

    @cached_property
    def _signed_maps(self) -> list[SignedMap]:
        """The symmetries of the mesh, with either sign, that are symmetries of the problem too."""
        functional, symmetries = self.problem.generic_functional, self.problem.symmetries
        if symmetries is None:
            return []
        noise = next(functional.dofs.noise())
        every = (SignedMap(k, sign) for k in range(len(symmetries.maps)) for sign in (1, -1))
        return [
            each
            for each in every
            if symmetries.apply(each, noise) is not None
            and functional.commutes_with(partial(symmetries.apply, each))
        ]
