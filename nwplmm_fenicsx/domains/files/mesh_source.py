"""Makes a `Domain` from a mesh file or a gmsh script: reads, checks, distributes and refines it."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from nwplmm_fenicsx.domains.boundaries import listed_boundaries
from nwplmm_fenicsx.domains.distribute import ranks_with_cells
from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.files.cleaning import clean_mesh
from nwplmm_fenicsx.domains.files.defects import refuse_defects
from nwplmm_fenicsx.domains.files.isolation import isolated
from nwplmm_fenicsx.domains.files.raw_mesh import RawMesh
from nwplmm_fenicsx.domains.files.readers import gmsh_files, xdmf
from nwplmm_fenicsx.domains.files.readers.formats import read_mesh
from nwplmm_fenicsx.domains.files.thresholds import THRESHOLDS
from nwplmm_fenicsx.domains.limits import MAX_GEOMETRY_ORDER, check_cell_count
from nwplmm_fenicsx.domains.options import Options
from nwplmm_fenicsx.domains.periods import Period
from nwplmm_fenicsx.domains.refinement import as_parent, refine, refined_regions, refined_sides
from nwplmm_fenicsx.domains.serial_mesh import SerialMesh, from_root
from nwplmm_fenicsx.domains.surfaces import Surface
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.parallel import on_root

# These files may be zipped or name other files, so their size sets no limit on the reading time.
_UNKNOWN_SIZE = (".gz", ".inp", ".pvtu", ".pvtp", ".vtu", ".vtp", ".vts", ".vtr", ".vti")


class FileSource:
    """The `Source` behind a `MeshFile`. Rank 0 alone reads the file."""

    def __init__(self, path: str | os.PathLike[str], refine: int, periodic: bool) -> None:
        if not isinstance(path, str | os.PathLike) or not str(path).strip() or "\0" in str(path):
            raise InputError(f"file must be the path of a mesh file, not {repr(path)[:80]}")
        self._path = Path(os.path.expanduser(path)).absolute()  # noqa: PTH111 (never raises)
        self._suffix = self._path.suffix.lower()
        self._refine = Options({"refine": refine}).refine()
        self.is_generated = self._suffix == ".geo"
        self.has_parent = self._refine > 0 and not self.is_generated
        if not isinstance(periodic, bool):
            raise InputError(
                f"periodic must be true or false, not {periodic!r:.80}: a file has its own pairs"
            )
        self._periodic = periodic
        self.given: dict[str, Any] = {"file": str(self._path), "refine": self._refine}
        self.given |= {"periodic": True} if periodic else {}

    def build(self, comm: MPI.Comm, degree: int) -> Domain:
        # gmsh refines a script's mesh itself, since only it knows the geometry.
        halvings = 0 if self.is_generated else self._refine

        def read() -> SerialMesh:
            with self._errors_with_path():
                mesh = clean_mesh(self._read(degree), periodic=self._periodic)
                ranks = ranks_with_cells(comm.size, mesh.cell_type)
                check_cell_count(len(mesh.cells) * 2 ** (mesh.dimension * halvings), ranks)
                refuse_defects(mesh)
            return mesh

        mesh, header = from_root(comm, read)
        with self._errors_with_path():
            periods = [Period.fitted(*names, points) for names, points in header.pairs.items()]
        sides, parent = header.sides, None
        origins = np.asarray(mesh.topology.original_cell_index)
        regions = {
            name: np.flatnonzero(np.isin(origins, rows)).astype(np.int32)
            for name, rows in header.regions.items()
        }

        def domain(mesh: Mesh) -> Domain:
            named = listed_boundaries(mesh, sides)
            return Domain(mesh, named, find_parent=parent, periods=periods, regions=regions)

        for _ in range(halvings):
            parent = as_parent(domain(mesh))
            sides, regions = refined_sides(mesh, sides), refined_regions(mesh, regions)
            mesh = refine(mesh)
        notices = tuple(f"{self._path.name}: {notice}" for notice in header.notices)
        return replace(domain(mesh), notices=notices, surfaces=header.surfaces)

    def surfaces(self, comm: MPI.Comm) -> Sequence[Surface]:
        def read() -> Sequence[Surface]:
            with self._errors_with_path():
                return clean_mesh(self._read(1)).surfaces

        return on_root(comm, read) if self.is_generated else ()

    def describe(self) -> dict[str, Any]:
        digest = hashlib.sha256()
        with self._errors_with_path():
            for part in self._files():
                with part.open("rb") as file:
                    hashlib.file_digest(file, lambda: digest)
        return {**self.given, "sha256": digest.hexdigest()}

    def _read(self, degree: int) -> RawMesh:
        megabytes = sum(part.stat().st_size for part in self._files()) / 1e6
        if self.is_generated:
            order = min(degree, MAX_GEOMETRY_ORDER)
            return isolated(gmsh_files.mesh_geo, self._path, order, self._refine)
        if self._suffix in _UNKNOWN_SIZE:
            return isolated(read_mesh, self._path)
        seconds = THRESHOLDS.seconds + THRESHOLDS.seconds_per_megabyte * megabytes
        return isolated(read_mesh, self._path, seconds=seconds)

    def _files(self) -> list[Path]:
        """The paths of the file and of the others that hold its data. All must be readable."""
        _refuse_unreadable(self._path, "it")
        others = []
        if self._suffix in xdmf.SUFFIXES:
            others = xdmf.heavy_files(self._path)
        elif self._suffix in (".node", ".ele"):
            others = [self._path.with_suffix(".ele" if self._suffix == ".node" else ".node")]
        for other in others:
            _refuse_unreadable(other, f"its data file {other}")
        return [self._path, *others]

    @contextmanager
    def _errors_with_path(self) -> Iterator[None]:
        """Put the file's name before the message of any error in reading it."""
        try:
            yield
        except (InputError, OSError) as error:
            raise InputError(f"cannot use the mesh file {self._path}: {error}") from None


def _refuse_unreadable(path: Path, subject: str) -> None:
    if not path.exists():
        raise InputError(f"{subject} does not exist")
    if not path.is_file():
        raise InputError(f"{subject} is not a regular file")
    if path.stat().st_size == 0:
        raise InputError(f"{subject} is empty")
