"""Draws landscape.png: the energies of an exploration's solutions against their Morse indices."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import LogLocator, MaxNLocator
from matplotlib.transforms import Bbox
from numpy.typing import NDArray
from PIL import Image

from nwplmm_fenicsx.display.formatting import shortened
from nwplmm_fenicsx.display.pictures.style import (
    BLUE,
    CHART_DPI,
    RED,
    PlotOptions,
    add_legend,
    image_of,
    plot_style,
)
from nwplmm_fenicsx.searching.solution import Solution, is_critical

_ARROW_COLOUR = "#a0a0a0"
_DOT = 4.5
"""A dot's diameter in points."""


def can_be_plotted(solution: Solution) -> bool:
    """Tell whether a solution has a Morse index and a finite energy."""
    has_energy = solution.energy is not None and math.isfinite(solution.energy)
    return is_critical(solution) and has_energy and solution.morse_index is not None


@plot_style()
def landscape_chart(solutions: Sequence[Solution]) -> Image.Image:
    """Draw a dot for each solution that `can_be_plotted`, and an arrow from its parent to it."""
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
    dots: PlotOptions = {
        "linestyle": "none",
        "marker": "o",
        "markersize": _DOT,
        "markeredgewidth": 0.4,
    }
    legend = {
        Line2D([], [], color=RED, **dots): "found without a parent",
        Line2D([], [], color=BLUE, **dots): "found from a parent",
        Line2D([], [], color=_ARROW_COLOUR, linewidth=0.8): "parent to child",
    }
    add_legend(figure, legend, "outside upper center", columns=3)
    # Overlaps of dots and names are found in pixels, so the layout has to be final first.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    positions = _side_by_side(axes, positions)
    by_name = {
        each.name: tuple(position) for each, position in zip(solutions, positions, strict=True)
    }
    arrow: PlotOptions = {
        "arrowstyle": "-|>",
        "mutation_scale": 6,
        "linewidth": 0.5,
        "color": _ARROW_COLOUR,
    }
    arrow["alpha"] = 0.45 if crowded else 1.0
    for solution, position in zip(solutions, positions, strict=True):
        axes.plot(
            *position, color=BLUE if solution.parent else RED, markeredgecolor="white", **dots
        )
        if solution.parent in by_name:
            axes.add_patch(FancyArrowPatch(by_name[solution.parent], tuple(position), **arrow))
    _label(axes, positions, [shortened(each.name, 12) for each in solutions])
    return image_of(figure)


def _side_by_side(axes: Axes, positions: NDArray) -> NDArray:
    """Shift dots that would hide each other, but not as far as the next Morse index."""
    diameter = _DOT * CHART_DPI / 72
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
    radius = _DOT * CHART_DPI / 144
    pixels = axes.transData.transform(positions)
    taken = [Bbox([centre - radius, centre + radius]) for centre in pixels]
    for position, name in zip(positions, names, strict=True):
        for offset, side in ((_DOT - 1, "left"), (1 - _DOT, "right")):
            options: PlotOptions = {"size": 7, "ha": side, "va": "center", "parse_math": False}
            text = axes.annotate(name, position, (offset, 0), textcoords="offset points", **options)
            box = text.get_window_extent()
            if axes.bbox.x0 < box.x0 < box.x1 < axes.bbox.x1 and not box.count_overlaps(taken):
                taken.append(box)
                break
            text.remove()
