"""Writes numbers and names as text, in the same way for the console, pictures and reports."""

import decimal
import math
from collections.abc import Iterable

from nwplmm_fenicsx.branches.diagram import ComputedPoint, Event
from nwplmm_fenicsx.searching.solution import Solution

ABSENT = "-"
"""The text for a value that was not computed."""
_UPWARDS = decimal.Context(prec=2, rounding=decimal.ROUND_CEILING)


def printable(text: str) -> str:
    """Put the text on one line, by writing its control characters as escape sequences."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def shortened(text: str, limit: int) -> str:
    """Cut a text to `limit` printable characters. The end is kept, because names differ there."""
    text = printable(text)
    if len(text) <= limit:
        return text
    tail = (limit - 3) // 2
    return f"{text[: limit - 3 - tail]}...{text[-tail:]}"


def number_text(value: float | None, spec: str = "") -> str:
    return ABSENT if value is None else format(value, spec)


def energy_format(energies: Iterable[float | None], bars: Iterable[float | None] = ()) -> str:
    """Choose one format for several energies.

    The format has at least six significant digits and four decimals. It has more if they are
    needed to reach the second digit of the smallest error bar.
    """
    powers = [_exponent(each) for each in energies if each and math.isfinite(each)] or [1]
    finest = min((_exponent(bar) - 1 for bar in bars if bar), default=max(powers))
    if min(powers) < -2 or max(powers) >= 7:
        return f".{min(max(6, max(powers) - finest), 14)}e"
    return f".{max(4, 5 - min(powers), -finest)}f"


def energy_text(energy: float | None, bar: float | None = None) -> str:
    """Write an energy, followed by its error bar if one is given."""
    return with_bar(number_text(energy, energy_format([energy], [bar])), bar)


def bar_text(bar: float | None) -> str:
    """Write an error bar with two digits. Rounding goes upwards, so the bar remains a bound."""
    return ABSENT if bar is None else f"{float(_UPWARDS.create_decimal(repr(bar))):.1e}"


def with_bar(text: str, bar: float | None) -> str:
    return text if bar is None else f"{text} ± {bar_text(bar)}"


def parameter_text(event: Event) -> str:
    """Write an event's parameter value, down to the second digit of its error bar."""
    bar = event.parameter_error
    digits = _exponent(event.parameter or 1) - _exponent(bar) + 2 if bar else 8
    return f"{event.parameter:#.{min(max(digits, 3), 13)}g}"


def index_range_text(solution: Solution) -> str | None:
    """Write the range of an uncertain Morse index, such as 1–3. A certain index gives None."""
    least, largest = solution.morse_index_range or (0, 0)
    return None if least == largest else f"{least}–{largest}"


def index_text(solution: Solution) -> str:
    """Write the Morse index, or its range if the index is uncertain."""
    return index_range_text(solution) or number_text(solution.morse_index)


def main_facts(solution: Solution) -> list[str]:
    """List a solution's energy, Morse index and nullity as phrases, as far as they are known."""
    energy = f"energy {energy_text(solution.energy, solution.energy_error)}"
    facts = [] if solution.energy is None else [energy]
    facts += [] if solution.morse_index is None else [f"Morse index {index_text(solution)}"]
    return facts + [f"nullity {solution.nullity}"] * bool(solution.nullity)


def copies_text(solution: Solution) -> str:
    """Write how many solutions the symmetries make of this one, itself included."""
    if solution.copies is None and solution.symmetry is not None:
        return "continuous family"
    return number_text(solution.copies)


def measure_names(rows: Iterable[Solution | Event | ComputedPoint]) -> list[str]:
    """List the names of the measures that any of the rows has, each name once."""
    return list(dict.fromkeys(name for each in rows for name in each.measures))


def component_names(name: str, count: int) -> list[str]:
    """Name each scalar component of a solution: u1 alone, or u1[0], u1[1] and so on."""
    name = printable(name)
    return [name] if count == 1 else [f"{name}[{index}]" for index in range(count)]


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))
