"""Draws solutions, with a panel for each component, for the output folder and for `plot`."""

import itertools
import math
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import replace

import numpy as np
from PIL import Image

from nwplmm_fenicsx.display.formatting import component_names
from nwplmm_fenicsx.display.pictures.panels import Frame, line_figure
from nwplmm_fenicsx.display.pictures.renderer import Renderer, RenderRequest
from nwplmm_fenicsx.display.pictures.scene import Scene
from nwplmm_fenicsx.display.pictures.sheets import contact_sheet, tiled
from nwplmm_fenicsx.display.pictures.style import PLOT_DPI, Figure, image_of, plot_style
from nwplmm_fenicsx.display.pictures.tessellation import tessellate
from nwplmm_fenicsx.display.stored_run import LARGEST_DRAWN
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.parallel import on_root
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage.stored_space import gathered_on_root

_MOST_PANELS_AT_300_DPI = 30


def solution_pictures(
    solutions: Sequence[Solution],
    wanted: Container[Solution],
    is_refined: Callable[[Solution], bool],
    renderer: Renderer,
) -> Iterator[Image.Image]:
    """Start to render the `wanted` solutions, and give their pictures one after the other.

    Consecutive solutions of one space share one view, which is chosen for all of them, wanted or
    not. A picture therefore does not depend on which rank draws it. A refined solution is shown
    with its mesh.
    """
    by_space = itertools.groupby(solutions, lambda each: id(each.u and each.u.function_space))
    groups = [list(group) for _, group in by_space]
    groups = [group for group in groups if any(each in wanted for each in group)]
    tessellations = [
        tessellate([each.u for each in group], with_mesh=is_refined(group[0])) for group in groups
    ]
    components = len(tessellations[0].fields) // len(groups[0])
    # A field is one component of one solution. A group's mask tells which fields are wanted.
    masks = [[each in wanted for each in group for _ in range(components)] for group in groups]
    chosen = (each for each in solutions if each in wanted)
    titles = [(name, each) for each in chosen for name in component_names(each.name, components)]
    dpi = 300 if len(solutions) * components <= _MOST_PANELS_AT_300_DPI else 180

    if tessellations[0].dimension == 1 and tessellations[0].is_flat:
        graphs = ((each, values) for each in tessellations for values in each.fields)
        lines = zip(itertools.compress(graphs, itertools.chain(*masks)), titles, strict=True)
        panels = (image_of(line_figure(*graph, *title, dpi)) for graph, title in lines)
    else:
        frames = [Frame(Scene(each, components), dpi) for each in tessellations]
        requests, fields = [], []
        for frame, mask in zip(frames, masks, strict=True):
            shown = list(itertools.compress(frame.scene.fields, mask))
            requests.append(RenderRequest(frame.scene, shown, frame.size))
            fields += [(frame, field) for field in shown]
        parts = zip(renderer.images(requests, line_width=dpi / 150), fields, titles, strict=True)
        panels = (frame.panel(pixels, field, *title) for pixels, (frame, field), title in parts)
    columns = components if components <= 3 else math.ceil(math.sqrt(components))
    return (tiled(row, columns) for row in itertools.batched(panels, components))


@plot_style()
def solutions_figure(solutions: Sequence[Solution]) -> Figure:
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
        if line.is_flat and len(line.fields) == 1:
            return line_figure(line, line.fields[0], first.name, first, PLOT_DPI)
    with Renderer() as renderer:
        pictures = solution_pictures(solutions, solutions, lambda _: False, renderer)
        image = contact_sheet(pictures, len(solutions))
    figure = Figure((image.width / PLOT_DPI, image.height / PLOT_DPI), PLOT_DPI)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(np.asarray(image))
    axes.set_axis_off()
    return figure
