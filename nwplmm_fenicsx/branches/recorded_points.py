"""Finds and adds the nodes and edges of the diagram's graph, so that nothing is traced twice.

The nodes are recorded points, and the edges are half-branches. Two points are the same if a
symmetry of the problem takes one to the other within their uncertainties.
"""

from collections.abc import Container, Sequence
from dataclasses import asdict, dataclass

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
from nwplmm_fenicsx.branches.equivalence import SymmetryEquivalence
from nwplmm_fenicsx.branches.event_errors import EventEstimate
from nwplmm_fenicsx.branches.event_location import LocatedEvent
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.minimax.subspace import combination, dot_table, dots
from nwplmm_fenicsx.notices import Kind, Notice
from nwplmm_fenicsx.symmetry.fingerprints import Fingerprint


@dataclass(frozen=True)
class RecordingThresholds:
    """The thresholds for recognizing points and half-branches, and for recording them."""

    safety: float = 3.0
    """Two points are the same within this many times their uncertainties."""
    suspect: float = 10.0
    """The audit suspects a duplicate up to this many times farther off."""
    mesh_splitting: float = 3e-3
    """A mesh that lacks a symmetry puts the copies of an event this fraction of the scale apart."""
    same_angle: float = 0.1
    """Two half-branches are one if their directions in the kernel are within this angle."""
    mode_error: float = 1e-3
    """The relative error of a direction in the kernel."""
    least_kernel_part: float = 1e-2
    """A unit tangent with a smaller part in the kernel counts as having none."""
    variation_fraction: float = 0.6
    """Directions are compared after a move by this fraction of u's variation, where they show."""
    uncertainty_factor: float = 1e4
    """Directions are compared after a move of at least this many times the uncertainty of u."""
    format_2_uncertainty: float = 1e-6
    """Format 2 stores no uncertainties. Its points have about this one, relative to their size."""
    agreement: float = 1e-6
    """The audit's relative tolerance for `max_height`, and for the λ of a point in format 2."""
    sample_distance: float = 0.02
    """Nearer to an event than this fraction of the scale, a point is not typical of its branch."""


THRESHOLDS = RecordingThresholds()


def computed_point(problem: ParametrizedProblem, point: Point, morse_index: int) -> ComputedPoint:
    """The public record of a point of a branch. Collective."""
    functional = problem.at(point.parameter)
    least, largest = functional.bounds(point.u)
    return ComputedPoint(
        parameter=float(point.parameter),
        energy=float(functional.energy(point.u)),
        max=largest,
        min=least,
        morse_index=morse_index,
        measures=functional.measures(point.u),
    )


def uncertainty_of(state: State) -> Scale:
    """The uncertainty of a solution at a prescribed value, which grows near a fold."""
    along = state.uncertainty_along
    return Scale(along * state.scale.u, along * abs(state.tangent.parameter))


class RecordedPoints:
    """Finds and adds recorded points and half-branches, by number. All methods are collective."""

    def __init__(self, progress: ContinuationState, equivalence: SymmetryEquivalence) -> None:
        self._progress, self._equivalence = progress, equivalence
        self._problem = equivalence.problem
        self._fingerprints: dict[int, Fingerprint] = {}

    def find(self, state: State) -> int | None:
        """The recorded point that is the same as a solution at a target value, if there is one."""
        return self._find(state.point, uncertainty_of(state), None, [state.index])

    def find_event(self, event: LocatedEvent) -> int | None:
        """The recorded point that is the same as an event, if there is one."""
        state, (of_u, of_parameter) = event.state, event.uncertainty
        if not self._equivalence.mesh_is_symmetric:
            size = min(state.scale.parameter, abs(state.point.parameter))
            of_parameter += THRESHOLDS.mesh_splitting * size
        return self._find(state.point, Scale(of_u, of_parameter), event.turn, event.kernel)

    def add(self, state: State, branch: TracedBranch, *, listed: bool = False) -> int:
        """Record a solution at a target value."""
        key, points = self._progress.store(state.point), self._progress.recorded_points
        listed = listed and not self._problem.is_zero(state.point)
        uncertainty = [*uncertainty_of(state)]
        points.append(RecordedPoint(key, branch.name, state.index, None, listed, uncertainty))
        return len(points) - 1

    def add_event(
        self,
        event: LocatedEvent,
        estimate: EventEstimate,
        branch: TracedBranch,
        listed_values: Sequence[float],
    ) -> int:
        """Record an event. A branch point then waits for branch switching."""
        progress, state, kernel, best = self._progress, event.state, event.kernel, estimate.event
        numbers = asdict(computed_point(best.corrector.problem, best.state.point, kernel.start))
        del numbers["morse_index"]
        bar = max(estimate.error or 0.0, THRESHOLDS.safety * event.uncertainty.parameter)
        close = [each for each in listed_values if abs(each - numbers["parameter"]) <= bar]
        listed = state.point.parameter in listed_values and not self._problem.is_zero(state.point)
        number, key = len(progress.recorded_points), progress.store(state.point)
        progress.recorded_points.append(
            RecordedPoint(key, branch.name, kernel.start, event.turn, listed, [*event.uncertainty])
        )
        progress.events.append(
            Event(
                kind="fold" if event.turn else "branch-point",
                branch=branch.name,
                parameter_error=estimate.error,
                multiplicity=len(kernel),
                notices=(*estimate.notices, *(Notice(Kind.TOO_CLOSE, value=x) for x in close)),
                **numbers,
            )
        )
        if not event.turn:
            pending = PendingBranchPoint(
                origin=number,
                ahead_key=progress.store(state.point + state.tangent),
                kernel=[kernel.start, kernel.stop],
                depth=branch.depth + 1,
                nullity=event.corrector.nullity,
                vertical_tangent=event.vertical_tangent,
                degenerate=event.degenerate,
                flat_count=state.flat_count,
            )
            progress.pending_branch_points.append(pending)
        return number

    def half_branch(
        self, origin: int, leaving: State, kernel: Sequence[PETSc.Vec] = ()
    ) -> tuple[int, bool]:
        """The half-branch that leaves a recorded point along a tangent, and whether it is new.

        A new one is recorded. `kernel` is that of the Hessian, if the point is a branch point.
        """
        progress, equivalence = self._progress, self._equivalence
        kernel = kernel or [leaving.tangent.u] * (not leaving.heading)
        uncertainty, amplitude = self.uncertainty(origin).u, self._amplitude(origin, leaving)
        move_error = uncertainty + THRESHOLDS.mode_error * amplitude / THRESHOLDS.safety
        own = None
        if kernel:
            direction = self._along_the_kernel(leaving, kernel, amplitude)
            own = equivalence.fingerprint(direction, THRESHOLDS.safety * move_error)
        for number, known in enumerate(progress.half_branches):
            alike = known.side in (None, leaving.heading) and known.index in (None, leaving.index)
            if known.origin != origin or known.merged or not alike:
                continue
            if own is None or known.direction_key is None:
                return number, False
            other = self._fingerprint(known.direction_key, move_error)
            if equivalence.are_copies(own, other, THRESHOLDS.same_angle * amplitude):
                return number, False
        new = HalfBranch(origin, leaving.heading, leaving.index)
        if own:
            new.direction_key = progress.store(direction)
            centre = self._fingerprint(progress.recorded_points[origin].point_key, uncertainty)
            # The half-branch's copies are divided among those of the branch point.
            (_, many), (_, few) = equivalence.symmetry(own), equivalence.symmetry(centre)
            new.copies = many // few if new.side and many and few and not many % few else None
        progress.half_branches.append(new)
        return len(progress.half_branches) - 1, True

    def duplicates(self) -> list[int]:
        """The recorded points that repeat an earlier one within widened uncertainties."""
        found = []
        for number, each in enumerate(self._progress.recorded_points):
            wider = Scale(*(THRESHOLDS.suspect * x for x in self.uncertainty(number)))
            first = self._find(self._progress.point_of(number), wider, each.turn, [each.index])
            found += [number] * (first not in (number, None))
        return found

    def uncertainty(self, number: int) -> Scale:
        """The uncertainty of a recorded point."""
        if stored := self._progress.recorded_points[number].uncertainty:
            return Scale(*stored)
        point, relative = self._progress.point_of(number), THRESHOLDS.format_2_uncertainty
        return Scale(relative * self._problem.rms(point.u), relative * abs(point.parameter))

    def _find(
        self, point: Point, uncertainty: Scale, turn: int | None, indices: Container[int]
    ) -> int | None:
        """The first recorded point with this `turn` and Morse index that is the same solution.

        Two folds in a row may be as good as one solution, but they turn opposite ways.
        """
        own, safety = None, THRESHOLDS.safety
        for number, known in enumerate(self._progress.recorded_points):
            if known.turn != turn or known.index not in indices:
                continue
            other, value = self.uncertainty(number), self._progress.point_of(number).parameter
            # The λ of a point that is no event is a target value, and so is exact.
            slack = 0.0 if turn is None else safety * (uncertainty.parameter + other.parameter)
            if abs(value - point.parameter) <= slack:
                own = own or self._equivalence.fingerprint(point, safety * uncertainty.u)
                if self._equivalence.are_copies(own, self._fingerprint(known.point_key, other.u)):
                    return number
        return None

    def _fingerprint(self, key: int, uncertainty: float) -> Fingerprint:
        if key not in self._fingerprints:
            point, bound = self._progress.stored_points[key], THRESHOLDS.safety * uncertainty
            self._fingerprints[key] = self._equivalence.fingerprint(point, bound)
        return self._fingerprints[key]

    def _amplitude(self, number: int, leaving: State) -> float:
        """The `RecordedPoint.amplitude`, which the first visit to the point fixes."""
        known = self._progress.recorded_points[number]
        if known.amplitude is None:
            known.amplitude = max(
                leaving.scale.u,
                THRESHOLDS.variation_fraction * self._problem.variation(leaving.point),
                THRESHOLDS.uncertainty_factor * self.uncertainty(number).u,
            )
        return known.amplitude

    def _along_the_kernel(
        self, leaving: State, kernel: Sequence[PETSc.Vec], amplitude: float
    ) -> Point:
        """The point of a state, moved by the amplitude along its tangent's part in the kernel."""
        problem, tangent, scale = self._problem, leaving.tangent, leaving.scale
        gram = dot_table((problem.weights * x for x in kernel), kernel)
        coefficients = np.linalg.solve(gram, dots(problem.weights * tangent.u, kernel))
        size = problem.rms(part := combination(coefficients, kernel))
        if size <= THRESHOLDS.least_kernel_part * scale.u * problem.length(tangent, scale):
            return leaving.point
        return leaving.point + Point(part * (amplitude / size), 0.0)
