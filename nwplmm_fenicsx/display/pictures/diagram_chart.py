"""Draws the bifurcation diagram: max |u|, the energy and each measure against the parameter."""

import math
from collections.abc import Callable, Sequence
from operator import attrgetter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from nwplmm_fenicsx.branches.diagram import (
    Branch,
    ComputedPoint,
    Diagram,
    Event,
    by_index,
    is_logarithmic,
)
from nwplmm_fenicsx.display.formatting import measure_names, shortened
from nwplmm_fenicsx.display.pictures.style import (
    CHART_DPI,
    COLOURS,
    Figure,
    PlotOptions,
    add_legend,
    plot_style,
)
from nwplmm_fenicsx.display.pictures.thresholds import THRESHOLDS

_DASHES = ((5, 1.5), (1.2, 1.2), (5, 1.2, 1.2, 1.2), (2.5, 2))
_EVENTS: dict[str, PlotOptions] = {
    "fold": {"marker": "o", "markerfacecolor": "black", "markersize": 4},
    "branch-point": {"marker": "s", "markerfacecolor": "white", "markersize": 4.2},
}
_FAILED: PlotOptions = {"color": "red", "linewidth": 4, "alpha": 0.3}
_LABEL_SIZE = 0.07, 0.035  # the width and height of a branch's name, as fractions of the axes
_MOST_PANELS, _MOST_STYLES = 6, 9

type Quantity = Callable[[ComputedPoint | Event], float]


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
            _draw_branch(axes, branch, quantity)
        for event in events:
            axes.plot(event.parameter, quantity(event), **_event_options(event.kind))
        for check in diagram.failed_checks:
            if check.parameter is not None:
                axes.axvline(check.parameter, **_FAILED)
        _choose_scales(axes, diagram, quantity)
        _label_branches(axes, branches, quantity)
    indices = {min(point.morse_index, _MOST_STYLES) for each in branches for point in each.points}
    legend = {
        Line2D(
            [], [], **_line_options(index)
        ): f"index {index}{' or more' * (index == _MOST_STYLES)}"
        for index in sorted(indices)
    }
    for kind in dict.fromkeys(event.kind for event in events):
        legend[Line2D([], [], **_event_options(kind))] = kind.replace("-", " ")
    if diagram.failed_checks:
        legend[Line2D([], [], **_FAILED)] = "incomplete: a check has failed"
    add_legend(figure, legend, "outside upper center", columns=min(len(legend), 7))
    return figure


def _draw_branch(axes: Axes, branch: Branch, quantity: Quantity) -> None:
    for index, points in by_index(branch):
        axes.plot(
            [each.parameter for each in points], [*map(quantity, points)], **_line_options(index)
        )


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
    marked = [size for event in diagram.events if (size := abs(quantity(event)))]
    every = [abs(quantity(point)) for branch in diagram.branches for point in branch.points]
    if marked and is_logarithmic(min(marked), max(every)):
        axes.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(min(marked))))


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
                options: PlotOptions = (
                    {"ha": "center", "va": "bottom"} if number else {"ha": "left", "va": "center"}
                )
                offset = (0, 2) if number else (3, 0)
                axes.annotate(
                    branch.name, position, offset, textcoords="offset points", size=8, **options
                )
                taken.append(fractions)
                break


def _line_options(index: int) -> PlotOptions:
    """Choose the colour and the dashes for a Morse index. Only index 0 gets a solid line."""
    index = min(index, _MOST_STYLES)
    dashes = (0, _DASHES[(index - 1) % len(_DASHES)]) if index else "solid"
    return {"color": COLOURS[index], "linestyle": dashes, "linewidth": 1.2 if index else 1.7}


def _event_options(kind: str) -> PlotOptions:
    return {"linestyle": "none", "color": "black", "markeredgewidth": 0.8, **_EVENTS[kind]}
