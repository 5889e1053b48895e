"""Finds the folds and branch points on an arc, by cutting it up until each stands alone."""

import math

import numpy as np

from nwplmm_fenicsx.branches import events
from nwplmm_fenicsx.branches.arcs import Arc, Gap, hermite, middle_root
from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.events import Stop
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.spectra.spectrum import MARGIN

MOST_ARCS = 150
# Rounding must not decide on which side of a symmetric arc's middle a cut falls.
MIDDLE = 0.47
# The cuts beside an event lie between these shares of the arc from it.
NEAREST, FARTHEST = 0.02, 0.3
# They lie this many times their own uncertainty from it.
CLEAR = 30.0
# An eigenvalue is resolved if its cubic is a parabola to this share of its size.
RESOLVED = 0.25


class Detector:
    """Examines the arc of one step. All methods are collective."""

    def __init__(self, corrector: Corrector) -> None:
        self._corrector, self._budget = corrector, MOST_ARCS

    def between(self, a: State, b: State) -> list[Stop]:
        """The events strictly between two points, in order, with the other points that it took."""
        arc = Arc(self._corrector, a, b)
        if not arc.length:
            return []
        if not (a.heading and b.heading):
            vertical = a.heading == b.heading and events.on_a_vertical_branch(arc)
            return [vertical] if vertical else []
        if a.flat != b.flat:  # the eigenvalues cannot be paired; the audit sees the index
            if abs(a.index - b.index) > abs(a.flat - b.flat) or a.heading != b.heading:
                raise Gap
            return []
        if a.index != b.index:
            stops = self._crossing(arc)
        elif a.heading != b.heading:
            stops = self._tangency(arc, arc.turning_share())
        elif (share := _dip(arc)) is not None:
            stops = self._tangency(arc, share)
        elif defect(arc) > RESOLVED and arc.length > CLEAR**3 * arc.floor:
            stops = [Stop(state := arc.state(MIDDLE), state)]
        else:
            return []
        self._budget -= 1
        if self._budget < 0:
            raise Gap
        found, last = [], a
        for stop in stops:
            found += [*self.between(last, stop.arriving), stop]
            last = stop.leaving
        return found + self.between(last, b) if stops else []

    def _crossing(self, arc: Arc) -> list[Stop]:
        """The event at which an eigenvalue changes its sign, or else cuts on both sides of it."""
        position = min(arc.a.index, arc.b.index)
        if (ends := arc.eigenvalue(position)) is None:
            return [Stop(state := arc.state(MIDDLE), state)]
        first, last, *rates = ends
        share, secant = middle_root(hermite(*ends)), np.clip(first / (first - last or 1), 0, 1)
        straight = all(0.4 < rate / (last - first or math.inf) < 2.2 for rate in rates)
        if straight and (stop := events.crossing(arc, position, last_resort=False)):
            return [stop]
        if cuts := self._cuts(arc, share, abs(share - secant) / 4 if straight else FARTHEST / 2):
            return cuts
        if (stop := events.crossing(arc, position, last_resort=True)) is None:
            raise Gap
        return [stop]

    def _tangency(self, arc: Arc, share: float) -> list[Stop]:
        """Where an eigenvalue may touch zero: cuts, until it turns out to, or to miss or cross."""
        if cuts := self._cuts(arc, share, 2 * NEAREST):
            return cuts
        stop = events.degenerate(arc, share)
        return [stop] if stop else []

    def _cuts(self, arc: Arc, share: float, width: float) -> list[Stop]:
        """Regular points on both sides of a share; none if rounding allows no shorter arc.

        The corrector is singular at a branch point itself, so an event is approached from outside.
        """
        # A point's uncertainty is in inverse proportion to its distance from a branch point.
        noise = (
            max(arc.a.conditioning.floor * share, arc.b.conditioning.floor * (1 - share))
            / arc.length
        )
        width = max(NEAREST, min(max(width, 5 * arc.error / arc.length), FARTHEST))
        width = max(width, math.sqrt(CLEAR * noise))
        while width <= FARTHEST:
            shares = [each for each in (share - width, share + width) if 0.01 < each < 0.99]
            states = [arc.state(each, arc.place(each, width)) for each in shares]
            if not any(each.singular for each in states):
                return [Stop(each, each) for each in states]
            width *= 2.7
        return []


def defect(arc: Arc) -> float:
    """How far the small eigenvalues are from parabolas along an arc, relative to their size."""
    worst = 0.0
    if (arc.a.renewals, arc.a.flat) != (arc.b.renewals, arc.b.flat):  # they do not compare
        return worst
    for first, last, *rates in _certain_eigenvalues(arc):
        if min(abs(first), abs(last)) < MARGIN / 2:  # larger ones are only rough
            size = abs(first) + abs(last) + (abs(rates[0]) + abs(rates[1])) / 2
            worst = max(worst, abs(last - first - sum(rates) / 2) / size)
    return worst


def _dip(arc: Arc) -> float | None:
    """The share at which an eigenvalue may have reached zero and turned back, if there is one."""
    for ends in _certain_eigenvalues(arc):
        first, last, first_rate, last_rate = np.sign(ends[0]) * np.array(ends)
        if first_rate < 0 < last_rate and (first + first_rate < 0 or last - last_rate < 0):
            return middle_root(np.polyder(hermite(first, last, first_rate, last_rate)).tolist())
    return None


def _certain_eigenvalues(arc: Arc) -> list[list[float]]:
    """The values and rates of those whose signs are known at both ends."""
    a, b = arc.a, arc.b
    return [
        ends
        for k in range(len(a.values))
        if (ends := arc.eigenvalue(k)) and abs(ends[0]) > a.noises[k] and abs(ends[1]) > b.noises[k]
    ]
