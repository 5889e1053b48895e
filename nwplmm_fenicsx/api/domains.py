"""The two ways to name a domain: a built-in shape, or a mesh file."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

from dolfinx.mesh import Mesh

from nwplmm_fenicsx.domains.files.mesh_source import FileSource
from nwplmm_fenicsx.domains.shapes.built_in import BuiltIn
from nwplmm_fenicsx.errors import InputError, unknown
from nwplmm_fenicsx.facade import Facade, implementation_of


class Shape(Facade[BuiltIn]):
    """A built-in domain, such as `Shape("square", cells=128)` or `Shape("disk", size=0.05)`.

    The interval, square, rectangle and cube take a number of `cells` a side; the disk, annulus,
    lshape, dumbbell and ball take a mesh `size`. All take `cell`, `refine` and their own
    dimensions, which docs/domains.md lists. The options are checked at once, and the mesh is
    made when a problem needs it.
    """

    def __init__(self, name: str, /, **options: Any) -> None:
        super().__init__(BuiltIn(name, options))

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self._inner.options.items())
        return f"Shape({self._inner.name!r}, {options})"

    def mesh(self, degree: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
        """A new DOLFINx mesh, for Lagrange elements of this degree. Collective."""
        return self._inner.build(comm, degree).user_mesh()


class MeshFile(Facade[FileSource]):
    """A mesh in a file of one of the formats that docs/domains.md lists.

    `refine` halves every edge that many times, and `periodic` joins the sides that a gmsh file
    pairs. The file is read when a problem needs it, by rank 0 alone. A .geo file is a script that
    can run any command: use only those you trust.
    """

    def __init__(
        self, path: str | os.PathLike[str], refine: int = 0, *, periodic: bool = False
    ) -> None:
        super().__init__(FileSource(path, refine, periodic))

    def __repr__(self) -> str:
        given = dict(self._inner.given)
        words = [repr(given.pop("file")), *(f"{key}={value}" for key, value in given.items())]
        return f"MeshFile({', '.join(words)})"

    def mesh(self, degree: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> Mesh:
        """A new DOLFINx mesh, for Lagrange elements of this degree. Collective."""
        domain = self._inner.build(comm, degree)
        for notice in domain.notices if comm.rank == 0 else ():
            warnings.warn(notice, stacklevel=2)
        return domain.user_mesh()


def domain_from_table(table: Mapping[str, Any]) -> Shape | MeshFile:
    """The domain of a [domain] table with lower-case keys, from a problem file or a stored run."""
    options = dict(table)
    if ("shape" in options) == ("file" in options):
        raise InputError("[domain] needs either a shape or a file, and not both")
    if "shape" in options:
        return Shape(options.pop("shape"), **options)
    for key in options:
        if key not in ("file", "refine", "periodic", "sha256"):
            raise unknown("mesh file option", key, ["file", "refine", "periodic"])
    domain = MeshFile(
        options["file"], options.get("refine", 0), periodic=options.get("periodic", False)
    )
    if "sha256" in options and options["sha256"] != implementation_of(domain).describe()["sha256"]:
        raise InputError(
            f"the mesh file {options['file']} has changed since its sha256 was recorded; "
            "restore the file, or remove that key"
        )
    return domain
