"""Newton's method for E′(u) = 0, with any number of further scalar unknowns and equations.

The search for a critical point (`newton_search.py`) has no further equation. The corrector of a
continuation has the parameter and the pseudo-arclength condition. An integral constraint would add
its Lagrange multiplier. Each of them describes its equations as a `NewtonSystem`, and applies its
own stopping test to the iterates.
"""

import math
from collections.abc import Iterator
from typing import Protocol

from nwplmm_fenicsx.minimax.bordered import BorderedSystem, BorderedVector, solve_bordered


class NewtonSystem[Point](Protocol):
    """A system of nonlinear equations, as Newton's method needs it. All methods are collective."""

    def linearize(self, point: Point) -> BorderedSystem:
        """Return the Jacobian at a point, with the residual as the right-hand side.

        The accuracy of its solver is the forcing term of the inexact Newton method.
        """

    def length(self, correction: BorderedVector) -> float:
        """Return the norm of a correction."""

    def max_length(self, point: Point) -> float:
        """Return the norm of the longest step that may be taken from a point."""

    def subtract(self, point: Point, correction: BorderedVector, damping: float) -> Point | None:
        """Return point - damping × correction; None if the equations are undefined there."""


def newton[Point](
    system: NewtonSystem[Point], point: Point, max_steps: int
) -> Iterator[tuple[Point, float]]:
    """Yield the iterates of the damped inexact Newton method, the start first. Collective.

    Each iterate comes with the length of the undamped correction that led to it, which is infinite
    for the start. The next one is computed only when the caller asks for it. The iterates end
    early if a linear solve fails, or if a step leads where the equations are undefined.

    A step is damped only to bound its length, and does not have to lower the residual. Along an
    almost neutral mode, the way to the solution is a curved valley, where a good step raises it.
    """
    yield point, math.inf
    for _ in range(max_steps):
        if (correction := solve_bordered(system.linearize(point))) is None:
            return
        length, longest = system.length(correction), system.max_length(point)
        if (moved := system.subtract(point, correction, longest / max(length, longest))) is None:
            return
        yield (point := moved), length
