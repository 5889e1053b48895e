"""The pictures of an output folder, as Matplotlib figures of results that are in memory."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from PIL import Image

from nwplmm_fenicsx.branches.diagram import Diagram
from nwplmm_fenicsx.display.pictures.diagram_chart import diagram_figure
from nwplmm_fenicsx.display.pictures.panels import line_figure
from nwplmm_fenicsx.display.pictures.renderer import Renderer
from nwplmm_fenicsx.display.pictures.solution_pictures import contact_sheet, portraits, thumbnail
from nwplmm_fenicsx.display.pictures.style import Figure, house_style
from nwplmm_fenicsx.display.pictures.tessellation import drawing_of
from nwplmm_fenicsx.display.stored_run import LARGEST_DRAWN
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.parallel import on_root
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage.gathering import on_rank_0

DPI = 200


def of_diagram(diagram: Diagram) -> Figure:
    if not diagram.branches:
        raise InputError("the diagram has no branch to plot")
    with house_style():
        figure = diagram_figure(diagram)
    figure.set_dpi(DPI)
    return figure


def of_solutions(solutions: Sequence[Solution]) -> Figure:
    """The same on every rank. Collective."""
    if not (functions := [each.u for each in solutions if each.u is not None]):
        raise InputError("there is nothing to plot, as no search has reached a function")
    if max(each.dofs or 0 for each in solutions) > LARGEST_DRAWN:
        raise InputError(f"solutions are drawn only up to {LARGEST_DRAWN:,} unknowns; use ParaView")
    drawn = (each for each in solutions if each.u is not None)
    whole = [replace(each, u=u) for each, u in zip(drawn, on_rank_0(functions), strict=True)]
    with house_style():
        return on_root(functions[0].function_space.mesh.comm, lambda: _figure(whole))


def _figure(solutions: list[Solution]) -> Figure:
    first = solutions[0]
    if len(solutions) == 1 and first.u and first.u.function_space.mesh.topology.dim == 1:
        drawing = drawing_of([first.u])
        if drawing.flat and len(drawing.fields) == 1:
            return line_figure(drawing, drawing.fields[0], first.name, first, DPI)
    with Renderer() as renderer:
        pictures = list(portraits(solutions, solutions, lambda _: False, renderer))
    return _holding(contact_sheet([thumbnail(each, len(pictures)) for each in pictures]))


def _holding(image: Image.Image) -> Figure:
    figure = Figure((image.width / DPI, image.height / DPI), DPI)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(np.asarray(image))
    axes.set_axis_off()
    return figure
