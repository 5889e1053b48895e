"""Draws the bifurcation diagram: max |u|, the energy and each measure against the parameter."""

import math
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from nwplmm_fenicsx.branches.diagram import Branch, Diagram, by_index, is_logarithmic
from nwplmm_fenicsx.display.formatting import measure_names, shortened
from nwplmm_fenicsx.display.pictures import style
from nwplmm_fenicsx.display.pictures.style import CHART_DPI, Figure, PlotOptions, plot_style
from nwplmm_fenicsx.display.pictures.thresholds import THRESHOLDS

_DASHES = ((5, 1.5), (1.2, 1.2), (5, 1.2, 1.2, 1.2), (2.5, 2))
_EVENTS: dict[str, PlotOptions] = {
    "fold": {"marker": "o", "markerfacecolor": "black", "markersize": 4},
    "branch-point": {"marker": "s", "markerfacecolor": "white", "markersize": 4.2},
}
_FAILED: PlotOptions = {"color": "red", "linewidth": 4, "alpha": 0.3}
_ABOVE: PlotOptions = {"xytext": (0, 2), "ha": "center", "va": "bottom"}
_BESIDE: PlotOptions = {"xytext": (3, 0), "ha": "left", "va": "center"}
_LABEL_SIZE = 0.07, 0.035  # the width and height of a branch's name, as fractions of the axes
_MOST_PANELS = 6
_LAST_STYLE = 9  # higher Morse indices are drawn like this one

type Quantity = Callable[[Any], float]
"""Gives the number that one panel shows for a point of a branch, or for an event."""


@plot_style()
def diagram_figure(diagram: Diagram) -> Figure:
    """Draw one panel for each quantity. The style of a line shows the Morse index."""
    branches, events = diagram.branches, diagram.events
    quantities: list[tuple[str, Quantity]] = [
        ("max |u|", attrgetter("max_abs")),
        ("energy", attrgetter("energy")),
    ]
    for name in measure_names(point for each in branches for point in each.points[:1]):
        quantities.append((shortened(name, 30), lambda each, name=name: each.measures[name]))  # type: ignore[misc]
    quantities = quantities[:_MOST_PANELS]
    columns = 2 if len(quantities) in (2, 4) else 3
    rows = math.ceil(len(quantities) / columns)
    figure = Figure((8, 0.4 + (4.4 - columns / 2) * rows), CHART_DPI, layout="constrained")
    for number, (title, quantity) in enumerate(quantities, 1):
        axes = figure.add_subplot(rows, columns, number, axisbelow=True)
        axes.set_xlabel(diagram.parameter, parse_math=False)
        axes.set_ylabel(title, parse_math=False)
        axes.grid()
        for branch in branches:
            for index, points in by_index(branch):
                parameters = [each.parameter for each in points]
                axes.plot(parameters, [*map(quantity, points)], **_line_options(index))
        for event in events:
            axes.plot(event.parameter, quantity(event), **_event_options(event.kind))
        for check in diagram.failed_checks:
            if check.parameter is not None:
                axes.axvline(check.parameter, **_FAILED)
        _choose_scales(axes, diagram, quantity)
        _label_branches(axes, branches, quantity)
    indices = {min(point.morse_index, _LAST_STYLE) for each in branches for point in each.points}
    legend = {}
    for index in sorted(indices):
        name = f"index {index} or more" if index == _LAST_STYLE else f"index {index}"
        legend[Line2D([], [], **_line_options(index))] = name
    for kind in dict.fromkeys(event.kind for event in events):
        legend[Line2D([], [], **_event_options(kind))] = kind.replace("-", " ")
    if diagram.failed_checks:
        legend[Line2D([], [], **_FAILED)] = "incomplete: a check has failed"
    style.add_legend(figure, legend, "outside upper center", columns=min(len(legend), 7))
    return figure


def _choose_scales(axes: Axes, diagram: Diagram, quantity: Quantity) -> None:
    """Use logarithmic axes if the range spans many decades, or if linear axes hide an event."""
    low, high = diagram.range or axes.get_xlim()
    # An event at 0 has no decade of its own.
    zero = THRESHOLDS.zero_parameter * (high - low)
    sizes = [
        size for e in diagram.events if (size := abs(e.parameter)) > (e.parameter_error or zero)
    ]
    if is_logarithmic(low, high) and low > 0:
        axes.set_xscale("log")
    elif is_logarithmic(low, high):
        axes.set_xscale("symlog", linthresh=-high)
    elif sizes and is_logarithmic(min(sizes), max(-low, high)):
        axes.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(min(sizes))))
    else:
        return
    at_events = [size for event in diagram.events if (size := abs(quantity(event)))]
    at_points = [abs(quantity(point)) for branch in diagram.branches for point in branch.points]
    if at_events and is_logarithmic(min(at_events), max(at_points)):
        axes.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(min(at_events))))


def _label_branches(axes: Axes, branches: Sequence[Branch], quantity: Quantity) -> None:
    """Write each branch's name beside its last point, or further back if there is no room."""
    axes.autoscale_view()
    to_fractions = axes.transScale + axes.transLimits
    taken: list[np.ndarray] = []
    for branch in branches:
        positions = [(each.parameter, quantity(each)) for each in branch.points[::-1]]
        for number, position in enumerate(positions[: len(positions) // 2 + 1]):
            fractions = to_fractions.transform(position)
            if all((abs(fractions - other) > _LABEL_SIZE).any() for other in taken):
                place = _ABOVE if number else _BESIDE
                axes.annotate(branch.name, position, textcoords="offset points", size=8, **place)
                taken.append(fractions)
                break


def _line_options(index: int) -> PlotOptions:
    """Choose the colour and the dashes for a Morse index. Only index 0 gets a solid line."""
    index = min(index, _LAST_STYLE)
    dashes = (0, _DASHES[(index - 1) % len(_DASHES)]) if index else "solid"
    return {"color": style.COLOURS[index], "linestyle": dashes, "linewidth": 1.2 if index else 1.7}


def _event_options(kind: str) -> PlotOptions:
    return {"linestyle": "none", "color": "black", "markeredgewidth": 0.8, **_EVENTS[kind]}
