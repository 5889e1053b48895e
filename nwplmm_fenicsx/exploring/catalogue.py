"""Keeps one solution of each class that an exploration has found, and recognizes its copies."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from petsc4py import PETSc

from nwplmm_fenicsx.exploring.nodal_domains import NodeGraph
from nwplmm_fenicsx.minimax.record import Iteration
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.symmetry.classes import Classifier
from nwplmm_fenicsx.symmetry.distance import THRESHOLDS
from nwplmm_fenicsx.symmetry.fingerprints import Fingerprint
from nwplmm_fenicsx.symmetry.groups import SignedMap


@dataclass(frozen=True, eq=False)
class Entry:
    """One listed class, with the solution that stands for it."""

    solution: Solution
    fingerprint: Fingerprint
    isotropy_subgroup: list[SignedMap]


class Catalogue:
    """The classes of one level, in the order of their discovery. All methods are collective."""

    def __init__(self, searcher: Searcher) -> None:
        self._searcher, self._graph = searcher, NodeGraph(searcher.functional)
        self.classifier = Classifier(searcher.functional)
        self.entries: dict[str, Entry] = {}
        self._artefacts: list[Fingerprint] = []

    @property
    def solutions(self) -> dict[str, Solution]:
        return {name: entry.solution for name, entry in self.entries.items()}

    @property
    def has_rejected(self) -> bool:
        """Whether an artefact of the mesh has been left out."""
        return bool(self._artefacts)

    def add(self, solution: Solution) -> None:
        """List a solution's class under the solution's name."""
        fingerprint = self._fingerprint(solution)
        isotropy = self.classifier.isotropy_subgroup(fingerprint)
        self.entries[solution.name] = Entry(solution, fingerprint, isotropy)

    def reject(self, solution: Solution) -> None:
        """Remember an artefact of the mesh, so that its copies need no second confirmation."""
        self._artefacts.append(self._fingerprint(solution))

    def is_new(self, solution: Solution, *, with_artefacts: bool = True) -> bool:
        """Whether a solution's class is unknown. Each rank only knows the artefacts that it met."""
        fingerprint, known = self._fingerprint(solution), self._known(with_artefacts)
        return not any(self.classifier.same_class(fingerprint, each) for each in known)

    def is_reached_by(self, record: Iteration, iterate: Callable[[], PETSc.Vec]) -> bool:
        """Whether an unfinished search has as good as reached a known class."""
        if record.gradient_norm**2 > THRESHOLDS.nearly_converged * abs(record.energy):
            return False
        slack = THRESHOLDS.mesh_energy * abs(record.energy)
        near = [each for each in self._known() if abs((each.energy or 0) - record.energy) <= slack]
        if not near:
            return False
        fingerprinter = self.classifier.fingerprinter
        fingerprint = fingerprinter.of_solution(iterate(), record.energy, record.gradient_norm)
        return any(self.classifier.same_class(fingerprint, each) for each in near)

    def are_copies(self, first: Solution, second: Solution) -> bool:
        """Whether two solutions belong to one class, listed or not."""
        return self.classifier.same_class(self._fingerprint(first), self._fingerprint(second))

    def classified(self, solution: Solution) -> Solution:
        """Add the solution's symmetry, its number of copies and its number of nodal domains."""
        symmetry, copies = self.classifier.describe(self._fingerprint(solution))
        domains = self._graph.nodal_domains(self._searcher.vector(solution))
        return replace(solution, symmetry=symmetry, copies=copies, nodal_domains=domains)

    def _known(self, with_artefacts: bool = True) -> list[Fingerprint]:
        listed = [entry.fingerprint for entry in self.entries.values()]
        return listed + self._artefacts if with_artefacts else listed

    def _fingerprint(self, solution: Solution) -> Fingerprint:
        u, fingerprinter = self._searcher.vector(solution), self.classifier.fingerprinter
        return fingerprinter.of_solution(u, solution.energy or 0.0, solution.gradient_norm or 0.0)
