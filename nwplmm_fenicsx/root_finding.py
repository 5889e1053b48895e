"""Finds a zero of a function of one variable by regula falsi with the Illinois rule. Internal.

The method is that of Dowell and Jarratt, "A modified regula falsi method for computing the root
of an equation", BIT 11 (1971). The caller owns the loop, and so decides when to stop:

    bracket = Bracket(0.0, f(0.0), 1.0, f(1.0))
    for _ in range(most_steps):
        point = bracket.next_point()
        if abs(value := f(point)) <= tolerance:
            break
        bracket = bracket.narrowed(point, value)
"""

from typing import Any, NamedTuple

import numpy as np

type Numbers = Any
"""A float, or an array of floats."""


class Bracket(NamedTuple):
    """Two points at which a function has opposite signs. Arrays hold many such pairs at once."""

    older: Numbers
    older_value: Numbers
    """The function's value at `older`, halved for each step that has kept this point."""
    newest: Numbers
    newest_value: Numbers

    def next_point(self) -> Numbers:
        """The zero of the secant through both points, or the midpoint if that is not finite."""
        a, at_a, b, at_b = self
        with np.errstate(all="ignore"):
            zero = np.divide(a * at_b - b * at_a, at_b - at_a)
        return _where(np.isfinite(zero), zero, (a + b) / 2)

    def narrowed(self, point: Numbers, value: Numbers) -> "Bracket":
        """The bracket between a new point and the end at which the function has the other sign."""
        sign_changes = value * self.newest_value < 0
        older = _where(sign_changes, self.newest, self.older)
        older_value = _where(sign_changes, self.newest_value, self.older_value / 2)
        return Bracket(older, older_value, point, value)


def _where(condition: Any, if_true: Numbers, if_false: Numbers) -> Numbers:
    """Choose like `numpy.where`, but give a plain float for numbers."""
    chosen = np.where(condition, if_true, if_false)
    return chosen if chosen.ndim else float(chosen)
