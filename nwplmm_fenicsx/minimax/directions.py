"""The descent directions of the local minimax method: those of Liu, Xie and Yi, and L-BFGS.

A direction is any callable `direction(point, memory)` that returns a new vector. `memory` is a
dict that is empty when a search starts or restarts. The loop applies Π_k to the result, the
projection onto the orthogonal complement of [L, v_k].
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from nwplmm_fenicsx.minimax.iterate import Iterate
from nwplmm_fenicsx.minimax.subspace import combination, dots

type Memory = dict[str, Any]
type Direction = Callable[[Point, Memory], PETSc.Vec]

BETAS = ("fletcher-reeves", "polak-ribiere", "hestenes-stiefel", "dai-yuan")


class Point:
    """An iterate, as a direction sees it. Its vectors must not be changed.

    Attributes:
        u: The iterate w = p(v) = t v + w^L.
        v: The unit vector that it is the peak of.
        t: The coefficient of v.
        norm: ‖w‖.
        energy: E(w).
        derivative: E′(w); its dot product with any d is ⟨E′(w), d⟩.
        gradient: The Riesz representative g of E′(w).
        gradient_norm: ‖g‖.
        step: The `size`, `direction` and `t_hat` of the step that led here; None at first.
    """

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self.u, self.v, self.t, self.norm = iterate.u, iterate.v, iterate.t, iterate.norm
        self.energy, self.derivative, self.step = iterate.energy, iterate.derivative, iterate.step
        self.gradient, self.gradient_norm = iterate.gradient, iterate.gradient_norm

    @property
    def residual(self) -> float:
        """The largest pointwise residual of the equation. The first use is collective."""
        return self._iterate.residual

    def project(self, vector: PETSc.Vec) -> PETSc.Vec:
        """Return Π of a vector: the part that is orthogonal to L and v. Collective."""
        return self._iterate.half_space.project_off(vector)

    def inner_product(self, a: PETSc.Vec, b: PETSc.Vec) -> float:
        """Return the inner product (a, b) in H. Collective."""
        return a.dot(self._iterate.evaluator.functional.dual(b))


@dataclass(frozen=True)
class SteepestDescent:
    """The preconditioned steepest descent direction d = -T g.

    `preconditioner(point, g)` applies T; by default T is the identity.
    T has to be self-adjoint and positive definite in the inner product of H.
    """

    preconditioner: Callable[[Point, PETSc.Vec], PETSc.Vec] | None = None

    def __call__(self, point: Point, memory: Memory) -> PETSc.Vec:
        if self.preconditioner is None:
            return -point.gradient
        return -self.preconditioner(point, point.gradient.copy())


@dataclass(frozen=True)
class ConjugateGradient:
    """The conjugate-gradient-type direction d_k = -g_k + β_k Π_k d_(k-1) of Liu, Xie and Yi.

    `beta` names the formula for β_k. The default is their Fletcher-Reeves-like one.
    """

    beta: str = "fletcher-reeves"

    def __post_init__(self) -> None:
        if self.beta not in BETAS:
            raise ValueError(f"unknown beta {self.beta!r} (valid: {', '.join(BETAS)})")

    def __call__(self, point: Point, memory: Memory) -> PETSc.Vec:
        before, memory["point"] = memory.get("point"), point
        if before is None or point.step is None:
            return -point.gradient
        last = point.step.direction
        gamma = point.step.t_hat / before.t
        square, overlap, slope = dots(point.derivative, [point.gradient, before.gradient, last])
        old_square, old_slope = dots(before.derivative, [before.gradient, last])
        # Each classical formula, for the gradients t̂ g_k and t g_(k-1) of E(p(·)).
        above = gamma * square
        if self.beta in ("polak-ribiere", "hestenes-stiefel"):
            above = max(above - overlap, 0.0)
        below = old_square
        if self.beta in ("hestenes-stiefel", "dai-yuan"):
            below = gamma * slope - old_slope
        return combination([-1.0, above / below if below > 0 else 0.0], [point.gradient, last])


@dataclass(frozen=True)
class LBFGS:
    """The limited-memory BFGS direction in the inner product of H, from the last few `pairs`.

    It uses the compact form of Byrd, Nocedal and Schnabel, so that the number of reductions
    does not grow with the number of pairs.
    """

    pairs: int = 10

    def __post_init__(self) -> None:
        if self.pairs < 1:
            raise ValueError(f"pairs must be at least 1, not {self.pairs}")

    def __call__(self, point: Point, memory: Memory) -> PETSc.Vec:
        before, memory["point"] = memory.get("point"), point
        history = memory.setdefault("history", _Pairs())
        if before is not None and point.step is not None:
            move = point.step.direction * (point.step.t_hat * point.step.size)
            y, y_dual = point.gradient - before.gradient, point.derivative - before.derivative
            history.add(move, y, y_dual, self.pairs)
        return history.direction(point)


class _Pairs:
    """The moves s_i and the changes y_i of the gradient, with their inner products."""

    def __init__(self) -> None:
        self.s: list[PETSc.Vec] = []
        self.y: list[PETSc.Vec] = []
        self.sy = self.yy = np.zeros((0, 0))

    def add(self, s: PETSc.Vec, y: PETSc.Vec, y_dual: PETSc.Vec, count: int) -> None:
        """Add a pair, and keep only the last `count` pairs."""
        sy, yy = dots(y_dual, [*self.s, s, *self.y, y]).reshape(2, -1)
        # A pair without positive curvature would make the inverse Hessian indefinite.
        if sy[-1] > 0 and yy[-1] > 0:
            self.s, self.y = [*self.s, s][-count:], [*self.y, y][-count:]
            grown = np.zeros((2, len(sy), len(sy)))
            grown[:, :-1, :-1] = self.sy, self.yy
            grown[:, :, -1], grown[1, -1] = (sy, yy), yy
            self.sy, self.yy = grown[:, -count:, -count:]

    def direction(self, point: Point) -> PETSc.Vec:
        if not self.s:
            return -point.gradient
        sg, yg = dots(point.derivative, [*self.s, *self.y]).reshape(2, -1)
        # The Hessian is the identity plus a compact operator, so the identity needs no scaling.
        of_y = np.linalg.solve(self.sy, sg)
        of_s = np.linalg.solve(self.sy.T, yg - (np.diag(np.diag(self.sy)) + self.yy) @ of_y)
        return combination([-1.0, *of_s, *of_y], [point.gradient, *self.s, *self.y])
