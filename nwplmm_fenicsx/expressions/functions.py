"""The table of the elementary functions that an expression may use.

The parser, the derivatives, the translators and the search for short scales all read this table.
A new function needs one entry, under the name that it has in both NumPy and C. Unless it is
increasing, interval arithmetic gives no bounds on it until `intervals.py` has a rule for it.
"""

from collections.abc import Callable
from typing import NamedTuple

from nwplmm_fenicsx.expressions.algebra import add, apply, divide, negate, square, subtract
from nwplmm_fenicsx.expressions.tree import ONE, Node


class Elementary(NamedTuple):
    """A smooth function of one argument."""

    ufl_name: str
    derivative: Callable[[Node], Node]
    """Builds the function's derivative at an argument."""
    is_increasing: bool = False
    """Whether its values at the ends of an interval bound it on that interval."""
    is_steep: bool = False
    """Whether it can form a thin layer even where its argument depends on u alone."""


ELEMENTARY = {
    "exp": Elementary("exp", lambda a: apply("exp", a), is_increasing=True, is_steep=True),
    "log": Elementary("ln", lambda a: divide(ONE, a), is_increasing=True),
    "sin": Elementary("sin", lambda a: apply("cos", a), is_steep=True),
    "cos": Elementary("cos", lambda a: negate(apply("sin", a)), is_steep=True),
    "tan": Elementary("tan", lambda a: add(ONE, square(apply("tan", a)))),
    "sinh": Elementary("sinh", lambda a: apply("cosh", a), is_increasing=True),
    "cosh": Elementary("cosh", lambda a: apply("sinh", a)),
    "tanh": Elementary(
        "tanh", lambda a: subtract(ONE, square(apply("tanh", a))), is_increasing=True, is_steep=True
    ),
    "atan": Elementary(
        "atan", lambda a: divide(ONE, add(ONE, square(a))), is_increasing=True, is_steep=True
    ),
}
FUNCTIONS = ("abs", "sqrt", *ELEMENTARY, "min", "max", "sign")
"""The names of all functions that a user may write."""
