"""Describes the sizes and the elements of a stored mesh and its function space."""

from dataclasses import dataclass, fields
from typing import Any, Self, get_origin

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.errors import StorageError
from nwplmm_fenicsx.spaces.cells import cell_nodes
from nwplmm_fenicsx.storage.safe_io import expect

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


@dataclass(frozen=True)
class Layout:
    """The table `layout` of run.json or of a refined solution. See docs/format.md for its keys."""

    cell: str
    geometry: dict[str, Any]
    """The coordinate element of the mesh."""
    element: dict[str, Any]
    points: int
    cells: int
    dof_rows: int
    """The number of rows of a function's coefficients. Each row has `block_size` of them."""
    block_size: int
    boundaries: list[str]

    @classmethod
    def of(cls, domain: Domain, space: fem.FunctionSpace) -> Self:
        """Describe a space on a domain. A space that cannot be stored raises `StorageError`."""
        mesh = domain.mesh
        if space.mesh._cpp_object is not mesh._cpp_object:
            raise StorageError("cannot store a function space that is not on the domain's mesh")
        if len(space.component()):
            raise StorageError("cannot store a view of a subspace; collapse() it first")
        geometry = mesh.ufl_domain().ufl_coordinate_element()
        if cell_nodes(mesh).shape[1] != geometry.basix_element.dim:
            raise StorageError("cannot store a mesh whose cells do not fit its coordinate element")
        return cls(
            cell=mesh.topology.cell_name(),
            element=_element_table(space.ufl_element()),
            geometry=_element_table(geometry),
            points=mesh.geometry.index_map().size_global,
            cells=mesh.topology.index_map(mesh.topology.dim).size_global,
            dof_rows=space.dofmap.index_map.size_global,
            block_size=space.dofmap.index_map_bs,
            boundaries=list(domain.boundaries),
        )

    @classmethod
    def parse(cls, table: dict[str, Any]) -> Self:
        """Parse a stored layout. A malformed one raises `KeyError`, `TypeError` or `ValueError`."""
        kinds: dict[str, Any] = {key.name: get_origin(key.type) or key.type for key in fields(cls)}
        layout = cls(**{key: expect(table[key], kind, key) for key, kind in kinds.items()})
        for name in layout.boundaries:
            expect(name, str, "a boundary's name")
        geometry, element = layout.ufl_geometry(), layout.ufl_element()
        if len(geometry.reference_value_shape) != 1 or element.block_size != layout.block_size:
            raise ValueError("its elements do not fit its sizes")
        return layout

    @property
    def dofs(self) -> int:
        """The number of coefficients of a function."""
        return self.dof_rows * self.block_size

    def ufl_geometry(self) -> Any:
        return _element_from_table(self.geometry, self.cell)

    def ufl_element(self) -> Any:
        return _element_from_table(self.element, self.cell)


def _element_table(element: Any) -> dict[str, Any]:
    """Describe a UFL element by a table from which exactly this element can be made again."""
    if element.is_mixed:
        return {"mixed": [_element_table(part) for part in element.sub_elements]}
    # The directions of edges depend on the number of ranks. Only dofs that are point values keep
    # their meaning when these directions change.
    if (
        element.cell_type.name in _CELLS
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
        if repr(_element_from_table(table, element.cell_type.name)) == repr(element):
            return table
    raise StorageError(
        f"cannot store the element {element}. Use Lagrange elements with point values in double "
        "precision (continuous or not; scalar, vector, tensor or mixed) on intervals, triangles, "
        "quadrilaterals, tetrahedra or hexahedra, or solve without an output folder"
    )


def _element_from_table(table: dict[str, Any], cell: str) -> Any:
    if "mixed" in table:
        parts = expect(table["mixed"], list, "mixed")
        return basix.ufl.mixed_element([_element_from_table(part, cell) for part in parts])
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
    # The dofmap of a blocked element has only one column for all components at a point.
    return _every_dof(element)[:: 1 if element.is_mixed else element.block_size]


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
