"""Moves an earlier run out of the way, to previous/N/."""

import os
from pathlib import Path

from nwplmm_fenicsx.storage import safe_io
from nwplmm_fenicsx.storage.results_json import SUMMARY
from nwplmm_fenicsx.storage.store import STORED

OUR_NAMES = (
    STORED,
    SUMMARY,
    "results.csv",
    "report.html",
    "solutions.png",
    "convergence.png",
    "landscape.png",
    "diagram.png",
    "branches.csv",
    "events.csv",
    "pictures",
    "solutions.vtu",
    "refined",
    "repeat.toml",
)
# Files gather here first. So a move that was cut short can be told from damage, and finished.
MOVING = "previous/moving"


def is_moving(folder: Path) -> bool:
    return os.path.lexists(folder / MOVING)


def move_aside(folder: Path) -> list[Path]:
    """Move the files of an earlier run, and return the new folders that hold them."""
    moving, made = folder / MOVING, []
    names = [name for name in OUR_NAMES if os.path.lexists(folder / name)]
    with safe_io.writing(moving.parent):
        if any(os.path.lexists(moving / name) for name in names):
            made.append(_number(moving))
        if names or is_moving(folder):
            moving.mkdir(parents=True, exist_ok=True)
            for name in names:
                (folder / name).rename(moving / name)
            safe_io.sync_directory(moving)
            safe_io.sync_directory(folder)
            made.append(_number(moving))
    return made


def _number(moving: Path) -> Path:
    taken = [int(path.name) for path in moving.parent.iterdir() if path.name.isdecimal()]
    target = moving.rename(moving.with_name(str(max(taken, default=0) + 1)))
    safe_io.sync_directory(moving.parent)
    return target
