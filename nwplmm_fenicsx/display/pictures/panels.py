"""Draws a panel, which is the picture of one scalar component of a solution.

A panel is a line plot on an interval. On other domains it is a rendered image, to which
Matplotlib adds the axes, the colour bar and the title.
"""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from PIL import Image, ImageChops

from nwplmm_fenicsx.display.formatting import main_facts, shortened
from nwplmm_fenicsx.display.pictures import style
from nwplmm_fenicsx.display.pictures.scene import Axis, ScaledField, Scene
from nwplmm_fenicsx.display.pictures.style import GREY, Figure, PlotOptions, image_of, plot_style
from nwplmm_fenicsx.display.pictures.tessellation import Tessellation
from nwplmm_fenicsx.searching.solution import Solution

# The sizes of a panel and of its margins, in inches.
_WIDTH = 3.3
_LEFT, _RIGHT, _BOTTOM, _TOP = 0.3, 0.8, 0.25, 0.5
_LINE_PLOT_HEIGHT = 2.5
# A line of text fills the panel's width if its length times its font size in points is this.
_FULL_LINE = 490


class Frame:
    """The axes and the colour bar around the rendered images of a scene. They are drawn once."""

    @plot_style()
    def __init__(self, scene: Scene, dpi: int) -> None:
        self.scene, self._dpi = scene, dpi
        extents = np.ptp(scene.window, axis=0)
        names = [axis.name for axis in scene.axes]
        left = _LEFT + 0.2 * ("z" in names)
        pixels = dpi * min((_WIDTH - left - _RIGHT) / extents[0], 2.8 / extents[1])
        self.size = (round(pixels * extents[0]), round(pixels * extents[1]))
        """The width and the height in pixels that a rendered image must have."""
        self._height = max(self.size[1] / dpi, 1.0) + _BOTTOM + _TOP
        figure = Figure((_WIDTH, self._height), dpi)
        width, height = figure.bbox.size
        x, y = round(left * dpi), round(_BOTTOM * dpi)
        self._corner = (x, int(height) - y - self.size[1])
        axes = figure.add_axes((x / width, y / height, self.size[0] / width, self.size[1] / height))
        axes.set(xlim=scene.window[:, 0], ylim=scene.window[:, 1])
        axes.set_axis_off()
        for axis in scene.axes:
            _draw_axis(axes, axis, scene.camera[:2])
        length = min(0.55 * (self._height - _BOTTOM - _TOP), 1.4) / self._height
        top = 1 - (_TOP + 0.15) / self._height
        self._bar = (1 - 0.5 / _WIDTH, top - length, 0.08 / _WIDTH, length)
        bar = figure.add_axes(self._bar, xticks=[], yticks=[])
        bar.imshow(colormaps[style.COLOUR_MAP](np.linspace(1, 0, 256)[:, None]), aspect="auto")
        bar.spines[:].set_visible(True)
        self._background = image_of(figure)

    @plot_style()
    def panel(
        self, pixels: NDArray, field: ScaledField, name: str, solution: Solution
    ) -> Image.Image:
        """Put a rendered image into the frame, and add the title and the colour bar's numbers."""
        figure = Figure((_WIDTH, self._height), self._dpi)
        _draw_title(figure, name, solution)
        self._label_colour_bar(figure, field)
        picture = Image.new("RGB", self._background.size, "white")
        picture.paste(Image.fromarray(pixels), self._corner)
        return ImageChops.darker(picture, ImageChops.darker(self._background, image_of(figure)))

    def _label_colour_bar(self, figure: Figure, field: ScaledField) -> None:
        left, bottom, width, length = self._bar

        def label(value: float, text: str, x: float, side: str) -> None:
            y = bottom + length * (1 + value) / 2
            figure.text(x, y, text, size=8, ha=side, va="center_baseline")

        power = math.floor(math.log10(field.scale))
        unit = 10.0**power if not -2 < power < 3 else 1.0
        if unit != 1:
            figure.text(left, bottom + length + 0.08 / self._height, f"$×10^{{{power}}}$", size=8)
        size = field.scale / unit
        for tick in MaxNLocator(5, steps=[1, 2, 5, 10], symmetric=True).tick_values(-size, size):
            if abs(tick) <= size:
                label(tick / size, f"- {_signed(round(tick, 6))}", left + width, "left")
        if self.scene.kind == "solid":
            for isovalue in field.isovalues().flat:
                label(isovalue, "▸", left, "right")


@plot_style()
def line_figure(
    tessellation: Tessellation, values: NDArray, name: str, solution: Solution, dpi: int
) -> Figure:
    """Draw the graph of a function of x, with marks at the mesh's vertices if there is a mesh."""
    figure = Figure((_WIDTH, _LINE_PLOT_HEIGHT), dpi)
    axes = figure.add_axes((0.18, 0.17, 0.76, 0.58))
    x, cells = tessellation.points[:, 0], tessellation.cells
    segments = np.take_along_axis(cells, np.argsort(x[cells], axis=1), axis=1)
    path = segments[np.argsort(x[segments[:, 0]])].ravel()
    # The line breaks where one segment does not start at the end of the last.
    breaks = 2 + 2 * np.flatnonzero(path[2::2] != path[1:-1:2])
    x, u = (np.insert(array[path], breaks, np.nan) for array in (x, values))
    every = slice(None, None, 1 + len(x) // 20_000)
    for part, colour in ((np.maximum(u, 0), style.RED), (np.minimum(u, 0), style.BLUE)):
        axes.fill_between(x[every], part[every], color=colour, alpha=0.25, linewidth=0)
    axes.axhline(0, color=GREY, linewidth=0.5)
    axes.plot(x, u, color="black", linewidth=1.1)
    if tessellation.mesh_cells.size:
        ends = np.unique(tessellation.mesh_cells[..., 0])
        marks: PlotOptions = {"color": GREY, "markersize": 4, "markeredgewidth": 0.3}
        axes.plot(ends, 0 * ends + 0.02, "|", transform=axes.get_xaxis_transform(), **marks)
    axes.set(xlabel="$x$", ylabel="$u$", xlim=(np.nanmin(x), np.nanmax(x)))
    axes.locator_params(nbins=5)
    axes.tick_params(labelsize=9)
    _draw_title(figure, name, solution)
    return figure


def _draw_title(figure: Figure, name: str, solution: Solution) -> None:
    facts = main_facts(solution) + [str(solution.status)] * (not solution.converged)
    inch = 1 / figure.get_figheight()
    common: PlotOptions = {"ha": "center", "parse_math": False}
    name += "" if solution.parameter is None else f" at {solution.parameter:.5g}".replace("-", "−")
    figure.text(0.5, 1 - 0.22 * inch, shortened(name, 28), size=12, weight="bold", **common)
    line = ",  ".join(facts).replace(" -", " −")
    figure.text(0.5, 1 - 0.41 * inch, line, size=min(11, _FULL_LINE / max(len(line), 1)), **common)


def _draw_axis(axes: Axes, axis: Axis, projection: NDArray) -> None:
    """Draw a coordinate axis of a scene. `projection` maps the scene to the picture's plane."""
    ends, outwards = axis.ends @ projection.T, projection @ axis.outwards
    outwards /= np.linalg.norm(outwards)
    line = np.vstack([ends[0] + 0.05 * outwards, *ends, ends[1] + 0.05 * outwards])
    axes.plot(*line.T, color="black", linewidth=0.6, clip_on=False)
    low, high = axis.limits
    # The length sets the precision, so that the ends differ also far from the origin.
    decimals = 2 - math.floor(math.log10(high - low))
    labels = (_signed(round(low, decimals)), f"${axis.name}$", _signed(round(high, decimals)))
    side = "left" if outwards[0] > 0 else "right"
    # The labels stand a little inside the ends, where two axes meet.
    for fraction, text in zip((0.02, 0.5, 0.98), labels, strict=True):
        at_margin = axis.name == "x" and fraction < 0.5 and len(text) > 4
        axes.annotate(
            text,
            ends[0] + fraction * (ends[1] - ends[0]),
            tuple(4 * outwards + (0, -4 * (axis.name != "z") - 3 * at_margin)),
            textcoords="offset points",
            annotation_clip=False,
            size=10 if fraction == 0.5 else 8,
            ha="center" if at_margin else side,
            va="center",
            rotation=90 * (axis.name == "z" and len(text) > 5),
        )


def _signed(value: float) -> str:
    """Write a number with a typographic minus sign. Adding zero turns -0 into 0."""
    return f"{value + 0.0:.12g}".replace("-", "−")
