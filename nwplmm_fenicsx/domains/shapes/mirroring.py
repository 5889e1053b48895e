"""Meshes a symmetric shape: gmsh meshes one sector, which is mirrored, refined and curved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.boundaries import Marker, marked_boundaries
from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.files.cleaning import cells_of
from nwplmm_fenicsx.domains.files.isolation import isolated
from nwplmm_fenicsx.domains.files.readers.gmsh_files import mesh_script
from nwplmm_fenicsx.domains.limits import MAX_GEOMETRY_ORDER
from nwplmm_fenicsx.domains.refinement import as_parent, curve, refine
from nwplmm_fenicsx.domains.serial_mesh import SerialMesh, from_root
from nwplmm_fenicsx.domains.shapes.thresholds import THRESHOLDS
from nwplmm_fenicsx.domains.surfaces import Sphere

# About so many cells of size 1 fill a unit area or volume.
_DENSITY = {"triangle": 2.31, "quadrilateral": 1.73, "tetrahedron": 5.7, "hexahedron": 2.9}
# Quadrilaterals and hexahedra come from splitting simplices of twice the size. Joining
# triangles instead would leave some cells with a straight angle.
_SPLITTING = {
    "quadrilateral": "Mesh.SubdivisionAlgorithm = 1;",
    "hexahedron": "Mesh.SubdivisionAlgorithm = 2;",
}


@dataclass(frozen=True, kw_only=True)
class Sector:
    """A piece of a shape whose mirror images make up the whole. A "size" is a length of edges.

    `script`, `reentrant_corners` and `size_bound` are in local coordinates, whose point p lies at
    `origin + unit * p`. That gives gmsh the same task at every scale.
    """

    script: str
    """The geometry, in gmsh's language."""
    symmetries: NDArray
    """The matrices that map the sector to its images, with the identity among them."""
    unit: float
    origin: Sequence[float]
    measure: float
    """The whole shape's area or volume, roughly."""
    max_size: float
    """The largest size that resolves the shape."""
    parts: Mapping[str, Marker]
    """The named parts of the whole shape's boundary."""
    reentrant_corners: Sequence[Sequence[float]] = ()
    size_bound: str | None = None
    """A formula in x and y that the size has to stay below."""


@dataclass(frozen=True)
class MirroredShape:
    """The plan of a mesh that has all the symmetries of its shape."""

    sector: Sector
    size: float
    cell_type: str
    refinements: int

    @property
    def surfaces(self) -> list[Sphere]:
        return [part for part in self.sector.parts.values() if isinstance(part, Sphere)]

    @property
    def has_parent(self) -> bool:
        return self._first_size_and_halvings()[1] > 0

    def cell_count(self) -> float:
        return self._cells_at(min(self.size, self.sector.max_size) / 2**self.refinements)

    def build(self, comm: MPI.Comm, degree: int) -> Domain:
        """Make the mesh, with cells that are curved enough for this degree. Collective."""
        size, halvings = self._first_size_and_halvings()
        order, spheres, parent = min(degree, MAX_GEOMETRY_ORDER), self.surfaces, None

        def domain(mesh: Mesh) -> Domain:
            named = marked_boundaries(mesh, self.sector.parts)
            return Domain(mesh, named, surfaces=spheres, find_parent=parent)

        mesh, _ = from_root(comm, lambda: self._coarse_mesh(size, order))
        for _ in range(halvings):
            mesh, parent = refine(mesh, spheres), as_parent(domain(mesh))
        return domain(curve(mesh, order, spheres) if spheres and order > 1 else mesh)

    def _first_size_and_halvings(self) -> tuple[float, int]:
        """The size of the cells that gmsh makes, and how often they are refined after that."""
        size, halvings = min(self.size, self.sector.max_size), self.refinements
        most = THRESHOLDS.max_serial_cells[len(self.sector.origin) - 2]
        while self._cells_at(size) > most and 2 * size <= self.sector.max_size:
            size, halvings = 2 * size, halvings + 1
        return size, halvings

    def _cells_at(self, size: float) -> float:
        return _DENSITY[self.cell_type] * self.sector.measure / size ** len(self.sector.origin)

    def _coarse_mesh(self, size: float, order: int) -> SerialMesh:
        piece = cells_of(isolated(mesh_script, self._script(size / self.sector.unit, order)))
        points, cells = _images(piece.without_unused_points(), self.sector.symmetries)
        points = self.sector.origin + self.sector.unit * points
        return SerialMesh(self.cell_type, 1, points, cells).without_unused_points()

    def _script(self, size: float, order: int) -> str:
        """The whole gmsh script of the sector, with its size fields."""
        splitting = _SPLITTING.get(self.cell_type, "")
        if splitting:
            size *= 2
        bounds = [self.sector.size_bound] if self.sector.size_bound else []
        if order > 1:
            smallest, slope = size * THRESHOLDS.corner_sizes[order - 2], THRESHOLDS.corner_grading
            bounds += [
                f"{smallest:.17f} + {slope} * Sqrt((x - ({x}))^2 + (y - ({y}))^2)"
                for x, y in self.sector.reentrant_corners
            ]
        lines = [self.sector.script, splitting, f"Mesh.MeshSizeMax = {size:.12g};"]
        for number, bound in enumerate([f"{size:.12f}", *bounds], start=2):
            lines.append(f'Field[{number}] = MathEval; Field[{number}].F = "{bound}";')
        lines.append(f"Field[1] = Min; Field[1].FieldsList = {{2:{len(bounds) + 2}}};")
        lines.append("Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0;")
        return "\n".join([*lines, "Mesh.MeshSizeFromPoints = 0; Mesh.MinimumCirclePoints = 8;\n"])


def _images(piece: SerialMesh, symmetries: NDArray) -> tuple[NDArray, NDArray]:
    """The points and cells of all images of a sector's mesh, joined along the mirrors."""
    count = len(piece.points)
    images = piece.points[:, : piece.dimension] @ symmetries.transpose(0, 2, 1)
    cells = []
    for image in images:
        # A point on a mirror has equal images, and the first of them stands for all.
        first = (np.abs(images - image).max(axis=2) < THRESHOLDS.on_mirror).argmax(axis=0)
        cells.append((first * count + np.arange(count))[piece.cells])
    return images.reshape(-1, piece.dimension), np.concatenate(cells)
