"""The branches that leave a singular point: one of each class."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.branches.corrector import Corrector
from nwplmm_fenicsx.branches.equivalence import PointSignature
from nwplmm_fenicsx.branches.parametrized_problem import ParametrizedProblem, Point, Scale
from nwplmm_fenicsx.branches.recorded_points import MODE_ERROR, SAME_ANGLE, Departure
from nwplmm_fenicsx.branches.scales import LARGEST_CHANGE, natural_scale
from nwplmm_fenicsx.branches.state import State
from nwplmm_fenicsx.branches.trace_context import TraceContext
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.minimax.subspace import combination, dots
from nwplmm_fenicsx.symmetry.motions import neutral_modes

# The first step, as a share of the scale. If it fails, it is multiplied by these powers of the
# factor. It is lengthened until its eigenvalues are so many times their uncertainty from zero.
STRIDE, FACTOR, POWERS, MOST_LENGTHENINGS = 0.04, 4.0, (0, -1, -2, -3, 2), 6
ALL_STRIDES = [STRIDE * FACTOR**power for power in POWERS]
MOST_SHORTENINGS, CLEAR = 4, 100.0
TRUSTED = 3.0  # from this factor on, their signs are not in doubt
# It changes the kernel's eigenvalues by a small share of their distance from the next.
GAP = 5.0
# The widest angle between its chord and the tangent at its end; and that of a lengthened one.
STRAIGHT = 0.2, 0.35
# Not every branch has a symmetry to tell it by. So many other directions are tried, for each
# dimension of the kernel beyond the first; and in a thorough search, for each dimension.
TRIALS = 12


class Exit(NamedTuple):
    """A half-branch, by its first point."""

    first: State
    departure: Departure
    nullity: int
    marked: Point
    """A function that shows its symmetries more plainly than that point does."""
    blur: float
    """The uncertainty of that function."""


def at_the_branch_point(family: ParametrizedProblem, origin: Point, first: State) -> State:
    """The state with which a branch leaves a point, on the parabola to its first point."""
    chord = first.place - origin
    tangent = chord * (2 / family.length(chord, first.scale)) - first.tangent
    return replace(first, place=origin, tangent=tangent * (1 / family.length(tangent, first.scale)))


def _is_clear(state: State, factor: float) -> bool:
    return bool((abs(state.values) > factor * state.noises).all())


class _Known(Exception):
    """A trial has led to a class of half-branches that was found before."""


class Switch:
    """Newton's method from short steps away from a singular point. All methods are collective."""

    def __init__(
        self,
        survey: TraceContext,
        state: State,
        kernel: range,
        uncertainty: float,
        *,
        sideways: bool,
    ) -> None:
        """`kernel` are positions in the state's spectrum, and `uncertainty` is that of its u.

        Unless `sideways`, the state's tangent is that of a known branch along which λ changes.
        """
        self._survey, self._family, self._place = survey, survey.family, state.place
        self._state, self._indices, self._uncertainty = state, kernel, uncertainty
        family, modes = self._family, [state.modes[k] for k in kernel]
        self._kernel = self._oriented(modes)
        drift = self._drift(modes) if sideways else state.tangent.u / state.tangent.parameter
        gap = np.abs(np.delete(state.values, kernel)).min(initial=1.0)
        mode = self._kernel[0] / math.sqrt(
            self._kernel[0].dot(family.at(state.place.parameter).dual(self._kernel[0]))
        )
        (self._amplitude, step), _ = natural_scale(
            family, state.place, mode, drift, min(LARGEST_CHANGE, GAP * gap)
        )
        self._onwards = Point(drift * step, step)
        """The way in which λ changes and the kernel plays no part."""
        self._scale = Scale(max(self._amplitude, family.rms(self._onwards.u)), step)
        self._blur = 2 * uncertainty + MODE_ERROR * self._amplitude
        self._sideways, self._seen = sideways, list[PointSignature]()
        self._strides, self._served = ALL_STRIDES, set[float]()

    def exits(self) -> Iterator[list[Exit]]:
        """Each branch that crosses the known one, by one half or by both."""
        if self._sideways:
            yield self._both_halves(self._onwards, self._across(self._onwards, self._state.tangent))
        if self._sideways and len(self._kernel) == 1:
            return
        for number, mix in enumerate(self._mixes()):
            along = self._along(mix)
            if found := self._both_halves(along, self._across(along), only_new=True):
                yield found
                # A linear problem has a vertical branch in every direction of its kernel.
                if not found[0].first.heading and number + 1 >= len(self._kernel):
                    return

    def all_around(self) -> Iterator[list[Exit]]:
        """The branches in many directions of the kernel and λ, which assumes no expansion."""
        count = len(self._kernel)
        angles = np.pi * np.arange(TRIALS) / TRIALS
        ways = np.column_stack([np.sin(angles), np.cos(angles)])
        if count > 1:
            ways = np.random.default_rng(1).normal(size=(2 * TRIALS * count, count + 1))
            ways[0] = np.eye(count + 1)[-1]
        for *mix, last in ways / np.linalg.norm(ways, axis=1, keepdims=True):
            direction = Point(combination(mix, self._kernel) * self._amplitude, 0.0)
            direction += self._onwards * last
            yield self._both_halves(direction, direction)

    def _both_halves(
        self, direction: Point, normal: Point, *, only_new: bool = False
    ) -> list[Exit]:
        """With `only_new`, a half is left out if an earlier one has its direction in the kernel."""
        found: list[Exit] = []
        with suppress(_Known):
            if first := self._exit(direction, normal, only_new):
                found.append(first)
                # Its tangent keeps the other half from a third branch.
                tangent, dot = first.departure.tangent, partial(self._family.dot, scale=self._scale)
                direction = tangent * (dot(direction, normal) / dot(tangent, normal))
            found += filter(None, [self._exit(direction * -1, normal, only_new)])
        return found

    def _exit(self, direction: Point, normal: Point, only_new: bool) -> Exit | None:
        """The half-branch through a plane across the normal, a short step in this direction."""
        if only_new:
            self._check_that_it_is_new(direction)
        strides = self._strides if only_new else ALL_STRIDES
        tried = ((self._first(direction, normal, each, only_new), each) for each in strides)
        found, stride = next((each for each in tried if each[0]), (None, 0.0))
        if found is None:
            return None
        self._served.add(stride)
        farther: Exit | None = found
        longer = stride
        for _ in range(MOST_LENGTHENINGS):
            if farther is None or _is_clear(found.first, CLEAR):
                break
            farther = self._first(direction, normal, longer := longer * FACTOR, False)
            if farther is None or farther.first.singular:
                continue
            near, far = found.first, farther.first
            if _is_clear(near, TRUSTED) and (near.index, near.heading) != (far.index, far.heading):
                break  # it has passed another event
            found, stride = farther, longer
        found = self._before_any_fold(found, direction, normal, stride)
        self._seen.append(self._survey.kinship.fingerprint(found.marked, found.blur))
        return found

    def _before_any_fold(self, found: Exit, direction: Point, normal: Point, stride: float) -> Exit:
        """A nearer first point, if the half-branch sets out one way in λ and has turned back.

        A steep crossing has such a fold beside it, and looks like a pitchfork from beyond that.
        """
        trial: Exit | None = found
        for _ in range(MOST_SHORTENINGS):
            if trial is None or trial.first.singular:
                break
            if trial.first.heading != found.first.heading:
                return trial
            leaving, there = trial.departure.tangent.parameter, trial.first.tangent.parameter
            if leaving * there >= 0:
                break
            share = float(leaving / (leaving - there)) / 2  # halfway to the parabola's vertex
            if not _is_clear(trial.first, TRUSTED / share**2):  # rounding would hide the fold
                break
            trial = self._first(direction, normal, stride := stride * share, False)
        return found

    def _first(self, direction: Point, normal: Point, stride: float, only_new: bool) -> Exit | None:
        family, origin = self._family, self._place
        scale = Scale(*(each * max(stride / STRIDE, 1) for each in self._scale))
        like = Point(origin.u + direction.u, origin.parameter)
        corrector = Corrector(family, self._survey.context, like, self._blur, 0)
        corrector.flat_modes = self._state.flat_modes
        reach = 3 * min(stride, STRIDE) * max(family.length(direction, self._scale), 1)
        place = corrector.correct(origin + direction * stride, normal, reach, scale, tight=True)
        if place is None:
            return None
        chord = place - origin
        if only_new:
            self._check_that_it_is_new(chord * (1 / stride))
        tangent = corrector.tangent(place, chord, scale, tight=True)
        if tangent is None or family.angle(tangent, chord, scale) > STRAIGHT[stride > STRIDE]:
            return None
        marked = self._marked(chord * (1 / stride))
        corrector.nullity = len(neutral_modes(family.at(marked.parameter), marked.u))
        first = corrector.state(
            place, tangent, scale, family.length(chord, scale), flat=self._state.flat
        )
        if not self._indices.start <= first.index <= self._indices.stop:
            return None  # it has passed another event
        leaving = at_the_branch_point(family, origin, first)
        departure = Departure.of(leaving)._replace(kernel=self._kernel)
        return Exit(first, departure, corrector.nullity, marked, self._blur)

    def _along(self, mix: Array) -> Point:
        return Point(combination(mix * (self._amplitude / np.linalg.norm(mix)), self._kernel), 0.0)

    def _across(self, direction: Point, known: Point | None = None) -> Point:
        """The normal of a plane that the known branch does not cross, so that none falls back."""
        family, known = self._family, known or self._onwards
        overlap = family.dot(direction, known, self._scale) / family.length(known, self._scale) ** 2
        return direction - known * overlap

    def _marked(self, direction: Point) -> Point:
        """As far along the direction's part in the kernel as u varies, where classes differ."""
        family, place = self._family, self._place
        inside = direction - self._onwards * (direction.parameter / self._onwards.parameter)
        mix = dots(family.weights * inside.u, self._kernel)
        if np.linalg.norm(mix) < MODE_ERROR * self._amplitude:
            return Point(place.u + direction.u, place.parameter)
        size = max(self._amplitude, 0.6 * family.variation(place))
        return place + self._along(mix) * (size / self._amplitude)

    def _check_that_it_is_new(self, direction: Point) -> None:
        kinship, marked = self._survey.kinship, self._marked(direction)
        own = kinship.fingerprint(marked, self._blur)
        slack = SAME_ANGLE / 10 * self._amplitude
        if any(kinship.are_copies(own, each, slack) for each in self._seen):
            raise _Known

    def _mixes(self) -> Iterator[Array]:
        """First the lines that symmetries fix, on each of which a branch has to leave."""
        count, kinship, lines = len(self._kernel), self._survey.kinship, list[Array]()
        if count > 1:
            actions = kinship.actions(self._place, self._uncertainty, self._kernel)
            moves = [each - np.eye(count) for each in actions]
            for pair in itertools.combinations_with_replacement(moves, min(count - 1, 2)):
                _, sizes, axes = np.linalg.svd(np.vstack([each.T for each in pair]))
                line = axes[-1] * np.sign(axes[-1][np.abs(axes[-1]) > 0.1][0])
                if sizes[-1] < 0.05 < sizes[-2] and not any(line @ x > 0.999 for x in lines):
                    lines.append(line)
        yield from lines or np.eye(count)
        if count > 1 + kinship.continuous:
            # Most of these fail for their direction, which no other stride would mend.
            self._strides = [each for each in ALL_STRIDES if each in self._served] or ALL_STRIDES
            yield from np.random.default_rng(0).normal(size=(TRIALS * (count - 1), count))

    def _drift(self, modes: list[PETSc.Vec]) -> PETSc.Vec:
        """du/dλ across the kernel, from the Hessian with that kernel's eigenvalues put at 1."""
        family, place = self._family, self._place
        slope = family.slope(place, 1e-4 * self._state.scale.parameter, precise=True)
        functional = family.at(place.parameter)
        modes = [*modes, *self._state.flat_modes]
        duals = [functional.dual(x) for x in modes]
        additions = [(dual, dual) for dual in duals]
        drift = functional.solver.solve_updated(
            functional.hessian(place.u), additions, -slope, 1e-6
        )
        if drift is None:
            raise SolverError("the Hessian is singular across its kernel")
        return drift - combination(dots(drift, duals), modes)

    def _oriented(self, modes: list[PETSc.Vec]) -> list[PETSc.Vec]:
        """A basis, orthonormal in L², that does not depend on the eigensolver or the ranks."""
        waves = itertools.islice(self._family.first.dofs.waves(), len(modes))
        gram = np.array([dots(self._family.weights * x, modes) for x in modes])
        frame = np.linalg.inv(np.linalg.cholesky(gram))
        turn, upper = np.linalg.qr(frame @ np.array([dots(wave, modes) for wave in waves]).T)
        return [combination(mix, modes) for mix in (turn * np.sign(upper.diagonal())).T @ frame]
