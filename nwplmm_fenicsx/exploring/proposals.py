"""Invents searches, in the keys of a problem file, so that `solve` can repeat each of them.

A search starts from a known solution, its parent, or from zero. It picks some of the parent's
symmetries, puts a bump at a point and at all images of that point, and takes as support the
lower solutions that have those symmetries. Where the energy is bounded below, it picks a Morse
index in place of a support. A landscape that is neither this nor the paper's gets both kinds.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from nwplmm_fenicsx.exploring.catalogue import Catalogue, Entry
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.problem.search import HIGHEST_INDEX, Search
from nwplmm_fenicsx.searching.landscape import Landscape
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.symmetry.projection import IDENTITY, Element

ZERO = ""  # the name of u = 0 as a parent; no search can have it
LARGEST_SUBGROUP = 24
BUMP_RADII = 0.03, 0.2  # relative to the domain's diameter
BY_INDEX = 0.4  # the share of such searches, where there are both kinds


class Proposer:
    """Gives the same searches for the same catalogue and tries. It does not communicate."""

    def __init__(
        self, catalogue: Catalogue, dofs: Dofs, landscape: Landscape, tries: Mapping[str, int]
    ) -> None:
        """Making it is collective."""
        self._by_index = 0 if landscape.classical else 1 if landscape.bounded else BY_INDEX
        self._modes, self._zero_solves = len(landscape.modes), landscape.zero_solves
        self._baseline = landscape.baseline
        self._index_of_baseline = landscape.index_of_zero if landscape.lists_zero else None
        self._catalogue, self._group = catalogue, catalogue.classifier.group
        self._axes, self._diameter = "xyz"[: dofs.axes], dofs.diameter
        self.tries = Counter(tries)
        """The number of searches proposed so far from each parent."""

    def propose(self, name: str, highest_index: int | None) -> tuple[str, Search]:
        """The next parent and search."""
        entries = self._catalogue.entries
        parent = self._next_parent()
        self.tries[parent] += 1
        if self.tries.total() == 1 and self._by_index:
            return parent, Search(name, goal="minimum")
        if self.tries.total() == 1 + bool(self._by_index) and self._by_index < 1:
            return ZERO, Search(name, positive="true")
        if self.tries.total() == 3 and self._index_of_baseline in range(HIGHEST_INDEX + 1):
            seed = [repr(each) for each in self._baseline]
            return ZERO, Search(
                name, seed=seed[0] if len(seed) == 1 else seed, index=self._index_of_baseline
            )
        generator = np.random.default_rng([[ZERO, *entries].index(parent), self.tries[parent]])
        symmetries = entries[parent].stabilizer if parent else self._group.elements
        subgroup = self._subgroup(symmetries, min(self.tries[parent], LARGEST_SUBGROUP), generator)
        support = self._support(entries[parent], subgroup, generator) if parent else []
        bumps: dict[int, list[str]] = {1: [], -1: []}
        for _ in range(generator.choice([1, 1, 1, 2, 3])):
            sign = int(generator.choice([1, -1]))
            for image_sign, bump in self._bumps(subgroup, generator):
                bumps[sign * image_sign].append(bump)
        positive, negative = (" or ".join(dict.fromkeys(bumps[sign])) or None for sign in (1, -1))
        if self._by_index and generator.random() < self._by_index:
            index = self._index(parent, highest_index, generator)
            return parent, Search(
                name, positive=positive, negative=negative, base=parent or None, index=index
            )
        base = self._base(parent)
        support = [each for each in support if each != base]
        # The parent comes last. Sometimes the first peak takes in the others, too.
        others = generator.choice([0, 1, -1], len(support), p=[0.8, 0.1, 0.1]).tolist()
        branch = [*others[:-1], 1] if support else None
        return parent, Search(
            name, support=support, positive=positive, negative=negative, branch=branch, base=base
        )

    def _index(self, parent: str, highest: int | None, generator: np.random.Generator) -> int:
        """Next to the parent's, or any up to a little more than those known."""
        known = {name: each.morse_index or 0 for name, each in self._catalogue.solutions.items()}
        index = int(generator.integers(max(known.values(), default=0) + 3))
        if parent and generator.random() < 0.7:
            index = abs(known[parent] + int(generator.choice([-1, 0, 1, 1])))
        return min(index, HIGHEST_INDEX if highest is None else highest)

    def _base(self, parent: str) -> str | None:
        """The minimum that the parent is or came from, or else the lowest one."""
        solutions = self._catalogue.solutions
        minima = [name for name, each in solutions.items() if each.morse_index == 0]
        if parent in minima:
            return parent
        if parent and (inherited := solutions[parent].search.get("base")) in minima:
            return str(inherited)
        if self._zero_solves or not parent:
            return None
        return min(minima, key=lambda name: _energy(self._catalogue.entries[name]), default=None)

    def _next_parent(self) -> str:
        """Low solutions are tried most, and those that have had children longest."""
        entries = self._catalogue.entries
        children = Counter(entry.solution.parent or ZERO for entry in entries.values())
        rising = [ZERO, *sorted(entries, key=lambda name: _energy(entries[name]))]
        costs = [
            (self.tries[name] + 4) * (rank + 4) / (1 + children[name] / 4)
            for rank, name in enumerate(rising)
        ]
        return rising[int(np.argmin(costs))]

    def _subgroup(
        self, symmetries: list[Element], most: int, generator: np.random.Generator
    ) -> set[Element]:
        """Small ones come first: the more symmetries a solution has, the higher it lies."""
        subgroup = {IDENTITY}
        if self._group.round:
            # The mesh's own symmetries hold a search in place on its circle of copies.
            own = [element for element in symmetries if self._group.exact[element.map]]
            symmetries = symmetries + own * (len(symmetries) // max(len(own), 1))
        for _ in range(generator.choice([0, 1, 1, 2, 2, 3, 4])):
            element = symmetries[generator.integers(len(symmetries))]
            larger = fresh = subgroup | {element}
            while fresh and len(larger) <= most:
                fresh = {self._group.product(a, b) for a in larger for b in larger} - larger
                larger = larger | fresh
            if not fresh and Element(0, -1) not in larger:
                subgroup = larger
        return subgroup

    def _support(
        self, parent: Entry, subgroup: set[Element], generator: np.random.Generator
    ) -> list[str]:
        """The parent's own support as far as it has the symmetries, and at times more."""
        inherited = parent.solution.search.get("support", [])
        lower = [
            name
            for name, entry in self._catalogue.entries.items()
            if _energy(entry) < _energy(parent)
            and subgroup <= set(entry.stabilizer)
            and entry.solution.morse_index != 0
        ]
        support = [name for name in lower if name in inherited]
        spare = [name for name in lower if name not in inherited]
        room = (parent.solution.morse_index or 1) - 1 - self._modes - len(support)
        if self.tries[parent.solution.name] == 1:
            support += spare[: max(room, 0)]  # the classical next rung: one index higher
        elif spare and room > 0 and generator.random() < 0.5:
            support += spare[: generator.integers(1, room + 1)]
        return [*support, parent.solution.name]

    def _bumps(
        self, subgroup: set[Element], generator: np.random.Generator
    ) -> list[tuple[int, str]]:
        points, centre = self._catalogue.classifier.points, self._group.centre
        digits = 3 - int(np.log10(self._diameter) // 1)
        offset = (points[generator.integers(len(points))] - centre).round(digits)
        radius = round(self._diameter * np.exp(generator.uniform(*np.log(BUMP_RADII))), digits)
        return [
            (element.sign, self._ball(centre + self._group.maps[element.map] @ offset, radius))
            for element in sorted(subgroup)
        ]

    def _ball(self, centre: Array, radius: float) -> str:
        digits = 12 - int(np.log10(self._diameter) // 1)
        squares = (
            f"({axis} {'-' if place >= 0 else '+'} {abs(round(float(place), digits))})^2"
            for axis, place in zip(self._axes, centre, strict=False)
        )
        return f"{' + '.join(squares)} < {radius}^2"


def _energy(entry: Entry) -> float:
    """Without the last digits, so that rounding does not decide the order."""
    return float(f"{entry.portrait.energy:.7g}")
