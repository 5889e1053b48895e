"""The classes of solutions that an exploration has found."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from petsc4py import PETSc

from nwplmm_fenicsx.exploring.nodal_domains import NodeGraph
from nwplmm_fenicsx.minimax.record import Iteration
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.symmetry.classes import Classifier, Fingerprint
from nwplmm_fenicsx.symmetry.projection import Element

# ‖g‖² over the energy, from which an iterate is compared with the known classes.
REACHED = 1e-6


@dataclass(frozen=True, eq=False)
class Entry:
    solution: Solution
    portrait: Fingerprint
    stabilizer: list[Element]


class Catalogue:
    """One solution of each class, in the order of discovery. Collective throughout."""

    def __init__(self, searcher: Searcher) -> None:
        self._searcher = searcher
        self.classifier = Classifier(searcher.functional)
        self._graph = NodeGraph(searcher.functional)
        self.entries: dict[str, Entry] = {}
        self._artefacts: list[Fingerprint] = []

    @property
    def solutions(self) -> dict[str, Solution]:
        return {name: entry.solution for name, entry in self.entries.items()}

    def is_new(self, solution: Solution, *, rejected: bool = True) -> bool:
        """Whether its class is neither listed nor `rejected`. Replicas reject apart."""
        portrait = self._portrait(solution)
        by_energy = sorted(
            self._known(rejected), key=lambda known: abs(known.energy - portrait.energy)
        )
        return not any(self.classifier.same_class(portrait, known) for known in by_energy)

    def awaits(self, record: Iteration, u: Callable[[], PETSc.Vec]) -> bool:
        """Whether a search has as good as reached a class that is known already."""
        slack = REACHED * abs(record.energy)
        if record.gradient_norm**2 > slack:
            return False
        near = [each for each in self._known() if abs(each.energy - record.energy) <= 10 * slack]
        if not near:
            return False
        portrait = self.classifier.portrait(u(), record.energy)
        return any(self.classifier.same_class(portrait, each) for each in near)

    def are_copies(self, first: Solution, second: Solution) -> bool:
        return self.classifier.same_class(self._portrait(first), self._portrait(second))

    def reject(self, solution: Solution) -> None:
        """Remember an artefact, so that its copies need no second look."""
        self._artefacts.append(self._portrait(solution))

    @property
    def has_rejected(self) -> bool:
        return bool(self._artefacts)

    def add(self, solution: Solution) -> None:
        portrait = self._portrait(solution)
        self.entries[solution.name] = Entry(
            solution, portrait, self.classifier.stabilizer(portrait)
        )

    def classified(self, solution: Solution) -> Solution:
        """The solution with its symmetry, its copies and its nodal domains."""
        portrait = self._portrait(solution)
        symmetry, copies = self.classifier.describe(portrait, self.classifier.stabilizer(portrait))
        domains = self._graph.nodal_domains(self._searcher.vector(solution))
        return replace(solution, symmetry=symmetry, copies=copies, nodal_domains=domains)

    def _known(self, rejected: bool = True) -> list[Fingerprint]:
        return [entry.portrait for entry in self.entries.values()] + self._artefacts * rejected

    def _portrait(self, solution: Solution) -> Fingerprint:
        return self.classifier.portrait(self._searcher.vector(solution), solution.energy or 0.0)
