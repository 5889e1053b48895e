"""The nodes and edges by which a trace knows where it has been, so that nothing is traced twice."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.branches.continuation_state import (
    ContinuationState,
    HalfBranch,
    PendingBranchPoint,
    RecordedPoint,
    TracedBranch,
)
from nwplmm_fenicsx.branches.diagram import ComputedPoint, Event
from nwplmm_fenicsx.branches.equivalence import PointSignature, SymmetryEquivalence
from nwplmm_fenicsx.branches.event_errors import EventEstimate
from nwplmm_fenicsx.branches.events import Singularity
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.minimax.subspace import combination, dots

# Two points are the same within this many times their uncertainties.
SAFETY = 3.0
DOUBLE = 10.0  # the audit suspects a double up to this many times further off
# A mesh that lacks a symmetry puts the copies of an event this share of the scale apart.
SPLIT = 3e-3
# Two half-branches are one if their directions in the kernel are within this angle.
SAME_ANGLE = 0.1
MODE_ERROR = 1e-3  # the relative error of a direction in the kernel
# A tangent with a smaller share in the kernel has none.
ACROSS_THE_KERNEL = 1e-2
# Format 2 stores no uncertainties. Its points have about this one, relative to their size.
FORMER_UNCERTAINTY = 1e-6
NEAR_A_LIST = (
    "too close: {:.10g} is within its uncertainty, so the list there may lack solutions beside it"
)


class Departure(NamedTuple):
    """How a branch leaves a point."""

    place: Point
    tangent: Point
    scale: Scale
    side: int
    morse_index: int
    kernel: Sequence[PETSc.Vec] = ()
    """The Hessian's, at a branch point."""

    @classmethod
    def of(cls, state: State, event: Singularity | None = None) -> "Departure":
        """In the direction of the state's tangent."""
        kernel = [state.tangent.u] * (not state.heading)
        if event and not event.turn:
            kernel = [event.state.modes[k] for k in event.kernel]
        return cls(state.place, state.tangent, state.scale, state.heading, state.index, kernel)


def point_at(family: ParametrizedProblem, place: Point, index: int) -> ComputedPoint:
    functional = family.at(place.parameter)
    least, largest = functional.bounds(place.u)
    return ComputedPoint(
        parameter=float(place.parameter),
        energy=float(functional.energy(place.u)),
        max=largest,
        min=least,
        morse_index=index,
        measures=functional.measures(place.u),
    )


def uncertainty_of(state: State) -> Scale:
    """The uncertainty of a solution at a set value."""
    return Scale(state.slack * state.scale.u, state.slack * abs(state.tangent.parameter))


class RecordedPoints:
    """Finds stations and half-branches in a ledger, and adds them. All methods are collective."""

    def __init__(
        self, ledger: ContinuationState, family: ParametrizedProblem, kinship: SymmetryEquivalence
    ) -> None:
        self._ledger, self._family, self._kinship = ledger, family, kinship
        self._fingerprints: dict[int, PointSignature] = {}

    def find(self, state: State) -> int | None:
        """The number of the station of this class at a set value."""

        def fits(station: RecordedPoint) -> bool:
            return station.turn is None and station.index == state.index

        return self._find(state.place, uncertainty_of(state), fits, exact=True)

    def find_event(self, event: Singularity) -> int | None:
        """Two folds in a row may be as good as one solution, but they turn opposite ways."""
        of_u, of_parameter = event.uncertainty
        if not self._kinship.exact:
            of_parameter += SPLIT * min(
                event.state.scale.parameter, abs(event.state.place.parameter)
            )

        def fits(station: RecordedPoint) -> bool:
            return station.turn == event.turn and station.index in event.kernel

        return self._find(event.state.place, Scale(of_u, of_parameter), fits)

    def add(self, state: State, track: TracedBranch, *, listed: bool = False) -> int:
        return self._add(state, state.index, uncertainty_of(state), track, listed)

    def add_event(
        self, event: Singularity, best: EventEstimate, track: TracedBranch, at: Sequence[float]
    ) -> int:
        """`at` holds the values of the parameter at which solutions are listed."""
        ledger, state, kernel = self._ledger, event.state, event.kernel
        there = point_at(best.event.corrector.family, best.event.state.place, kernel.start)
        numbers = {key: value for key, value in asdict(there).items() if key != "morse_index"}
        bar = max(best.error or 0.0, SAFETY * event.uncertainty.parameter)
        within = [NEAR_A_LIST.format(each) for each in at if abs(each - there.parameter) <= bar]
        listed = state.place.parameter in at
        number = self._add(state, kernel.start, event.uncertainty, track, listed)
        ledger.recorded_points[number].turn = event.turn
        ledger.events.append(
            Event(
                kind=event.kind,
                branch=track.name,
                parameter_error=best.error,
                multiplicity=len(kernel),
                notices=(*best.notices, *within),
                **numbers,
            )
        )
        if not event.turn:
            ledger.pending_branch_points.append(
                PendingBranchPoint(
                    number,
                    ledger.store(state.place + state.tangent),
                    [kernel.start, kernel.stop],
                    track.depth + 1,
                    event.corrector.nullity,
                    event.from_the_side,
                    event.degenerate,
                    state.flat,
                )
            )
        return number

    def attach(self, station: int, departure: Departure) -> tuple[int, bool]:
        """The number of a half-branch that leaves a station, and whether it is new."""
        ledger, kinship = self._ledger, self._kinship
        uncertainty, amplitude = self.uncertainty(station).u, self._amplitude(station, departure)
        direction = self._direction(departure, amplitude) if departure.kernel else None
        blur = uncertainty + MODE_ERROR * amplitude / SAFETY
        own = kinship.fingerprint(direction, SAFETY * blur) if direction else None
        for number, known in enumerate(ledger.half_branches):
            alike = known.side in (None, departure.side) and known.index in (
                None,
                departure.morse_index,
            )
            if known.origin != station or known.merged or not alike:
                continue
            if own is None or known.direction_key is None:
                return number, False
            other = self._fingerprint(known.direction_key, blur)
            if kinship.are_copies(own, other, SAME_ANGLE * amplitude):
                return number, False
        new = HalfBranch(station, departure.side, departure.morse_index)
        if direction and own:
            new.direction_key = ledger.store(direction)
            centre = self._fingerprint(ledger.recorded_points[station].point_key, uncertainty)
            (_, many), (_, few) = kinship.symmetry(own), kinship.symmetry(centre)
            new.copies = many // few if departure.side and many and few and not many % few else None
        ledger.half_branches.append(new)
        return len(ledger.half_branches) - 1, True

    def doubles(self) -> list[int]:
        """The stations that are as good as an earlier one, if the uncertainties were too small."""
        found, stations = [], self._ledger.recorded_points
        for number, station in enumerate(stations):
            place, (of_u, of_parameter) = (
                self._ledger.stored_points[station.point_key],
                self.uncertainty(number),
            )

            def fits(other: RecordedPoint, station: RecordedPoint = station) -> bool:
                return (other.turn, other.index) == (station.turn, station.index)

            wider = Scale(DOUBLE * of_u, DOUBLE * of_parameter)
            if self._find(place, wider, fits, exact=station.turn is None) not in (number, None):
                found.append(number)
        return found

    def uncertainty(self, station: int) -> Scale:
        known = self._ledger.recorded_points[station]
        if known.uncertainty:
            return Scale(*known.uncertainty)
        place = self._ledger.stored_points[known.point_key]
        sizes = self._family.rms(place.u), abs(place.parameter)
        return Scale(*(FORMER_UNCERTAINTY * size for size in sizes))

    def _add(
        self, state: State, index: int, uncertainty: Scale, track: TracedBranch, listed: bool
    ) -> int:
        ledger, listed = self._ledger, listed and not self._family.is_zero(state.place)
        ledger.recorded_points.append(
            RecordedPoint(
                ledger.store(state.place), track.name, index, None, listed, [*uncertainty]
            )
        )
        return len(ledger.recorded_points) - 1

    def _find(
        self,
        place: Point,
        uncertainty: Scale,
        fits: Callable[[RecordedPoint], bool],
        *,
        exact: bool = False,
    ) -> int | None:
        """The first station that fits and is the same solution. A set value of λ is `exact`."""
        own = None
        for number, station in enumerate(self._ledger.recorded_points):
            if not fits(station):
                continue
            other, value = (
                self.uncertainty(number),
                self._ledger.stored_points[station.point_key].parameter,
            )
            slack = 0.0 if exact else SAFETY * (uncertainty.parameter + other.parameter)
            if abs(value - place.parameter) <= slack:
                own = own or self._kinship.fingerprint(place, SAFETY * uncertainty.u)
                if self._kinship.are_copies(own, self._fingerprint(station.point_key, other.u)):
                    return number
        return None

    def _fingerprint(self, place: int, uncertainty: float) -> PointSignature:
        if place not in self._fingerprints:
            known = self._ledger.stored_points[place]
            self._fingerprints[place] = self._kinship.fingerprint(known, SAFETY * uncertainty)
        return self._fingerprints[place]

    def _amplitude(self, station: int, departure: Departure) -> float:
        """About as large as u varies, so that classes differ plainly. The first visit fixes it."""
        known = self._ledger.recorded_points[station]
        if known.amplitude is None:
            sizes = departure.scale.u, 0.6 * self._family.variation(departure.place)
            known.amplitude = max(*sizes, 1e4 * self.uncertainty(station).u)
        return known.amplitude

    def _direction(self, departure: Departure, amplitude: float) -> Point:
        """The point, moved by the amplitude along the part of the tangent in the kernel."""
        family, kernel, tangent = self._family, departure.kernel, departure.tangent
        gram = np.array([dots(family.weights * x, kernel) for x in kernel])
        mix = np.linalg.solve(gram, dots(family.weights * tangent.u, kernel))
        size = family.rms(inside := combination(mix, kernel))
        if size <= ACROSS_THE_KERNEL * departure.scale.u * family.length(tangent, departure.scale):
            return departure.place
        return departure.place + Point(inside * (amplitude / size), 0.0)
