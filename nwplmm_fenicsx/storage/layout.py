"""Describes the sizes and the elements of a stored mesh and its function space."""

from dataclasses import dataclass, fields
from typing import Any, Self, get_origin

from dolfinx import fem

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.errors import StorageError
from nwplmm_fenicsx.spaces.cells import cell_nodes
from nwplmm_fenicsx.storage import elements
from nwplmm_fenicsx.storage.safe_io import expect


@dataclass(frozen=True)
class Layout:
    """The table `layout` of run.json or of a refined solution. See docs/format.md for its keys."""

    cell: str
    geometry: dict[str, Any]
    element: dict[str, Any]
    points: int
    cells: int
    dof_rows: int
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
            element=elements.describe(space.ufl_element()),
            geometry=elements.describe(geometry),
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
        return elements.build(self.geometry, self.cell)

    def ufl_element(self) -> Any:
        return elements.build(self.element, self.cell)
