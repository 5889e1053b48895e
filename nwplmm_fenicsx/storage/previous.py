"""Moves the files of an earlier run to previous/N/, before a new run begins in the folder."""

import os
from pathlib import Path

from nwplmm_fenicsx.storage import safe_io
from nwplmm_fenicsx.storage.results_json import RESULTS_JSON
from nwplmm_fenicsx.storage.store import STORED

_RUN_FILES = (
    *(STORED, RESULTS_JSON, "repeat.toml", "report.html"),
    *("results.csv", "branches.csv", "events.csv", "solutions.vtu", "refined"),
    *("pictures", "solutions.png", "convergence.png", "landscape.png", "diagram.png"),
)
# The files are collected in this directory, which is then renamed to previous/N. An interrupted
# move can therefore be told from a damaged run, and can be finished.
MOVING = "previous/moving"


def is_moving(folder: Path) -> bool:
    """Tell whether an earlier move was interrupted."""
    return os.path.lexists(folder / MOVING)


def move_aside(folder: Path) -> list[Path]:
    """Move the files of an earlier run, and return the new folders that hold them."""
    moving, made = folder / MOVING, []
    names = [name for name in _RUN_FILES if os.path.lexists(folder / name)]
    with safe_io.writing(moving.parent):
        if any(os.path.lexists(moving / name) for name in names):
            made.append(_give_number(moving))  # these files are from a still older run
        if names or is_moving(folder):
            moving.mkdir(parents=True, exist_ok=True)
            for name in names:
                (folder / name).rename(moving / name)
            safe_io.sync_directory(moving)
            safe_io.sync_directory(folder)
            made.append(_give_number(moving))
    return made


def _give_number(moving: Path) -> Path:
    """Rename previous/moving to previous/N, with N one above the highest number there."""
    taken = [int(path.name) for path in moving.parent.iterdir() if path.name.isdecimal()]
    target = moving.rename(moving.with_name(str(max(taken, default=0) + 1)))
    safe_io.sync_directory(moving.parent)
    return target
