"""Internal. The base classes of the public classes: `Facade` and `Displayable`."""

from functools import singledispatch
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Facade[T]:
    """A public class that shows only its documented members. An inner object does the work."""

    def __init__(self, inner: T) -> None:
        self._inner = inner


def implementation_of[T](facade: Facade[T]) -> T:
    """The inner object that does the work of a public object."""
    return facade._inner  # noqa: SLF001


class Displayable:
    """A result that can be plotted, and that shows as a table in a notebook.

    The parts that make results must not import display/. So display/ registers its implementations
    with `figure_of` and `html_of`.
    """

    def plot(self) -> "Figure":
        """Draw this result, and return the Matplotlib figure. Collective."""
        return figure_of(self)

    def _repr_html_(self) -> str:
        return html_of(self)


@singledispatch
def figure_of(result: object) -> "Figure":
    """The Matplotlib figure of a result."""
    raise TypeError(f"a {type(result).__name__} has no picture")


@singledispatch
def html_of(result: object) -> str:
    """The HTML table of a result."""
    raise TypeError(f"a {type(result).__name__} has no table")
