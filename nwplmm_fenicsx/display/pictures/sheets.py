"""Arranges several pictures in rows and columns on one image."""

import math
from collections.abc import Iterable, Sequence

from PIL import Image

# A sheet of a dozen pictures fills the width of a page. A sheet of very many may be larger.
_SHEET_PIXELS, _PIXELS_PER_PICTURE, _MOST_PIXELS = 4_000_000, 200_000, 24_000_000


def tiled(pictures: Sequence[Image.Image], columns: int) -> Image.Image:
    """Arrange pictures in reading order, on a grid with this many columns."""
    width, height = (max(each.size[axis] for each in pictures) for axis in (0, 1))
    rows = math.ceil(len(pictures) / columns)
    sheet = Image.new("RGB", (columns * width, rows * height), "white")
    for index, picture in enumerate(pictures):
        sheet.paste(picture, (index % columns * width, index // columns * height))
    return sheet


def contact_sheet(pictures: Iterable[Image.Image], count: int) -> Image.Image:
    """Reduce `count` pictures, and arrange them on a sheet that is a little wider than high."""
    pixels = min(max(_SHEET_PIXELS, count * _PIXELS_PER_PICTURE), _MOST_PIXELS)
    # Each picture is reduced as it arrives, so that only one is in memory at its full size.
    small = [
        each.reduce(max(math.ceil(math.sqrt(count * each.width * each.height / pixels) - 0.05), 1))
        for each in pictures
    ]

    def penalty(columns: int) -> float:
        """Measure how far the sheet is from the shape 3 : 2, and how much of it stays empty."""
        rows = math.ceil(count / columns)
        shape = small[0].width / small[0].height * columns / rows
        return abs(math.log(shape / 1.5)) + 3 * (1 - count / (rows * columns))

    return tiled(small, min(range(1, count + 1), key=penalty))


def with_pictures_below(chart: Image.Image, pictures: Sequence[Image.Image]) -> Image.Image:
    """Extend a chart downwards by rows of reduced pictures, which are centred."""
    if not pictures:
        return chart
    columns = max(5 if len(pictures) > 4 else 4, math.isqrt(2 * len(pictures)))
    width = chart.width // columns
    small = [
        each.resize((width, each.height * width // each.width), Image.Resampling.LANCZOS)
        for each in pictures
    ]
    rows = tiled(small, min(columns, len(small)))
    sheet = Image.new("RGB", (chart.width, chart.height + rows.height), "white")
    sheet.paste(chart)
    sheet.paste(rows, ((columns * width - rows.width) // 2, chart.height))
    return sheet
