"""Chooses the reader for a file, by its suffix and its first bytes."""

import codecs
import gzip
import re
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path

from nwplmm_fenicsx.domains.files.raw_mesh import CONVERT, RawMesh
from nwplmm_fenicsx.domains.files.readers import gmsh_files, meshio_files, vtk_files, xdmf
from nwplmm_fenicsx.domains.files.readers.abaqus import read_abaqus
from nwplmm_fenicsx.domains.files.readers.dolfin_xml import read_dolfin
from nwplmm_fenicsx.domains.files.readers.freefem import read_freefem
from nwplmm_fenicsx.domains.files.readers.med import read_med
from nwplmm_fenicsx.domains.files.readers.medit import read_medit
from nwplmm_fenicsx.domains.files.readers.nastran import read_nastran
from nwplmm_fenicsx.domains.files.readers.polygons import read_obj, read_off
from nwplmm_fenicsx.domains.files.readers.su2 import read_su2
from nwplmm_fenicsx.domains.files.readers.triangle import read_triangle
from nwplmm_fenicsx.errors import InputError, unknown

# Formats that are known, but whose completeness cannot be checked.
_UNCHECKED = {
    **{".key": "LS-DYNA", ".k": "LS-DYNA", ".rad": "Radioss", ".neu": "Gambit", ".mail": "CEA"},
    **{".diff": "Diffpack", ".ir3": "Iridium", ".p3d": "Plot3D", ".m": "Matlab", ".celum": "Celum"},
    **{".wrl": "VRML", ".vrml": "VRML", ".x3d": "X3D", ".ply2": "PLY2", ".pos": "gmsh's view"},
}
_CAD_SUFFIXES = (".step", ".stp", ".iges", ".igs", ".brep")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_mesh(path: Path) -> RawMesh:
    """Read any mesh file but a gmsh script. This must be run through `isolated`."""
    with path.open("rb") as file:
        head, suffix = file.read(64), path.suffix.lower()
    if suffix == ".gz":
        return _from_a_copy(path, path.stem, _unzipped(path))
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        # An XML parser reads the mark itself, and holds the file to its declared encoding.
        if head.startswith(mark) and suffix not in (".xml", *xdmf.SUFFIXES):
            in_utf8 = path.read_bytes().decode(encoding, "replace").encode()
            return _from_a_copy(path, path.name, in_utf8)
    if head.lstrip().startswith(gmsh_files.MSH_HEADERS):
        return gmsh_files.read_msh(path)
    if suffix in _UNCHECKED:
        kind = _UNCHECKED[suffix]
        raise InputError(f"it cannot be checked that a {kind} file is read whole; {CONVERT}")
    if suffix in _CAD_SUFFIXES:
        raise InputError(f'it is a shape, and no mesh; name a .geo file with: Merge "{path.name}";')
    if suffix not in _READERS:
        raise InputError(f"{unknown('mesh format', path.suffix, ['.geo', *_READERS])}; {CONVERT}")
    try:
        return _READERS[suffix](path)
    except InputError:
        raise
    except (IndexError, KeyError, StopIteration, ValueError) as error:
        what = "missing" if isinstance(error, KeyError | StopIteration) else "unexpected"
        raise InputError(
            f"it does not follow the {suffix} format ({what}: {str(error)[:100] or 'more lines'})"
        ) from None


def _unzipped(path: Path) -> bytes:
    content = path.read_bytes()
    if content.startswith(b"!PERMAS"):  # meshio gives it the suffix, and does not zip it
        return content
    try:
        return gzip.decompress(content)
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(f"it is cut short, or not zipped with gzip ({error})") from None


def _from_a_copy(path: Path, name: str, content: bytes) -> RawMesh:
    """Read the content as a file of this name, beside links to the files that it may refer to."""
    if name.lower().endswith((".gz", ".geo")):
        raise InputError(f"unzip it first, and name {name}")
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / name).write_bytes(content)
        for other in path.parent.iterdir():
            if other.name != name:
                (Path(folder) / other.name).symlink_to(other)
        return read_mesh(Path(folder) / name)


def _read_other_msh(path: Path) -> RawMesh:
    """Read a .msh file of FreeFEM or Fluent, which use the same suffix as gmsh."""
    with path.open("rb") as file:
        head = file.read(200)
    if re.match(rb"\s*\d+[ \t]+\d+[ \t]+\d+\s", head):
        return read_freefem(path)
    if re.match(rb"\s*\(\s*\d", head):
        return meshio_files.read_with_meshio(path, "ansys")
    raise InputError("it begins neither like gmsh's .msh files nor like FreeFEM's")


def _read_cgns(path: Path) -> RawMesh:
    """Read CGNS with gmsh, or with meshio if it is the imitation of CGNS that meshio writes."""
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            if "Base" in file and "label" not in file["Base"].attrs:
                return meshio_files.read_with_meshio(path, "cgns")
    return gmsh_files.read_cgns(path)


_READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": _read_other_msh,
    **dict.fromkeys(xdmf.SUFFIXES, xdmf.read_xdmf),
    **dict.fromkeys(vtk_files.SUFFIXES, vtk_files.read_vtk),
    ".inp": read_abaqus,
    ".med": read_med,
    ".unv": gmsh_files.read_unv,
    ".cgns": _read_cgns,
    ".mesh": read_medit,
    ".xml": read_dolfin,
    **dict.fromkeys((".node", ".ele"), read_triangle),
    **dict.fromkeys((".bdf", ".nas", ".fem"), read_nastran),
    ".su2": read_su2,
    ".obj": read_obj,
    ".off": read_off,
    **dict.fromkeys(meshio_files.FORMATS, meshio_files.read_with_meshio),
}
