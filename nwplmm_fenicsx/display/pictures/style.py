"""The fonts, colours and settings that all figures share, and their conversion to images."""

import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure as PlainFigure
from numpy.typing import NDArray
from PIL import Image

type PlotOptions = dict[str, Any]
"""Keyword arguments for a function of Matplotlib."""

CHART_DPI = 300  # for the charts in the output folder
PLOT_DPI = 200  # for the figures that `plot` returns
COLOUR_MAP = "RdBu_r"
BLUE, RED, GREY = "#2166ac", "#b2182b", "#707070"

COLOURS = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2"),
    *("#7f7f7f", "#bcbd22", "#17becf", "#000000", "#393b79", "#e7ba52", "#74c476"),
)
_SETTINGS = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 10,
    "mathtext.fontset": "stix",
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": True,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
}


class Figure(PlainFigure):
    """A figure that a notebook can show. Matplotlib's own is shown only after pyplot is used."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        data = io.BytesIO()
        with plot_style():
            self.savefig(data, format="png")
        return data.getvalue(), {"width": round(min(self.get_figwidth() * 110, 900))}


@contextmanager
def plot_style() -> Iterator[None]:
    """Apply the package's settings, and ignore the user's matplotlibrc, which may ask for LaTeX.

    Every function that makes or draws a figure is decorated with this.
    """
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def add_legend(figure: PlainFigure, names: Mapping[Any, str], position: Any, columns: int) -> None:
    """Add a legend that names each sample line. A $ in a name does not begin a formula."""
    legend = figure.legend(names, names.values(), loc=position, ncols=columns, fontsize=9)
    for text in legend.get_texts():
        text.set_parse_math(False)


def colour_table() -> NDArray[np.uint8]:
    """Tabulate the colour map from -1 to 1, as rows of red, green, blue and opacity."""
    return np.asarray(matplotlib.colormaps[COLOUR_MAP](np.linspace(0, 1, 256), bytes=True))


@plot_style()
def image_of(figure: PlainFigure) -> Image.Image:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
