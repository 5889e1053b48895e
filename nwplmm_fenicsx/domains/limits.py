"""The limits on the size of a mesh, which are checked before any memory is spent on it."""

from nwplmm_fenicsx.errors import InputError

MAX_CELLS_PER_RANK = 50_000_000
MAX_CELLS_A_SIDE = 10_000_000
MAX_REFINE = 20
MAX_GEOMETRY_ORDER = 4


def check_cell_count(cells: float, ranks: int) -> None:
    """Raise an `InputError` if so many cells are too many for these ranks."""
    if cells > MAX_CELLS_PER_RANK * ranks:
        raise InputError(
            f"the mesh would have about {cells:.2g} cells, {cells / ranks:.2g} per rank, and the "
            f"limit is {MAX_CELLS_PER_RANK:,} per rank; ask for a coarser mesh or refine less"
        )
