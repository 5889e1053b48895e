"""Draws those pictures of a stored run that are missing or outdated.

A failure costs only some pictures, never the run. Matplotlib is imported inside the functions,
so that the renderer's process can start during that import.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from PIL import Image

from nwplmm_fenicsx.display.pictures import sheets
from nwplmm_fenicsx.display.pictures.picture_files import PictureFiles
from nwplmm_fenicsx.display.pictures.renderer import Renderer
from nwplmm_fenicsx.display.stored_run import LARGEST_DRAWN, StoredRun
from nwplmm_fenicsx.errors import Error
from nwplmm_fenicsx.parallel import idle_barrier

# A rank takes about as long to load the run and the libraries as to make this many pictures.
_PICTURES_PER_RANK = 8


def write_pictures(
    folder: Path,
    notify: Callable[[str], None],
    comm: MPI.Comm = MPI.COMM_SELF,
    *,
    count: int = 1,
    size: int = 1,
) -> None:
    """Draw the run in a folder. The first failure goes to `notify` on rank 0. Collective.

    `count` is the number of solutions, and `size` the number of cells or unknowns. They decide
    how many ranks draw, because each of those ranks has to load the whole run.
    """
    ranks = max(min(comm.size, count // _PICTURES_PER_RANK, LARGEST_DRAWN // size), 1)
    failures, files = list[str](), None
    with _recording(failures):
        if comm.rank < ranks:
            files = PictureFiles(StoredRun.read(folder))
            _draw(files, slice(comm.rank, None, ranks), failures, charts=comm.rank == ranks - 1)
    idle_barrier(comm)
    if comm.rank == 0:
        if files:
            # Another rank may have failed, or may not see the folder, so rank 0 fills the gaps.
            failures += complete_pictures(files, draw=ranks > 1 and not failures)
        if failures:
            notify(failures[0])
    idle_barrier(comm)


def complete_pictures(files: PictureFiles, *, draw: bool = True) -> list[str]:
    """Bring all pictures up to date on one rank, and return the message of the first failure.

    Without `draw`, only the images that are composed of the solutions' pictures are made.
    """
    failures = list[str]()
    with _recording(failures):
        files.remove_outdated()
    if draw:
        _draw(files, slice(None), failures, charts=True)
    for compose in (_compose_sheet, _compose_diagram):
        with _recording(failures):
            compose(files)
    return failures[:1]


def _draw(files: PictureFiles, part: slice, failures: list[str], *, charts: bool) -> None:
    """Draw the outdated pictures of a part of the solutions, and the charts if they are wanted."""
    run, paths = files.run, files.of_solutions
    wanted = [each for each in list(paths)[part] if files.is_outdated(paths[each])]
    pictures: Iterator[Image.Image] = iter(())
    with Renderer() as renderer:
        with _recording(failures):
            if run.too_large:
                raise Error(
                    f"solutions are drawn only up to {LARGEST_DRAWN:,} cells or unknowns. "
                    "Open solutions.vtu in ParaView instead"
                )
            if wanted:
                if run.description.layout.ufl_geometry().block_size > 1:
                    renderer.start()
                from nwplmm_fenicsx.display.pictures.solution_pictures import solution_pictures

                pictures = solution_pictures(list(paths), wanted, run.is_refined, renderer)
        # The charts are drawn while the renderer works on its first picture.
        with _recording(failures):
            if charts:
                _draw_charts(files)
        with _recording(failures):
            for solution, picture in zip(wanted, pictures, strict=False):
                files.write(paths[solution], picture)


def _draw_charts(files: PictureFiles) -> None:
    from nwplmm_fenicsx.display.pictures.convergence_chart import convergence_chart
    from nwplmm_fenicsx.display.pictures.landscape_chart import can_be_plotted, landscape_chart

    run = files.run
    has_searches = run.diagram is None and any(each.history for each in run.solutions)
    if has_searches and files.is_outdated(files.convergence):
        files.write(files.convergence, convergence_chart(run.solutions))
    classes = [*filter(can_be_plotted, run.solutions)]
    if run.is_exploration and classes and files.is_outdated(files.landscape):
        files.write(files.landscape, landscape_chart(classes))


def _compose_sheet(files: PictureFiles) -> None:
    paths = list(files.of_solutions.values())
    if paths and files.is_outdated(files.sheet) and not any(map(files.is_outdated, paths)):
        files.write(files.sheet, sheets.contact_sheet(map(_read_image, paths), len(paths)))


def _compose_diagram(files: PictureFiles) -> None:
    if (diagram := files.run.diagram) is not None and files.is_outdated(files.diagram):
        from nwplmm_fenicsx.display.pictures.diagram_chart import diagram_figure
        from nwplmm_fenicsx.display.pictures.style import image_of

        paths = [files.of_solutions[each] for each in files.run.branch_samples.values()]
        pictures = [_read_image(path) for path in paths if not files.is_outdated(path)]
        chart = image_of(diagram_figure(diagram))
        files.write(files.diagram, sheets.with_pictures_below(chart, pictures))


def _read_image(path: Path) -> Image.Image:
    with Image.open(path) as image:
        return image.copy()


@contextmanager
def _recording(failures: list[str]) -> Iterator[None]:
    """Catch any exception of the block, and append a message about it to `failures`."""
    try:
        yield
    except Error as error:
        failures.append(f"some pictures are missing: {error}")
    except Exception as error:
        failures.append(
            f"some pictures are missing: {type(error).__name__}: {error}. The results are not "
            "affected; `nwplmm report` tries again, and ParaView opens solutions.vtu"
        )
