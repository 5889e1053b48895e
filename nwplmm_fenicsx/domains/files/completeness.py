"""Checks whether a mesh file is complete, or has lost some of its cells or its whole body.

Each check raises an `InputError`, or returns the notices for the user.
"""

import numpy as np

from nwplmm_fenicsx.domains.files.raw_mesh import MOSTLY_UNUSED, RawMesh
from nwplmm_fenicsx.domains.serial_mesh import SerialMesh, entity_labels
from nwplmm_fenicsx.errors import InputError

_MARK_THE_END = "If it is whole, add a comment as its last line"


def check_end(raw: RawMesh, mesh: SerialMesh) -> list[str]:
    """Check a file that ends in a list of cells, and has no count to show that it is complete.

    The file is refused if the mesh has gaps, and gets a notice unless its boundary shows that it is
    complete. `mesh` has the file's cells, and still the file's numbers for the points.
    """
    if not raw.open_ended:
        return []
    every, exterior = mesh.facets(), mesh.exterior_facets()
    lower = [each for each in raw.blocks if each.dimension == mesh.dimension - 1]
    width, unused = every.shape[1], _unused_node_count(raw)
    listed = [each.nodes[:, :width] for each in lower if len(each.nodes.T) >= width]
    labels = entity_labels(np.concatenate([every, exterior, *listed]))
    of_cells, of_boundary, of_listed = np.split(labels, np.cumsum([len(every), len(exterior)]))
    if not np.isin(of_listed, of_cells).all():
        symptom = "some of its boundary elements border no cell"
    elif np.isin(of_boundary, of_listed).all() and (len(exterior) or not unused):
        return []  # its own boundary elements enclose it, or it is closed
    elif unused:
        symptom = f"{unused} of its nodes belong to no element"
    elif _is_pinched(mesh, exterior):
        symptom = "its boundary touches itself, as around missing cells"
    else:
        return [
            "it ends in a list of elements, and its format has no counts, so a cut would not show. "
            + _MARK_THE_END
        ]
    raise InputError(
        f"it seems cut short: it ends in a list of elements, and {symptom}. {_MARK_THE_END}"
    )


def check_body(raw: RawMesh, mesh: SerialMesh) -> list[str]:
    """Check whether the mesh is only the boundary of the body that was meant.

    gmsh saves only physical groups, and most formats do not tell that there was more.
    """
    if not raw.may_lack_body or mesh.points.shape[1] == mesh.dimension:
        return []
    closed = not len(mesh.exterior_facets())
    body = "Surface" if mesh.dimension == 1 else "Volume"
    if closed and mesh.points.shape[1] == 2:
        raise InputError(
            "it holds only a closed curve, as when gmsh saves physical groups and the body has "
            "none; add a Physical Surface. If the curve is the domain, save it as .msh of version 4"
        )
    if not closed and mesh.dimension == 2:
        return []
    kind = "a curve" if mesh.dimension == 1 else "a closed surface"
    return [
        f"the domain is {kind}. If that is only the boundary of the body that you mean, the file "
        f"lacks the body: in gmsh, add a Physical {body}"
    ]


def check_unused_nodes(raw: RawMesh) -> list[str]:
    """Notice a file whose format lacks curved cells: gmsh still writes all their nodes."""
    return [MOSTLY_UNUSED] if 2 * _unused_node_count(raw) > len(raw.points) else []


def _unused_node_count(raw: RawMesh) -> int:
    used = np.concatenate([each.nodes.ravel() for each in raw.blocks])
    return int(np.isin(np.arange(len(raw.points)), used, invert=True).sum())


def _is_pinched(mesh: SerialMesh, exterior: np.ndarray) -> bool:
    """Whether more than two boundary facets meet at a vertex in 2D, or at an edge in 3D."""
    if mesh.dimension == 1:
        return False
    ridges = {2: [[0], [1]], 3: [[0, 1], [1, 2], [0, 2]], 4: [[0, 1], [1, 3], [2, 3], [0, 2]]}
    joints = exterior[:, ridges[exterior.shape[1]]].reshape(-1, mesh.dimension - 1)
    return bool((np.bincount(entity_labels(joints)) > 2).any())
