"""The picture files of a run: which there should be, and which are up to date."""

import io
import math
from pathlib import Path

from PIL import Image
from PIL.PngImagePlugin import PngInfo

from nwplmm_fenicsx.display.saving import remove, save
from nwplmm_fenicsx.display.stored_run import StoredRun
from nwplmm_fenicsx.searching.solution import is_critical

_STAMP = "Results"


class PictureList:
    def __init__(self, run: StoredRun) -> None:
        self.run = run
        self.sheet = run.folder / "solutions.png"
        self.convergence = run.folder / "convergence.png"
        self.landscape = run.folder / "landscape.png"
        self.diagram = run.folder / "diagram.png"
        self.portraits = {
            each: run.folder / "pictures" / f"{row:03d}.png"
            for row, each in enumerate(run.solutions, 1)
            if is_critical(each) and each.u is not None
        }
        for name, each in run.samples.items():
            self.portraits.setdefault(each, run.folder / "pictures" / f"{name}.png")
        self.placed = [
            each
            for each in run.solutions
            if run.explored
            and is_critical(each)
            and each.morse_index is not None
            and each.energy is not None
            and math.isfinite(each.energy)
        ]
        """The solutions that have a place in the landscape."""

    def lacks(self, path: Path) -> bool:
        """Whether a picture is missing, damaged, or shows other results."""
        try:
            with Image.open(path) as image:
                stamp = image.info.get(_STAMP)
                image.verify()
        except (OSError, SyntaxError):
            return True
        return stamp != self.run.stamp

    def put(self, path: Path, image: Image.Image) -> None:
        notes, data = PngInfo(), io.BytesIO()
        notes.add_text(_STAMP, self.run.stamp)
        image.save(data, "PNG", pnginfo=notes, compress_level=1, dpi=(300, 300))
        save(path, [data.getvalue()])

    def remove_outdated(self) -> None:
        numbered = [
            path
            for path in self.run.folder.glob("pictures/*.png")
            if path.stem.removeprefix("b").isdigit()
        ]
        remove(
            filter(
                self.lacks, [self.sheet, self.convergence, self.landscape, self.diagram, *numbered]
            )
        )
