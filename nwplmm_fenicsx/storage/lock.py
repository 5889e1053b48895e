"""Locks an output folder, so that two runs cannot write to it at the same time."""

import fcntl
import io
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nwplmm_fenicsx.errors import StorageError
from nwplmm_fenicsx.storage import safe_io

# The ranks of a killed job outlive their launcher for a moment, so a new run waits two seconds.
ATTEMPTS, PAUSE_SECONDS = 40, 0.05


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create the folder, lock it, and test that it is writable.

    The lock lasts until the block or the process ends, however it ends.
    """
    with safe_io.writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        # The file is never deleted. Otherwise two runs could each lock a file of this name.
        lock = io.FileIO(folder / ".lock", "a")
    with lock:
        _acquire(lock, folder)
        with safe_io.writing(folder), tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\n")
        yield


def _acquire(lock: io.FileIO, folder: Path) -> None:
    for _ in range(ATTEMPTS):
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(PAUSE_SECONDS)
            continue
        except OSError:
            pass  # Some cluster file systems have no locks.
        return
    raise StorageError(
        f"another run is writing to {folder}. Wait for it, end it, or choose another output folder"
    )
