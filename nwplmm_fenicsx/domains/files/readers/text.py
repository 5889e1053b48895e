"""Helps the readers of text formats with lines, counted tables and numbered nodes."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nwplmm_fenicsx.errors import InputError

type Rows = Iterator[list[str]]


def read_text(path: Path) -> str:
    """Read a text file as UTF-8, or else as Latin-1. Numbers are the same in all code pages."""
    data = path.read_bytes()
    if b"\0" in data:
        raise InputError("it is binary, and its format is one of text; save it as text")
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def rows_of(text: str, comment: str = "#") -> Rows:
    """Split each line into words, and skip comments and empty lines."""
    return filter(None, (line.partition(comment)[0].split() for line in text.split("\n")))


def counted(rows: Rows, count: int, what: str) -> list[list[str]]:
    """Take as many rows as the file has announced. `what` names them in an error message."""
    taken = list(itertools.islice(rows, count))
    if len(taken) < count:
        raise InputError(f"it is cut short: it announces {count} {what}, and holds {len(taken)}")
    return taken


def table(rows: Rows, count: int, what: str) -> NDArray[np.float64]:
    """Take as many rows as the file has announced, as a table of numbers."""
    taken = counted(rows, count, what)
    if odd := next((row for row in taken if len(row) != len(taken[0])), None):
        raise InputError(
            f"it is damaged or cut short: among its {what}, {' '.join(odd)[:60]!r} does not have "
            f"{len(taken[0])} numbers like the first"
        )
    return numbers(taken, what).reshape(count, -1 if count else 0)


def numbers(words: Sequence[str] | Sequence[Sequence[str]], what: str) -> NDArray[np.float64]:
    """Convert words to numbers. `what` names them in an error message."""
    try:
        return np.array(words, np.float64)
    except ValueError as error:
        raise InputError(f"it is damaged among its {what}: {str(error)[:100]}") from None


def refuse_the_rest(rows: Rows) -> None:
    """Raise an `InputError` if any row is left."""
    if extra := next(rows, None):
        raise InputError(f"it holds more than its counts announce, from {' '.join(extra)[:60]!r}")


def unfinished_line(text: str) -> list[str]:
    """Give a notice if the last line has no end, since no count shows a cut within a number."""
    if text[-1:].isspace():
        return []
    return ["its last line has no line end, so its last number may be cut short"]


def positions(labels: ArrayLike, among: ArrayLike, what: str = "node") -> NDArray[np.intp]:
    """Find the position of each label among the labels that the file defines."""
    wanted, defined = np.asarray(labels, np.int64), np.asarray(among, np.int64)
    order = np.argsort(defined)
    if len(twice := defined[order][1:][np.diff(defined[order]) == 0]):
        raise InputError(f"it defines {what} {twice[0]} twice")
    if len(missing := wanted[~np.isin(wanted, defined)]):
        raise InputError(f"it refers to {what} {missing[0]}, which it does not hold")
    return order[np.searchsorted(defined[order], wanted)]
