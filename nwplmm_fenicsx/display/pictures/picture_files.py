"""Lists the picture files that a run should have, and tells which of them are up to date."""

import io
from pathlib import Path

from PIL import Image
from PIL.PngImagePlugin import PngInfo

from nwplmm_fenicsx.display.stored_run import StoredRun
from nwplmm_fenicsx.searching.solution import is_critical
from nwplmm_fenicsx.storage import safe_io

_CHECKSUM_KEY = "Results"


class PictureFiles:
    """The paths of a run's pictures. Each PNG file carries the checksum of the run's results."""

    def __init__(self, run: StoredRun) -> None:
        self.run = run
        self.sheet = run.folder / "solutions.png"
        self.convergence = run.folder / "convergence.png"
        self.landscape = run.folder / "landscape.png"
        self.diagram = run.folder / "diagram.png"
        self.of_solutions = {
            each: run.folder / "pictures" / f"{row:03d}.png"
            for row, each in enumerate(run.solutions, 1)
            if is_critical(each) and each.u is not None
        }
        for name, each in run.branch_samples.items():
            self.of_solutions.setdefault(each, run.folder / "pictures" / f"{name}.png")

    def is_outdated(self, path: Path) -> bool:
        """Tell whether a picture is missing, is damaged, or shows other results."""
        try:
            with Image.open(path) as image:
                checksum = image.info.get(_CHECKSUM_KEY)
                image.verify()
        except (OSError, SyntaxError):
            return True
        return checksum != self.run.checksum

    def write(self, path: Path, image: Image.Image) -> None:
        notes, data = PngInfo(), io.BytesIO()
        notes.add_text(_CHECKSUM_KEY, self.run.checksum)
        image.save(data, "PNG", pnginfo=notes, compress_level=1, dpi=(300, 300))
        safe_io.write_file(path, [data.getvalue()], derived=True)

    def remove_outdated(self) -> None:
        """Delete the outdated pictures. Files that a user has added to pictures/ are kept."""
        present = self.run.folder.glob("pictures/*.png")
        numbered = [path for path in present if path.stem.removeprefix("b").isdigit()]
        ours = [self.sheet, self.convergence, self.landscape, self.diagram, *numbered]
        safe_io.remove(filter(self.is_outdated, ours))
