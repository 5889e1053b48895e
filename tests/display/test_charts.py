"""The bifurcation diagram, the charts of convergence and of an exploration, and the sheets."""

import io
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from nwplmm_fenicsx.branches.diagram import Diagram, FailedCheck
from nwplmm_fenicsx.display.pictures import sheets
from nwplmm_fenicsx.display.pictures.search_charts import convergence_chart, landscape_chart
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.searching.solution import Solution

from display.samples import HISTORY, fold_diagram


def test_a_diagram_has_a_panel_for_each_quantity_and_marks_a_failed_check():
    check = FailedCheck(kind="end", branch="b1", parameter=1.0, message="a branch is cut short")
    figure = fold_diagram(failed_checks=[check]).plot()
    assert [axes.get_ylabel() for axes in figure.axes] == ["max |u|", "energy", "mass"]
    stable, unstable, fold, failure = figure.axes[0].lines
    assert stable.get_xydata().tolist() == [[1, 0.5], [2, 1]]
    assert (stable.is_dashed(), unstable.is_dashed()) == (False, True)
    assert (fold.get_xydata().tolist(), failure.get_xdata()[0]) == ([[2, 1]], 1)
    names = [text.get_text() for text in figure.legends[0].get_texts()]
    assert names == ["index 0", "index 1", "fold", "incomplete: a check has failed"]


@pytest.mark.parametrize(
    ("options", "scales"),
    [
        ({}, ("linear", "linear")),
        ({"bounds": (1e-3, 10)}, ("log", "linear")),
        ({"bounds": (-10, -1e-3), "fold": -2.0}, ("symlog", "linear")),
        ({"bounds": (0, 1e5), "top": 1e4}, ("symlog", "symlog")),
    ],
)
def test_many_decades_get_logarithmic_axes(options, scales):
    axes = fold_diagram(**options).plot().axes[0]
    assert (axes.get_xscale(), axes.get_yscale()) == scales


def test_a_diagram_without_branches_is_not_plotted():
    with pytest.raises(InputError, match="no branch"):
        Diagram([], {}, "p", [], []).plot()


def test_a_figure_shows_itself_in_a_notebook():
    data, _ = fold_diagram().plot()._repr_png_()
    assert np.asarray(Image.open(io.BytesIO(data))).std() > 5


def test_many_searches_get_a_colour_bar_and_a_long_one_a_logarithmic_axis():
    short = Solution(name="u", status=Status.CONVERGED, history=HISTORY)
    long = replace(short, history=(*HISTORY[:2], replace(HISTORY[2], index=1000)))
    axes, bar = convergence_chart([short] * 20 + [long]).axes
    assert (axes.get_xscale(), bar.get_ylabel()) == ("symlog", "row in the table")


def test_equal_energies_are_drawn_side_by_side():
    solutions = [
        Solution(name=f"u{number}", status=Status.CONVERGED, energy=energy, morse_index=1)
        for number, energy in enumerate([1.0, 1.0, 1.0, 100.0])
    ]
    (axes,) = landscape_chart(solutions).axes
    x, y = np.vstack([line.get_xydata() for line in axes.lines]).T
    assert (axes.get_yscale(), y) == ("log", pytest.approx([1, 1, 1, 100]))
    assert len(set(x[:3])) == 3 and np.abs(x - 1).max() < 0.5
    assert "u0" not in [text.get_text() for text in axes.texts], "its neighbours leave no room"


def test_the_pictures_below_a_chart_are_centred():
    chart, picture = Image.new("RGB", (400, 100), "blue"), Image.new("RGB", (200, 100), "red")
    assert sheets.with_pictures_below(chart, []) is chart
    pixels = np.asarray(sheets.with_pictures_below(chart, [picture] * 2))
    rows, columns = np.nonzero((pixels == (255, 0, 0)).all(axis=2))
    assert (rows.min(), rows.max(), columns.min(), columns.max()) == (100, 149, 100, 299)
