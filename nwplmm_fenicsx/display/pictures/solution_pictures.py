"""Makes the picture of each solution, which has one panel for each scalar component."""

import itertools
import math
from collections.abc import Callable, Container, Iterator, Sequence

from PIL import Image

from nwplmm_fenicsx.display.formatting import component_names
from nwplmm_fenicsx.display.pictures.panels import Frame, line_figure
from nwplmm_fenicsx.display.pictures.renderer import Renderer, RenderRequest
from nwplmm_fenicsx.display.pictures.scene import Scene
from nwplmm_fenicsx.display.pictures.sheets import tiled
from nwplmm_fenicsx.display.pictures.style import image_of
from nwplmm_fenicsx.display.pictures.tessellation import tessellate
from nwplmm_fenicsx.searching.solution import Solution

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
    # For each group, this tells which of its fields belong to wanted solutions.
    masks = [[each in wanted for each in group for _ in range(components)] for group in groups]
    chosen = (each for each in solutions if each in wanted)
    titles = [(name, each) for each in chosen for name in component_names(each.name, components)]
    dpi = 300 if len(solutions) * components <= _MOST_PANELS_AT_300_DPI else 180

    if tessellations[0].dimension == 1 and tessellations[0].flat:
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
