"""Mesh files in all their forms give the right mesh."""

import math
import signal
import sys

from mpi4py import MPI

import gmsh
import meshio
import numpy as np
import pytest
from dolfinx import fem, io
from dolfinx.mesh import meshtags

from nwplmm_fenicsx import Problem, solve
from nwplmm_fenicsx.api.domains import MeshFile, Shape
from nwplmm_fenicsx.domains.export import export, main
from nwplmm_fenicsx.facade import implementation_of

from mesh_forms import gmsh_model, write_disk, write_disk_forms
from mesh_measures import (
    build,
    cell_count,
    facet_nodes,
    nodes_of,
    order_of,
    outer_facets,
    same_elements,
    volume,
)
from reference import DISK
from support import ROOT, run

SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], dtype=float)
HALVES = [("triangle", [[0, 1, 2], [0, 2, 3]])]


def assert_same_domain(one, other):
    assert same_elements(nodes_of(one.mesh), nodes_of(other.mesh))
    assert set(one.boundaries) == set(other.boundaries)
    for name in one.boundaries:
        assert same_elements(facet_nodes(one, name), facet_nodes(other, name))


@pytest.mark.slow
def test_every_form_of_the_disk_gives_its_mesh_and_energy(tmp_path):
    paths = write_disk_forms(tmp_path)
    assert len(paths) == 17
    for path in paths:
        domain = build(MeshFile(path), 2)
        mesh, curved = domain.mesh, path.stem in ("second_order", "script")
        assert (mesh.geometry.dim, order_of(mesh)) == (2, 1 + curved), path
        assert volume(mesh) == pytest.approx(math.pi, rel=1e-7 if curved else 1e-3), path
        assert np.linalg.norm(nodes_of(mesh, 1, outer_facets(mesh)), axis=2) == pytest.approx(1)
        (solution,) = solve(Problem(mesh, f="u^3"), morse=False)
        assert solution.energy == pytest.approx(DISK[0], rel=3e-3), path
        if path.suffix.lower() == ".msh" and "group" not in path.name:
            assert list(domain.boundaries) == ["wall"], path
            assert np.array_equal(domain.boundaries["wall"], outer_facets(mesh)), path


@pytest.mark.parametrize(
    ("name", "options", "degree"),
    [
        ("interval", {"cells": 3}, 1),
        ("annulus", {"size": 0.3, "cell": "quadrilateral"}, 4),
        ("ball", {"size": 0.5}, 4),
        ("ball", {"size": 0.5, "cell": "hexahedron"}, 3),
    ],
)
def test_a_written_shape_reads_back(tmp_path, name, options, degree):
    shape = Shape(name, **options)
    export(implementation_of(shape), tmp_path / "shape.msh", degree)
    assert_same_domain(build(shape, degree), build(MeshFile(tmp_path / "shape.msh")))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "shape"),
    [
        ("square.py {}", Shape("square", cells=128)),
        (
            "dumbbell.py {} --size 0.2 --left-radius 0.6",
            Shape("dumbbell", size=0.2, left_radius=0.6),
        ),
        ("shape.py cube {} --cells 1 2 3", Shape("cube", cells=[1, 2, 3])),
    ],
)
def test_the_geometry_scripts(tmp_path, command, shape):
    path = tmp_path / "shape.msh"
    arguments = [word.format(path) for word in command.split()]
    done = run(1, sys.executable, *arguments, cwd=ROOT / "geometry")
    assert done.returncode == 0, done.stderr
    assert_same_domain(build(shape), build(MeshFile(path)))


def test_the_command_line_of_the_geometry_scripts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["shape.py", "cube", "a.msh", "--cells", "1", "2", "3"])
    main(None)
    assert capsys.readouterr().out == "a.msh: 36 cells\n"
    assert_same_domain(build(Shape("cube", cells=[1, 2, 3])), build(MeshFile("a.msh")))
    monkeypatch.setattr(sys, "argv", ["square.py", "a.vtu"])
    with pytest.raises(SystemExit, match="2"):
        main(None, "square")
    assert "name a .msh file" in capsys.readouterr().err


def test_refining_keeps_the_curvature_and_the_names(tmp_path):
    path = write_disk(tmp_path / "disk.msh", size=0.5, ElementOrder=3)
    coarse, fine = (build(MeshFile(path, refine)) for refine in (0, 2))
    assert cell_count(fine.mesh) == 16 * cell_count(coarse.mesh)
    assert volume(fine.mesh) == pytest.approx(volume(coarse.mesh), rel=1e-13)
    assert np.array_equal(fine.boundaries["wall"], outer_facets(fine.mesh))


def test_a_script_is_refined_onto_its_geometry(tmp_path):
    path = tmp_path / "sphere.geo"
    path.write_text('SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Delete {Volume{1};}\n')
    mesh = build(MeshFile(path, refine=1), 3).mesh
    assert (mesh.topology.dim, mesh.geometry.dim, order_of(mesh)) == (2, 3, 3)
    assert np.linalg.norm(mesh.geometry.x, axis=1) == pytest.approx(1, abs=1e-12)
    assert volume(mesh) == pytest.approx(4 * math.pi, rel=1e-4)


def test_overlapping_interior_and_unnamed_groups(tmp_path):
    (tmp_path / "halves.geo").write_text("""
        SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.5;
        Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Coherence;
        Disk(3) = {5, 5, 0, 1}; Physical Surface("without the disk") = {1, 2};
        Physical Curve("seam") = Curve In BoundingBox {0.9, -1, -1, 1.1, 2, 1};
        Physical Curve("floor") = Curve In BoundingBox {-1, -1, -1, 3, 0.1, 1};
        Physical Curve(77) = Curve In BoundingBox {-1, -1, -1, 1.1, 0.1, 1};
    """)
    domain = build(MeshFile(tmp_path / "halves.geo"), 2)
    assert (order_of(domain.mesh), volume(domain.mesh)) == (1, pytest.approx(2))
    ends = {"seam": [[1, 0], [1, 1]], "floor": [[0, 0], [2, 0]], "77": [[0, 0], [1, 0]]}
    assert set(domain.boundaries) == set(ends)
    for name, (start, end) in ends.items():
        nodes = facet_nodes(domain, name)[..., :2]
        assert np.allclose([nodes.min(axis=(0, 1)), nodes.max(axis=(0, 1))], [start, end])
        assert np.abs(np.diff(nodes, axis=1)).sum() == pytest.approx(math.dist(start, end))


@pytest.mark.parametrize(
    ("name", "file_format"), [("a.msh", "gmsh22"), ("a.xdmf", None), ("a.vtu", None)]
)
def test_tags_belong_to_elements_and_not_to_entities(tmp_path, name, file_format):
    data = {"gmsh:physical": [[1, 2], [9, 9]], "gmsh:geometrical": [[1, 1], [1, 1]]}
    mesh = meshio.Mesh(SQUARE, [("line", [[0, 1], [2, 3]]), *HALVES], cell_data=data)
    mesh.write(tmp_path / name, file_format)
    domain = build(MeshFile(tmp_path / name, refine=1))
    assert facet_nodes(domain, "1")[..., 1] == pytest.approx(np.zeros((2, 2)))
    assert facet_nodes(domain, "2")[..., 1] == pytest.approx(np.ones((2, 2)))


@pytest.mark.parametrize(
    ("shape", "encoding"),
    [
        (Shape("interval", cells=3), "HDF5"),
        (Shape("cube", cells=2, side=0.1), "ASCII"),
        (Shape("ball", size=0.5, cell="hexahedron"), "HDF5"),
    ],
)
def test_dolfinx_files_with_tags_and_functions(tmp_path, shape, encoding):
    original = build(shape, 2)
    mesh, name = original.mesh, next(iter(original.boundaries))
    path = tmp_path / "mesh.xdmf"
    with io.XDMFFile(MPI.COMM_SELF, path, "w", getattr(io.XDMFFile.Encoding, encoding)) as file:
        file.write_mesh(mesh)
        tags = meshtags(mesh, mesh.topology.dim - 1, original.boundaries[name], 4)
        file.write_meshtags(tags, mesh.geometry)
        file.write_function(fem.Function(fem.functionspace(mesh, ("Lagrange", order_of(mesh)))))
    read = build(MeshFile(path))
    assert same_elements(nodes_of(read.mesh), nodes_of(mesh))
    assert volume(read.mesh) == pytest.approx(volume(mesh), rel=1e-13)
    assert same_elements(facet_nodes(read, "4"), facet_nodes(original, name))


@pytest.mark.parametrize("suffix", [".msh", ".vtk"])
def test_serendipity_cells_are_completed(tmp_path, suffix):
    options = {"ElementOrder": 2, "SecondOrderIncomplete": 1, "SubdivisionAlgorithm": 2}
    path = tmp_path / f"ball{suffix}"
    with gmsh_model(MeshSizeMin=0.6, MeshSizeMax=0.6, **options) as model:
        model.occ.addSphere(0, 0, 0, 1)
        model.occ.synchronize()
        model.mesh.generate(3)
        gmsh.write(str(path))
    mesh = build(MeshFile(path)).mesh
    assert (mesh.topology.cell_name(), order_of(mesh)) == ("hexahedron", 2)
    assert volume(mesh) == pytest.approx(4 / 3 * math.pi, rel=1e-3)
    assert len(mesh.geometry.x) == len(np.unique(mesh.geometry.x.round(9), axis=0))


@pytest.mark.parametrize(("scale", "offset"), [(1e-3, 0), (1e3, 0), (1, 1e7)])
def test_a_plane_across_x_with_repeated_cells(tmp_path, scale, offset):
    points = np.vstack([np.roll(SQUARE, 1, axis=1) * [1, 1, 2] * scale + offset, [np.nan] * 3])
    cells = [("vertex", [[4]]), *HALVES, ("triangle", [[2, 1, 0]])]
    meshio.write_points_cells(tmp_path / "plane.vtu", points, cells)
    mesh = build(MeshFile(tmp_path / "plane.vtu")).mesh
    assert (mesh.geometry.dim, cell_count(mesh), len(mesh.geometry.x)) == (2, 2, 4)
    assert np.ptp(mesh.geometry.x, axis=0) == pytest.approx([scale, 2 * scale, 0])


def test_the_users_gmsh_session_is_left_alone(tmp_path, child_processes):
    path = write_disk(tmp_path / "disk.msh", size=1)
    # gmsh would run this script by itself when it opens the mesh.
    (tmp_path / "disk.msh.opt").write_text(f'Printf("ran") > "{tmp_path / "trace"}";\n')
    handler = signal.getsignal(signal.SIGINT)
    with gmsh_model(MeshSizeMax=7) as model:
        model.add("mine")
        build(MeshFile(path))
        assert (model.getCurrent(), model.getEntities()) == ("mine", [])
        assert gmsh.option.getNumber("Mesh.MeshSizeMax") == 7
    assert signal.getsignal(signal.SIGINT) is handler
    assert not (tmp_path / "trace").exists()
