"""Invents searches, in the keys of a problem file, so that `solve` can repeat each of them.

A search starts from a known solution, its parent, or from zero. It draws a subgroup of the
parent's isotropy subgroup, and puts a bump on each point of one orbit. Its support is made of lower
solutions in that subgroup's fixed-point subspace. Where the energy is bounded below, it draws a
Morse index in place of a support. If the energy is neither bounded below nor of the kind that the
local minimax method was made for (`Landscape.classical`), both kinds of search are drawn.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from nwplmm_fenicsx.exploring.catalogue import Catalogue, Entry
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.problem.search import HIGHEST_INDEX, Search
from nwplmm_fenicsx.searching.searcher import Searcher
from nwplmm_fenicsx.symmetry.groups import IDENTITY, SignedMap, generated

ZERO = ""  # the name of u = 0 as a parent; no search can have it


@dataclass(frozen=True)
class ProposalThresholds:
    """The odds of the random choices. They decide how soon a class is found, and no result."""

    generators: tuple[int, ...] = (0, 1, 1, 2, 2, 3, 4)
    """The number of generators that are drawn for a subgroup is one of these."""
    largest_subgroup: int = 24
    """A subgroup has at most this order. More bumps than that lead to very high solutions."""
    orbits: tuple[int, ...] = (1, 1, 1, 2, 3)
    """The number of orbits that get bumps is one of these."""
    radii: tuple[float, float] = (0.03, 0.2)
    """The range of a bump's radius, relative to the domain's diameter."""
    by_index: float = 0.4
    """The probability of a search by Morse index, where there are both kinds."""
    near_parent: float = 0.7
    """The probability that a drawn Morse index is the parent's plus one of the `index_steps`."""
    index_steps: tuple[int, ...] = (-1, 0, 1, 1)
    """The steps from the parent's Morse index, which lean upwards."""
    beyond_known: int = 2
    """A drawn Morse index that ignores the parent exceeds the highest known one by at most this."""
    larger_support: float = 0.5
    """The probability that a support takes in more solutions than the parent's did."""
    branch_odds: tuple[float, ...] = (0.8, 0.1, 0.1)
    """The probabilities of 0, 1 and -1 in a search's `branch`, for all but the parent."""
    head_start: int = 4
    """This is added to a parent's numbers of tries and of lower classes, when one is chosen."""


THRESHOLDS = ProposalThresholds()


class Proposer:
    """Proposes searches, the same ones for the same catalogue and tries.

    Only the constructor is collective.
    """

    def __init__(self, catalogue: Catalogue, searcher: Searcher, tries: Mapping[str, int]) -> None:
        landscape, dofs = searcher.landscape, searcher.functional.dofs
        by_index = 1 if landscape.bounded_below else THRESHOLDS.by_index
        self._by_index = 0 if landscape.classical else by_index
        """The probability of a search by Morse index."""
        self._modes, self._zero_solves = len(landscape.modes), landscape.zero_solves
        self._constant = landscape.baseline
        self._constant_index = landscape.index_of_zero if landscape.has_constant_solution else None
        self._catalogue, self._group = catalogue, catalogue.classifier.group
        self._axes, self._diameter = "xyz"[: dofs.axes], dofs.diameter
        self.tries = Counter(tries)
        """The number of searches proposed so far from each parent."""

    def propose(self, name: str, highest_index: int | None) -> tuple[str, Search]:
        """The name of the next parent, and the search from it."""
        entries, parent = self._catalogue.entries, self._next_parent()
        self.tries[parent] += 1
        # The first searches are for the minimum, the ground state and the constant solution.
        if self.tries.total() == 1 and self._by_index:
            return parent, Search(name, goal="minimum")
        if self.tries.total() == 1 + bool(self._by_index) and self._by_index < 1:
            return ZERO, Search(name, positive="true")
        if self.tries.total() == 3 and self._constant_index in range(HIGHEST_INDEX + 1):
            seed, index = [repr(each) for each in self._constant], self._constant_index
            return ZERO, Search(name, seed=seed[0] if len(seed) == 1 else seed, index=index)
        random = np.random.default_rng([[ZERO, *entries].index(parent), self.tries[parent]])
        subgroup = self._subgroup(parent, random)
        support = self._support(entries[parent], subgroup, random) if parent else []
        positive, negative = self._regions(subgroup, random)
        if self._by_index and random.random() < self._by_index:
            index = self._index(parent, highest_index, random)
            return parent, Search(
                name, positive=positive, negative=negative, base=parent or None, index=index
            )
        base = self._base(parent)
        support = [each for each in support if each != base]
        # The parent comes last. Sometimes the first iterate includes the others, too.
        others = random.choice([0, 1, -1], len(support), p=THRESHOLDS.branch_odds).tolist()
        branch = [*others[:-1], 1] if support else None
        return parent, Search(
            name, support=support, positive=positive, negative=negative, branch=branch, base=base
        )

    def _next_parent(self) -> str:
        """Choose the next parent. Low solutions and those with children are tried most."""
        entries, start = self._catalogue.entries, THRESHOLDS.head_start
        children = Counter(entry.solution.parent or ZERO for entry in entries.values())
        rising = [ZERO, *sorted(entries, key=lambda name: _energy(entries[name]))]
        costs = [
            (self.tries[name] + start) * (position + start) / (1 + children[name] / start)
            for position, name in enumerate(rising)
        ]
        return rising[int(np.argmin(costs))]

    def _subgroup(self, parent: str, random: Generator) -> set[SignedMap]:
        """Draw a subgroup of the parent's isotropy subgroup whose fixed-point subspace is not 0.

        Small ones come first, since a solution lies higher the more symmetries it has.
        """
        group, largest = self._group, min(self.tries[parent], THRESHOLDS.largest_subgroup)
        elements = self._catalogue.entries[parent].isotropy_subgroup if parent else group.elements
        if group.sampled_rotations:
            # The mesh's own symmetries hold a search in place on its circle of copies.
            on_mesh = [element for element in elements if group.on_mesh[element.map]]
            elements = elements + on_mesh * (len(elements) // max(len(on_mesh), 1))
        subgroup, generators = {IDENTITY}, list[SignedMap]()
        for _ in range(random.choice(THRESHOLDS.generators)):
            more = [*generators, elements[random.integers(len(elements))]]
            larger = generated(group.table, more, largest)
            if larger and SignedMap(0, -1) not in larger:
                subgroup, generators = larger, more
        return subgroup

    def _support(self, parent: Entry, subgroup: set[SignedMap], random: Generator) -> list[str]:
        """The parent, those of its support that the subgroup fixes, and at times others."""
        inherited = parent.solution.search.get("support", [])
        lower = [
            name
            for name, entry in self._catalogue.entries.items()
            if _energy(entry) < _energy(parent)
            and subgroup.issubset(entry.isotropy_subgroup)
            and entry.solution.morse_index != 0
        ]
        support = [name for name in lower if name in inherited]
        spare = [name for name in lower if name not in inherited]
        room = (parent.solution.morse_index or 1) - 1 - self._modes - len(support)
        if self.tries[parent.solution.name] == 1:
            support += spare[: max(room, 0)]  # the classical choice, for the next Morse index
        elif spare and room > 0 and random.random() < THRESHOLDS.larger_support:
            support += spare[: random.integers(1, room + 1)]
        return [*support, parent.solution.name]

    def _regions(self, subgroup: set[SignedMap], random: Generator) -> list[str | None]:
        """Draw the seed's positive and negative regions: balls on the orbits of random points."""
        points, centre = self._catalogue.classifier.fingerprinter.points, self._group.centre
        digits = 3 - int(np.log10(self._diameter) // 1)  # few enough to read in a problem file
        balls: dict[int, list[str]] = {1: [], -1: []}
        for _ in range(random.choice(THRESHOLDS.orbits)):
            sign = int(random.choice([1, -1]))
            offset = (points[random.integers(len(points))] - centre).round(digits)
            radius = self._diameter * np.exp(random.uniform(*np.log(THRESHOLDS.radii)))
            for element in sorted(subgroup):
                image = centre + self._group.maps[element.map] @ offset
                balls[sign * element.sign].append(self._ball(image, round(radius, digits)))
        return [" or ".join(dict.fromkeys(balls[sign])) or None for sign in (1, -1)]

    def _ball(self, centre: Array, radius: float) -> str:
        """The condition for a ball, with enough digits to keep the symmetry of its orbit."""
        digits = 12 - int(np.log10(self._diameter) // 1)
        squares = (
            f"({axis} {'-' if value >= 0 else '+'} {abs(round(float(value), digits))})^2"
            for axis, value in zip(self._axes, centre, strict=False)
        )
        return f"{' + '.join(squares)} < {radius}^2"

    def _index(self, parent: str, highest: int | None, random: Generator) -> int:
        """Draw a Morse index next to the parent's, or any up to a little above the known ones."""
        known = {name: each.morse_index or 0 for name, each in self._catalogue.solutions.items()}
        index = int(random.integers(max(known.values(), default=0) + THRESHOLDS.beyond_known + 1))
        if parent and random.random() < THRESHOLDS.near_parent:
            index = abs(known[parent] + int(random.choice(THRESHOLDS.index_steps)))
        return min(index, HIGHEST_INDEX if highest is None else highest)

    def _base(self, parent: str) -> str | None:
        """The minimum that the parent is or came from, else the lowest one unless u = 0 solves."""
        solutions = self._catalogue.solutions
        minima = [name for name, each in solutions.items() if each.morse_index == 0]
        if parent in minima:
            return parent
        if parent and (inherited := solutions[parent].search.get("base")) in minima:
            return str(inherited)
        if self._zero_solves or not parent:
            return None
        return min(minima, key=lambda name: _energy(self._catalogue.entries[name]), default=None)


def _energy(entry: Entry) -> float:
    """The energy of a class without its last digits, so that rounding does not decide the order."""
    return float(f"{entry.solution.energy or 0:.7g}")
