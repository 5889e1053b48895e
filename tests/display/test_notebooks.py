"""Results as tables and figures, in a notebook and outside one."""

import base64
import io
import sys

import nbformat
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.branches.diagram import FailedCheck

from display.samples import fold_diagram
from support import ROOT, run, run_python

INTERVAL = lmm.Shape("interval")


@pytest.mark.slow
def test_the_tour_shows_tables_and_figures(tmp_path):
    executed = tmp_path / "tour.ipynb"
    command = "jupyter", "execute", ROOT / "demos" / "tour.ipynb", f"--output={executed}"
    done = run(1, sys.executable, "-m", *command, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    outputs = [
        each for cell in nbformat.read(executed, 4).cells for each in cell.get("outputs", ())
    ]
    assert [each.output_type for each in outputs] == ["execute_result"] * 6
    solved, explored, traced = (each.data["text/html"] for each in outputs[::2])
    assert [each.count("<table>") for each in (solved, explored, traced)] == [1, 1, 3]
    assert "<td>pass</td>" in solved and "sum of (-1)^index" in explored
    assert "4.9348" in traced and "12.33" in traced
    for each in outputs[1::2]:
        assert (
            np.asarray(Image.open(io.BytesIO(base64.b64decode(each.data["image/png"])))).std() > 5
        )


def test_a_graph_is_a_line_of_the_figure():
    (solution,) = lmm.solve(lmm.Problem(INTERVAL, f="1 - u"))
    figure = solution.plot()
    assert isinstance(figure, Figure)
    x, u = figure.axes[0].lines[-1].get_data()
    assert u == pytest.approx(1 - np.cosh(x) / np.cosh(1), abs=1e-7)


def test_a_table_keeps_text_as_text():
    searches = [lmm.Search("<b>x</b>"), lmm.Search("again", start="<b>x</b>")]
    found = lmm.solve(lmm.Problem(INTERVAL, f="u^3"), searches)
    for shown in (found._repr_html_(), found[0]._repr_html_()):
        assert "&lt;b&gt;x" in shown and "<b>" not in shown and "1.96950" in shown
    with pytest.raises(lmm.InputError, match="nothing to plot"):
        found[:0].plot()


@pytest.mark.slow
def test_every_rank_gets_the_figure_that_one_would_make():
    code = """
        import nwplmm_fenicsx as lmm
        from mpi4py import MPI

        def pixels(comm):
            problem = lmm.Problem(lmm.Shape("square", cells=8), f="(2 + x) * u^3", comm=comm)
            return lmm.solve(problem).plot().axes[0].images[0].get_array().astype(int)

        shared, alone = pixels(MPI.COMM_WORLD), pixels(MPI.COMM_SELF)
        assert alone.std() > 5 and abs(shared - alone).mean() < 0.5
    """
    run_python(2, code)


def test_a_diagram_shows_its_failed_checks_and_the_notices_of_its_events():
    check = FailedCheck(kind="end", branch="b1", parameter=1.5, message="a branch is cut short")
    shown = fold_diagram(failed_checks=[check], notices=("Take care.",))._repr_html_()
    assert "it has failed its own checks" in shown
    assert "Failed check on b1 at 1.5: a branch is cut short" in shown
    assert "fold at 2.00000 ± 2.5e-04: Take care." in shown


@pytest.mark.parametrize(("total", "words"), [(1, "as it must be"), (3, "solutions are missing")])
def test_an_exploration_shows_what_its_index_sum_means(total, words):
    assert words in lmm.Results([], {}, total)._repr_html_()
