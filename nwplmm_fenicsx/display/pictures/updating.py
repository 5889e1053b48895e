"""Makes the pictures of a stored run. The plotting libraries are loaded only then."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI

from PIL import Image

from nwplmm_fenicsx.display.pictures.picture_files import PictureList
from nwplmm_fenicsx.display.pictures.renderer import Renderer
from nwplmm_fenicsx.display.stored_run import LARGEST_DRAWN, StoredRun
from nwplmm_fenicsx.errors import Error
from nwplmm_fenicsx.parallel import idle_barrier
from nwplmm_fenicsx.searching.solution import Solution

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
    """Draw the run in a folder, which has `count` solutions of this `size`. Collective.

    A failure is a notice on rank 0.
    """
    # Each rank that draws has to load the whole run.
    painters = max(min(comm.size, count // _PICTURES_PER_RANK, LARGEST_DRAWN // size), 1)
    failures, album = list[str](), None
    with _forgiven(failures.append):
        if comm.rank < painters:
            album = _paint(folder, comm.rank, painters, failures)
    idle_barrier(comm)
    if comm.rank == 0 and album:
        # Another rank may have failed, or may not see the folder.
        _finish(album, failures, again=painters > 1 and not failures)
    if comm.rank == 0 and failures:
        notify(failures[0])
    idle_barrier(comm)


def draw_missing(run: StoredRun, notify: Callable[[str], None]) -> None:
    """Bring a run's pictures up to date, as far as possible."""
    failures = list[str]()
    _finish(PictureList(run), failures, again=True)
    if failures:
        notify(failures[0])


def _paint(folder: Path, rank: int, painters: int, failures: list[str]) -> PictureList:
    album = PictureList(StoredRun.read(folder))
    _draw(album, list(album.portraits)[rank::painters], failures, charts=rank == painters - 1)
    return album


def _finish(album: PictureList, failures: list[str], *, again: bool) -> None:
    with _forgiven(failures.append):
        album.remove_outdated()
    if again:
        _draw(album, list(album.portraits), failures, charts=True)
    with _forgiven(failures.append):
        _draw_sheet(album)
    with _forgiven(failures.append):
        _draw_diagram(album)


def _draw(
    album: PictureList, solutions: list[Solution], failures: list[str], *, charts: bool
) -> None:
    """The missing pictures of these solutions. The charts fill the renderer's first second."""
    wanted, pictures = [each for each in solutions if album.lacks(album.portraits[each])], None
    with Renderer() as renderer:
        with _forgiven(failures.append):
            pictures = _begin_portraits(album, wanted, renderer)
        with _forgiven(failures.append):
            if charts:
                _draw_charts(album)
        with _forgiven(failures.append):
            from nwplmm_fenicsx.display.pictures.style import house_style

            with house_style():
                for solution, picture in zip(wanted, pictures or (), strict=False):
                    album.put(album.portraits[solution], picture)


def _begin_portraits(
    album: PictureList, wanted: list[Solution], renderer: Renderer
) -> Iterator[Image.Image] | None:
    if album.run.too_large:
        raise Error(
            f"solutions are drawn only up to {LARGEST_DRAWN:,} cells or unknowns. "
            "Open solutions.vtu in ParaView instead"
        )
    if not wanted:
        return None
    if album.run.layout.ufl_geometry().block_size > 1:
        renderer.start()
    from nwplmm_fenicsx.display.pictures.solution_pictures import portraits
    from nwplmm_fenicsx.display.pictures.style import house_style

    with house_style():
        return portraits(list(album.portraits), wanted, album.run.is_refined, renderer)


def _draw_charts(album: PictureList) -> None:
    from nwplmm_fenicsx.display.pictures.convergence_chart import convergence_chart
    from nwplmm_fenicsx.display.pictures.landscape_chart import landscape_chart
    from nwplmm_fenicsx.display.pictures.style import house_style

    solutions = album.run.solutions
    with house_style():
        searched = album.run.diagram is None and any(each.history for each in solutions)
        if searched and album.lacks(album.convergence):
            album.put(album.convergence, convergence_chart(solutions))
        if album.placed and album.lacks(album.landscape):
            album.put(album.landscape, landscape_chart(album.placed))


def _draw_sheet(album: PictureList) -> None:
    paths = list(album.portraits.values())
    if paths and album.lacks(album.sheet) and not any(map(album.lacks, paths)):
        from nwplmm_fenicsx.display.pictures.solution_pictures import contact_sheet, thumbnail

        thumbnails = []
        for path in paths:
            with Image.open(path) as picture:
                thumbnails.append(thumbnail(picture, len(paths)))
        album.put(album.sheet, contact_sheet(thumbnails))


def _draw_diagram(album: PictureList) -> None:
    if (diagram := album.run.diagram) is not None and album.lacks(album.diagram):
        from nwplmm_fenicsx.display.pictures.diagram_chart import diagram_chart
        from nwplmm_fenicsx.display.pictures.style import house_style

        paths = (album.portraits.get(each) for each in album.run.samples.values())
        with ExitStack() as stack, house_style():
            pictures = [
                stack.enter_context(Image.open(each))
                for each in paths
                if each and not album.lacks(each)
            ]
            album.put(album.diagram, diagram_chart(diagram, pictures))


@contextmanager
def _forgiven(notify: Callable[[str], None]) -> Iterator[None]:
    # Whatever a plotting library raises must not turn a finished run into a failed one.
    try:
        yield
    except Error as error:
        notify(f"some pictures are missing: {error}")
    except Exception as error:
        notify(
            f"some pictures are missing: {type(error).__name__}: {error}. The results are not "
            "affected; `nwplmm report` tries again, and ParaView opens solutions.vtu"
        )
