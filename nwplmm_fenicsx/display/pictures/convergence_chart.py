"""The chart of how a run's searches converged."""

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
from nwplmm_fenicsx.display.pictures.style import CHART_DPI, COLOURS, GREY, RED, Look, image_of
from nwplmm_fenicsx.searching.solution import Solution

_NEWTON: Look = {"linestyle": (0, (2, 1.2)), "marker": "o", "markerfacecolor": "white"}
_FAILURE: Look = {"linestyle": "none", "marker": "x", "markersize": 6, "zorder": 3}


def convergence_chart(solutions: Sequence[Solution]) -> Image.Image:
    """The gradient's norm at each iteration of the searches that have a history."""
    figure = Figure((6.5, 3.9), CHART_DPI, layout="constrained")
    axes = figure.add_subplot(xlabel="iteration", ylabel=r"gradient norm $\|g_k\|$", yscale="log")
    searches = [(row, each) for row, each in enumerate(solutions, 1) if each.history]
    named = len(searches) <= len(COLOURS)
    by_row = ScalarMappable(Normalize(1, len(solutions)), colormaps["viridis"])
    key = {}
    for count, (row, solution) in enumerate(searches):
        colour: Any = COLOURS[count] if named else by_row.to_rgba(np.array(row))
        _draw_history(axes, solution, colour, 1.1 if named else 0.6)
        if named:
            key[Line2D([], [], color=colour)] = shortened(solution.name, 20)
    if any(record.phase == "newton" for each in solutions for record in each.history):
        key[Line2D([], [], color=GREY, markersize=4, **_NEWTON)] = "Newton"
    if not all(each.converged for _, each in searches):
        key[Line2D([], [], color=RED, **_FAILURE)] = "not converged"
    if not named:
        figure.colorbar(by_row, ax=axes, label="row in the table", aspect=35, pad=0.02)
    if key:
        place: Look = {"loc": "outside right upper" if named else "outside upper right"}
        legend = figure.legend(key, key.values(), fontsize=9, ncols=1 if named else 2, **place)
        for text in legend.get_texts():
            text.set_parse_math(False)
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
    drawable = [record for record in solution.history if 0 < record.gradient_norm < math.inf]
    x, y = [record.index for record in drawable], [record.gradient_norm for record in drawable]
    newton = next((k for k, record in enumerate(drawable) if record.phase == "newton"), len(x))
    pen: Look = {"color": colour, "linewidth": width, "markeredgewidth": 0.8 * width}
    axes.plot(x[:newton], y[:newton], marker="." if newton == 1 else "", **pen)
    if newton < len(x):
        first = max(newton - 1, 0)
        marked = slice(newton - first, None)
        axes.plot(x[first:], y[first:], markevery=marked, markersize=3.2 * width, **_NEWTON, **pen)
    if not solution.converged:
        axes.plot(x[-1:], y[-1:], color=RED, **_FAILURE)
