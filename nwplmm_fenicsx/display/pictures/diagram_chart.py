"""The bifurcation diagram: the height, the energy and each measure against the parameter."""

import math
from collections.abc import Callable, Sequence
from operator import attrgetter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from PIL import Image

from nwplmm_fenicsx.branches.diagram import (
    Branch,
    ComputedPoint,
    Diagram,
    Event,
    by_index,
    is_logarithmic,
)
from nwplmm_fenicsx.display.formatting import measure_names, shortened
from nwplmm_fenicsx.display.pictures.style import CHART_DPI, COLOURS, Figure, Look, image_of

_DASHES = ((5, 1.5), (1.2, 1.2), (5, 1.2, 1.2, 1.2), (2.5, 2))
_EVENTS: dict[str, Look] = {
    "fold": {"marker": "o", "markerfacecolor": "black", "markersize": 4},
    "branch-point": {"marker": "s", "markerfacecolor": "white", "markersize": 4.2},
}
_FAILED: Look = {"color": "red", "linewidth": 4, "alpha": 0.3}
_ROOM = 0.07, 0.035  # that of a name, in shares of the axes
_MOST_PANELS, _MOST_STYLES, _PICTURES_IN_A_ROW = 6, 9, 5

type Reading = Callable[[ComputedPoint | Event], float]


def diagram_figure(diagram: Diagram) -> Figure:
    branches, events = diagram.branches, diagram.events
    readings: list[tuple[str, Reading]] = [
        ("max |u|", attrgetter("height")),
        ("energy", attrgetter("energy")),
    ]
    for name in measure_names(point for each in branches for point in each.points[:1]):
        readings.append((shortened(name, 30), lambda each, name=name: each.measures[name]))  # type: ignore[misc]
    readings = readings[:_MOST_PANELS]
    columns = 2 if len(readings) in (2, 4) else 3
    rows = math.ceil(len(readings) / columns)
    figure = Figure((8, 0.4 + (4.4 - columns / 2) * rows), CHART_DPI, layout="constrained")
    for number, (title, reading) in enumerate(readings, 1):
        axes = figure.add_subplot(rows, columns, number, axisbelow=True)
        axes.set_xlabel(diagram.parameter, parse_math=False)
        axes.set_ylabel(title, parse_math=False)
        axes.grid()
        for branch in branches:
            _draw_branch(axes, branch, reading)
        for event in events:
            axes.plot(event.parameter, reading(event), **_event_look(event.kind))
        for check in diagram.failed_checks:
            if check.parameter is not None:
                axes.axvline(check.parameter, **_FAILED)
        _choose_scales(axes, diagram, reading)
        _name(axes, branches, reading)
    indices = {min(point.morse_index, _MOST_STYLES) for each in branches for point in each.points}
    key = {
        Line2D([], [], **_line_look(index)): f"index {index}{' or more' * (index == _MOST_STYLES)}"
        for index in sorted(indices)
    }
    for kind in dict.fromkeys(event.kind for event in events):
        key[Line2D([], [], **_event_look(kind))] = kind.replace("-", " ")
    if diagram.failed_checks:
        key[Line2D([], [], **_FAILED)] = "incomplete: a check has failed"
    figure.legend(key, key.values(), loc="outside upper center", ncols=min(len(key), 7), fontsize=9)
    return figure


def diagram_chart(diagram: Diagram, pictures: Sequence[Image.Image]) -> Image.Image:
    """With the branches' pictures below it."""
    chart = image_of(diagram_figure(diagram))
    if not pictures:
        return chart
    columns = max(_PICTURES_IN_A_ROW if len(pictures) > 4 else 4, math.isqrt(2 * len(pictures)))
    width = chart.width // columns
    height = max(each.height * width // each.width for each in pictures)
    size = chart.width, chart.height + math.ceil(len(pictures) / columns) * height
    (sheet := Image.new("RGB", size, "white")).paste(chart)
    margin = max(columns - len(pictures), 0) * width // 2
    for number, picture in enumerate(pictures):
        small = picture.resize(
            (width, picture.height * width // picture.width), Image.Resampling.LANCZOS
        )
        sheet.paste(
            small, (margin + number % columns * width, chart.height + number // columns * height)
        )
    return sheet


def _draw_branch(axes: Axes, branch: Branch, reading: Reading) -> None:
    for index, points in by_index(branch):
        axes.plot([each.parameter for each in points], [*map(reading, points)], **_line_look(index))


def _choose_scales(axes: Axes, diagram: Diagram, reading: Reading) -> None:
    """Logarithmic axes for a range of many decades, or for events that a linear one would hide."""
    low, high = diagram.range or axes.get_xlim()
    # An event at 0 has no decade of its own.
    sizes = [
        abs(e.parameter)
        for e in diagram.events
        if abs(e.parameter) > (e.parameter_error or 1e-9 * (high - low))
    ]
    if is_logarithmic(low, high) and low > 0:
        axes.set_xscale("log")
    elif is_logarithmic(low, high):
        axes.set_xscale("symlog", linthresh=-high)
    elif sizes and is_logarithmic(min(sizes), max(-low, high)):
        axes.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(min(sizes))))
    else:
        return
    marked = [size for event in diagram.events if (size := abs(reading(event)))]
    every = [abs(reading(point)) for branch in diagram.branches for point in branch.points]
    if marked and is_logarithmic(min(marked), max(every)):
        axes.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(min(marked))))


def _name(axes: Axes, branches: Sequence[Branch], reading: Reading) -> None:
    """Each beside its last point, or further back if there is no room."""
    axes.autoscale_view()
    to_shares = axes.transScale + axes.transLimits
    taken: list[np.ndarray] = []
    for branch in branches:
        places = [(each.parameter, reading(each)) for each in branch.points[::-1]]
        for number, place in enumerate(places[: len(places) // 2 + 1]):
            share = to_shares.transform(place)
            if all((abs(share - other) > _ROOM).any() for other in taken):
                look: Look = (
                    {"ha": "center", "va": "bottom"} if number else {"ha": "left", "va": "center"}
                )
                offset = (0, 2) if number else (3, 0)
                axes.annotate(
                    branch.name, place, offset, textcoords="offset points", size=8, **look
                )
                taken.append(share)
                break


def _line_look(index: int) -> Look:
    """Only a stable branch is solid."""
    index = min(index, _MOST_STYLES)
    dashes = (0, _DASHES[(index - 1) % len(_DASHES)]) if index else "solid"
    return {"color": COLOURS[index], "linestyle": dashes, "linewidth": 1.2 if index else 1.7}


def _event_look(kind: str) -> Look:
    return {"linestyle": "none", "color": "black", "markeredgewidth": 0.8, **_EVENTS[kind]}
