"""Reads Salome's .med files, which are HDF5. Each element has a family, which lists its groups."""

from pathlib import Path
from typing import Any

import numpy as np

from nwplmm_fenicsx.domains.files.raw_mesh import RawMesh, block
from nwplmm_fenicsx.errors import InputError

_ELEMENTS = {
    **{"PO1": "point", "SE2": "interval", "SE3": "interval"},
    **dict.fromkeys(("TR3", "TR6", "TR7"), "triangle"),
    **dict.fromkeys(("QU4", "QU8", "QU9"), "quadrilateral"),
    **dict.fromkeys(("TE4", "T10"), "tetrahedron"),
    **dict.fromkeys(("HE8", "H20", "H27"), "hexahedron"),
    **{"PE6": "wedge", "P15": "wedge", "P18": "wedge", "PY5": "pyramid", "P13": "pyramid"},
}
# MED lists a hexahedron's faces from the bottom around to the top, and VTK axis by axis.
_TO_VTK = {"H27": [*range(20), 24, 22, 21, 23, 20, 25, 26]}


def read_med(path: Path) -> RawMesh:
    import h5py

    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise InputError(f"it is cut short, or not HDF5 as MED files are ({error})") from None
    with file:
        name = _only(file.get("ENS_MAA", {}), "meshes")
        mesh = file["ENS_MAA"][name]
        if mesh.attrs.get("REP", 0) or mesh.attrs.get("TYP", 0):
            raise InputError("it is a structured grid, or not Cartesian; export a Cartesian mesh")
        step = mesh if "NOE" in mesh else mesh[_only(mesh, "time steps of its mesh")]
        if "JNT" in step or "JNT" in file:
            raise InputError("it is one part of a partitioned mesh; export the whole mesh")
        families = step["FAS"] if "FAS" in step else file.get(f"FAS/{name}", {})
        blocks = []
        for kind, elements in step.get("MAI", {}).items():
            if kind not in _ELEMENTS or "NOD" not in elements:
                raise InputError(
                    f"its elements of type {kind} cannot be used; mesh it without them"
                )
            nodes = _rows(elements["NOD"])[:, _TO_VTK.get(kind, slice(None))] - 1
            blocks.append(block(_ELEMENTS[kind], nodes))
            blocks[-1].groups.update(_groups(elements, families.get("ELEME", {})))
        node_groups = _groups(step["NOE"], families.get("NOEUD", {}), numbered=False)
        return RawMesh(_rows(step["NOE/COO"]), blocks, [], node_groups, may_lack_body=True)


def _only(group: Any, what: str) -> str:
    """The name of the only member of an HDF5 group. `what` names the members in an error."""
    if len(group) != 1:
        raise InputError(f"it holds {len(group)} {what}; export exactly one")
    return str(next(iter(group)))


def _rows(dataset: Any) -> np.ndarray:
    return dataset[()].reshape(dataset.attrs["NBR"], -1, order="F")


def _groups(entities: Any, families: Any, numbered: bool = True) -> dict[str, np.ndarray]:
    """Find the rows of each named group. With `numbered`, a tag is a group's name too."""
    if "FAM" not in entities:
        return {}
    tags = entities["FAM"][()]
    # MED's own families of elements are negative. Others are tags that a converter kept.
    members = {str(tag): [tag] for tag in np.unique(tags) if tag >= 0 and numbered}
    for family in families.values():
        for letters in family["GRO/NOM"][()] if "GRO" in family else ():
            name = letters.tobytes().partition(b"\0")[0].decode(errors="replace").strip()
            members.setdefault(name, []).append(family.attrs["NUM"])
    rows = {name: np.flatnonzero(np.isin(tags, numbers)) for name, numbers in members.items()}
    return {name: found for name, found in rows.items() if len(found)}
