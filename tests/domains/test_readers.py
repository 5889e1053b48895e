"""Each reader refuses a damaged file with its cause, and reads the rarer forms of its format."""

import gzip
import re
import sys

from mpi4py import MPI

import gmsh
import h5py
import meshio
import numpy as np
import pytest
import pyvista
from vtkmodules.vtkIOXML import vtkXMLTableWriter

from nwplmm_fenicsx import InputError, MeshFile, Shape
from nwplmm_fenicsx.domains.files.cleaning import clean_mesh
from nwplmm_fenicsx.domains.files.raw_mesh import RawMesh, block
from nwplmm_fenicsx.domains.files.readers.gmsh_checks import check_msh
from nwplmm_fenicsx.domains.periods import Period
from nwplmm_fenicsx.facade import implementation_of

from domains import plate
from domains.plate import DOLFIN, FREEFEM, SPACE, SU2, TRIANGLES, assembly, by_meshio, part, write
from domains.square import GRIDS, abaqus, nastran, read
from mesh_forms import write_disk
from mesh_measures import build, volume

CORNERS = "0 0 0\n1 0 0\n0 1 0\n"
MEDIT = "Dimension 2\nVertices 3\n" + CORNERS
GEOMETRY = (
    '<Geometry GeometryType="XY"><DataItem Dimensions="3 2">0 0 1 0 0 1</DataItem></Geometry>'
)
TOPOLOGY = '<Topology Type="Triangle"><DataItem Dimensions="1 3">0 1 2</DataItem></Topology>'
GRID = f"<Grid>{GEOMETRY}{TOPOLOGY}</Grid>"
LEGACY_VTK = "# vtk DataFile Version 2.0\na\nASCII\nDATASET {}\nPOINTS 3 double\n" + CORNERS
NODES = "3 2 0 0\n1 0 0\n2 1 0\n3 0 1\n"
CIRCLE = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 2};\n'
TRUSS = plate.nodes_and_cells(np.array([[0.0], [1], [2]]), np.array([[0, 1], [1, 2]]), "T2D2")


def xdmf(grids):
    return f"<Xdmf><Domain>{grids}</Domain></Xdmf>"


def edited(writer, pattern, new):
    """Write a file, and then replace the last match of a pattern in it."""

    def write_and_edit(path):
        writer(path)
        content = path.read_bytes()
        *_, last = re.finditer(pattern, content)
        path.write_bytes(content[: last.start()] + new + content[last.end() :])

    return write_and_edit


def edited_hdf5(writer, edit):
    def write_and_edit(path):
        writer(path)
        with h5py.File(path, "r+") as file:
            edit(file)

    return write_and_edit


def med(edit):
    return edited_hdf5(plate.salome, lambda file: edit(next(iter(file["ENS_MAA"].values()))))


def step_of(med_mesh):
    return next(iter(med_mesh.values()))


def with_nodes(nodes, elements):
    def write_both(path):
        path.with_suffix(".node").write_text(nodes)
        path.with_suffix(".ele").write_text(elements)

    return write_both


def universal(path):
    write_disk(path, groups=[], size=0.5)


def curved_permas(path):
    meshio.write_points_cells(path, np.eye(6, 3), {"triangle6": [range(6)]})


def vtk_table(path):
    writer = vtkXMLTableWriter()
    writer.SetInputData(pyvista.Table({"a": np.ones(2)}))
    writer.SetFileName(str(path))
    writer.Write()


REFUSALS = [
    ("a.inp", part("a") + part("a") + assembly(a=""), "two of its parts have the same name"),
    ("a.inp", part("a") + assembly(a="", A=""), "two of its instances or parts are named"),
    ("a.inp", abaqus("*Nset, nset=n, instance=b\n1\n"), "instance 'b', which it does not define"),
    ("a.inp", abaqus("*Node\n1, 0, 0\n"), "defines node 1 twice"),
    ("a.inp", abaqus("*Element, type=CPS3\n99, 1, 2, 500\n"), "refers to node 500"),
    ("a.inp", b"*Node\0", "it is binary"),
    ("a.inp", TRUSS + "*Element, type=CPS3\n9, 1, 2, x\n", "damaged among its elements"),
    ("a.xml", DOLFIN.replace('size="28"', 'size="29"'), "not as many as announced"),
    ("a.geo.gz", gzip.compress(b"Exit;"), "unzip it first"),
    ("a.geo", "a = 1;\n", "defines no curve, surface or volume"),
    ("a.msh", "1 1 0\n0 0 0\n1 1 1 1 1 0\n", "5 vertices, unlike FreeFEM's"),
    ("a.msh", "3 1 0\n0 0 0\n", "announces 3 vertices, and holds 1"),
    ("a.msh", "2 1 0\n0 0 0\n1 0\n", "does not have 3 numbers like the first"),
    ("a.msh", edited(by_meshio("ansys", binary=False), rb"\)+\s*$", b""), "last bracket"),
    ("a.unv", edited(universal, rb" +-1\s*$", b""), "in the middle of a dataset"),
    ("a.unv", edited(universal, rb" 91(?=( +\d+){3} +3\n)", b" 99"), "knows the types of only"),
    ("a.med", "text", "not HDF5"),
    ("a.med", med(lambda mesh: mesh.attrs.modify("TYP", 1)), "structured grid"),
    ("a.med", med(lambda mesh: step_of(mesh).create_group("JNT")), "partitioned mesh"),
    ("a.med", med(lambda mesh: step_of(mesh).create_group("MAI/POG")), "elements of type POG"),
    ("a.med", med(lambda mesh: mesh.parent.create_group("other")), "holds 2 meshes"),
    ("a.mesh", MEDIT, "End is missing"),
    ("a.mesh", "Dimension 2\nEnd\n", "exactly one list of Vertices"),
    ("a.mesh", MEDIT + "TrianglesP3 0\nEnd\n", "nodes of its TrianglesP3"),
    ("a.mesh", MEDIT + "Triangles 2\n1 2 3 0\nEnd\n", "announces 2 Triangles"),
    ("a.vol", edited(by_meshio(), b"endmesh", b""), "endmesh is missing"),
    ("a.ply", edited(by_meshio(), b"element face 36", b"element face 37"), "cut short|cannot read"),
    ("a.post", curved_permas, "does not reorder the nodes"),
    ("a.post", "$COOR\n1 0 0 0\n$ELEMENT TYPE=TRIA3\n", r"\$END STRUCTURE is missing"),
    ("a.mdpa", "Begin Geometries\nEnd Geometries\n", "its Geometries"),
    (
        "a.h5m",
        edited_hdf5(by_meshio(), lambda f: f["tstt/nodes/coordinates"].attrs.modify("start_id", 2)),
        "not numbered from 1|cannot read",
    ),
    ("a.bdf", "BEGIN BULK\nBEGIN SUPER=1\nENDDATA\n", "superelements"),
    ("a.bdf", "BEGIN BULK\n" + GRIDS, "ENDDATA is missing"),
    ("a.bdf", nastran(",1,2\n"), "begin with.*continues no card"),
    ("a.bdf", nastran("=,*1\n"), "replicates no card"),
    (
        "a.bdf",
        nastran("CHEXA,1,1,1,2,3,4,5,6,+A\nGRID,1\n+A,7,8\nGRID,2\n+A,7,8\n"),
        r"several of its continuation lines begin with \+A",
    ),
    ("a.off", "PLY\n", "does not begin with OFF"),
    ("a.off", "OFF\n", r"does not follow the \.off format \(missing: more lines"),
    ("a.off", f"OFF\n3 1 0\n{CORNERS}3 0 1\n", "in the middle of a face"),
    ("a.off", f"OFF\n3 1 0\n{CORNERS}2 0 1\n", "in the middle of a face"),
    ("a.su2", SU2 + "3 0 1\n", "damaged or cut short at '3 0 1'"),
    ("a.su2", SU2.partition("MARKER_TAG= right")[0], "some of its markers are missing"),
    ("a.su2", "NDIME= 2\nNELEM= 1\n5 0 1\n", "type 5 has 2 nodes"),
    ("a.node", with_nodes(NODES, "1 5 0\n1 1 2 3 1 2\n"), "header does not fit"),
    ("a.node", with_nodes(NODES, "1 6 0\n1 1 2 3 1 1 1\n"), "cells are curved"),
    ("a.vtk", LEGACY_VTK.format("POLYDATA"), "holds no cells"),
    ("a.vtu", edited(by_meshio(), rb"(?s)<Cells>.*", b""), "VTK reports"),
    (
        "a.vtk",
        LEGACY_VTK.format("UNSTRUCTURED_GRID") + "CELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n6\n",
        "vtkTriangleStrip cannot be used",
    ),
    ("a.vts", vtk_table, "no single grid"),
    ("a.geo", CIRCLE + 'Hide "*"; Mesh.MeshOnlyVisible = 1;\n', "could not mesh"),
    ("a.xdmf", xdmf(""), "no grid with a geometry"),
    ("a.xdmf", xdmf(GRID + GRID.replace("0 0 1 0", "0 0 2 0")), "several meshes"),
    ("a.xdmf", xdmf(GRID.replace(TOPOLOGY, 2 * TOPOLOGY)), "several topologies"),
    ("a.xdmf", xdmf(GRID.replace('"XY"', '"VXVY"')), "of type VXVY"),
    ("a.xdmf", xdmf(GRID.replace("<Topology", '<Topology Order="0 2 1"')), "order of its own"),
    ("a.xdmf", xdmf(GRID.replace("<Topology", '<Topology NumberOfElements="2"')), "announces 2"),
    ("a.xdmf", xdmf(GRID.replace("<DataItem", '<DataItem Reference="a"')), "not a plain array"),
    ("a.xdmf", xdmf(GRID.replace("Triangle", "Blob")), "cells of type Blob"),
    ("a.xdmf", xdmf(GRID.replace('"3 2"', '"6 1"')), "1 coordinates, unfit for a triangle"),
    ("a.xdmf", lambda path: path.mkdir(), "not a regular file"),
]


@pytest.mark.parametrize(("name", "content", "cause"), REFUSALS, ids=[row[2] for row in REFUSALS])
def test_a_refusal_names_its_cause(tmp_path, name, content, cause):
    with pytest.raises(InputError, match=cause):
        build(MeshFile(write(tmp_path / name, content)))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.inp", abaqus(kind="CAX4"), "taken for plane ones"),
        ("a.inp", abaqus("*Element, type=MASS\n99, 1\n** end\n"), "MASS elements are no part"),
        ("a.inp", abaqus("*Element, type=T2D2, elset=x\n99, 1, 81\n** end\n"), "border no cell"),
        ("a.inp", TRUSS, "a cut would not show"),
        ("a.msh", FREEFEM.rstrip(), "last line has no line end"),
    ],
    ids=range(5),
)
def test_a_doubtful_file_brings_one_notice(tmp_path, name, content, words):
    assert [words in each for each in read(tmp_path / name, content).notices] == [True]


def binary_xdmf(path):
    np.array([0, 0, 1, 0, 0, 1], ">f8").tofile(path.with_suffix(".bin"))
    item = '<DataItem Format="Binary" Endian="Big" Precision="8" Dimensions="3 2">a.bin'
    path.write_text(xdmf(GRID.replace('<DataItem Dimensions="3 2">0 0 1 0 0 1', item)))


def tetrahedron(path):
    meshio.write_points_cells(path, np.eye(4, 3, -1), {"tetra": [[0, 1, 2, 3]]})


@pytest.mark.parametrize(
    ("name", "content", "cells"),
    [
        ("a.inp", ("** Grüße\n" + abaqus()).encode("latin-1"), 64),
        ("a.su2", SU2 + "NPERIODIC= 1\nanything\n", len(TRIANGLES)),
        ("a.node", with_nodes(NODES, "1 3 0\n1 1 2 3\n"), 1),
        ("a.xdmf", xdmf(f'<Grid CollectionType="Temporal">{GRID}{GRID}</Grid>'), 1),
        ("a.xdmf", binary_xdmf, 1),
        ("a.cgns", tetrahedron, 1),
        ("a.vtp", pyvista.PolyData(SPACE[:4], lines=[4, 0, 1, 2, 3]).save, 3),
        (
            "a.vtk",
            LEGACY_VTK.format("UNSTRUCTURED_GRID") + "CELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n7\n",
            1,
        ),
    ],
    ids=["latin-1", "su2", "no markers", "time series", "binary", "cgns", "polyline", "polygon"],
)
def test_rarer_forms_are_read(tmp_path, name, content, cells):
    assert len(read(tmp_path / name, content).cells) == cells


def test_a_damaged_count_of_a_msh_file_is_left_for_gmsh_to_name():
    assert check_msh(b"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Elements\nx\n$EndElements\n") == []


def test_abaqus_sets_may_be_named_with_their_nodes_or_through_an_instance(tmp_path):
    body = part("a").replace("*Node", "*Node, nset=all")
    mesh = read(tmp_path / "a.inp", body + assembly("*Nset, nset=rim\na-1.all\n", a=""))
    assert len(mesh.sides["rim"]) == len(mesh.sides["all"]) == 2 * (6 + 3)


def test_a_file_that_lost_the_cells_at_its_boundary_elements_is_refused():
    blocks = [block("interval", plate.RIGHT), block("triangle", TRIANGLES[:2])]
    with pytest.raises(InputError, match="boundary elements border no cell"):
        clean_mesh(RawMesh(plate.POINTS, blocks, open_ended=True))


@pytest.mark.parametrize(
    ("pairs", "cause"), [([], "it has none"), ([np.array([[8, 9]])], "no part of its boundary")]
)
def test_periodic_sides_must_be_on_the_boundary(pairs, cause):
    with pytest.raises(InputError, match=cause):
        clean_mesh(
            RawMesh(plate.POINTS, [block("triangle", TRIANGLES)], pairs=pairs), periodic=True
        )


def test_periodic_sides_must_be_congruent():
    with pytest.raises(InputError, match="more than a shift or a rotation"):
        Period.fitted("a", "b", np.array([[[0.0, 0], [1, 0]], [[0, 1], [1, 2]]]))


def test_a_script_gives_its_true_surfaces_without_a_mesh(tmp_path):
    path = write(tmp_path / "a.geo", CIRCLE)
    (circle,) = implementation_of(MeshFile(path)).surfaces(MPI.COMM_SELF)
    assert circle.project(np.array([[1.17, 1.56]])) == pytest.approx(np.array([[1.2, 1.6]]))


def test_a_missing_gmsh_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(InputError, match="cannot mesh the disk: gmsh cannot be loaded"):
        build(Shape("disk"))


def test_a_package_that_meshio_lacks_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(InputError, match="needs the package netCDF4"):
        read(tmp_path / "a.exo", "data")


def test_a_gmsh_without_cgns_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(gmsh.option, "getString", lambda name: "Mesh OpenCASCADE")
    with pytest.raises(InputError, match="this build of gmsh cannot read CGNS"):
        read(tmp_path / "a.cgns", "data")


def test_an_error_that_gmsh_only_logs_refuses_the_script(tmp_path):
    script = CIRCLE + 'General.AbortOnError = 0;\nError("no radius");\n'
    with pytest.raises(InputError, match="gmsh reports: no radius"):
        build(MeshFile(write(tmp_path / "a.geo", script)))


def test_netgens_periodic_pairs_bring_a_notice(tmp_path):
    pairs = b"identifications\n1\n1 7 1\nidentificationtypes\n1\n2\nendmesh"
    (notice,) = read(tmp_path / "a.vol", edited(by_meshio(), b"endmesh", pairs)).notices
    assert "pairs periodic sides" in notice


def test_an_open_surface_is_not_taken_for_the_boundary_of_a_lost_body():
    roof = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 1]])
    blocks = [block("triangle", [[0, 1, 2], [1, 3, 2]])]
    assert clean_mesh(RawMesh(roof, blocks, may_lack_body=True)).notices == ()


def test_a_file_takes_no_periodic_axes():
    with pytest.raises(InputError, match="periodic must be true or false"):
        MeshFile("a.msh", periodic="x")


def test_cells_that_curving_turns_inside_out_are_repaired(tmp_path):
    ring = """Disk(2) = {0, 0, 0, 1.8};
    BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}
    Transfinite Curve{2} = 10; Transfinite Curve{3} = 13;
    """
    mesh = build(MeshFile(write(tmp_path / "a.geo", CIRCLE + ring)), degree=2).mesh
    assert volume(mesh) == pytest.approx(np.pi * (2**2 - 1.8**2), rel=0.01)
