"""Shows results in a notebook. It registers the functions behind `_repr_html_` and `plot`."""

from typing import TYPE_CHECKING

from nwplmm_fenicsx.branches.diagram import Diagram
from nwplmm_fenicsx.display.formatting import printable
from nwplmm_fenicsx.display.messages import (
    diagram_warnings,
    failed_check_warnings,
    index_sum_text,
    solution_warnings,
)
from nwplmm_fenicsx.display.tables import tables
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.facade import figure_of, html_of
from nwplmm_fenicsx.searching.solution import Results, Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@html_of.register(Solution)
@html_of.register(Results)
def _html(result: Solution | Results) -> str:
    from nwplmm_fenicsx.display.templates import template

    results = Results([result], {}) if isinstance(result, Solution) else result
    warnings = [*failed_check_warnings(results), *diagram_warnings(results)]
    warnings += [f"{each.name}: {text}" for each in results for text in solution_warnings(each)]
    warnings += [] if results.index_sum is None else [index_sum_text(results.index_sum)]
    page = template("notebook.html")
    return page.render(tables=tables(results), warnings=map(printable, warnings))


@figure_of.register(Solution)
@figure_of.register(Results)
def _figure(result: Solution | Results) -> "Figure":
    from nwplmm_fenicsx.display.pictures import diagram_chart, solution_pictures, style

    if not isinstance(result, Diagram):
        solutions = [result] if isinstance(result, Solution) else result
        return solution_pictures.solutions_figure(solutions)
    if not result.branches:
        raise InputError("the diagram has no branch to plot")
    figure = diagram_chart.diagram_figure(result)
    figure.set_dpi(style.PLOT_DPI)
    return figure
