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
    failures, run = list[str](), None
    with _catching(failures):
        if comm.rank < ranks:
            run = StoredRun(folder)
            _draw(run, slice(comm.rank, None, ranks), failures, charts=comm.rank == ranks - 1)
    idle_barrier(comm)
    if comm.rank == 0:
        if run:
            # Another rank may have failed, or may not see the folder, so rank 0 fills the gaps.
            failures += complete_pictures(run, draw=ranks > 1 and not failures)
        if failures:
            notify(failures[0])
    idle_barrier(comm)


def complete_pictures(run: StoredRun, *, draw: bool = True) -> list[str]:
    """Bring all pictures up to date on one rank, and return the message of the first failure.

    Without `draw`, only the images that are composed of the solutions' pictures are made.
    """
    failures = list[str]()
    with _catching(failures):
        run.remove_outdated()
    if draw:
        _draw(run, slice(None), failures, charts=True)
    for compose in (_compose_sheet, _compose_diagram):
        with _catching(failures):
            compose(run)
    return failures[:1]


def _draw(run: StoredRun, part: slice, failures: list[str], *, charts: bool) -> None:
    """Draw the outdated pictures of a part of the solutions, and the charts if they are wanted."""
    paths = run.solution_pngs
    wanted = [each for each in list(paths)[part] if run.is_outdated(paths[each])]
    pictures: Iterator[Image.Image] = iter(())
    with Renderer() as renderer:
        with _catching(failures):
            if run.too_large:
                raise Error(
                    f"solutions are drawn only up to {LARGEST_DRAWN:,} cells or unknowns. "
                    "Open solutions.vtu in ParaView instead"
                )
            if wanted:
                if run.description.layout.ufl_geometry().block_size > 1:  # lines need no renderer
                    renderer.start()
                from nwplmm_fenicsx.display.pictures.solution_pictures import solution_pictures

                pictures = solution_pictures(list(paths), wanted, run.is_refined, renderer)
        # The charts are drawn while the renderer works on its first picture.
        with _catching(failures):
            if charts:
                _draw_charts(run)
        with _catching(failures):
            for solution, picture in zip(wanted, pictures, strict=False):
                run.write_picture(paths[solution], picture)


def _draw_charts(run: StoredRun) -> None:
    from nwplmm_fenicsx.display.pictures import search_charts as charts
    from nwplmm_fenicsx.display.pictures.style import image_of

    has_searches = run.diagram is None and any(each.history for each in run.solutions)
    if has_searches and run.is_outdated(run.convergence_png):
        run.write_picture(run.convergence_png, image_of(charts.convergence_chart(run.solutions)))
    classes = [*filter(charts.is_in_landscape, run.solutions)]
    if run.is_exploration and classes and run.is_outdated(run.landscape_png):
        run.write_picture(run.landscape_png, image_of(charts.landscape_chart(classes)))


def _compose_sheet(run: StoredRun) -> None:
    paths = list(run.solution_pngs.values())
    if paths and run.is_outdated(run.sheet_png) and not any(map(run.is_outdated, paths)):
        run.write_picture(run.sheet_png, sheets.contact_sheet(map(_read_image, paths), len(paths)))


def _compose_diagram(run: StoredRun) -> None:
    if (diagram := run.diagram) is not None and run.is_outdated(run.diagram_png):
        from nwplmm_fenicsx.display.pictures.diagram_chart import diagram_figure
        from nwplmm_fenicsx.display.pictures.style import image_of

        paths = [run.solution_pngs[each] for each in run.branch_samples]
        pictures = [_read_image(path) for path in paths if not run.is_outdated(path)]
        chart = image_of(diagram_figure(diagram))
        run.write_picture(run.diagram_png, sheets.with_pictures_below(chart, pictures))


def _read_image(path: Path) -> Image.Image:
    with Image.open(path) as image:
        return image.copy()


@contextmanager
def _catching(failures: list[str]) -> Iterator[None]:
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
