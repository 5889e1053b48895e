"""Reads the formats for which meshio is used, and translates its names and groups."""

import contextlib
import io
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.files import raw_mesh
from nwplmm_fenicsx.domains.files.raw_mesh import CONVERT, Block, RawMesh, block, tagged_groups
from nwplmm_fenicsx.domains.files.readers import meshio_checks, text
from nwplmm_fenicsx.domains.files.readers.medit import ELEMENT_KEYWORD
from nwplmm_fenicsx.errors import InputError

# meshio's name for the format of each suffix.
FORMATS = {
    **{".stl": "stl", ".ply": "ply", ".wkt": "wkt", ".vol": "netgen", ".meshb": "medit"},
    **{".avs": "avsucd", ".ugrid": "ugrid", ".dat": "tecplot", ".tec": "tecplot"},
    **{".e": "exodus", ".exo": "exodus", ".ex2": "exodus", ".h5m": "h5m", ".hmf": "hmf"},
    **{".post": "permas", ".dato": "permas", ".mdpa": "mdpa", ".f3grid": "flac3d"},
}
# How the names of cell types begin in meshio and XDMF.
_KINDS = {
    "vertex|polyvertex": "point",
    "line|polyline|edge": "interval",
    "tri": "triangle",
    "quad": "quadrilateral",
    "polygon": "polygon",
    "tet": "tetrahedron",
    "hex": "hexahedron",
    "wedge": "wedge",
    "pyr": "pyramid",
}
# The warnings that are about something other than the cells. Any other one refuses the file.
_HARMLESS = re.compile(
    rf"time data|Unknown geomtype|Unknown index|Zone spec|know Gmf(?!{ELEMENT_KEYWORD}(?!On))"
)


def read_with_meshio(path: Path, name: str | None = None) -> RawMesh:
    """Read a file with meshio. `name` is meshio's name for the format, if the suffix is unclear."""
    name = name or FORMATS[path.suffix.lower()]
    notices = meshio_checks.check_file(path, name)
    mesh, reports = _read(path, name)
    notices += reports
    meshio_checks.check_mesh(path, name, mesh)
    if name == "netgen" and mesh.info:
        notices.append(raw_mesh.PAIRS_UNREAD)
    netgen_names = _netgen_names(path) if name == "netgen" else {}
    blocks, first = [], 0
    for index, cells in enumerate(mesh.cells):
        blocks.append(named_block(cells.type, cells.data))
        data = {key: values[index] for key, values in mesh.cell_data.items()}
        names = _tag_names(mesh.field_data, blocks[-1].dimension)
        blocks[-1].groups.update(tagged_groups(data, names))
        for (dimension, group), tags in netgen_names.items():
            rows = np.flatnonzero(np.isin(data["netgen:index"], tags))
            if dimension == blocks[-1].dimension and len(rows):
                blocks[-1].groups[group] = rows
        if name == "flac3d":  # its sets count on through all blocks
            sets = {key: members[index] - first for key, members in mesh.cell_sets.items()}
            blocks[-1].groups.update({key: rows for key, rows in sets.items() if len(rows)})
        first += len(cells)
    node_groups = {key: np.asarray(nodes) for key, nodes in mesh.point_sets.items() if key}
    open_ended = name == "flac3d" and meshio_checks.ends_in_an_element(path)
    return RawMesh(mesh.points, blocks, notices, node_groups, open_ended)


def named_block(kind: str, nodes: NDArray) -> Block:
    """Make a block of elements whose type is named as in meshio or XDMF."""
    for beginning, cell_type in _KINDS.items():
        if re.match(beginning, kind.lower()):
            return block(cell_type, nodes)
    raise InputError(f"its cells of type {kind[:40]} cannot be used; mesh it with simplices")


def _read(path: Path, name: str) -> tuple[Any, list[str]]:
    """Call meshio, and return its mesh with the notices for its harmless warnings."""
    import meshio

    said = io.StringIO()
    try:
        # meshio prints its warnings. Its test for a binary STL overflows on every text file.
        with (
            contextlib.redirect_stderr(said),
            np.errstate(over="ignore"),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("error", UserWarning)  # NumPy's, on a table that is too short
            mesh = getattr(meshio, name).read(str(path))
    except ImportError as error:
        raise InputError(f"this format needs the package {error.name}; install it") from None
    except Exception as error:
        raise InputError(
            f"meshio cannot read it as {name} ({type(error).__name__}: {str(error)[:200]}). If it "
            f"is whole, {CONVERT}"
        ) from None
    plain = re.sub(r"\x1b\[[\d;]*m", "", said.getvalue())
    reports = [" ".join(each.split())[:200] for each in plain.split("Warning:") if each.strip()]
    if serious := [each for each in reports if not _HARMLESS.search(each)]:
        raise InputError(f"meshio does not read all of it ({serious[0]}); {CONVERT}")
    return mesh, [f"meshio reports: {each}" for each in dict.fromkeys(reports)]


def _netgen_names(path: Path) -> dict[tuple[int, str], list[int]]:
    """Find Netgen's tags for each dimension and name. meshio keeps only the last such tag."""
    rows = text.rows_of(text.read_text(path))
    lists = ["materials", "bcnames", "cd2names", "cd3names"]
    tags: dict[tuple[int, str], list[int]] = {}
    dimension = 3
    for key, *_ in rows:
        if key == "dimension":
            dimension = int(next(rows)[0])
        elif key in lists:
            for tag, *words in text.counted(rows, int(next(rows)[0]), key):
                if words:
                    part = (dimension - lists.index(key), " ".join(words))
                    tags.setdefault(part, []).append(int(tag))
    # A parameter's key "default" stands for all regions that it does not name.
    tags.pop((dimension, "default"), None)
    return tags


def _tag_names(field_data: Mapping[str, NDArray], dimension: int) -> dict[int, str]:
    """The name of each physical tag of this dimension, from meshio's field data."""
    pairs = {name: value for name, value in field_data.items() if np.shape(value) == (2,)}
    return {int(tag): name for name, (tag, of) in pairs.items() if of == dimension}
