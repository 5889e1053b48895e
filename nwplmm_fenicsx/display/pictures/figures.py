"""Makes the Matplotlib figures that `plot()` returns. They need no output folder."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nwplmm_fenicsx.branches.diagram import Diagram
from nwplmm_fenicsx.display.pictures.diagram_chart import diagram_figure
from nwplmm_fenicsx.display.pictures.panels import line_figure
from nwplmm_fenicsx.display.pictures.renderer import Renderer
from nwplmm_fenicsx.display.pictures.sheets import contact_sheet
from nwplmm_fenicsx.display.pictures.solution_pictures import solution_pictures
from nwplmm_fenicsx.display.pictures.style import Figure, plot_style
from nwplmm_fenicsx.display.pictures.tessellation import tessellate
from nwplmm_fenicsx.display.stored_run import LARGEST_DRAWN
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.parallel import on_root
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage.gathering import gathered_on_root

DPI = 200


def of_diagram(diagram: Diagram) -> Figure:
    if not diagram.branches:
        raise InputError("the diagram has no branch to plot")
    figure = diagram_figure(diagram)
    figure.set_dpi(DPI)
    return figure


@plot_style()
def of_solutions(solutions: Sequence[Solution]) -> Figure:
    """Draw the solutions on rank 0, and give every rank the same figure. Collective."""
    if not (functions := [each.u for each in solutions if each.u is not None]):
        raise InputError("there is nothing to plot, as no search has reached a function")
    if max(each.dofs or 0 for each in solutions) > LARGEST_DRAWN:
        raise InputError(f"solutions are drawn only up to {LARGEST_DRAWN:,} unknowns; use ParaView")
    drawn = (each for each in solutions if each.u is not None)
    whole = [replace(each, u=u) for each, u in zip(drawn, gathered_on_root(functions), strict=True)]
    return on_root(functions[0].function_space.mesh.comm, lambda: _figure(whole))


def _figure(solutions: list[Solution]) -> Figure:
    """Draw one function of x as a line that users can restyle, and anything else as an image."""
    first = solutions[0]
    if len(solutions) == 1 and first.u and first.u.function_space.mesh.topology.dim == 1:
        line = tessellate([first.u])
        if line.flat and len(line.fields) == 1:
            return line_figure(line, line.fields[0], first.name, first, DPI)
    with Renderer() as renderer:
        pictures = solution_pictures(solutions, solutions, lambda _: False, renderer)
        image = contact_sheet(pictures, len(solutions))
    figure = Figure((image.width / DPI, image.height / DPI), DPI)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(np.asarray(image))
    axes.set_axis_off()
    return figure
