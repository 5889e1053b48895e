"""Loads a stored run on one rank for the pictures and the report, and keeps its picture files."""

import hashlib
import io
import json
from pathlib import Path

from mpi4py import MPI

from PIL import Image
from PIL.PngImagePlugin import PngInfo

from nwplmm_fenicsx.branches.diagram import Diagram
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.searching.solution import Solution, is_critical
from nwplmm_fenicsx.storage import safe_io
from nwplmm_fenicsx.storage.loading import read_results
from nwplmm_fenicsx.storage.records import to_record
from nwplmm_fenicsx.storage.store import Store
from nwplmm_fenicsx.storage.stored_trace import read_point, read_trace

LARGEST_DRAWN = 8_000_000
"""The largest number of cells or unknowns that one rank loads in order to draw them."""
_CHECKSUM_KEY = "Results"


class StoredRun:
    """Everything that the pictures and the report show of a run, and the paths of the pictures.

    Each PNG file carries a checksum of the run's results, by which an outdated one is recognized.
    """

    def __init__(self, folder: Path) -> None:
        store = Store.open(folder, MPI.COMM_SELF)
        self.folder, self.description = folder, store.description
        self.is_exploration = self.description.problem.get("kind") == "explore"
        layout = self.description.layout
        self.too_large = max(layout.cells, layout.dof_rows) > LARGEST_DRAWN
        """Whether the mesh is too large to be drawn. The solutions then have no functions."""
        space = None if self.too_large else store.read_space()
        self.solutions = results = read_results(store, space)
        self.diagram = results if isinstance(results, Diagram) and results.branches else None

        progress, parameters = read_trace(store)
        traced = [progress.table(), parameters] if parameters else []
        content = json.dumps([self.description.run, *map(to_record, results), *traced])
        self._checksum = hashlib.sha256(content.encode()).hexdigest()

        self.branch_samples: list[Solution] = []
        """The solution that is shown for each branch, except for the branch u = 0."""
        listed = {each.name: each for each in results if each.name == each.branch}
        for branch in progress.branches:
            if space and any(point.max_abs for point in branch.points):
                name, key = branch.name, branch.sample_keys[1]
                sample = listed.get(name) or Solution(
                    name=name,
                    status=Status.CONVERGED,
                    u=read_point(store, key, space),
                    parameter=parameters[key],
                )
                self.branch_samples.append(sample)

        self.sheet_png, self.convergence_png = folder / "solutions.png", folder / "convergence.png"
        self.landscape_png, self.diagram_png = folder / "landscape.png", folder / "diagram.png"
        self.solution_pngs = {
            each: folder / "pictures" / f"{row:03d}.png"
            for row, each in enumerate(results, 1)
            if is_critical(each) and each.u is not None
        }
        for each in self.branch_samples:
            self.solution_pngs.setdefault(each, folder / "pictures" / f"{each.name}.png")

    def is_refined(self, solution: Solution) -> bool:
        return solution.dofs not in (None, self.description.layout.dofs)

    def is_outdated(self, path: Path) -> bool:
        """Tell whether a picture is missing, is damaged, or shows other results."""
        try:
            with Image.open(path) as image:
                checksum = image.info.get(_CHECKSUM_KEY)
                image.verify()
        except (OSError, SyntaxError):
            return True
        return checksum != self._checksum

    def write_picture(self, path: Path, image: Image.Image) -> None:
        notes, data = PngInfo(), io.BytesIO()
        notes.add_text(_CHECKSUM_KEY, self._checksum)
        image.save(data, "PNG", pnginfo=notes, compress_level=1, dpi=(300, 300))
        safe_io.write_file(path, [data.getvalue()], derived=True)

    def remove_outdated(self) -> None:
        """Delete the outdated pictures. Files that a user has added to pictures/ are kept."""
        present = self.folder.glob("pictures/*.png")
        numbered = [path for path in present if path.stem.removeprefix("b").isdigit()]
        charts = [self.convergence_png, self.landscape_png, self.diagram_png]
        safe_io.remove(filter(self.is_outdated, [self.sheet_png, *charts, *numbered]))
