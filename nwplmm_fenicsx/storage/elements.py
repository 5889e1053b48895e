"""Converts Lagrange elements to JSON tables and back, and locates their dofs on the cell."""

from typing import Any

import basix
import basix.ufl
import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.errors import StorageError
from nwplmm_fenicsx.storage.safe_io import expect

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def describe(element: Any) -> dict[str, Any]:
    """Describe a UFL element by a table, from which `build` makes the same element again."""
    if element.is_mixed:
        return {"mixed": [describe(part) for part in element.sub_elements]}
    # The directions of edges depend on the number of ranks. Only dofs that are point values keep
    # their meaning when these directions change.
    if (
        element.cell_type.name in CELLS
        and not (element.is_quadrature or getattr(element, "is_real", False))
        and element.element_family == basix.ElementFamily.P
        and element.basix_element.interpolation_is_identity
        and element.basix_element.dof_transformations_are_permutations
    ):
        table = {
            "degree": element.degree,
            "variant": element.lagrange_variant.name,
            "discontinuous": element.discontinuous,
            "shape": list(element.reference_value_shape),
            "symmetric": element.is_symmetric,
        }
        if repr(build(table, element.cell_type.name)) == repr(element):
            return table
    raise StorageError(
        f"cannot store the element {element}. Use Lagrange elements with point values in double "
        "precision (continuous or not; scalar, vector, tensor or mixed) on intervals, triangles, "
        "quadrilaterals, tetrahedra or hexahedra, or solve without an output folder"
    )


def build(table: dict[str, Any], cell: str) -> Any:
    """Make the UFL element that a table from `describe` stands for."""
    if "mixed" in table:
        parts = expect(table["mixed"], list, "mixed")
        return basix.ufl.mixed_element([build(part, cell) for part in parts])
    return basix.ufl.element(
        "Lagrange",
        cell,
        expect(table["degree"], int, "degree"),
        lagrange_variant=basix.LagrangeVariant[table["variant"]],
        discontinuous=expect(table["discontinuous"], bool, "discontinuous"),
        shape=tuple(expect(size, int, "shape") for size in table["shape"]) or None,
        symmetry=expect(table["symmetric"], bool, "symmetric") or None,
    )


def reference_dofs(element: Any) -> NDArray[np.float64]:
    """List, for each column of a dofmap, its point on the reference cell and its component."""
    if element.is_mixed:
        return _every_dof(element)
    return _every_dof(element)[:: element.block_size]


def _every_dof(element: Any) -> NDArray[np.float64]:
    if not element.is_mixed:
        points, size = element.basix_element.points, element.block_size
        return np.column_stack([points.repeat(size, axis=0), np.tile(range(size), len(points))])
    parts, components = [], 0
    for part in map(_every_dof, element.sub_elements):
        part[:, -1] += components
        components = int(part[:, -1].max()) + 1
        parts.append(part)
    return np.vstack(parts)
