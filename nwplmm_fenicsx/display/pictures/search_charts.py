"""Draws convergence.png and landscape.png, the two charts of all the searches of a run."""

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
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import LogLocator, MaxNLocator
from matplotlib.transforms import Bbox
from numpy.typing import NDArray

from nwplmm_fenicsx.display.formatting import shortened
from nwplmm_fenicsx.display.pictures import style
from nwplmm_fenicsx.display.pictures.style import CHART_DPI, RED, PlotOptions, plot_style
from nwplmm_fenicsx.searching.solution import Solution, is_critical

_NEWTON: PlotOptions = {"linestyle": (0, (2, 1.2)), "marker": "o", "markerfacecolor": "white"}
_FAILURE: PlotOptions = {"linestyle": "none", "marker": "x", "markersize": 6, "zorder": 3}
_ARROW_COLOUR = "#a0a0a0"
_DOT_DIAMETER = 4.5  # in points
_DOT: PlotOptions = {"ls": "none", "marker": "o", "ms": _DOT_DIAMETER, "markeredgewidth": 0.4}
_ARROW: PlotOptions = {"arrowstyle": "-|>", "mutation_scale": 6, "lw": 0.5, "color": _ARROW_COLOUR}


@plot_style()
def convergence_chart(solutions: Sequence[Solution]) -> Figure:
    """Draw the norm of the gradient at each iteration. At least one search must have a history.

    A few searches are named in a legend. Many are coloured by their row in the table.
    """
    figure = Figure((6.5, 3.9), CHART_DPI, layout="constrained")
    axes = figure.add_subplot(xlabel="iteration", ylabel=r"gradient norm $\|g_k\|$", yscale="log")
    searches = [(row, each) for row, each in enumerate(solutions, 1) if each.history]
    named = len(searches) <= len(style.COLOURS)
    by_row = ScalarMappable(Normalize(1, len(solutions)), colormaps["viridis"])
    legend = {}
    for count, (row, solution) in enumerate(searches):
        colour: Any = style.COLOURS[count] if named else by_row.to_rgba(np.array(row))
        _draw_history(axes, solution, colour, 1.1 if named else 0.6)
        if named:
            legend[Line2D([], [], color=colour)] = shortened(solution.name, 20)
    if any(record.phase == "newton" for each in solutions for record in each.history):
        legend[Line2D([], [], color=style.GREY, markersize=4, **_NEWTON)] = "Newton"
    if not all(each.converged for _, each in searches):
        legend[Line2D([], [], color=RED, **_FAILURE)] = "not converged"
    if not named:
        figure.colorbar(by_row, ax=axes, label="row in the table", aspect=35, pad=0.02)
    if legend:
        position = "outside right upper" if named else "outside upper right"
        style.add_legend(figure, legend, position, columns=1 if named else 2)
    lengths = [each.history[-1].index for _, each in searches]
    if max(lengths) > max(100, 8 * np.median(lengths)):
        # One long search would squeeze all the others against the axis.
        axes.set_xscale("symlog", linthresh=10, subs=range(2, 10))
        axes.xaxis.set_major_formatter("{x:.0f}")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.set_xlim(0, 1.04 * max(*lengths, 1))
    axes.grid()
    return figure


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


def is_in_landscape(solution: Solution) -> bool:
    """Tell whether a solution has the Morse index and finite energy that the landscape needs."""
    has_energy = solution.energy is not None and math.isfinite(solution.energy)
    return is_critical(solution) and has_energy and solution.morse_index is not None


@plot_style()
def landscape_chart(solutions: Sequence[Solution]) -> Figure:
    """Draw each energy over its Morse index, with arrows from parents to their children."""
    crowded = len(solutions) > 50
    figure = Figure((6.5, 6.5 if crowded else 4.5), CHART_DPI, layout="constrained")
    axes = figure.add_subplot(xlabel="Morse index", ylabel="energy", axisbelow=True)
    positions = np.array([(each.morse_index, each.energy) for each in solutions], float)
    if 0 < 20 * positions[:, 1].min() < positions[:, 1].max():
        axes.set_yscale("log")
        if positions[:, 1].max() < 1e3 * positions[:, 1].min():
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:g}")
    axes.update_datalim(positions)
    axes.autoscale_view()
    axes.set(xlim=(positions[:, 0].min() - 0.6, positions[:, 0].max() + 0.6), ylim=axes.get_ylim())
    axes.xaxis.set_major_locator(MaxNLocator(20, integer=True, min_n_ticks=1))
    axes.grid()
    legend = {
        Line2D([], [], color=RED, **_DOT): "found without a parent",
        Line2D([], [], color=style.BLUE, **_DOT): "found from a parent",
        Line2D([], [], color=_ARROW_COLOUR, linewidth=0.8): "parent to child",
    }
    style.add_legend(figure, legend, "outside upper center", columns=3)
    # Overlaps of dots and names are found in pixels, so the layout has to be final first.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    positions = _side_by_side(axes, positions)
    by_name = {each.name: (x, y) for each, (x, y) in zip(solutions, positions, strict=True)}
    for solution in solutions:
        position, colour = by_name[solution.name], style.BLUE if solution.parent else RED
        axes.plot(*position, color=colour, markeredgecolor="white", **_DOT)
        if solution.parent in by_name:
            start = by_name[solution.parent]
            axes.add_patch(FancyArrowPatch(start, position, alpha=0.45 if crowded else 1, **_ARROW))
    _label(axes, positions, [shortened(each.name, 12) for each in solutions])
    return figure


def _side_by_side(axes: Axes, positions: NDArray) -> NDArray:
    """Shift dots that would hide each other, but not as far as the next Morse index."""
    diameter = _DOT_DIAMETER * CHART_DPI / 72
    column = np.ptp(axes.transData.transform([(0, 1), (1, 1)])[:, 0])
    reach = int(0.35 * column / diameter)
    shifts = [diameter * step for step in sorted(range(-reach, reach + 1), key=abs)]
    pixels = axes.transData.transform(positions)
    for index in range(1, len(pixels)):
        tried = pixels[index] + np.outer(shifts, (1, 0))
        gaps = np.linalg.norm(tried[:, None] - pixels[:index], axis=2).min(axis=1)
        pixels[index] = tried[np.argmax(np.minimum(gaps, 0.99 * diameter))]
    return axes.transData.inverted().transform(pixels)


def _label(axes: Axes, positions: NDArray, names: list[str]) -> None:
    """Name the dots, first to last, wherever there is room."""
    radius = _DOT_DIAMETER * CHART_DPI / 144
    pixels = axes.transData.transform(positions)
    taken = [Bbox([centre - radius, centre + radius]) for centre in pixels]
    for position, name in zip(positions, names, strict=True):
        for offset, side in ((_DOT_DIAMETER - 1, "left"), (1 - _DOT_DIAMETER, "right")):
            options: PlotOptions = {"size": 7, "ha": side, "va": "center", "parse_math": False}
            text = axes.annotate(name, position, (offset, 0), textcoords="offset points", **options)
            box = text.get_window_extent()
            if axes.bbox.x0 < box.x0 < box.x1 < axes.bbox.x1 and not box.count_overlaps(taken):
                taken.append(box)
                break
            text.remove()
