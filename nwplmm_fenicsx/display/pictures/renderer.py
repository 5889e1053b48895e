"""Runs pyvista_program.py as a child process, so a crash or hang of OpenGL cannot end the run."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.display.pictures.scene import ScaledField, Scene
from nwplmm_fenicsx.errors import Error

_SECONDS_PER_PICTURE = 120.0
_PROGRAM = Path(__file__).with_name("pyvista_program.py")
# The child is no MPI rank, so it must not inherit the variables with these prefixes.
_LAUNCHER_VARIABLES = ("OMPI_", "PMIX_", "PMI_", "HYDRA_")


class RenderRequest(NamedTuple):
    """A request for one image of each of some fields of a scene."""

    scene: Scene
    fields: Sequence[ScaledField]
    size: tuple[int, int]
    """The width and the height of each image, in pixels."""


class Renderer(ExitStack):
    """A context manager that starts the child process on demand, and kills it on exit."""

    @cached_property
    def _child(self) -> tuple[subprocess.Popen, IO[bytes], IO[bytes]]:
        """The child process, the file from which it will read its arrays, and its log file."""
        inherited = [name for name in os.environ if not name.startswith(_LAUNCHER_VARIABLES)]
        arrays, log = (self.enter_context(tempfile.TemporaryFile()) for _ in range(2))  # noqa: SIM115
        child = subprocess.Popen(
            [sys.executable, "-P", _PROGRAM, str(arrays.fileno())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env={name: os.environ[name] for name in inherited},
            pass_fds=[arrays.fileno()],
        )
        return self.enter_context(child), arrays, log

    def start(self) -> None:
        """Start the child early, so that it loads its libraries while the scenes are prepared."""
        self.callback(self._child[0].kill)

    def images(self, requests: Sequence[RenderRequest], line_width: float) -> Iterator[NDArray]:
        """Send the requests, and give each field's RGB image as it arrives. Call this once only."""
        child, arrays, log = self._child
        parts = [_arrays(request, line_width) for request in requests]
        named = {f"{k}/{name}": part[name] for k, part in enumerate(parts) for name in part}
        np.savez(arrays, scenes=len(parts), **named)
        arrays.seek(0)
        assert child.stdin is not None
        child.stdin.close()
        # A thread receives the images, so that the child does not wait while they are used.
        reader = self.enter_context(ThreadPoolExecutor(1))
        self.callback(child.kill)  # on exit, the child has to end before the thread can
        sizes = [request.size for request in requests for _ in request.fields]
        return reader.map(partial(_next_image, child, log), sizes)


def _arrays(request: RenderRequest, line_width: float) -> dict[str, Any]:
    """Convert a request to the named arrays that pyvista_program.py reads."""
    from nwplmm_fenicsx.display.pictures.style import colour_table

    scene, fields, size = request
    names = ("kind", "points", "cells", "mesh_cells", "camera", "window")
    arrays = {name: getattr(scene, name) for name in names}
    for index, field in enumerate(fields):
        arrays[f"values{index}"] = field.values
        if scene.kind == "graph":
            arrays[f"elevations{index}"] = scene.elevations(field)
        if scene.kind == "solid":
            arrays[f"isovalues{index}"] = field.isovalues()
    looks = {"size": size, "line_width": line_width, "colours": colour_table()}
    return arrays | looks | {"count": len(fields)}


def _next_image(child: subprocess.Popen, log: IO[bytes], size: tuple[int, int]) -> NDArray:
    assert child.stdout is not None
    width, height = size
    watchdog = threading.Timer(_SECONDS_PER_PICTURE, child.kill)
    watchdog.daemon = True
    watchdog.start()
    try:
        pixels = child.stdout.read(3 * width * height)
        if len(pixels) < 3 * width * height:
            raise Error(_cause(child.wait(), log))
    finally:
        watchdog.cancel()
    return np.frombuffer(pixels, np.uint8).reshape(height, width, 3)


def _cause(status: int, log: IO[bytes]) -> str:
    """Explain why the child has ended, from its exit status and its log."""
    if status == -signal.SIGKILL:
        return (
            f"the renderer took over {_SECONDS_PER_PICTURE:g} s for one picture, or ran out of "
            "memory. Open solutions.vtu in ParaView instead"
        )
    log.seek(0)
    lines = log.read().decode(errors="replace").strip().splitlines() or ["no message"]
    exceptions = [line for line in lines if re.match(r"[\w.]+Error: ", line)]
    ending = signal.strsignal(-status) if status < 0 else (exceptions or lines)[-1][:200]
    return (
        f"the renderer failed ({ending}). It needs PyVista and OpenGL; without a display, install "
        "Mesa's EGL (on Debian and Ubuntu: libegl1 libgl1-mesa-dri), then run `nwplmm report` "
        "on the folder"
    )
