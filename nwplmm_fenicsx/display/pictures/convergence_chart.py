"""Draws convergence.png: the norm of the gradient at each iteration of each search."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from PIL import Image

from nwplmm_fenicsx.display.formatting import shortened
from nwplmm_fenicsx.display.pictures.style import (
    CHART_DPI,
    COLOURS,
    GREY,
    RED,
    PlotOptions,
    add_legend,
    image_of,
    plot_style,
)
from nwplmm_fenicsx.searching.solution import Solution

_NEWTON: PlotOptions = {"linestyle": (0, (2, 1.2)), "marker": "o", "markerfacecolor": "white"}
_FAILURE: PlotOptions = {"linestyle": "none", "marker": "x", "markersize": 6, "zorder": 3}


@plot_style()
def convergence_chart(solutions: Sequence[Solution]) -> Image.Image:
    """Draw the searches that have a history, of which there must be at least one.

    A few searches are named in a legend. Many are coloured by their row in the table.
    """
    figure = Figure((6.5, 3.9), CHART_DPI, layout="constrained")
    axes = figure.add_subplot(xlabel="iteration", ylabel=r"gradient norm $\|g_k\|$", yscale="log")
    searches = [(row, each) for row, each in enumerate(solutions, 1) if each.history]
    named = len(searches) <= len(COLOURS)
    by_row = ScalarMappable(Normalize(1, len(solutions)), colormaps["viridis"])
    legend = {}
    for count, (row, solution) in enumerate(searches):
        colour: Any = COLOURS[count] if named else by_row.to_rgba(np.array(row))
        _draw_history(axes, solution, colour, 1.1 if named else 0.6)
        if named:
            legend[Line2D([], [], color=colour)] = shortened(solution.name, 20)
    if any(record.phase == "newton" for each in solutions for record in each.history):
        legend[Line2D([], [], color=GREY, markersize=4, **_NEWTON)] = "Newton"
    if not all(each.converged for _, each in searches):
        legend[Line2D([], [], color=RED, **_FAILURE)] = "not converged"
    if not named:
        figure.colorbar(by_row, ax=axes, label="row in the table", aspect=35, pad=0.02)
    if legend:
        position = "outside right upper" if named else "outside upper right"
        add_legend(figure, legend, position, columns=1 if named else 2)
    lengths = [each.history[-1].index for _, each in searches]
    if max(lengths) > max(100, 8 * np.median(lengths)):
        # One long search would squeeze all the others against the axis.
        axes.set_xscale("symlog", linthresh=10, subs=range(2, 10))
        axes.xaxis.set_major_formatter("{x:.0f}")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.set_xlim(0, 1.04 * max(*lengths, 1))
    axes.grid()
    return image_of(figure)


def _draw_history(axes: Axes, solution: Solution, colour: Any, width: float) -> None:
    """Draw one search. Newton steps are dashed, and a failure ends in a red cross."""
    drawable = [record for record in solution.history if 0 < record.gradient_norm < math.inf]
    x, y = [record.index for record in drawable], [record.gradient_norm for record in drawable]
    newton = next((k for k, record in enumerate(drawable) if record.phase == "newton"), len(x))
    line: PlotOptions = {"color": colour, "linewidth": width, "markeredgewidth": 0.8 * width}
    axes.plot(x[:newton], y[:newton], marker="." if newton == 1 else "", **line)
    if newton < len(x):
        first = max(newton - 1, 0)
        marked = slice(newton - first, None)
        axes.plot(x[first:], y[first:], markevery=marked, markersize=3.2 * width, **_NEWTON, **line)
    if not solution.converged:
        axes.plot(x[-1:], y[-1:], color=RED, **_FAILURE)
