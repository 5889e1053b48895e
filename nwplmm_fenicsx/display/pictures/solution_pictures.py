"""One picture for each solution, and the contact sheet of them all."""

import itertools
import math
from collections.abc import Callable, Container, Iterator, Sequence

from PIL import Image

from nwplmm_fenicsx.display.formatting import component_names
from nwplmm_fenicsx.display.pictures.panels import Frame, line_figure
from nwplmm_fenicsx.display.pictures.renderer import Renderer, Shot
from nwplmm_fenicsx.display.pictures.scene import Scene
from nwplmm_fenicsx.display.pictures.style import image_of
from nwplmm_fenicsx.display.pictures.tessellation import drawing_of
from nwplmm_fenicsx.searching.solution import Solution

_MOST_AT_PRINT_SIZE = 30
# A sheet of a dozen pictures fills the width of a page. One of very many may be larger.
_SHEET_PIXELS, _PIXELS_PER_PICTURE, _MOST_PIXELS = 4_000_000, 200_000, 24_000_000


def portraits(
    solutions: Sequence[Solution],
    wanted: Container[Solution],
    is_refined: Callable[[Solution], bool],
    renderer: Renderer,
) -> Iterator[Image.Image]:
    """The picture of each wanted one, with a panel for each component, and a refined one's mesh.

    The other solutions have a say in the view, which all in one space share.
    """
    by_space = itertools.groupby(
        solutions, lambda each: id(getattr(each.u, "function_space", None))
    )
    lists = [list(group) for _, group in by_space]
    groups = [
        (group, is_refined(group[0])) for group in lists if any(each in wanted for each in group)
    ]
    drawings = [drawing_of([each.u for each in group], with_mesh=own) for group, own in groups]
    components = len(drawings[0].fields) // len(groups[0][0])
    shown = [[each in wanted for each in group for _ in range(components)] for group, _ in groups]
    chosen = (each for each in solutions if each in wanted)
    titles = [(name, each) for each in chosen for name in component_names(each.name, components)]
    dpi = 300 if len(solutions) * components <= _MOST_AT_PRINT_SIZE else 180

    def joined(panels: Iterator[Image.Image]) -> Iterator[Image.Image]:
        columns = components if components <= 3 else math.ceil(math.sqrt(components))
        return (_tiled(row, columns) for row in itertools.batched(panels, components))

    if drawings[0].dimension == 1 and drawings[0].flat:
        graphs = ((drawing, values) for drawing in drawings for values in drawing.fields)
        lines = zip(itertools.compress(graphs, itertools.chain(*shown)), titles, strict=True)
        return joined(image_of(line_figure(*graph, *title, dpi)) for graph, title in lines)
    frames = [Frame(Scene(drawing, components), dpi) for drawing in drawings]
    shots = [
        Shot(frame.scene, list(itertools.compress(frame.scene.fields, marks)), frame.size)
        for frame, marks in zip(frames, shown, strict=True)
    ]
    fields = (
        (frame, field) for frame, shot in zip(frames, shots, strict=True) for field in shot.fields
    )
    parts = zip(renderer.images(shots, pen=dpi / 150), fields, titles, strict=True)
    return joined(frame.around(im, field, *title) for im, (frame, field), title in parts)


def thumbnail(picture: Image.Image, count: int) -> Image.Image:
    """A picture at its size on a sheet of `count`."""
    pixels = min(max(_SHEET_PIXELS, count * _PIXELS_PER_PICTURE), _MOST_PIXELS)
    factor = math.ceil(math.sqrt(count * picture.width * picture.height / pixels) - 0.05)
    return picture.reduce(max(factor, 1))


def contact_sheet(pictures: Sequence[Image.Image]) -> Image.Image:
    """The pictures in reading order, on a sheet a little wider than high, with few gaps."""
    count, shape = len(pictures), pictures[0].width / pictures[0].height

    def fault(columns: int) -> float:
        rows = math.ceil(count / columns)
        return abs(math.log(shape * columns / rows / 1.5)) + 3 * (1 - count / (rows * columns))

    return _tiled(pictures, min(range(1, count + 1), key=fault))


def _tiled(pictures: Sequence[Image.Image], columns: int) -> Image.Image:
    width, height = (max(each.size[axis] for each in pictures) for axis in (0, 1))
    sheet = Image.new(
        "RGB", (columns * width, math.ceil(len(pictures) / columns) * height), "white"
    )
    for index, picture in enumerate(pictures):
        sheet.paste(picture, (index % columns * width, index // columns * height))
    return sheet
