"""Reads and checks the options of a domain, such as its lengths and its number of cells."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nwplmm_fenicsx.domains.limits import MAX_CELLS_A_SIDE, MAX_REFINE
from nwplmm_fenicsx.domains.reference_cell import DIMENSIONS
from nwplmm_fenicsx.errors import InputError, unknown

# Between these lengths, no power of a length in an energy overflows or underflows.
_SHORTEST, _LONGEST = 1e-15, 1e15
_ROUND_UP = 1e-9  # rounds a half upwards, whatever its rounding error is


class Options:
    """Reads the options that a user gave. Each value, given or default, is noted in `used`."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given = given
        self.used: dict[str, Any] = {}

    def length(self, name: str, default: float) -> float:
        value = _number(name, self._given.get(name, default))
        if not _SHORTEST <= value <= _LONGEST:
            raise InputError(
                f"{name} must be positive, between {_SHORTEST:g} and {_LONGEST:g}, not {value:g}"
            )
        return self._note(name, value)

    def coordinate(self, name: str, default: float) -> float:
        return self._note(name, _number(name, self._given.get(name, default)))

    def point(self, name: str, dimension: int) -> list[float]:
        """Read one coordinate for each axis, or one for all axes. The default is the origin."""
        values = _per_axis(name, self._given.get(name, 0.0), dimension)
        return self._note(name, [_number(name, value) for value in values])

    def cells(self, default: int, lengths: Sequence[float]) -> list[int]:
        """Read the number of cells along each axis. A single number is for the shortest side."""
        given = self._given.get("cells", default)
        values = _per_axis("cells", given, len(lengths))
        counts = [_whole_number("cells", value, 1, MAX_CELLS_A_SIDE) for value in values]
        if _is_list(given):
            return self._note("cells", counts)
        shortest, count = min(lengths), self._note("cells", counts[0])
        # An even count keeps the mirror symmetry of alternating diagonals.
        return [
            count if length == shortest else 2 * round(count * length / shortest / 2 + _ROUND_UP)
            for length in lengths
        ]

    def cell(self, dimension: int) -> str:
        valid = [name for name in DIMENSIONS if DIMENSIONS[name] == dimension]
        given = self._given.get("cell", valid[0])
        name = str(given).strip().lower()
        if name not in valid:
            raise unknown("cell", given, valid)
        return self._note("cell", name)

    def refine(self) -> int:
        count = self._given.get("refine", 0)
        return self._note("refine", _whole_number("refine", count, 0, MAX_REFINE))

    def periodic(self, dimension: int) -> list[int]:
        """Read a box's periodic axes. No default is noted, since stored runs of 0.1.0 have none."""
        if "periodic" not in self._given:
            return []
        given, axes = self._given["periodic"], "xyz"[:dimension]
        if isinstance(given, bool | np.bool_):
            given = list(axes) if given else []
        names = [str(name).strip().lower() for name in (given if _is_list(given) else [given])]
        for name in names:
            if name not in list(axes):
                raise unknown("periodic axis", name, list(axes))
        return [axes.index(name) for name in self._note("periodic", sorted(set(names)))]

    def refuse_the_rest(self, shape: str) -> None:
        """Raise an `InputError` if an option was given that the shape `shape` has not read."""
        for name in self._given:
            if name == "periodic" and name not in self.used:
                raise InputError(f"a {shape} cannot be periodic: only boxes and gmsh files can")
            if name not in self.used:
                raise unknown(f"{shape} option", name, self.used)

    def _note[T](self, name: str, value: T) -> T:
        self.used[name] = value
        return value


def _whole_number(name: str, value: Any, lowest: int, highest: int) -> int:
    number = _number(name, value)
    if number > highest:
        raise InputError(f"{name} = {number:.12g} is over the limit of {highest:,}")
    if number < lowest or not number.is_integer():
        raise InputError(f"{name} must be a whole number from {lowest} up, not {number:.12g}")
    return int(number)


def _number(name: str, value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool | np.bool_) else float(value)
    except OverflowError:
        raise InputError(f"{name} is too large to be a number") from None
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {repr(value)[:80]}")
    return number


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _per_axis(name: str, value: Any, dimension: int) -> Sequence[Any]:
    if not _is_list(value):
        return [value] * dimension
    if len(value) != dimension:
        raise InputError(f"{name} must be a number or a list of {dimension}, not of {len(value)}")
    return value
