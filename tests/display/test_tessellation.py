"""The straight cells from which pictures are made."""

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from dolfinx import fem, mesh

from nwplmm_fenicsx.display.pictures import tessellation as tessellation_module
from nwplmm_fenicsx.display.pictures.scene import ScaledField, Scene
from nwplmm_fenicsx.display.pictures.tessellation import tessellate


def drawn(domain, degree, formula):
    u = fem.Function(fem.functionspace(domain, ("P", degree)))
    u.interpolate(formula)
    return tessellate([u], with_mesh=True)


def sizes(tessellation):
    name = {2: "LINE", 3: "TRIANGLE", 4: "TETRA", 8: "HEXAHEDRON"}[tessellation.cells.shape[1]]
    grid = pyvista.UnstructuredGrid(
        {pyvista.CellType[name]: tessellation.cells}, tessellation.points
    )
    return np.abs(
        grid.compute_cell_sizes()[("Length", "Area", "Volume")[tessellation.dimension - 1]]
    )


@pytest.mark.parametrize(
    ("create", "cell", "counts"),
    [
        (mesh.create_unit_interval, (), (3,)),
        (mesh.create_unit_square, (mesh.CellType.triangle,), (2, 3)),
        (mesh.create_unit_square, (mesh.CellType.quadrilateral,), (2, 3)),
        (mesh.create_unit_cube, (mesh.CellType.tetrahedron,), (1, 2, 1)),
        (mesh.create_unit_cube, (mesh.CellType.hexahedron,), (1, 2, 1)),
    ],
)
def test_the_pieces_fill_the_domain_and_carry_the_function(create, cell, counts):
    def cubic(x):
        return x[0] ** 3 - x[0] * x[1] + x[2] ** 2

    tessellation = drawn(create(MPI.COMM_SELF, *counts, *cell), 3, cubic)
    assert sizes(tessellation).sum() == pytest.approx(1)
    assert sizes(tessellation).max() < 0.1 / 3
    assert tessellation.fields[0] == pytest.approx(cubic(tessellation.points.T), abs=1e-12)
    if tessellation.mesh_cells.shape[1] > tessellation.dimension + 1:
        # VTK lists the vertices around each face, so that neighbours differ in one coordinate.
        faces = tessellation.mesh_cells.reshape(-1, 4, 3)
        assert (np.isclose(faces, np.roll(faces, 1, axis=1)).sum(axis=2) == 2).all()


def test_clustering_keeps_the_maximum_of_a_narrow_spike(monkeypatch):
    def spike(x):
        return 7 * np.exp(-1e5 * ((x[0] - 0.31) ** 2 + (x[1] - 0.52) ** 2)) - x[0]

    monkeypatch.setattr(tessellation_module, "_MOST_TRIANGLES", 10_000)
    monkeypatch.setattr(tessellation_module, "_CLUSTERS_ACROSS", 20)
    coarse = drawn(mesh.create_unit_square(MPI.COMM_SELF, 100, 100), 1, spike)
    assert len(coarse.cells) < 1000
    assert (coarse.fields[0].max(), coarse.fields[0].min()) == pytest.approx((7 - 0.31, -1))
    assert sizes(coarse).sum() == pytest.approx(1, abs=0.06)


def test_a_scene_depends_on_neither_units_nor_offsets():
    def scene(width, offset, height):
        corners = [[offset, offset], [offset + 2 * width, offset + width]]
        domain = mesh.create_rectangle(MPI.COMM_SELF, corners, [4, 4])
        return Scene(drawn(domain, 1, lambda x: height * (x[0] - offset) / width), 1)

    plain, far = scene(1, 0, 1), scene(1e-3, 1e4, 1e-9)
    assert far.points == pytest.approx(plain.points, abs=1e-5)
    assert far.elevations(far.fields[0]) == pytest.approx(
        plain.elevations(plain.fields[0]), abs=1e-5
    )
    assert far.fields[0].scale == pytest.approx(2e-9, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("values", "isovalues"),
    [([-1, 1], [0.25, 0.6, -0.25, -0.6]), ([0.6, 1], [0.7, 0.84]), ([1, 1], [])],
)
def test_isosurfaces_lie_within_the_values(values, isovalues):
    assert ScaledField(np.array(values, np.float32), 1.0).isovalues().ravel() == pytest.approx(
        isovalues
    )
