"""Internal. What public classes are built on: an inner object, and a way to be shown."""

from functools import singledispatch
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Facade[T]:
    """Shows only its documented members, and works through an inner object."""

    def __init__(self, inner: T) -> None:
        self._inner = inner


def implementation_of[T](front: Facade[T]) -> T:
    """The object that does a public one's work."""
    return front._inner  # noqa: SLF001


class Displayable:
    """A result. The parts that make results know nothing of display/, which registers below."""

    def plot(self) -> "Figure":
        """Its picture, as a Matplotlib figure. Collective."""
        return figure_of(self)

    def _repr_html_(self) -> str:
        return html_of(self)


@singledispatch
def figure_of(result: object) -> "Figure":
    raise TypeError(f"a {type(result).__name__} has no picture")


@singledispatch
def html_of(result: object) -> str:
    raise TypeError(f"a {type(result).__name__} has no table")
